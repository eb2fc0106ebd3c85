//! Moves plain conditions below the subqueries whose outer rows they narrow.
//!
//! DataFusion would move them too, but only after a domain has been taken from those rows.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::domain::supplies;
use super::references::is_lateral;
use super::shapes::{has_subquery, needs_join};
use crate::algebra::expr::{conjuncts, subquery};
use crate::algebra::fallible::may_fail;
use crate::algebra::joins::Role;
use crate::algebra::lineage::lower;
use crate::algebra::plan::{self, Plan, any_expr, any_node, inputs, with_inputs};

/// `node` without the conditions that can go below a subquery, if it is a filter that has any.
pub(super) fn conditions(node: &LogicalPlan) -> Result<Option<Plan>> {
    let LogicalPlan::Filter(filter) = node else {
        return Ok(None);
    };
    if !any_node(&filter.input, |n| matches!(n, LogicalPlan::Subquery(_))) {
        return Ok(None);
    }
    let (mut input, mut kept) = (Arc::clone(&filter.input), vec![]);
    for test in conjuncts(&filter.predicate) {
        match sink(&input, &test)? {
            Some(narrowed) => input = narrowed,
            None => kept.push(test),
        }
    }
    match Arc::ptr_eq(&input, &filter.input) {
        true => Ok(None),
        false => plan::filter(input, kept).map(Some),
    }
}

/// `node` with `test` below the lowest subquery that it can pass, if there is one.
#[recursive::recursive]
fn sink(node: &Plan, test: &Expr) -> Result<Option<Plan>> {
    let mut below = inputs(node);
    let mut is_dependent = any_expr(node, |e| subquery(e).is_some() && needs_join(e));
    let target = match node.as_ref() {
        _ if test.is_volatile() || has_subquery(test) => None,
        LogicalPlan::Join(join) => {
            let (roles, is_lateral) = (Role::of(join.join_type), is_lateral(join));
            is_dependent |= is_lateral;
            let fits =
                |i: &usize| roles[*i].returned && !roles[*i].padded && supplies(&below[*i], test);
            let side = (0..if is_lateral { 1 } else { 2 }).find(fits);
            side.map(|side| (side, test.clone()))
        }
        // The filter may be what keeps the test from failing.
        LogicalPlan::Filter(_) if may_fail(test, node.schema()) => None,
        LogicalPlan::Filter(_) | LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
            let lowered = lower(node, std::slice::from_ref(test)).and_then(|mut all| all.pop());
            lowered
                .filter(|test| !has_subquery(test))
                .map(|test| (0, test))
        }
        _ => None,
    };
    let Some((side, test)) = target else {
        return Ok(None);
    };
    below[side] = match sink(&below[side], &test)? {
        Some(narrowed) => narrowed,
        None if is_dependent => and(&below[side], test)?,
        None => return Ok(None),
    };
    with_inputs(node, below).map(Some)
}

/// `plan` under `test`, which comes after the conditions that it has on top.
fn and(plan: &Plan, test: Expr) -> Result<Plan> {
    match plan.as_ref() {
        LogicalPlan::Filter(filter) => plan::filter(
            Arc::clone(&filter.input),
            vec![filter.predicate.clone(), test],
        ),
        _ => plan::filter(Arc::clone(plan), vec![test]),
    }
}
