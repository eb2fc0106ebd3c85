//! Computes a repeated part of a query once.

mod fuse;
mod repeats;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::common_subexpr_eliminate::CommonSubexprEliminate;
use datafusion::optimizer::push_down_filter::PushDownFilter;

use super::context::{Context, cost_based_rule};
use crate::algebra::plan::{self, Plan, subqueries, tables};
use crate::algebra::shared::Shared;
use crate::explain::{Reason, journal, list};
use crate::options::runs_on_cluster;
use crate::rules::walk::map_inputs;
use fuse::{View, fuse};

const NAME: &str = "eager_subplan_sharing";

/// The most parts that are fused for one query, and for one run. Every use is planned with
/// the filters of all, so planning time grows with the square of the second.
const MAX_PARTS: usize = 48;
const MAX_USES: usize = 8;
/// A part must take this many nanoseconds to repay the planning of its sharing.
const WORTH_PLANNING: f64 = 5e6;
/// The bytes that the kept rows may add to what the query needed anyway.
const SPARE_BYTES: f64 = 1e6;

cost_based_rule! {
    /// Runs a join, aggregate, window or union once where a query has it several times, as it
    /// does when a CTE or view is used twice.
    ///
    /// ```text
    /// Join: a.k = b.k                          Join: a.k = b.k
    ///   Aggregate: k, year; sum(x)               Filter: year = 1
    ///     Filter: year = 1, t                      Shared
    ///   Aggregate: k, year; max(y)      =>           Aggregate: k, year; sum(x), max(y)
    ///     Filter: year = 2, t                          Filter: year = 1 OR year = 2, t
    ///                                            Filter: year = 2
    ///                                              Shared, the same rows
    /// ```
    ///
    /// The uses may differ in their columns, aggregate calls and filters (Bruno and others,
    /// "Computation Reuse via Fusion in Amazon Athena", 2022), provided that:
    ///
    /// 1. they read the same tables, in memory or in files, and nothing in them is volatile;
    /// 2. each filter that they differ in can be tested on the shared rows;
    /// 3. nothing that may fail meets a row that its own use lacks;
    /// 4. no LIMIT above would have stopped a use early.
    ///
    /// No other rule must change the uses afterwards, so this one runs last, in the query planner.
    SubplanSharing, subplan_sharing, rewrite
}

fn rewrite(context: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    if runs_on_cluster(&context.config.options()) {
        return Ok(None);
    }
    let mut budget = MAX_PARTS;
    Ok(share_all(context, plan, &mut budget)?.map(Arc::unwrap_or_clone))
}

/// Shares the repeats in `plan`, the largest first.
#[recursive::recursive]
fn share_all(context: &Context, plan: &Plan, budget: &mut usize) -> Result<Option<Plan>> {
    let is_worthwhile = |part: &Plan| {
        let estimate = context.estimator.estimate(part);
        context.options.force || estimate.known && estimate.cost > WORTH_PLANNING
    };
    let (mut current, mut gone) = (None::<Plan>, repeats::Gone::default());
    for mut alike in repeats::find(plan) {
        alike.retain(|part| !gone.has(part));
        if alike.len() > 1 {
            alike.retain(is_worthwhile);
        }
        while alike.len() > 1 {
            let Some(left) = budget.checked_sub(alike.len().min(MAX_USES)) else {
                let reason = Reason::OverBudget("more than 48 repeated parts");
                journal::note(NAME, || "the remaining repeats".into(), Some(reason));
                return Ok(current);
            };
            *budget = left;
            let Some(group) = Group::take(&mut alike, context) else {
                continue;
            };
            let root = current.as_ref().unwrap_or(plan);
            if let Some(shared) = group.share(context, root, budget)? {
                group.uses.iter().for_each(|(part, _)| gone.add(part));
                current = Some(shared);
            }
        }
    }
    Ok(current)
}

/// Parts of a query that one plan can serve.
struct Group {
    plan: Plan,
    uses: Vec<(Plan, View)>,
}

impl Group {
    /// Takes the first of `parts`, and those that fuse with it. Gives `None` if none does.
    fn take(parts: &mut Vec<Plan>, context: &Context) -> Option<Self> {
        let first = parts.remove(0);
        let mut group = Self {
            uses: vec![(Arc::clone(&first), View::whole(&first))],
            plan: first,
        };
        let mut tried = 0;
        parts.retain(|part| {
            tried += 1;
            tried >= MAX_USES || group.admit(part, context).is_none()
        });
        if group.uses.len() == 1 {
            let reason =
                Reason::Unsupported("uses that differ in more than safe filters and columns");
            journal::note(NAME, || group.subject(), Some(reason));
            return None;
        }
        Some(group)
    }

    fn admit(&mut self, part: &Plan, context: &Context) -> Option<()> {
        let fused = fuse([&self.plan, part], &context.names)?;
        let [old, new] = fused.views;
        let restate = |(part, view): &(Plan, View)| {
            Some((Arc::clone(part), view.through(&old, self.plan.schema())?))
        };
        self.uses = self.uses.iter().map(restate).collect::<Option<_>>()?;
        self.uses.push((Arc::clone(part), new));
        self.plan = fused.plan;
        Some(())
    }

    fn subject(&self) -> String {
        let part = self.uses.first().map(|(part, _)| part);
        let kind = match part.map(Arc::as_ref) {
            Some(LogicalPlan::Aggregate(_)) => "an aggregate",
            Some(LogicalPlan::Window(_)) => "a window",
            Some(LogicalPlan::Union(_)) => "a union",
            _ => "a join",
        };
        format!("repeats of {kind} over [{}]", list(tables(&self.plan)))
    }

    /// `root` with the uses reading one run of the plan, if that pays.
    fn share(&self, context: &Context, root: &Plan, budget: &mut usize) -> Result<Option<Plan>> {
        let (push, common) = (PushDownFilter::new(), CommonSubexprEliminate::new());
        let input = Arc::new(context.tidy(Arc::clone(&self.plan), &[&push, &common])?);
        let shared = self.read_from(&input, root);
        let verdict = shared.and_then(|shared| self.pays(context, root, &shared).map(|()| shared));
        journal::note(NAME, || self.subject(), verdict.clone().err());
        let Ok(shared) = verdict else {
            return Ok(None);
        };
        Ok(Some(match share_all(context, &input, budget)? {
            Some(input) => self.read_from(&input, root).unwrap_or(shared),
            None => shared,
        }))
    }

    fn read_from(&self, input: &Plan, root: &Plan) -> Result<Plan, Reason> {
        let (input, uses) = (Arc::clone(input), self.uses.len());
        let shared = Shared { input, uses }.into_plan();
        let mut readers = vec![];
        for (part, View { outputs, own }) in &self.uses {
            let rows = plan::filter(Arc::clone(&shared), own.clone())?;
            let reader = plan::stand_in(rows, outputs.clone(), part.schema())
                .map_err(|_| Reason::Unsupported("a column that would become nullable"))?;
            readers.push((part, reader));
        }
        Ok(replace(root, &readers)?.unwrap_or_else(|| Arc::clone(root)))
    }

    /// Compares whole queries, since a join above a use may let it skip row groups.
    fn pays(&self, context: &Context, before: &Plan, after: &Plan) -> Result<(), Reason> {
        // The kept rows cannot spill, as what they replace could.
        let kept = context.estimator.estimate(&self.plan).kept_bytes();
        context.has_room_for(kept)?;
        let [before, after] = [before, after].map(|root| {
            let queries = std::iter::once(Arc::clone(root)).chain(subqueries(root));
            let estimates = queries.map(|query| context.estimator.estimate(&query));
            estimates.fold((0.0, 0.0), |(cost, memory), e| {
                (cost + e.cost, memory + e.memory)
            })
        });
        let own: f64 = (self.uses.iter())
            .map(|(part, _)| context.estimator.estimate(part).cost)
            .sum();
        context.pays(own, own + after.0 - before.0)?;
        match context.options.force || after.1 <= before.1 + SPARE_BYTES {
            true => Ok(()),
            false => Err(Reason::LargeResult(
                context.estimator.estimate(&self.plan).rows,
            )),
        }
    }
}

/// `plan` with the nodes at the given addresses replaced.
#[recursive::recursive]
fn replace(plan: &Plan, with: &[(&Plan, Plan)]) -> Result<Option<Plan>> {
    match with.iter().find(|(old, _)| Arc::ptr_eq(old, plan)) {
        Some((_, new)) => Ok(Some(Arc::clone(new))),
        None if Shared::of(plan).is_some() => Ok(None),
        None => map_inputs(plan, |input| replace(input, with)),
    }
}
