//! A Parquet scan that drops rows before it has decoded them.
//!
//! Most columns are stored as keys into a dictionary. A [`Check`] is made once for each value of
//! that, the rows are screened by their keys, and the other columns are decoded only for the
//! rows that are left.
//!
//! The rows are DataFusion's, in its order, but for some that fail a check, since:
//!
//! 1. files, row groups and pages are skipped by DataFusion's own tests, and its adapter
//!    makes up for a file whose schema differs;
//! 2. a check that fails on some value drops nothing;
//! 3. on any error, DataFusion's reader goes on from the last row that was returned.

mod adapt;
mod decode;
mod file;
mod pruning;

use std::sync::{Arc, OnceLock};

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::physical_plan::{
    FileOpener, FileScanConfig, FileSource, ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::object_store::ObjectStore;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder};

use super::batches::{Expr, Plan, is_stable};
use super::sideways::Check;
use super::substitute::{Substitute, SubstituteExec, Task, unchanged};
use crate::explain::list;
use file::{Opener, Scan};

/// The operator in place of `node`, if that is a scan that it can do.
pub(super) fn with_checks(node: &Plan, checks: &[Check]) -> Option<Plan> {
    let (config, source) = parquet(unchanged(node)?)?;
    let (options, table) = (source.table_parquet_options(), source.table_schema());
    let (projection, fields) = (source.projection()?, table.table_schema().fields());
    let is_flat =
        |column: &usize| (fields.get(*column)).is_some_and(|f| !f.data_type().is_nested());
    let mut files = config.file_groups.iter().flat_map(|group| group.iter());
    let columns = projection.column_indices();
    let is_plain = config.limit.is_none()
        && !options.global.pushdown_filters
        && options.global.coerce_int96.is_none()
        && options.crypto.file_decryption.is_none()
        && options.crypto.factory_id.is_none()
        && table.virtual_columns().is_empty()
        && !columns.is_empty()
        && columns.iter().all(is_flat)
        && projection.expr_iter().all(|expr| is_stable(&expr).is_ok())
        && files.all(|file| file.extensions.is_empty() && file.arrow_schema.is_none());
    is_plain.then(|| SubstituteExec::plan(Checked::new(checks.to_vec()), Arc::clone(node)))
}

/// Whether a Parquet scan in `plan` tests each row against the filters that are pushed to it.
pub(super) fn filters_rows(plan: &Plan) -> bool {
    let found = plan.exists(|node| {
        let scan = node.downcast_ref().and_then(parquet);
        Ok(scan.is_some_and(|(_, source)| source.table_parquet_options().global.pushdown_filters))
    });
    found.unwrap_or(false)
}

fn parquet(scan: &DataSourceExec) -> Option<(&FileScanConfig, &ParquetSource)> {
    scan.downcast_to_file_source()
}

#[derive(Debug)]
pub(super) struct Checked {
    checks: Vec<Check>,
    /// DataFusion's operator over a [`Source`]. It deals the files out to the partitions.
    files: OnceLock<Option<Plan>>,
}

impl Checked {
    fn new(checks: Vec<Check>) -> Self {
        let files = OnceLock::new();
        Self { checks, files }
    }

    fn files(&self, task: &Task) -> Option<Plan> {
        let (config, source) = parquet(unchanged(&task.stock)?)?;
        let mut config = config.clone();
        let mut without_files = config.clone();
        (without_files.file_groups, without_files.output_ordering) = (vec![], vec![]);
        config.file_source = Arc::new(Source {
            config: Arc::new(without_files),
            stock: source.clone(),
            checks: self.checks.clone(),
            batch_size: task.batch_size(),
        });
        Some(DataSourceExec::from_data_source(config))
    }
}

impl Substitute for Checked {
    fn name(&self) -> &'static str {
        "EagerDataSourceExec"
    }

    fn describe(&self, text: String) -> String {
        format!("{text}, checks=[{}]", list(&self.checks))
    }

    fn again(&self, _: &Plan) -> Option<Self> {
        Some(Self::new(self.checks.clone()))
    }

    fn run(&self, task: Task) -> Result<SendableRecordBatchStream> {
        let files = self.files.get_or_init(|| self.files(&task));
        (files.as_ref().unwrap_or(&task.stock)).execute(task.partition, task.context)
    }
}

/// Has DataFusion's stream of files open each with an [`Opener`].
#[derive(Clone)]
struct Source {
    config: Arc<FileScanConfig>,
    stock: ParquetSource,
    checks: Vec<Check>,
    batch_size: usize,
}

impl FileSource for Source {
    fn create_file_opener(
        &self,
        store: Arc<dyn ObjectStore>,
        _: &FileScanConfig,
        partition: usize,
    ) -> Result<Arc<dyn FileOpener>> {
        let projection = self.projection().cloned();
        let metric = || MetricBuilder::new(self.metrics());
        Ok(Arc::new(Opener(Arc::new(Scan {
            projection: projection.ok_or_else(|| internal_datafusion_err!("no projection"))?,
            schema: self.config.projected_schema()?,
            config: FileScanConfig::clone(&self.config),
            source: self.stock.clone(),
            checks: self.checks.clone(),
            batch_size: self.batch_size,
            dropped_rows: metric().counter("dropped_rows", partition),
            compute: metric().elapsed_compute(partition),
            store,
            partition,
        }))))
    }

    fn table_schema(&self) -> &TableSchema {
        self.stock.table_schema()
    }

    fn with_batch_size(&self, batch_size: usize) -> Arc<dyn FileSource> {
        let same = self.clone();
        Arc::new(Self { batch_size, ..same })
    }

    fn projection(&self) -> Option<&ProjectionExprs> {
        self.stock.projection()
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        self.stock.metrics()
    }

    fn file_type(&self) -> &str {
        self.stock.file_type()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.stock.apply_expressions(visit)
    }
}
