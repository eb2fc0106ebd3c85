//! Hides the constants of an input from the operator that pads it with NULLs.
//!
//! See [`crate::workarounds::pinned_columns`] for the fault. Grouping sets must
//! not see an order either: see [`crate::workarounds::sorted_grouping_sets`].

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, PlanProperties};

use super::relay::{Relay, RelayExec};
use crate::EagerOptions;
use crate::algebra::joins::Role;
use crate::options::runs_on_cluster;
use crate::workarounds::sorted_grouping_sets::has_several_sets;

pub(super) const NO_CONSTANTS: &str = "NoConstantsExec";

/// Must run before the rules that drop sorts and shuffles.
#[derive(Debug)]
pub(crate) struct PaddedConstants;

impl PhysicalOptimizerRule for PaddedConstants {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !EagerOptions::of(config).enabled || runs_on_cluster(config) {
            return Ok(plan);
        }
        plan.transform_up(hide).data()
    }

    fn name(&self) -> &str {
        "eager_padded_constants"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn hide(node: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    let inputs = node
        .children()
        .into_iter()
        .zip(padded_inputs(node.as_ref()));
    let pads_constant = Vec::from_iter(inputs.map(|(input, is_padded)| {
        is_padded && !input.equivalence_properties().constants().is_empty()
    }));
    let hides_order = has_several_sets(node.as_ref()) && !node.boundedness().is_unbounded();
    let behind = |plan, is_needed| match is_needed {
        true => Transformed::yes(RelayExec::plan(NoConstants { hides_order }, plan)),
        false => Transformed::no(plan),
    };
    // A merge join needs no sort by a constant, so its inputs keep theirs and its output loses them.
    if node.is::<SortMergeJoinExec>() {
        return Ok(behind(node, pads_constant.contains(&true)));
    }
    let mut pads_constant = pads_constant.into_iter();
    node.map_children(|input| {
        Ok(behind(
            input,
            hides_order || pads_constant.next() == Some(true),
        ))
    })
}

/// For each input of `node`, whether `node` may put NULLs in place of its columns.
fn padded_inputs(node: &dyn ExecutionPlan) -> Vec<bool> {
    let kind = if let Some(join) = node.downcast_ref::<HashJoinExec>() {
        *join.join_type()
    } else if let Some(join) = node.downcast_ref::<NestedLoopJoinExec>() {
        *join.join_type()
    } else if let Some(join) = node.downcast_ref::<SortMergeJoinExec>() {
        join.join_type()
    } else {
        let aggregate = node.downcast_ref::<AggregateExec>();
        return vec![aggregate.is_some_and(|node| node.group_expr().has_grouping_set())];
    };
    Role::of(kind).map(|role| role.padded).to_vec()
}

#[derive(Debug, Clone)]
struct NoConstants {
    hides_order: bool,
}

impl Relay for NoConstants {
    const NAME: &'static str = NO_CONSTANTS;
    // Below, a sort by a constant would be dropped, and above it would then be missing.
    const SORTS_BELOW: bool = false;

    fn details(&self) -> Option<String> {
        self.hides_order.then(|| "and no order".to_owned())
    }

    fn properties(&self, input: &Arc<PlanProperties>) -> Arc<PlanProperties> {
        let known = input.equivalence_properties();
        let orders = known
            .oeq_class()
            .iter()
            .filter(|_| !self.hides_order)
            .cloned();
        let kept = EquivalenceProperties::new_with_orderings(Arc::clone(known.schema()), orders);
        Arc::new(PlanProperties::clone(input).with_eq_properties(kept))
    }
}
