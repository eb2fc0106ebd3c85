//! The simplifier turns a boolean CASE into AND and OR, which do not guard a division or a cast.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Case, Expr, ExprSchemable, LogicalPlan, lit};
use datafusion::optimizer::OptimizerConfig;

use crate::algebra::expr::{any, case, null, subquery};
use crate::algebra::fallible::{mask, may_fail};
use crate::algebra::plan::{any_expr, scope};
use crate::declare::{is_preparing, node_rule};
use crate::explain::journal;

const NAME: &str = "eager_case_guards";

node_rule! {
    /// Keeps a boolean CASE from evaluating a division or a cast on the rows that it guards against.
    ///
    /// ```text
    /// CASE WHEN b <> 0 THEN a / b > 1 ELSE true END
    ///     =>    CASE WHEN b <> 0 THEN a / (CASE WHEN b <> 0 THEN b END) > 1 ELSE true END
    /// ```
    ///
    /// `simplify_expressions` turns the outer CASE into AND and OR, which skip an operand only
    /// for some batches. Without the inner one, whether the query fails depends on its plan.
    ///
    /// Place this rule before `simplify_expressions`.
    CaseGuards, case_guards, rewrite
}

fn rewrite(plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
    use LogicalPlan::{Aggregate, Filter, Join, Projection};
    let can_change = matches!(plan, Aggregate(_) | Filter(_) | Join(_) | Projection(_));
    if !can_change || !any_expr(&plan, |expr| matches!(expr, Expr::Case(_))) || is_preparing(config)
    {
        return Ok(Transformed::no(plan));
    }
    let Ok(schema) = scope(&plan) else {
        return Ok(Transformed::no(plan));
    };
    let is_output = matches!(plan, Aggregate(_) | Projection(_));
    let names = NamePreserver::new(&plan);
    plan.map_expressions(|expr| {
        // A grouping set cannot take an alias.
        if matches!(expr, Expr::GroupingSet(_)) {
            return Ok(Transformed::no(expr));
        }
        let name = names.save(&expr);
        let guarded = expr.transform_up(|node| match node {
            Expr::Case(case) if will_be_taken_apart(&case, &schema) => {
                protect(case, &schema, is_output)
            }
            other => Ok(Transformed::no(other)),
        })?;
        if guarded.transformed {
            journal::note(
                NAME,
                || "a boolean CASE that guards an operation".into(),
                None,
            );
        }
        Ok(guarded.update_data(|expr| name.restore(expr)))
    })
}

/// The simplifier's own test, which turns a longer CASE to AND and OR only if its results are constant.
fn will_be_taken_apart(case: &Case, schema: &DFSchema) -> bool {
    let is_boolean = |expr: &Expr| expr.get_type(schema).is_ok_and(|t| t == DataType::Boolean);
    let arms = &case.when_then_expr;
    case.expr.is_none()
        && arms.first().is_some_and(|(_, then)| is_boolean(then))
        && (arms.len() < 3 || arms.iter().all(|(_, then)| then.as_literal().is_some()))
}

/// Masks each part of `case` by the tests that come before it.
fn protect(mut case: Case, schema: &DFSchema, is_output: bool) -> Result<Transformed<Expr>> {
    let tests: Vec<_> = case
        .when_then_expr
        .iter()
        .map(|(when, _)| Expr::clone(when))
        .collect();
    let mut changed = false;
    let mut guard = |part: &mut Expr, failed: usize, passed: Option<&Expr>| {
        let reach = Reach {
            failed: &tests[..failed],
            passed,
        };
        let masked = mask(std::mem::take(part), schema, |operator, operand| {
            let filler = reach
                .guards(operator)
                .then(|| filler(operator, operand, schema, is_output))??;
            Some(reach.only(operand, filler))
        })?;
        (*part, changed) = (masked.data, changed || masked.transformed);
        Result::<()>::Ok(())
    };
    for (index, (when, then)) in case.when_then_expr.iter_mut().enumerate() {
        guard(when, index, None)?;
        guard(then, index, tests.get(index))?;
    }
    if let Some(otherwise) = &mut case.else_expr {
        guard(otherwise, tests.len(), None)?;
    }
    Ok(Transformed::new_transformed(Expr::Case(case), changed))
}

/// The rows that get to one part of a CASE.
struct Reach<'a> {
    failed: &'a [Expr],
    passed: Option<&'a Expr>,
}

impl Reach<'_> {
    /// Whether the tests can be repeated inside `operator`. Those on another table would keep
    /// it from being pushed down or made a join key, and DataFusion would have pushed it past them.
    fn guards(&self, operator: &Expr) -> bool {
        let used = operator.column_refs();
        let fits = |test: &Expr| {
            let mut tested = test.column_refs().into_iter();
            test.any_column_refs()
                && tested.all(|column| used.iter().any(|own| own.relation == column.relation))
                && !any(test, |node| {
                    node.is_volatile_node() || subquery(node).is_some()
                })
        };
        let mut tests = self.failed.iter().chain(self.passed).peekable();
        tests.peek().is_some() && tests.all(fits)
    }

    /// `value` on these rows, and `filler` on the others.
    fn only(&self, value: &Expr, filler: Expr) -> Expr {
        let arm = |test: &Expr, then: &Expr| (Box::new(test.clone()), Box::new(then.clone()));
        let mut arms: Vec<_> = self.failed.iter().map(|test| arm(test, &filler)).collect();
        arms.extend(self.passed.map(|test| arm(test, value)));
        let otherwise = match self.passed {
            None => Some(value.clone()),
            Some(_) => {
                Some(filler).filter(|filler| !filler.as_literal().is_some_and(ScalarValue::is_null))
            }
        };
        Expr::Case(Case::new(None, arms, otherwise.map(Box::new)))
    }
}

/// A value of `operand` that `operator` does not fail on, and that makes no output column nullable.
fn filler(operator: &Expr, operand: &Expr, schema: &DFSchema, is_output: bool) -> Option<Expr> {
    let data_type = operand.get_type(schema).ok()?;
    match is_output && !operand.nullable(schema).ok()? {
        true if !data_type.is_numeric() => None,
        true if matches!(operator, Expr::Cast(_)) => {
            ScalarValue::new_zero(&data_type).ok().map(lit)
        }
        true => ScalarValue::new_one(&data_type).ok().map(lit),
        false => null(&data_type).ok(),
    }
}

/// Builds CASEs that evaluate a value only where a condition holds.
///
/// DataFusion simplifies a boolean `CASE WHEN …` to AND and OR, which evaluate both sides. So
/// a boolean that may fail gets `CASE true WHEN …`, which it leaves alone.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Guard {
    is_pinned: bool,
}

impl Guard {
    /// The guard for values like `value`.
    pub fn new(value: &Expr, schema: &DFSchema) -> Self {
        let is_boolean = value.get_type(schema).is_ok_and(|t| t == DataType::Boolean);
        Self {
            is_pinned: is_boolean && may_fail(value, schema),
        }
    }

    pub fn case(self, condition: Expr, then: Expr, otherwise: Option<Expr>) -> Expr {
        let mut guarded = case(condition, then, otherwise);
        if let Expr::Case(case) = &mut guarded {
            case.expr = self.is_pinned.then(|| Box::new(lit(true)));
        }
        guarded
    }
}
