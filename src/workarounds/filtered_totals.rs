//! The rule that answers an ungrouped aggregate from statistics looks past one with a FILTER.
//!
//! If it finds another ungrouped aggregate below, it puts that one's values in its place, and the
//! plan is no longer valid.

use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;

/// Whether `node` is an ungrouped aggregate with a FILTER.
pub(crate) fn is_filtered_total(node: &dyn ExecutionPlan) -> bool {
    node.downcast_ref::<AggregateExec>().is_some_and(|total| {
        total.group_expr().is_empty() && total.filter_expr().iter().any(Option::is_some)
    })
}
