//! Follows values down a plan, to where they come from.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Aggregate, Expr, JoinType, LogicalPlan};

use super::expr::{self, columns, conjuncts, subquery, substitute};
use super::joins::{self, Role};
use super::names::Label;
use super::nulls::is_strict;
use super::plan::{Plan, any_expr, inputs, under_layer};

/// `exprs`, which are over the columns of `node`, over those of its first input.
/// Gives `None` unless `node` passes those values on unchanged from each input row.
pub(crate) fn lower(node: &LogicalPlan, exprs: &[Expr]) -> Option<Vec<Expr>> {
    let input = *node.inputs().first()?;
    let values: Vec<_> = match node {
        LogicalPlan::Projection(projection) => projection.expr.clone(),
        LogicalPlan::Aggregate(aggregate)
            if !aggregate.group_expr.is_empty() && !has_grouping_sets(&aggregate.group_expr) =>
        {
            group_keys(aggregate)
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Window(_) => columns(input.schema()),
        _ => return None,
    };
    let values: Vec<_> = values.into_iter().map(Expr::unalias).collect();
    let is_computed = |node_expr: &Expr| {
        matches!(node_expr, Expr::Column(_))
            && expr::position(node_expr, node.schema()).is_none_or(|i| i >= values.len())
    };
    let lower = |expr: &Expr| {
        let lowered = substitute(expr, node.schema(), &values).ok()?;
        (!expr::any(expr, is_computed)
            && !lowered.is_volatile()
            && (!expr::is_large(&lowered) || expr::size(&lowered) == expr::size(expr)))
        .then_some(lowered)
    };
    exprs.iter().map(lower).collect()
}

/// The keys of `aggregate`, one for each of the first columns of its schema. `group_expr`
/// may repeat a key or hold grouping sets, and the schema has each key once.
pub(crate) fn group_keys(aggregate: &Aggregate) -> Vec<Expr> {
    let keys = grouping_set_to_exprlist(&aggregate.group_expr).unwrap_or_default();
    keys.into_iter().cloned().collect()
}

pub(crate) fn has_grouping_sets(keys: &[Expr]) -> bool {
    matches!(keys.first(), Some(Expr::GroupingSet(_)))
}

/// The first node of `plan` that is no projection, filter or alias, and those above it.
pub(crate) fn peel(mut plan: &Plan) -> (&Plan, Vec<&Plan>) {
    let mut layers = vec![];
    while let Some(input) = under_layer(plan) {
        layers.push(std::mem::replace(&mut plan, input));
    }
    (plan, layers)
}

/// A plan seen as expressions over the first node that is no projection, filter or alias.
pub(crate) struct Peeled {
    pub core: Plan,
    /// The plan's columns.
    pub outputs: Vec<Expr>,
    /// The conjuncts of its filters, innermost first.
    pub conditions: Vec<Expr>,
}

impl Peeled {
    /// Stops at a node that is volatile or has a correlated subquery, since neither can be moved,
    /// and where inlining has made an expression large.
    pub fn new(plan: &Plan) -> Result<Self> {
        let (mut core, mut layers) = (Arc::clone(plan), vec![]);
        let is_fixed = |e: &Expr| {
            e.is_volatile_node() || subquery(e).is_some_and(|s| !s.outer_ref_columns.is_empty())
        };
        while let Some(input) = under_layer(&core).cloned()
            && !any_expr(&core, is_fixed)
            && !Label::Partial.is_on(&core)
        {
            layers.push(std::mem::replace(&mut core, input));
        }
        let (mut outputs, mut conditions) = (columns(core.schema()), vec![]);
        for layer in layers.iter().rev() {
            match layer.as_ref() {
                LogicalPlan::Projection(projection) => {
                    let inline = |e: &Expr| expr::inline(e, projection.input.schema(), &outputs);
                    outputs = projection.expr.iter().map(inline).collect::<Result<_>>()?;
                    let grew = |(new, old): (&Expr, &Expr)| {
                        expr::is_large(new) && expr::size(new) > 2 * expr::size(old)
                    };
                    if outputs.iter().zip(&projection.expr).any(grew) {
                        (core, outputs, conditions) =
                            (Arc::clone(layer), columns(layer.schema()), vec![]);
                    }
                }
                LogicalPlan::Filter(filter) => {
                    conditions.extend(conjuncts(&substitute(
                        &filter.predicate,
                        layer.schema(),
                        &outputs,
                    )?));
                }
                _ => {}
            }
        }
        Ok(Self {
            core,
            outputs,
            conditions,
        })
    }
}

/// The nodes of `plan`, top-down, that have every combination of values that `exprs`
/// take in `plan`, and perhaps more, each with `exprs` over its own columns. Unless
/// `nulls_matter`, combinations with a NULL may be missing.
pub(crate) fn suppliers(
    plan: &Plan,
    exprs: Vec<Expr>,
    nulls_matter: bool,
) -> Vec<(Plan, Vec<Expr>)> {
    let mut found = vec![(Arc::clone(plan), exprs)];
    let mut next = 0;
    while let Some((node, exprs)) = found.get(next).cloned() {
        next += 1;
        let LogicalPlan::Join(join) = node.as_ref() else {
            found.extend(
                lower(&node, &exprs)
                    .zip(inputs(&node).pop())
                    .map(|(exprs, input)| (input, exprs)),
            );
            continue;
        };
        let always_matches = matches!(
            join.join_type,
            JoinType::Inner | JoinType::LeftSemi | JoinType::RightSemi
        );
        for (side, (input, role)) in inputs(&node)
            .into_iter()
            .zip(Role::of(join.join_type))
            .enumerate()
        {
            let lower = |expr: &Expr| {
                let through_key = || {
                    let other = joins::on_side(join, expr, 1 - side).filter(|_| always_matches)?;
                    let mut pairs = joins::keys(join).into_iter();
                    Some(pairs.find(|pair| pair[1 - side] == other)?[side].clone())
                };
                let lowered = joins::on_side(join, expr, side).or_else(through_key)?;
                let survives = !role.padded || (!nulls_matter && is_strict(&lowered));
                (survives && lowered.any_column_refs()).then_some(lowered)
            };
            let lowered = exprs.iter().map(lower).collect::<Option<Vec<_>>>();
            let has_rows = role.returned || always_matches;
            found.extend(lowered.filter(|_| has_rows).map(|exprs| (input, exprs)));
        }
    }
    found
}
