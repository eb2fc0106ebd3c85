//! The features with which DataFusion would go wrong on an equivalent plan of another shape.

use std::collections::HashMap;

use datafusion::config::ConfigOptions;
use datafusion::functions_aggregate::bit_and_or_xor::bit_xor_udaf;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::algebra::plan::{any_expr, any_node, changes_rows, for_each_node};

/// What keeps the cost-based rules away from the whole of `plan`, if anything does.
pub(crate) fn hazard(plan: &LogicalPlan, config: &ConfigOptions) -> Option<&'static str> {
    let is_union = |node: &LogicalPlan| matches!(node, LogicalPlan::Union(_));
    // Folders are then taken for hash partitions, and a join loses rows unless both or
    // neither of its inputs are shuffled.
    if config.optimizer.preserve_file_partitions > 0 {
        Some("datafusion.optimizer.preserve_file_partitions")
    } else if changes_rows(plan) {
        Some("UPDATE, DELETE and MERGE")
    } else if any_node(plan, needs_one_partition) {
        Some("bit_xor(DISTINCT) beside other aggregates")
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

/// Grouped `bit_xor(DISTINCT …)` declares another state than it has, so it fails in two steps.
fn needs_one_partition(node: &LogicalPlan) -> bool {
    let is_distinct_xor = |expr: &Expr| match expr {
        Expr::AggregateFunction(call) => call.params.distinct && call.func == bit_xor_udaf(),
        _ => false,
    };
    matches!(node, LogicalPlan::Aggregate(aggregate) if !aggregate.group_expr.is_empty())
        && any_expr(node, is_distinct_xor)
}

/// A filter that was pushed into a union of three branches can lose a column's table.
fn lost_its_table(node: &LogicalPlan) -> bool {
    let LogicalPlan::Filter(filter) = node else {
        return false;
    };
    filter.predicate.column_refs().into_iter().any(|column| {
        let field = filter.input.schema().qualified_field_from_column(column);
        column.relation.is_none()
            && !column.name.starts_with("__")
            && !matches!(field, Ok((None, _)))
    })
}

/// A join's order decides whose metadata it has, and a union above keeps the old.
fn has_conflicting_metadata(plan: &LogicalPlan) -> bool {
    let (mut differs, mut metadata) = (false, HashMap::new());
    for_each_node(plan, |node| {
        for (key, value) in node.schema().metadata() {
            differs |= metadata.entry(key.clone()).or_insert_with(|| value.clone()) != value;
        }
    });
    differs
}
