//! A projection that is pushed into a sort-merge join renumbers the columns of its inputs,
//! but not those that the join's filter reads.

use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::SortMergeJoinExec;

/// Whether `node` is a sort-merge join with a filter.
pub(crate) fn is_filtered_merge_join(node: &dyn ExecutionPlan) -> bool {
    node.downcast_ref::<SortMergeJoinExec>()
        .is_some_and(|join| join.filter().is_some())
}
