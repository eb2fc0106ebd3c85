//! The aggregate calls that a source computes, and how their results come back exactly.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType};
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{AggregateUDF, Expr, cast, lit};

use super::portable::{Common, EXACT, Portable, Postgres, exact_literal, narrow};
use crate::algebra::aggregate::{decimal, is};
use crate::algebra::expr::case;

/// What one unit of the high half of an integer is worth.
const HIGH_UNIT: i64 = 1 << 32;

/// A call in the form that is sent.
#[derive(Debug, PartialEq)]
pub(super) struct RemoteCall {
    /// The aggregates that the source computes for it.
    pub parts: Vec<Expr>,
    encoding: Encoding,
}

/// How a result travels. A database widens a total, or fails, where DataFusion wraps it.
#[derive(Debug, PartialEq)]
enum Encoding {
    Plain,
    /// The total of 64-bit integers, as a decimal.
    Integer,
    /// The same for a total that no decimal type may hold: it is first taken modulo 2⁶⁴.
    Residue,
    /// A total of this decimal type, as text, since drivers round long decimals.
    Text(DataType),
    /// The total of 64-bit integers, as the totals of their [`halves`].
    Halves,
    /// An integer of this type, in 64 bits.
    Widened(DataType),
}

impl RemoteCall {
    /// What to send for `call`, if anything gives its value.
    pub fn new(call: &Expr, portable: Portable) -> Option<Self> {
        let Expr::AggregateFunction(AggregateFunction { func, params }) = call else {
            return None;
        };
        let ([arg], false) = (params.args.as_slice(), params.distinct) else {
            return None;
        };
        let (args, encoding) = match portable {
            Portable::Postgres(postgres) => {
                for_postgres(call, func, arg, postgres).map(|(arg, encoding)| (vec![arg], encoding))
            }
            Portable::Common(common) => for_any_database(call, func, arg, common),
        }?;
        let part = |arg| {
            // More databases have CASE than have FILTER.
            let args = vec![match &params.filter {
                Some(filter) => case(portable.condition(filter)?, arg, None),
                None => arg,
            }];
            let call =
                AggregateFunction::new_udf(Arc::clone(func), args, false, None, vec![], None);
            Some(Expr::AggregateFunction(call))
        };
        let parts = args.into_iter().map(part).collect::<Option<_>>()?;
        Some(Self { parts, encoding })
    }

    /// What the source returns for the `result` of one part.
    pub fn encode(&self, result: Expr) -> Expr {
        match self.encoding {
            Encoding::Plain | Encoding::Widened(_) => result,
            Encoding::Halves => cast(result, DataType::Int64),
            Encoding::Integer => cast(result, EXACT),
            Encoding::Residue => cast(result % exact_literal(1 << 64), EXACT),
            Encoding::Text(_) => cast(result, DataType::Utf8),
        }
    }

    /// The value of the original call, from the next of the source's `columns`, one a part.
    pub fn decode(&self, columns: &mut impl Iterator<Item = Expr>) -> Option<Expr> {
        let returned = columns.next()?;
        Some(match &self.encoding {
            Encoding::Plain | Encoding::Widened(DataType::Int64) => returned,
            Encoding::Halves => returned * lit(HIGH_UNIT) + columns.next()?,
            Encoding::Integer | Encoding::Residue => narrow(returned, &DataType::Int64),
            // At full precision a total has no digits to spare, and may have wrapped.
            Encoding::Text(total @ DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale)) => {
                let wide = DataType::Decimal256(DECIMAL256_MAX_PRECISION, *scale);
                decimal::wrap(cast(returned, wide), total)
            }
            Encoding::Text(own) | Encoding::Widened(own) => cast(returned, own.clone()),
        })
    }
}

/// The argument to send for `call`, which is `func(arg)`.
fn for_postgres(
    call: &Expr,
    func: &AggregateUDF,
    arg: &Expr,
    postgres: Postgres,
) -> Option<(Expr, Encoding)> {
    Some(if is::<Count>(func) {
        // Any column can be counted, whatever its type.
        let column = matches!(arg, Expr::Column(_)).then(|| arg.clone());
        (column.or_else(|| postgres.expr(arg))?, Encoding::Plain)
    } else if is::<Sum>(func) {
        match postgres.type_of(call)? {
            DataType::Float64 => (postgres.expr(arg)?, Encoding::Plain),
            DataType::Int64 if postgres.wraps(arg) => (postgres.exact(arg)?, Encoding::Residue),
            DataType::Int64 => (postgres.expr(arg)?, Encoding::Integer),
            total if total.is_decimal() => (postgres.expr(arg)?, Encoding::Text(total)),
            _ => return None,
        }
    } else if (is::<Min>(func) || is::<Max>(func)) && postgres.orders(arg) {
        (postgres.value(arg)?, Encoding::Plain)
    } else {
        return None;
    })
}

/// The argument of each part to send for `call`, which is `func(arg)`.
fn for_any_database(
    call: &Expr,
    func: &AggregateUDF,
    arg: &Expr,
    common: Common,
) -> Option<(Vec<Expr>, Encoding)> {
    Some(if is::<Count>(func) {
        (vec![common.counted(arg)?], Encoding::Plain)
    } else if is::<Sum>(func) {
        match common.type_of(call)? {
            DataType::Float64 => (vec![common.float(arg)?], Encoding::Plain),
            DataType::Int64 => (halves(common.integer(arg)?), Encoding::Halves),
            _ => return None,
        }
    } else if is::<Min>(func) || is::<Max>(func) {
        let own = common.type_of(call)?;
        (vec![common.integer(arg)?], Encoding::Widened(own))
    } else {
        return None;
    })
}

/// `high` and `low`, of about 32 bits each, such that `value = high * 2³² + low`. Some two
/// billion of either can be added up in 64 bits.
///
/// The equation holds whichever way a database rounds the quotient. Rounded up, `high * 2³²`
/// could overflow, so it is taken away in two steps.
fn halves(value: Expr) -> Vec<Expr> {
    let high = cast(value.clone() / lit(HIGH_UNIT), DataType::Int64);
    let step = high.clone() * lit(HIGH_UNIT / 2);
    vec![high, value - step.clone() - step]
}
