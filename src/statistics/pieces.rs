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
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::ParquetAccessPlan;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::{ExecutionPlan, collect};
use futures::future::try_join_all;

use super::inspect::source;
use super::layout::{BLOCKS, SAMPLE_ROWS};

type Plan = Arc<dyn ExecutionPlan>;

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

/// `scan`, with nothing to read but `piece`.
fn restricted(scan: &Plan, piece: &Piece) -> Result<Plan> {
    let restrict = |node: Plan| {
        let Some(config) = source::<FileScanConfig>(&node) else {
            return Ok(Transformed::no(node));
        };
        let mut files = config.file_groups.iter().flat_map(FileGroup::iter);
        let own = files
            .find(|file| file.path() == piece.of.file.path())
            .map(|file| {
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
        Ok(Transformed::yes(
            DataSourceExec::from_data_source(config.build()) as Plan,
        ))
    };
    Arc::clone(scan).transform_up(restrict).data()
}
