//! Samples a `MemTable`.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::record_batch::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::common::Statistics;
use datafusion::datasource::MemTable;

use super::cache::Cache;
use super::demand::Demand;
use super::{Table, layout};
use crate::algebra::sources::address;

/// Gives nothing, and does not wait, while a write holds the table.
pub(super) fn read(
    provider: &MemTable,
    demand: &Demand,
    cache: &Cache,
    cap: usize,
) -> Option<Arc<Table>> {
    let partitions = provider
        .batches
        .iter()
        .map(|partition| partition.try_read().ok());
    let partitions = partitions.collect::<Option<Vec<_>>>()?;
    let batches = || partitions.iter().flat_map(|partition| partition.iter());

    // Batches are immutable, so a write shows as new arrays.
    let mut hasher = DefaultHasher::new();
    address(&demand.provider).hash(&mut hasher);
    provider.schema().hash(&mut hasher);
    for batch in batches() {
        let addresses = batch
            .columns()
            .iter()
            .map(|array| Arc::as_ptr(array).addr());
        (batch.num_rows(), addresses.fold(0, usize::wrapping_add)).hash(&mut hasher);
    }
    let version = hasher.finish();

    let rows: usize = batches().map(RecordBatch::num_rows).sum();
    let table = cache.get(version).unwrap_or_else(|| {
        let unknown = Statistics::new_unknown(&provider.schema());
        Arc::new(Table::declared(provider.schema(), rows as f64, &unknown))
    });
    let missing = table.missing(&demand.columns);
    if missing.is_empty() {
        return Some(table);
    }

    let runs = match rows <= layout::WHOLE_TABLE_ROWS {
        true => std::iter::once(0..rows).collect(),
        false => layout::runs(rows, layout::BLOCKS),
    };
    let (mut start, mut slices) = (0, vec![]);
    for batch in batches() {
        for run in layout::within(&runs, start..start + batch.num_rows()) {
            slices.push(batch.project(&missing).ok()?.slice(run.start, run.len()));
        }
        start += batch.num_rows();
    }
    Some(match table.with_sample(version, &missing, &slices) {
        Ok(sampled) => cache.put(sampled, cap),
        Err(_) => table,
    })
}
