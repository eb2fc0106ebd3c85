//! Two contexts, one stock and one with the rules, over one catalog.
//!
//! Sharing the catalog lets a statement that changes data run exactly once: an `INSERT` adds its
//! rows to the user's files one time, and both engines read the same table even when it was
//! filled with `random()`.

use std::sync::Arc;

use datafusion::catalog::CatalogProviderList;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::PeakRecordingPool;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::logical_expr::{LogicalPlan, SetVariable, Statement};
use datafusion::prelude::{SessionConfig, SessionContext};

use crate::args::Session;
use crate::error::{Error, Problems, Result};
use crate::host::HostPlanner;
use crate::tables::{self, Table};

#[derive(Clone, Copy)]
pub enum Engine {
    Stock,
    Eager,
}

pub struct Engines {
    stock: SessionContext,
    eager: SessionContext,
    shared: Shared,
    files: Vec<Table>,
    /// The `SET` and `PREPARE` statements so far, which a new context has to repeat.
    history: Vec<Statement>,
}

impl Engines {
    pub async fn start(session: &Session, problems: &mut Problems) -> Result<Self> {
        let shared = Shared::new(session.host_planner);
        let mut engines = Self {
            stock: shared.context(Engine::Stock)?,
            eager: shared.context(Engine::Eager)?,
            shared,
            files: Vec::new(),
            history: Vec::new(),
        };
        for (key, value) in &session.settings {
            let set = Statement::SetVariable(SetVariable {
                variable: key.clone(),
                value: value.clone(),
            });
            let result = engines.configure(set).await;
            result.map_err(|error| Error::at(format_args!("--set {key}={value}"), error))?;
        }
        if let Some(data) = &session.data {
            engines.files = tables::register(&engines.stock, data, session, problems).await?;
        }
        Ok(engines)
    }

    pub fn context(&self, engine: Engine) -> &SessionContext {
        match engine {
            Engine::Stock => &self.stock,
            Engine::Eager => &self.eager,
        }
    }

    /// A context that has registered its tables and has not yet run a query.
    pub async fn cold_context(&self, engine: Engine) -> Result<SessionContext> {
        self.shared.clear_caches();
        let context = self.shared.context(engine)?;
        for statement in &self.history {
            apply(&context, engine, statement).await?;
        }
        for table in &self.files {
            // Registering a table reads its footers, and leaves them cached.
            table.open_parquet(&context).await?;
        }
        Ok(context)
    }

    /// Runs a statement that changes the session, such as `SET` or `PREPARE`, on both engines.
    pub async fn configure(&mut self, statement: Statement) -> Result<()> {
        apply(&self.eager, Engine::Eager, &statement).await?;
        apply(&self.stock, Engine::Stock, &statement).await?;
        self.history.push(statement);
        Ok(())
    }

    /// Runs a statement that changes the catalog or the data, once, without the rules.
    pub async fn change(&self, plan: LogicalPlan) -> Result<()> {
        self.stock
            .execute_logical_plan(plan)
            .await?
            .collect()
            .await?;
        self.shared.forget_listings();
        Ok(())
    }
}

async fn apply(context: &SessionContext, engine: Engine, statement: &Statement) -> Result<()> {
    let plan = LogicalPlan::Statement(statement.clone());
    let result = context.execute_logical_plan(plan).await;
    // Stock has no `eager.` options, and may refuse to prepare a query that the rules can.
    if let Engine::Eager = engine {
        result?;
    }
    record_peaks(context)
}

/// Wraps the memory pool, unless it is wrapped already. Setting a memory limit replaces it.
fn record_peaks(context: &SessionContext) -> Result<()> {
    let runtime = context.runtime_env();
    if PeakRecordingPool::from_pool(runtime.memory_pool.as_ref()).is_none() {
        let pool = PeakRecordingPool::new(Arc::clone(&runtime.memory_pool));
        let runtime = RuntimeEnvBuilder::from_runtime_env(&runtime)
            .with_memory_pool(Arc::new(pool))
            .build_arc()?;
        let state = SessionStateBuilder::from(context.state()).with_runtime_env(runtime);
        *context.state_ref().write() = state.build();
    }
    Ok(())
}

/// The catalog, and DataFusion's caches of what it has read about the files in it.
struct Shared {
    catalog: Arc<dyn CatalogProviderList>,
    runtime: Arc<RuntimeEnv>,
    host_planner: bool,
}

impl Shared {
    fn new(host_planner: bool) -> Self {
        let state = SessionContext::new().state();
        Self {
            catalog: Arc::clone(state.catalog_list()),
            runtime: Arc::clone(state.runtime_env()),
            host_planner,
        }
    }

    fn context(&self, engine: Engine) -> Result<SessionContext> {
        let mut state = SessionStateBuilder::new_with_default_features()
            .with_config(SessionConfig::new().with_create_default_catalog_and_schema(false))
            .with_catalog_list(Arc::clone(&self.catalog))
            .with_runtime_env(Arc::clone(&self.runtime));
        if self.host_planner {
            state = state.with_query_planner(Arc::new(HostPlanner));
        }
        let context = SessionContext::new_with_state(state.build());
        record_peaks(&context)?;
        if let Engine::Eager = engine {
            datafusion_eager::install(&context)?;
        }
        Ok(context)
    }

    fn forget_listings(&self) {
        if let Some(cache) = self.runtime.cache_manager.get_list_files_cache() {
            cache.clear();
        }
    }

    fn clear_caches(&self) {
        self.forget_listings();
        self.runtime.cache_manager.get_file_metadata_cache().clear();
        if let Some(cache) = self.runtime.cache_manager.get_file_statistic_cache() {
            cache.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use datafusion::execution::memory_pool::MemoryLimit;

    use super::*;
    use crate::host::Opaque;

    #[tokio::test]
    async fn every_context_has_the_hosts_tables_planner_and_limit() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("T.csv"), "a\n1\n").unwrap();
        let session = Session {
            data: Some(folder.path().into()),
            in_memory: true,
            opaque: true,
            host_planner: true,
            settings: vec![("datafusion.runtime.memory_limit".into(), "4G".into())],
        };
        let mut problems = Problems::default();
        let engines = Engines::start(&session, &mut problems).await.unwrap();
        for engine in [Engine::Stock, Engine::Eager] {
            let cold = engines.cold_context(engine).await.unwrap();
            for context in [engines.context(engine), &cold] {
                let planner = format!("{:?}", context.state().query_planner());
                assert!(planner.contains("HostPlanner"), "{planner}");
                assert!(context.table_provider("t").await.unwrap().is::<Opaque>());
                let limit = context.runtime_env().memory_pool.memory_limit();
                assert!(matches!(limit, MemoryLimit::Finite(bytes) if bytes as u64 == 4 << 30));
            }
        }
    }
}
