//! The physical planner finds a computed join key by its text, and so fails if a column in it
//! lacks its table. Moving a struct's field below an alias leaves such a column behind.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::leaf_projections::EXTRACTED;
use crate::algebra::expr::{self, qualified};
use crate::algebra::plan::any_node;

/// `plan`, with the columns of its computed join keys spelled as their inputs spell them.
pub(crate) fn with_qualified_keys(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !any_node(&plan, is_at_risk) {
        return Ok(plan);
    }
    let qualify = |mut node: LogicalPlan| {
        if is_at_risk(&node)
            && let LogicalPlan::Join(join) = &mut node
        {
            for (left, right) in &mut join.on {
                *left = qualified(left, join.left.schema())?;
                *right = qualified(right, join.right.schema())?;
            }
            return Ok(Transformed::yes(node));
        }
        Ok(Transformed::no(node))
    };
    plan.transform_up_with_subqueries(qualify).data()
}

fn is_at_risk(node: &LogicalPlan) -> bool {
    let is_bare = |part: &Expr| {
        matches!(part, Expr::Column(column)
            if column.relation.is_none() && column.name.starts_with(EXTRACTED))
    };
    let has_bare = |key: &Expr| key.try_as_col().is_none() && expr::any(key, is_bare);
    matches!(node, LogicalPlan::Join(join) if join.on.iter().any(|(l, r)| has_bare(l) || has_bare(r)))
}
