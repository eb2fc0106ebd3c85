//! Samples a listing table of Parquet files.
//!
//! The sample is read by the table's own scan, cut down to a few runs of rows, so
//! partition columns, schema differences between files and the caches of listings
//! and footers all work as they do for a query.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::record_batch::RecordBatch;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, exec_datafusion_err, internal_datafusion_err};
use datafusion::datasource::listing::{ListingTable, PartitionedFile};
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::datasource::physical_plan::parquet::{ParquetAccessPlan, RowGroupAccess};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::physical_plan::collect;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::cache::Cache;
use super::demand::Demand;
use super::{Table, layout};

pub(super) async fn read(
    listing: &ListingTable,
    demand: &Demand,
    session: &dyn Session,
    cache: &Cache,
    cap: usize,
) -> Result<Arc<Table>> {
    let listed = listing
        .list_files_for_scan(session, &demand.partitions, None)
        .await?;
    let mut files: Vec<_> = listed
        .file_groups
        .into_iter()
        .flat_map(FileGroup::into_inner)
        .collect();
    files.sort_by(|a, b| a.path().cmp(b.path()));
    let version = version(listing, &files);

    let turn = cache.turn(version);
    let _turn = turn.lock().await;
    let cached = cache.get(version);
    if let Some(table) = cached
        .as_ref()
        .filter(|table| table.missing(&demand.columns).is_empty())
    {
        return Ok(Arc::clone(table));
    }

    let known_rows = listed.statistics.num_rows.get_value().copied();
    let chosen = try_join_all(choose(&files).map(|file| Chosen::open(file, listing, session)));
    let chosen = chosen.await?;
    let rows = known_rows.map_or_else(|| extrapolate(&files, &chosen), |rows| rows as f64);
    let table = cached.unwrap_or_else(|| {
        Arc::new(Table {
            has_row_groups: true,
            ..Table::declared(listing.schema(), rows, &listed.statistics)
        })
    });

    let missing = table.missing(&demand.columns);
    let mut batches = vec![];
    if !missing.is_empty() && !files.is_empty() {
        let is_small = rows <= layout::WHOLE_TABLE_ROWS as f64;
        let pieces = chosen
            .iter()
            .flat_map(|file| file.pieces(is_small))
            .collect();
        let scan = listing
            .scan(session, Some(&missing), &demand.partitions, None)
            .await?;
        let config = (scan.downcast_ref::<DataSourceExec>())
            .and_then(|scan| scan.data_source().downcast_ref::<FileScanConfig>())
            .ok_or_else(|| internal_datafusion_err!("the table's scan reads no files"))?;
        batches = scan_pieces(config, pieces, session).await?;
    }
    Ok(cache.put(table.with_sample(version, &missing, &batches)?, cap))
}

/// The same files have the same version, whichever provider lists them.
fn version(listing: &ListingTable, files: &[PartitionedFile]) -> u64 {
    let mut hasher = DefaultHasher::new();
    listing
        .table_paths()
        .first()
        .map(|url| url.object_store())
        .hash(&mut hasher);
    listing.schema().hash(&mut hasher);
    for PartitionedFile {
        object_meta: file, ..
    } in files
    {
        (&file.location, file.size, file.last_modified, &file.e_tag).hash(&mut hasher);
    }
    hasher.finish()
}

/// The files to sample and how many blocks each gives, in proportion to its size.
fn choose(files: &[PartitionedFile]) -> impl Iterator<Item = (&PartitionedFile, usize)> {
    let total: f64 = files.iter().map(|file| file.object_meta.size as f64).sum();
    let mut blocks = BTreeMap::new();
    let (mut block, mut end) = (0, 0.0);
    for (index, file) in files.iter().enumerate() {
        end += file.object_meta.size as f64;
        while block < layout::BLOCKS && (block as f64 + 0.5) / layout::BLOCKS as f64 * total < end {
            *blocks.entry(index).or_default() += 1;
            block += 1;
        }
        if files.len() <= layout::BLOCKS {
            blocks.entry(index).or_default();
        }
    }
    blocks
        .into_iter()
        .map(|(index, blocks)| (&files[index], blocks))
}

/// The rows of all files, where the session does not read every footer.
fn extrapolate(files: &[PartitionedFile], chosen: &[Chosen]) -> f64 {
    let size = |file: &PartitionedFile| file.object_meta.size as f64;
    let rows: usize = chosen.iter().flat_map(|file| &file.row_groups).sum();
    let read: f64 = chosen.iter().map(|file| size(&file.file)).sum();
    rows as f64 * (files.iter().map(size).sum::<f64>() / read.max(1.0))
}

/// A file that gives rows to the sample.
struct Chosen {
    file: PartitionedFile,
    blocks: usize,
    row_groups: Vec<usize>,
}

impl Chosen {
    async fn open(
        (file, blocks): (&PartitionedFile, usize),
        listing: &ListingTable,
        session: &dyn Session,
    ) -> Result<Self> {
        let runtime = session.runtime_env();
        let url = listing.table_paths().first();
        let store =
            runtime.object_store(url.ok_or_else(|| internal_datafusion_err!("no path"))?)?;
        let footer = DFParquetMetadata::new(store.as_ref(), &file.object_meta)
            .with_file_metadata_cache(Some(runtime.cache_manager.get_file_metadata_cache()))
            .fetch_metadata()
            .await?;
        let row_groups = footer
            .row_groups()
            .iter()
            .map(|group| group.num_rows().max(0) as usize);
        Ok(Self {
            file: file.clone(),
            blocks,
            row_groups: row_groups.collect(),
        })
    }

    /// The file once for each row group with sampled rows, restricted to those rows.
    fn pieces(&self, whole: bool) -> Vec<PartitionedFile> {
        let rows = self.row_groups.iter().sum();
        if whole {
            return vec![self.file.clone()];
        }
        let runs: Vec<Range<usize>> = layout::runs(rows, self.blocks);
        let (mut start, mut pieces) = (0, vec![]);
        for (index, &length) in self.row_groups.iter().enumerate() {
            let runs = layout::within(&runs, start..start + length);
            start += length;
            if !runs.is_empty() {
                let selection = RowSelection::from_consecutive_ranges(runs.into_iter(), length);
                let mut access = ParquetAccessPlan::new_none(self.row_groups.len());
                access.set(index, RowGroupAccess::Selection(selection));
                pieces.push(self.file.clone().with_extension(access));
            }
        }
        pieces
    }
}

/// Reads the pieces in parallel and returns their rows in order, so that columns
/// read at different times line up. Dropping the future stops the tasks.
async fn scan_pieces(
    config: &FileScanConfig,
    pieces: Vec<PartitionedFile>,
    session: &dyn Session,
) -> Result<Vec<RecordBatch>> {
    let scan = |piece| {
        let config = FileScanConfigBuilder::from(config.clone())
            .with_file_groups(vec![FileGroup::new(vec![piece])])
            .with_output_partitioning(None)
            .build();
        let rows = collect(DataSourceExec::from_data_source(config), session.task_ctx());
        async {
            SpawnedTask::spawn(rows)
                .await
                .map_err(|error| exec_datafusion_err!("{error}"))?
        }
    };
    let scans: Vec<_> = pieces.into_iter().map(scan).collect();
    let parallel = session.config().target_partitions().max(1) * 2;
    stream::iter(scans).buffered(parallel).try_concat().await
}
