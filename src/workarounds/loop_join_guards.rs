//! Projection pushdown computes the parts of a nested loop join's filter that use one input on
//! all rows of that input, even those that a CASE guards.

use datafusion::common::tree_node::TreeNode;
use datafusion::physical_expr::expressions::CaseExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::NestedLoopJoinExec;

use crate::algebra::risks::{count, is_risky};

/// Whether `node` is such a join, with something that may fail in a CASE.
pub(crate) fn is_guarded_loop_join(node: &dyn ExecutionPlan) -> bool {
    node.is::<NestedLoopJoinExec>()
        && 0 < count(node, |expr, schema| {
            expr.is::<CaseExpr>()
                && expr
                    .exists(|part| Ok(is_risky(part, schema)))
                    .unwrap_or(true)
        })
}
