//! Projection pushdown moves a projection that has fewer columns than its input below a filter,
//! even if that filter keeps a division in it from failing.

use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;

use crate::algebra::risks::{count, is_risky};

/// The operations in `plan` that may fail, each counted once for each filter above it. The
/// number grows when one of them is moved below a filter.
pub(crate) fn exposure(plan: &dyn ExecutionPlan) -> usize {
    #[recursive::recursive]
    fn below(node: &dyn ExecutionPlan, filters: usize) -> usize {
        let own = if filters > 0 {
            count(node, is_risky)
        } else {
            0
        };
        let inner = filters + usize::from(node.is::<FilterExec>());
        let inputs = node.children().into_iter();
        own * filters
            + inputs
                .map(|input| below(input.as_ref(), inner))
                .sum::<usize>()
    }
    below(plan, 0)
}

/// Whether the rule could move such an operation out of `node`.
pub(crate) fn has_movable_risk(node: &dyn ExecutionPlan) -> bool {
    (node.is::<ProjectionExec>() || node.is::<NestedLoopJoinExec>()) && count(node, is_risky) > 0
}
