//! Chooses among the legal pushes by cost.

use std::sync::Arc;

use datafusion::logical_expr::{Aggregate, Expr, JoinType, LogicalPlan};

use super::placement::{is_union, place};
use super::query::{Candidate, Query};
use super::site::Site;
use super::{NAME, is_split, optimize, subject};
use crate::algebra::expr::is_within;
use crate::algebra::join_tree::{is_leaf, leaves};
use crate::algebra::keys::is_unique;
use crate::algebra::names::Label;
use crate::algebra::plan::{Plan, any_node, tables};
use crate::explain::{Decision, Push, Reason, journal};
use crate::rules::context::Context;
use crate::rules::join_order;

/// The most pushes for one aggregate, and the most candidates that are built and
/// costed for each. They bound planning time on wide joins.
const MAX_PUSHES: usize = 8;
const MAX_COSTED: usize = 6;
/// A join is many-to-many if it is expected to outgrow its larger input by this factor.
const FAN_OUT: f64 = 1.5;
/// The rows a group from which an early aggregate pays whatever the size of an unfiltered
/// dimension: in `benches/sweep` it loses only with fewer.
const BLIND_REDUCTION: f64 = 40.0;

pub(super) struct Chooser<'a> {
    pub context: &'a Context<'a>,
    pub aggregate: &'a Aggregate,
    /// The cost of the aggregate with the pushes so far.
    pub cost: f64,
    /// The memory of the aggregate as it was written.
    pub memory: f64,
}

/// A site under consideration.
struct Proposal {
    site: Site,
    candidate: Result<Candidate, Reason>,
    /// Rows before and after, with statistics.
    rows: Option<(f64, f64)>,
    /// Why a legal candidate is not taken.
    verdict: Result<(), Reason>,
}

impl Chooser<'_> {
    /// Applies the best push until none pays, and gives `None` if none did.
    pub fn push_all(mut self, mut query: Query) -> Result<Option<Plan>, Reason> {
        let options = &self.context.options;
        let is_known = self.context.estimator.estimate(&query.root).known;
        let limit = match options.many_to_many && (is_known || options.force) {
            true => MAX_PUSHES,
            false => 1,
        };
        let mut pushes = 0;
        while pushes < limit
            && let Some(next) = self.push_best(&query, pushes == 0, is_known)?
        {
            (query, pushes) = (next, pushes + 1);
        }
        if pushes == 0 {
            return Ok(None);
        }
        query.allows_repeats = self.repeats_pay(&query, pushes)?;
        Ok(Some(query.build()?))
    }

    /// Whether the early aggregates should skip their final step. Each partition then sends
    /// its own row for a group through the joins and the upper aggregate.
    fn repeats_pay(&self, query: &Query, pushes: usize) -> Result<bool, Reason> {
        let Context {
            host,
            options,
            estimator,
            ..
        } = self.context;
        // Repeats on two sides of a join multiply, and a join's table cannot spill them.
        if host.memory_limit().is_some() || options.force || pushes > 1 {
            return Ok(options.force && host.memory_limit().is_none());
        }
        let inputs = leaves(&query.root);
        let Some(early) = inputs.iter().find(|input| Label::Partial.is_on(input)) else {
            return Ok(false);
        };
        let below: f64 = inputs
            .iter()
            .map(|input| estimator.estimate(input).cost)
            .sum();
        let (all, early) = (
            estimator.estimate(&query.build()?),
            estimator.estimate(early),
        );
        Ok(all.known && early.gains_by_repeats(all.cost - below))
    }

    fn push_best(
        &mut self,
        query: &Query,
        is_first: bool,
        is_known: bool,
    ) -> Result<Option<Query>, Reason> {
        let Context { options, names, .. } = self.context;
        let name = names.next(Label::Partial);
        let mut proposals: Vec<_> = self
            .sites(query)
            .map(|site| self.propose(query, site, &name))
            .collect();
        if is_first && is_known && options.join_order && !options.force {
            for (root, core) in join_order::alternatives(self.context, &query.root, &summed(query))?
            {
                let query = query.over(root);
                let site = Site::all(&query.root)
                    .into_iter()
                    .find(|site| Arc::ptr_eq(&site.node, &core));
                proposals.extend(site.map(|site| self.propose(&query, site, &name)));
            }
        }
        if proposals.is_empty() && is_first {
            return Err(Reason::NoJoinBelow);
        }

        if self.context.host.memory_limit().is_some() {
            for proposal in proposals.iter_mut().filter(|proposal| proposal.is_open()) {
                if let Ok(candidate) = &proposal.candidate {
                    let pushed = self.apply(candidate, false)?.build()?;
                    proposal.verdict = self
                        .context
                        .fits(self.memory, &self.context.estimator.estimate(&pushed));
                }
            }
        }
        let best = match options.force || !is_known {
            true => proposals.iter().position(Proposal::is_open),
            false => self.cheapest(&mut proposals)?,
        };
        for (index, proposal) in proposals.iter_mut().enumerate() {
            if proposal.is_open() && best != Some(index) {
                proposal.verdict = Err(Reason::BetterCandidate);
            }
            if is_first || best == Some(index) {
                journal::record(|| proposal.decision(self.aggregate));
            }
        }
        let Some(Ok(candidate)) = best.map(|index| &proposals[index].candidate) else {
            return Ok(None);
        };
        let pushed = self.apply(candidate, true)?;
        if is_known && !options.force {
            self.cost = self.context.estimator.estimate(&pushed.build()?).cost;
        }
        Ok(Some(pushed))
    }

    fn sites(&self, query: &Query) -> impl Iterator<Item = Site> {
        let force = self.context.options.force;
        Site::all(&query.root).into_iter().filter(move |site| {
            // At the root, only grouping sets and unions leave the upper aggregate less to do.
            let is_useful =
                !site.path.is_empty() || query.has_grouping_sets() || is_union(&site.node);
            // Nothing else stops a forced push from being repeated on its own result.
            let is_done = Label::Partial.is_on(&site.node) || (force && is_split(&site.node));
            is_useful && !is_done
        })
    }

    fn propose(&self, query: &Query, site: Site, name: &str) -> Proposal {
        let candidate = query.candidate(&site, name, &self.context.options);
        let input = self.context.estimator.estimate(&site.node);
        let rows = candidate
            .as_ref()
            .ok()
            .filter(|_| input.known)
            .map(|candidate| {
                let keys = candidate
                    .partial
                    .keys
                    .iter()
                    .map(|key| input.column(key, site.node.schema()));
                (input.rows, input.groups(&keys.collect::<Vec<_>>()))
            });
        let verdict = candidate
            .as_ref()
            .map_or(Ok(()), |candidate| self.screen(query, candidate, rows));
        Proposal {
            site,
            candidate,
            rows,
            verdict,
        }
    }

    /// The tests of profit that need no plan to be built.
    fn screen(
        &self,
        query: &Query,
        candidate: &Candidate,
        rows: Option<(f64, f64)>,
    ) -> Result<(), Reason> {
        let Context {
            options, estimator, ..
        } = self.context;
        let fans_out = candidate.site.joins().any(|(node, join)| {
            let [all, left, right] =
                [node, &join.left, &join.right].map(|plan| estimator.estimate(plan));
            all.known && all.rows > FAN_OUT * left.rows.max(right.rows)
        });
        if fans_out && !options.many_to_many {
            return Err(Reason::Disabled("many_to_many"));
        }
        if options.force {
            return Ok(());
        }
        let Some((before, after)) = rows.filter(|_| estimator.estimate(&query.root).known) else {
            // With statistics for this input alone, only a large reduction is a good bet.
            let is_likely = match rows.map(|(before, after)| before / after) {
                Some(reduction) if options.require_statistics => {
                    reduction >= BLIND_REDUCTION.max(options.min_reduction)
                }
                Some(reduction) => reduction >= options.min_reduction,
                None => !options.require_statistics,
            };
            return match is_likely && is_cautious(query, candidate) {
                true => Ok(()),
                false => Err(Reason::NoStatistics),
            };
        };
        match &candidate.partial.largest_state {
            _ if before / after < options.min_reduction => {
                Err(Reason::SmallReduction(before / after))
            }
            Some((call, rows)) if before / after <= *rows => {
                Err(Reason::StateTooLarge(call.clone()))
            }
            _ => Ok(()),
        }
    }

    /// Costs the proposals that save the most rows, and returns the best if it pays.
    fn cheapest(&self, proposals: &mut [Proposal]) -> Result<Option<usize>, Reason> {
        let mut open: Vec<_> = (0..proposals.len())
            .filter(|i| proposals[*i].is_open())
            .collect();
        let saved = |index: &usize| {
            proposals[*index]
                .rows
                .map_or(0.0, |(before, after)| before - after)
        };
        open.sort_by(|a, b| saved(b).total_cmp(&saved(a)));
        let mut best = None;
        for index in open.into_iter().take(MAX_COSTED) {
            let Ok(candidate) = &proposals[index].candidate else {
                continue;
            };
            // A union gains only through what its branches can then push.
            let (pushed, _) =
                journal::draft(|| self.apply(candidate, is_union(&candidate.site.node)));
            let cost = self.context.estimator.estimate(&pushed?.build()?).cost;
            proposals[index].verdict = self.context.pays(self.cost, cost);
            if proposals[index].is_open() && best.is_none_or(|(_, lowest)| cost < lowest) {
                best = Some((index, cost));
            }
        }
        Ok(best.map(|(index, _)| index))
    }

    /// With `deep`, the partial aggregate is pushed further in its turn.
    fn apply(&self, candidate: &Candidate, deep: bool) -> Result<Query, Reason> {
        let mut refine = |aggregate: Plan| {
            let (pushed, decisions) =
                journal::draft(|| deep.then(|| optimize(self.context, &aggregate)).flatten());
            let matters =
                |d: &Decision| d.taken() || matches!(d.reason(), Some(Reason::Internal(_)));
            journal::keep(decisions.into_iter().filter(matters).collect());
            pushed.unwrap_or(aggregate)
        };
        Ok(candidate.apply(place(
            &candidate.partial,
            &candidate.site.node,
            &mut refine,
        )?)?)
    }
}

impl Proposal {
    fn is_open(&self) -> bool {
        self.candidate.is_ok() && self.verdict.is_ok()
    }

    fn decision(&self, aggregate: &Aggregate) -> Decision {
        let mut push = Push {
            input: tables(&self.site.node),
            ..Push::default()
        };
        (push.rows_before, push.rows_after) = self.rows.unzip();
        if let Ok(Candidate {
            partial, join_keys, ..
        }) = &self.candidate
        {
            push.join_columns = partial.keys[..*join_keys].to_vec();
            (push.keys, push.aggregates) = (partial.keys.clone(), partial.calls.clone());
        }
        let reason = self
            .candidate
            .as_ref()
            .err()
            .or(self.verdict.as_ref().err());
        Decision::new(NAME, subject(aggregate), reason.cloned()).with_push(push)
    }
}

fn summed(query: &Query) -> Vec<&Expr> {
    query
        .measures
        .iter()
        .flat_map(|measure| measure.arguments())
        .collect()
}

/// The rule that stands in for statistics. It takes only the shape of a fact table and
/// its dimensions: one input holds what is aggregated, is grouped by one join column
/// that is not its own key, and meets only inner equijoins with unfiltered inputs.
fn is_cautious(
    query: &Query,
    Candidate {
        site,
        partial,
        join_keys,
        ..
    }: &Candidate,
) -> bool {
    let is_filtered = |leaf: &Plan| {
        any_node(leaf, |node| match node {
            LogicalPlan::TableScan(scan) => !scan.filters.is_empty(),
            _ => matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Limit(_)),
        })
    };
    let is_plain = |node: &LogicalPlan| matches!(node, LogicalPlan::Join(join) if join.join_type == JoinType::Inner && !join.on.is_empty() && join.filter.is_none());
    is_leaf(&site.node)
        && (partial.keys.len(), *join_keys) == (1, 1)
        && summed(query)
            .iter()
            .all(|arg| !arg.any_column_refs() || is_within(arg, site.node.schema()))
        && !is_unique(&site.node, &partial.keys)
        && site.path.iter().all(|(node, _)| is_plain(node))
        && leaves(&query.root)
            .iter()
            .all(|leaf| Arc::ptr_eq(leaf, &site.node) || !is_filtered(leaf))
}
