//! Reads one partition into a table, and decides when to empty that or to do without it.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::metrics::{Count, MetricBuilder};
use futures::{TryStreamExt, stream};

use super::sets::Sets;
use crate::physical::batches::{boxed, replay};
use crate::physical::substitute::Task;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;

/// The most bytes in the table of an early aggregate: some millions of groups.
const EARLY_BYTES: usize = 256 << 20;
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
    task: Task,
    input: Option<SendableRecordBatchStream>,
    duty: Duty,
    table: Sets,
    /// The rows in the table.
    rows: usize,
    has_had_rows: bool,
    is_passing: bool,
    /// Groups that have yet to be returned.
    pending: VecDeque<RecordBatch>,
    reservation: MemoryReservation,
    most_bytes: usize,
    passed_rows: Count,
    early_emits: Count,
}

impl Grouper {
    pub fn stream(
        plan: &Arc<AggregateExec>,
        duty: Duty,
        task: Task,
    ) -> Result<SendableRecordBatchStream> {
        let Task {
            partition,
            context,
            metrics,
            ..
        } = &task;
        let input = plan.input().execute(*partition, Arc::clone(context))?;
        let consumer = MemoryConsumer::new(format!("EagerAggregateExec[{partition}]"));

        let grouper = Self {
            input: Some(make_cooperative(input)),
            duty,
            table: Sets::new(plan)?,
            rows: 0,
            has_had_rows: false,
            is_passing: false,
            pending: VecDeque::new(),
            reservation: (consumer.with_can_spill(duty != Duty::Complete))
                .register(context.memory_pool()),
            most_bytes: match duty {
                Duty::Early => task.spare_bytes().min(EARLY_BYTES),
                _ => task.spare_bytes(),
            },
            passed_rows: MetricBuilder::new(metrics).counter("passed_rows", *partition),
            early_emits: MetricBuilder::new(metrics).counter("early_emits", *partition),
            task,
        };
        let batches = stream::try_unfold(grouper, async |mut grouper| {
            Ok(grouper.next().await?.map(|batch| (batch, grouper)))
        });
        Ok(boxed(plan.schema(), batches))
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some(groups) = self.pending.pop_front() {
                return Ok(Some(groups));
            }
            if self.rows == 0 {
                self.reservation.free();
            }
            let Some(input) = &mut self.input else {
                return Ok(None);
            };
            let batch = input.try_next().await?;
            if batch.is_none() && !self.has_had_rows && self.table.groups().is_none() {
                self.pending = self.sets_of_no_rows()?.try_collect().await?;
            }
            let time = self.task.baseline.elapsed_compute().clone();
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

    /// A grouping set without keys has a row even if the input has none.
    fn sets_of_no_rows(&self) -> Result<SendableRecordBatchStream> {
        let Task {
            stock,
            partition,
            context,
            ..
        } = &self.task;
        let empty = stock
            .children()
            .into_iter()
            .map(|input| replay(input, *partition, vec![], None));
        let stock =
            replace_children_if_necessary(Arc::clone(stock), empty.collect::<Result<_>>()?)?;
        stock.execute(0, Arc::clone(context))
    }

    fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        self.table.add(batch)?;
        self.rows += batch.num_rows();
        self.has_had_rows = true;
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
        let Some(groups) = self.table.groups() else {
            return false;
        };
        let options = &self.task.context.session_config().options().execution;
        let mut limit = options.skip_partial_aggregation_probe_ratio_threshold;
        if !is_full && (self.duty == Duty::Early || groups.is_array()) {
            limit = limit.max(HOPELESS);
        }
        self.rows >= options.skip_partial_aggregation_probe_rows_threshold
            && groups.len() as f64 > limit * self.rows as f64
    }

    /// The reservation then stands for the pending groups, until they are gone.
    fn emit(&mut self) -> Result<()> {
        if std::mem::take(&mut self.rows) > 0 {
            self.pending = self.table.drain(self.task.batch_size())?.into();
        }
        Ok(())
    }
}
