//! The entry points: adding the rules to a session, and asking them questions.

mod assemble;
mod list;
mod loaded;
mod planner;
mod stand_in;

use std::sync::Arc;

use datafusion::common::{Result, TableReference, plan_datafusion_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::prelude::{DataFrame, SessionContext};

use crate::algebra::captured::Repeat;
use crate::explain::journal;
use crate::rules::Host;
use crate::{AggregateSplit, Explanation, StatisticsSource};
use loaded::Loaded;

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
pub struct Eager(Host);

impl Eager {
    /// The rules with no additions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a source of statistics. Sources are asked in the order given, before the
    /// crate looks for itself.
    pub fn with_statistics(mut self, source: Arc<dyn StatisticsSource>) -> Self {
        self.0.sources.push(source);
        self
    }

    /// Declares how some of the host's own aggregate functions split.
    pub fn with_split(mut self, split: Arc<dyn AggregateSplit>) -> Self {
        self.0.splits.push(split);
        self
    }

    /// Adds the rules to `ctx`, as [`install`] does. Where they are installed already,
    /// these additions join the earlier ones.
    pub fn install(&self, ctx: &SessionContext) -> Result<()> {
        let state = ctx.state_ref();
        let mut state = state.write();
        let mut host = self.0.clone();
        if let Some(installed) = state.config().get_extension::<Host>() {
            host = Host::clone(&installed);
            let added = extend(&mut host.sources, &self.0.sources)
                | extend(&mut host.splits, &self.0.splits);
            if !added && assemble::is_complete(&state) {
                return Ok(());
            }
        }
        *state = assemble::rebuild(&state, &host.in_context(ctx));
        Ok(())
    }

    /// Adds the rules to a builder. Call it after setting the builder's config, rule
    /// lists and query planner, since those calls replace what this one adds.
    pub fn apply(&self, builder: SessionStateBuilder) -> SessionStateBuilder {
        assemble::add_to(builder, &self.0)
    }
}

fn installed(state: &SessionState) -> Result<Arc<Host>> {
    state.config().get_extension().ok_or_else(|| {
        plan_datafusion_err!("this session lacks the rules: call datafusion_eager::install first")
    })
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
/// both skip the step that reads the statistics of files. Call it again when the files change.
pub async fn analyze(ctx: &SessionContext, table: impl Into<TableReference>) -> Result<()> {
    let (state, plan) = ctx.table(table).await?.into_parts();
    installed(&state)?
        .finder(state.config_options())
        .analyze(&plan, &state)
        .await
}

/// Says what the rules do to `query` and why, without running it.
///
/// As `EXPLAIN` does, it asks each table for the plan of its scan.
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
    let host = installed(&state)?;
    let (plan, early) = journal::collect(|| state.optimize(&plan));
    let (mut plan, mut decisions, mut tables) = (plan?, early, vec![]);
    let loaded = Loaded::for_plan(&host, &plan, &state).await;
    if let Some(loaded) = &loaded {
        tables = loaded.tables(&plan);
        let (finished, all) = journal::collect(|| {
            journal::keep(decisions);
            planner::finish(&host, loaded.attach(plan)?, loaded, &state)
        });
        (plan, decisions) = (finished?, all);
    }
    decisions.extend(planner::physical_decisions(&plan, loaded.as_ref(), &state).await);
    if let Some(loaded) = loaded {
        plan = loaded.detach(plan, Repeat::Nothing)?;
    }
    Ok(Explanation {
        plan,
        decisions,
        tables,
    })
}
