//! Merges aggregate subqueries over the same input into one pass.

mod block;
mod group;
mod source;
mod spine;

use std::sync::Arc;

use datafusion::common::{Column, Result, TableReference};
use datafusion::logical_expr::{Expr, FetchType, JoinType, LogicalPlan, SkipType};
use datafusion::optimizer::common_subexpr_eliminate::CommonSubexprEliminate;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;

use super::context::{Context, cost_based_rule};
use crate::algebra::expr::{self, columns};
use crate::algebra::join_tree::is_leaf;
use crate::algebra::joins;
use crate::algebra::keys::is_unique;
use crate::algebra::names::Label;
use crate::algebra::plan::{self, Plan, inputs, is_sorted};
use crate::algebra::sources::is_bounded;
use crate::cost::work;
use crate::rules::walk::{bottom_up, map_inputs};
use block::{Block, Link};
use group::{Member, merge};

const NAME: &str = "eager_subquery_merging";

cost_based_rule! {
    /// Computes several aggregates of the same input in one pass, with FILTER clauses.
    ///
    /// ```text
    /// SELECT (SELECT sum(x) FROM t WHERE k = 1), (SELECT max(y) FROM t WHERE k = 2)
    ///
    /// Aggregate: sum(x) FILTER (WHERE k = 1), max(y) FILTER (WHERE k = 2)
    ///   Filter: k = 1 OR k = 2
    ///     t
    /// ```
    ///
    /// It merges scalar subqueries of one SELECT list or condition, single-row derived
    /// tables that are joined together, and grouped aggregates that are looked up by the
    /// same values, which is what correlated subqueries become. If the outer rows are
    /// themselves those groups, they join the same pass.
    ///
    /// 1. The inputs are the same providers, joined on the same equalities.
    /// 2. No condition may fail or is volatile, since each meets the others' rows.
    /// 3. An argument that may fail is evaluated only on its own subquery's rows.
    /// 4. A group with none of a subquery's rows is missing for that subquery.
    SubqueryMerging, subquery_merging, rewrite
}

fn rewrite(context: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    let (simplify, share) = (SimplifyExpressions::new(), CommonSubexprEliminate::new());
    let unlimited = bottom_up(plan, &mut |node| Ok(without_idle_limit(node)))?;
    walk(context, unlimited.as_ref().unwrap_or(plan), false)?
        .map(|plan| context.tidy(plan, &[&simplify, &share]))
        .transpose()
}

/// The input of a LIMIT that cannot drop a row. DataFusion pushes such limits between
/// single-row tables, where they would hide one from the next.
fn without_idle_limit(node: &Plan) -> Option<Plan> {
    let LogicalPlan::Limit(limit) = node.as_ref() else {
        return None;
    };
    match (limit.get_skip_type(), limit.get_fetch_type()) {
        (Ok(SkipType::Literal(0)), Ok(FetchType::Literal(Some(1..))))
            if is_unique(&limit.input, &[]) =>
        {
            Some(Arc::clone(&limit.input))
        }
        _ => None,
    }
}

/// With `on_spine`, the joins down the left of `plan` were searched with its parent's.
#[recursive::recursive]
fn walk(context: &Context, plan: &Plan, on_spine: bool) -> Result<Option<Plan>> {
    let merged = match scalar_subqueries(context, plan)? {
        None if !on_spine && !is_leaf(plan) => spine::merge_joined(context, plan)?,
        merged => merged,
    };
    let current = merged.as_ref().unwrap_or(plan);
    let searched = on_spine || merged.is_some() || !is_leaf(plan);
    let next = inputs(current)
        .into_iter()
        .next()
        .filter(|_| searched && spine::continues(current));
    let below = map_inputs(current, |input| {
        walk(
            context,
            input,
            next.as_ref().is_some_and(|next| Arc::ptr_eq(next, input)),
        )
    })?;
    Ok(below.or(merged))
}

/// Joins a projection or filter to one merged row in place of its scalar subqueries.
fn scalar_subqueries(context: &Context, node: &Plan) -> Result<Option<Plan>> {
    let (mut input, exprs) = match node.as_ref() {
        LogicalPlan::Projection(projection) => {
            (Arc::clone(&projection.input), projection.expr.as_slice())
        }
        LogicalPlan::Filter(filter) => (
            Arc::clone(&filter.input),
            std::slice::from_ref(&filter.predicate),
        ),
        _ => return Ok(None),
    };
    let mut subqueries: Vec<&Plan> = vec![];
    for expr in exprs {
        expr::for_each(expr, |node| {
            if let Expr::ScalarSubquery(found) = node
                && !subqueries
                    .iter()
                    .any(|old| Arc::ptr_eq(old, &found.subquery))
            {
                subqueries.push(&found.subquery);
            }
        });
    }
    // A join would lose the order of its input, or wait for the end of a stream.
    if subqueries.len() < 2 || is_sorted(&input) || !is_bounded(&input) {
        return Ok(None);
    }
    let relation = TableReference::bare(context.names.next(Label::Merged));
    let column = |index: usize| {
        Column::new(
            Some(relation.clone()),
            format!("{}_v{index}", relation.table()),
        )
    };
    let mut members = vec![];
    for (index, subquery) in subqueries.iter().enumerate() {
        if let Some(block) = Block::new(subquery)?.filter(|block| block.keys.is_empty()) {
            members.push(Member {
                id: index,
                block,
                link: Link::scalar(),
                names: vec![column(index)],
            });
        }
    }
    // Unlike a subquery's value, a joined row is copied to every row of the input.
    let rows = context.estimator.estimate(&input);
    let overhead = work::broadcast(rows.rows, rows.width());
    let mut replaced = vec![];
    for merged in merge(context, members, overhead)? {
        input = joins::join(merged.plan, input, JoinType::Inner, vec![])?;
        replaced.extend(merged.ids);
    }
    if replaced.is_empty() {
        return Ok(None);
    }
    let replace = |expr: &Expr| {
        expr::replace(expr, |node| {
            let is_it = |id: &&usize| matches!(node, Expr::ScalarSubquery(s) if Arc::ptr_eq(&s.subquery, subqueries[**id]));
            Ok(replaced
                .iter()
                .find(is_it)
                .map(|id| Expr::Column(column(*id))))
        })
    };
    let exprs = exprs.iter().map(replace).collect::<Result<_>>()?;
    // A subquery that may give no row is NULL then, whatever its schema says.
    match node.as_ref() {
        LogicalPlan::Filter(_) => plan::rename(
            plan::filter(input, exprs)?,
            columns(node.schema()),
            node.schema(),
        ),
        _ => plan::rename(input, exprs, node.schema()),
    }
    .map(Some)
}
