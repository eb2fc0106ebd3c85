//! What a subquery takes from the outer query.

use std::sync::Arc;

use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::config::ConfigOptions;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::datasource::stream::StreamTable;
use datafusion::logical_expr::utils::{conjunction, disjunction, split_binary, split_conjunction};
use datafusion::logical_expr::{Distinct, Expr, JoinType, LogicalPlan, Operator};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use crate::algebra::expr::{self, columns, conjuncts, intern, operands, subquery};
use crate::algebra::fallible::may_fail;
use crate::algebra::joins;
use crate::algebra::lineage::{has_grouping_sets, suppliers};
use crate::algebra::names::Label;
use crate::algebra::plan::{self, Plan, any_expr, any_node, inputs, numbered};
use crate::algebra::sources::{can_rescan, is_repeatable};
use crate::explain::Reason;

/// Whether the node `plan` itself refers to the outer query.
pub(super) fn refers(plan: &LogicalPlan) -> bool {
    any_expr(plan, |expr| matches!(expr, Expr::OuterReferenceColumn(..)))
}

/// Whether `plan` or any node below it refers to the outer query.
#[recursive::recursive]
pub(super) fn is_correlated(plan: &LogicalPlan) -> bool {
    refers(plan) || plan.inputs().into_iter().any(is_correlated)
}

/// The outer columns that `plan` refers to. They must all be in `outer`, and no
/// subquery inside it may reach past its own parent.
pub(super) fn references(plan: &LogicalPlan, outer: &DFSchema) -> Result<Vec<Column>, Reason> {
    let (mut found, mut pending, mut skips_a_level) = (vec![], vec![plan], false);
    while let Some(node) = pending.pop() {
        pending.extend(node.inputs());
        any_expr(node, |expr| {
            if let Expr::OuterReferenceColumn(_, column) = expr {
                skips_a_level |= !outer.is_column_from_schema(column);
                intern(&mut found, column.clone());
            }
            // In SQL, an aggregate of outer columns alone belongs to the outer query.
            skips_a_level |= matches!(expr, Expr::AggregateFunction(call) if call.params.args.iter().any(Expr::contains_outer) && !expr.any_column_refs());
            for inner in subquery(expr)
                .iter()
                .flat_map(|inner| &inner.outer_ref_columns)
            {
                let Expr::OuterReferenceColumn(_, column) = inner else {
                    continue;
                };
                skips_a_level |= !node
                    .inputs()
                    .iter()
                    .any(|input| input.schema().is_column_from_schema(column));
            }
            false
        });
    }
    // In a fixed order, so that sibling subqueries get the same domain and can be merged.
    found.sort();
    match skips_a_level {
        true => Err(Reason::Unsupported(
            "an aggregate of outer columns alone, or a reference two levels out",
        )),
        false => Ok(found),
    }
}

/// `plan` with the types that its outer columns have in `outer`. Type coercion may have
/// widened a column of a union after the subquery was planned, and leaves the reference as it was.
pub(super) fn retyped(
    plan: &Plan,
    outer: &DFSchema,
    config: &ConfigOptions,
) -> Result<Plan, Reason> {
    let corrected = |expr: &Expr| {
        let Expr::OuterReferenceColumn(old, column) = expr else {
            return None;
        };
        let (_, new) = outer.qualified_field_from_column(column).ok()?;
        (new.data_type() != old.data_type())
            .then(|| Expr::OuterReferenceColumn(Arc::clone(new), column.clone()))
    };
    if !any_node(plan, |node| {
        any_expr(node, |expr| corrected(expr).is_some())
    }) {
        return Ok(Arc::clone(plan));
    }
    let replaced = LogicalPlan::clone(plan).transform_up(|node| {
        node.map_expressions(|expr| {
            expr::replace(&expr, |node| Ok(corrected(node))).map(Transformed::yes)
        })
    })?;
    let coerced = TypeCoercion::new().analyze(replaced.data, config)?;
    match coerced
        .schema()
        .logically_equivalent_names_and_types(plan.schema())
    {
        true => Ok(Arc::new(coerced)),
        false => Err(Reason::Unsupported(
            "a result whose type follows a widened outer column",
        )),
    }
}

/// Whether `node` scans a stream, or the rows of a recursive query's last step.
fn is_one_shot(node: &LogicalPlan) -> bool {
    let LogicalPlan::TableScan(scan) = node else {
        return false;
    };
    source_as_provider(&scan.source)
        .is_ok_and(|p| p.is::<CteWorkTable>() || p.is::<StreamTable>() || p.is::<StreamingTable>())
}

/// Whether a domain is cheap and safe enough to be added only to keep errors away.
pub(super) fn is_plain_domain(domain: &LogicalPlan) -> bool {
    let is_unsafe = |node: &LogicalPlan| match node {
        LogicalPlan::TableScan(scan) => !can_rescan(scan),
        // Domains of domains would double the plan at each level.
        _ => Label::Domain.is_on(node),
    };
    !any_node(domain, is_unsafe)
        && domain
            .schema()
            .fields()
            .iter()
            .all(|f| !f.data_type().is_nested())
}

/// Whether DataFusion can make `plan` a semi join: it is correlated only by `column = column`.
pub(super) fn suits_semi_join(plan: &LogicalPlan) -> bool {
    let is_other = |node: &LogicalPlan| match node {
        LogicalPlan::Filter(filter) => {
            split_conjunction(&filter.predicate)
                .into_iter()
                .any(|conjunct| {
                    !matches!(
                        Use::of(conjunct, node.schema()),
                        Use::Not | Use::Equality(Expr::Column(_), Expr::OuterReferenceColumn(..))
                    )
                })
        }
        _ => matches!(node, LogicalPlan::Limit(_)),
    };
    is_equality_only(plan, false) && !any_node(plan, is_other)
}

/// `node`, if it is a filter, over another that applies the conditions without a correlated
/// subquery. Those join the tables of a comma join, so a domain must come from above them.
pub(super) fn with_plain_conditions_first(node: &LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Filter(filter) = node else {
        return Ok(node.clone());
    };
    let is_late = |e: &Expr| {
        e.is_volatile_node()
            || matches!(e, Expr::OuterReferenceColumn(..))
            || subquery(e).is_some_and(|s| !s.outer_ref_columns.is_empty())
    };
    let (late, plain) = conjuncts(&filter.predicate)
        .into_iter()
        .partition(|conjunct| expr::any(conjunct, is_late));
    let input = plan::filter(Arc::clone(&filter.input), plain)?;
    plan::filter(input, late).map(Arc::unwrap_or_clone)
}

/// Whether `plan` pairs every row of one table with every row of another, given the
/// `conditions` directly above it.
#[recursive::recursive]
fn is_product(plan: &LogicalPlan, conditions: &[Expr]) -> bool {
    match plan {
        LogicalPlan::Filter(filter) => is_product(
            &filter.input,
            &[conditions, &conjuncts(&filter.predicate)].concat(),
        ),
        LogicalPlan::Join(join) => {
            let conditions = [conditions, &joins::condition(join)].concat();
            let sides = [&join.left, &join.right];
            let links = |c: &Expr| sides.iter().all(|side| expr::uses(c, side.schema()));
            !conditions.iter().any(links) || sides.iter().any(|s| is_product(s, &conditions))
        }
        _ => false,
    }
}

/// Whether a LIMIT lies between the top of `plan` and its node `source`.
#[recursive::recursive]
fn is_below_limit(plan: &Plan, source: &Plan, is_limited: bool) -> bool {
    if Arc::ptr_eq(plan, source) {
        return is_limited;
    }
    let is_limited = is_limited || matches!(plan.as_ref(), LogicalPlan::Limit(_));
    (inputs(plan).iter()).any(|input| is_below_limit(input, source, is_limited))
}

/// The distinct values of `references` among the rows of `outer`, or a superset. Unless this is
/// the `last_resort`, they come neither from below a LIMIT nor from a product of tables.
pub(super) fn domain(
    outer: &Plan,
    references: &[Column],
    last_resort: bool,
) -> Result<Plan, Reason> {
    let values = references.iter().cloned().map(Expr::Column).collect();
    let mut sources = suppliers(outer, values, true).into_iter();
    let (source, values) = sources
        .find(|(source, _)| {
            is_repeatable(source)
                && !is_correlated(source)
                && !any_node(source, is_one_shot)
                && (last_resort
                    || !is_product(source, &[]) && !is_below_limit(outer, source, false))
        })
        .ok_or(Reason::Unsupported(
            "outer values that could differ when computed twice",
        ))?;
    let projected = plan::project(source, numbered("d", values))?;
    let keys = columns(projected.schema());
    Ok(plan::aggregate(projected, keys, vec![])?)
}

/// The conjuncts of `predicate`, with those that all alternatives of a correlated OR
/// share taken out of it: `k = o.k AND a OR k = o.k AND b` has an equality.
pub(super) fn factored(predicate: &Expr) -> Vec<Expr> {
    let mut found = vec![];
    for conjunct in split_conjunction(predicate) {
        let mut alternatives: Vec<_> = split_binary(conjunct, Operator::Or)
            .into_iter()
            .map(conjuncts)
            .collect();
        let mut shared = alternatives[0].clone();
        shared.retain(|part| {
            part.contains_outer()
                && !part.is_volatile()
                && alternatives.iter().all(|parts| parts.contains(part))
        });
        alternatives
            .iter_mut()
            .for_each(|parts| parts.retain(|part| !shared.contains(part)));
        let rest = alternatives
            .into_iter()
            .map(conjunction)
            .collect::<Option<Vec<_>>>();
        found.extend(shared.into_iter().chain(rest.and_then(disjunction)));
    }
    found
}

/// How a conjunct of a subquery's filter uses the outer query.
pub(super) enum Use<'a> {
    Not,
    /// `inner = outer`.
    Equality(&'a Expr, &'a Expr),
    /// It tests outer values alone.
    OuterOnly,
    Other,
}

impl<'a> Use<'a> {
    pub fn of(conjunct: &'a Expr, schema: &DFSchema) -> Self {
        let is_outer = |e: &Expr| {
            e.contains_outer() && !e.any_column_refs() && !expr::any(e, |n| subquery(n).is_some())
        };
        let is_inner =
            |e: &Expr| !e.contains_outer() && e.any_column_refs() && !may_fail(e, schema);
        match operands(conjunct, Operator::Eq) {
            _ if !conjunct.contains_outer() => Self::Not,
            _ if conjunct.is_volatile() => Self::Other,
            _ if is_outer(conjunct) => Self::OuterOnly,
            Some((a, b)) if is_inner(a) && is_outer(b) => Self::Equality(a, b),
            Some((a, b)) if is_outer(a) && is_inner(b) => Self::Equality(b, a),
            _ => Self::Other,
        }
    }
}

/// Whether `plan` can be unnested without a domain: its only correlation is equalities,
/// which can be lifted to its top. With `guarded`, nothing on the way may fail.
#[recursive::recursive]
pub(super) fn is_equality_only(plan: &LogicalPlan, guarded: bool) -> bool {
    if !is_correlated(plan) {
        return true;
    }
    let lifts = match plan {
        LogicalPlan::Filter(filter) => {
            let is_other = |conjunct: &Expr| matches!(Use::of(conjunct, plan.schema()), Use::Other);
            !factored(&filter.predicate).iter().any(is_other)
        }
        _ if refers(plan) || (guarded && computes_fallibly(plan)) => false,
        LogicalPlan::Aggregate(aggregate) => {
            !aggregate.group_expr.is_empty() && !has_grouping_sets(&aggregate.group_expr)
        }
        LogicalPlan::Join(join) => {
            join.join_type == JoinType::Inner
                && !(is_correlated(&join.left) && is_correlated(&join.right))
        }
        LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_) => true,
        _ => matches!(plan, LogicalPlan::Distinct(Distinct::All(_))),
    };
    lifts
        && plan
            .inputs()
            .into_iter()
            .all(|input| is_equality_only(input, guarded))
}

/// Whether a projection, or the keys and arguments of an aggregate, may fail.
pub(super) fn computes_fallibly(node: &LogicalPlan) -> bool {
    match node {
        LogicalPlan::Projection(projection) => projection
            .expr
            .iter()
            .any(|e| may_fail(e, projection.input.schema())),
        LogicalPlan::Aggregate(aggregate) => {
            let calls: Vec<_> = aggregate
                .aggr_expr
                .iter()
                .map(|call| call.clone().unalias())
                .collect();
            let mut computed = calls
                .iter()
                .flat_map(expr::children)
                .chain(&aggregate.group_expr);
            computed.any(|expr| may_fail(expr, aggregate.input.schema()))
        }
        _ => false,
    }
}

/// The input of a sort, with the columns that only the sort's subqueries refer to.
/// The SQL planner leaves those out of the projection below it.
pub(super) fn with_missing_columns(input: &Plan, sort: &LogicalPlan) -> Result<Plan> {
    let LogicalPlan::Projection(projection) = input.as_ref() else {
        return Ok(Arc::clone(input));
    };
    let mut exprs = projection.expr.clone();
    any_expr(sort, |expr| {
        for reference in subquery(expr)
            .iter()
            .flat_map(|found| &found.outer_ref_columns)
        {
            if let Expr::OuterReferenceColumn(_, column) = reference
                && !input.schema().is_column_from_schema(column)
                && projection.input.schema().is_column_from_schema(column)
            {
                intern(&mut exprs, Expr::Column(column.clone()));
            }
        }
        false
    });
    plan::project(inputs(input).remove(0), exprs)
}
