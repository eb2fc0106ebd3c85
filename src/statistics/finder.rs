//! Finds the best statistics to be had for each table of a plan.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use datafusion::arrow::record_batch::RecordBatch;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::datasource::MemTable;
use datafusion::datasource::listing::ListingTable;
use datafusion::logical_expr::{LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlanProperties;
use futures::future::join_all;
use parking_lot::Mutex;

use super::cache::Cache;
use super::demand::Demand;
use super::files::Files;
use super::layout::is_worth_sampling;
use super::lesson::{self, Lesson};
use super::partners::Wanted;
use super::snapshot::Snapshot;
use super::source::StatisticsSource;
use super::table::Table;
use super::{deadline, first_rows, inspect, memory, reach};
use crate::EagerOptions;
use crate::algebra::captured::{Repeat, Scan};
use crate::algebra::plan::any_node;
use crate::algebra::sources::{address, parquet_listing};
use crate::explain::Provenance;
use crate::options::runs_on_cluster;

/// Keeps the statistics of one session, or of several.
#[derive(Default)]
pub(crate) struct Store {
    cache: Arc<Cache>,
    /// The last known version of each table that `analyze` was called on.
    analyzed: Mutex<Vec<(Weak<dyn TableProvider>, u64)>>,
}

/// A table whose scans were planned to find its statistics. The query must use those plans.
pub(crate) struct Found {
    pub provider: Arc<dyn TableProvider>,
    pub repeat: Repeat,
    /// Each scan, and what is to be learned from its rows.
    pub scans: Vec<(Scan, Option<Lesson>)>,
}

/// The scans of a table, if they were planned ahead of the query.
type Planned = Option<(Vec<Scan>, Repeat)>;

/// Gives the rows that the whole query reads.
type Reach<'a> = &'a (dyn Fn() -> f64 + Sync);

/// A [`Store`] as one query uses it.
pub(crate) struct Finder<'a> {
    store: &'a Store,
    sources: &'a [Arc<dyn StatisticsSource>],
    options: EagerOptions,
    on_cluster: bool,
    collects: bool,
}

impl<'a> Finder<'a> {
    pub fn new(
        store: &'a Store,
        sources: &'a [Arc<dyn StatisticsSource>],
        config: &ConfigOptions,
    ) -> Self {
        Self {
            store,
            sources,
            options: EagerOptions::of(config),
            on_cluster: runs_on_cluster(config),
            collects: config.execution.collect_statistics,
        }
    }

    /// Whether planning the scans of `plan` could find more than is [at hand](Self::at_hand).
    pub fn could_load(&self, plan: &LogicalPlan) -> bool {
        any_node(plan, |node| match node {
            LogicalPlan::TableScan(scan) => Demand::new(scan)
                .is_some_and(|demand| self.analyzed(&demand).is_none() && self.inspects(&demand)),
            _ => false,
        })
    }

    /// The statistics to be had without I/O.
    pub fn at_hand(&self, plan: &LogicalPlan) -> Snapshot {
        let mut snapshot = Snapshot::default();
        let demands = Demand::of(plan);
        for demand in &demands {
            if let Some(table) = self.without_io(demand).or_else(|| self.analyzed(demand)) {
                snapshot.add(address(&demand.provider), table);
            }
        }
        for wanted in Wanted::all(plan, &demands, &snapshot) {
            if let Some(rows) = self.partners_at_hand(&wanted) {
                wanted.add_to(&mut snapshot, rows);
            }
        }
        snapshot
    }

    /// Up-to-date statistics, the tables whose scans were planned for them, and whether that
    /// was tried for any.
    pub async fn load(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> (Snapshot, Vec<Found>, bool) {
        let demands = Demand::of(plan);
        let plans = demands.iter().map(|demand| self.plan(demand, session));
        let planned = join_all(Vec::from_iter(plans)).await;
        let (tables, rows) = (|| demands.iter().zip(&planned), OnceLock::new());
        let count = || {
            tables()
                .map(|(demand, own)| self.rows_read(demand, own, session))
                .sum()
        };
        let reach = || *rows.get_or_init(count);
        let loads: Vec<_> = tables()
            .map(|(demand, own)| self.load_one(demand, own.clone(), &reach, session))
            .collect();
        let (mut snapshot, mut all) = (Snapshot::default(), vec![]);
        for (demand, (table, found)) in demands.iter().zip(join_all(loads).await) {
            let provider = address(&demand.provider);
            if let Some(table) = table {
                // Memory is sampled below the filters that a scan's plan applies to it.
                let is_filtered = found
                    .as_ref()
                    .is_some_and(|found| found.repeat != Repeat::Run);
                if is_filtered
                    && !matches!(table.provenance, Provenance::Host | Provenance::Provider)
                {
                    snapshot.add_applied(provider, demand.exact_filters());
                }
                snapshot.add(provider, table);
            }
            all.extend(found);
        }
        for wanted in Wanted::all(plan, &demands, &snapshot) {
            let is_own = |found: &&Found| Arc::ptr_eq(&found.provider, &wanted.demand.provider);
            let mut rows = self.partners_at_hand(&wanted);
            if rows.is_none()
                && all
                    .iter()
                    .find(is_own)
                    .is_some_and(|found| found.repeat == Repeat::Scan)
                && wanted.is_affordable(session)
            {
                let read = async { wanted.read(session).await.map(Some) };
                rows = self.attempt(wanted.demand, wanted.version(), read).await;
            }
            if let Some(rows) = rows {
                wanted.add_to(&mut snapshot, rows);
            }
        }
        (
            snapshot,
            all,
            demands.iter().any(|demand| self.inspects(demand)),
        )
    }

    /// Samples every column of the listing tables in `plan`, for use by [`Self::at_hand`].
    pub async fn analyze(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<()> {
        for demand in Demand::of(plan).into_iter().map(Demand::everything) {
            if !demand.provider.is::<ListingTable>() {
                self.without_io(&demand);
                continue;
            }
            let (scans, repeat) = inspect::plan_scans(&demand, session).await?;
            let Some(files) = Files::of(&demand, &scans).filter(|_| repeat == Repeat::Scan) else {
                continue;
            };
            let cached = self.store.cache.get(files.version());
            if let Some(sampled) = files.sample(cached.as_deref(), session).await? {
                self.keep(sampled);
            }
            let provider = Arc::downgrade(&demand.provider);
            let mut analyzed = self.store.analyzed.lock();
            analyzed.retain(|(old, _)| old.strong_count() > 0 && !old.ptr_eq(&provider));
            analyzed.push((provider, files.version()));
        }
        Ok(())
    }

    fn keep(&self, table: Table) -> Arc<Table> {
        self.store
            .cache
            .put(table, self.options.statistics_cache_bytes)
    }

    fn is_vouched_for(&self, Demand { name, provider, .. }: &Demand) -> bool {
        self.sources
            .iter()
            .any(|source| source.is_repeatable(name, provider.as_ref()))
    }

    /// Whether the scans of a table are planned ahead of the query. A cluster's planner may
    /// send the provider itself to the workers, and so must get it as it is.
    fn inspects(&self, demand: &Demand) -> bool {
        let provider = demand.provider.as_ref();
        let is_open = match self.on_cluster {
            true => parquet_listing(provider).is_some(),
            false => provider.table_type() == TableType::Base && !provider.is::<MemTable>(),
        };
        is_open && (self.is_vouched_for(demand) || self.declared(demand).is_none())
    }

    /// What the host or the provider says.
    fn declared(&self, Demand { name, provider, .. }: &Demand) -> Option<Table> {
        let supplied = self
            .sources
            .iter()
            .find_map(|source| source.statistics(name, provider.as_ref()));
        let provenance = if supplied.is_some() {
            Provenance::Host
        } else {
            Provenance::Provider
        };
        let statistics = supplied.or_else(|| provider.statistics())?;
        let rows = *statistics.num_rows.get_value()? as f64;
        Some(Table {
            provenance,
            ..Table::declared(provider.schema(), rows, &statistics)
        })
    }

    /// Gives nothing for a memory table, and does not wait, while a write holds it.
    fn without_io(&self, demand: &Demand) -> Option<Arc<Table>> {
        self.declared(demand).map(Arc::new).or_else(|| {
            let partitions = demand.provider.downcast_ref::<MemTable>()?.batches.iter();
            let partitions = partitions.map(|partition| partition.try_read().ok());
            let partitions = partitions.collect::<Option<Vec<_>>>()?;
            Some(
                self.in_memory(
                    demand,
                    partitions
                        .iter()
                        .flat_map(|batches| batches.iter())
                        .collect(),
                ),
            )
        })
    }

    fn in_memory(&self, demand: &Demand, batches: Vec<&RecordBatch>) -> Arc<Table> {
        if self.options.sampling {
            return memory::sample(
                &batches,
                demand,
                &self.store.cache,
                self.options.statistics_cache_bytes,
            );
        }
        let rows: usize = batches.iter().map(|batch| batch.num_rows()).sum();
        Arc::new(Table::counted(demand.provider.schema(), rows as f64))
    }

    fn analyzed(&self, demand: &Demand) -> Option<Arc<Table>> {
        let provider = Arc::downgrade(&demand.provider);
        let analyzed = self.store.analyzed.lock();
        let (_, version) = analyzed.iter().find(|(old, _)| old.ptr_eq(&provider))?;
        self.store.cache.get(*version)
    }

    fn partners_at_hand(&self, wanted: &Wanted) -> Option<Arc<Table>> {
        let cached = self.store.cache.get(wanted.version());
        cached.or_else(|| Some(self.keep(wanted.in_memory()?)))
    }

    async fn plan(&self, demand: &Demand, session: &dyn Session) -> Planned {
        match self.inspects(demand) {
            // The query will meet an error itself, if it lasts.
            true => inspect::plan_scans(demand, session).await.ok(),
            false => None,
        }
    }

    fn rows_read(&self, demand: &Demand, planned: &Planned, session: &dyn Session) -> f64 {
        match planned {
            Some((scans, _)) => scans
                .iter()
                .map(|scan| reach::rows_read(scan, session))
                .sum(),
            None => (self.without_io(demand)).map_or(f64::INFINITY, |table| table.rows),
        }
    }

    async fn load_one(
        &self,
        demand: &Demand,
        planned: Planned,
        reach: Reach<'_>,
        session: &dyn Session,
    ) -> (Option<Arc<Table>>, Option<Found>) {
        let Some((scans, mut repeat)) = planned else {
            return (self.without_io(demand), None);
        };
        let files = Files::of(demand, &scans).filter(|_| repeat == Repeat::Scan);
        let is_plain = repeat > Repeat::Nothing;
        if self.is_vouched_for(demand) {
            repeat = Repeat::Scan;
        }
        let declared = self.declared(demand);
        let is_supplied = (declared.as_ref()).is_some_and(|t| t.provenance == Provenance::Host);
        let mut table = match (files, inspect::memory(&scans[0].plan)) {
            _ if is_supplied => None,
            (Some(files), _) => self.of_files(demand, &files, reach, session).await,
            (_, Some(memory)) if is_plain => {
                Some(self.in_memory(demand, memory.partitions().iter().flatten().collect()))
            }
            _ if repeat == Repeat::Scan => {
                let known = (declared.clone()).or_else(|| inspect::declared(demand, &scans, None));
                let version = first_rows::version(demand, known.as_ref());
                let sample = first_rows::sample(demand, known.as_ref(), session);
                self.attempt(demand, version, sample).await
            }
            _ => None,
        };
        table = table.or_else(|| {
            declared
                .or_else(|| inspect::declared(demand, &scans, None))
                .map(Arc::new)
        });

        let learns = table.is_none() && self.options.learning && (self.collects || !is_plain);
        let (cache, cap) = (&self.store.cache, self.options.statistics_cache_bytes);
        if learns {
            let learned = scans
                .iter()
                .filter_map(|scan| cache.get(lesson::version(demand, scan)));
            table = learned.max_by(|a, b| a.rows.total_cmp(&b.rows));
        }
        let with_lesson = |scan: Scan| {
            let ends = scan.limit.is_none() && !scan.plan.boundedness().is_unbounded();
            let lesson = (learns && ends).then(|| Lesson::new(demand, &scan, cache, cap));
            (scan, lesson)
        };
        let (provider, scans) = (
            Arc::clone(&demand.provider),
            scans.into_iter().map(with_lesson).collect(),
        );
        (
            table,
            Some(Found {
                provider,
                repeat,
                scans,
            }),
        )
    }

    async fn of_files(
        &self,
        demand: &Demand,
        files: &Files<'_>,
        reach: Reach<'_>,
        session: &dyn Session,
    ) -> Option<Arc<Table>> {
        let version = files.version();
        if demand.exact_filters().is_empty() {
            // Analyzed numbers for files that have since changed must not be used again.
            let provider = Arc::downgrade(&demand.provider);
            (self.store.analyzed.lock())
                .retain(|(old, own)| !old.ptr_eq(&provider) || *own == version);
        }
        let cached = self.store.cache.get(version);
        let is_complete = |table: &Arc<Table>| table.missing(&demand.columns).is_empty();
        if demand.is_filtered
            && !cached.as_ref().is_some_and(is_complete)
            && let Some(declared) = files.declared()
            && !is_worth_sampling(declared.rows, reach)
        {
            return cached.or(Some(Arc::new(declared)));
        }
        let sample = async {
            files
                .sample(self.store.cache.get(version).as_deref(), session)
                .await
        };
        let sampled = self.attempt(demand, version, sample).await;
        sampled.or_else(|| files.declared().map(Arc::new))
    }

    /// The cached table of this `version`, after `sample` has added the columns that it lacks.
    /// If that fails, is slow or finds nothing, it is not tried again for a while.
    async fn attempt(
        &self,
        demand: &Demand,
        version: u64,
        sample: impl Future<Output = Result<Option<Table>>>,
    ) -> Option<Arc<Table>> {
        let cache = &self.store.cache;
        if !(self.options.sampling && self.collects) {
            return None;
        }
        let complete = || {
            cache
                .get(version)
                .filter(|table| table.missing(&demand.columns).is_empty())
        };
        if complete().is_some() || cache.has_failed(version) {
            return cache.get(version);
        }
        let in_turn = async {
            let turn = cache.turn(version);
            let _turn = turn.lock().await;
            Ok(match complete() {
                None => sample.await?.map(|table| self.keep(table)),
                done => done,
            })
        };
        let limit = Duration::from_millis(self.options.sampling_timeout_ms as u64);
        let sampled = deadline::within(limit, in_turn).await;
        let sampled =
            sampled.inspect_err(|error| log::warn!("no sample of {}: {error}", demand.name));
        sampled.ok().flatten().or_else(|| {
            cache.note_failure(version);
            cache.get(version)
        })
    }
}
