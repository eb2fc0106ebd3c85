//! An ungrouped aggregate of several MINs and MAXes has its scan skip the rows that improve
//! none. That filter forgets a call that has another input, or that has met only NULLs.

use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;

/// Whether `node` is an aggregate whose filter could forget a call.
pub(crate) fn has_unsound_bounds(node: &dyn ExecutionPlan) -> bool {
    let Some(aggregate) = node.downcast_ref::<AggregateExec>() else {
        return false;
    };
    let (calls, schema) = (aggregate.aggr_expr(), aggregate.input_schema());
    let is_bound = |name: &str| {
        ["min", "max"]
            .iter()
            .any(|bound| name.eq_ignore_ascii_case(bound))
    };
    let mut arguments = calls.iter().flat_map(|call| call.expressions());
    aggregate.group_expr().is_empty()
        && calls.len() > 1
        && calls.iter().all(|call| is_bound(call.fun().name()))
        && (calls
            .windows(2)
            .any(|pair| pair[0].expressions() != pair[1].expressions())
            || aggregate.filter_expr().iter().any(Option::is_some)
            || arguments.any(|argument| argument.nullable(&schema).unwrap_or(true)))
}
