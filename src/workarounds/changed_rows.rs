//! UPDATE and DELETE find their rows by collecting the filters on the table from the plan,
//! and ignore the rest of its shape.

use datafusion::logical_expr::{LogicalPlan, WriteOp};

use crate::algebra::plan::any_node;

/// Whether `plan` updates or deletes rows.
pub(crate) fn changes_rows(plan: &LogicalPlan) -> bool {
    any_node(
        plan,
        |node| matches!(node, LogicalPlan::Dml(dml) if !matches!(dml.op, WriteOp::Insert(_) | WriteOp::Ctas)),
    )
}
