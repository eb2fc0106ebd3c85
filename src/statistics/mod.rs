//! Facts about tables: where they come from, and how they are cached and refreshed.
//!
//! A host's [`StatisticsSource`] comes first. Memory tables and Parquet listing
//! tables are sampled. Any other provider is asked for its `statistics()`, and is
//! never scanned.

mod cache;
mod demand;
mod layout;
mod memory;
mod parquet;
mod profile;
mod sample;
mod table;

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::{Arc, Weak};

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, Statistics, TableReference};
use datafusion::datasource::MemTable;
use datafusion::logical_expr::{LogicalPlan, TableScan};
use futures::future::join_all;
use parking_lot::Mutex;

use cache::Cache;
use demand::Demand;

use crate::algebra::sources::{address, identity, parquet_listing};
pub(crate) use profile::{Profile, as_number};
pub(crate) use sample::Selection;
pub(crate) use table::Table;

/// Lets a host supply its own statistics. See [`Eager::with_statistics`](crate::Eager::with_statistics).
///
/// Statistics steer cost only: a wrong number never changes an answer.
pub trait StatisticsSource: Debug + Send + Sync {
    /// The statistics of a whole table, with one entry for each column of its schema,
    /// or `None` to let the crate find its own. Called during planning, so it must not block.
    fn statistics(&self, name: &TableReference, provider: &dyn TableProvider)
    -> Option<Statistics>;
}

/// The statistics of the tables that one plan reads.
#[derive(Clone, Default)]
pub(crate) struct Snapshot(HashMap<usize, Arc<Table>>);

impl Snapshot {
    pub fn table(&self, scan: &TableScan) -> Option<&Arc<Table>> {
        self.0.get(&identity(scan))
    }
}

/// Finds and keeps the statistics of one session.
#[derive(Default)]
pub(crate) struct Store {
    cache: Cache,
    /// The last known version of each table that `analyze` was called on.
    analyzed: Mutex<Vec<(Weak<dyn TableProvider>, u64)>>,
}

/// A [`Store`] as one query uses it.
#[derive(Clone, Copy)]
pub(crate) struct Finder<'a> {
    pub store: &'a Store,
    pub sources: &'a [Arc<dyn StatisticsSource>],
    pub cache_bytes: usize,
}

impl Finder<'_> {
    /// The statistics to be had without I/O, and whether I/O could find more.
    pub fn at_hand(&self, plan: &LogicalPlan) -> (Snapshot, bool) {
        let (mut snapshot, mut more) = (Snapshot::default(), false);
        for demand in Demand::of(plan) {
            match self.without_io(&demand).or_else(|| self.analyzed(&demand)) {
                Some(table) => drop(snapshot.0.insert(address(&demand.provider), table)),
                None => more |= parquet_listing(demand.provider.as_ref()).is_some(),
            }
        }
        (snapshot, more)
    }

    /// Up-to-date statistics, and whether any took I/O. A table whose statistics
    /// cannot be read has none.
    pub async fn load(&self, plan: &LogicalPlan, session: &dyn Session) -> (Snapshot, bool) {
        let load = async |demand: Demand| {
            if let Some(table) = self.without_io(&demand) {
                return (address(&demand.provider), Some(table), false);
            }
            let read = self.read(&demand, session).await;
            let read = read.inspect_err(|e| log::warn!("no statistics for {}: {e}", demand.name));
            let took_io = parquet_listing(demand.provider.as_ref()).is_some();
            (address(&demand.provider), read.ok().flatten(), took_io)
        };
        let (mut snapshot, mut any_io) = (Snapshot::default(), false);
        let loads: Vec<_> = Demand::of(plan).into_iter().map(load).collect();
        for (address, table, io) in join_all(loads).await {
            snapshot.0.extend(table.map(|table| (address, table)));
            any_io |= io;
        }
        (snapshot, any_io)
    }

    /// Samples every column of the tables in `plan`, for use by [`Self::at_hand`].
    pub async fn analyze(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<()> {
        for demand in Demand::of(plan) {
            let demand = demand.everything();
            if self.without_io(&demand).is_some() {
                continue;
            }
            if let Some(table) = self.read(&demand, session).await? {
                let provider = Arc::downgrade(&demand.provider);
                let mut analyzed = self.store.analyzed.lock();
                analyzed.retain(|(old, _)| old.strong_count() > 0 && !old.ptr_eq(&provider));
                analyzed.push((provider, table.version));
            }
        }
        Ok(())
    }

    fn without_io(&self, demand: &Demand) -> Option<Arc<Table>> {
        let provider = demand.provider.as_ref();
        let supplied = self
            .sources
            .iter()
            .find_map(|s| s.statistics(&demand.name, provider));
        match (supplied, provider.downcast_ref::<MemTable>()) {
            (None, Some(table)) => memory::read(table, demand, &self.store.cache, self.cache_bytes),
            (supplied, _) => {
                let statistics = supplied.or_else(|| provider.statistics())?;
                let rows = *statistics.num_rows.get_value()? as f64;
                Some(Arc::new(Table::declared(
                    provider.schema(),
                    rows,
                    &statistics,
                )))
            }
        }
    }

    fn analyzed(&self, demand: &Demand) -> Option<Arc<Table>> {
        let provider = Arc::downgrade(&demand.provider);
        let analyzed = self.store.analyzed.lock();
        let (_, version) = analyzed.iter().find(|(old, _)| old.ptr_eq(&provider))?;
        self.store.cache.get(*version)
    }

    async fn read(&self, demand: &Demand, session: &dyn Session) -> Result<Option<Arc<Table>>> {
        let Some(listing) = parquet_listing(demand.provider.as_ref()) else {
            return Ok(None);
        };
        let cache = &self.store.cache;
        let table = parquet::read(listing, demand, session, cache, self.cache_bytes).await?;
        if demand.partitions.is_empty() {
            // Analyzed numbers for files that have since changed must not be used again.
            let provider = Arc::downgrade(&demand.provider);
            let mut analyzed = self.store.analyzed.lock();
            analyzed.retain(|(old, version)| !old.ptr_eq(&provider) || *version == table.version);
        }
        Ok(Some(table))
    }
}
