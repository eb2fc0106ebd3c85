//! What all SQL databases compute alike, which is little more than tests of integers.
//!
//! An Arrow type says how a driver reads a column, not how the database holds it.
//!
//! - Text may ignore case or trailing blanks, or be a UUID or JSON that refuses a literal.
//! - A date may be text in any format, and a boolean any number. Where the driver cannot
//!   read one it gives NULL, so even `IS NULL` and `COUNT` differ.
//! - A decimal may be a float, and a float may have no NaN.
//! - Arithmetic that overflows may fail, or go on in floats.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{
    BinaryExpr, Case, Expr, ExprSchemable, Operator, binary_expr, cast, lit,
};

use crate::algebra::expr::{case, children, with_operands};
use crate::algebra::fallible::is_lossless;

/// The deepest expression that is sent. Before version 3.46 SQLite's parser has a stack of
/// 100 entries, and each level takes up to five.
const MAX_DEPTH: usize = 12;

/// Translates expressions over these columns of a table in any database.
#[derive(Clone, Copy)]
pub(crate) struct Common<'a>(pub &'a DFSchema);

impl Common<'_> {
    /// What to send for the condition `expr`. Some databases cannot select its value.
    pub fn condition(self, expr: &Expr) -> Option<Expr> {
        use Operator::*;
        let translate: fn(Self, &Expr) -> Option<Expr> = match expr {
            _ if is_deeper(expr, MAX_DEPTH) => return None,
            Expr::BinaryExpr(BinaryExpr { op, .. }) => match op {
                And | Or => Self::condition,
                Eq | NotEq | Lt | LtEq | Gt | GtEq => Self::integer,
                _ => return None,
            },
            Expr::Not(_) => Self::condition,
            Expr::Between(_) => Self::integer,
            Expr::InList(test) if !test.list.is_empty() => Self::integer,
            Expr::IsNull(_) | Expr::IsNotNull(_) => Self::counted,
            _ => return None,
        };
        let operands = children(expr).into_iter().map(|e| translate(self, e));
        with_operands(expr, operands.collect::<Option<_>>()?).ok()
    }

    /// What to group by for the column `key`. A date that is spelled in two ways makes two
    /// groups, which the coordinator merges.
    pub fn key(self, key: &Expr) -> Option<Expr> {
        use DataType::*;
        match (key, self.type_of(key)?) {
            (Expr::Column(_), Boolean | Date32 | Date64 | Timestamp(..)) => Some(key.clone()),
            (Expr::Column(_), _) => self.integer(key),
            _ => None,
        }
    }

    /// Something to send that is NULL on the same rows as `expr`.
    pub fn counted(self, expr: &Expr) -> Option<Expr> {
        match expr {
            Expr::Column(_) if self.type_of(expr)?.is_string() => Some(expr.clone()),
            _ => self.integer(expr).or_else(|| self.float(expr)),
        }
    }

    /// What to send for `expr`, if that is an integer made a float, as AVG makes it.
    pub fn float(self, expr: &Expr) -> Option<Expr> {
        match (expr, self.type_of(expr)?) {
            (Expr::Cast(inner), own @ DataType::Float64) => {
                Some(cast(self.integer(&inner.expr)?, own))
            }
            _ => None,
        }
    }

    /// The signed integer `expr`, in 64 bits.
    pub fn integer(self, expr: &Expr) -> Option<Expr> {
        let own = self.type_of(expr).filter(DataType::is_signed_integer)?;
        match expr {
            _ if is_deeper(expr, MAX_DEPTH) => None,
            Expr::Column(_) => self.read(expr, &own),
            Expr::Literal(value, _) if !value.is_null() => {
                value.cast_to(&DataType::Int64).ok().map(lit)
            }
            Expr::Cast(inner) if is_lossless(&self.type_of(&inner.expr)?, &own) => {
                self.integer(&inner.expr)
            }
            Expr::Case(choice) if choice.expr.is_none() => {
                let arms = choice.when_then_expr.iter().map(|(when, then)| {
                    Some((self.condition(when)?.into(), self.integer(then)?.into()))
                });
                let otherwise = match &choice.else_expr {
                    Some(value) => Some(self.integer(value)?.into()),
                    None => None,
                };
                let arms = arms.collect::<Option<_>>()?;
                Some(Expr::Case(Case::new(None, arms, otherwise)))
            }
            _ => None,
        }
    }

    /// The value that federation reads from a `column` of the integer type `own`.
    ///
    /// In SQLite any column can hold digits as text, a fraction, or a word. Federation casts
    /// those to `own`, and gives NULL for what does not fit. The bounds are cast because
    /// that makes SQLite compare digits as numbers, and a word as larger than any.
    fn read(self, column: &Expr, own: &DataType) -> Option<Expr> {
        let value = cast(column.clone(), DataType::Int64);
        if !column.nullable(self.0).ok()? {
            return Some(value);
        }
        let max = i64::MAX >> (64 - 8 * own.primitive_width()?);
        let bound =
            |op, bound: i64| binary_expr(column.clone(), op, cast(lit(bound), DataType::Int64));
        let fits = bound(Operator::GtEq, -max - 1).and(bound(Operator::LtEq, max));
        Some(case(fits, value, None))
    }

    pub fn type_of(self, expr: &Expr) -> Option<DataType> {
        expr.get_type(self.0).ok()
    }
}

fn is_deeper(expr: &Expr, levels: usize) -> bool {
    let mut operands = children(expr).into_iter();
    levels == 0 || operands.any(|operand| is_deeper(operand, levels - 1))
}
