//! The entry points: adding the rules to a session, and asking them questions.

mod assemble;
mod build_sides;
mod planner;
mod pushdown;

use std::sync::Arc;

use datafusion::common::{Result, TableReference, plan_datafusion_err};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::prelude::{DataFrame, SessionContext};
use parking_lot::Mutex;

use crate::explain::journal;
use crate::statistics::{Finder, Store};
use crate::{AggregateSplit, EagerOptions, Explanation, StatisticsSource};

/// Adds the rules to `ctx`. SQL and DataFrame queries made from it afterwards are optimized.
///
/// The context keeps its tables, functions, options, rules and query planner. Statements
/// that were already prepared must be prepared again. A second call changes nothing.
pub fn install(ctx: &SessionContext) -> Result<()> {
    Eager::new().install(ctx)
}

/// The rules with a host's additions, for more than [`install`] offers.
///
/// Clones share one cache of statistics, so many sessions can use the same `Eager`.
///
/// ```
/// use datafusion::execution::SessionStateBuilder;
/// use datafusion::prelude::SessionContext;
/// use datafusion_eager::Eager;
///
/// let builder = SessionStateBuilder::new().with_default_features();
/// let ctx = SessionContext::new_with_state(Eager::new().apply(builder).build());
/// ```
#[derive(Debug, Clone, Default)]
pub struct Eager {
    store: Arc<Store>,
    sources: Vec<Arc<dyn StatisticsSource>>,
    splits: Vec<Arc<dyn AggregateSplit>>,
    /// Set once a query planner is installed, which keeps it up to date.
    memory_limit: Option<Arc<Mutex<Option<usize>>>>,
}

impl Eager {
    /// The rules with no additions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a source of statistics. Sources are asked in the order given, before the
    /// crate looks for itself.
    pub fn with_statistics(mut self, source: Arc<dyn StatisticsSource>) -> Self {
        self.sources.push(source);
        self
    }

    /// Declares how some of the host's own aggregate functions split.
    pub fn with_split(mut self, split: Arc<dyn AggregateSplit>) -> Self {
        self.splits.push(split);
        self
    }

    /// Adds the rules to `ctx`, as [`install`] does. Where they are installed already,
    /// these additions join the earlier ones.
    pub fn install(&self, ctx: &SessionContext) -> Result<()> {
        let state = ctx.state_ref();
        let mut state = state.write();
        let mut eager = self.clone();
        if let Some(installed) = state.config().get_extension::<Self>() {
            eager = Self::clone(&installed);
            let added =
                extend(&mut eager.sources, &self.sources) | extend(&mut eager.splits, &self.splits);
            if !added && assemble::is_complete(&state) {
                return Ok(());
            }
        }
        *state = assemble::rebuild(&state, &eager);
        Ok(())
    }

    /// Adds the rules to a builder. Call it after setting the builder's config, rule
    /// lists and query planner, since those calls replace what this one adds.
    pub fn apply(&self, builder: SessionStateBuilder) -> SessionStateBuilder {
        assemble::add_to(builder, self)
    }

    pub(crate) fn finder(&self, options: &EagerOptions) -> Finder<'_> {
        Finder {
            store: &self.store,
            sources: &self.sources,
            cache_bytes: options.statistics_cache_bytes,
        }
    }

    pub(crate) fn splits(&self) -> &[Arc<dyn AggregateSplit>] {
        &self.splits
    }

    /// Whether a query planner was installed that loads statistics for the rules.
    pub(crate) fn has_planner(&self) -> bool {
        self.memory_limit.is_some()
    }

    /// The limit of the session's memory pool, which an optimizer rule cannot ask for.
    pub(crate) fn memory_limit(&self) -> Option<usize> {
        *self.memory_limit.as_ref()?.lock()
    }

    fn note_memory_limit(&self, runtime: &RuntimeEnv) {
        if let Some(noted) = &self.memory_limit {
            *noted.lock() = match runtime.memory_pool.memory_limit() {
                MemoryLimit::Finite(bytes) => Some(bytes),
                _ => None,
            };
        }
    }

    fn of(state: &SessionState) -> Result<Arc<Self>> {
        state.config().get_extension().ok_or_else(|| {
            plan_datafusion_err!(
                "this session lacks the rules: call datafusion_eager::install first"
            )
        })
    }
}

/// Adds those of `new` that `all` lacks, and says whether there were any.
fn extend<T: ?Sized>(all: &mut Vec<Arc<T>>, new: &[Arc<T>]) -> bool {
    let before = all.len();
    for item in new {
        if !all.iter().any(|old| Arc::ptr_eq(old, item)) {
            all.push(Arc::clone(item));
        }
    }
    all.len() > before
}

/// Reads the statistics of a table, or of the tables behind a view, ahead of its queries.
///
/// Queries find their own statistics, so most hosts never need this. It serves those
/// that replace the query planner after installing, or that call `into_optimized_plan`:
/// both skip the step that reads Parquet statistics. Call it again when the files change.
pub async fn analyze(ctx: &SessionContext, table: impl Into<TableReference>) -> Result<()> {
    let (state, plan) = ctx.table(table).await?.into_parts();
    let options = EagerOptions::of(state.config_options());
    Eager::of(&state)?
        .finder(&options)
        .analyze(&plan, &state)
        .await
}

/// Says what the rules do to `query` and why, without running it.
///
/// ```
/// # use datafusion::prelude::SessionContext;
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// let ctx = SessionContext::new();
/// datafusion_eager::install(&ctx)?;
/// let query = ctx.sql("SELECT sum(column1) FROM (VALUES (1), (2))").await?;
/// let explanation = datafusion_eager::explain(&query).await?;
/// assert!(explanation.to_string().contains("no join below"));
/// # Ok(())
/// # }
/// ```
pub async fn explain(query: &DataFrame) -> Result<Explanation> {
    let (state, plan) = query.clone().into_parts();
    let eager = Eager::of(&state)?;
    let (plan, early) = journal::collect(|| state.optimize(&plan));
    let plan = plan?;
    let statistics = planner::load(&eager, &plan, &state).await;
    let (plan, decisions) = journal::collect(|| {
        journal::keep(early);
        planner::finish(&eager, plan, statistics.as_ref(), &state)
    });
    Ok(Explanation {
        plan: plan?,
        decisions,
    })
}
