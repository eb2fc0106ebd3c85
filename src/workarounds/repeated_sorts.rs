//! An aggregate call that sorts by one key twice fails once it runs in two steps.

use std::collections::HashSet;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, SortExpr};

/// Drops the sort keys that repeat an earlier one, and says whether there were any.
pub(crate) fn drop_repeats(sorts: &mut Vec<SortExpr>) -> bool {
    let (before, mut seen) = (sorts.len(), HashSet::new());
    sorts.retain(|sort| sort.expr.is_volatile() || seen.insert(sort.expr.clone()));
    sorts.len() < before
}

/// Applies [`drop_repeats`] to the aggregate calls in `expr`.
pub(crate) fn without_repeated_sorts(expr: Expr) -> Result<Transformed<Expr>> {
    expr.transform_down(|mut node| {
        let changed = match &mut node {
            Expr::AggregateFunction(call) => drop_repeats(&mut call.params.order_by),
            _ => false,
        };
        Ok(Transformed::new_transformed(node, changed))
    })
}
