//! A window whose keys hold a scalar subquery may not recognize the sort that was made for it,
//! and the plan then fails its sanity check.

use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::algebra::expr::{any, subquery};
use crate::algebra::plan::any_expr;

/// Whether `node` is such a window. Its keys must be computed below it.
pub(crate) fn has_subquery_in_keys(node: &LogicalPlan) -> bool {
    any_expr(node, |call| {
        let Expr::WindowFunction(call) = call else {
            return false;
        };
        let order = call.params.order_by.iter().map(|sort| &sort.expr);
        let mut keys = call.params.partition_by.iter().chain(order);
        keys.any(|key| any(key, |part| subquery(part).is_some()))
    })
}
