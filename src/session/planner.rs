//! Loads the statistics that need I/O, and has the cost-based rules run with them.
//!
//! Optimizer rules are synchronous and must not block on I/O. So for a plan that
//! reads files they wait, and run here, in the first async step.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::display::{PlanType, ToStringifiedPlan};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{Optimizer, OptimizerRule};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};

use super::list::{self, Place};
use super::loaded::Loaded;
use crate::EagerOptions;
use crate::algebra::captured::Repeat;
use crate::algebra::plan::any_node;
use crate::algebra::sources::{can_plan_again, can_rescan_all};
use crate::declare::Rule;
use crate::explain::{Decision, journal};
use crate::options::runs_on_cluster;
use crate::physical::{Choices, mark_shared, with_order_of, with_plain_errors};
use crate::rules::{Host, SubplanSharing, checks_rows, with_statistics};
use crate::workarounds::computed_keys::with_qualified_keys;
use crate::workarounds::dictionary_casts::with_casts_by_row;
use crate::workarounds::nullability::without_schema_check;
use crate::workarounds::short_circuits::harden_conditions;
use crate::workarounds::window_keys::with_plain_window_keys;

type Inner = Option<Arc<dyn QueryPlanner + Send + Sync>>;

#[derive(Debug)]
pub(super) struct Planner {
    /// The host's planner, or `None` for DataFusion's.
    inner: Inner,
    host: Host,
}

impl Planner {
    pub fn around(inner: Inner, host: Host) -> Self {
        let earlier = inner
            .as_deref()
            .and_then(|inner| (inner as &dyn Any).downcast_ref::<Self>());
        Self {
            inner: match earlier {
                Some(earlier) => earlier.inner.clone(),
                None => inner.filter(|inner| !is_default(inner.as_ref())),
            },
            host,
        }
    }

    async fn delegate(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let state = session.as_any().downcast_ref::<SessionState>();
        let lenient = state.and_then(|state| without_schema_check(state, plan));
        let session = lenient.as_ref().map_or(session, |state| state);
        let is_enabled = EagerOptions::of(session.config_options()).enabled;
        let mended = is_enabled.then(|| mend(plan.clone()).ok()).flatten();
        let plan = mended.as_ref().unwrap_or(plan);
        let mut planned = self.attempt(plan, session).await;
        if planned.is_err()
            && is_enabled
            && can_plan_again(plan)
            && let Ok(plain) = with_plain_window_keys(plan.clone())
            && plain.transformed
        {
            planned = self.attempt(&plain.data, session).await.or(planned);
        }
        match checks_rows(plan) && !runs_on_cluster(session.config_options()) {
            true => planned.map(with_plain_errors),
            false => planned,
        }
    }

    async fn attempt(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let planning = async {
            match &self.inner {
                Some(inner) => inner.create_physical_plan(plan, session).await,
                None => {
                    DefaultPhysicalPlanner::default()
                        .create_physical_plan(plan, session)
                        .await
                }
            }
        };
        with_order_of(plan, planning).await
    }

    async fn as_written(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Choices::default()
            .during(self.delegate(plan, session))
            .await
    }

    /// Plans `plan`, whose statistics are `loaded`.
    async fn with_choices(
        &self,
        plan: LogicalPlan,
        loaded: &Loaded,
        state: &SessionState,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let choices = Choices::for_plan(&plan, loaded.snapshot.clone(), state.config_options());
        let plan = self.for_delegate(with_qualified_keys(mark_shared(plan)?)?, loaded)?;
        choices.during(self.delegate(&plan, state)).await
    }

    /// A host's planner may look for its own providers, so it gets those that it may scan again.
    fn for_delegate(&self, plan: LogicalPlan, loaded: &Loaded) -> Result<LogicalPlan> {
        match self.inner {
            Some(_) => loaded.detach(plan, Repeat::Scan),
            None => Ok(plan),
        }
    }
}

/// Steers around the faults that show in a plan only once DataFusion's rules are done with it.
fn mend(plan: LogicalPlan) -> Result<LogicalPlan> {
    with_casts_by_row(harden_conditions(plan)?)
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
        let Some(state) = session.as_any().downcast_ref::<SessionState>() else {
            return self.as_written(plan, session).await;
        };
        let Some(loaded) = Loaded::for_plan(&self.host, plan, session).await else {
            return self.as_written(plan, session).await;
        };
        let written = loaded.attach(plan.clone())?;
        let finished = finish(&self.host, written.clone(), &loaded, state)?;
        let can_retry = can_plan_again(&written) && finished != written;
        match self.with_choices(finished, &loaded, state).await {
            // DataFusion cannot plan every valid plan, and the query did not ask for this one.
            Err(error) if can_retry => {
                log::warn!(
                    "planning the query as it was written, since its rewrite failed: {error}"
                );
                self.as_written(&self.for_delegate(written, &loaded)?, session)
                    .await
            }
            planned => planned,
        }
    }
}

/// What the physical rules decide for a [finished](finish) plan, if its tables can be scanned
/// for that.
pub(super) async fn physical_decisions(
    plan: &LogicalPlan,
    loaded: Option<&Loaded>,
    state: &SessionState,
) -> Vec<Decision> {
    // Planning some statements carries them out.
    let is_query = !any_node(plan, |node| {
        matches!(
            node,
            LogicalPlan::Dml(_)
                | LogicalPlan::Ddl(_)
                | LogicalPlan::Copy(_)
                | LogicalPlan::Statement(_)
                | LogicalPlan::Explain(_)
        )
    });
    let planner = (state.query_planner().as_ref() as &dyn Any).downcast_ref::<Planner>();
    match (planner.filter(|_| is_query && can_rescan_all(plan)), loaded) {
        (Some(planner), Some(loaded)) => {
            journal::collect_during(planner.with_choices(plan.clone(), loaded, state)).await
        }
        (Some(planner), None) => journal::collect_during(planner.as_written(plan, state)).await,
        (None, _) => vec![],
    }
}

/// Runs the session's cost-based rules on an optimized plan, if they are still due, and
/// then shares its repeats.
pub(super) fn finish(
    host: &Host,
    plan: LogicalPlan,
    loaded: &Loaded,
    state: &SessionState,
) -> Result<LogicalPlan> {
    let run = |mut plan, observe: Observer| {
        with_statistics(loaded.snapshot.clone(), || -> Result<LogicalPlan> {
            if loaded.awaited {
                plan = resume(host, plan, state, observe)?;
            }
            let sharing = SubplanSharing(host.clone());
            plan = sharing.rewrite(plan, state)?.data;
            observe(&plan, &sharing);
            Ok(plan)
        })
    };
    match plan {
        LogicalPlan::Explain(mut explain) => {
            if explain.logical_optimization_succeeded {
                let steps = &mut explain.stringified_plans;
                let plan = run(Arc::unwrap_or_clone(explain.plan), &mut |plan, rule| {
                    let optimizer_name = rule.name().to_owned();
                    steps.push(
                        plan.to_stringified(PlanType::OptimizedLogicalPlan { optimizer_name }),
                    );
                })?;
                explain.plan = Arc::new(plan);
            }
            Ok(LogicalPlan::Explain(explain))
        }
        plan => run(plan, &mut |_, _| {}),
    }
}

/// Sees the plan after each rule.
type Observer<'a> = &'a mut dyn FnMut(&LogicalPlan, &dyn OptimizerRule);

/// Goes on where the optimizer left off, as it does for tables that need no I/O: the
/// cost-based rules run, and a pass of the session's other rules follows any rewrite.
fn resume(
    host: &Host,
    written: LogicalPlan,
    state: &SessionState,
    observe: Observer,
) -> Result<LogicalPlan> {
    let listed = list::rules(host, state.optimizers());
    let waited = |rule: &Rule| {
        let mut listed = listed.iter();
        listed.any(|(place, own)| *place == Place::CostBased && own.name() == rule.name())
    };
    let (cost_based, others): (Vec<_>, Vec<_>) =
        state.optimizers().iter().cloned().partition(waited);

    let (mut plan, mut is_rewritten) = (written.clone(), false);
    for rule in cost_based {
        let rewritten = rule.rewrite(plan, state)?;
        (plan, is_rewritten) = (rewritten.data, is_rewritten || rewritten.transformed);
        observe(&plan, rule.as_ref());
    }
    if !is_rewritten {
        return Ok(plan);
    }
    let mut once = state.clone();
    once.config_mut().options_mut().optimizer.max_passes = 1;
    let settled = Optimizer::with_rules(others).optimize(plan, &once, observe);
    Ok(settled.unwrap_or_else(|error| {
        journal::note("eager", || "the rewritten query".into(), Some(error.into()));
        written
    }))
}
