//! The pieces of files that make up a sample, and reading them through a table's own scan.
//!
//! Partition columns, schema differences between files, encryption and the caches of footers
//! then all work as they do for a query.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::record_batch::RecordBatch;
use datafusion::catalog::Session;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::ParquetAccessPlan;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::physical_plan::{ExecutionPlan, collect};
use futures::future::try_join_all;

use super::inspect::{source, sources};
use super::layout::{BLOCKS, SAMPLE_ROWS};

type Plan = Arc<dyn ExecutionPlan>;

/// What a sample may read whatever the query reads: some tens of milliseconds of decoding.
const SPARE_BYTES: f64 = 12e6;
/// Under a memory limit, it may read this share of the limit.
const SHARE_OF_LIMIT: f64 = 0.5;

/// The bytes that a sample may read, for a query that is sure to read so many.
pub(super) fn spare_bytes(query_bytes: f64, session: &dyn Session) -> f64 {
    let budget = SPARE_BYTES + query_bytes;
    match session.runtime_env().memory_pool.memory_limit() {
        MemoryLimit::Finite(limit) => budget.min(limit as f64 * SHARE_OF_LIMIT),
        _ => budget,
    }
}

/// A file of a table, and the leaf of a scan that reads it.
#[derive(Clone, Copy)]
pub(super) struct File<'a> {
    pub file: &'a PartitionedFile,
    pub scan: &'a FileScanConfig,
}

impl File<'_> {
    pub fn bytes(self) -> f64 {
        self.file.object_meta.size as f64
    }
}

/// Which rows of a file to read.
pub(super) enum Part {
    Whole,
    /// As many of the first as a sample has.
    Start,
    Bytes(Range<i64>),
    Rows(ParquetAccessPlan),
}

pub(super) struct Piece<'a> {
    pub of: File<'a>,
    pub part: Part,
}

/// [`BLOCKS`] places that are spread evenly over the bytes of `files`: each a file's position,
/// and how far into it the place is, as a share.
pub(super) fn places(files: &[File]) -> Vec<(usize, f64)> {
    let total: f64 = files.iter().map(|file| file.bytes()).sum();
    let (mut places, mut start) = (vec![], 0.0);
    for (index, file) in files.iter().enumerate() {
        while let place = (places.len() as f64 + 0.5) / BLOCKS as f64 * total
            && place < start + file.bytes()
        {
            places.push((index, (place - start) / file.bytes()));
        }
        start += file.bytes();
    }
    places
}

/// Reads the pieces at once, and returns their rows in order, so that columns read at
/// different times line up. Dropping the future stops the tasks.
pub(super) async fn read(
    scan: &Plan,
    pieces: &[Piece<'_>],
    session: &dyn Session,
) -> Result<Vec<RecordBatch>> {
    let mut tasks = vec![];
    for piece in pieces {
        let task = SpawnedTask::spawn(collect(restricted(scan, piece)?, session.task_ctx()));
        tasks.push(async {
            task.await
                .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
        });
    }
    Ok(try_join_all(tasks).await?.concat())
}

/// `scan`, with nothing to read but `piece`. An operator may insist on whole files, as Delta's
/// does for deletion vectors. The piece is then read as it is stored.
fn restricted(scan: &Plan, piece: &Piece) -> Result<Plan> {
    let restrict = |node: Plan| match source::<FileScanConfig>(&node) {
        Some(config) => Ok(Transformed::yes(restricted_leaf(config, piece))),
        None => Ok(Transformed::no(node)),
    };
    let mut leaves = sources::<FileScanConfig>(scan).into_iter();
    let leaf = leaves
        .find(|config| listed(config, piece).is_some())
        .ok_or_else(|| exec_datafusion_err!("a second scan reads other files"))?;
    let whole = Arc::clone(scan).transform_up(restrict).data();
    Ok(whole.unwrap_or_else(|_| restricted_leaf(leaf, piece)))
}

fn listed<'c>(config: &'c FileScanConfig, piece: &Piece) -> Option<&'c PartitionedFile> {
    let mut files = config.file_groups.iter().flat_map(FileGroup::iter);
    files.find(|file| file.path() == piece.of.file.path())
}

fn restricted_leaf(config: &FileScanConfig, piece: &Piece) -> Plan {
    let own = listed(config, piece).map(|file| {
        let whole = PartitionedFile {
            range: None,
            ..file.clone()
        };
        match &piece.part {
            Part::Whole | Part::Start => whole,
            Part::Bytes(range) => whole.with_range(range.start, range.end),
            Part::Rows(rows) => whole.with_extension(rows.clone()),
        }
    });
    let config = FileScanConfigBuilder::from(config.clone())
        .with_file_groups(vec![FileGroup::new(Vec::from_iter(own))])
        .with_limit(matches!(piece.part, Part::Start).then_some(SAMPLE_ROWS))
        .with_output_partitioning(None);
    DataSourceExec::from_data_source(config.build())
}
