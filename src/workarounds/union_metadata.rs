//! A join's order decides whose schema metadata it has, and a union above keeps the old.

use std::collections::HashMap;

use datafusion::logical_expr::LogicalPlan;

use crate::algebra::plan::for_each_node;

/// Whether two nodes of `plan` give one metadata key different values.
pub(super) fn has_conflicting_metadata(plan: &LogicalPlan) -> bool {
    let (mut differs, mut metadata) = (false, HashMap::new());
    for_each_node(plan, |node| {
        for (key, value) in node.schema().metadata() {
            differs |= metadata.entry(key.clone()).or_insert_with(|| value.clone()) != value;
        }
    });
    differs
}
