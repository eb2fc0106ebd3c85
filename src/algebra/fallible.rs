//! Which expressions can be evaluated on any row without an error.
//!
//! This is an allow list: whatever it does not know may fail.

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator};

use super::expr::{any, is_builtin, is_comparison, operands};

/// Whether evaluating `expr` on more rows, or more often, could raise an error or
/// change a value.
pub(crate) fn may_fail(expr: &Expr, schema: &DFSchema) -> bool {
    any(expr, |node| is_total(node, schema) != Some(true))
}

/// The divisor of `expr`, or what it casts, if some values of that make it fail. An operand
/// that is a CASE is taken to have been [masked](mask).
pub(crate) fn risky_operand<'a>(expr: &'a Expr, schema: &DFSchema) -> Option<&'a Expr> {
    let operand = match expr {
        Expr::Cast(cast) => &cast.expr,
        _ => divisor(expr)?,
    };
    (!matches!(operand, Expr::Case(_)) && is_total(expr, schema) != Some(true)).then_some(operand)
}

/// Lets `hide` replace the risky operand of each division and cast in `expr`, given the
/// operator and that operand. It is to give a CASE that is harmless where `expr` is not needed.
///
/// This is far faster than a CASE around the whole, which copies the rows that it takes.
pub(crate) fn mask(
    expr: Expr,
    schema: &DFSchema,
    hide: impl Fn(&Expr, &Expr) -> Option<Expr>,
) -> Result<Transformed<Expr>> {
    expr.transform_up(|mut node| {
        let hidden = risky_operand(&node, schema).and_then(|operand| hide(&node, operand));
        match (&mut node, hidden) {
            (
                Expr::Cast(Cast { expr, .. }) | Expr::BinaryExpr(BinaryExpr { right: expr, .. }),
                Some(hidden),
            ) => {
                **expr = hidden;
                Ok(Transformed::yes(node))
            }
            _ => Ok(Transformed::no(node)),
        }
    })
}

/// The right operand of `expr`, if that is a division or a remainder.
pub(crate) fn divisor(expr: &Expr) -> Option<&Expr> {
    let sides = operands(expr, Operator::Divide).or(operands(expr, Operator::Modulo));
    sides.map(|(_, divisor)| divisor)
}

/// Whether the top operator of `expr` is defined for all values of its operands.
pub(crate) fn is_total(expr: &Expr, schema: &DFSchema) -> Option<bool> {
    Some(match expr {
        Expr::Alias(_)
        | Expr::Column(_)
        | Expr::OuterReferenceColumn(..)
        | Expr::Literal(..)
        | Expr::Not(_)
        | Expr::IsNull(_)
        | Expr::IsNotNull(_)
        | Expr::IsTrue(_)
        | Expr::IsFalse(_)
        | Expr::IsUnknown(_)
        | Expr::IsNotTrue(_)
        | Expr::IsNotFalse(_)
        | Expr::IsNotUnknown(_)
        | Expr::Between(_)
        | Expr::InList(_)
        | Expr::Case(_)
        | Expr::TryCast(_) => true,
        Expr::Negative(operand) => {
            let data_type = operand.get_type(schema).ok()?;
            data_type.is_numeric() && !data_type.is_unsigned_integer()
        }
        Expr::Like(like) => like.pattern.as_literal().is_some(),
        Expr::Cast(cast) => match cast.expr.as_literal() {
            Some(value) => value.cast_to(cast.field.data_type()).is_ok(),
            None => cast_is_total(&cast.expr.get_type(schema).ok()?, cast.field.data_type()),
        },
        Expr::BinaryExpr(binary) => operator_is_total(expr, binary, schema)?,
        Expr::ScalarFunction(call) => is_builtin(&call.func) && call_is_total(call, schema)?,
        _ => false,
    })
}

fn operator_is_total(expr: &Expr, binary: &BinaryExpr, schema: &DFSchema) -> Option<bool> {
    use Operator::*;
    let BinaryExpr { left, op, right } = binary;
    match op {
        And | Or | StringConcat | BitwiseAnd | BitwiseOr | BitwiseXor => return Some(true),
        Plus | Minus | Multiply | Divide | Modulo => {}
        _ => return Some(is_comparison(*op) && !are_mismatched(left, right, schema)),
    }
    let data_type = expr.get_type(schema).ok()?;
    Some(match (op, &data_type) {
        _ if data_type.is_floating() => true,
        // `MIN / -1` overflows, so the divisor must be positive.
        (Divide | Modulo, _) if data_type.is_integer() => number(right)? > 0.0,
        // Integer arithmetic wraps.
        _ if data_type.is_integer() => true,
        (Plus | Minus | Multiply, DataType::Decimal128(..)) => {
            digits(expr, schema)? <= i32::from(DECIMAL128_MAX_PRECISION)
        }
        // Division first scales the dividend up to the result's scale.
        (Divide, DataType::Decimal128(precision, _)) => {
            *precision < DECIMAL128_MAX_PRECISION && number(right)? != 0.0
        }
        // A known exception: this fails on dates some 260,000 years away.
        (Plus | Minus, DataType::Date32) => {
            left.get_type(schema).ok()? == DataType::Date32 && !right.any_column_refs()
        }
        _ => false,
    })
}

/// DataFusion misses a cast where a subquery compares with a column of a union that it widens.
fn are_mismatched(left: &Expr, right: &Expr, schema: &DFSchema) -> bool {
    let types = left.get_type(schema).ok().zip(right.get_type(schema).ok());
    types.is_some_and(|(l, r)| l != r && l.is_numeric() && r.is_numeric())
}

/// The built-in functions that are defined for all values.
pub(super) const TOTAL_FUNCTIONS: [&str; 19] = [
    "btrim",
    "character_length",
    "coalesce",
    "concat",
    "concat_ws",
    "contains",
    "ends_with",
    "get_field",
    "greatest",
    "isnan",
    "least",
    "lower",
    "ltrim",
    "nullif",
    "octet_length",
    "rtrim",
    "starts_with",
    "strpos",
    "upper",
];

fn call_is_total(call: &ScalarFunction, schema: &DFSchema) -> Option<bool> {
    let first = || call.args.first()?.get_type(schema).ok();
    Some(match call.func.name() {
        name if TOTAL_FUNCTIONS.contains(&name) => true,
        "abs" => first().is_some_and(|t| t.is_floating() || t.is_decimal()),
        "ceil" | "floor" => first()?.is_floating(),
        "left" | "right" | "substr" => {
            let is_small = |arg| number(arg).is_some_and(|n| (0.0..1e9).contains(&n));
            call.args.iter().skip(1).all(is_small)
        }
        "date_part" | "date_trunc" => {
            let unit = call
                .args
                .first()?
                .as_literal()?
                .try_as_str()??
                .to_ascii_lowercase();
            let value = call.args.get(1)?.get_type(schema).ok()?;
            let units = [
                "year", "quarter", "month", "week", "day", "hour", "minute", "second",
            ];
            let is_part = call.func.name() == "date_part";
            match value {
                DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) if is_part => {
                    units.contains(&unit.as_str()) || matches!(unit.as_str(), "dow" | "doy")
                }
                // A known exception: this fails in 1677, the first year of the range. Coarser
                // timestamps can lie far outside the range, which truncation works in.
                DataType::Timestamp(TimeUnit::Nanosecond, None) => units.contains(&unit.as_str()),
                _ => false,
            }
        }
        _ => false,
    })
}

/// The value of a numeric literal.
fn number(expr: &Expr) -> Option<f64> {
    let value = expr
        .as_literal()
        .filter(|value| value.data_type().is_numeric())?;
    match value.cast_to(&DataType::Float64) {
        Ok(ScalarValue::Float64(number)) => number,
        _ => None,
    }
}

/// The digits before and after the point that any value of an exact numeric type fits in.
pub(crate) fn exact_digits(data_type: &DataType) -> Option<(i32, i32)> {
    use DataType::*;
    Some(match data_type {
        Int8 | UInt8 => (3, 0),
        Int16 | UInt16 => (5, 0),
        Int32 | UInt32 => (10, 0),
        Int64 => (19, 0),
        UInt64 => (20, 0),
        Decimal32(p, s) | Decimal64(p, s) | Decimal128(p, s) | Decimal256(p, s) => {
            (i32::from(*p) - i32::from(*s), i32::from(*s))
        }
        _ => return None,
    })
}

/// The most digits that the value of an exact numeric expression can have. This is
/// tighter than its type, since the `1` in `1 - discount` is typed with 20 digits,
/// and can exceed its type, whose precision is capped.
#[recursive::recursive]
pub(crate) fn digits(expr: &Expr, schema: &DFSchema) -> Option<i32> {
    let data_type = expr.get_type(schema).ok()?;
    let (whole, scale) = exact_digits(&data_type)?;
    let whole_of = |operand: &Expr| {
        let (_, scale) = exact_digits(&operand.get_type(schema).ok()?)?;
        Some(digits(operand, schema)? - scale)
    };
    let whole = match expr {
        Expr::Literal(..) => number(expr).map_or(1, |n| (n.abs() + 1.0).log10().floor() as i32 + 1),
        Expr::Cast(cast) if is_lossless(&cast.expr.get_type(schema).ok()?, &data_type) => {
            whole_of(&cast.expr).unwrap_or(whole)
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if data_type.is_decimal() => match op {
            Operator::Plus | Operator::Minus => whole_of(left)?.max(whole_of(right)?) + 1,
            Operator::Multiply => whole_of(left)? + whole_of(right)?,
            _ => whole,
        },
        _ => whole,
    };
    Some(whole + scale)
}

/// Whether a cast keeps every value, and so their order and equality.
pub(crate) fn is_lossless(from: &DataType, to: &DataType) -> bool {
    if from == to || (from.is_string() && to.is_string()) {
        return true;
    }
    if from.is_integer() && to.is_integer() {
        let keeps_sign = to.is_signed_integer() || from.is_unsigned_integer();
        return keeps_sign && from.primitive_width() < to.primitive_width();
    }
    match (exact_digits(from), exact_digits(to)) {
        (Some(old), Some(new)) => to.is_decimal() && old.0 <= new.0 && old.1 <= new.1,
        _ => false,
    }
}

pub(super) fn cast_is_total(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    match (from, to) {
        _ if is_lossless(from, to) => true,
        (Null, _) => true,
        (Dictionary(_, values), _) => cast_is_total(values, to),
        (Date32, Int32 | Int64 | Date64) | (Int32, Date32) | (Duration(_), Int64) => true,
        (Timestamp(TimeUnit::Nanosecond, _), Date32) => true,
        (Boolean, _) => to.is_integer() || to.is_floating() || to.is_string(),
        _ => from.is_numeric() && (matches!(to, Float32 | Float64) || to.is_string()),
    }
}
