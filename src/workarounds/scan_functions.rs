//! A function that only a scan can compute, such as `file_row_index()`, often does not reach it.
//!
//! It fails beside or inside a computed column, since a shuffle is put below that projection.
//! DataFusion's own rules build such projections from filters that were moved.

use datafusion::logical_expr::LogicalPlan;

use super::leaf_projections::is_leaf_expression;
use crate::algebra::plan::any_expr;

/// Whether `node` calls such a function.
pub(super) fn calls_scan_function(node: &LogicalPlan) -> bool {
    any_expr(node, |expr| {
        expr.is_volatile_node() && is_leaf_expression(expr)
    })
}
