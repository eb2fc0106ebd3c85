//! Reads the build side of a join and indexes it, or else hands it to DataFusion's operator.

use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{DataFusionError, JoinType, Result, SharedResult, resources_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::metrics::MetricBuilder;
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, TryStreamExt};
use parking_lot::Mutex;

use super::branch::Branch;
use super::condition::{BUILD, PROBE};
use super::index::Index;
use super::pruning;
use super::shape::Shape;
use crate::physical::batches::{Plan, replay};
use crate::physical::substitute::Task;

/// An estimate of the rows that a nested loop tests against a probe row in the time of one search.
const FEW_ROWS: usize = 8;

/// So many plain hash joins, which gain least by their index, share what one other join may take.
const PLAIN_JOINS: usize = 8;

#[derive(Clone)]
pub(super) enum Build {
    Indexed(Arc<Rows>),
    /// DataFusion's join, over the rows that were read.
    Stock(Plan),
}

/// The build side.
pub(super) struct Rows {
    pub batch: RecordBatch,
    is_split: bool,
    /// One for each of its [branches](Self::branches).
    pub indexes: Vec<Index>,
    /// Whether each row has found a partner, if the join needs to know.
    pub matched: Vec<AtomicBool>,
    /// The partitions that have yet to finish.
    probers: AtomicUsize,
    _memory: MemoryReservation,
}

impl Rows {
    pub fn branches<'a>(&self, shape: &'a Shape) -> &'a [Branch] {
        if self.is_split {
            &shape.branches
        } else {
            &shape.unsplit
        }
    }

    /// Says that a partition has finished, and whether it was the last.
    pub fn leave(&self) -> bool {
        self.probers.fetch_sub(1, Ordering::AcqRel) == 1
    }
}

/// The build that all partitions wait for. Any of them can carry it on.
#[derive(Default)]
pub(super) struct SharedBuild(Mutex<Option<Shared<BoxFuture<'static, SharedResult<Build>>>>>);

impl Debug for SharedBuild {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedBuild").finish_non_exhaustive()
    }
}

impl SharedBuild {
    pub async fn get(&self, shape: &Arc<Shape>, task: &Task) -> Result<Build> {
        let own = build(Arc::clone(shape), task.clone());
        if shape.is_partitioned {
            return own.await;
        }
        let start = || own.map(|built| built.map_err(Arc::new)).boxed().shared();
        let shared = self.0.lock().get_or_insert_with(start).clone();
        shared.await.map_err(DataFusionError::Shared)
    }
}

async fn build(shape: Arc<Shape>, task: Task) -> Result<Build> {
    let partition = if shape.is_partitioned {
        task.partition
    } else {
        0
    };
    let mut input =
        make_cooperative(shape.inputs[BUILD].execute(partition, Arc::clone(&task.context))?);
    let memory = MemoryConsumer::new(format!("EagerJoinInput[{partition}]"))
        .register(task.context.memory_pool());
    let (mut read, mut rows, mut sizes) = (vec![], 0, RecordBatchMemoryCounter::new());
    while let Some(batch) = input.try_next().await? {
        rows += batch.num_rows();
        let fits = rows < u32::MAX as usize && memory.try_grow(sizes.count_batch(&batch)).is_ok();
        read.push(batch);
        if !fits {
            return stock(&shape, &task, partition, read, Some(input));
        }
    }
    drop(input);
    let _timer = task.baseline.elapsed_compute().timer();
    MetricBuilder::new(&task.metrics)
        .counter("build_input_rows", task.partition)
        .add(rows);
    let is_few = shape.is_nested_loop && rows <= FEW_ROWS && !shape.allowed.force;
    match (!is_few).then(|| indexed(&shape, &task, &read, memory)) {
        Some(Ok(rows)) => Ok(Build::Indexed(Arc::new(rows))),
        // Stock's operator either does without what failed, or gives the error itself.
        _ => stock(&shape, &task, partition, read, None),
    }
}

fn indexed(
    shape: &Shape,
    task: &Task,
    read: &[RecordBatch],
    memory: MemoryReservation,
) -> Result<Rows> {
    use JoinType::*;
    let batch = concat_batches(&shape.inputs[BUILD].schema(), read)?;
    let is_roomy = !task.is_limited();
    let index = |branch| Index::new(branch, &batch, &memory, is_roomy, shape.allowed.force);
    let (of_rows, force) = (memory.size(), shape.allowed.force);
    let mut indexes = shape
        .unsplit
        .iter()
        .map(index)
        .collect::<Result<Vec<_>>>()?;
    // Keys that leave a row few partners need no help from the disjuncts.
    let is_split = indexes
        .iter()
        .all(|index| force || index.keys * FEW_ROWS <= batch.num_rows());
    if is_split {
        memory.try_resize(of_rows)?;
        indexes = shape.branches.iter().map(index).collect::<Result<_>>()?;
    }
    if memory.size() - of_rows > index_bytes(shape, task) {
        return resources_err!("no room for the index of a join");
    }
    let marks = match shape.kind {
        Left | Full | LeftSemi | LeftAnti | LeftMark => batch.num_rows(),
        _ => 0,
    };
    memory.try_grow(marks)?;
    if let Some(join) = task.stock.downcast_ref::<HashJoinExec>() {
        pruning::publish(
            join,
            &batch,
            indexes.first().map_or(0, |index| index.keys),
            task,
        )?;
    }
    let probers = match shape.is_partitioned {
        true => 1,
        false => shape.inputs[PROBE].output_partitioning().partition_count(),
    };
    Ok(Rows {
        batch,
        is_split,
        indexes,
        matched: (0..marks).map(|_| AtomicBool::new(false)).collect(),
        probers: AtomicUsize::new(probers),
        _memory: memory,
    })
}

/// The most memory for indexes, which the query's other operators may need.
fn index_bytes(shape: &Shape, task: &Task) -> usize {
    let partitions = task.stock.output_partitioning().partition_count();
    let spare =
        task.spare_bytes()
            .saturating_mul(if shape.is_partitioned { 1 } else { partitions });
    match shape.branches.as_slice() {
        [only] if only.bounds.is_empty() => spare / PLAIN_JOINS,
        _ => spare,
    }
}

fn stock(
    shape: &Shape,
    task: &Task,
    partition: usize,
    read: Vec<RecordBatch>,
    rest: Option<SendableRecordBatchStream>,
) -> Result<Build> {
    MetricBuilder::new(&task.metrics)
        .counter("left_to_stock", task.partition)
        .add(1);
    let (build, probe) = (
        replay(&shape.inputs[BUILD], partition, read, rest)?,
        &shape.inputs[PROBE],
    );
    let join = match task
        .stock
        .downcast_ref::<HashJoinExec>()
        .filter(|_| shape.is_partitioned)
    {
        Some(join) => {
            let rows = probe.execute(partition, Arc::clone(&task.context))?;
            let alone = join
                .builder()
                .reset_state()
                .with_partition_mode(PartitionMode::CollectLeft);
            let inputs = vec![build, replay(probe, partition, vec![], Some(rows))?];
            alone
                .with_new_children(inputs)?
                .recompute_properties()
                .build_exec()?
        }
        None => {
            replace_children_if_necessary(Arc::clone(&task.stock), vec![build, Arc::clone(probe)])?
        }
    };
    Ok(Build::Stock(join))
}
