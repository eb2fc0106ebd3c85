//! Protects a CASE that guards a division or a cast from DataFusion's simplifier.

use std::collections::HashSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Case, Expr, ExprSchemable, LogicalPlan, Operator, binary_expr, lit,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::EagerOptions;
use crate::algebra::expr::{any, operands, subquery};
use crate::algebra::fallible::{has_partial_operator, may_fail, pinned};
use crate::algebra::plan::{any_expr, scope};
use crate::explain::journal;

const NAME: &str = "eager_case_guards";

/// Keeps a boolean CASE from evaluating a division or a cast on the rows that it guards against.
///
/// ```text
/// CASE WHEN b <> 0 THEN a / b > 1 ELSE true END
///     =>    CASE true WHEN b <> 0 THEN a / b > 1 ELSE true END
/// ```
///
/// `simplify_expressions` turns the first form into AND and OR, which skip an operand
/// only for some batches. Whether the query fails then depends on the shape of its plan.
///
/// Place this rule before `simplify_expressions`.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct CaseGuards;

impl CaseGuards {
    /// The rule on its own.
    pub fn new() -> Self {
        Self
    }
}

impl OptimizerRule for CaseGuards {
    fn name(&self) -> &str {
        NAME
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let is_on = || {
            let options = EagerOptions::of(&config.options());
            options.enabled && options.case_guards
        };
        use LogicalPlan::{Aggregate, Filter, Join, Projection};
        let can_change = matches!(plan, Aggregate(_) | Filter(_) | Join(_) | Projection(_));
        if !can_change || !any_expr(&plan, |expr| matches!(expr, Expr::Case(_))) || !is_on() {
            return Ok(Transformed::no(plan));
        }
        let Ok(schema) = scope(&plan) else {
            return Ok(Transformed::no(plan));
        };
        let names = NamePreserver::new(&plan);
        plan.map_expressions(|expr| {
            // A grouping set cannot take an alias.
            if matches!(expr, Expr::GroupingSet(_)) {
                return Ok(Transformed::no(expr));
            }
            let name = names.save(&expr);
            let guarded = expr.transform_up(|node| match node {
                Expr::Case(case) if is_at_risk(&case, &schema) && !needs_simplifier(&case) => {
                    journal::note(
                        NAME,
                        || "a boolean CASE that guards an operation".into(),
                        None,
                    );
                    Ok(Transformed::yes(protect(case, &schema)))
                }
                other => Ok(Transformed::no(other)),
            })?;
            Ok(guarded.update_data(|expr| name.restore(expr)))
        })
    }
}

/// Whether the simplifier could take `case` apart, and something after its first test may fail.
fn is_at_risk(case: &Case, schema: &DFSchema) -> bool {
    let is_boolean = |expr: &Expr| expr.get_type(schema).is_ok_and(|t| t == DataType::Boolean);
    let arms = &case.when_then_expr;
    let mut guarded = (arms.iter().flat_map(|(when, then)| [when, then]))
        .skip(1)
        .chain(&case.else_expr);
    case.expr.is_none()
        && arms.first().is_some_and(|(_, then)| is_boolean(then))
        && guarded.any(|part| has_partial_operator(part, schema))
}

/// Whether `case` has a constant test to fold, or a subquery or a join key to bring out.
fn needs_simplifier(case: &Case) -> bool {
    let tables = |expr: &Expr| {
        let columns = expr.column_refs().into_iter();
        columns
            .map(|column| column.relation.clone())
            .collect::<HashSet<_>>()
    };
    let is_key = |expr: &&Expr| {
        let sides = operands(expr, Operator::Eq).map(|(l, r)| (tables(l), tables(r)));
        sides.is_some_and(|(l, r)| !l.is_empty() && !r.is_empty() && l != r)
    };
    let arms = &case.when_then_expr;
    let values = arms.iter().map(|(_, then)| then).chain(&case.else_expr);
    let mut parts = arms.iter().map(|(when, _)| when).chain(values.clone());
    arms.iter().any(|(when, _)| !when.any_column_refs())
        || values
            .flat_map(|value| split_conjunction(value))
            .any(|part| is_key(&part))
        || parts.any(|part| any(part, |node| subquery(node).is_some()))
}

/// A test that the result implies is repeated outside, where it can be pushed down on its own.
fn protect(case: Case, schema: &DFSchema) -> Expr {
    let implied = match (case.when_then_expr.as_slice(), case.else_expr.as_deref()) {
        ([(test, _)], Some(otherwise)) if *otherwise == lit(false) && !may_fail(test, schema) => {
            Some(binary_expr(
                Expr::clone(test),
                Operator::IsNotDistinctFrom,
                lit(true),
            ))
        }
        _ => None,
    };
    implied
        .into_iter()
        .fold(pinned(case), |case, test| test.and(case))
}
