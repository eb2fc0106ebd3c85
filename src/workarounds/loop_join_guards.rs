//! Projection pushdown computes the parts of a nested loop join's filter that use one input on
//! all rows of that input, even those that a CASE guards.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, CaseExpr, CastExpr};
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

type Expr = Arc<dyn PhysicalExpr>;

/// Whether `node` is such a join, with a division, a narrowing cast or a function in a CASE.
pub(crate) fn is_guarded_loop_join(node: &dyn ExecutionPlan) -> bool {
    let join = node.downcast_ref::<NestedLoopJoinExec>();
    let Some(filter) = join.and_then(NestedLoopJoinExec::filter) else {
        return false;
    };
    let divides = |binary: &BinaryExpr| matches!(binary.op(), Operator::Divide | Operator::Modulo);
    let narrows = |cast: &CastExpr| {
        let from = cast.expr().data_type(filter.schema());
        !from.is_ok_and(|from| cast.is_bigger_cast(&from))
    };
    let may_fail = |part: &Expr| {
        Ok(part.is::<ScalarFunctionExpr>()
            || part.downcast_ref().is_some_and(divides)
            || part.downcast_ref().is_some_and(narrows))
    };
    let guards = |part: &Expr| Ok(part.is::<CaseExpr>() && part.exists(may_fail)?);
    filter.expression().exists(guards).unwrap_or(true)
}
