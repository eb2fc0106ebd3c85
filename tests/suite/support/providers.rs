//! Table providers and a query planner such as hosts bring.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, Statistics};
use datafusion::datasource::TableType;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::{LogicalPlan, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::{Expr, SessionContext};
use parking_lot::Mutex;

/// A provider that the library cannot see into, and that counts its scans.
#[derive(Debug)]
pub struct Opaque {
    inner: Arc<dyn TableProvider>,
    statistics: Option<Statistics>,
    scans: AtomicUsize,
}

impl Opaque {
    pub fn new(inner: Arc<dyn TableProvider>, statistics: Option<Statistics>) -> Arc<Self> {
        Arc::new(Self {
            inner,
            statistics,
            scans: AtomicUsize::new(0),
        })
    }

    /// Puts the table `name` of `ctx` behind such a provider.
    pub fn hide(ctx: &SessionContext, name: &str) -> Result<Arc<Self>> {
        let hidden = Self::new(ctx.deregister_table(name)?.expect("a table"), None);
        ctx.register_table(name, hidden.clone())?;
        Ok(hidden)
    }

    /// The calls of `scan` since the last call of this.
    pub fn take_scans(&self) -> usize {
        self.scans.swap(0, SeqCst)
    }
}

#[async_trait]
impl TableProvider for Opaque {
    fn schema(&self) -> SchemaRef {
        self.inner.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        self.statistics.clone()
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        self.inner.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.scans.fetch_add(1, SeqCst);
        self.inner.scan(session, projection, filters, limit).await
    }
}

/// Rows that come from no file and no memory table, and whose number no plan knows.
#[derive(Debug)]
pub struct Feed {
    schema: SchemaRef,
    rows: Mutex<RecordBatch>,
    runs: AtomicUsize,
}

impl Feed {
    /// Registers `rows` as the table `name`.
    pub fn register(ctx: &SessionContext, name: &str, rows: RecordBatch) -> Result<Arc<Self>> {
        let feed = Arc::new(Self {
            schema: rows.schema(),
            rows: Mutex::new(rows),
            runs: AtomicUsize::new(0),
        });
        let table = StreamingTable::try_new(Arc::clone(&feed.schema), vec![feed.clone()])?;
        ctx.register_table(name, Opaque::new(Arc::new(table), None))?;
        Ok(feed)
    }

    pub fn replace(&self, rows: RecordBatch) {
        *self.rows.lock() = rows;
    }

    /// How often the rows were read since the last call.
    pub fn take_runs(&self) -> usize {
        self.runs.swap(0, SeqCst)
    }
}

impl PartitionStream for Feed {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.runs.fetch_add(1, SeqCst);
        let rows = self.rows.lock().clone();
        let starts = (0..rows.num_rows()).step_by(5000);
        let batches =
            starts.map(move |start| Ok(rows.slice(start, (rows.num_rows() - start).min(5000))));
        Box::pin(RecordBatchStreamAdapter::new(
            Arc::clone(&self.schema),
            futures::stream::iter(batches),
        ))
    }
}

/// A host's planner that keeps the plans it is given.
#[derive(Debug)]
pub struct HostPlanner {
    inner: Arc<dyn QueryPlanner + Send + Sync>,
    pub plans: Mutex<Vec<String>>,
}

impl HostPlanner {
    /// A context like the stock one `ctx`, with such a planner and then the rules.
    pub fn with_rules(ctx: &SessionContext) -> Result<(SessionContext, Arc<Self>)> {
        let state = ctx.state();
        let planner = Arc::new(Self {
            inner: Arc::clone(state.query_planner()),
            plans: Mutex::default(),
        });
        let state =
            SessionStateBuilder::new_from_existing(state).with_query_planner(planner.clone());
        let ctx = SessionContext::new_with_state(state.build());
        datafusion_eager::install(&ctx)?;
        Ok((ctx, planner))
    }
}

#[async_trait]
impl QueryPlanner for HostPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.plans.lock().push(plan.to_string());
        self.inner.create_physical_plan(plan, session).await
    }
}
