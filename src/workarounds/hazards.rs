//! The features with which DataFusion would go wrong on an equivalent plan of another shape.

use datafusion::config::ConfigOptions;
use datafusion::logical_expr::LogicalPlan;

use super::changed_rows::changes_rows;
use super::constant_filters::filters_total_by_constant;
use super::distinct_xor::needs_one_partition;
use super::file_partitions;
use super::scan_functions::calls_scan_function;
use super::union_filters::lost_its_table;
use super::union_metadata::has_conflicting_metadata;
use crate::algebra::plan::any_node;

/// What keeps the cost-based rules away from the whole of `plan`, if anything does.
pub(crate) fn hazard(plan: &LogicalPlan, config: &ConfigOptions) -> Option<&'static str> {
    let is_union = |node: &LogicalPlan| matches!(node, LogicalPlan::Union(_));
    if file_partitions::are_preserved(config) {
        Some("datafusion.optimizer.preserve_file_partitions")
    } else if changes_rows(plan) {
        Some("UPDATE, DELETE and MERGE")
    } else if any_node(plan, needs_one_partition) {
        Some("bit_xor(DISTINCT) beside other aggregates")
    } else if any_node(plan, filters_total_by_constant) {
        Some("a test without columns on a grand total")
    } else if any_node(plan, calls_scan_function) {
        Some("a function that only its scan can compute")
    } else if !any_node(plan, is_union) {
        None
    } else if any_node(plan, |node| {
        is_union(node) && any_node(node, lost_its_table)
    }) {
        Some("a filter inside a union whose column has lost its table")
    } else {
        has_conflicting_metadata(plan).then_some("a union of tables with conflicting metadata")
    }
}
