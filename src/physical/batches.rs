//! Small tools for batches and their streams.

use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr, PlanProperties};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::relay::{Relay, RelayExec};
use crate::explain::Reason;

pub(super) type Plan = Arc<dyn ExecutionPlan>;
pub(super) type Expr = Arc<dyn PhysicalExpr>;

/// The value of each of `exprs` on each row of `batch`.
pub(super) fn evaluate<'a>(
    exprs: impl IntoIterator<Item = &'a Expr>,
    batch: &RecordBatch,
) -> Result<Vec<ArrayRef>> {
    exprs.into_iter().map(|expr| values(expr, batch)).collect()
}

pub(super) fn values(expr: &Expr, batch: &RecordBatch) -> Result<ArrayRef> {
    expr.evaluate(batch)?.into_array_of_size(batch.num_rows())
}

/// A batch of so many `rows`, which may have no columns.
pub(super) fn batch(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &options,
    )?)
}

/// `array`, with its own copy of its text if that is a small part of what its views hold on to.
pub(super) fn compacted(array: ArrayRef) -> ArrayRef {
    let is_sparse = |used: usize| 2 * used < array.get_buffer_memory_size() - 16 * array.len();
    match (array.as_string_view_opt(), array.as_binary_view_opt()) {
        (Some(text), _) if is_sparse(text.total_buffer_bytes_used()) => Arc::new(text.gc()),
        (_, Some(bytes)) if is_sparse(bytes.total_buffer_bytes_used()) => Arc::new(bytes.gc()),
        _ => array,
    }
}

pub(super) fn boxed(
    schema: SchemaRef,
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
) -> SendableRecordBatchStream {
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

/// The stream that `start` gives when it is first read.
pub(super) fn later(
    schema: SchemaRef,
    start: impl Future<Output = Result<SendableRecordBatchStream>> + Send + 'static,
) -> SendableRecordBatchStream {
    boxed(schema, stream::once(start).try_flatten())
}

/// One partition of `plan` as a plan of its own, for one of DataFusion's operators to take over.
/// It gives the batches that were `read` already and then the `rest`.
pub(super) fn replay(
    plan: &Plan,
    partition: usize,
    read: Vec<RecordBatch>,
    rest: Option<SendableRecordBatchStream>,
) -> Result<Plan> {
    let rows = stream::iter(read)
        .map(Ok)
        .chain(stream::iter(rest).flatten());
    let replay = Replay {
        rows: Mutex::new(Some(boxed(plan.schema(), rows))),
        schema: plan.schema(),
        plan: Arc::clone(plan),
        partition,
    };
    let table =
        StreamingTableExec::try_new(plan.schema(), vec![Arc::new(replay)], None, [], false, None)?;
    Ok(RelayExec::plan(
        Like(Arc::clone(plan.properties())),
        Arc::new(table),
    ))
}

/// Gives replayed rows the orders, constants and equal columns of the plan that they came from.
#[derive(Debug, Clone)]
struct Like(Arc<PlanProperties>);

impl Relay for Like {
    const NAME: &'static str = "ReplayExec";

    fn properties(&self, input: &Arc<PlanProperties>) -> Arc<PlanProperties> {
        let known = self.0.equivalence_properties().clone();
        Arc::new(PlanProperties::clone(input).with_eq_properties(known))
    }
}

struct Replay {
    rows: Mutex<Option<SendableRecordBatchStream>>,
    schema: SchemaRef,
    plan: Plan,
    partition: usize,
}

impl Debug for Replay {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replay").finish_non_exhaustive()
    }
}

impl PartitionStream for Replay {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// A nested loop join that runs out of memory reads its input a second time.
    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let first = self.rows.lock().take();
        let rows = first.map_or_else(|| self.plan.execute(self.partition, context), Ok);
        later(Arc::clone(&self.schema), std::future::ready(rows))
    }
}

/// Whether `expr` gives the same value each time that it is evaluated on a row.
pub(super) fn is_stable(expr: &Expr) -> Result<(), Reason> {
    match expr.exists(|node| Ok(node.is_volatile_node()))? {
        true => Err(Reason::Volatile(expr.to_string())),
        false => Ok(()),
    }
}
