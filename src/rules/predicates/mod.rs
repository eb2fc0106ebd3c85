//! Predicate movement: finds filters that the query implies but does not state.

mod derive;
mod facts;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;

use super::Normalization;
use super::context::{Context, cost_based_rule, map_inputs};
use crate::algebra::normalize::is_dear;
use crate::algebra::plan::{self, Plan, any_node, inputs, tables, with_inputs};
use crate::cost::work;
use crate::explain::{Reason, journal, list};
use facts::Facts;

pub(super) const NAME: &str = "eager_predicate_movement";

/// A filter copies the rows that it keeps, so it must drop at least half to pay.
const MAX_SHARE_KEPT: f64 = 0.5;

cost_based_rule! {
    /// Adds implied predicates, for DataFusion's `push_down_filter` to carry down.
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
    PredicateMovement, predicate_movement, rewrite
}

fn rewrite(context: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    let moved = Mover {
        context,
        facts: Facts::new(context.config),
    }
    .walk(plan)?;
    moved
        .map(|plan| {
            context.tidy(
                plan,
                &[
                    &SimplifyExpressions::new(),
                    &PushDownFilter::new(),
                    &Normalization::new(),
                ],
            )
        })
        .transpose()
}

struct Mover<'a> {
    context: &'a Context<'a>,
    facts: Facts,
}

impl Mover<'_> {
    /// Top-down, so that what an input gains can cross the joins inside it.
    #[recursive::recursive]
    fn walk(&self, plan: &Plan) -> Result<Option<Plan>> {
        let derived = match plan.as_ref() {
            LogicalPlan::Join(join) => derive::across_join(join, &self.facts),
            LogicalPlan::Filter(filter) => vec![derive::below_aggregate(filter)],
            _ => vec![],
        };
        let (mut below, mut changed) = (inputs(plan), None);
        for (input, predicates) in below.iter_mut().zip(derived) {
            for predicate in predicates {
                if let Some(filtered) = self.add(input, predicate)? {
                    *input = filtered;
                    changed = Some(());
                }
            }
        }
        let changed = changed.map(|()| with_inputs(plan, below)).transpose()?;
        Ok(map_inputs(changed.as_ref().unwrap_or(plan), |input| self.walk(input))?.or(changed))
    }

    /// `input` under `predicate`, if that is new and pays.
    fn add(&self, input: &Plan, predicate: Expr) -> Result<Option<Plan>> {
        let planning = work::planning(&predicate);
        if planning > 0.0 {
            let work = self.context.estimator.estimate(input).cost;
            let verdict = self.context.pays(work, work * MAX_SHARE_KEPT + planning);
            if let Err(reason) = verdict {
                let subject = || format!("a long predicate on [{}]", list(tables(input)));
                journal::note(NAME, subject, Some(reason));
                return Ok(None);
            }
        }
        let Some(predicate) = self.facts.canonical(predicate, input.schema()) else {
            return Ok(None);
        };
        if self.facts.holds(input, &predicate) || !derive::can_sink(input, &predicate) {
            return Ok(None);
        }
        let verdict = self.pays(input, &predicate).err();
        let subject = || format!("{predicate} on [{}]", list(tables(input)));
        journal::note(NAME, subject, verdict.clone());
        if verdict.is_some() {
            return Ok(None);
        }
        // Pushed at once, so that the joins inside see it on their own inputs.
        let filtered = plan::filter(Plan::clone(input), vec![predicate])?;
        Ok(Some(
            self.context
                .apply(&PushDownFilter::new(), Plan::unwrap_or_clone(filtered))?
                .into(),
        ))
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
