//! Where a part stands in its expression: which rows get to it, and how its value is used.

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, Operator, binary_expr, lit};

use super::references::defines;
use crate::algebra::expr::{self, children, is_builtin, with_operands};
use crate::workarounds::boolean_case::Guard;

#[derive(Debug, Clone, Default)]
pub(super) struct Position {
    /// The tests that a row has passed, in turn, when it gets here.
    tests: Vec<Expr>,
    /// Whether NULL counts as false here.
    pub is_condition: bool,
}

impl Position {
    /// The top of a `WHERE` clause.
    pub fn condition() -> Self {
        Self {
            tests: vec![],
            is_condition: true,
        }
    }

    /// Applies `visit` to the parts of `expr` that are `wanted`, operands first.
    #[recursive::recursive]
    pub fn rewrite<E: From<datafusion::error::DataFusionError>>(
        &self,
        expr: &Expr,
        wanted: &dyn Fn(&Expr) -> bool,
        visit: &mut dyn FnMut(Expr, &Self) -> Result<Expr, E>,
    ) -> Result<Expr, E> {
        if !expr::any(expr, wanted) {
            return Ok(expr.clone());
        }
        let mut operands = vec![];
        for operand in children(expr) {
            let position = self.of_operand(expr, &operands);
            operands.push(position.rewrite(operand, wanted, visit)?);
        }
        let rebuilt = with_operands(expr, operands)?;
        match wanted(expr) {
            true => visit(rebuilt, self),
            false => Ok(rebuilt),
        }
    }

    /// The position of the operand of `parent` that comes after those `before`.
    fn of_operand(&self, parent: &Expr, before: &[Expr]) -> Self {
        let (tests, is_condition) = match parent {
            Expr::BinaryExpr(BinaryExpr {
                op: op @ (Operator::And | Operator::Or),
                ..
            }) => {
                let is_open = |left: &Expr| is_not(left.clone(), *op == Operator::Or);
                (before.iter().map(is_open).collect(), self.is_condition)
            }
            Expr::Case(case) => in_case(case, before),
            Expr::ScalarFunction(call) if call.name() == "coalesce" && is_builtin(&call.func) => {
                (before.iter().cloned().map(Expr::is_null).collect(), false)
            }
            _ => (vec![], false),
        };
        Self {
            tests: [self.tests.clone(), tests].concat(),
            is_condition,
        }
    }

    /// A condition that all rows that get here pass, or `None` if all rows may.
    pub fn reach(&self, schema: &DFSchema) -> Option<Expr> {
        let can_repeat = |test: &&Expr| {
            !test.is_volatile()
                && !expr::is_large(test)
                && test.column_refs().iter().all(|c| defines(schema, c))
        };
        let tests: Vec<_> = self.tests.iter().take_while(can_repeat).cloned().collect();
        (tests.into_iter().rev()).reduce(|later, test| only_if(test, later, schema))
    }

    /// `value` on the rows that get here, and NULL on the others.
    pub fn only_here(&self, value: Expr, schema: &DFSchema) -> Expr {
        match self.reach(schema) {
            Some(reach) => only_if(reach, value, schema),
            None => value,
        }
    }
}

/// `value` where `condition` holds. Elsewhere it is NULL, and is not evaluated.
pub(super) fn only_if(condition: Expr, value: Expr, schema: &DFSchema) -> Expr {
    match condition == lit(true) {
        true => value,
        false => Guard::new(&value, schema).case(condition, value, None),
    }
}

/// `test IS TRUE`, spelled so that DataFusion knows that it is never NULL.
pub(super) fn is_true(test: Expr) -> Expr {
    binary_expr(test, Operator::IsNotDistinctFrom, lit(true))
}

fn is_not(test: Expr, truth: bool) -> Expr {
    binary_expr(test, Operator::IsDistinctFrom, lit(truth))
}

/// The tests that lead to the next operand of `case`, and whether that is a condition.
fn in_case(case: &Case, before: &[Expr]) -> (Vec<Expr>, bool) {
    let Some((subject, arms)) = before.split_at_checked(usize::from(case.expr.is_some())) else {
        return (vec![], false);
    };
    let tests = arms.chunks(2).map(|arm| {
        let test = (subject.iter()).fold(arm[0].clone(), |when, value| value.clone().eq(when));
        match arm.len() {
            1 => test,
            _ => is_not(test, true),
        }
    });
    let is_when = arms.len() % 2 == 0 && arms.len() < 2 * case.when_then_expr.len();
    (tests.collect(), is_when && subject.is_empty())
}
