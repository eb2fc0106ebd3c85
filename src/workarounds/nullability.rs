//! A logical plan can declare a column NOT NULL that the physical plan takes to be nullable.
//!
//! DataFusion then refuses to aggregate it: "Physical input schema should be the same".
//! That happens to `x IS TRUE` and its kin, to some CASEs, and to a union, which keeps its first
//! schema when a branch turns nullable. Our query planner turns that check off. Rewrites also
//! mend their own plans, which a cluster's scheduler may plan without it.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, Operator, Union, binary_expr, lit, try_cast,
};
use datafusion::physical_expr::create_physical_expr;

use crate::EagerOptions;
use crate::algebra::lineage::has_grouping_sets;
use crate::algebra::plan::{MADE_NULLABLE, any_expr, any_node};
use crate::explain::Reason;

/// `state` without the check, if `plan` would meet it. An aggregate is built on the physical
/// schema of its input, so nothing relies on the check.
pub(crate) fn without_schema_check(
    state: &SessionState,
    plan: &LogicalPlan,
) -> Option<SessionState> {
    let is_checked = EagerOptions::of(state.config_options()).enabled
        && any_node(plan, |node| matches!(node, LogicalPlan::Aggregate(_)));
    let mut state = is_checked.then(|| state.clone())?;
    let options = &mut state.config_mut().options_mut().execution;
    options.skip_physical_aggregate_schema_check = true;
    Some(state)
}

/// Whether `expr` is NOT NULL in a logical plan but nullable in a physical one, as
/// `x IS TRUE` is.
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

/// `plan` with every column declared as the physical plan will have it, or `None` if no
/// aggregate has a column below it that is not.
pub(crate) fn with_true_nullability(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let is_at_risk = |node: &LogicalPlan| matches!(node, LogicalPlan::Aggregate(aggregate) if any_node(&aggregate.input, misdeclares));
    if !any_node(plan, is_at_risk) {
        return Ok(None);
    }
    let redeclared = plan.clone().transform_up_with_subqueries(|mut node| {
        if misdeclares(&node) {
            node = redeclare(node)?;
        }
        refresh(node).map(Transformed::yes)
    });
    Ok(Some(redeclared?.data))
}

/// Whether the node `plan` makes a column that it wrongly declares NOT NULL.
fn misdeclares(plan: &LogicalPlan) -> bool {
    let (exprs, input) = match plan {
        LogicalPlan::Projection(projection) => (&projection.expr, &projection.input),
        LogicalPlan::Aggregate(aggregate) if !has_grouping_sets(&aggregate.group_expr) => {
            (&aggregate.group_expr, &aggregate.input)
        }
        LogicalPlan::Union(union) => {
            return (union.schema.fields().iter().enumerate())
                .any(|(i, field)| !field.is_nullable() && is_nullable_in_a_branch(union, i));
        }
        _ => return false,
    };
    exprs
        .iter()
        .any(|expr| is_misdeclared(expr, input.schema()))
}

/// The `reason` why `plan` was not rewritten, unless a CASE explains that. One whose tests keep a
/// NULL from its results is declared NOT NULL only until the two are computed apart.
pub(crate) fn unless_by_case(reason: Reason, plan: &LogicalPlan) -> Reason {
    let has_case = |node: &LogicalPlan| any_expr(node, |expr| matches!(expr, Expr::Case(_)));
    match reason {
        Reason::Internal(error) if error.contains(MADE_NULLABLE) && any_node(plan, has_case) => {
            Reason::Unsupported("a CASE that is NOT NULL only as it is written")
        }
        reason => reason,
    }
}

fn redeclare(node: LogicalPlan) -> Result<LogicalPlan> {
    let Some(schema) = node
        .inputs()
        .first()
        .map(|input| Arc::clone(input.schema()))
    else {
        return Ok(node);
    };
    let names = NamePreserver::new(&node);
    let redeclared = node.map_expressions(|expr| {
        Ok(match is_misdeclared(&expr, &schema) {
            true => Transformed::yes(
                names
                    .save(&expr)
                    .restore(well_declared(expr.unalias(), &schema)),
            ),
            false => Transformed::no(expr),
        })
    });
    Ok(redeclared?.data)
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
