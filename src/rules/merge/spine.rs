//! Merges blocks that are joined one after another to the same outer rows.

use std::sync::Arc;

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, JoinType, LogicalPlan};

use super::NAME;
use super::block::{Block, Kind, Link};
use super::group::{Member, merge};
use crate::algebra::expr::cast_to;
use crate::algebra::fallible::may_fail;
use crate::algebra::join_tree::{JoinTree, is_leaf};
use crate::algebra::joins::{self, Role, both_sides};
use crate::algebra::plan::{self, Plan, any_node, inputs, tables};
use crate::explain::{Reason, journal, list};
use crate::rules::context::Context;

/// Whether `node` works on each row of its first input alone.
pub(super) fn continues(node: &LogicalPlan) -> bool {
    match node {
        LogicalPlan::Join(join) => matches!(
            Role::of(join.join_type)[0],
            Role {
                returned: true,
                padded: false,
                ..
            }
        ),
        _ => plan::under_layer(node).is_some(),
    }
}

/// The predicate of a filter or the residual one of a join, and the columns that it is over.
fn test(step: &LogicalPlan) -> Option<(Expr, DFSchema)> {
    match step {
        LogicalPlan::Filter(filter) => {
            Some((filter.predicate.clone(), DFSchema::clone(step.schema())))
        }
        LogicalPlan::Join(join) => Some((
            join.filter.clone().filter(|test| test.any_column_refs())?,
            both_sides(join).ok()?,
        )),
        _ => None,
    }
}

pub(super) fn merge_joined(context: &Context, original: &Plan) -> Result<Option<Plan>> {
    let mut aggregates = 0;
    if !any_node(original, |node| {
        aggregates += usize::from(matches!(node, LogicalPlan::Aggregate(_)));
        aggregates > 1
    }) {
        return Ok(None);
    }
    let JoinTree { root, outputs } = JoinTree::new(original, &context.names)?;
    // The outer rows first, then each join or filter in turn.
    let mut steps = vec![root];
    while let Some(last) = steps
        .last()
        .filter(|last| !is_leaf(last) && continues(last))
    {
        steps.push(inputs(last).remove(0));
    }
    steps.reverse();

    let mut members = vec![];
    for (id, step) in steps.iter().enumerate() {
        let (plan, join) = match step.as_ref() {
            _ if id == 0 => (step, None),
            LogicalPlan::Join(join) => (&join.right, Some(join)),
            _ => continue,
        };
        if let Some(block) = Block::new(plan)?
            && let Some(link) =
                join.map_or_else(|| Link::anchor(&block), |join| Link::of_join(join, &block))
        {
            members.push(Member {
                id,
                block,
                link,
                names: plan.schema().columns(),
            });
        }
    }
    // Merging brings tests together that ran in turn, and one may have guarded another.
    let drops_rows = |member: &Member| {
        member.link.kind != Kind::Optional
            && !(member.block.keys.is_empty() && member.block.having.is_empty())
    };
    let tests: Vec<_> = steps.iter().skip(1).filter_map(|step| test(step)).collect();
    let computes_fallibly = |Member { block, .. }: &Member| {
        block
            .outputs
            .iter()
            .any(|output| may_fail(output, &block.results))
    };
    let is_risky = tests.iter().any(|(test, schema)| may_fail(test, schema))
        || (!tests.is_empty() && members.iter().any(computes_fallibly));
    if is_risky && members.len() > 1 && (tests.len() > 1 || members.iter().any(drops_rows)) {
        let reason = Reason::ConditionMayFail(list(tests.iter().map(|(test, _)| test)));
        journal::note(
            NAME,
            || format!("subqueries over [{}]", list(tables(original))),
            Some(reason),
        );
        return Ok(None);
    }
    let mut links = vec![None; steps.len()];
    members
        .iter()
        .for_each(|member| links[member.id] = Some(member.link.clone()));
    let passes = merge(context, members, 0.0)?;
    if passes.is_empty() {
        return Ok(None);
    }

    let mut root = Arc::clone(&steps[0]);
    for (id, step) in steps.iter().enumerate() {
        let pass = passes.iter().find(|pass| pass.ids.contains(&id));
        let Some((pass, link)) = pass.zip(links[id].as_ref()) else {
            root = match step.as_ref() {
                _ if id == 0 => root,
                LogicalPlan::Join(join) => {
                    joins::rejoin(join, root, Arc::clone(&join.right), |e| Ok(e.clone()))?
                }
                _ => plan::filter(root, step.expressions())?,
            };
            continue;
        };
        if link.kind == Kind::Anchor {
            root = Arc::clone(&pass.plan);
        } else if pass.ids.first() == Some(&id) {
            let mut kinds = pass
                .ids
                .iter()
                .flat_map(|id| &links[*id])
                .map(|link| link.kind);
            let kind = if kinds.any(|kind| kind == Kind::Required) {
                JoinType::Inner
            } else {
                JoinType::Left
            };
            let mut condition = vec![];
            for (lookup, key) in link.lookups.iter().zip(&pass.keys) {
                let key = cast_to(
                    key.clone(),
                    &lookup.get_type(root.schema())?,
                    pass.plan.schema(),
                )?;
                condition.push(joins::equal(lookup.clone(), key, link.nulls));
            }
            root = joins::join(root, Arc::clone(&pass.plan), kind, condition)?;
        }
        root = plan::filter(root, link.residual.clone())?;
    }
    plan::stand_in(root, outputs, original.schema()).map(Some)
}
