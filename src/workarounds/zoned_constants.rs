//! Timestamp constants compare equal whatever their time zones.
//!
//! So two equal expressions can differ in value, and must not be computed as one.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;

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
