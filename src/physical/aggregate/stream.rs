//! Reads one partition into a table, and decides when to empty that or to do without it.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder, RecordOutput,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::{TryStreamExt, stream};

use super::table::Table;

/// The most bytes in the table of an early aggregate: some millions of groups.
const EARLY_BYTES: usize = 256 << 20;
/// Under a memory limit, the tables that can be emptied share this part of it, and leave the
/// rest to the operators that cannot do without.
const SHARE_OF_LIMIT: usize = 8;
/// An early aggregate was chosen because its rows shrink, and an array costs little. So they
/// pass rows on only from this many groups a row, which after 100,000 rows of evenly drawn
/// keys means 2.5 million groups in all.
const HOPELESS: f64 = 0.98;

/// How much of the grouping is left to an operator above.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Duty {
    /// None: each group comes out once.
    Complete,
    /// The final step of the same aggregate merges repeats of a group.
    Partial,
    /// The aggregate above the joins does.
    Early,
}

pub(super) struct Grouper {
    input: Option<SendableRecordBatchStream>,
    duty: Duty,
    table: Table,
    /// The rows in the table.
    rows: usize,
    is_passing: bool,
    /// Groups that have yet to be returned.
    pending: Option<RecordBatch>,
    reservation: MemoryReservation,
    most_bytes: usize,
    context: Arc<TaskContext>,
    metrics: BaselineMetrics,
    passed_rows: Count,
    early_emits: Count,
}

impl Grouper {
    pub fn stream(
        plan: &Arc<AggregateExec>,
        duty: Duty,
        partition: usize,
        context: Arc<TaskContext>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<SendableRecordBatchStream> {
        let input = plan.input().execute(partition, Arc::clone(&context))?;
        let consumer = MemoryConsumer::new(format!("EagerAggregateExec[{partition}]"));
        let partitions = plan.input().output_partitioning().partition_count().max(1);
        let grouper = Self {
            input: Some(make_cooperative(input)),
            duty,
            table: Table::new(plan)?,
            rows: 0,
            is_passing: false,
            pending: None,
            reservation: (consumer.with_can_spill(duty != Duty::Complete))
                .register(context.memory_pool()),
            most_bytes: match (context.memory_pool().memory_limit(), duty) {
                (MemoryLimit::Finite(bytes), _) => bytes / SHARE_OF_LIMIT / partitions,
                (_, Duty::Early) => EARLY_BYTES,
                _ => usize::MAX,
            },
            context,
            metrics: BaselineMetrics::new(metrics, partition),
            passed_rows: MetricBuilder::new(metrics).counter("passed_rows", partition),
            early_emits: MetricBuilder::new(metrics).counter("early_emits", partition),
        };
        let batches = stream::try_unfold(grouper, async |mut grouper| {
            let batch = grouper.next().await?;
            Ok(batch.map(|batch| (batch.record_output(&grouper.metrics), grouper)))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            plan.schema(),
            batches,
        )))
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some(groups) = self.pending.take() {
                let size = self
                    .context
                    .session_config()
                    .batch_size()
                    .min(groups.num_rows());
                let rest = groups.slice(size, groups.num_rows() - size);
                self.pending = Some(rest).filter(|rest| rest.num_rows() > 0);
                return Ok(Some(groups.slice(0, size)));
            }
            if self.rows == 0 {
                self.reservation.free();
            }
            let Some(input) = &mut self.input else {
                return Ok(None);
            };
            let batch = input.try_next().await?;
            let time = self.metrics.elapsed_compute().clone();
            let _timer = time.timer();
            match batch {
                Some(batch) if batch.num_rows() == 0 => {}
                Some(batch) if self.is_passing => {
                    self.passed_rows.add(batch.num_rows());
                    return self.table.pass(&batch).map(Some);
                }
                Some(batch) => self.add(&batch)?,
                None => {
                    self.input = None;
                    self.emit()?;
                }
            }
        }
    }

    fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        self.table.add(batch)?;
        self.rows += batch.num_rows();
        let bytes = self.table.size();
        if self.duty == Duty::Complete {
            return self.reservation.try_resize(bytes);
        }
        let is_full = bytes > self.most_bytes || self.reservation.try_resize(bytes).is_err();
        self.is_passing = self.is_futile(is_full);
        if is_full || self.is_passing {
            self.early_emits.add(1);
            self.emit()?;
        }
        Ok(())
    }

    /// Whether the rows shrink too little to be worth grouping, by the session's own test
    /// for partial aggregates. A table that `is_full` will not do better with more rows.
    fn is_futile(&self, is_full: bool) -> bool {
        let options = &self.context.session_config().options().execution;
        let mut limit = options.skip_partial_aggregation_probe_ratio_threshold;
        if !is_full && (self.duty == Duty::Early || self.table.is_array()) {
            limit = limit.max(HOPELESS);
        }
        self.rows >= options.skip_partial_aggregation_probe_rows_threshold
            && self.table.groups() as f64 > limit * self.rows as f64
    }

    /// The reservation then stands for the pending groups, until they are gone.
    fn emit(&mut self) -> Result<()> {
        if std::mem::take(&mut self.rows) > 0 {
            self.pending = Some(self.table.drain()?);
        }
        Ok(())
    }
}
