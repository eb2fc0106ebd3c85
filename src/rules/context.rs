//! What the cost-based rules share: their surroundings, and how they walk a plan.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::hazard;
use crate::algebra::expr::subquery;
use crate::algebra::fallible::{divisor, harden};
use crate::algebra::lineage::has_grouping_sets;
use crate::algebra::names::Names;
use crate::algebra::nulls::with_true_nullability;
use crate::algebra::plan::{Plan, any_expr, any_node, inputs, scope, with_inputs};
use crate::cost::{Estimate, Estimator};
use crate::explain::{Reason, journal};
use crate::statistics::Snapshot;
use crate::{Eager, EagerOptions};

/// A rewrite must promise to cost at most this share of the original. Smaller gains
/// are within the error of the estimates.
const CLEAR_GAIN: f64 = 0.9;

/// The share of a memory limit that a rewrite may add to what the query needed anyway.
const SPARE_MEMORY: f64 = 0.05;

tokio::task_local! {
    static LOADED: Snapshot;
}

/// Runs rules with statistics that were loaded for the query.
pub(crate) fn with_statistics<T>(statistics: Snapshot, rules: impl FnOnce() -> T) -> T {
    LOADED.sync_scope(statistics, rules)
}

/// Whether `plan` has anything that statistics could help to decide.
pub(crate) fn has_choices(plan: &LogicalPlan) -> bool {
    let (mut unions, mut aggregates) = (false, false);
    any_node(plan, |node| match node {
        LogicalPlan::Join(_) | LogicalPlan::Subquery(_) => true,
        LogicalPlan::Aggregate(aggregate) => {
            aggregates = true;
            has_grouping_sets(&aggregate.group_expr)
        }
        _ => {
            unions |= matches!(node, LogicalPlan::Union(_));
            unions && aggregates
        }
    })
}

/// One run of one rule.
pub(crate) struct Context<'a> {
    pub eager: &'a Eager,
    pub config: &'a dyn OptimizerConfig,
    pub options: EagerOptions,
    pub estimator: Estimator,
    pub names: Names,
}

impl<'a> Context<'a> {
    /// Runs `rewrite`, which gives `None` for no change, on the whole of `plan`. An
    /// error leaves the plan as it was: the query does not need this rule.
    pub fn run(
        name: &'static str,
        eager: &'a Eager,
        config: &'a dyn OptimizerConfig,
        plan: LogicalPlan,
        rewrite: impl FnOnce(&Self, &Plan) -> Result<Option<LogicalPlan>>,
    ) -> Transformed<LogicalPlan> {
        let options = EagerOptions::of(&config.options());
        if is_preparing(config) {
            return Transformed::no(plan);
        }
        let statistics = match LOADED.try_with(Snapshot::clone) {
            Ok(loaded) => loaded,
            Err(_) if !has_choices(&plan) => Snapshot::default(),
            Err(_) => match eager.finder(&options).at_hand(&plan) {
                // The query planner will load the rest, and run the rule then.
                (_, true) if !options.force && eager.has_planner() => return Transformed::no(plan),
                (at_hand, _) => at_hand,
            },
        };
        if is_correlated(&plan) {
            return Transformed::no(plan);
        }
        if let Some(hazard) = hazard(&plan, &config.options()) {
            journal::note(
                name,
                || "the query".into(),
                Some(Reason::Unsupported(hazard)),
            );
            return Transformed::no(plan);
        }
        let (estimator, names) = (Estimator::new(statistics), Names::new_to(&plan));
        let context = Self {
            eager,
            config,
            options,
            estimator,
            names,
        };
        let plan = Arc::new(plan);
        match journal::draft(|| rewrite(&context, &plan)?.map(harden_conditions).transpose()) {
            (Ok(rewritten), decisions) => {
                journal::keep(decisions);
                if let Some(rewritten) = rewritten {
                    return Transformed::yes(rewritten);
                }
            }
            (Err(error), _) => journal::note(name, || "the query".into(), Some(error.into())),
        }
        drop(context);
        Transformed::no(Arc::unwrap_or_clone(plan))
    }

    /// Whether a rewrite that takes the work from `before` to `after` is worth it.
    pub fn pays(&self, before: f64, after: f64) -> Result<(), Reason> {
        match self.options.force || after < before * CLEAR_GAIN {
            true => Ok(()),
            false => Err(Reason::NotCheaper(after / before.max(1.0))),
        }
    }

    /// Whether a plan that needs `after` in place of `before` is as sure to fit in memory.
    pub fn fits(&self, before: f64, after: &Estimate) -> Result<(), Reason> {
        match self.eager.memory_limit() {
            Some(limit) if !after.known || after.memory > before + limit as f64 * SPARE_MEMORY => {
                Err(Reason::MemoryLimit)
            }
            _ => Ok(()),
        }
    }

    /// Runs `rules` of DataFusion's once each on a rewritten plan, then prunes its
    /// columns. There may be no later optimizer pass to do it.
    pub fn tidy(&self, plan: Plan, rules: &[&dyn OptimizerRule]) -> Result<LogicalPlan> {
        let prune: &dyn OptimizerRule = &OptimizeProjections::new();
        let mut rules = rules.iter().chain([&prune]);
        let tidied = rules.try_fold(Arc::unwrap_or_clone(plan), |plan, rule| {
            self.apply(*rule, plan)
        })?;
        Ok(with_true_nullability(&tidied)?.unwrap_or(tidied))
    }

    /// Runs one of DataFusion's rules once.
    pub fn apply(&self, rule: &dyn OptimizerRule, plan: LogicalPlan) -> Result<LogicalPlan> {
        let rewrite = |node| rule.rewrite(node, self.config);
        let rewritten = match rule.apply_order() {
            Some(ApplyOrder::TopDown) => plan.transform_down_with_subqueries(rewrite),
            Some(ApplyOrder::BottomUp) => plan.transform_up_with_subqueries(rewrite),
            None => rewrite(plan),
        };
        Ok(rewritten?.data)
    }
}

/// `PREPARE` optimizes before types are coerced. `EXECUTE` optimizes again, after.
pub(super) fn is_preparing(config: &dyn OptimizerConfig) -> bool {
    config.function_registry().is_none() && config.query_execution_start_time().is_none()
}

/// A rewritten plan has other batches, on which a guard by AND or OR may stop working.
fn harden_conditions(plan: LogicalPlan) -> Result<LogicalPlan> {
    let divides = |expr: &Expr| divisor(expr).is_some();
    if !any_node(&plan, |node| any_expr(node, divides)) {
        return Ok(plan);
    }
    let hardened = plan.transform_up_with_subqueries(|node| {
        if !matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_))
            || !any_expr(&node, divides)
        {
            return Ok(Transformed::no(node));
        }
        let schema = scope(&node)?;
        node.map_expressions(|expr| harden(expr, &schema))
    });
    Ok(hardened?.data)
}

/// A correlated subquery refers to columns by name, which a rewrite could change.
/// DataFusion either makes it a join in a later pass, or cannot run it.
fn is_correlated(plan: &LogicalPlan) -> bool {
    any_node(
        plan,
        |node| matches!(node, LogicalPlan::Subquery(subquery) if !subquery.outer_ref_columns.is_empty()),
    )
}

/// Applies `rewrite` to the inputs and subqueries of `plan`, and gives `None` if it
/// changed none. Untouched inputs keep their address, and so their cached estimate.
///
/// Recursive queries are left alone: their inputs run many times, on unknown rows.
pub(super) fn map_inputs(
    plan: &Plan,
    mut rewrite: impl FnMut(&Plan) -> Result<Option<Plan>>,
) -> Result<Option<Plan>> {
    if matches!(plan.as_ref(), LogicalPlan::RecursiveQuery(_)) {
        return Ok(None);
    }
    let old = inputs(plan);
    let new = old.iter().map(&mut rewrite).collect::<Result<Vec<_>>>()?;
    let mut changed = None;
    if new.iter().any(Option::is_some) {
        let inputs = new
            .into_iter()
            .zip(old)
            .map(|(new, old)| new.unwrap_or(old));
        changed = Some(with_inputs(plan, inputs.collect())?);
    }
    if any_expr(plan, |expr| subquery(expr).is_some()) {
        let node = LogicalPlan::clone(changed.as_ref().unwrap_or(plan));
        let mapped = node.map_subqueries(|wrapper| match wrapper {
            LogicalPlan::Subquery(subquery) => Ok(match rewrite(&subquery.subquery)? {
                Some(new) => Transformed::yes(LogicalPlan::Subquery(subquery.with_plan(new))),
                None => Transformed::no(LogicalPlan::Subquery(subquery)),
            }),
            other => Ok(Transformed::no(other)),
        })?;
        if mapped.transformed {
            changed = Some(Arc::new(mapped.data));
        }
    }
    Ok(changed)
}

/// Applies `rewrite` to each node of `plan`, inputs first.
#[recursive::recursive]
pub(super) fn bottom_up(
    plan: &Plan,
    rewrite: &mut dyn FnMut(&Plan) -> Result<Option<Plan>>,
) -> Result<Option<Plan>> {
    let below = map_inputs(plan, |input| bottom_up(input, rewrite))?;
    Ok(rewrite(below.as_ref().unwrap_or(plan))?.or(below))
}

/// Declares a public rule that runs `$rewrite` when the option `$switch` is on.
macro_rules! cost_based_rule {
    ($(#[$doc:meta])+ $rule:ident, $switch:ident, $rewrite:path) => {
        $(#[$doc])+
        #[derive(Debug, Default)]
        pub struct $rule($crate::Eager);

        impl $rule {
            /// The rule on its own.
            pub fn new() -> Self {
                Self::default()
            }
        }

        impl From<&$crate::Eager> for $rule {
            fn from(eager: &$crate::Eager) -> Self {
                Self(eager.clone())
            }
        }

        impl datafusion::optimizer::OptimizerRule for $rule {
            fn name(&self) -> &str {
                NAME
            }

            fn rewrite(
                &self,
                plan: datafusion::logical_expr::LogicalPlan,
                config: &dyn datafusion::optimizer::OptimizerConfig,
            ) -> datafusion::common::Result<
                datafusion::common::tree_node::Transformed<datafusion::logical_expr::LogicalPlan>,
            > {
                let options = $crate::EagerOptions::of(&config.options());
                Ok(match options.enabled && options.$switch {
                    true => $crate::rules::context::Context::run(NAME, &self.0, config, plan, $rewrite),
                    false => datafusion::common::tree_node::Transformed::no(plan),
                })
            }
        }
    };
}
pub(super) use cost_based_rule;
