//! Timestamp constants compare equal whatever their time zones.
//!
//! So two equal expressions can differ in value, and must not be computed as one. And a column
//! that is cast to the zone of a constant, to be compared with it, loses that cast.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable};

use crate::algebra::expr::{any, children, is_comparison};

/// Whether `expr` computes with a timestamp constant that has a time zone.
pub(crate) fn has_zoned_constant(expr: &Expr) -> bool {
    let is_zoned = |expr: &Expr| {
        let data_type = expr.as_literal().map(ScalarValue::data_type);
        matches!(data_type, Some(DataType::Timestamp(_, Some(_))))
    };
    let computes =
        |node: &Expr| !matches!(node, Expr::BinaryExpr(binary) if is_comparison(binary.op));
    is_zoned(expr)
        || any(expr, |node| {
            computes(node) && children(node).into_iter().any(is_zoned)
        })
}

/// Whether `expr` will be folded to a timestamp constant that has a time zone.
pub(crate) fn is_zoned_value(expr: &Expr) -> bool {
    !expr.any_column_refs()
        && !expr.contains_outer()
        && matches!(
            expr.get_type(&DFSchema::empty()),
            Ok(DataType::Timestamp(_, Some(_)))
        )
}
