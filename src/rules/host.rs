//! What the rules need from the program that runs them.

use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;

use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::runtime_env::RuntimeEnv;
use parking_lot::Mutex;

use crate::EagerOptions;
use crate::algebra::aggregate::AggregateSplit;
use crate::statistics::{Finder, StatisticsSource, Store};

/// Statistics, splits and the memory limit. Clones share one cache of statistics.
#[derive(Clone, Default)]
pub(crate) struct Host {
    store: Arc<Store>,
    pub sources: Vec<Arc<dyn StatisticsSource>>,
    pub splits: Vec<Arc<dyn AggregateSplit>>,
    /// Set once a query planner is installed, which keeps it up to date.
    memory_limit: Option<Arc<Mutex<Option<usize>>>>,
}

impl Host {
    /// This host as one session sees it, whose query planner loads statistics for the rules.
    pub fn with_planner(&self) -> Self {
        Self {
            memory_limit: Some(Arc::default()),
            ..self.clone()
        }
    }

    pub fn finder(&self, options: &EagerOptions) -> Finder<'_> {
        Finder {
            store: &self.store,
            sources: &self.sources,
            cache_bytes: options.statistics_cache_bytes,
        }
    }

    /// Whether a query planner was installed that loads statistics for the rules.
    pub fn has_planner(&self) -> bool {
        self.memory_limit.is_some()
    }

    /// The limit of the session's memory pool, which an optimizer rule cannot ask for.
    pub fn memory_limit(&self) -> Option<usize> {
        *self.memory_limit.as_ref()?.lock()
    }

    pub fn note_memory_limit(&self, runtime: &RuntimeEnv) {
        if let Some(noted) = &self.memory_limit {
            *noted.lock() = match runtime.memory_pool.memory_limit() {
                MemoryLimit::Finite(bytes) => Some(bytes),
                _ => None,
            };
        }
    }
}

/// The statistics hold the user's rows, and stay out of logs.
impl Debug for Host {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host")
            .field("sources", &self.sources.len())
            .field("splits", &self.splits.len())
            .finish_non_exhaustive()
    }
}
