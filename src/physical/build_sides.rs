//! Carries the cost model's choice of build sides into the physical plan.
//!
//! DataFusion's `JoinSelection` picks build sides from estimates of its own, which
//! take every filter to keep a fifth of its rows and no aggregate to shrink. Where
//! the cost model knows every table of a query, its choices are applied instead.

use std::any::Any;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Join, JoinType, LogicalPlan};
use datafusion::physical_optimizer::{PhysicalOptimizerContext, PhysicalOptimizerRule};
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode,
};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use crate::EagerOptions;
use crate::algebra::keys::is_unique;
use crate::algebra::lineage::peel;
use crate::algebra::plan::{Plan, inputs, own_subqueries};
use crate::cost::{Estimate, Estimator, work};
use crate::options::runs_on_cluster;
use crate::statistics::Snapshot;
use crate::workarounds::hazards::hazard;

tokio::task_local! {
    static CHOICES: Choices;
}

/// What a physical join has in common with the logical join that it was planned from.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Signature(JoinType, [Vec<String>; 2]);

impl Signature {
    fn new(kind: JoinType, inputs: [&Schema; 2], extra: [usize; 2]) -> Self {
        let names = [0, 1].map(|side| {
            let fields = inputs[side].fields();
            let own = fields.iter().take(fields.len().saturating_sub(extra[side]));
            own.map(|field| field.name().clone()).collect()
        });
        Self(kind, names)
    }
}

#[derive(Debug, Clone, Copy)]
struct Choice {
    /// Build on the right input.
    swap: bool,
    /// Build one table for all partitions, so that the probe side is not shuffled.
    shared: bool,
}

/// The choices for one query. Joins that look alike are listed inputs first.
#[derive(Debug, Clone, Default)]
pub(crate) struct Choices(HashMap<Signature, VecDeque<Choice>>);

impl Choices {
    pub fn for_plan(plan: &LogicalPlan, statistics: Snapshot, config: &ConfigOptions) -> Self {
        let mut choices = Self::default();
        let applies = EagerOptions::of(config).join_order
            && config.optimizer.join_reordering
            && config.optimizer.prefer_hash_join
            && hazard(plan, config).is_none()
            && !runs_on_cluster(config);
        let (plan, estimator) = (Arc::new(plan.clone()), Estimator::new(statistics));
        match applies && choices.add(&plan, &estimator, config) {
            true => choices,
            false => Self::default(),
        }
    }

    /// Returns whether every join of `plan` could be estimated.
    #[recursive::recursive]
    fn add(&mut self, plan: &Plan, estimator: &Estimator, config: &ConfigOptions) -> bool {
        let below = [inputs(plan), own_subqueries(plan)].concat();
        if !below.iter().all(|input| self.add(input, estimator, config)) {
            return false;
        }
        let LogicalPlan::Join(join) = plan.as_ref() else {
            return true;
        };
        let [left, right] = [&join.left, &join.right].map(|input| estimator.estimate(input));
        let sizes = [&left, &right].map(|input| work::Input {
            rows: input.rows,
            width: input.width(),
        });
        let swap = work::builds_on_right(sizes[0], sizes[1]);
        let unshuffled = (0..2).filter(|side| !is_partitioned(join, *side));
        let unshuffled: Vec<_> = unshuffled.map(|side| sizes[side]).collect();
        let (side, partitions) = (usize::from(swap), config.execution.target_partitions);
        let is_dense = density(join, side, [&left, &right][side])
            .is_some_and(|density| density > config.execution.perfect_hash_join_min_key_density);
        let shared = config.optimizer.hash_join_single_partition_threshold > 0
            && config.optimizer.hash_join_single_partition_threshold_rows > 0
            && work::shares_build(sizes[side], is_dense, &unshuffled, partitions);
        self.0
            .entry(signature(join))
            .or_default()
            .push_back(Choice { swap, shared });
        left.known && right.known
    }

    /// Makes the choices visible to [`BuildSides`] while `planning` runs.
    pub async fn during<T>(self, planning: impl Future<Output = T>) -> T {
        CHOICES.scope(self, planning).await
    }

    /// Gives `None` unless there is a choice for every join of `plan`.
    fn apply(mut self, plan: &Arc<dyn ExecutionPlan>) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let mut complete = !self.0.is_empty();
        let chosen = Arc::clone(plan).transform_up(|node| {
            let Some(kind) = join_type(node.as_ref()).filter(|_| complete) else {
                return Ok(Transformed::no(node));
            };
            let choice = self.take(kind, node.as_ref());
            let is_bounded = node
                .children()
                .iter()
                .all(|input| !input.boundedness().is_unbounded());
            match choice.filter(|_| is_bounded) {
                Some(choice) => choice.apply(node, kind).map(Transformed::yes),
                None => {
                    complete = false;
                    Ok(Transformed::no(node))
                }
            }
        })?;
        Ok(complete.then_some(chosen.data))
    }

    /// The physical planner appends a column to an input for each key that is an expression.
    fn take(&mut self, kind: JoinType, join: &dyn ExecutionPlan) -> Option<Choice> {
        let [left, right] = <[_; 2]>::try_from(join.children())
            .ok()?
            .map(|input| input.schema());
        let keys = join
            .downcast_ref::<HashJoinExec>()
            .map_or(0, |join| join.on().len());
        let mut extras = (0..=keys).flat_map(|l| (0..=keys).map(move |r| [l, r]));
        extras.find_map(|extra| {
            self.0
                .get_mut(&Signature::new(kind, [&left, &right], extra))?
                .pop_front()
        })
    }
}

/// The `rows` of input `side` for each value in the range of its key, if that is one integer.
fn density(join: &Join, side: usize, rows: &Estimate) -> Option<f64> {
    let [(l, r)] = join.on.as_slice() else {
        return None;
    };
    let key = rows
        .column([l, r][side], [&join.left, &join.right][side].schema())
        .profile;
    let (low, high) = key.range.filter(|_| key.discrete)?;
    Some(rows.rows / (high - low + 1.0))
}

/// Whether input `side` comes from an aggregate by the join's keys, which has shuffled it already.
fn is_partitioned(join: &Join, side: usize) -> bool {
    let input = [&join.left, &join.right][side];
    let keys: Vec<_> = join.on.iter().map(|(l, r)| [l, r][side].clone()).collect();
    matches!(peel(input).0.as_ref(), LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.len() == keys.len())
        && is_unique(input, &keys)
}

fn signature(join: &Join) -> Signature {
    let inputs = [&join.left, &join.right].map(|input| input.schema().as_arrow());
    Signature::new(join.join_type, inputs, [0, 0])
}

fn join_type(plan: &dyn ExecutionPlan) -> Option<JoinType> {
    (plan
        .downcast_ref::<HashJoinExec>()
        .map(|join| *join.join_type()))
    .or_else(|| {
        plan.downcast_ref::<NestedLoopJoinExec>()
            .map(|join| *join.join_type())
    })
    .or_else(|| plan.is::<CrossJoinExec>().then_some(JoinType::Inner))
}

impl Choice {
    fn apply(self, plan: Arc<dyn ExecutionPlan>, kind: JoinType) -> Result<Arc<dyn ExecutionPlan>> {
        let swap = self.swap && kind.supports_swap();
        if let Some(join) = plan
            .downcast_ref::<HashJoinExec>()
            .filter(|join| !join.null_aware)
        {
            let mode = match *join.partition_mode() {
                PartitionMode::Auto if self.shared => PartitionMode::CollectLeft,
                PartitionMode::Auto => PartitionMode::Partitioned,
                required => required,
            };
            return match swap {
                true => join.swap_inputs(mode),
                false => Ok(Arc::new(join.builder().with_partition_mode(mode).build()?)),
            };
        }
        match (
            plan.downcast_ref::<NestedLoopJoinExec>(),
            plan.downcast_ref::<CrossJoinExec>(),
        ) {
            (Some(join), _) if swap => join.swap_inputs(),
            (_, Some(join)) if swap => join.swap_inputs(),
            _ => Ok(plan),
        }
    }
}

/// Stands in for the session's `join_selection`, which still runs, but without its
/// swaps where [`Choices`] covers the plan.
#[derive(Debug)]
pub(crate) struct BuildSides(Arc<dyn PhysicalOptimizerRule + Send + Sync>);

impl BuildSides {
    pub fn wrap(rule: &mut Arc<dyn PhysicalOptimizerRule + Send + Sync>) {
        if rule.name() == "join_selection" && !(rule.as_ref() as &dyn Any).is::<Self>() {
            *rule = Arc::new(Self(Arc::clone(rule)));
        }
    }

    fn choose(
        &self,
        plan: &Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Option<Arc<dyn ExecutionPlan>> {
        let chosen = CHOICES.try_with(Choices::clone).ok()?.apply(plan).ok()??;
        let mut config = config.clone();
        config.optimizer.join_reordering = false;
        // Exchanging inputs can change whose metadata the result has.
        let chosen = self.0.optimize(chosen, &config).ok()?;
        (chosen.schema() == plan.schema()).then_some(chosen)
    }
}

impl PhysicalOptimizerRule for BuildSides {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.choose(&plan, config)
            .map_or_else(|| self.0.optimize(plan, config), Ok)
    }

    fn optimize_with_context(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        context: &dyn PhysicalOptimizerContext,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let chosen = self.choose(&plan, context.config_options());
        chosen.map_or_else(|| self.0.optimize_with_context(plan, context), Ok)
    }

    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }
}
