//! `push_down_filter` moves a test that uses no column below any aggregate.
//!
//! An aggregate without keys, or with an empty grouping set, has a row even then. So
//! `HAVING (SELECT max(x) FROM t) > 9` keeps the row that it should drop.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::optimizer::OptimizerConfig;

use crate::algebra::lineage::has_grouping_sets;
use crate::declare::Rule;

/// Whether `node` is the top of some filters, one with such a test, on such an aggregate.
pub(crate) fn filters_total_by_constant(mut node: &LogicalPlan) -> bool {
    let mut has_constant = false;
    while let LogicalPlan::Filter(filter) = node {
        let mut tests = split_conjunction(&filter.predicate).into_iter();
        has_constant |= tests.any(|test| !test.any_column_refs());
        node = &filter.input;
    }
    matches!(node, LogicalPlan::Aggregate(total)
        if has_constant && (total.group_expr.is_empty() || has_grouping_sets(&total.group_expr)))
}

/// Runs that `rule` on all other nodes. No test of a column could pass such an aggregate.
pub(crate) fn keep_above_totals(
    rule: &Rule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    match filters_total_by_constant(&plan) {
        true => Ok(Transformed::no(plan)),
        false => rule.rewrite(plan, config),
    }
}
