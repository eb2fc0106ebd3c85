//! Reads one Parquet file, and hands what is left of it to DataFusion's reader on any error.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{
    DefaultParquetFileReaderFactory, ParquetAccessPlan, RowGroupAccess, RowGroupAccessPlanFilter,
    apply_file_schema_type_coercions,
};
use datafusion::datasource::physical_plan::{
    FileGroup, FileOpenFuture, FileOpener, FileScanConfig, FileSource, FileStreamBuilder,
    ParquetFileMetrics, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::object_store::ObjectStore;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, RowSelection, RowSelector,
};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::file::metadata::PageIndexPolicy;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_expr_adapter::rewrite::rewrite_input_file_name_in_projection;
use datafusion::physical_expr_adapter::{
    DefaultPhysicalExprAdapterFactory, PhysicalExprAdapterFactory,
};
use datafusion::physical_optimizer::pruning::FilePruner;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder, Time};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use tokio::task::coop::consume_budget;

use super::adapt::{Constants, adapted, request};
use super::decode::{Decoder, Request};
use super::pruning::Pruner;
use crate::physical::batches::{Expr, batch, evaluate};
use crate::physical::sideways::Check;

type Rows = BoxStream<'static, Result<RecordBatch>>;

/// What the files of one partition of a scan have in common.
pub(super) struct Scan {
    /// DataFusion's scan, without files.
    pub config: FileScanConfig,
    pub source: ParquetSource,
    pub projection: ProjectionExprs,
    pub schema: SchemaRef,
    pub checks: Vec<Check>,
    pub store: Arc<dyn ObjectStore>,
    pub partition: usize,
    pub batch_size: usize,
    pub dropped_rows: Count,
    pub compute: Time,
}

impl Scan {
    fn reader(&self, file: &PartitionedFile) -> Result<Box<dyn AsyncFileReader>> {
        let plain = DefaultParquetFileReaderFactory::new(Arc::clone(&self.store));
        let factory: &dyn ParquetFileReaderFactory = match self.source.parquet_file_reader_factory()
        {
            Some(own) => own.as_ref(),
            None => &plain,
        };
        let options = &self.source.table_parquet_options().global;
        let hint = file.metadata_size_hint.or(options.metadata_size_hint);
        Ok(factory.create_reader(self.partition, file.clone(), hint, self.source.metrics())?)
    }

    /// The rows of `file` by DataFusion's reader, or those that are `left` of them.
    fn on_stock(&self, mut file: PartitionedFile, left: Option<ParquetAccessPlan>) -> Rows {
        let metric = MetricBuilder::new(self.source.metrics());
        metric.counter("files_left_to_stock", self.partition).add(1);
        left.map(|left| file.extensions.insert(left));
        let mut config = self.config.clone();
        config.file_groups = vec![FileGroup::new(vec![file])];
        let source = self.source.with_batch_size(self.batch_size);
        let reader = source.create_morselizer(Arc::clone(&self.store), &config, self.partition);
        // The stream that this one is part of counts its rows.
        let uncounted = ExecutionPlanMetricsSet::new();
        let rows = reader.and_then(|reader| {
            let rows = FileStreamBuilder::new(&config).with_partition(0);
            (rows.with_morselizer(reader).with_metrics(&uncounted)).build()
        });
        rows.map_or_else(|error| stream::iter([Err(error)]).boxed(), StreamExt::boxed)
    }
}

pub(super) struct Opener(pub Arc<Scan>);

impl FileOpener for Opener {
    fn open(&self, file: PartitionedFile) -> Result<FileOpenFuture> {
        let scan = Arc::clone(&self.0);
        let rows = async move {
            Ok(match File::open(&scan, &file).await {
                Ok(Some(opened)) => opened.rows(),
                Ok(None) => stream::empty().boxed(),
                Err(_) => scan.on_stock(file, None),
            })
        };
        Ok(rows.boxed())
    }
}

struct File {
    scan: Arc<Scan>,
    file: PartitionedFile,
    reader: Box<dyn AsyncFileReader>,
    metadata: ArrowReaderMetadata,
    pruner: Option<Pruner>,
    request: Request,
    outputs: Vec<Expr>,
    /// What has yet to be read, the current row group included.
    plan: ParquetAccessPlan,
    /// That group, its decoder, and how many of its rows the batches so far stand for.
    current: Option<(usize, Decoder, usize)>,
    /// The groups before this one are done.
    next_group: usize,
}

impl File {
    /// Gives `None` if the statistics that came with the listing rule the file out.
    async fn open(scan: &Arc<Scan>, file: &PartitionedFile) -> Result<Option<Self>> {
        let (source, name) = (&scan.source, file.object_meta.location.as_ref());
        let metrics = ParquetFileMetrics::new(scan.partition, name, source.metrics());
        let table = source.table_schema().file_schema();
        let constants = Constants::of(file, source.table_schema());
        let predicate = source.filter().map(|all| constants.fill_in(all));
        let predicate = predicate.transpose()?;
        let pruner = (predicate.clone())
            .and_then(|predicate| FilePruner::try_new(predicate, table, file, Count::new()));
        if pruner.map_or(Ok(false), |mut pruner| pruner.should_prune())? {
            metrics.files_ranges_pruned_statistics.add_pruned(1);
            return Ok(None);
        }
        metrics.files_ranges_pruned_statistics.add_matched(1);

        let mut reader = scan.reader(file)?;
        let timer = metrics.metadata_load_time.timer();
        let mut metadata = footer(&mut reader, table).await?;
        timer.done();
        let (own, default) = (metadata.schema(), DefaultPhysicalExprAdapterFactory);
        let adapter = match &scan.config.expr_adapter_factory {
            Some(factory) => factory.create(Arc::clone(table), Arc::clone(own))?,
            None => default.create(Arc::clone(table), Arc::clone(own))?,
        };
        let adapt = |expr| adapted(expr, adapter.as_ref(), own);
        let outputs = rewrite_input_file_name_in_projection(scan.projection.clone(), name)?;
        let outputs = (outputs.expr_iter()).map(|expr| adapt(constants.fill_in(expr)?));
        let mut outputs = outputs.collect::<Result<Vec<_>>>()?;
        let options = &source.table_parquet_options().global;
        let predicate = predicate.map(adapt).transpose()?;
        let mut pruner = predicate.map(|predicate| Pruner::new(predicate, options, metrics));

        let all = ParquetAccessPlan::new_all(metadata.metadata().num_row_groups());
        let mut groups = RowGroupAccessPlanFilter::new(all);
        if let Some(range) = &file.range {
            groups.prune_by_range(metadata.metadata().row_groups(), range);
        }
        let plan = match &mut pruner {
            Some(pruner) => {
                pruner.by_statistics(&mut groups, &metadata);
                (pruner.by_bloom_filters(&mut groups, &metadata, || scan.reader(file))).await?;
                pruner.by_pages(groups, &mut metadata, &mut reader).await?
            }
            None => groups.build(),
        };
        Ok(Some(Self {
            request: request(&mut outputs, &scan.checks, &metadata, scan.batch_size)?,
            scan: Arc::clone(scan),
            file: file.clone(),
            current: None,
            next_group: 0,
            reader,
            metadata,
            pruner,
            outputs,
            plan,
        }))
    }

    fn rows(self) -> Rows {
        let parts = stream::unfold(Some(self), async |file| {
            let mut file = file?;
            Some(match file.next().await.transpose()? {
                Ok(batch) => (stream::iter([Ok(batch)]).left_stream(), Some(file)),
                Err(_) => (file.rest_on_stock().right_stream(), None),
            })
        });
        parts.flatten().boxed()
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            let Some((group, decoder, returned)) = &mut self.current else {
                match self.start_group().await? {
                    true => continue,
                    false => return Ok(None),
                }
            };
            if decoder.is_done() {
                self.scan.dropped_rows.add(decoder.read - *returned);
                self.plan.skip(*group);
                self.current = None;
                continue;
            }
            let timer = self.scan.compute.timer();
            if let Some(read) = decoder.step()? {
                let columns = evaluate(&self.outputs, &read)?;
                let rows = batch(&self.scan.schema, columns, read.num_rows())?;
                let before = std::mem::replace(returned, decoder.read);
                (self.scan.dropped_rows).add(decoder.read - before - rows.num_rows());
                return Ok(Some(rows));
            }
            timer.done();
            consume_budget().await;
        }
    }

    /// Says whether there was another row group.
    async fn start_group(&mut self) -> Result<bool> {
        if let Some(pruner) = self.pruner.as_mut().filter(|pruner| pruner.has_changed()) {
            let mut groups = RowGroupAccessPlanFilter::new(self.plan.clone());
            pruner.by_statistics(&mut groups, &self.metadata);
            self.plan = groups.build();
        }
        let mut groups = self.next_group..self.plan.len();
        let Some(group) = groups.find(|group| self.plan.should_scan(*group)) else {
            return Ok(false);
        };
        let selection = match &self.plan.inner()[group] {
            RowGroupAccess::Selection(selection) => Some(selection),
            _ => None,
        };
        let (reader, metadata) = (self.reader.as_mut(), &self.metadata);
        let decoder = Decoder::open(reader, metadata, &self.request, group, selection).await?;
        (self.current, self.next_group) = (Some((group, decoder, 0)), group + 1);
        Ok(true)
    }

    fn rest_on_stock(self) -> Rows {
        // DataFusion tests anew which groups pass as a whole.
        let mut left = self.plan.into_inner();
        if let Some((group, _, returned @ 1..)) = self.current {
            let rows = self.metadata.metadata().row_group(group).num_rows() as usize;
            let selected = match &left[group] {
                RowGroupAccess::Selection(selection) => selection.clone(),
                _ => vec![RowSelector::select(rows)].into(),
            };
            let rest = RowSelector::select(selected.row_count() - returned);
            let rest = RowSelection::from(vec![RowSelector::skip(returned), rest]);
            left[group] = RowGroupAccess::Selection(selected.and_then(&rest));
        }
        (self.scan).on_stock(self.file, Some(ParquetAccessPlan::new(left)))
    }
}

/// The footer of a file of `table`, with its text in the table's types.
async fn footer(
    reader: &mut Box<dyn AsyncFileReader>,
    table: &SchemaRef,
) -> Result<ArrowReaderMetadata> {
    let options = ArrowReaderOptions::new().with_page_index_policy(PageIndexPolicy::Skip);
    let stored = ArrowReaderMetadata::load_async(reader, options.clone()).await?;
    let coerced = apply_file_schema_type_coercions(table, stored.schema()).map(Arc::new);
    Ok(match coerced.filter(|schema| schema != stored.schema()) {
        Some(schema) => ArrowReaderMetadata::try_new(
            Arc::clone(stored.metadata()),
            options.with_schema(schema),
        )?,
        None => stored,
    })
}
