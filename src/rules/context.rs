//! What the cost-based rules share: their surroundings, and how they walk a plan.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::host::Host;
use crate::EagerOptions;
use crate::algebra::aggregate::has_distinct_groups;
use crate::algebra::lineage::has_grouping_sets;
use crate::algebra::names::Names;
use crate::algebra::plan::{Plan, any_node};
use crate::cost::{Estimate, Estimator};
use crate::declare::is_preparing;
use crate::explain::{Reason, journal};
use crate::statistics::Snapshot;
use crate::workarounds::hazards::hazard;
use crate::workarounds::nullability::{unless_by_case, with_true_nullability};
use crate::workarounds::short_circuits::harden_conditions;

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
            has_grouping_sets(&aggregate.group_expr) || has_distinct_groups(aggregate)
        }
        _ => {
            unions |= matches!(node, LogicalPlan::Union(_));
            unions && aggregates
        }
    })
}

/// One run of one rule.
pub(crate) struct Context<'a> {
    pub host: &'a Host,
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
        host: &'a Host,
        config: &'a dyn OptimizerConfig,
        plan: LogicalPlan,
        rewrite: impl FnOnce(&Self, &Plan) -> Result<Option<LogicalPlan>>,
    ) -> Transformed<LogicalPlan> {
        let options = EagerOptions::of(&config.options());
        if is_preparing(config) {
            return Transformed::no(plan);
        }
        let finder = host.finder(&config.options());
        let statistics = match LOADED.try_with(Snapshot::clone) {
            Ok(loaded) => loaded,
            Err(_) if !has_choices(&plan) => Snapshot::default(),
            // The query planner will load the rest, and run the rule then.
            Err(_) if host.has_planner() && finder.could_load(&plan) => {
                return Transformed::no(plan);
            }
            Err(_) => finder.at_hand(&plan),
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
        let (estimator, names) = (
            Estimator::new(statistics, &config.options()),
            Names::new_to(&plan),
        );
        let context = Self {
            host,
            config,
            options,
            estimator,
            names,
        };
        let plan = Arc::new(plan);
        match journal::draft(|| rewrite(&context, &plan)?.map(repair).transpose()) {
            (Ok(rewritten), decisions) => {
                journal::keep(decisions);
                if let Some(rewritten) = rewritten {
                    return Transformed::yes(rewritten);
                }
            }
            (Err(error), _) => {
                let reason = unless_by_case(error.into(), &plan);
                journal::note(name, || "the query".into(), Some(reason));
            }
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
        self.has_room_for(if after.known {
            after.memory - before
        } else {
            f64::INFINITY
        })
    }

    /// Whether a query is as sure to fit in memory with so many more `bytes`.
    pub fn has_room_for(&self, bytes: f64) -> Result<(), Reason> {
        match self.host.memory_limit() {
            Some(limit) if bytes > limit as f64 * SPARE_MEMORY => Err(Reason::MemoryLimit),
            _ => Ok(()),
        }
    }

    /// Runs `rules` of DataFusion's once each on a rewritten plan, then prunes its
    /// columns. There may be no later optimizer pass to do it.
    pub fn tidy(&self, plan: Plan, rules: &[&dyn OptimizerRule]) -> Result<LogicalPlan> {
        let prune: &dyn OptimizerRule = &OptimizeProjections::new();
        let mut rules = rules.iter().chain([&prune]);
        rules.try_fold(Arc::unwrap_or_clone(plan), |plan, rule| {
            self.apply(*rule, plan)
        })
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

/// Mends what DataFusion could not run in a rewritten plan.
fn repair(plan: LogicalPlan) -> Result<LogicalPlan> {
    harden_conditions(with_true_nullability(&plan)?.unwrap_or(plan))
}

/// A correlated subquery refers to columns by name, which a rewrite could change.
/// DataFusion either makes it a join in a later pass, or cannot run it.
fn is_correlated(plan: &LogicalPlan) -> bool {
    any_node(
        plan,
        |node| matches!(node, LogicalPlan::Subquery(subquery) if !subquery.outer_ref_columns.is_empty()),
    )
}

/// Declares a public rule that runs `$rewrite` on the whole plan, with a [`Context`].
macro_rules! cost_based_rule {
    ($(#[$doc:meta])+ $rule:ident, $switch:ident, $rewrite:path) => {
        $(#[$doc])+
        #[derive(Debug, Default)]
        pub struct $rule(pub(crate) $crate::rules::Host);

        impl $rule {
            /// The rule on its own.
            #[allow(dead_code, reason = "one rule is not exported")]
            pub fn new() -> Self {
                Self::default()
            }
        }

        $crate::declare::optimizer_rule!($rule, $switch, None, |rule, plan, config| Ok(
            $crate::rules::context::Context::run(NAME, &rule.0, config, plan, $rewrite)
        ));
    };
}
pub(super) use cost_based_rule;
