//! AND and OR skip their right operand only for some batches.
//!
//! So `b <> 0 AND a / b > 1` can work as written, and fail on the other batches of a
//! rewritten plan.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::{conjunction, split_binary, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, binary_expr, lit};
use datafusion::physical_expr::expressions as physical;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

use crate::algebra::expr::{any, case, children, is_large, is_within, operands};
use crate::algebra::fallible::{divisor, mask, risky_operand};
use crate::algebra::plan::{any_expr, any_node, scope};
use crate::algebra::risks::{count, is_risky};

/// `plan` with each fragile condition of a filter or join guarded on every row.
pub(crate) fn harden_conditions(plan: LogicalPlan) -> Result<LogicalPlan> {
    let divides = |expr: &Expr| divisor(expr).is_some();
    if !any_node(&plan, |node| any_expr(node, divides)) {
        return Ok(plan);
    }
    let hardened = plan.transform_up_with_subqueries(|node| {
        if !matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_))
            || !any_expr(&node, divides)
        {
            return Ok(Transformed::no(node));
        }
        let schema = scope(&node)?;
        let guard = guard_below(&node, &schema);
        node.map_expressions(|expr| match &guard {
            Some(guard) => harden(guard.clone().and(expr), &schema),
            None => harden(expr, &schema),
        })
    });
    Ok(hardened?.data)
}

/// The tests below the filter `node` that its divisions rely on. The physical optimizer merges
/// filters, with the upper one first.
fn guard_below(node: &LogicalPlan, schema: &DFSchema) -> Option<Expr> {
    let LogicalPlan::Filter(upper) = node else {
        return None;
    };
    let (mut below, mut tests) = (upper.input.as_ref(), vec![]);
    loop {
        below = match below {
            LogicalPlan::Filter(filter) => {
                tests.extend(split_conjunction(&filter.predicate));
                &filter.input
            }
            LogicalPlan::Projection(own) if own.expr.iter().all(|e| e.try_as_col().is_some()) => {
                &own.input
            }
            _ => break,
        };
    }
    tests.retain(|test| {
        is_within(test, schema)
            && !test.is_volatile()
            && divides_by_tested(&upper.predicate, test, schema)
    });
    conjunction(tests.into_iter().cloned())
}

/// Whether `expr` relies on an AND or OR to keep a division from failing.
pub(crate) fn is_fragile(expr: &Expr, schema: &DFSchema) -> bool {
    any(expr, |node| {
        let sides = operands(node, Operator::And).or(operands(node, Operator::Or));
        sides.is_some_and(|(guard, guarded)| divides_by_tested(guarded, guard, schema))
    })
}

/// `expr` with each divisor that makes it [`is_fragile`] NULL where the guard decides alone.
fn harden(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    expr.transform_up(|node| match node {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::And | Operator::Or),
            right,
        }) if divides_by_tested(&right, &left, schema) && !left.is_volatile() => {
            let decisive = lit(op == Operator::Or);
            let is_open = short_guard(&left, op)
                .map(|guard| binary_expr(guard, Operator::IsDistinctFrom, decisive));
            let masked = mask(*right, schema, |operator, operand| {
                let is_open = is_open
                    .as_ref()
                    .filter(|_| is_tested_division(operator, &left, schema))?;
                Some(case(is_open.clone(), operand.clone(), None))
            })?;
            Ok(masked.update_data(|right| binary_expr(*left, op, right)))
        }
        other => Ok(Transformed::no(other)),
    })
}

/// `guard`, which is a chain of `op`, or its simple tests if it is long. It has the copies that
/// earlier divisions were given, and so could double with each.
fn short_guard(guard: &Expr, op: Operator) -> Option<Expr> {
    if !is_large(guard) {
        return Some(guard.clone());
    }
    let mut tests = split_binary(guard, op);
    tests.retain(|test| !any(test, |node| divisor(node).is_some()));
    (tests.into_iter().cloned()).reduce(|chain, test| binary_expr(chain, op, test))
}

/// Whether `expr` has a division, outside any CASE, by a column that `guard` tests.
#[recursive::recursive]
fn divides_by_tested(expr: &Expr, guard: &Expr, schema: &DFSchema) -> bool {
    let mut operands = children(expr).into_iter();
    !matches!(expr, Expr::Case(_))
        && (is_tested_division(expr, guard, schema)
            || operands.any(|operand| divides_by_tested(operand, guard, schema)))
}

fn is_tested_division(expr: &Expr, guard: &Expr, schema: &DFSchema) -> bool {
    let divisor = divisor(expr).and_then(|_| risky_operand(expr, schema));
    divisor.is_some_and(|divisor| !divisor.column_refs().is_disjoint(&guard.column_refs()))
}

/// Whether `node` has an AND or OR whose right operand may fail. It must then get the rows that
/// it would have got, since the share that passes the left operand decides what is skipped.
pub(crate) fn needs_all_rows(node: &dyn ExecutionPlan) -> bool {
    #[recursive::recursive]
    fn is_unguarded(expr: &Arc<dyn PhysicalExpr>, schema: &Schema) -> bool {
        let mut operands = expr.children().into_iter();
        !expr.is::<physical::CaseExpr>()
            && (is_risky(expr, schema) || operands.any(|operand| is_unguarded(operand, schema)))
    }
    0 < count(node, |expr, schema| {
        expr.downcast_ref()
            .is_some_and(|binary: &physical::BinaryExpr| {
                matches!(binary.op(), Operator::And | Operator::Or)
                    && is_unguarded(binary.right(), schema)
            })
    })
}
