//! Works out which columns of which tables a plan needs statistics for.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{DFSchema, TableReference};
use datafusion::logical_expr::TableProviderFilterPushDown::Exact;
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, expr_rewriter::unnormalize_col};

use crate::algebra::expr::{self, intern, position};
use crate::algebra::plan::{exact_filters, own_subqueries};
use crate::algebra::sources::{address, provider};

/// What a plan needs to know about one table.
pub(super) struct Demand {
    pub name: TableReference,
    pub provider: Arc<dyn TableProvider>,
    /// The columns that are filtered, joined or grouped on. Columns that are only
    /// summed or returned do not change a row count, and are not read.
    pub columns: BTreeSet<usize>,
    /// Each scan of it.
    pub scans: Vec<TableScan>,
    /// Whether a filter lies on any scan of the table.
    pub is_filtered: bool,
}

impl Demand {
    pub fn of(plan: &LogicalPlan) -> Vec<Self> {
        let mut demands = vec![];
        visit(plan, &BTreeSet::new(), &mut demands);
        demands
    }

    /// The table of `scan`, with nothing wanted of it yet.
    pub fn new(scan: &TableScan) -> Option<Self> {
        Some(Self {
            name: scan.table_name.clone(),
            provider: provider(scan)?,
            columns: BTreeSet::new(),
            scans: vec![],
            is_filtered: false,
        })
    }

    pub fn everything(self) -> Self {
        let columns = (0..self.provider.schema().fields().len()).collect();
        Self { columns, ..self }
    }

    /// Filters that the provider applies exactly, and that keep the rows of all its scans.
    /// Statistics describe just those rows, so folders outside them are never read.
    pub fn exact_filters(&self) -> Vec<Expr> {
        let mut each = vec![];
        for scan in &self.scans {
            intern(
                &mut each,
                exact_filters(scan)
                    .cloned()
                    .map(unnormalize_col)
                    .collect::<Vec<_>>(),
            );
        }
        if let [same] = &each[..] {
            return same.clone();
        }
        let each = each
            .into_iter()
            .map(conjunction)
            .collect::<Option<Vec<_>>>();
        let is_exact = |filter: &Expr| {
            matches!(
                self.provider
                    .supports_filters_pushdown(&[filter])
                    .as_deref(),
                Ok([Exact])
            )
        };
        Vec::from_iter(each.and_then(disjunction).filter(is_exact))
    }
}

/// Follows the `wanted` output columns of `plan` down to the scans.
#[recursive::recursive]
fn visit(plan: &LogicalPlan, wanted: &BTreeSet<usize>, demands: &mut Vec<Demand>) {
    for subquery in own_subqueries(plan) {
        visit(&subquery, &BTreeSet::new(), demands);
    }
    let exprs: Vec<Expr> = match plan {
        LogicalPlan::TableScan(scan) => {
            return add(scan, wanted, !scan.filters.is_empty(), demands);
        }
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {
            return plan
                .inputs()
                .into_iter()
                .for_each(|input| visit(input, wanted, demands));
        }
        LogicalPlan::Projection(projection) => wanted
            .iter()
            .filter_map(|i| projection.expr.get(*i))
            .cloned()
            .collect(),
        LogicalPlan::Aggregate(aggregate) => {
            let calls = aggregate.aggr_expr.iter().flat_map(possible_keys);
            // A result that is tested, as in HAVING, is estimated from the call's argument.
            let first = plan.schema().fields().len() - aggregate.aggr_expr.len();
            let tested = wanted
                .iter()
                .filter_map(|i| aggregate.aggr_expr.get(i.checked_sub(first)?));
            aggregate
                .group_expr
                .iter()
                .chain(calls)
                .chain(tested)
                .cloned()
                .collect()
        }
        _ => {
            let fields = plan.schema().iter().enumerate();
            let outputs = fields
                .filter(|(i, _)| wanted.contains(i))
                .map(|(_, f)| Expr::from(f));
            let is_condition = matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
            outputs
                .chain(
                    is_condition
                        .then(|| plan.expressions())
                        .into_iter()
                        .flatten(),
                )
                .collect()
        }
    };
    for input in plan.inputs() {
        let wanted = positions(&exprs, input.schema());
        match (plan, input) {
            (LogicalPlan::Filter(_), LogicalPlan::TableScan(scan)) => {
                add(scan, &wanted, true, demands)
            }
            _ => visit(input, &wanted, demands),
        }
    }
}

/// The parts of an aggregate call that an early aggregate may group or filter by.
fn possible_keys(call: &Expr) -> Vec<&Expr> {
    let mut keys = vec![];
    expr::for_each(call, |node| match node {
        Expr::AggregateFunction(call) => {
            keys.extend(call.params.filter.as_deref());
            keys.extend(call.params.args.iter().filter(|_| call.params.distinct));
        }
        Expr::Case(case) => {
            keys.extend(case.expr.as_deref());
            keys.extend(case.when_then_expr.iter().map(|(when, _)| when.as_ref()));
        }
        _ => {}
    });
    keys
}

fn positions(exprs: &[Expr], schema: &DFSchema) -> BTreeSet<usize> {
    let mut found = BTreeSet::new();
    for expr in exprs {
        expr::for_each(expr, |node| found.extend(position(node, schema)));
    }
    found
}

fn add(scan: &TableScan, wanted: &BTreeSet<usize>, is_filtered: bool, demands: &mut Vec<Demand>) {
    let Some(new) = Demand::new(scan) else {
        return;
    };
    let schema = new.provider.schema();
    let projected = wanted.iter().filter_map(|i| match &scan.projection {
        Some(projection) => projection.get(*i).copied(),
        None => Some(*i),
    });
    let filtered = scan.filters.iter().flat_map(Expr::column_refs);
    let filtered = filtered.filter_map(|column| schema.index_of(&column.name).ok());
    let is_same = |demand: &Demand| address(&demand.provider) == address(&new.provider);
    let index = demands.iter().position(is_same).unwrap_or_else(|| {
        demands.push(new);
        demands.len() - 1
    });
    let demand = &mut demands[index];
    demand.columns.extend(projected.chain(filtered));
    demand.is_filtered |= is_filtered;
    demand.scans.push(scan.clone());
}
