//! Loads the statistics that need I/O, and has the cost-based rules run with them.
//!
//! Optimizer rules are synchronous and must not block on I/O. So for a plan that
//! reads Parquet they stand aside at first, and run here, in the first async step.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::display::{PlanType, ToStringifiedPlan};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};

use super::Eager;
use super::build_sides::Choices;
use crate::EagerOptions;
use crate::rules::{COST_BASED, SharedPlanner, SubplanSharing, has_choices, with_statistics};
use crate::statistics::Snapshot;

type Inner = Option<Arc<dyn QueryPlanner + Send + Sync>>;

#[derive(Debug)]
pub(super) struct Planner {
    /// The host's planner, or `None` for DataFusion's.
    inner: Inner,
    eager: Eager,
}

impl Planner {
    pub fn around(inner: Inner, eager: Eager) -> Self {
        let earlier = inner
            .as_deref()
            .and_then(|inner| (inner as &dyn Any).downcast_ref::<Self>());
        Self {
            inner: match earlier {
                Some(earlier) => earlier.inner.clone(),
                None => inner.filter(|inner| !is_default(inner.as_ref())),
            },
            eager,
        }
    }

    async fn delegate(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        match &self.inner {
            Some(inner) => inner.create_physical_plan(plan, session).await,
            None => {
                DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(
                    SharedPlanner::default(),
                )])
                .create_physical_plan(plan, session)
                .await
            }
        }
    }
}

/// DataFusion's own planner has a private type.
fn is_default(planner: &dyn QueryPlanner) -> bool {
    let stock = SessionStateBuilder::new().build();
    let type_of = |planner: &dyn QueryPlanner| (planner as &dyn Any).type_id();
    type_of(planner) == type_of(stock.query_planner().as_ref())
}

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let statistics = load(&self.eager, plan, session).await;
        let (Some(statistics), Some(state)) = (statistics, session.as_any().downcast_ref()) else {
            return Choices::default()
                .during(self.delegate(plan, session))
                .await;
        };
        let plan = finish(&self.eager, plan.clone(), Some(&statistics), state)?;
        let choices = Choices::for_plan(&plan, statistics.snapshot, session.config_options());
        choices.during(self.delegate(&plan, session)).await
    }
}

pub(super) struct Loaded {
    snapshot: Snapshot,
    /// Whether the cost-based rules stood aside for these statistics.
    awaited: bool,
}

pub(super) async fn load(
    eager: &Eager,
    plan: &LogicalPlan,
    session: &dyn Session,
) -> Option<Loaded> {
    eager.note_memory_limit(session.runtime_env());
    let options = EagerOptions::of(session.config_options());
    if !options.enabled || !has_choices(plan) {
        return None;
    }
    let (snapshot, took_io) = eager.finder(&options).load(plan, session).await;
    Some(Loaded {
        snapshot,
        awaited: took_io && !options.force,
    })
}

/// Runs the session's cost-based rules on an optimized plan, if they are still due, and
/// then shares its repeats, if the planner that comes next can run shared parts.
pub(super) fn finish(
    eager: &Eager,
    plan: LogicalPlan,
    loaded: Option<&Loaded>,
    state: &SessionState,
) -> Result<LogicalPlan> {
    let Some(Loaded { snapshot, awaited }) = loaded else {
        return Ok(plan);
    };
    let due = state.optimizers().iter().map(Arc::as_ref);
    let due = due.filter(|rule| *awaited && COST_BASED.contains(&rule.name()));
    let sharing = SubplanSharing(eager);
    let planner = (state.query_planner().as_ref() as &dyn Any).downcast_ref::<Planner>();
    let can_share = planner.is_some_and(|planner| planner.inner.is_none());
    let rules = due.chain(can_share.then_some(&sharing as _));
    let run = |mut plan, observe: &mut dyn FnMut(&LogicalPlan, &str)| {
        with_statistics(snapshot.clone(), || -> Result<LogicalPlan> {
            for rule in rules {
                plan = rule.rewrite(plan, state)?.data;
                observe(&plan, rule.name());
            }
            Ok(plan)
        })
    };
    match plan {
        LogicalPlan::Explain(mut explain) => {
            if explain.logical_optimization_succeeded {
                let steps = &mut explain.stringified_plans;
                let plan = run(Arc::unwrap_or_clone(explain.plan), &mut |plan, name| {
                    let step = PlanType::OptimizedLogicalPlan {
                        optimizer_name: name.to_owned(),
                    };
                    steps.push(plan.to_stringified(step));
                })?;
                explain.plan = Arc::new(plan);
            }
            Ok(LogicalPlan::Explain(explain))
        }
        plan => run(plan, &mut |_, _| {}),
    }
}
