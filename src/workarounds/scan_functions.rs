//! A function that only a scan can compute, such as `file_row_index()`, fails in a projection
//! that computes more: a shuffle is put below that, and it then never reaches the scan.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};

use super::leaf_projections::is_leaf_expression;
use crate::algebra::expr::{self, columns};
use crate::algebra::plan::{any_node, project};

fn is_call(expr: &Expr) -> bool {
    expr.is_volatile_node() && is_leaf_expression(expr)
}

/// Whether the output of a projection is such a call, and no more.
fn is_bare_call(output: &Expr) -> bool {
    matches!(output, Expr::Alias(alias) if is_call(&alias.expr)) || is_call(output)
}

/// Whether a projection of `plan` computes something from a call of such a function.
pub(crate) fn has_nested_call(plan: &LogicalPlan) -> bool {
    let is_nested = |output: &Expr| expr::any(output, is_call) && !is_bare_call(output);
    any_node(
        plan,
        |node| matches!(node, LogicalPlan::Projection(projection) if projection.expr.iter().any(is_nested)),
    )
}

/// `plan` with each call that stands beside a computed column in a projection of its own.
pub(crate) fn with_calls_apart(plan: LogicalPlan) -> Result<LogicalPlan> {
    let computes = |output: &Expr| !is_bare_call(output) && !matches!(output, Expr::Column(_));
    let is_mixed = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Projection(own)
            if own.expr.iter().any(is_bare_call) && own.expr.iter().any(computes))
    };
    if !any_node(&plan, is_mixed) {
        return Ok(plan);
    }
    let apart = plan.transform_up_with_subqueries(|node| match &node {
        LogicalPlan::Projection(own) if is_mixed(&node) => split(own).map(Transformed::yes),
        _ => Ok(Transformed::no(node)),
    });
    Ok(apart?.data)
}

fn split(projection: &Projection) -> Result<LogicalPlan> {
    let (mut lower, mut upper) = (columns(projection.input.schema()), vec![]);
    for (output, column) in projection.expr.iter().zip(columns(&projection.schema)) {
        if is_bare_call(output) {
            lower.push(output.clone());
            upper.push(column);
        } else {
            upper.push(output.clone());
        }
    }
    let lower = project(Arc::clone(&projection.input), lower)?;
    project(lower, upper).map(Arc::unwrap_or_clone)
}
