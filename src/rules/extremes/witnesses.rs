//! Which values of a column are enough to tell whether any of them passes a condition.

use datafusion::common::DFSchema;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use crate::algebra::expr::{is_within, uses};

/// Some of the three values of a condition: whether each of TRUE, FALSE and NULL passes.
#[derive(Clone, Copy, PartialEq)]
struct Passing([bool; 3]);

const TRUE: Passing = Passing([true, false, false]);
const FALSE: Passing = Passing([false, true, false]);

/// If any value of `value` passes a condition, then one of those that are set here does.
#[derive(Default)]
pub(super) struct Witnesses {
    pub value: Option<Expr>,
    pub least: bool,
    pub greatest: bool,
    pub null: bool,
}

impl Witnesses {
    /// The witnesses of `condition`, if all that it uses of `input` is one value, and the values
    /// that pass it lie at the ends of the order.
    pub fn of(condition: &Expr, input: &DFSchema) -> Option<Self> {
        let mut found = Self::default();
        found.add(condition, TRUE, input)?;
        found.greatest |= !found.least;
        Some(found)
    }

    #[recursive::recursive]
    fn add(&mut self, expr: &Expr, passing: Passing, input: &DFSchema) -> Option<()> {
        let Passing([yes, no, null]) = passing;
        let (operand, passing) = match expr {
            _ if !uses(expr, input) => return Some(()),
            Expr::IsNull(value) | Expr::IsNotNull(value) if is_within(value, input) => {
                self.null |= if matches!(expr, Expr::IsNull(_)) {
                    yes
                } else {
                    no
                };
                return self.set_value(value);
            }
            Expr::Not(operand) => (operand, [no, yes, null]),
            Expr::IsTrue(operand) => (operand, [yes, no, no]),
            Expr::IsFalse(operand) => (operand, [no, yes, no]),
            Expr::IsNotTrue(operand) => (operand, [no, yes, yes]),
            Expr::IsNotFalse(operand) => (operand, [yes, no, yes]),
            Expr::IsNull(operand) | Expr::IsUnknown(operand) => (operand, [no, no, yes]),
            Expr::IsNotNull(operand) | Expr::IsNotUnknown(operand) => (operand, [yes, yes, no]),
            Expr::BinaryExpr(binary) => return self.add_binary(binary, passing, input),
            _ => return None,
        };
        self.add(operand, Passing(passing), input)
    }

    fn add_binary(
        &mut self,
        BinaryExpr { left, op, right }: &BinaryExpr,
        passing: Passing,
        input: &DFSchema,
    ) -> Option<()> {
        use Operator::*;
        let (value, other, op) = match (op, passing) {
            // Either operand is enough, or else one of them is the same for all values.
            (Or, TRUE) | (And, FALSE) => {
                return self
                    .add(left, passing, input)
                    .and(self.add(right, passing, input));
            }
            (And | Or, TRUE | FALSE) if !(uses(left, input) && uses(right, input)) => {
                return self
                    .add(left, passing, input)
                    .and(self.add(right, passing, input));
            }
            _ if is_within(left, input) => (left, right, *op),
            _ => (right, left, op.swap()?),
        };
        if !is_within(value, input)
            || uses(other, input)
            || !matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq)
        {
            return None;
        }
        let Passing([yes, no, null]) = passing;
        self.null |= null;
        // Where both pass, any value is as good as another.
        match if yes == no {
            None
        } else if yes {
            Some(op)
        } else {
            op.negate()
        } {
            Some(Lt | LtEq) => self.least = true,
            Some(Gt | GtEq) => self.greatest = true,
            Some(NotEq) => (self.least, self.greatest) = (true, true),
            Some(_) => return None,
            None => {}
        }
        self.set_value(value)
    }

    fn set_value(&mut self, value: &Expr) -> Option<()> {
        (self.value.get_or_insert_with(|| value.clone()) == value).then_some(())
    }
}
