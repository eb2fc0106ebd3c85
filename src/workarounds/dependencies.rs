//! DataFusion trusts functional dependencies that do not hold.
//!
//! It takes a key of one joined table, if it finds it by name among the group keys, to
//! determine all the others, and then drops those from the sorts and aggregates above. It
//! also counts a nullable UNIQUE column as a key.

use datafusion::logical_expr::LogicalPlan;

/// Whether an aggregate over `input` must alias its keys, so that none is found by name.
pub(crate) fn passes_on_dependencies(input: &LogicalPlan) -> bool {
    !input.schema().functional_dependencies().is_empty()
}
