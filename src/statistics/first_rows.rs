//! Samples a table that can only be read from its start.

use std::hash::{DefaultHasher, Hash, Hasher};

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use super::demand::Demand;
use super::layout::SAMPLE_ROWS;
use super::table::Table;
use crate::algebra::sources::address;

/// The key of the sample in the cache. `known` is what the table says of itself.
pub(super) fn version(demand: &Demand, known: Option<&Table>) -> u64 {
    let mut hasher = DefaultHasher::new();
    (address(&demand.provider), demand.provider.schema()).hash(&mut hasher);
    (demand.exact_filters(), &demand.columns).hash(&mut hasher);
    known.map(|table| table.rows.to_bits()).hash(&mut hasher);
    hasher.finish()
}

/// Gives `None` if the number of rows stays unknown.
pub(super) async fn sample(
    demand: &Demand,
    known: Option<&Table>,
    session: &dyn Session,
) -> Result<Option<Table>> {
    let (provider, filters) = (&demand.provider, demand.exact_filters());
    let unknown = || Table::counted(provider.schema(), 0.0);
    let mut table = known.cloned().unwrap_or_else(unknown);
    let columns = table.missing(&demand.columns);
    let scan = provider.scan(session, Some(&columns), &filters, Some(SAMPLE_ROWS));
    let mut stream = execute_stream(scan.await?, session.task_ctx())?;
    let (mut batches, mut rows) = (vec![], 0);
    while rows < SAMPLE_ROWS
        && let Some(batch) = stream.try_next().await?
    {
        batches.push(batch.slice(0, batch.num_rows().min(SAMPLE_ROWS - rows)));
        rows += batch.num_rows();
    }
    match (rows < SAMPLE_ROWS, known) {
        (true, _) => table.rows = rows as f64,
        (false, Some(_)) => table.places = 1,
        (false, None) => return Ok(None),
    }
    let version = version(demand, known);
    table.with_sample(version, &columns, &batches).map(Some)
}
