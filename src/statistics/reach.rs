//! How many rows a query reads of its files, once their bounds have ruled out the others.
//!
//! It costs no I/O: a footer that DataFusion has not cached counts as ruling out nothing.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::pruning::PrunableStatistics;
use datafusion::common::{Column, DFSchema};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::physical_plan::parquet::metadata::CachedParquetMetaData;
use datafusion::datasource::physical_plan::parquet::{
    PagePruningAccessPlanFilter, ParquetAccessPlan, ParquetFileMetrics, RowGroupAccess,
    RowGroupAccessPlanFilter,
};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::utils::conjunction;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_expr::create_physical_expr;
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;

use super::inspect::{sources, statistics};
use super::layout::BLOCKS;
use crate::algebra::captured::Scan;

/// The rows that `scan` reads, or infinity if that is not known.
pub(super) fn rows_read(scan: &Scan, session: &dyn Session) -> f64 {
    let leaves = sources::<FileScanConfig>(&scan.plan);
    let rows = match leaves.is_empty() {
        true => statistics(&scan.plan).and_then(|all| all.num_rows.get_value().copied()),
        false => leaves
            .into_iter()
            .map(|leaf| of_files(leaf, &scan.filters, session))
            .sum(),
    };
    rows.map_or(f64::INFINITY, |rows| rows as f64)
}

fn of_files(leaf: &FileScanConfig, filters: &[Expr], session: &dyn Session) -> Option<usize> {
    let count = |file: &PartitionedFile| file.statistics.as_ref()?.num_rows.get_value().copied();
    let mut files: Vec<_> = leaf.file_groups.iter().flat_map(|g| g.iter()).collect();
    let Some(predicate) = on_bounds(leaf, filters) else {
        return files.into_iter().map(count).sum();
    };
    let bounds = files.iter().map(|file| file.statistics.clone());
    let bounds = PrunableStatistics::new(
        bounds.collect::<Option<_>>()?,
        Arc::clone(leaf.file_schema()),
    );
    let mut kept = predicate.prune(&bounds).unwrap_or_default().into_iter();
    files.retain(|_| kept.next().unwrap_or(true));
    let are_few = files.len() <= BLOCKS;
    let rows = |file| match are_few.then(|| cached_footer(file, session)).flatten() {
        Some(footer) => Some(of_footer(&footer, &predicate)),
        None => count(file),
    };
    files.into_iter().map(rows).sum()
}

/// What `filters` say about the bounds of the columns in the files of `leaf`.
fn on_bounds(leaf: &FileScanConfig, filters: &[Expr]) -> Option<Arc<PruningPredicate>> {
    let schema = DFSchema::try_from(Arc::clone(leaf.file_schema())).ok()?;
    let is_stored = |column: &Column| schema.has_column(column);
    let stored = filters
        .iter()
        .filter(|filter| filter.column_refs().into_iter().all(is_stored));
    let (props, context) = (ExecutionProps::new(), PhysicalPlanningContext::default());
    let test = create_physical_expr(&conjunction(stored.cloned())?, &schema, &props, &context);
    PruningPredicateBuilder::new()
        .with_file_schema(Arc::clone(leaf.file_schema()))
        .build(test.ok()?)
}

fn cached_footer(file: &PartitionedFile, session: &dyn Session) -> Option<Arc<ParquetMetaData>> {
    let cache = session
        .runtime_env()
        .cache_manager
        .get_file_metadata_cache();
    let entry = cache.get(file.path())?;
    let footer: &CachedParquetMetaData = entry.file_metadata.as_any().downcast_ref()?;
    entry
        .is_valid_for(&file.object_meta)
        .then(|| Arc::clone(footer.parquet_metadata()))
}

/// The rows in the row groups and pages that `predicate` may be true of.
fn of_footer(footer: &ParquetMetaData, predicate: &PruningPredicate) -> usize {
    let (schema, groups) = (predicate.schema(), footer.row_groups());
    let stored = footer.file_metadata().schema_descr();
    let metrics = ParquetFileMetrics::new(0, "", &ExecutionPlanMetricsSet::new());
    let mut kept = RowGroupAccessPlanFilter::new(ParquetAccessPlan::new_all(groups.len()));
    kept.prune_by_statistics(schema, stored, groups, predicate, &metrics);
    let kept = PagePruningAccessPlanFilter::new(predicate.orig_expr(), Arc::clone(schema))
        .prune_plan_with_page_index(kept.build(), schema, stored, footer, &metrics);
    let accesses = kept.inner().iter().zip(groups);
    accesses
        .map(|(access, group)| match access {
            RowGroupAccess::Skip => 0,
            RowGroupAccess::Scan => group.num_rows().max(0) as usize,
            RowGroupAccess::Selection(rows) => rows.row_count(),
        })
        .sum()
}
