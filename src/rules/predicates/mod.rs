//! Predicate movement: finds filters that the query implies but does not state.

mod derive;
mod facts;
mod links;
mod place;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::propagate_empty_relation::PropagateEmptyRelation;

use super::Normalization;
use super::context::{Context, cost_based_rule};
use crate::algebra::joins::Role;
use crate::algebra::lineage::has_grouping_sets;
use crate::algebra::normalize::is_dear;
use crate::algebra::plan::{Plan, any_node, inputs, tables, with_inputs};
use crate::cost::work;
use crate::explain::{Reason, journal, list};
use crate::rules::walk::map_inputs;
use facts::Facts;
use place::Placer;

const NAME: &str = "eager_predicate_movement";

/// A filter copies the rows that it keeps, so it must drop at least half to pay.
const MAX_SHARE_KEPT: f64 = 0.5;

cost_based_rule! {
    /// Adds implied predicates, each on the scans that it is about.
    ///
    /// ```text
    /// Join: o.id = l.id                      Join: o.id = l.id
    ///   Filter: o.id % 1000 = 7                Filter: o.id % 1000 = 7
    ///     orders o                     =>        orders o
    ///   Aggregate: l.id; sum(l.qty)            Aggregate: l.id; sum(l.qty)
    ///     lineitem l                             Filter: l.id % 1000 = 7
    ///                                              lineitem l
    /// ```
    ///
    /// What holds for every row of one input of a join is pulled up, out of views and
    /// derived tables too, and restated for the other input through equal keys, lossless
    /// casts and inequalities. An OR above an aggregate gives a predicate on its keys.
    ///
    /// 1. The predicate is only added to an input whose unmatched rows the join drops.
    /// 2. It can neither fail nor vary, since it meets rows that the original never did.
    /// 3. It is not carried across floats, where equal values can differ in sign.
    /// 4. It is put in its final place, or left out: nothing else moves it.
    PredicateMovement, predicate_movement, rewrite
}

fn rewrite(context: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    let facts = Facts::new();
    let moved = Mover { context, facts }.walk(plan, false)?;
    let (normalize, prune) = (Normalization::new(), PropagateEmptyRelation::new());
    moved
        .map(|plan| context.tidy(plan, &[&normalize, &prune]))
        .transpose()
}

struct Mover<'a> {
    context: &'a Context<'a>,
    facts: Facts,
}

impl Mover<'_> {
    /// Top-down, so that what an input gains can cross the joins inside it.
    #[recursive::recursive]
    fn walk(&self, plan: &Plan, is_padded: bool) -> Result<Option<Plan>> {
        let derived = match plan.as_ref() {
            LogicalPlan::Join(join) => derive::across_join(join, &self.facts),
            LogicalPlan::Filter(filter) => vec![derive::below_aggregate(filter)],
            _ => vec![],
        };
        let (mut below, mut is_changed) = (inputs(plan), false);
        for (side, (input, predicates)) in below.iter_mut().zip(derived).enumerate() {
            let placer = Placer {
                config: self.context.config,
                facts: &self.facts,
                is_padded: is_padded || pads(plan, side),
            };
            for predicate in predicates {
                if let Some(filtered) = self.add(placer, input, predicate) {
                    (*input, is_changed) = (filtered, true);
                }
            }
        }
        let changed = is_changed.then(|| with_inputs(plan, below)).transpose()?;
        let mut sides = 0..;
        let walked = map_inputs(changed.as_ref().unwrap_or(plan), |input| {
            let is_padded = sides
                .next()
                .is_some_and(|side| is_padded || pads(plan, side));
            self.walk(input, is_padded)
        });
        Ok(walked?.or(changed))
    }

    /// `input` with `predicate` in place, if that is new and pays.
    fn add(&self, placer: Placer, input: &Plan, predicate: Expr) -> Option<Plan> {
        let planning = work::planning(&predicate);
        if planning > 0.0 {
            let work = self.context.estimator.estimate(input).cost;
            let verdict = self.context.pays(work, work * MAX_SHARE_KEPT + planning);
            if let Err(reason) = verdict {
                let subject = || format!("a long predicate on [{}]", list(tables(input)));
                journal::note(NAME, subject, Some(reason));
                return None;
            }
        }
        let predicate = placer.canonical(predicate, input.schema()).ok();
        let predicate = predicate.filter(Expr::any_column_refs)?;
        let placed = placer.place(input, &predicate).transpose()?;
        let verdict = placed.and_then(|placed| self.pays(input, &predicate).map(|()| placed));
        let subject = || format!("{predicate} on [{}]", list(tables(input)));
        journal::note(NAME, subject, verdict.as_ref().err().cloned());
        verdict.ok()
    }

    fn pays(&self, input: &Plan, predicate: &Expr) -> Result<(), Reason> {
        let estimate = self.context.estimator.estimate(input);
        if self.context.options.force {
            return Ok(());
        }
        if !estimate.known {
            // A cheap test is a good bet where it would spare an aggregate or a join.
            let is_costly = |node: &LogicalPlan| {
                matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Join(_))
            };
            let is_likely = !is_dear(predicate) && any_node(input, is_costly);
            return is_likely.then_some(()).ok_or(Reason::NoStatistics);
        }
        match estimate.selectivity(predicate, input.schema()) {
            share if share > MAX_SHARE_KEPT => Err(Reason::NotSelective(share)),
            _ => Ok(()),
        }
    }
}

/// Whether `node` may put NULLs in place of the columns of its input `side`.
fn pads(node: &LogicalPlan, side: usize) -> bool {
    match node {
        LogicalPlan::Join(join) => Role::of(join.join_type)
            .get(side)
            .is_some_and(|role| role.padded),
        LogicalPlan::Aggregate(aggregate) => has_grouping_sets(&aggregate.group_expr),
        _ => false,
    }
}
