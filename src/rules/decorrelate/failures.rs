//! Raises the errors of a subquery for just the outer rows that use it.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{
    DFSchema, DataFusionError, Result, ScalarValue, exec_datafusion_err, exec_err,
};
use datafusion::functions::core::expr_fn::nullif;
use datafusion::logical_expr::{
    BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, TryCast, binary_expr, cast, lit,
};

use super::position::{Position, only_if};
use super::references::is_correlated;
use super::shapes::{has_at_most_one_row, is_pinned};
use crate::algebra::expr::{self, case, is_builtin, subquery};
use crate::algebra::fallible::{divisor, is_total};
use crate::algebra::plan::{any_expr, any_node, scope};

const SEVERAL_ROWS: &str = "A scalar subquery returned more than one row: ";

/// Functions that fail only at the ends of a type, or on every row.
const MILD: [&str; 17] = [
    "abs",
    "ceil",
    "date_part",
    "date_trunc",
    "exp",
    "floor",
    "initcap",
    "left",
    "md5",
    "random",
    "replace",
    "reverse",
    "right",
    "round",
    "signum",
    "to_char",
    "trunc",
];

/// A condition that is true, and raises an error with the `count` where `has_several` is.
///
/// A failing cast is the one way to raise an error that any worker of a cluster understands.
/// Its text cannot be a constant, which a CASE also gives for a batch without rows.
pub(super) fn single_row_check(has_several: Expr, count: Expr) -> Expr {
    let count = cast(count, DataType::Utf8);
    let message = binary_expr(lit(SEVERAL_ROWS), Operator::StringConcat, count);
    cast(case(has_several, message, None), DataType::Boolean).is_null()
}

/// Whether `plan` has a [`single_row_check`].
pub(crate) fn checks_rows(plan: &LogicalPlan) -> bool {
    let is_message = |expr: &Expr| {
        (expr.as_literal()).is_some_and(|value| value.try_as_str() == Some(Some(SEVERAL_ROWS)))
    };
    any_node(plan, |node| any_expr(node, is_message))
}

/// The message of a [`single_row_check`] as an error of its own, if that is what raised `error`.
pub(crate) fn several_rows_in(error: &DataFusionError) -> Option<DataFusionError> {
    // The cast quotes its operand in lower case.
    let text = error.to_string();
    let (_, rest) = text.split_once(&SEVERAL_ROWS.to_lowercase())?;
    let count = rest.split(|c: char| !c.is_ascii_digit()).next()?;
    Some(exec_datafusion_err!("{SEVERAL_ROWS}{count}"))
}

/// Whether `expr` has a correlated scalar subquery, at any depth, that may give several rows.
pub(super) fn has_lookup(expr: &Expr) -> bool {
    let is_lookup = |node: &Expr| {
        matches!(node, Expr::ScalarSubquery(scalar)
            if !has_at_most_one_row(&scalar.subquery) && is_correlated(&scalar.subquery))
    };
    expr::any(expr, |node| {
        is_lookup(node)
            || subquery(node).is_some_and(|s| any_node(&s.subquery, |n| any_expr(n, is_lookup)))
    })
}

/// Whether `expr`, or a subquery in it, is worth keeping away from rows that no outer row selects.
pub(super) fn is_risky(expr: &Expr, schema: &DFSchema) -> bool {
    has_lookup(expr)
        || expr::any(expr, |node| {
            is_risky_operator(node, schema)
                || subquery(node).is_some_and(|nested| has_risky_operator(&nested.subquery))
        })
}

pub(super) fn has_risky_operator(plan: &LogicalPlan) -> bool {
    any_node(plan, |node| {
        let schema = scope(node).unwrap_or_else(|_| DFSchema::empty());
        any_expr(node, |expr| is_risky_operator(expr, &schema))
    })
}

/// Whether the top operator of `expr` fails on ordinary values. One that only overflows at the
/// end of its type meets all rows, as in DataFusion's own plans: guarding it would cost a
/// second read of the outer rows.
fn is_risky_operator(expr: &Expr, schema: &DFSchema) -> bool {
    use Operator::{Minus, Multiply, Plus};
    match expr {
        Expr::AggregateFunction(_)
        | Expr::WindowFunction(_)
        | Expr::GroupingSet(_)
        | Expr::Placeholder(_)
        | Expr::BinaryExpr(BinaryExpr {
            op: Plus | Minus | Multiply,
            ..
        }) => false,
        Expr::ScalarFunction(call) if is_builtin(&call.func) && MILD.contains(&call.name()) => {
            false
        }
        _ if subquery(expr).is_some() || divisor(expr).is_some_and(is_never_zero) => false,
        _ => is_total(expr, schema) != Some(true),
    }
}

/// Whether `divisor` is `nullif(x, 0)`.
fn is_never_zero(divisor: &Expr) -> bool {
    let is_zero = |expr: &Expr| {
        let value = uncast(expr).as_literal();
        value.is_some_and(|v| ScalarValue::new_zero(&v.data_type()).is_ok_and(|zero| zero == *v))
    };
    matches!(divisor, Expr::ScalarFunction(call)
        if call.name() == "nullif" && is_builtin(&call.func) && call.args.last().is_some_and(is_zero))
}

fn uncast(expr: &Expr) -> &Expr {
    match expr {
        Expr::Cast(cast) => &cast.expr,
        _ => expr,
    }
}

/// A division or a cast in the arguments of an aggregate, whose error is put off.
///
/// It gives NULL where it would fail, and a second aggregate keeps an operand that it failed on.
/// The operation is repeated on that operand when the result of the group is used.
pub(super) struct Deferred {
    /// The operand where the operation fails, and NULL elsewhere.
    pub culprit: Expr,
    /// The type that is cast to, or `None` for a division.
    target: Option<DataType>,
}

impl Deferred {
    /// `call` without its risks, if they can all be put off.
    pub fn all_in(call: &Expr, schema: &DFSchema) -> Result<Option<(Expr, Vec<Self>)>> {
        let Expr::AggregateFunction(function) = call else {
            return Ok(None);
        };
        let is_risky_here = |expr: &Expr| is_risky_operator(expr, schema);
        let is_other = |expr: &Expr| {
            is_risky_here(expr) && !matches!(expr, Expr::Cast(_)) && divisor(expr).is_none()
        };
        let filter = function.params.filter.as_deref();
        let is_fixed = is_pinned(call) || filter.is_some_and(|test| is_risky(test, schema));
        if is_risky(call, schema) && (is_fixed || expr::any(call, is_other)) {
            return Ok(None);
        }
        let mut found = vec![];
        let safe = Position::default().rewrite(call, &is_risky_here, &mut |operation, at| {
            let (safe, mut deferred) = Self::of(operation, schema)?;
            deferred.culprit = at.only_here(deferred.culprit, schema);
            if let Some(filter) = filter {
                deferred.culprit = only_if(filter.clone(), deferred.culprit, schema);
            }
            found.push(deferred);
            Result::<_>::Ok(safe)
        });
        // An operand without a zero, such as an interval, has no safe form.
        Ok(safe.ok().map(|safe| (safe, found)))
    }

    fn of(operation: Expr, schema: &DFSchema) -> Result<(Expr, Self)> {
        match operation {
            Expr::Cast(Cast { expr, field }) => {
                let target = field.data_type().clone();
                let safe = Expr::TryCast(TryCast::new(expr.clone(), target.clone()));
                let culprit = case(safe.clone().is_null(), *expr, None);
                let target = Some(target);
                Ok((safe, Self { culprit, target }))
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let zero = lit(ScalarValue::new_zero(&right.get_type(schema)?)?);
                let fails = Expr::clone(&right).eq(zero.clone());
                let fails = fails.and(Expr::clone(&left).is_not_null());
                let nonzero = Box::new(nullif(*right, zero.clone()));
                let (culprit, target) = (case(fails, zero, None), None);
                let safe = Expr::BinaryExpr(BinaryExpr::new(left, op, nonzero));
                Ok((safe, Self { culprit, target }))
            }
            other => exec_err!("the error of {other} cannot be put off"),
        }
    }

    /// `value`, or the operation's own error if the group has a `culprit`.
    pub fn checked(&self, culprit: Expr, value: Expr) -> Expr {
        let repeated = match &self.target {
            Some(target) => cast(culprit, target.clone()),
            None => culprit.clone() / culprit,
        };
        case(repeated.is_null(), value, None)
    }
}
