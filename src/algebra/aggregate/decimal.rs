//! Decimal arithmetic that gives `sum`'s and `avg`'s exact results, and no new error.
//!
//! `sum` wraps at 128 bits, but multiplication and casts fail on overflow. So where
//! a total could outgrow 38 digits, products are taken in 256 bits and wrapped after.

use datafusion::arrow::datatypes::{
    DECIMAL128_MAX_PRECISION as NARROW, DECIMAL256_MAX_PRECISION as WIDE, DataType, i256,
};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, cast, lit};

use crate::algebra::expr::{case, cast_to};
use crate::algebra::fallible::{digits, exact_digits};
use crate::explain::Reason;

/// The digits that `sum` allows for the number of rows.
const ROW_DIGITS: i32 = 10;
/// The scale that both `avg` and decimal division add.
const QUOTIENT_DIGITS: i32 = 4;
/// The digits of any row count.
const COUNT_PRECISION: u8 = 20;

/// The bits that products are taken in.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Width {
    Narrow,
    Wide,
}

fn scale(data_type: &DataType) -> i8 {
    exact_digits(data_type).map_or(0, |(_, scale)| scale as i8)
}

impl Width {
    /// Gives `None` where `sum` wraps at a width that products cannot reproduce.
    pub fn for_sum(arg: &Expr, schema: &DFSchema) -> Option<Self> {
        let needed = digits(arg, schema)? + ROW_DIGITS;
        match arg.get_type(schema).ok()? {
            DataType::Decimal128(_, 0..) if needed <= NARROW.into() => Some(Self::Narrow),
            DataType::Decimal128(_, 0..) => Some(Self::Wide),
            DataType::Decimal256(_, 0..) if needed <= WIDE.into() => Some(Self::Wide),
            _ => None,
        }
    }

    /// The type with the most digits and the scale of `like`.
    pub fn widest(self, like: &DataType) -> DataType {
        match self {
            Self::Narrow => DataType::Decimal128(NARROW, scale(like)),
            Self::Wide => DataType::Decimal256(WIDE, scale(like)),
        }
    }

    /// A decimal or a count, ready to be multiplied.
    pub fn operand(self, factor: Expr, schema: &DFSchema) -> Result<Expr> {
        let own = factor.get_type(schema)?;
        match (self, &own) {
            (Self::Narrow, DataType::Decimal128(..)) => Ok(factor),
            _ => cast_to(factor, &self.widest(&own), schema),
        }
    }
}

/// For `avg(arg)`: what to sum, the type of the total, and the type of the divisor.
pub(super) fn average(
    arg: &Expr,
    result: &DataType,
    schema: &DFSchema,
) -> Result<(Expr, DataType, DataType), Reason> {
    let own = arg.get_type(schema)?;
    let refusal = || Reason::CannotScale(own.to_string());
    let (whole, own_scale) = exact_digits(&own)
        .filter(|_| own.is_decimal())
        .ok_or_else(refusal)?;
    let precision = (whole + own_scale) as u8;
    let needed = i32::from(precision) + ROW_DIGITS + QUOTIENT_DIGITS;
    let needed = needed.min(digits(arg, schema).unwrap_or(needed) + ROW_DIGITS + QUOTIENT_DIGITS);
    if own_scale < 0
        || own_scale + QUOTIENT_DIGITS != i32::from(scale(result))
        || needed > WIDE.into()
    {
        return Err(refusal());
    }
    // Unlike `sum`, `avg` widens its total so that it does not wrap.
    let (width, summed, divisor) = match needed <= NARROW.into() && precision <= NARROW {
        true => (
            Width::Narrow,
            DataType::Decimal128(precision, scale(&own)),
            DataType::Decimal128(COUNT_PRECISION, 0),
        ),
        false => (
            Width::Wide,
            DataType::Decimal256(precision, scale(&own)),
            DataType::Decimal256(COUNT_PRECISION, 0),
        ),
    };
    Ok((
        cast_to(arg.clone(), &summed, schema)?,
        width.widest(&own),
        divisor,
    ))
}

/// The low 128 bits of a 256-bit `total`, as a value of type `result`.
pub(crate) fn wrap(total: Expr, result: &DataType) -> Expr {
    let wide = Width::Wide.widest(result);
    let constant = |value: i256| lit(ScalarValue::Decimal256(Some(value), WIDE, scale(result)));
    let power = |exponent: u8| i256::ONE << exponent;
    let (whole, half, quarter) = (
        constant(power(128)),
        constant(power(127)),
        constant(power(126)),
    );
    let wrapped =
        (cast(total, wide) % whole.clone() + constant(power(128) + power(127))) % whole - half;
    // 127 bits need 39 digits, which a cast refuses but a sum of two parts does not.
    let below = case(
        wrapped.clone().lt(constant(-power(126))),
        constant(-power(126)),
        Some(constant(i256::ZERO)),
    );
    let excess = case(wrapped.clone().gt(quarter.clone()), quarter, Some(below));
    cast(wrapped - excess.clone(), result.clone()) + cast(excess, result.clone())
}
