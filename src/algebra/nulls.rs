//! When expressions are NULL.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, Union, binary_expr, lit, try_cast,
};
use datafusion::physical_expr::create_physical_expr;

use super::expr::children;
use super::plan::any_node;

/// Whether `expr` is sure to be NULL on a row where all its columns are NULL.
#[recursive::recursive]
pub(crate) fn is_strict(expr: &Expr) -> bool {
    use Operator::*;
    match expr {
        Expr::Column(_) => true,
        Expr::Alias(_) | Expr::Cast(_) | Expr::TryCast(_) | Expr::Not(_) | Expr::Negative(_) => {
            children(expr).into_iter().all(is_strict)
        }
        Expr::Like(like) => is_strict(&like.expr),
        Expr::InList(test) => !test.list.is_empty() && is_strict(&test.expr),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            And | Or => is_strict(left) && is_strict(right),
            Eq | NotEq | Lt | LtEq | Gt | GtEq | Plus | Minus | Multiply | Divide | Modulo => {
                is_strict(left) || is_strict(right)
            }
            _ => false,
        },
        _ => false,
    }
}

/// Whether `expr` is NOT NULL in a logical plan but nullable in a physical one, as
/// `x IS TRUE` is. DataFusion refuses to aggregate an input with such a column.
pub(crate) fn is_misdeclared(expr: &Expr, schema: &DFSchema) -> bool {
    let physically = || {
        let (props, context) = (ExecutionProps::new(), PhysicalPlanningContext::default());
        create_physical_expr(expr, schema, &props, &context)?.nullable(schema.as_arrow())
    };
    !matches!(expr, Expr::Column(_))
        && expr.nullable(schema).is_ok_and(|nullable| !nullable)
        && physically().unwrap_or(false)
}

/// `expr`, declared nullable if it [`is_misdeclared`].
pub(crate) fn well_declared(expr: Expr, schema: &DFSchema) -> Expr {
    match expr.get_type(schema) {
        Ok(data_type) if is_misdeclared(&expr, schema) => try_cast(expr, data_type),
        _ => expr,
    }
}

/// `expr` with each `IS TRUE` and its kin spelled as `IS NOT DISTINCT FROM`, which is
/// well declared. A rewrite that repeats one would have DataFusion make it a column.
pub(crate) fn without_truth_tests(expr: Expr) -> Result<Expr> {
    use Operator::{IsDistinctFrom, IsNotDistinctFrom};
    let respelled = expr.transform_up(|node| {
        Ok(Transformed::yes(match node {
            Expr::IsTrue(test) => binary_expr(*test, IsNotDistinctFrom, lit(true)),
            Expr::IsFalse(test) => binary_expr(*test, IsNotDistinctFrom, lit(false)),
            Expr::IsNotTrue(test) => binary_expr(*test, IsDistinctFrom, lit(true)),
            Expr::IsNotFalse(test) => binary_expr(*test, IsDistinctFrom, lit(false)),
            Expr::IsUnknown(test) => test.is_null(),
            Expr::IsNotUnknown(test) => test.is_not_null(),
            other => other,
        }))
    });
    Ok(respelled?.data)
}

/// `plan` with each union as nullable as its branches, or `None` if all are. A union keeps
/// its first schema, while a shared subexpression can hide that a branch's CASE is never NULL.
pub(crate) fn with_true_nullability(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let is_stale = |node: &LogicalPlan| match node {
        LogicalPlan::Union(union) => (union.schema.fields().iter().enumerate())
            .any(|(index, field)| !field.is_nullable() && is_nullable_in_a_branch(union, index)),
        _ => false,
    };
    if !any_node(plan, is_stale) {
        return Ok(None);
    }
    let refreshed = plan
        .clone()
        .transform_up_with_subqueries(|node| refresh(node).map(Transformed::yes));
    Ok(Some(refreshed?.data))
}

/// `node` with the schema that its inputs now give it.
pub(crate) fn refresh(node: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Union(mut union) = node else {
        return node.recompute_schema();
    };
    let fields = union.schema.iter().enumerate();
    let fields = fields.map(|(index, (qualifier, field))| {
        let nullable = field.is_nullable() || is_nullable_in_a_branch(&union, index);
        let field = field.as_ref().clone().with_nullable(nullable);
        (qualifier.cloned(), Arc::new(field))
    });
    let metadata = union.schema.metadata().clone();
    union.schema = Arc::new(DFSchema::new_with_metadata(fields.collect(), metadata)?);
    Ok(LogicalPlan::Union(union))
}

fn is_nullable_in_a_branch(union: &Union, index: usize) -> bool {
    let mut fields = union
        .inputs
        .iter()
        .filter_map(|input| input.schema().fields().get(index));
    fields.any(|field| field.is_nullable())
}
