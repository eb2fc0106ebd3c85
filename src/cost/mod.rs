//! The one cost model: the rows, values and work of any logical plan.

mod estimate;
mod groups;
pub(crate) mod join;
mod results;
mod selectivity;
pub(crate) mod skew;
pub(crate) mod work;

use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::config::ConfigOptions;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, FetchType, GroupingSet, LogicalPlan, Projection, SubqueryAlias,
    TableScan,
};

pub(crate) use estimate::{ColumnEstimate, DOUBT, Estimate, MAX_DOUBT, MAX_ROWS};
use work::Engine;

use crate::algebra::aggregate::is;
use crate::algebra::expr::conjuncts;
use crate::algebra::lineage::{group_keys, has_grouping_sets};
use crate::algebra::plan::{PerPlan, Plan, inputs};
use crate::algebra::shared::Shared;
use crate::statistics::{Profile, Snapshot, Table};

/// The rows assumed where nothing is known. Such an estimate is marked, and steers no rule.
const UNKNOWN_ROWS: f64 = 1000.0;

/// Estimates plans bottom-up, and each shared node once.
pub(crate) struct Estimator {
    statistics: Snapshot,
    pub engine: Engine,
    done: PerPlan<Estimate>,
}

impl Estimator {
    pub fn new(statistics: Snapshot, config: &ConfigOptions) -> Self {
        Self {
            statistics,
            engine: Engine::new(config),
            done: PerPlan::new(),
        }
    }

    #[recursive::recursive]
    pub fn estimate(&self, plan: &Plan) -> Rc<Estimate> {
        self.done.get(plan, || {
            let inputs: Vec<_> = inputs(plan)
                .iter()
                .map(|input| self.estimate(input))
                .collect();
            self.derive(plan, &inputs).settled(plan.schema())
        })
    }

    fn derive(&self, plan: &LogicalPlan, inputs: &[Rc<Estimate>]) -> Estimate {
        match (plan, inputs) {
            (LogicalPlan::TableScan(scan), _) => self.scan(scan),
            (LogicalPlan::Values(values), _) => Estimate::of_rows(values.values.len() as f64),
            (LogicalPlan::EmptyRelation(_), _) => Estimate::of_rows(1.0),
            (LogicalPlan::Join(join), [left, right]) => {
                join::estimate(join, left, right, self.engine)
            }
            (LogicalPlan::Union(_), _) => union(inputs),
            (LogicalPlan::Aggregate(aggregate), [input]) => grouped(aggregate, input, self.engine),
            (LogicalPlan::Distinct(Distinct::All(_)), [input]) => {
                let mut output = Estimate::clone(input);
                output.rows = input.groups(&input.columns);
                output.cost += self
                    .engine
                    .aggregate(input, output.rows, &input.columns, &[]);
                output
                    .relations
                    .iter_mut()
                    .for_each(|scan| scan.is_grouped = true);
                output
            }
            (LogicalPlan::Projection(projection), [input]) => {
                let schema = projection.input.schema();
                let mut output =
                    input.with_columns(projection.expr.iter().map(|e| input.column(e, schema)));
                output.cost += input.rows * work::expressions(&projection.expr);
                output
            }
            (LogicalPlan::Filter(filter), [input]) => {
                let mut output = input.filtered(&conjuncts(&filter.predicate), plan.schema());
                output.cost += input.rows * work::expressions([&filter.predicate])
                    + work::copy(output.rows, output.width())
                    + work::planning(&filter.predicate);
                output
            }
            (LogicalPlan::Sort(sort), [input]) => {
                let mut output = Estimate::clone(input);
                output.rows = sort
                    .fetch
                    .map_or(input.rows, |fetch| input.rows.min(fetch as f64));
                output.cost += work::sort(input.rows, output.rows);
                output
            }
            (LogicalPlan::Window(_), [input]) => Estimate {
                cost: input.cost + work::sort(input.rows, input.rows),
                ..Estimate::clone(input)
            },
            (LogicalPlan::Limit(limit), [input]) => {
                let mut output = Estimate::clone(input);
                if let Ok(FetchType::Literal(Some(fetch))) = limit.get_fetch_type() {
                    output.rows = input.rows.min(fetch as f64);
                }
                output
            }
            (
                LogicalPlan::SubqueryAlias(_)
                | LogicalPlan::Repartition(_)
                | LogicalPlan::Subquery(_),
                [input],
            ) => Estimate::clone(input),
            (LogicalPlan::Distinct(_), [input]) => input.with_columns([]),
            (_, [input]) if Shared::of(plan).is_some() => {
                shared(input, Shared::of(plan).map_or(1, |shared| shared.uses))
            }
            _ => Estimate {
                known: false,
                cost: inputs.iter().map(|input| input.cost).sum(),
                ..Estimate::of_rows(inputs.first().map_or(UNKNOWN_ROWS, |input| input.rows))
            },
        }
    }

    fn scan(&self, scan: &TableScan) -> Estimate {
        let schema = scan.source.schema();
        let known = self
            .statistics
            .table(scan)
            .filter(|t| t.columns.len() == schema.fields().len());
        let unknown = || Arc::new(Table::counted(Arc::clone(&schema), UNKNOWN_ROWS));
        let table = known.cloned().unwrap_or_else(unknown);
        let mut all = Estimate {
            known: known.is_some(),
            ..Estimate::of_table(
                table,
                self.statistics.partners(scan),
                self.statistics.applied(scan),
            )
        };
        let mut read = all.rows;
        if !scan.filters.is_empty()
            && let Ok(schema) =
                DFSchema::try_from_qualified_schema(scan.table_name.clone(), &schema)
        {
            read *= all.unpruned(&scan.filters, &schema);
            all = all.filtered(&scan.filters, &schema);
        }
        let mut output = match &scan.projection {
            Some(projection) => all.with_columns(
                projection
                    .iter()
                    .filter_map(|i| all.columns.get(*i).cloned()),
            ),
            None => all,
        };
        output.rows = scan
            .fetch
            .map_or(output.rows, |fetch| output.rows.min(fetch as f64));
        output.cost = work::scan(read, &output.columns);
        output
    }
}

/// Each use bears its share of the one run, which no join above can make skip rows.
fn shared(input: &Estimate, uses: usize) -> Estimate {
    let mut output = input.clone();
    output.cost = input.cost / uses as f64 + work::copy(input.rows, input.width());
    output.memory = (input.memory + work::kept_bytes(input.rows, &input.columns)) / uses as f64;
    output
        .relations
        .iter_mut()
        .for_each(|scan| scan.can_skip = false);
    output
}

fn union(inputs: &[Rc<Estimate>]) -> Estimate {
    let mut output = Estimate::of_rows(inputs.iter().map(|input| input.rows).sum());
    output.cost = inputs.iter().map(|input| input.cost).sum();
    output.memory = inputs.iter().map(|input| input.memory).sum();
    output.doubt = inputs
        .iter()
        .map(|input| input.rows * input.doubt)
        .sum::<f64>()
        / output.rows;
    output.repeats = inputs.iter().map(|input| input.repeats).fold(1.0, f64::max);
    output.known = inputs.iter().all(|input| input.known);
    for index in 0..inputs.first().map_or(0, |input| input.columns.len()) {
        let profiles = inputs
            .iter()
            .filter_map(|input| Some(input.columns.get(index)?.profile));
        // Branches usually draw on the same values, but each adds its own constant.
        let merged = profiles.reduce(|mut all, next| {
            let constant = if next.distinct <= 1.0 { 1.0 } else { 0.0 };
            all.distinct = (all.distinct + constant).max(next.distinct);
            all.domain = all.domain.max(next.domain).max(all.distinct);
            all.range = all
                .range
                .zip(next.range)
                .map(|(a, b)| (a.0.min(b.0), a.1.max(b.1)));
            all.width = all.width.max(next.width);
            all.counted &= next.counted;
            all.bell = None;
            all
        });
        output.columns.extend(merged.map(ColumnEstimate::from));
    }
    output
}

fn grouped(aggregate: &Aggregate, input: &Estimate, engine: Engine) -> Estimate {
    let schema = aggregate.input.schema();
    let sets: Vec<&[Expr]> = match aggregate.group_expr.as_slice() {
        [Expr::GroupingSet(GroupingSet::GroupingSets(sets))] => {
            sets.iter().map(Vec::as_slice).collect()
        }
        [Expr::GroupingSet(GroupingSet::Rollup(keys))] => {
            (0..=keys.len()).map(|length| &keys[..length]).collect()
        }
        // The same number of sets and keys as a cube has, without listing each subset.
        [Expr::GroupingSet(GroupingSet::Cube(keys))] => (0..1_usize << keys.len().min(10))
            .map(|subset| &keys[..subset.count_ones() as usize])
            .collect(),
        keys => vec![keys],
    };
    let describe = |keys: &[Expr]| {
        keys.iter()
            .map(|key| input.column(key, schema))
            .collect::<Vec<_>>()
    };
    let keys = describe(&group_keys(aggregate));
    let mut output = input.with_columns(keys.iter().cloned());
    output.rows = 0.0;
    for set in sets {
        let groups = input.groups(&describe(set));
        output.rows += groups;
        output.cost += engine.aggregate(input, groups, &keys, &aggregate.aggr_expr);
        output.memory += work::group_bytes(groups, &keys, aggregate.aggr_expr.len());
    }
    output.cost += input.rows * work::expressions(&aggregate.group_expr);
    output.repeats = engine.repeats(input, output.rows, &keys);
    output
        .relations
        .iter_mut()
        .for_each(|scan| scan.is_grouped = true);
    if !has_grouping_sets(&aggregate.group_expr) {
        let fields = aggregate.schema.fields().iter().skip(keys.len());
        for (call, field) in aggregate.aggr_expr.iter().zip(fields) {
            let mut profile = Profile::unknown(field.data_type(), output.rows);
            profile.bell = input.bell(call, output.rows, schema);
            output.columns.push(profile.into());
        }
    }
    if is_in_metadata(aggregate, input) {
        output.cost = 0.0;
    }
    output
}

/// Whether DataFusion takes the results from a table's statistics, and reads no row.
fn is_in_metadata(aggregate: &Aggregate, input: &Estimate) -> bool {
    let mut below = aggregate.input.as_ref();
    while let LogicalPlan::SubqueryAlias(SubqueryAlias { input, .. })
    | LogicalPlan::Projection(Projection { input, .. }) = below
    {
        below = input;
    }
    let has_bounds = input.relations.iter().all(|scan| scan.table.has_row_groups);
    let is_known = |call: &Expr| match call.clone().unalias() {
        Expr::AggregateFunction(AggregateFunction { func, params }) => {
            let is_plain = |arg: &Expr| matches!(arg, Expr::Column(_) | Expr::Literal(..));
            (is::<Count>(&func) || has_bounds && (is::<Min>(&func) || is::<Max>(&func)))
                && (!params.distinct && params.filter.is_none())
                && params.args.iter().all(is_plain)
        }
        _ => false,
    };
    aggregate.group_expr.is_empty()
        && matches!(below, LogicalPlan::TableScan(scan) if scan.filters.is_empty())
        && aggregate.aggr_expr.iter().all(is_known)
}
