//! Notes the keys of a join's build side as its rows pass, and fills the sieves with them.

use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;
use std::task::{Poll, ready};

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::{ExecutionPlanProperties, PlanProperties};
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::sieve::Sieve;
use crate::explain::list;
use crate::physical::batches::{Expr, Plan, boxed, evaluate};
use crate::physical::substitute::{Substitute, SubstituteExec, Task};

const NAME: &str = "EagerKeysExec";
/// A bitmap of more keys would not stay in the cache, and the probe side waits while it is made.
const MOST_KEYS: usize = 1 << 21;
/// Under a memory limit, so many bitmaps share what one operator may take.
const SIEVES: usize = 32;

#[derive(Default)]
struct Seen {
    /// The partitions that have started, and how many of them have ended.
    started: Vec<usize>,
    ended: usize,
    rows: usize,
    /// The keys of each batch.
    batches: Vec<Vec<ArrayRef>>,
    has_given_up: bool,
}

#[derive(Clone)]
pub(super) struct Tap {
    keys: Arc<[(Expr, Arc<Sieve>)]>,
    seen: Arc<Mutex<Seen>>,
}

impl Tap {
    /// `input`, with the values of each of `keys` put in its sieve.
    pub fn plan(input: Plan, keys: Vec<(Expr, Arc<Sieve>)>) -> Plan {
        let (keys, seen) = (keys.into(), Arc::default());
        SubstituteExec::plan(Self { keys, seen }, Arc::new(CooperativeExec::new(input)))
    }

    fn give_up(&self, seen: &mut Seen) {
        (seen.batches, seen.has_given_up) = (vec![], true);
        self.keys.iter().for_each(|(_, sieve)| sieve.void());
    }

    /// A second run, as in a recursive query, may have other rows.
    fn start(&self, partition: usize) {
        let mut seen = self.seen.lock();
        match seen.started.contains(&partition) {
            true => self.give_up(&mut seen),
            false => seen.started.push(partition),
        }
    }

    fn see(&self, batch: Option<&RecordBatch>) {
        let keys = || self.keys.iter().map(|(key, _)| key);
        let keys = batch.and_then(|batch| evaluate(keys(), batch).ok());
        let mut seen = self.seen.lock();
        seen.rows += batch.map_or(0, RecordBatch::num_rows);
        match keys.filter(|_| seen.rows <= MOST_KEYS && !seen.has_given_up) {
            Some(keys) => seen.batches.push(keys),
            None => self.give_up(&mut seen),
        }
    }

    fn end(&self, task: &Task) {
        let mut seen = self.seen.lock();
        seen.ended += 1;
        let partitions = task.stock.output_partitioning().partition_count();
        if seen.ended < partitions || seen.has_given_up {
            return;
        }
        let batches = std::mem::take(&mut seen.batches);
        let most_bytes = (task.spare_bytes() / SIEVES).saturating_mul(partitions);
        for (index, (_, sieve)) in self.keys.iter().enumerate() {
            let keys = Vec::from_iter(batches.iter().map(|keys| Arc::clone(&keys[index])));
            let memory = MemoryConsumer::new(NAME).register(task.context.memory_pool());
            if sieve.fill(&keys, memory, most_bytes).is_err() {
                sieve.void();
            }
        }
    }
}

impl Debug for Tap {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tap").field(&self.keys).finish()
    }
}

impl Substitute for Tap {
    fn name(&self) -> &'static str {
        NAME
    }

    fn describe(&self, text: String) -> String {
        format!(
            "{text}: keys=[{}]",
            list(self.keys.iter().map(|key| &key.0))
        )
    }

    /// Its input's own, so that the operators above need not work theirs out again.
    fn properties(&self, stock: &Plan) -> Arc<PlanProperties> {
        Arc::clone(stock.children().pop().unwrap_or(stock).properties())
    }

    /// The scans cannot be reached from here, so the copy must keep their sieves up to date.
    fn again(&self, _: &Plan) -> Option<Self> {
        Some(self.clone())
    }

    fn run(&self, task: Task) -> Result<SendableRecordBatchStream> {
        self.start(task.partition);
        let rows = (task.stock).execute(task.partition, Arc::clone(&task.context))?;
        let (schema, mut rows, mut tap) = (rows.schema(), rows.fuse(), Some(self.clone()));
        let tapped = stream::poll_fn(move |context| {
            let next = ready!(rows.poll_next_unpin(context));
            match &next {
                Some(batch) => tap.iter().for_each(|tap| tap.see(batch.as_ref().ok())),
                None => tap.take().iter().for_each(|tap| tap.end(&task)),
            }
            Poll::Ready(next)
        });
        Ok(boxed(schema, tapped))
    }
}
