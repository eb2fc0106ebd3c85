//! Turns an outer join into an inner one where a join above would drop its padded rows.

use std::sync::Arc;

use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan};

use super::context::{Context, cost_based_rule};
use super::walk::map_inputs;
use crate::algebra::expr::position;
use crate::algebra::fallible::may_fail;
use crate::algebra::joins::{Role, ignores_unmatched, keys, source_of};
use crate::algebra::nulls::is_strict;
use crate::algebra::plan::{Plan, any_expr, for_each_node, scope, tables};
use crate::explain::{Reason, journal, list};
use crate::workarounds::pinned_columns::could_name_a_folder;

const NAME: &str = "eager_inner_joins";

cost_based_rule! {
    /// Stops an outer join from padding rows that the key of a join above it rejects.
    ///
    /// ```text
    /// Inner Join: b.y = c.y             Inner Join: b.y = c.y
    ///   Left Join: a.x = b.x      =>      Inner Join: a.x = b.x
    ///     a                                 a
    ///     b                                 b
    ///   c                                 c
    /// ```
    ///
    /// DataFusion does so for a filter, but not for a key. The three tables can then be joined in
    /// any order. It holds provided that:
    ///
    /// 1. the upper join drops a row whose key is NULL;
    /// 2. only projections, filters and joins lie between the two, and nothing volatile;
    /// 3. no condition above may fail, since it could now be moved to rows that never met it.
    InnerJoins, inner_joins, rewrite
}

fn rewrite(_: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    Ok(walk(plan, &[], &[])?.map(Arc::unwrap_or_clone))
}

/// A row of `plan` with a NULL in any of the `required` columns has no effect on the nodes `above`.
#[recursive::recursive]
fn walk(plan: &Plan, required: &[usize], above: &[&Plan]) -> Result<Option<Plan>> {
    let is_stable = required.is_empty() || !any_expr(plan, Expr::is_volatile_node);
    let (required, path) = (
        if is_stable { required } else { &[] },
        [above, &[plan]].concat(),
    );
    let mut narrowed = None;
    let below = match plan.as_ref() {
        LogicalPlan::Join(join) => {
            let sources: Vec<_> = required
                .iter()
                .filter_map(|i| source_of(join, *i))
                .collect();
            let narrower = without_padding(join, &sources).filter(|_| is_legal(plan, &path));
            let below =
                [0, 1].map(|side| required_of(narrower.as_ref().unwrap_or(join), side, &sources));
            narrowed = narrower.map(|join| Arc::new(LogicalPlan::Join(join)));
            below.into()
        }
        LogicalPlan::Projection(projection) => {
            let exprs = required.iter().filter_map(|i| projection.expr.get(*i));
            vec![
                exprs
                    .filter_map(|e| only_column(e, &projection.input))
                    .collect(),
            ]
        }
        LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => vec![required.to_vec()],
        _ => vec![],
    };
    // Subqueries come after the inputs, and nothing is required of them.
    let mut below = below.into_iter();
    let rewritten = map_inputs(narrowed.as_ref().unwrap_or(plan), |input| {
        walk(input, &below.next().unwrap_or_default(), &path)
    })?;
    Ok(rewritten.or(narrowed))
}

/// `join` without the padding of the inputs that `sources` names, if it has any.
fn without_padding(join: &Join, sources: &[(usize, usize)]) -> Option<Join> {
    let roles = Role::of(join.join_type);
    let pads = [0, 1].map(|side| roles[side].padded && sources.iter().all(|(own, _)| *own != side));
    let join_type = match pads {
        _ if pads == roles.map(|role| role.padded) => return None,
        [false, false] => JoinType::Inner,
        [false, true] => JoinType::Left,
        [true, _] => JoinType::Right,
    };
    Some(Join {
        join_type,
        ..join.clone()
    })
}

/// A condition on `path` may also test what a projection below it computes.
fn is_legal(join: &Plan, path: &[&Plan]) -> bool {
    let is_condition =
        |node: &LogicalPlan| matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
    let is_projection = |node: &LogicalPlan| matches!(node, LogicalPlan::Projection(_));
    let risk_of = |node: &LogicalPlan| {
        let schema = scope(node);
        let fails = |expr: &Expr| schema.as_ref().map_or(true, |own| may_fail(expr, own));
        node.expressions().into_iter().find(fails)
    };
    let mut risk = (path.iter().skip_while(|node| !is_condition(node)))
        .filter(|node| is_condition(node) || is_projection(node))
        .find_map(|node| risk_of(node));
    // The conditions can now sink into the inputs of the join.
    for_each_node(join, |node| {
        if risk.is_none() && is_projection(node) {
            risk = risk_of(node);
        }
    });
    let reason = match risk {
        Some(risk) => Some(Reason::ConditionMayFail(risk.to_string())),
        None => {
            could_name_a_folder(join).then_some(Reason::Unsupported("an ON that names a folder"))
        }
    };
    let subject = || format!("outer join of [{}]", list(tables(join)));
    journal::note(NAME, subject, reason.clone());
    reason.is_none()
}

/// The columns of input `side` that must not be NULL: its keys, and those among `sources`.
fn required_of(join: &Join, side: usize, sources: &[(usize, usize)]) -> Vec<usize> {
    let is_padded = Role::of(join.join_type)[side].padded;
    let own = sources.iter().filter(|(own, _)| *own == side && !is_padded);
    let mut required: Vec<_> = own.map(|(_, column)| *column).collect();
    if ignores_unmatched(join, side) && join.null_equality == NullEquality::NullEqualsNothing {
        let (input, keys) = ([&join.left, &join.right][side], keys(join));
        required.extend(
            keys.iter()
                .filter_map(|pair| only_column(&pair[side], input)),
        );
    }
    required
}

/// The one column of `input` that `expr` uses, if `expr` is NULL where that is.
fn only_column(expr: &Expr, input: &Plan) -> Option<usize> {
    let [column] = <[_; 1]>::try_from(Vec::from_iter(expr.column_refs())).ok()?;
    position(&Expr::Column(column.clone()), input.schema()).filter(|_| is_strict(expr))
}
