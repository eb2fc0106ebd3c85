//! Shards: sends filters, projections and partial aggregates to federated sources.
//!
//! datafusion-federation seals each part of a plan that lies in one source before
//! DataFusion has pushed anything into it. [`RemoteScans`] gets there first, and keeps
//! those parts open as tables. [`ShardAggregation`] then moves aggregates into them.

mod calls;
mod partial;
mod portable;
mod remote;
mod scans;

use datafusion::common::Result;
use datafusion::logical_expr::{Aggregate, LogicalPlan};

use super::aggregation::placement::{is_union, place};
use super::aggregation::query::{Candidate, Query};
use super::aggregation::site::Site;
use super::aggregation::{is_split, rewrite_each, subject};
use super::context::{Context, cost_based_rule};
use crate::algebra::expr::uses;
use crate::algebra::join_tree::{core, is_leaf};
use crate::algebra::names::Label;
use crate::algebra::plan::Plan;
use crate::explain::{Decision, Push, Reason, journal};
use remote::Remote;
pub(crate) use scans::FEDERATION;
pub use scans::RemoteScans;

const NAME: &str = "eager_shard_aggregation";

cost_based_rule! {
    /// Has each federated source aggregate its own rows, so that only groups cross
    /// the network. It acts on the tables that [`RemoteScans`] leaves.
    ///
    /// ```text
    /// SELECT k, avg(x) FROM (SELECT * FROM east UNION ALL SELECT * FROM west) GROUP BY k
    ///
    /// Aggregate: k; avg(x)            Aggregate: k; sum(s) / sum(n)
    ///   Union                    =>     Union
    ///     east: SELECT k, x               east: SELECT k, sum(x) s, count(x) n GROUP BY k
    ///     west: SELECT k, x               west: SELECT k, sum(x) s, count(x) n GROUP BY k
    /// ```
    ///
    /// The split is that of [`EagerAggregation`](super::EagerAggregation), and is sound
    /// for the same reasons, below joins as well. A source is asked only for SUM, COUNT,
    /// MIN and MAX, and only for expressions to which it gives DataFusion's value. For
    /// any other key, filter, MIN or MAX it groups by the operands, and the coordinator
    /// does the rest. A branch that needs more, such as an accumulator's state, sends its rows.
    ///
    /// A row costs far more to ship than to group, so the rule asks for no statistics.
    /// It leaves out only an input that looks like a dimension.
    ShardAggregation, shard_aggregation, rewrite
}

fn rewrite(context: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    match Label::Remote.is_in(plan) {
        true => rewrite_each(context, plan, optimize),
        false => Ok(None),
    }
}

fn optimize(context: &Context, plan: &Plan) -> Option<Plan> {
    let LogicalPlan::Aggregate(aggregate) = plan.as_ref() else {
        return None;
    };
    if is_split(&aggregate.input) || sources(&aggregate.input).is_empty() {
        return None;
    }
    push_all(context, aggregate).unwrap_or_else(|reason| {
        journal::note(NAME, || subject(aggregate), Some(reason));
        None
    })
}

/// Pushes `aggregate` to each remote input of its joins that can take it.
fn push_all(context: &Context, aggregate: &Aggregate) -> Result<Option<Plan>, Reason> {
    let mut query = take_apart(context, aggregate)?;
    let written = query.clone();
    let mut pushed = false;
    for index in 0..inputs(&written).len() {
        let Some(site) = inputs(&query).into_iter().nth(index) else {
            break;
        };
        let mut push = Push {
            input: sources(&site.node),
            ..Push::default()
        };
        if push.input.is_empty() {
            continue;
        }
        let name = context.names.next(Label::Partial);
        let outcome = query.candidate(&site, &name, &context.options);
        let outcome = outcome.and_then(|candidate| {
            push.join_columns = candidate.partial.keys[..candidate.join_keys].to_vec();
            push.keys = candidate.partial.keys.clone();
            push.aggregates = candidate.partial.calls.clone();
            match is_dimension(&written, &site) && !context.options.force {
                true => Err(Reason::Dimension),
                false => send(context, &candidate),
            }
        });
        let reason = outcome.as_ref().err().cloned();
        journal::record(|| Decision::new(NAME, subject(aggregate), reason).with_push(push));
        if let Ok(next) = outcome {
            (query, pushed) = (next, true);
        }
    }
    Ok(pushed.then(|| query.build()).transpose()?)
}

/// An ungrouped MIN or MAX of floats is kept out of grouped partials, which treat NaN
/// differently. Partials with no keys are not grouped, so they can compute it.
fn take_apart(context: &Context, aggregate: &Aggregate) -> Result<Query, Reason> {
    let query = Query::over_any_input(aggregate, true, context)?;
    let has_no_keys = |site: &Site| {
        let candidate = query.candidate(site, "", &context.options);
        site.path.is_empty() && candidate.is_ok_and(|found| found.partial.keys.is_empty())
    };
    match !aggregate.group_expr.is_empty() || inputs(&query).iter().all(has_no_keys) {
        true => Ok(query),
        false => Query::over_any_input(aggregate, false, context),
    }
}

/// The leaves of the query's join tree. A push changes neither their number nor their order.
fn inputs(query: &Query) -> Vec<Site> {
    let mut sites = Site::all(&query.root);
    sites.retain(|site| is_leaf(&site.node));
    sites
}

/// The remote tables whose rows reach `plan` through nothing but joins and unions.
#[recursive::recursive]
fn sources(plan: &LogicalPlan) -> Vec<String> {
    match core(plan) {
        node @ (LogicalPlan::Join(_) | LogicalPlan::Union(_)) => {
            node.inputs().into_iter().flat_map(sources).collect()
        }
        node => Remote::behind(node)
            .filter(|remote| !remote.is_grouped())
            .map_or(vec![], |remote| vec![remote.name().to_owned()]),
    }
}

/// A table that is sharded, or that only filters, is never taken for a dimension.
fn is_dimension(query: &Query, site: &Site) -> bool {
    let mut arguments: Vec<_> = query.measures.iter().flat_map(|m| m.arguments()).collect();
    arguments.retain(|argument| argument.any_column_refs());
    let is_aggregated = arguments.iter().any(|arg| uses(arg, site.node.schema()));
    !(is_aggregated || arguments.is_empty() || site.filters || is_union(&site.node))
}

/// The query after `candidate`, provided that at least one source takes its share.
fn send(context: &Context, candidate: &Candidate) -> Result<Query, Reason> {
    let (mut any_sent, mut refusal) = (false, Reason::Unsupported("this input of a source"));
    let mut refine = |branch: Plan| {
        let sent = partial::send(&branch, &context.names).unwrap_or_else(|reason| {
            refusal = reason;
            None
        });
        let sent = sent.or_else(|| is_nested(&branch).then(|| optimize(context, &branch))?);
        any_sent |= sent.is_some();
        sent.unwrap_or(branch)
    };
    let early = place(&candidate.partial, &candidate.site.node, &mut refine)?;
    match (any_sent, refusal) {
        (false, reason) | (_, reason @ Reason::Internal(_)) => Err(reason),
        (true, _) => Ok(candidate.apply(early)?),
    }
}

/// Whether the aggregate of one branch is in turn over a join or a union that can be split.
fn is_nested(branch: &LogicalPlan) -> bool {
    matches!(branch, LogicalPlan::Aggregate(Aggregate { input, .. })
        if is_union(input) || matches!(core(input), LogicalPlan::Join(_)))
}
