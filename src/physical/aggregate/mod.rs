//! A faster operator for aggregates, and above all for early ones.
//!
//! ```text
//! HashJoinExec                                 HashJoinExec
//!   AggregateExec: mode=FinalPartitioned         EagerAggregateExec: mode=Early
//!     RepartitionExec: Hash               =>       DataSourceExec
//!       AggregateExec: mode=Partial
//!         DataSourceExec
//! ```
//!
//! The aggregate above the joins merges repeats of a group anyway. So an early aggregate needs
//! no shuffle and no final step, can emit its groups whenever its table is full, and can pass
//! rows on when they do not shrink. That holds provided that:
//!
//! 1. the next aggregate above is its upper half, as their [names](Halves) say;
//! 2. no operator above relies on the shuffle.
//!
//! Any other aggregate keeps its steps, and takes the operator if its keys can be packed or
//! it has grouping sets.
//!
//! The rule runs last, so DataFusion's rules see only their own operator.

mod exec;
mod sets;
mod stream;
pub(super) mod table;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::sanity_checker::SanityCheckPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;

use super::batches::Plan;
use super::groups::Words;
use super::shared;
use super::substitute::{operator_rule, unchanged};
use crate::EagerOptions;
use crate::algebra::names::Halves;
use exec::{Grouping, streams};
use stream::Duty;

operator_rule! {
    /// Swaps the operator in.
    AggregateOperator, "eager_aggregate_operator", rewrite
}

fn rewrite(plan: Plan, options: &EagerOptions, config: &ConfigOptions) -> Result<Plan> {
    if !options.aggregate_operator {
        return Ok(plan);
    }
    let plan = without_final_steps(Arc::clone(&plan), config).unwrap_or(plan);
    plan.transform_up(|node| {
        Ok(with_packed_keys(&node).map_or(Transformed::no(node), Transformed::yes))
    })
    .data()
}

/// `node`, if it is an aggregate of DataFusion's that the operator can compute.
fn plain(node: &Plan) -> Option<&AggregateExec> {
    let aggregate = unchanged::<AggregateExec>(node)?;
    let (keys, mut calls) = (aggregate.group_expr(), aggregate.aggr_expr().iter());
    let is_plain = !keys.is_empty()
        && (!keys.has_grouping_set() || *aggregate.mode() == AggregateMode::Partial)
        && aggregate.limit_options().is_none()
        && !streams(aggregate)
        && calls.all(|call| {
            call.groups_accumulator_supported()
                && !call.is_distinct()
                && call.order_bys().is_empty()
        });
    is_plain.then_some(aggregate)
}

fn with_packed_keys(node: &Plan) -> Option<Plan> {
    let aggregate = plain(node)?;
    let (schema, keys) = (node.schema(), aggregate.group_expr().expr().len());
    let mut keys = schema.fields().iter().take(keys);
    let duty = match aggregate.mode() {
        AggregateMode::Partial => Duty::Partial,
        AggregateMode::PartialReduce => return None,
        _ => Duty::Complete,
    };
    (aggregate.group_expr().has_grouping_set() || keys.all(|key| Words::can_hold(key.data_type())))
        .then(|| Grouping::plan(aggregate.clone(), duty))
}

/// `plan` with each early aggregate in one step, where the plan is valid so.
fn without_final_steps(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    let is_valid = |plan: &Plan| {
        SanityCheckPlan::new()
            .optimize(Arc::clone(plan), config)
            .is_ok()
    };
    let mut early = vec![];
    find_early(&plan, None, &mut early);
    // Parents first, since replacing a node gives those above it new addresses.
    early.into_iter().try_fold(plan, |plan, old| {
        let Some(new) = in_one_step(&old)? else {
            return Ok(plan);
        };
        let replace = |node| match Arc::ptr_eq(&node, &old) {
            true => Ok(Transformed::complete(Arc::clone(&new))),
            false => Ok(Transformed::no(node)),
        };
        let replaced = Arc::clone(&plan).transform_down(replace).data();
        Ok(replaced.ok().filter(is_valid).unwrap_or(plan))
    })
}

/// Lists the last step of each early aggregate whose upper half is the next aggregate above.
#[recursive::recursive]
fn find_early(node: &Plan, mut above: Option<Halves>, found: &mut Vec<Plan>) {
    if let Some(aggregate) = node.downcast_ref::<AggregateExec>() {
        let mut calls = aggregate.aggr_expr().iter().map(|call| call.name());
        if above.is_some_and(|halves| calls.clone().any(|name| halves.is_early(name))) {
            found.push(Arc::clone(node));
        }
        above = calls.find_map(Halves::merged_by);
    }
    // The other uses of shared rows may need each group once.
    above = above.filter(|_| node.name() != shared::NAME);
    for input in node.children() {
        find_early(input, above, found);
    }
}

/// The aggregate that ends in `node`, with each partition grouped on its own.
fn in_one_step(node: &Plan) -> Result<Option<Plan>> {
    let Some(first) = plain(node).and_then(|last| first_step(node, last)) else {
        return Ok(None);
    };
    let stock = AggregateExec::try_new(
        AggregateMode::SinglePartitioned,
        first.group_expr().clone(),
        first.aggr_expr().to_vec(),
        first.filter_expr().to_vec(),
        Arc::clone(first.input()),
        first.input_schema(),
    )?;
    Ok((stock.schema() == node.schema()).then(|| Grouping::plan(stock, Duty::Early)))
}

fn first_step<'a>(node: &'a Plan, last: &'a AggregateExec) -> Option<&'a AggregateExec> {
    if matches!(
        last.mode(),
        AggregateMode::Single | AggregateMode::SinglePartitioned
    ) {
        return plain(node);
    }
    let exchange = last.input();
    let is_exchange = exchange.is::<RepartitionExec>() || exchange.is::<CoalescePartitionsExec>();
    let first = plain(exchange.children().pop().filter(|_| is_exchange)?)?;
    (*first.mode() == AggregateMode::Partial && !first.group_expr().has_grouping_set())
        .then_some(first)
}
