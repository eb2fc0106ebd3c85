//! The distinct outer values of a subquery, which are read from a second copy of the outer rows.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::utils::can_hash;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan};

use super::references::{defines, used_columns};
use super::shapes::reads_once;
use crate::algebra::expr::{columns, conjuncts};
use crate::algebra::joins;
use crate::algebra::lineage::lower;
use crate::algebra::names::Label;
use crate::algebra::plan::{self, Plan, for_each_node, inputs, numbered};
use crate::algebra::sources::is_repeatable;

/// The most domains that the source of another may hold. Each level could double the plan.
const MOST_NESTED: usize = 3;

/// The distinct `values` among the rows of `outer`, if a second run is sure to find them all.
///
/// They never come from below a condition or a LIMIT that drops rows of `outer`.
#[recursive::recursive]
pub(super) fn of(outer: &Plan, values: &[Expr]) -> Result<Option<Plan>> {
    if let Some(part) = part_with(outer, values)? {
        return of(&part, values);
    }
    let below = || match lower(outer, values).zip(inputs(outer).pop()) {
        Some((lowered, input)) => of(&input, &lowered),
        None => Ok(None),
    };
    let keeps_rows = match outer.as_ref() {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Window(_) => true,
        LogicalPlan::Sort(sort) => sort.fetch.is_none(),
        _ => false,
    };
    if keeps_rows && let Some(domain) = below()? {
        return Ok(Some(domain));
    }
    let rows = plan::project(Arc::clone(outer), numbered("d", values.to_vec()))?;
    match outer.as_ref() {
        _ if is_usable(&rows) => {
            let keys = columns(rows.schema());
            plan::aggregate(rows, keys, vec![]).map(Some)
        }
        LogicalPlan::Aggregate(_) => below(),
        _ => Ok(None),
    }
}

fn is_usable(rows: &LogicalPlan) -> bool {
    let mut nested = 0;
    for_each_node(rows, |node| {
        nested += usize::from(Label::Domain.is_on(node))
    });
    let mut types = rows.schema().fields().iter().map(|field| field.data_type());
    nested <= MOST_NESTED
        && types.all(|data_type| can_hash(data_type) && !data_type.is_nested())
        && is_repeatable(rows)
        && !reads_once(rows)
}

/// Whether `plan` has all the columns that `expr` uses.
pub(super) fn supplies(plan: &Plan, expr: &Expr) -> bool {
    used_columns(expr).iter().all(|c| defines(plan.schema(), c))
}

/// The part of the joins of `plan` that decides which `values` it has, unless that is all.
fn part_with(plan: &Plan, values: &[Expr]) -> Result<Option<Plan>> {
    match plan.as_ref() {
        LogicalPlan::Join(join)
            if matches!(join.join_type, JoinType::Left | JoinType::LeftMark) =>
        {
            let is_enough = values.iter().all(|value| supplies(&join.left, value));
            Ok(is_enough.then(|| Arc::clone(&join.left)))
        }
        _ => Ok(factors(plan, values)?.map(|[used, _]| used)),
    }
}

/// If `plan` is a product, the tables in it that its conditions connect to those of `values`,
/// and the others.
pub(super) fn factors(plan: &Plan, values: &[Expr]) -> Result<Option<[Plan; 2]>> {
    let (mut tables, mut conditions, mut pending) = (vec![], vec![], vec![plan]);
    while let Some(node) = pending.pop() {
        match node.as_ref() {
            LogicalPlan::Filter(filter) => {
                conditions.extend(conjuncts(&filter.predicate));
                pending.push(&filter.input);
            }
            LogicalPlan::Join(join) if join.join_type == JoinType::Inner => {
                conditions.extend(joins::condition(join));
                pending.extend([&join.right, &join.left]);
            }
            _ => tables.push(node),
        }
    }
    let tables_of = |expr: &Expr| {
        let used = used_columns(expr);
        let is_used = |i: &usize| {
            used.iter()
                .any(|c| tables[*i].schema().is_column_from_schema(c))
        };
        (0..tables.len()).filter(is_used).collect::<Vec<_>>()
    };
    let mut is_kept = vec![false; tables.len()];
    let mut reached: Vec<_> = values.iter().flat_map(tables_of).collect();
    let links: Vec<_> = conditions.iter().map(tables_of).collect();
    while let Some(table) = reached.pop() {
        if !std::mem::replace(&mut is_kept[table], true) {
            reached.extend(links.iter().filter(|link| link.contains(&table)).flatten());
        }
    }
    let factor = |side: bool| {
        let own = tables
            .iter()
            .zip(&is_kept)
            .filter(|(_, kept)| **kept == side);
        let mut own = own.map(|(table, _)| Arc::clone(table));
        let first = own.next()?;
        let product = own.try_fold(first, |a, b| joins::join(a, b, JoinType::Inner, vec![]));
        let tests = conditions.iter().zip(&links);
        let tests = tests.filter(|(_, link)| link.iter().all(|table| is_kept[*table] == side));
        let tests = tests.map(|(test, _)| test.clone()).collect();
        Some(product.and_then(|product| plan::filter(product, tests)))
    };
    match factor(false).and_then(|others| Some((factor(true)?, others))) {
        Some((used, others)) => Ok(Some([used?, others?])),
        None => Ok(None),
    }
}
