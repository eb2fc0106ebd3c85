//! Samples a table whose rows are in memory.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::record_batch::RecordBatch;

use super::cache::Cache;
use super::demand::Demand;
use super::layout;
use super::table::Table;
use crate::algebra::sources::address;

/// The table that has the rows of `batches`. Their columns are found by name.
pub(super) fn sample(
    batches: &[&RecordBatch],
    demand: &Demand,
    cache: &Cache,
    cap: usize,
) -> Arc<Table> {
    let schema = demand.provider.schema();
    // Batches are immutable, so a write shows as new arrays.
    let mut hasher = DefaultHasher::new();
    schema.hash(&mut hasher);
    for batch in batches {
        let addresses = batch
            .columns()
            .iter()
            .map(|array| Arc::as_ptr(array).addr());
        (batch.num_rows(), addresses.fold(0, usize::wrapping_add)).hash(&mut hasher);
    }
    address(&demand.provider).hash(&mut hasher);
    let version = hasher.finish();

    let rows: usize = batches.iter().map(|batch| batch.num_rows()).sum();
    let counted = || Arc::new(Table::counted(Arc::clone(&schema), rows as f64));
    let table = cache.get(version).unwrap_or_else(counted);
    let missing = table.missing(&demand.columns);
    if missing.is_empty() {
        return table;
    }

    let sampled = table.with_named_sample(version, &missing, &layout::thinned(batches));
    sampled.map_or(table, |sampled| cache.put(sampled, cap))
}
