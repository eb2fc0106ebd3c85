//! Streams one partition of the probe side past the indexes of the build side.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::array::{BooleanArray, BooleanBufferBuilder, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::{JoinType, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::metrics::{Count, MetricBuilder};
use futures::{TryStreamExt, stream};
use tokio::task::coop::consume_budget;

use super::branch::Branch;
use super::build::Rows;
use super::condition::{PROBE, Pairs};
use super::index::{Search, Wanted};
use super::output::{Joined, Output};
use super::shape::Shape;
use crate::physical::batches::boxed;
use crate::physical::substitute::Task;

/// Where the pairs of one branch come from.
enum Candidates {
    Found(Search),
    /// Every pair, by its number. The branch's keys fail on a row of the batch, which
    /// another conjunct may guard.
    All(Range<usize>),
}

/// A probe batch, and how far its search has come.
struct Probing {
    batch: RecordBatch,
    branch: usize,
    candidates: Option<Candidates>,
    matched: BooleanBufferBuilder,
    /// For an outer join, the last pairs, which are held back in case they are the only ones.
    held: Option<Pairs>,
    has_emitted: bool,
}

enum Stage {
    Reading,
    Probing(Box<Probing>),
    /// Returning the build rows from this one on, by whether they found a partner.
    Closing(usize),
    Done,
}

pub(super) struct Prober {
    shape: Arc<Shape>,
    rows: Arc<Rows>,
    task: Task,
    input: Option<SendableRecordBatchStream>,
    stage: Stage,
    output: Output,
    candidate_pairs: Count,
}

impl Prober {
    pub fn stream(
        shape: Arc<Shape>,
        rows: Arc<Rows>,
        task: Task,
    ) -> Result<SendableRecordBatchStream> {
        let input = shape.inputs[PROBE].execute(task.partition, Arc::clone(&task.context))?;
        let is_needless = rows.indexes.iter().all(|index| index.keys == 0)
            && !matches!(
                shape.kind,
                JoinType::Right | JoinType::Full | JoinType::RightAnti | JoinType::RightMark
            );
        let schema = task.stock.schema();
        let prober = Self {
            input: Some(input).filter(|_| !is_needless),
            stage: Stage::Reading,
            output: Output::new(&shape.output, rows.batch.clone(), &task),
            candidate_pairs: MetricBuilder::new(&task.metrics)
                .counter("candidate_pairs", task.partition),
            shape,
            rows,
            task,
        };
        let batches = stream::try_unfold(prober, async |mut prober| {
            Ok(prober.next().await?.map(|batch| (batch, prober)))
        });
        Ok(boxed(schema, batches))
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let time = self.task.baseline.elapsed_compute().clone();
        loop {
            let timer = time.timer();
            if let Some(batch) = self.output.next()? {
                return Ok(Some(batch));
            }
            self.stage = match std::mem::replace(&mut self.stage, Stage::Done) {
                Stage::Done => return Ok(None),
                _ if self.output.is_full => Stage::Done,
                Stage::Reading => {
                    timer.done();
                    self.read().await?
                }
                Stage::Probing(probing) => {
                    let stage = self.probe(probing)?;
                    timer.done();
                    consume_budget().await;
                    stage
                }
                Stage::Closing(start) => self.close(start)?,
            };
            if matches!(self.stage, Stage::Done) {
                self.input = None;
                self.output.finish()?;
            }
        }
    }

    fn branches(&self) -> &[Branch] {
        self.rows.branches(&self.shape)
    }

    async fn read(&mut self) -> Result<Stage> {
        let batch = match &mut self.input {
            Some(input) => input.try_next().await?,
            None => None,
        };
        let Some(batch) = batch else {
            self.input = None;
            return Ok(if self.rows.leave() {
                Stage::Closing(0)
            } else {
                Stage::Done
            });
        };
        let mut matched = BooleanBufferBuilder::new(batch.num_rows());
        matched.append_n(batch.num_rows(), false);
        Ok(Stage::Probing(Box::new(Probing {
            batch,
            branch: 0,
            candidates: None,
            matched,
            held: None,
            has_emitted: false,
        })))
    }

    /// Takes one step with a probe batch.
    fn probe(&mut self, mut probing: Box<Probing>) -> Result<Stage> {
        if probing.branch == self.branches().len() {
            return self.finish(*probing).map(|()| Stage::Reading);
        }
        match self.pairs(&mut probing)? {
            Some(pairs) => self.accept(pairs, &mut probing)?,
            None => (probing.branch, probing.candidates) = (probing.branch + 1, None),
        }
        Ok(Stage::Probing(probing))
    }

    /// The next pairs that pass the current branch and no earlier one, until it has no more.
    fn pairs(&self, probing: &mut Probing) -> Result<Option<Pairs>> {
        use JoinType::*;
        let (branch, index) = (
            &self.branches()[probing.branch],
            &self.rows.indexes[probing.branch],
        );
        let (inputs, most) = ([&self.rows.batch, &probing.batch], self.task.batch_size());
        let [build_rows, probe_rows] = inputs.map(RecordBatch::num_rows);
        let candidates = probing.candidates.get_or_insert_with(|| {
            let search = index.search(branch, inputs[PROBE]);
            search.map_or(
                Candidates::All(0..build_rows * probe_rows),
                Candidates::Found,
            )
        });
        let is_settled =
            |by| matches!(&*candidates, Candidates::Found(search) if search.settles(by));
        let open = branch
            .tests
            .iter()
            .zip(&branch.settlers)
            .filter(|(_, by)| !is_settled(**by));
        let open: Vec<_> = open.map(|(test, _)| test).collect();
        let is_done = |row: u32| self.rows.matched[row as usize].load(Relaxed);
        let wanted = match self.shape.kind {
            RightSemi | RightAnti | RightMark if open.is_empty() => Wanted::OnePerProbeRow,
            // The rows of a key find their partners together only if there is one branch.
            LeftSemi | LeftAnti | LeftMark
                if open.is_empty() && self.branches().len() == 1 && branch.bounds.is_empty() =>
            {
                Wanted::OnePerBuildRow(&is_done)
            }
            _ => Wanted::All,
        };
        let pairs = match candidates {
            Candidates::Found(search) => search.next(index, most, wanted),
            Candidates::All(numbers) => {
                let mut pairs = Pairs::default();
                numbers.take(most).for_each(|pair| {
                    pairs.push((pair % build_rows) as u32, (pair / build_rows) as u32)
                });
                Some(pairs).filter(|pairs| pairs.len() > 0)
            }
        };
        let Some(mut pairs) = pairs else {
            return Ok(None);
        };
        self.candidate_pairs.add(pairs.len());
        // A repeat does a join that only asks whether there is a pair no harm.
        if !open.is_empty() || matches!(self.shape.kind, Inner | Left | Right | Full) {
            for earlier in &self.branches()[..probing.branch] {
                pairs.drop(&earlier.tests, inputs)?;
            }
        }
        pairs.keep(&open, inputs)?;
        Ok(Some(pairs))
    }

    fn accept(&mut self, pairs: Pairs, probing: &mut Probing) -> Result<()> {
        use JoinType::*;
        let (kind, Pairs([build, probe])) = (self.shape.kind, &pairs);
        if !self.rows.matched.is_empty() {
            // Reading first leaves the cache lines shared between the cores.
            let marks = build.iter().map(|row| &self.rows.matched[*row as usize]);
            marks
                .filter(|mark| !mark.load(Relaxed))
                .for_each(|mark| mark.store(true, Relaxed));
        }
        if matches!(kind, Right | Full | RightSemi | RightAnti | RightMark) {
            probe
                .iter()
                .for_each(|row| probing.matched.set_bit(*row as usize, true));
        }
        match kind {
            Inner | Left => self.emit(pairs, &probing.batch),
            Right | Full => match probing.held.replace(pairs) {
                Some(earlier) => {
                    probing.has_emitted = true;
                    self.emit(earlier, &probing.batch)
                }
                None => Ok(()),
            },
            _ => Ok(()),
        }
    }

    fn emit(&mut self, Pairs([build, probe]): Pairs, batch: &RecordBatch) -> Result<()> {
        let is_all = probe.len() == batch.num_rows() && probe.is_sorted_by(|a, b| a < b);
        self.output.push(Joined {
            count: build.len(),
            build: Some(build.into()),
            probe: Some((batch, (!is_all).then(|| probe.into()))),
            marks: None,
        })
    }

    /// Returns the rows of a probe batch by whether they found a partner.
    fn finish(
        &mut self,
        Probing {
            batch,
            mut matched,
            held,
            has_emitted,
            ..
        }: Probing,
    ) -> Result<()> {
        let (matched, all) = (matched.finish(), batch.num_rows());
        let whole = |build, marks| Joined {
            count: all,
            build,
            probe: Some((&batch, None)),
            marks,
        };
        let returned = match (self.shape.kind, held) {
            (JoinType::RightMark, _) => return self.output.push(whole(None, Some(matched.into()))),
            // Each row has one partner at most, so the batch needs no copy.
            (_, Some(Pairs([build, probe])))
                if !has_emitted && probe.len() == matched.count_set_bits() =>
            {
                let mut partners = vec![0; all];
                probe
                    .iter()
                    .zip(build)
                    .for_each(|(row, partner)| partners[*row as usize] = partner);
                return self.output.push(whole(
                    Some(UInt32Array::new(partners.into(), Some(matched.into()))),
                    None,
                ));
            }
            (JoinType::Right | JoinType::Full | JoinType::RightAnti, held) => {
                held.map_or(Ok(()), |pairs| self.emit(pairs, &batch))?;
                !&matched
            }
            (JoinType::RightSemi, _) => matched,
            _ => return Ok(()),
        };
        let count = returned.count_set_bits();
        let rows = (count < all).then(|| returned.set_indices_u32().collect::<Vec<_>>().into());
        self.output.push(Joined {
            count,
            build: None,
            probe: Some((&batch, rows)),
            marks: None,
        })
    }

    /// Returns a batch of build rows by whether they found a partner.
    fn close(&mut self, start: usize) -> Result<Stage> {
        let end = self.rows.matched.len().min(start + self.task.batch_size());
        let marks = &self.rows.matched[start..end];
        let matched = BooleanBuffer::collect_bool(marks.len(), |row| marks[row].load(Relaxed));
        let (returned, marks) = match self.shape.kind {
            JoinType::LeftMark => (
                BooleanBuffer::new_set(marks.len()),
                Some(BooleanArray::from(matched)),
            ),
            JoinType::LeftSemi => (matched, None),
            _ => (!&matched, None),
        };
        let rows: Vec<_> = returned
            .set_indices()
            .map(|row| (start + row) as u32)
            .collect();
        self.output.push(Joined {
            count: rows.len(),
            build: Some(rows.into()),
            probe: None,
            marks,
        })?;
        Ok(if end < self.rows.matched.len() {
            Stage::Closing(end)
        } else {
            Stage::Done
        })
    }
}
