//! A filter that is pushed into a union of three branches can lose a column's table.
//!
//! The bare name then fails to resolve, or finds another column, once the joins change.

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use crate::algebra::expr::qualified;

/// `node` with the tables of its columns, if it is such a filter. It must not have moved yet.
pub(crate) fn with_tables(mut node: LogicalPlan) -> Result<LogicalPlan> {
    if lost_its_table(&node)
        && let LogicalPlan::Filter(filter) = &mut node
    {
        filter.predicate = qualified(&filter.predicate, filter.input.schema())?;
    }
    Ok(node)
}

/// Whether `node` is such a filter.
pub(super) fn lost_its_table(node: &LogicalPlan) -> bool {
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
