//! Finds the row groups and pages of a file that a scan can skip, with DataFusion's own tests.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ParquetOptions;
use datafusion::datasource::physical_plan::ParquetFileMetrics;
use datafusion::datasource::physical_plan::parquet::{
    BloomFilterStatistics, PagePruningAccessPlanFilter, ParquetAccessPlan, RowGroupAccessPlanFilter,
};
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::arrow::{ParquetRecordBatchStreamBuilder, parquet_column};
use datafusion::parquet::file::metadata::{PageIndexPolicy, ParquetMetaDataReader};
use datafusion::physical_expr::split_conjunction;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr_common::physical_expr::snapshot_generation;
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};

use crate::physical::batches::Expr;

pub(super) struct Pruner {
    /// Over the file's own columns.
    predicate: Expr,
    options: ParquetOptions,
    metrics: ParquetFileMetrics,
    /// Tells whether a dynamic filter has changed since the statistics were last tested.
    generation: Option<u64>,
    by_bounds: Option<Arc<PruningPredicate>>,
}

impl Pruner {
    pub fn new(predicate: Expr, options: &ParquetOptions, metrics: ParquetFileMetrics) -> Self {
        Self {
            predicate,
            options: options.clone(),
            metrics,
            generation: None,
            by_bounds: None,
        }
    }

    /// Whether the predicate is not the one that [`Self::by_statistics`] last used.
    pub fn has_changed(&self) -> bool {
        self.generation != Some(snapshot_generation(&self.predicate))
    }

    pub fn by_statistics(
        &mut self,
        groups: &mut RowGroupAccessPlanFilter,
        file: &ArrowReaderMetadata,
    ) {
        self.generation = Some(snapshot_generation(&self.predicate));
        self.by_bounds = PruningPredicateBuilder::new()
            .with_file_schema(Arc::clone(file.schema()))
            .with_max_in_list_size(self.options.max_in_list_size)
            .build(Arc::clone(&self.predicate));
        match self.by_bounds.as_ref().filter(|_| self.options.pruning) {
            Some(test) => groups.prune_by_statistics(
                file.schema(),
                file.parquet_schema(),
                file.metadata().row_groups(),
                test,
                &self.metrics,
            ),
            None => (self.metrics.row_groups_pruned_statistics)
                .add_matched(groups.remaining_row_group_count()),
        }
    }

    pub async fn by_bloom_filters(
        &self,
        groups: &mut RowGroupAccessPlanFilter,
        file: &ArrowReaderMetadata,
        open: impl FnOnce() -> Result<Box<dyn AsyncFileReader>>,
    ) -> Result<()> {
        let is_on = self.options.bloom_filter_on_read;
        let Some(test) = self.by_bounds.as_ref().filter(|_| is_on) else {
            return Ok(());
        };
        let mut wanted = vec![];
        for name in test.literal_columns() {
            let Some(leaf) = leaf_of(file, &name) else {
                continue;
            };
            let has_filter = |group: &usize| {
                let chunk = file.metadata().row_group(*group).column(leaf);
                chunk.bloom_filter_offset().is_some()
            };
            let own = groups.row_group_indexes().filter(has_filter);
            wanted.extend(own.map(|group| (group, leaf, name.clone())));
        }
        if wanted.is_empty() {
            return Ok(());
        }
        let mut reader = ParquetRecordBatchStreamBuilder::new_with_metadata(open()?, file.clone());
        let mut filters = vec![BloomFilterStatistics::new(); file.metadata().num_row_groups()];
        for (group, leaf, name) in wanted {
            if let Some(bits) = (reader.get_row_group_column_bloom_filter(group, leaf)).await? {
                let column = file.parquet_schema().column(leaf);
                filters[group].insert(name, bits, column.physical_type(), column.type_length());
            }
        }
        groups.prune_by_bloom_filters(test, &self.metrics, &filters);
        Ok(())
    }

    /// Adds the page index to `file`, if that could spare it some pages.
    pub async fn by_pages(
        &self,
        groups: RowGroupAccessPlanFilter,
        file: &mut ArrowReaderMetadata,
        reader: &mut Box<dyn AsyncFileReader>,
    ) -> Result<ParquetAccessPlan> {
        let is_indexed = |leaf| {
            let mut open = (groups.row_group_indexes()).filter(|i| !groups.is_fully_matched()[*i]);
            open.any(|group| {
                let chunk = file.metadata().row_group(group).column(leaf);
                chunk.column_index_offset().is_some() && chunk.offset_index_offset().is_some()
            })
        };
        let could_skip = |conjunct: &Expr| {
            let columns = Vec::from_iter(collect_columns(conjunct));
            matches!(&columns[..], [only] if leaf_of(file, only.name()).is_some_and(is_indexed))
        };
        let mut conjuncts = split_conjunction(&self.predicate).into_iter();
        let test = (self.options.enable_page_index && conjuncts.any(could_skip))
            .then(|| PagePruningAccessPlanFilter::new(&self.predicate, Arc::clone(file.schema())));
        let Some(test) = test.filter(|test| test.filter_number() > 0) else {
            return Ok(groups.build());
        };
        if file.metadata().column_index().is_none() || file.metadata().offset_index().is_none() {
            let mut footer = ParquetMetaDataReader::new_with_metadata((**file.metadata()).clone())
                .with_page_index_policy(PageIndexPolicy::Optional);
            footer.load_page_index(reader).await?;
            let options = ArrowReaderOptions::new().with_schema(Arc::clone(file.schema()));
            *file = ArrowReaderMetadata::try_new(Arc::new(footer.finish()?), options)?;
        }
        Ok(test.prune_plan_with_page_index(
            groups.build(),
            file.schema(),
            file.parquet_schema(),
            file.metadata(),
            &self.metrics,
        ))
    }
}

/// The place of the column `name` among the leaves of `file`, unless it is nested.
pub(super) fn leaf_of(file: &ArrowReaderMetadata, name: &str) -> Option<usize> {
    Some(parquet_column(file.parquet_schema(), file.schema(), name)?.0)
}
