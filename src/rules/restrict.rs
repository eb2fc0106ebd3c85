//! Aggregates only the groups that a join looks up.

use std::sync::Arc;

use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan};

use super::context::{Context, cost_based_rule};
use super::join_order;
use crate::algebra::expr::columns;
use crate::algebra::fallible::may_fail;
use crate::algebra::joins::{self, ignores_unmatched};
use crate::algebra::lineage::{lower, suppliers};
use crate::algebra::names::Label;
use crate::algebra::plan::{self, Plan, any_node, inputs, numbered, tables, with_inputs};
use crate::algebra::sources::{can_rescan, is_repeatable};
use crate::explain::{Reason, journal, list};
use crate::rules::walk::bottom_up;

const NAME: &str = "eager_group_restriction";

/// The most sources of keys that are costed for one join key. The smallest are tried.
const MAX_SUPPLIERS: usize = 3;

cost_based_rule! {
    /// Restricts the input of a joined aggregate to the keys that the other side has.
    ///
    /// ```text
    /// Left Join: p.id = l.part               Left Join: p.id = l.part
    ///   Filter: p.brand = 'x', part p          Filter: p.brand = 'x', part p
    ///   Aggregate: l.part; avg(l.qty)   =>     Aggregate: l.part; avg(l.qty)
    ///     lineitem l                             LeftSemi Join: l.part = id
    ///                                              lineitem l
    ///                                              Filter: p.brand = 'x', part p
    /// ```
    ///
    /// The semi join drops whole groups, and only ones that would find no partner. The
    /// keys come from any part of the other side that has them all. That part runs twice,
    /// so it must give the same rows each time and read only memory or Parquet tables.
    GroupRestriction, group_restriction, rewrite
}

fn rewrite(context: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    let restricted = bottom_up(plan, &mut |node| {
        let LogicalPlan::Join(join) = node.as_ref() else {
            return Ok(None);
        };
        for side in [1, 0]
            .into_iter()
            .filter(|side| ignores_unmatched(join, *side))
        {
            if let Some(restricted) = restrict(context, node, join, side)? {
                return Ok(Some(restricted));
            }
        }
        Ok(None)
    })?;
    let Some(restricted) = restricted else {
        return Ok(None);
    };
    // The new semi join belongs on the table that has its key, and the aggregate is now small.
    let restricted = Arc::new(context.tidy(restricted, &[])?);
    let reordered = context
        .options
        .join_order
        .then(|| join_order::rewrite(context, &restricted));
    Ok(reordered
        .transpose()?
        .flatten()
        .or_else(|| Some(Arc::unwrap_or_clone(restricted))))
}

/// An aggregate under one input of a join, and one of its keys that the join compares.
struct Target {
    /// The nodes from the join's input down to the aggregate.
    path: Vec<Plan>,
    input: Plan,
    key: Expr,
}

impl Target {
    fn find(input: &Plan, key: &Expr) -> Option<Self> {
        let mut target = Self {
            path: vec![],
            input: Arc::clone(input),
            key: key.clone(),
        };
        loop {
            let node = Arc::clone(&target.input);
            let is_aggregate = match node.as_ref() {
                _ if Label::Partial.is_on(&node) => return None,
                LogicalPlan::Projection(_)
                | LogicalPlan::Filter(_)
                | LogicalPlan::SubqueryAlias(_) => false,
                LogicalPlan::Aggregate(_) => true,
                _ => return None,
            };
            target.key = lower(&node, &[target.key])?.pop()?;
            target.input = inputs(&node).pop()?;
            target.path.push(node);
            if is_aggregate {
                let is_legal =
                    target.key.any_column_refs() && !may_fail(&target.key, target.input.schema());
                return (is_legal && !Label::Keys.is_in(&target.input)).then_some(target);
            }
        }
    }

    fn restricted(&self, keys: Plan, nulls: NullEquality) -> Result<Plan> {
        let condition = columns(keys.schema())
            .into_iter()
            .map(|key| joins::equal(self.key.clone(), key, nulls));
        let semi = joins::join(
            Arc::clone(&self.input),
            keys,
            JoinType::LeftSemi,
            condition.collect(),
        )?;
        self.path
            .iter()
            .try_rfold(semi, |input, node| with_inputs(node, vec![input]))
    }
}

/// The `join` at `node`, with input `side` restricted by the cheapest source of keys, if that pays.
fn restrict(context: &Context, node: &Plan, join: &Join, side: usize) -> Result<Option<Plan>> {
    let (input, other) = if side == 0 {
        (&join.left, &join.right)
    } else {
        (&join.right, &join.left)
    };
    let estimate = |plan: &Plan| context.estimator.estimate(plan);
    let mut best: Option<Plan> = None;
    for (l, r) in &join.on {
        let (key, wanted) = if side == 0 { (l, r) } else { (r, l) };
        let Some(target) = Target::find(input, key) else {
            continue;
        };
        let mut sources = suppliers(
            other,
            vec![wanted.clone()],
            join.null_equality == NullEquality::NullEqualsNull,
        );
        sources.retain(|(source, keys)| {
            let is_unsafe = |node: &LogicalPlan| match node {
                LogicalPlan::TableScan(scan) => !can_rescan(scan),
                _ => Label::Keys.is_on(node),
            };
            // A scan is only known to apply its filters through the Filter above it.
            let is_bare = matches!(source.as_ref(), LogicalPlan::TableScan(scan) if !scan.filters.is_empty() && !Arc::ptr_eq(source, other));
            let is_safe = |key: &Expr| key.any_column_refs() && !may_fail(key, source.schema());
            !is_bare && keys.iter().all(is_safe) && is_repeatable(source) && !any_node(source, is_unsafe)
        });
        let promise = |(source, keys): &(Plan, Vec<Expr>)| {
            let rows = estimate(source);
            let values: f64 = keys
                .iter()
                .map(|key| rows.column(key, source.schema()).profile.distinct)
                .product();
            let groups = estimate(&target.input)
                .column(&target.key, target.input.schema())
                .profile
                .distinct;
            rows.cost + estimate(input).cost * (values / groups).min(1.0)
        };
        sources.sort_by(|a, b| promise(a).total_cmp(&promise(b)));
        for (source, keys) in sources.into_iter().take(MAX_SUPPLIERS) {
            let keys = context
                .names
                .disguise(&plan::project(source, numbered("k", keys))?, Label::Keys)?;
            let restricted = target.restricted(keys, join.null_equality)?;
            if best
                .as_ref()
                .is_none_or(|best| estimate(&restricted).cost < estimate(best).cost)
            {
                best = Some(restricted);
            }
        }
    }
    let Some(best) = best else {
        return Ok(None);
    };
    let mut below = inputs(node);
    below[side] = Arc::clone(&best);
    let restricted = with_inputs(node, below)?;
    // The join itself may let the aggregate's scan skip the same rows, so both are costed whole.
    let (own, saved) = (
        estimate(input).cost,
        estimate(node).cost - estimate(&restricted).cost,
    );
    let verdict = match estimate(&best).known || context.options.force {
        true => context.pays(own, own - saved),
        false => Err(Reason::NoStatistics),
    };
    let verdict = verdict.and_then(|()| context.fits(estimate(input).memory, &estimate(&best)));
    let subject = || {
        format!(
            "groups of [{}] that [{}] looks up",
            list(tables(input)),
            list(tables(other))
        )
    };
    journal::note(NAME, subject, verdict.clone().err());
    Ok(verdict.is_ok().then_some(restricted))
}
