//! The aggregate calls that a source computes, and how their results come back exactly.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType};
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, cast};

use super::portable::{EXACT, Portable, exact_literal, narrow};
use crate::algebra::aggregate::{decimal, is};
use crate::algebra::expr::case;

/// A call in the form that is sent.
#[derive(Debug, PartialEq)]
pub(super) struct RemoteCall {
    pub call: Expr,
    encoding: Encoding,
}

/// How a result travels. A database widens a total where DataFusion wraps it.
#[derive(Debug, PartialEq)]
enum Encoding {
    Plain,
    /// The total of 64-bit integers, as a decimal.
    Integer,
    /// The same for a total that no decimal type may hold: it is first taken modulo 2⁶⁴.
    Residue,
    /// A total of this decimal type, as text, since drivers round long decimals.
    Text(DataType),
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
        let (arg, encoding) = if is::<Count>(func) {
            // Any column can be counted, whatever its type.
            let column = matches!(arg, Expr::Column(_)).then(|| arg.clone());
            (column.or_else(|| portable.expr(arg))?, Encoding::Plain)
        } else if is::<Sum>(func) {
            match portable.type_of(call)? {
                DataType::Float64 => (portable.expr(arg)?, Encoding::Plain),
                DataType::Int64 if portable.wraps(arg) => (portable.exact(arg)?, Encoding::Residue),
                DataType::Int64 => (portable.expr(arg)?, Encoding::Integer),
                total if total.is_decimal() => (portable.expr(arg)?, Encoding::Text(total)),
                _ => return None,
            }
        } else if (is::<Min>(func) || is::<Max>(func)) && portable.orders(arg) {
            (portable.value(arg)?, Encoding::Plain)
        } else {
            return None;
        };
        // More databases have CASE than have FILTER.
        let args = vec![match &params.filter {
            Some(filter) => case(portable.expr(filter)?, arg, None),
            None => arg,
        }];
        let call = AggregateFunction::new_udf(Arc::clone(func), args, false, None, vec![], None);
        Some(Self {
            call: Expr::AggregateFunction(call),
            encoding,
        })
    }

    /// What the source returns for the call's `result`.
    pub fn encode(&self, result: Expr) -> Expr {
        match self.encoding {
            Encoding::Plain => result,
            Encoding::Integer => cast(result, EXACT),
            Encoding::Residue => cast(result % exact_literal(1 << 64), EXACT),
            Encoding::Text(_) => cast(result, DataType::Utf8),
        }
    }

    /// The value of the original call, from what the source `returned`.
    pub fn decode(&self, returned: Expr) -> Expr {
        match &self.encoding {
            Encoding::Plain => returned,
            Encoding::Integer | Encoding::Residue => narrow(returned, &DataType::Int64),
            // At full precision a total has no digits to spare, and may have wrapped.
            Encoding::Text(total @ DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale)) => {
                let wide = DataType::Decimal256(DECIMAL256_MAX_PRECISION, *scale);
                decimal::wrap(cast(returned, wide), total)
            }
            Encoding::Text(total) => cast(returned, total.clone()),
        }
    }
}
