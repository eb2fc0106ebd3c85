//! On rows that are sorted by a key of its grouping sets, DataFusion takes an aggregate's output
//! to be sorted too. It comes set by set, so the steps and aggregates above split their groups.

use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;

/// Whether `node` is an aggregate that must not see the order of its input.
pub(crate) fn has_several_sets(node: &dyn ExecutionPlan) -> bool {
    let aggregate = node.downcast_ref::<AggregateExec>();
    aggregate.is_some_and(|aggregate| aggregate.group_expr().groups().len() > 1)
}
