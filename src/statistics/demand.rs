//! Works out which columns of which tables a plan needs statistics for.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{DFSchema, TableReference};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, expr_rewriter::unnormalize_col};

use crate::algebra::expr::{self, position};
use crate::algebra::plan::own_subqueries;
use crate::algebra::sources::address;

/// What a plan needs to know about one table.
pub(super) struct Demand {
    pub name: TableReference,
    pub provider: Arc<dyn TableProvider>,
    /// The columns that are filtered, joined or grouped on. Columns that are only
    /// summed or returned do not change a row count, and are not read.
    pub columns: BTreeSet<usize>,
    /// The filters on partition folders. Files outside them are not even listed.
    pub partitions: Vec<Expr>,
}

impl Demand {
    pub fn of(plan: &LogicalPlan) -> Vec<Self> {
        let mut demands = vec![];
        visit(plan, &BTreeSet::new(), &mut demands);
        demands
    }

    pub fn everything(self) -> Self {
        let columns = (0..self.provider.schema().fields().len()).collect();
        Self {
            columns,
            partitions: vec![],
            ..self
        }
    }
}

/// Follows the `wanted` output columns of `plan` down to the scans.
#[recursive::recursive]
fn visit(plan: &LogicalPlan, wanted: &BTreeSet<usize>, demands: &mut Vec<Demand>) {
    for subquery in own_subqueries(plan) {
        visit(&subquery, &BTreeSet::new(), demands);
    }
    let exprs: Vec<Expr> = match plan {
        LogicalPlan::TableScan(scan) => return add(scan, wanted, demands),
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
            aggregate.group_expr.iter().chain(calls).cloned().collect()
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
        visit(input, &positions(&exprs, input.schema()), demands);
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

fn add(scan: &TableScan, wanted: &BTreeSet<usize>, demands: &mut Vec<Demand>) {
    let Ok(provider) = source_as_provider(&scan.source) else {
        return;
    };
    let schema = provider.schema();
    let projected = wanted.iter().filter_map(|i| match &scan.projection {
        Some(projection) => projection.get(*i).copied(),
        None => Some(*i),
    });
    let filtered = scan.filters.iter().flat_map(Expr::column_refs);
    let filtered = filtered.filter_map(|column| schema.index_of(&column.name).ok());
    let columns: BTreeSet<_> = projected.chain(filtered).collect();
    let partitions = partition_filters(scan, provider.as_ref());

    let same = |demand: &&mut Demand| address(&demand.provider) == address(&provider);
    match demands.iter_mut().find(same) {
        None => demands.push(Demand {
            name: scan.table_name.clone(),
            provider,
            columns,
            partitions,
        }),
        Some(demand) => {
            demand.columns.extend(columns);
            if demand.partitions != partitions {
                let either = conjunction(demand.partitions.drain(..)).zip(conjunction(partitions));
                demand
                    .partitions
                    .extend(either.map(|(old, new)| old.or(new)));
            }
        }
    }
}

fn partition_filters(scan: &TableScan, provider: &dyn TableProvider) -> Vec<Expr> {
    let Some(table) = provider.downcast_ref::<ListingTable>() else {
        return vec![];
    };
    let folders = &table.options().table_partition_cols;
    let prunes = |filter: &&Expr| {
        let mut columns = filter.column_refs().into_iter();
        super::sample::is_harmless(filter)
            && filter.any_column_refs()
            && columns.all(|column| folders.iter().any(|(name, _)| *name == column.name))
    };
    scan.filters
        .iter()
        .filter(prunes)
        .cloned()
        .map(unnormalize_col)
        .collect()
}
