//! A function that only a scan can compute, such as `file_row_index()`, fails inside a larger
//! expression: a shuffle is put below that projection, which then never reaches the scan.

use datafusion::logical_expr::{Expr, LogicalPlan};

use super::leaf_projections::is_leaf_expression;
use crate::algebra::expr;
use crate::algebra::plan::any_node;

/// Whether a projection of `plan` computes something from a call of such a function.
pub(crate) fn has_nested_call(plan: &LogicalPlan) -> bool {
    let is_call = |node: &Expr| node.is_volatile_node() && is_leaf_expression(node);
    let is_nested =
        |output: &Expr| expr::any(output, is_call) && !is_call(&output.clone().unalias());
    any_node(
        plan,
        |node| matches!(node, LogicalPlan::Projection(projection) if projection.expr.iter().any(is_nested)),
    )
}
