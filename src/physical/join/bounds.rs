//! Finds the bounds that a conjunct puts on one input of a join by the other.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::functions::math::abs::AbsFunc;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{CastExpr, Literal, lit};

use super::condition::{BUILD, Columns, PROBE, binary, parts};
use super::ranks::{Fit, Term};
use crate::algebra::fallible::is_lossless;
use crate::physical::batches::Expr;

/// Says that the term of input `lower` is at most that of the other.
#[derive(Debug, Clone)]
pub(super) struct Bound {
    pub terms: [Term; 2],
    pub lower: usize,
    /// Whether it holds just where its conjunct does.
    pub is_exact: bool,
    /// Whether equal terms fail it, which only an exact bound says.
    pub is_strict: bool,
}

impl Bound {
    /// Bounds that hold wherever `conjunct` is true.
    pub fn of(conjunct: &Expr, columns: &Columns) -> Vec<Self> {
        let between = plain(conjunct, columns).or_else(|| open_ended(conjunct, columns));
        between.map_or_else(
            || differences(conjunct, columns).unwrap_or_default(),
            |bound| vec![bound],
        )
    }

    /// Whether the two bounds enclose one value, as BETWEEN does.
    pub fn encloses_with(&self, other: &Self) -> bool {
        self.lower != other.lower
            && (0..2).any(|side| self.terms[side].value() == other.terms[side].value())
    }
}

/// The smaller and the larger operand of an inequality, and whether it is strict.
fn inequality(conjunct: &Expr) -> Option<(&Expr, &Expr, bool)> {
    match binary(conjunct)? {
        (a, op @ (Operator::Lt | Operator::LtEq), b) => Some((a, b, op == Operator::Lt)),
        (a, op @ (Operator::Gt | Operator::GtEq), b) => Some((b, a, op == Operator::Gt)),
        _ => None,
    }
}

/// `a.x < b.y`
fn plain(conjunct: &Expr, columns: &Columns) -> Option<Bound> {
    let (small, large, is_strict) = inequality(conjunct)?;
    let (values, is_build_lower) = columns.facing(small, large)?;
    let is_exact = Fit::of(&columns.type_of(small)?)? == Fit::Exact;
    Some(Bound {
        terms: values.map(|value| Term::Plain { value }),
        lower: if is_build_lower { BUILD } else { PROBE },
        is_exact,
        is_strict: is_strict && is_exact,
    })
}

/// `a.x < b.y OR b.y IS NULL`, or any other test of one input in place of the second.
fn open_ended(conjunct: &Expr, columns: &Columns) -> Option<Bound> {
    let [a, b] = <[_; 2]>::try_from(parts(conjunct, Operator::Or)).ok()?;
    let ((own, escape), bound) = [(&a, &b), (&b, &a)]
        .into_iter()
        .find_map(|(test, rest)| columns.side(test).zip(plain(rest, columns)))?;
    let term = |side: usize| Term::Open {
        value: Arc::clone(bound.terms[side].value()),
        escape: (side == own).then(|| Arc::clone(&escape)),
    };
    Some(Bound {
        terms: [BUILD, PROBE].map(term),
        lower: bound.lower,
        is_exact: false,
        is_strict: false,
    })
}

/// `a.x - b.y < d`, `a.x - b.y > d` and `abs(a.x - b.y) < d`
fn differences(conjunct: &Expr, columns: &Columns) -> Option<Vec<Bound>> {
    let (small, large, _) = inequality(conjunct)?;
    let swapped = || as_durations(large, small, columns).map(|(large, small)| (small, large));
    let (small, large) = &as_durations(small, large, columns)
        .or_else(swapped)
        .unwrap_or_else(|| (Arc::clone(small), Arc::clone(large)));
    if let Some((x, y)) = difference(small, columns) {
        return Some(vec![at_most(x, y, large, 1.0, columns)?]);
    }
    if let Some((x, y)) = difference(large, columns) {
        return Some(vec![at_most(y, x, small, -1.0, columns)?]);
    }
    let call = ScalarFunctionExpr::try_downcast_func::<AbsFunc>(uncast(small, columns).as_ref())?;
    let (x, y) = difference(call.args().first()?, columns)?;
    [(x, y), (y, x)]
        .into_iter()
        .map(|(x, y)| at_most(x, y, large, 1.0, columns))
        .collect()
}

/// The duration that `cast` makes an interval of, and the literal `limit` in that duration's unit.
/// Intervals compare by months, then by days, and only then by time, which is all that the cast gives.
fn as_durations(cast: &Expr, limit: &Expr, columns: &Columns) -> Option<(Expr, Expr)> {
    let duration = cast.downcast_ref::<CastExpr>()?.expr();
    let (DataType::Duration(unit), ScalarValue::IntervalMonthDayNano(Some(limit))) = (
        columns.type_of(duration)?,
        limit.downcast_ref::<Literal>()?.value(),
    ) else {
        return None;
    };
    let nanoseconds = match unit {
        TimeUnit::Second => 1e9,
        TimeUnit::Millisecond => 1e6,
        TimeUnit::Microsecond => 1e3,
        TimeUnit::Nanosecond => 1.0,
    };
    (limit.months == 0 && limit.days == 0).then(|| {
        (
            Arc::clone(duration),
            lit(limit.nanoseconds as f64 / nanoseconds),
        )
    })
}

/// `expr` without the casts on top that keep its value, or round it as a float.
fn uncast<'a>(mut expr: &'a Expr, columns: &Columns) -> &'a Expr {
    while let Some(cast) = expr.downcast_ref::<CastExpr>()
        && let Some(from) = columns.type_of(cast.expr()).filter(DataType::is_numeric)
        && (is_lossless(&from, cast.cast_type()) || *cast.cast_type() == DataType::Float64)
    {
        expr = cast.expr();
    }
    expr
}

/// The operands of `expr`, if it subtracts them and counts in their unit.
fn difference<'a>(expr: &'a Expr, columns: &Columns) -> Option<(&'a Expr, &'a Expr)> {
    use DataType::*;
    let expr = uncast(expr, columns);
    let (x, Operator::Minus, y) = binary(expr)? else {
        return None;
    };
    let is_plain = match (
        columns.type_of(x)?,
        columns.type_of(y)?,
        columns.type_of(expr)?,
    ) {
        (Date32, Date32, Int64) => true,
        (Timestamp(a, _), Timestamp(b, _), Duration(c)) => a == c && b == c,
        (.., result) if result.is_unsigned_integer() || result == Float16 => false,
        (x, y, _) => x.is_numeric() && y.is_numeric(),
    };
    is_plain.then_some((x, y))
}

/// `x - y <= sign * limit`, with the limit moved to the input that has its columns.
fn at_most(x: &Expr, y: &Expr, limit: &Expr, sign: f64, columns: &Columns) -> Option<Bound> {
    let ((lower, x), (upper, y)) = (columns.side(x)?, columns.side(y)?);
    let offsets = match columns.within(upper, limit) {
        _ if lower == upper => return None,
        Some(limit) => [None, Some((limit, sign))],
        None => [Some((columns.within(lower, limit)?, -sign)), None],
    };
    let [low, high] = offsets;
    let mut terms = [
        Term::Shifted {
            value: x,
            offset: low,
        },
        Term::Shifted {
            value: y,
            offset: high,
        },
    ];
    terms.rotate_left(lower);
    Some(Bound {
        terms,
        lower,
        is_exact: false,
        is_strict: false,
    })
}
