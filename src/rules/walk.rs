//! Walks that keep the address, and so the cached estimate, of each node that they leave alone.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;

use crate::algebra::expr::subquery;
use crate::algebra::plan::{Plan, any_expr, inputs, with_inputs};

/// Applies `rewrite` to the inputs and subqueries of `plan`, and gives `None` if it
/// changed none.
///
/// Recursive queries are left alone: their inputs run many times, on unknown rows.
pub(super) fn map_inputs(
    plan: &Plan,
    mut rewrite: impl FnMut(&Plan) -> Result<Option<Plan>>,
) -> Result<Option<Plan>> {
    if matches!(plan.as_ref(), LogicalPlan::RecursiveQuery(_)) {
        return Ok(None);
    }
    let old = inputs(plan);
    let new = old.iter().map(&mut rewrite).collect::<Result<Vec<_>>>()?;
    let mut changed = None;
    if new.iter().any(Option::is_some) {
        let inputs = new
            .into_iter()
            .zip(old)
            .map(|(new, old)| new.unwrap_or(old));
        changed = Some(with_inputs(plan, inputs.collect())?);
    }
    if any_expr(plan, |expr| subquery(expr).is_some()) {
        let node = LogicalPlan::clone(changed.as_ref().unwrap_or(plan));
        let mapped = node.map_subqueries(|wrapper| match wrapper {
            LogicalPlan::Subquery(subquery) => Ok(match rewrite(&subquery.subquery)? {
                Some(new) => Transformed::yes(LogicalPlan::Subquery(subquery.with_plan(new))),
                None => Transformed::no(LogicalPlan::Subquery(subquery)),
            }),
            other => Ok(Transformed::no(other)),
        })?;
        if mapped.transformed {
            changed = Some(Arc::new(mapped.data));
        }
    }
    Ok(changed)
}

/// Applies `rewrite` to each node of `plan`, inputs first.
#[recursive::recursive]
pub(super) fn bottom_up(
    plan: &Plan,
    rewrite: &mut dyn FnMut(&Plan) -> Result<Option<Plan>>,
) -> Result<Option<Plan>> {
    let below = map_inputs(plan, |input| bottom_up(input, rewrite))?;
    Ok(rewrite(below.as_ref().unwrap_or(plan))?.or(below))
}
