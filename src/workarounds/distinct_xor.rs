//! Grouped `bit_xor(DISTINCT …)` declares another state than it has, so it fails in two steps.

use datafusion::functions_aggregate::bit_and_or_xor::bit_xor_udaf;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::algebra::plan::any_expr;

/// Whether `node` has such a call, and so works only on an input of one partition.
pub(super) fn needs_one_partition(node: &LogicalPlan) -> bool {
    let is_distinct_xor = |expr: &Expr| match expr {
        Expr::AggregateFunction(call) => call.params.distinct && call.func == bit_xor_udaf(),
        _ => false,
    };
    matches!(node, LogicalPlan::Aggregate(aggregate) if !aggregate.group_expr.is_empty())
        && any_expr(node, is_distinct_xor)
}
