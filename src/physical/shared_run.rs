//! One run of a shared input, and the rows that are kept from it.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::record_batch::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::future::{BoxFuture, Shared, try_join_all};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use parking_lot::Mutex;

use crate::EagerOptions;

type Input = Arc<dyn ExecutionPlan>;
type Rows = BoxStream<'static, Result<RecordBatch>>;
type Pending = Shared<BoxFuture<'static, Result<Arc<Outcome>, Arc<DataFusionError>>>>;

/// Starts when the first use is read. Its rows are kept while the plan or a reader is alive.
#[derive(Debug, Default)]
pub(super) struct Run(OnceLock<Pending>);

struct Outcome {
    /// The copy of the input that ran.
    input: Input,
    batches: Vec<RecordBatch>,
    /// What that copy still has to give, if the rows outgrew their room.
    rest: Option<Mutex<Vec<Option<Rows>>>>,
    _room: Arc<Mutex<Room>>,
}

impl Run {
    /// One partition of the use that has this copy of the `input`.
    pub async fn read(
        self: Arc<Self>,
        input: Input,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<Rows> {
        let start = || {
            let outcome = keep(Arc::clone(&input), Arc::clone(&context));
            outcome.map_err(Arc::new).boxed().shared()
        };
        let outcome = self.0.get_or_init(start).clone().await;
        let outcome = outcome.map_err(DataFusionError::Shared)?;
        let rest = match &outcome.rest {
            None => None,
            Some(rest) if Arc::ptr_eq(&outcome.input, &input) => {
                let rest = rest.lock().get_mut(partition).and_then(Option::take);
                Some(rest.ok_or_else(|| exec_datafusion_err!("a shared input was read twice"))?)
            }
            Some(_) => return Ok(input.execute(partition, context)?.boxed()),
        };
        let partitions = input.output_partitioning().partition_count().max(1);
        let indices = (partition..outcome.batches.len()).step_by(partitions);
        let kept = stream::iter(indices).map(move |index| Ok(outcome.batches[index].clone()));
        Ok(kept.chain(stream::iter(rest).flatten()).boxed())
    }
}

/// Reads all partitions of `input`, until they end or their rows outgrow the room for them.
async fn keep(input: Input, context: Arc<TaskContext>) -> Result<Arc<Outcome>> {
    let room = Arc::new(Mutex::new(Room::new(&context)));
    let mut tasks = vec![];
    for partition in 0..input.output_partitioning().partition_count() {
        let (mut rows, room) = (
            input.execute(partition, Arc::clone(&context))?,
            Arc::clone(&room),
        );
        let task = SpawnedTask::spawn(async move {
            let mut batches = vec![];
            while let Some(batch) = rows.try_next().await? {
                let fits = room.lock().admit(&batch);
                batches.push(batch);
                if !fits {
                    return Ok((batches, rows.boxed()));
                }
            }
            Ok::<_, DataFusionError>((batches, stream::empty().boxed()))
        });
        tasks.push(async {
            let joined = task.join_unwind().await;
            joined.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
        });
    }
    let (batches, rest): (Vec<_>, Vec<_>) = try_join_all(tasks).await?.into_iter().unzip();
    let is_full = room.lock().is_full;
    Ok(Arc::new(Outcome {
        input,
        batches: batches.concat(),
        rest: is_full.then(|| Mutex::new(rest.into_iter().map(Some).collect())),
        _room: room,
    }))
}

/// The memory for the kept rows. Once it is used up, it admits nothing more.
struct Room {
    reservation: MemoryReservation,
    counter: RecordBatchMemoryCounter,
    limit: usize,
    is_full: bool,
}

impl Room {
    fn new(context: &TaskContext) -> Self {
        Self {
            reservation: MemoryConsumer::new("SharedExec").register(context.memory_pool()),
            counter: RecordBatchMemoryCounter::default(),
            limit: EagerOptions::of(context.session_config().options()).shared_result_bytes,
            is_full: false,
        }
    }

    fn admit(&mut self, batch: &RecordBatch) -> bool {
        let bytes = self.counter.count_batch(batch);
        self.is_full = self.is_full
            || self.reservation.size() + bytes > self.limit
            || self.reservation.try_grow(bytes).is_err();
        !self.is_full
    }
}
