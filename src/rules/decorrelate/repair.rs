//! Mends what the SQL planner and type coercion leave wrong about subqueries.

use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, DFSchema, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Distinct, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Sort};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use super::build::{self, fresh, last_columns};
use super::references::{self, Bindings, References, Renaming, defines, map_exprs, rebind};
use super::shapes::{depth, has_exactly_one_row, has_subquery};
use crate::algebra::expr::{columns, subquery};
use crate::algebra::names::Names;
use crate::algebra::plan::{self, Plan, any_expr, any_node, with_inputs};
use crate::explain::Reason;

/// `plan` with each reference to an outer column in scope, and of that column's type.
pub(super) fn outer_columns(
    plan: LogicalPlan,
    names: &Names,
    config: &ConfigOptions,
) -> Result<LogicalPlan, Reason> {
    // In SQL this belongs to the outer query, and DataFusion has planned it in the subquery.
    let is_outer_aggregate = |expr: &Expr| {
        matches!(expr, Expr::AggregateFunction(call)
            if call.params.args.iter().any(Expr::contains_outer) && !expr.any_column_refs() && !has_subquery(expr))
    };
    if any_node(&plan, |node| any_expr(node, is_outer_aggregate)) {
        return Err(Reason::Unsupported("an aggregate of outer columns alone"));
    }
    let mut plan = rewrite_nodes(plan, |node| with_sort_columns(node, names))?.data;
    // A new type can widen a union in a subquery, and so the references of the next level.
    for _ in 0..=depth(&plan) {
        let retyped = rewrite_nodes(plan, retyped)?;
        if !retyped.transformed {
            return Ok(retyped.data);
        }
        plan = TypeCoercion::new().analyze(retyped.data, config)?;
    }
    Ok(plan)
}

fn rewrite_nodes(
    plan: LogicalPlan,
    rewrite: impl Fn(&LogicalPlan) -> Result<Option<Plan>>,
) -> Result<Transformed<LogicalPlan>> {
    plan.transform_up_with_subqueries(|node| {
        Ok(match rewrite(&node)? {
            Some(new) => Transformed::yes(Arc::unwrap_or_clone(new)),
            None => Transformed::no(node),
        })
    })
}

/// The outer columns of the subqueries in the expressions of `node`.
fn nested_references(node: &LogicalPlan) -> References {
    let mut found = References::new();
    any_expr(node, |expr| {
        found.extend(
            subquery(expr)
                .iter()
                .flat_map(|s| references::of_plan(&s.subquery)),
        );
        false
    });
    found
}

/// The projection below a sort lacks the columns that only the sort's subqueries refer to.
fn with_sort_columns(node: &LogicalPlan, names: &Names) -> Result<Option<Plan>> {
    let LogicalPlan::Sort(sort) = node else {
        return Ok(None);
    };
    if let LogicalPlan::Distinct(Distinct::All(rows)) = sort.input.as_ref() {
        return Ok(by_selected(sort, rows));
    }
    let LogicalPlan::Projection(projection) = sort.input.as_ref() else {
        return Ok(None);
    };
    let mut missing: Vec<_> = nested_references(node).into_keys().collect();
    missing.retain(|c| !defines(&projection.schema, c) && defines(projection.input.schema(), c));
    if missing.is_empty() {
        return Ok(None);
    }
    let added = fresh(missing.iter().cloned().map(Expr::Column), names);
    let exprs = [projection.expr.clone(), added].concat();
    let input = plan::project(Arc::clone(&projection.input), exprs)?;
    let added = last_columns(&input, missing.len());
    let renaming = Renaming {
        bindings: missing.into_iter().zip(added).collect(),
        schema: input.schema(),
    };
    let sorted = with_inputs(node, vec![Arc::clone(&input)])?;
    let sorted = map_exprs(&sorted, |key| {
        Ok(references::map_subqueries(key.clone(), |_, plan| renaming.plan(plan).map(Some))?.data)
    })?;
    plan::project(sorted, columns(node.schema())).map(Some)
}

/// `sort`, which is above a `DISTINCT` of `rows`, by the columns that select its subqueries.
fn by_selected(sort: &Sort, rows: &Plan) -> Option<Plan> {
    let LogicalPlan::Projection(projection) = rows.as_ref() else {
        return None;
    };
    let mut sorted = sort.clone();
    for key in sorted.expr.iter_mut().filter(|key| has_subquery(&key.expr)) {
        let mut selected = projection.expr.iter().zip(columns(rows.schema()));
        if let Some((_, column)) = selected.find(|(own, _)| Expr::clone(own).unalias() == key.expr)
        {
            key.expr = column;
        }
    }
    (sorted != *sort).then(|| Arc::new(LogicalPlan::Sort(sorted)))
}

/// Type coercion may widen a column of a union, and leaves the references to it as they were.
fn retyped(node: &LogicalPlan) -> Result<Option<Plan>> {
    let corrections = |references: References, schemas: &[&DFSchema]| {
        let correct = |(column, old): (Column, FieldRef)| {
            let schema = schemas.iter().find(|schema| defines(schema, &column))?;
            let (_, new) = schema.qualified_field_from_column(&column).ok()?;
            let reference = Expr::OuterReferenceColumn(Arc::clone(new), column.clone());
            (new.data_type() != old.data_type()).then_some((column, reference))
        };
        references
            .into_iter()
            .filter_map(correct)
            .collect::<Bindings>()
    };
    if let LogicalPlan::Join(join) = node
        && references::is_lateral(join)
    {
        let bindings = corrections(references::of_plan(&join.right), &[join.left.schema()]);
        if !bindings.is_empty() {
            let inputs = vec![Arc::clone(&join.left), rebind(&join.right, &bindings)?];
            return with_inputs(node, inputs).map(Some);
        }
    }
    let schemas: Vec<&DFSchema> = node.inputs().iter().map(|i| i.schema().as_ref()).collect();
    let bindings = corrections(nested_references(node), &schemas);
    if bindings.is_empty() {
        return Ok(None);
    }
    let correct = |expr: &Expr| references::replace(expr, &Bindings::new(), &bindings);
    map_exprs(&Arc::new(node.clone()), correct).map(Some)
}

/// The scalar subquery `plan` with a nullable column, if it may have no row and says otherwise.
/// DataFusion would take its value never to be NULL. A join pads it, since a cast of a constant
/// would be simplified away.
pub(super) fn nullable(plan: &Plan) -> Result<Option<Plan>> {
    match &plan.schema().fields()[..] {
        [field] if !field.is_nullable() && !has_exactly_one_row(plan) => {
            let one_row = Arc::new(LogicalPlanBuilder::empty(true).build()?);
            build::join(one_row, Arc::clone(plan), JoinType::Left, vec![]).map(Some)
        }
        _ => Ok(None),
    }
}
