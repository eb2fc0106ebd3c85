//! The subqueries that DataFusion plans well, and which are left to it.

use std::collections::HashSet;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::DFSchema;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr::InSubquery;
use datafusion::logical_expr::utils::can_hash;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};

use super::references::{self, defines, is_correlated};
use super::shapes::{has_subquery, needs_join};
use crate::algebra::expr::{self, subquery};
use crate::algebra::nulls::is_strict;

/// Whether `expr` is itself a subquery that DataFusion cannot compute as a value in `node`.
/// Without its operator for constants, it joins them only to projections and filters.
pub(super) fn refuses_value(expr: &Expr, node: &LogicalPlan, config: &ConfigOptions) -> bool {
    let has_operator = (config.optimizer).enable_physical_uncorrelated_scalar_subquery;
    match (expr, node) {
        (Expr::ScalarSubquery(_), _) if needs_join(expr) => true,
        // That join would have the subquery's column beside a bare one of the same name.
        (Expr::ScalarSubquery(value), LogicalPlan::Projection(projection)) => {
            let (input, mut own) = (projection.input.schema(), value.subquery.schema().iter());
            let is_bare = |name| {
                input
                    .iter()
                    .any(|(table, field)| table.is_none() && field.name() == name)
            };
            !has_operator && own.any(|(_, field)| is_bare(field.name()))
        }
        (Expr::ScalarSubquery(_), LogicalPlan::Filter(_)) => false,
        (Expr::ScalarSubquery(_), LogicalPlan::Values(_) | LogicalPlan::Limit(_)) => true,
        (Expr::ScalarSubquery(_), _) => !has_operator,
        _ => subquery(expr).is_some(),
    }
}

/// Whether DataFusion is right and fast on this conjunct of a filter over `schema`.
pub(super) fn plans_conjunct(conjunct: &Expr, schema: &DFSchema) -> bool {
    match conjunct {
        Expr::InSubquery(test) if test.negated => plans_not_in(test, schema),
        Expr::Not(inner) => match &**inner {
            Expr::InSubquery(test) if !test.negated => plans_not_in(test, schema),
            _ => plans_condition(conjunct, schema),
        },
        _ => plans_condition(conjunct, schema),
    }
}

/// Its mark joins give false for NULL, which only AND and OR cannot tell apart.
#[recursive::recursive]
fn plans_condition(test: &Expr, schema: &DFSchema) -> bool {
    match test {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::And | Operator::Or,
            right,
        }) => [left, right]
            .iter()
            .all(|part| plans_condition(part, schema) && !has_bare_column(part)),
        Expr::Not(inner) if matches!(**inner, Expr::Exists(_)) => plans_condition(inner, schema),
        Expr::Exists(test) => is_plain(&test.subquery.subquery, schema),
        Expr::InSubquery(test) => !test.negated && plans_in(test, schema),
        _ => !needs_join(test),
    }
}

/// Whether `test` is an `IN` with a column that has no table, or will have once a `DISTINCT`
/// has become an aggregate. The mark join would take a column of that name twice.
fn has_bare_column(test: &Expr) -> bool {
    let Expr::InSubquery(InSubquery { expr, subquery, .. }) = test else {
        return false;
    };
    let head = match subquery.subquery.as_ref() {
        LogicalPlan::Projection(projection) => projection.expr.first().cloned(),
        plan => expr::columns(plan.schema()).into_iter().next(),
    };
    let mut columns = head.iter().chain([&**expr]).flat_map(Expr::column_refs);
    columns.any(|column| column.relation.is_none())
}

fn plans_in(test: &InSubquery, schema: &DFSchema) -> bool {
    let plan = &test.subquery.subquery;
    !has_subquery(&test.expr)
        && plan.head_output_expr().is_ok_and(|head| head.is_some())
        && is_plain(plan, schema)
}

/// Its anti join knows of NULLs only in one hash key, and only if a column is nullable.
fn plans_not_in(test: &InSubquery, schema: &DFSchema) -> bool {
    let plan = &test.subquery.subquery;
    let is_nullable = |expr: &Expr| expr.nullable(schema).unwrap_or(true);
    let sees_nulls = plan
        .schema()
        .fields()
        .iter()
        .any(|field| field.is_nullable())
        || expr::any(&test.expr, |e| {
            matches!(e, Expr::Column(_)) && is_nullable(e)
        });
    plans_in(test, schema)
        && !is_correlated(plan)
        && (sees_nulls || !is_nullable(&test.expr))
        && stays_a_key(&test.expr)
        && test.expr.get_type(schema).is_ok_and(|t| can_hash(&t))
}

/// Whether `needle` still uses a column once it has been simplified.
#[recursive::recursive]
fn stays_a_key(needle: &Expr) -> bool {
    match needle {
        Expr::ScalarFunction(call) => call.args.first().is_some_and(stays_a_key),
        Expr::Cast(cast) => stays_a_key(&cast.expr),
        _ => is_strict(needle),
    }
}

/// Whether `plan` is uncorrelated, or selects columns under one correlated `WHERE`. DataFusion
/// moves that into the join by the bare names of its columns, so those must all differ.
fn is_plain(plan: &LogicalPlan, outer: &DFSchema) -> bool {
    let references = references::of_plan(plan);
    if references.is_empty() {
        return true;
    }
    let LogicalPlan::Projection(projection) = plan else {
        return false;
    };
    let LogicalPlan::Filter(filter) = projection.input.as_ref() else {
        return false;
    };
    let (inner, mut names) = (filter.input.schema(), HashSet::new());
    let is_simple = |expr: &Expr| matches!(expr, Expr::Column(_) | Expr::Literal(..));
    projection.expr.iter().all(is_simple)
        && !has_subquery(&filter.predicate)
        && !is_correlated(&filter.input)
        && inner
            .fields()
            .iter()
            .all(|field| names.insert(field.name()))
        && references.iter().all(|(column, field)| {
            // A grouping set makes a column nullable after the subquery was planned.
            let is_true = |own: &FieldRef| field.is_nullable() || !own.is_nullable();
            column.relation.is_some()
                && !defines(inner, column)
                && defines(outer, column)
                && outer
                    .qualified_field_from_column(column)
                    .is_ok_and(|(_, own)| is_true(own))
        })
}
