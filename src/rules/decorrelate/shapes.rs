//! What the shape of a subquery says about its rows.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Distinct, Expr, FetchType, LogicalPlan, SkipType};

use super::references::is_correlated;
use crate::algebra::expr::{self, columns, subquery};
use crate::algebra::lineage::has_grouping_sets;
use crate::algebra::plan::{Plan, any_expr, any_node, inputs, own_subqueries, under_layer};
use crate::algebra::sources::is_stream;
use crate::workarounds::zoned_constants::is_zoned_value;

/// The most rows that `node` keeps, if it is a LIMIT that skips none.
pub(super) fn first_rows(node: &LogicalPlan) -> Option<usize> {
    let LogicalPlan::Limit(limit) = node else {
        return None;
    };
    match (limit.get_skip_type().ok()?, limit.get_fetch_type().ok()?) {
        (SkipType::Literal(0), FetchType::Literal(fetch)) => Some(fetch.unwrap_or(usize::MAX)),
        _ => None,
    }
}

/// The input of `node`, if `node` has rows just when that has, and never more of them.
fn under_reshaping(node: &LogicalPlan) -> Option<Plan> {
    let reshapes = match node {
        LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Subquery(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Distinct(_) => true,
        LogicalPlan::Sort(sort) => sort.fetch != Some(0),
        LogicalPlan::Aggregate(aggregate) => {
            !aggregate.group_expr.is_empty() && !has_grouping_sets(&aggregate.group_expr)
        }
        _ => first_rows(node).is_some_and(|rows| rows > 0),
    };
    reshapes.then(|| inputs(node).pop()).flatten()
}

/// `plan` without the nodes on top that have no say in whether it has a row.
pub(super) fn for_existence(plan: &Plan) -> Plan {
    let mut plan = Arc::clone(plan);
    while let Some(input) = under_reshaping(&plan) {
        plan = input;
    }
    plan
}

/// `plan` without the nodes on top that have no say in which values it has.
pub(super) fn for_membership(mut plan: &Plan) -> &Plan {
    loop {
        plan = match plan.as_ref() {
            LogicalPlan::Distinct(Distinct::All(input)) => input,
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => &sort.input,
            _ => return plan,
        }
    }
}

pub(super) fn has_exactly_one_row(plan: &Plan) -> bool {
    match for_existence(plan).as_ref() {
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::EmptyRelation(empty) => empty.produce_one_row,
        _ => false,
    }
}

#[recursive::recursive]
pub(super) fn has_at_most_one_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => true,
        LogicalPlan::EmptyRelation(_) => true,
        LogicalPlan::Filter(filter) => has_at_most_one_row(&filter.input),
        LogicalPlan::Limit(limit) => {
            matches!(limit.get_fetch_type(), Ok(FetchType::Literal(Some(..=1))))
                || has_at_most_one_row(&limit.input)
        }
        _ => under_reshaping(plan).is_some_and(|input| has_at_most_one_row(&input)),
    }
}

/// Whether `plan` only filters and projects one table, and alike for all outer rows.
pub(super) fn is_plain_scan(plan: &LogicalPlan) -> bool {
    let is_scan = |node: &LogicalPlan| matches!(node, LogicalPlan::TableScan(_));
    !is_correlated(plan) && !any_node(plan, |node| !is_scan(node) && under_layer(node).is_none())
}

pub(super) fn has_subquery(expr: &Expr) -> bool {
    expr::any(expr, |node| subquery(node).is_some())
}

/// Whether `expr` has a subquery that is more than a constant.
pub(super) fn needs_join(expr: &Expr) -> bool {
    expr::any(expr, |node| match node {
        Expr::ScalarSubquery(scalar) => is_correlated(&scalar.subquery),
        _ => subquery(node).is_some(),
    })
}

/// Whether `expr` must be computed once, where it stands, and not be copied to its uses.
pub(super) fn is_pinned(expr: &Expr) -> bool {
    expr.is_volatile() || needs_join(expr) || expr::is_large(expr) || is_zoned_value(expr)
}

/// The node below the projections of `plan`, and the columns of `plan` over that node.
#[recursive::recursive]
pub(super) fn under_projections(plan: &Plan) -> Result<(Plan, Vec<Expr>)> {
    match plan.as_ref() {
        LogicalPlan::SubqueryAlias(alias) => return under_projections(&alias.input),
        LogicalPlan::Projection(projection) => {
            let (core, below) = under_projections(&projection.input)?;
            let inline = |e: &Expr| expr::inline(e, projection.input.schema(), &below);
            let outputs: Vec<_> = projection.expr.iter().map(inline).collect::<Result<_>>()?;
            if !outputs.iter().any(is_pinned) {
                return Ok((core, outputs));
            }
        }
        _ => {}
    }
    Ok((Arc::clone(plan), columns(plan.schema())))
}

/// How many levels of subqueries `plan` has.
#[recursive::recursive]
pub(super) fn depth(plan: &LogicalPlan) -> usize {
    let nested = own_subqueries(plan).into_iter().map(|s| depth(&s) + 1);
    let below = plan.inputs().into_iter().map(depth);
    nested.chain(below).max().unwrap_or(0)
}

pub(super) fn is_volatile(plan: &LogicalPlan) -> bool {
    any_node(plan, |node| any_expr(node, Expr::is_volatile_node))
}

/// Whether `plan` scans a stream, or the rows of a recursive query's last step.
pub(super) fn reads_once(plan: &LogicalPlan) -> bool {
    any_node(plan, |node| {
        let LogicalPlan::TableScan(scan) = node else {
            return false;
        };
        is_stream(scan) || source_as_provider(&scan.source).is_ok_and(|p| p.is::<CteWorkTable>())
    })
}
