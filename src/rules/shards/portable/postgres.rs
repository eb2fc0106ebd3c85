//! What PostgreSQL computes as DataFusion does, whatever its time zone and collations.

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr, cast, lit};

use super::function::call;
use super::kind::{Kind, is_plain_type};
use crate::algebra::expr::{case, children, is_comparison, position, with_operands};
use crate::algebra::fallible::{digits, is_lossless, may_fail};

/// The type in which integer arithmetic is exact. A database does not hold
/// intermediate results to its precision.
pub(crate) const EXACT: DataType = DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0);

/// The most digits that the PostgreSQL driver decodes without rounding.
const DRIVER_DIGITS: i32 = 28;

/// The days from 1970 to the years 1 and 10000, between which dates are written alike everywhere.
const PLAIN_DAYS: std::ops::Range<i32> = -719_162..2_932_897;

/// Translates expressions over these columns of a remote table.
#[derive(Clone, Copy)]
pub(crate) struct Postgres<'a> {
    schema: &'a DFSchema,
    kinds: &'a [Kind],
}

impl<'a> Postgres<'a> {
    pub(super) fn new(schema: &'a DFSchema, kinds: &'a [Kind]) -> Self {
        Self { schema, kinds }
    }

    /// What to send for `expr`, if anything gives its value on every row.
    #[recursive::recursive]
    pub fn expr(self, expr: &Expr) -> Option<Expr> {
        use Operator::*;
        let own = self.type_of(expr)?;
        let operands = children(expr);
        let are_terms = operands.iter().all(|operand| is_term(operand));
        let is_same = match expr {
            Expr::Column(_) => return self.column(expr, own),
            Expr::Literal(ScalarValue::TimestampNanosecond(_, Some(_)), _) => return instant(expr),
            Expr::Literal(value, _) => is_plain_literal(value),
            Expr::Cast(inner) => match self.type_of(&inner.expr)? {
                from if from.is_string() && own.is_string() => return self.expr(&inner.expr),
                from if own == DataType::Float64 => from.is_integer() || from.is_floating(),
                from => is_plain_type(&own) && is_lossless(&from, &own),
            },
            _ if self.wraps(expr) => return Some(narrow(self.exact(expr)?, &own)),
            Expr::BinaryExpr(BinaryExpr { left, op, .. }) => match op {
                And | Or => true,
                Eq | NotEq | IsDistinctFrom | IsNotDistinctFrom => are_terms && self.equates(left),
                Plus | Minus | Multiply => own.is_decimal() && !may_fail(expr, self.schema),
                Divide | Modulo => own.is_integer() && !may_fail(expr, self.schema),
                _ => is_comparison(*op) && are_terms && self.equates(left) && self.orders(left),
            },
            Expr::Between(test) => are_terms && self.equates(&test.expr) && self.orders(&test.expr),
            Expr::InList(test) => are_terms && self.equates(&test.expr) && !test.list.is_empty(),
            Expr::Like(like) => {
                let is_fixed = like.pattern.as_literal().is_some() && like.escape_char.is_none();
                is_fixed && !like.case_insensitive
            }
            Expr::Case(case) => {
                let is_comparable = case.expr.as_ref().is_none_or(|tested| self.equates(tested));
                is_comparable && own != DataType::Float32
            }
            Expr::Not(_) => true,
            Expr::IsNull(_)
            | Expr::IsNotNull(_)
            | Expr::IsTrue(_)
            | Expr::IsNotTrue(_)
            | Expr::IsFalse(_)
            | Expr::IsNotFalse(_) => are_terms,
            _ => false,
        };
        let operands = is_same.then_some(operands)?.into_iter();
        let operands: Option<_> =
            match is_test(expr) && operands.clone().any(|e| self.hides_zone(e)) {
                true => operands.map(|e| self.beside_hidden_zone(e)).collect(),
                false => operands.map(|e| self.expr(e)).collect(),
            };
        let sent = with_operands(expr, operands?).ok()?;
        // Equal bytes are equal in any collation, so the test as written drops no more rows.
        Some(match self.can_use_text_index(expr) {
            true => expr.clone().and(sent),
            false => sent,
        })
    }

    /// What gives the value that the driver reads from `column`, whose type is `own`.
    fn column(self, column: &Expr, own: DataType) -> Option<Expr> {
        match self.kind(column)? {
            Kind::Plain => Some(column.clone()),
            Kind::Collated => Some(bytewise(column, own)),
            Kind::HiddenZone | Kind::Opaque => None,
        }
    }

    /// An operand of a test of a column that hides its zone. Anything with no zone would be
    /// taken for the server's local time.
    fn beside_hidden_zone(self, operand: &Expr) -> Option<Expr> {
        match self.hides_zone(operand) {
            true => Some(operand.clone()),
            false => instant(operand),
        }
    }

    fn hides_zone(self, expr: &Expr) -> bool {
        self.kind(expr) == Some(Kind::HiddenZone)
    }

    /// Whether `expr` looks for constants in a text column. An index serves that test only
    /// in the column's own collation.
    fn can_use_text_index(self, expr: &Expr) -> bool {
        let is_lookup = match expr {
            Expr::BinaryExpr(test) => test.op == Operator::Eq,
            Expr::InList(test) => !test.negated,
            _ => false,
        };
        is_lookup
            && children(expr).split_first().is_some_and(|(tested, rest)| {
                let are_constants = rest.iter().all(|value| value.as_literal().is_some());
                are_constants && self.kind(tested) == Some(Kind::Collated)
            })
    }

    /// The kind of `expr`, if that is a column.
    pub(super) fn kind(self, expr: &Expr) -> Option<Kind> {
        self.kinds.get(position(expr, self.schema)?).copied()
    }

    /// What to send for `expr`, where its value must also come back intact.
    pub fn value(self, expr: &Expr) -> Option<Expr> {
        if self.hides_zone(expr) {
            return Some(expr.clone());
        }
        let is_computed = !matches!(expr, Expr::Column(_));
        let is_long = is_computed && digits(expr, self.schema).is_some_and(|n| n > DRIVER_DIGITS);
        self.expr(expr).filter(|_| !is_long)
    }

    /// Whether `expr` is integer arithmetic, which wraps here and fails there.
    pub fn wraps(self, expr: &Expr) -> bool {
        use Operator::*;
        matches!(expr, Expr::BinaryExpr(e) if matches!(e.op, Plus | Minus | Multiply))
            && self.type_of(expr).is_some_and(|own| own.is_integer())
    }

    /// The integer `expr` with no overflow. Wrapping that once gives the same value as
    /// wrapping at every step.
    #[recursive::recursive]
    pub fn exact(self, expr: &Expr) -> Option<Expr> {
        match expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if self.wraps(expr) => {
                Some(binary_expr(self.exact(left)?, *op, self.exact(right)?))
            }
            _ => Some(cast(self.expr(expr)?, EXACT)),
        }
    }

    /// Whether both sides sort the values of `expr` alike. Text follows a collation.
    pub fn orders(self, expr: &Expr) -> bool {
        self.type_of(expr)
            .is_some_and(|own| own.is_numeric() || own.is_temporal())
    }

    /// A `real` is widened before it meets a literal, and then no longer equals it.
    fn equates(self, expr: &Expr) -> bool {
        self.type_of(expr) != Some(DataType::Float32)
    }

    pub fn type_of(self, expr: &Expr) -> Option<DataType> {
        expr.get_type(self.schema).ok()
    }
}

/// Whether `expr` only compares its operands, with each other or with NULL.
fn is_test(expr: &Expr) -> bool {
    match expr {
        Expr::BinaryExpr(binary) => is_comparison(binary.op),
        Expr::Between(_) | Expr::InList(_) | Expr::IsNull(_) | Expr::IsNotNull(_) => true,
        _ => false,
    }
}

/// Whether `expr` is written in a form that needs no parentheses to be an operand.
fn is_term(expr: &Expr) -> bool {
    matches!(
        expr,
        Expr::Column(_) | Expr::Literal(..) | Expr::BinaryExpr(_) | Expr::Cast(_) | Expr::Case(_)
    )
}

/// The constant `value`, of type [`EXACT`].
pub(crate) fn exact_literal(value: i128) -> Expr {
    lit(ScalarValue::Decimal128(
        Some(value),
        DECIMAL128_MAX_PRECISION,
        0,
    ))
}

/// The low bits of `exact`, as a value of the signed integer type `to`.
pub(crate) fn narrow(exact: Expr, to: &DataType) -> Expr {
    let half = 1_i128 << (to.primitive_width().unwrap_or(8) * 8 - 1);
    let whole = exact_literal(2 * half);
    let wrapped =
        (exact.clone() % whole.clone() + exact_literal(3 * half)) % whole - exact_literal(half);
    let fits =
        (exact.clone().gt_eq(exact_literal(-half))).and(exact.clone().lt(exact_literal(half)));
    cast(case(fits, exact, Some(wrapped)), to.clone())
}

/// The timestamp constant `expr` as an instant, taking one with no zone for UTC.
///
/// The SQL writer casts every such constant to `TIMESTAMP`, which drops its offset, and the
/// server then takes it for local time. Text that is cast keeps its offset.
fn instant(expr: &Expr) -> Option<Expr> {
    let value = expr.as_literal().filter(|value| is_plain_literal(value))?;
    let ScalarValue::TimestampNanosecond(nanoseconds, zone) = value else {
        return None;
    };
    let utc = ScalarValue::TimestampNanosecond(*nanoseconds, None);
    let utc = utc.cast_to(&DataType::Utf8).ok()?;
    let zone = zone.clone().unwrap_or_else(|| "+00:00".into());
    let zoned = DataType::Timestamp(TimeUnit::Nanosecond, Some(zone));
    Some(cast(lit(format!("{utc}+00:00")), zoned))
}

/// The `text`, of type `own`, without its collation. It then equals only the same bytes.
/// The SQL writer has no `COLLATE`, but bytes carry no collation.
fn bytewise(text: &Expr, own: DataType) -> Expr {
    let encoded = vec![text.clone(), lit("UTF8")];
    let bytes = call("convert_to", encoded, DataType::Binary);
    call("convert_from", vec![bytes, lit("UTF8")], own)
}

fn is_plain_literal(value: &ScalarValue) -> bool {
    match value {
        // The database would have to guess its type.
        _ if value.is_null() => false,
        ScalarValue::Float32(_) => false,
        ScalarValue::Float64(Some(number)) => number.is_finite(),
        ScalarValue::Date32(Some(day)) => PLAIN_DAYS.contains(day),
        // Finer times would be rounded to microseconds.
        ScalarValue::TimestampNanosecond(Some(nanoseconds), _) => nanoseconds % 1000 == 0,
        _ => match value.data_type() {
            own if own.is_string() => value.try_as_str().flatten().is_some_and(is_plain_text),
            own => is_plain_type(&own) && !own.is_temporal(),
        },
    }
}

/// The SQL writer takes a quote that follows a backslash or a quote to be escaped
/// already, and so would end the literal early or change it.
fn is_plain_text(text: &str) -> bool {
    !text.contains(['\\', '\0']) && !text.contains("''")
}
