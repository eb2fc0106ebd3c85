//! Learns the statistics of a table from the rows that it gives a query.
//!
//! A count alone would say nothing about filters and keys, so some of the rows are kept too.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::record_batch::RecordBatch;
use datafusion::common::Result;
use datafusion::logical_expr::UNNAMED_TABLE;
use datafusion::physical_plan::displayable;
use parking_lot::Mutex;

use super::arrays::{is_too_wide, joined, text_bytes};
use super::cache::Cache;
use super::demand::Demand;
use super::layout::{RUN_ROWS, SAMPLE_ROWS};
use super::table::Table;
use crate::algebra::captured::Scan;
use crate::algebra::sources::address;
use crate::explain::Provenance;

/// A table whose rows change in number by more than this factor is learned again.
const DRIFT: f64 = 1.1;

/// What is to be learned from one scan.
pub(crate) struct Lesson {
    cache: Arc<Cache>,
    cap: usize,
    version: u64,
    /// The table as it is known so far, or with no rows.
    table: Arc<Table>,
    /// The columns to keep: where each is in the table, and where in the scan.
    columns: Vec<(usize, usize)>,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    rows: usize,
    /// One run of rows in two to the power of this is kept.
    halvings: u32,
    /// The kept rows, each piece with the number of its run.
    kept: Vec<(usize, RecordBatch)>,
    is_too_wide: bool,
    finished: usize,
}

/// The key in the cache of what `scan` gives. Catalogs make a new provider for each query, so
/// a table goes by its name, if it has one of its own.
pub(super) fn version(demand: &Demand, scan: &Scan) -> u64 {
    let mut hasher = DefaultHasher::new();
    (&demand.name, demand.provider.schema(), &scan.filters).hash(&mut hasher);
    match demand.name.table() {
        UNNAMED_TABLE => address(&demand.provider).hash(&mut hasher),
        // The arguments of a table function show only in its plan.
        name if name.ends_with("()") => displayable(scan.plan.as_ref())
            .one_line()
            .to_string()
            .hash(&mut hasher),
        _ => {}
    }
    hasher.finish()
}

impl Lesson {
    pub(super) fn new(demand: &Demand, scan: &Scan, cache: &Arc<Cache>, cap: usize) -> Self {
        let version = version(demand, scan);
        let unknown = Arc::new(Table::counted(demand.provider.schema(), 0.0));
        let wanted = unknown.missing(&demand.columns).into_iter();
        let columns = wanted
            .filter_map(|index| Some((index, scan.columns.iter().position(|own| *own == index)?)));
        Self {
            cache: Arc::clone(cache),
            cap,
            version,
            columns: columns.collect(),
            table: cache.get(version).unwrap_or(unknown),
            seen: Mutex::default(),
        }
    }

    /// Takes note of a batch, from any partition.
    pub fn see(&self, batch: &RecordBatch) {
        let seen = &mut *self.seen.lock();
        let start = seen.rows;
        seen.rows += batch.num_rows();
        while seen.rows >> seen.halvings > 2 * SAMPLE_ROWS {
            seen.halvings += 1;
            seen.kept
                .retain(|(run, _)| run.trailing_zeros() >= seen.halvings);
        }
        let runs = start / RUN_ROWS..seen.rows.div_ceil(RUN_ROWS);
        for run in runs.filter(|run| run.trailing_zeros() >= seen.halvings) {
            if self.columns.is_empty() || seen.is_too_wide {
                return;
            }
            let rows = (run * RUN_ROWS).max(start)..((run + 1) * RUN_ROWS).min(seen.rows);
            match self.copy(&batch.slice(rows.start - start, rows.len())) {
                Some(copy) => seen.kept.push((run, copy)),
                None => seen.is_too_wide = true,
            }
        }
    }

    /// The columns to keep of `rows`, apart from their batch.
    fn copy(&self, rows: &RecordBatch) -> Option<RecordBatch> {
        let copy = |(_, position): &(usize, usize)| {
            let column = rows.columns().get(*position)?;
            // As if the whole sample were like these rows.
            let bytes =
                text_bytes(column).unwrap_or(0.0) / column.len().max(1) as f64 * SAMPLE_ROWS as f64;
            let copy = joined(std::slice::from_ref(column), column.data_type())?;
            (!is_too_wide(bytes, SAMPLE_ROWS)).then_some(("", copy, true))
        };
        let columns = self.columns.iter().map(copy).collect::<Option<Vec<_>>>()?;
        RecordBatch::try_from_iter_with_nullable(columns).ok()
    }

    /// Takes note that one of so many `partitions` has ended. A scan that a query leaves
    /// unfinished teaches nothing.
    pub fn finish(&self, partitions: usize) {
        let seen = &mut *self.seen.lock();
        seen.finished += 1;
        if seen.finished == partitions
            && let Err(error) = self.keep(std::mem::take(seen))
        {
            log::warn!("nothing was learned from a scan: {error}");
        }
    }

    fn keep(&self, seen: Seen) -> Result<()> {
        let (rows, old) = (seen.rows as f64, &self.table);
        let columns = self.columns.iter().map(|(index, _)| *index);
        let is_known = old.provenance == Provenance::EarlierQuery
            && (old.rows / DRIFT..=old.rows * DRIFT).contains(&rows)
            && old.missing(&columns.clone().collect()).is_empty();
        if !is_known {
            let columns: Vec<_> = columns.filter(|_| !seen.is_too_wide).collect();
            let batches: Vec<_> = seen.kept.into_iter().map(|(_, batch)| batch).collect();
            let table = Table::counted(Arc::clone(&old.schema), rows);
            let mut table = table.with_sample(self.version, &columns, &batches)?;
            table.provenance = Provenance::EarlierQuery;
            self.cache.put(table, self.cap);
        }
        Ok(())
    }
}
