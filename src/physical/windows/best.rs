//! Keeps, of one partition's rows, those that may be among the first of their group.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion::common::utils::normalize_float_zero;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_plan::metrics::{Count, MetricBuilder};
use futures::{TryStreamExt, stream};

use crate::physical::batches::{Expr, boxed, evaluate};
use crate::physical::groups::Groups;
use crate::physical::substitute::Task;

/// The rows are passed on as they come once, after so many, this share of them is still kept.
/// An estimate: it takes grouping a row for a tenth of the work of sorting and ranking it.
const FUTILE: [(usize, f64); 2] = [(50_000, 0.98), (1_000_000, 0.8)];
/// Rows that have dropped out are cleared away when the held rows have doubled, plus this many.
const SLACK: usize = 10_000;

/// The first bytes of a row's sort key in Arrow's row format. A row with a greater place sorts
/// later. Rows with the same place count as tied, which only keeps more of them.
type Place = [u128; 2];

#[derive(Debug)]
pub(super) struct Ranking {
    pub keys: Vec<Expr>,
    pub order: Vec<PhysicalSortExpr>,
    pub limit: usize,
    /// Whether tied rows count once.
    pub is_dense: bool,
}

/// Rows with the group and the place of each.
struct Held(RecordBatch, Vec<(usize, Place)>);

/// The groups since the rows were last passed on.
struct Standings {
    groups: Groups,
    /// The first places of each group but the last that counts, in order.
    ahead: Vec<Vec<Place>>,
    /// That last place. No row after it is needed.
    last: Vec<Place>,
    places: usize,
    held: Vec<Held>,
    /// Counts of rows: all that came, those held, and those held after the last clearing.
    seen: usize,
    rows: usize,
    cleared: usize,
    bytes: usize,
}

impl Standings {
    fn new(groups: Groups) -> Self {
        Self {
            groups,
            ahead: vec![],
            last: vec![],
            places: 0,
            held: vec![],
            seen: 0,
            rows: 0,
            cleared: 0,
            bytes: 0,
        }
    }

    fn add(
        &mut self,
        ranking: &Ranking,
        batch: RecordBatch,
        places: impl Iterator<Item = Place>,
    ) -> Result<()> {
        self.groups
            .add(&evaluate(&ranking.keys, &batch)?, batch.num_rows())?;
        self.last.resize(self.groups.len(), [u128::MAX; 2]);
        if ranking.limit > 1 {
            self.ahead.resize_with(self.groups.len(), Vec::new);
        }
        let rows: Vec<_> = self.groups.numbers().iter().copied().zip(places).collect();
        for (group, place) in rows.iter().copied() {
            if place >= self.last[group] {
                continue;
            }
            let Some(ahead) = self.ahead.get_mut(group) else {
                self.last[group] = place;
                continue;
            };
            match ahead.binary_search(&place) {
                Ok(_) if ranking.is_dense => continue,
                Ok(index) | Err(index) => ahead.insert(index, place),
            }
            let is_full = ahead.len() == ranking.limit;
            match ahead.pop_if(|_| is_full) {
                Some(last) => self.last[group] = last,
                None => self.places += 1,
            }
        }
        self.seen += batch.num_rows();
        self.hold(Held(batch, rows))?;
        if self.rows > 2 * self.cleared + SLACK {
            self.clear_away()?;
        }
        Ok(())
    }

    /// Holds those of the rows that are still in the running.
    fn hold(&mut self, Held(batch, rows): Held) -> Result<()> {
        let is_in = |row: usize| rows[row].1 <= self.last[rows[row].0];
        let kept = BooleanBuffer::collect_bool(rows.len(), is_in);
        let rows: Vec<_> = kept.set_indices().map(|row| rows[row]).collect();
        if !rows.is_empty() {
            let batch = filter_record_batch(&batch, &BooleanArray::from(kept))?;
            self.rows += rows.len();
            self.bytes += batch.get_array_memory_size() + size_of_val(rows.as_slice());
            self.held.push(Held(batch, rows));
        }
        Ok(())
    }

    fn clear_away(&mut self) -> Result<()> {
        (self.rows, self.bytes) = (0, 0);
        std::mem::take(&mut self.held)
            .into_iter()
            .try_for_each(|held| self.hold(held))?;
        self.cleared = self.rows;
        Ok(())
    }

    fn size(&self) -> usize {
        let lists = size_of_val(self.ahead.as_slice()) + 2 * self.places * size_of::<Place>();
        self.groups.size() + lists + size_of_val(self.last.as_slice()) + self.bytes
    }

    fn is_futile(&self) -> bool {
        FUTILE
            .iter()
            .any(|(rows, share)| self.seen >= *rows && self.rows as f64 > share * self.seen as f64)
    }
}

pub(super) struct Best {
    ranking: Arc<Ranking>,
    task: Task,
    input: Option<SendableRecordBatchStream>,
    converter: RowConverter,
    standings: Standings,
    is_passing: bool,
    pending: VecDeque<RecordBatch>,
    memory: MemoryReservation,
    passed_rows: Count,
}

impl Best {
    pub fn stream(ranking: Arc<Ranking>, task: Task) -> Result<SendableRecordBatchStream> {
        let schema = task.stock.schema();
        let field = |key: &PhysicalSortExpr| {
            Ok(SortField::new_with_options(
                key.expr.data_type(&schema)?,
                key.options,
            ))
        };
        let consumer = MemoryConsumer::new(format!("EagerTopRowsExec[{}]", task.partition));
        let best = Self {
            input: Some(
                task.stock
                    .execute(task.partition, Arc::clone(&task.context))?,
            ),
            converter: RowConverter::new(ranking.order.iter().map(field).collect::<Result<_>>()?)?,
            standings: Standings::new(Groups::by(&ranking.keys, &schema)?),
            is_passing: false,
            pending: VecDeque::new(),
            memory: consumer
                .with_can_spill(true)
                .register(task.context.memory_pool()),
            passed_rows: MetricBuilder::new(&task.metrics).counter("passed_rows", task.partition),
            ranking,
            task,
        };
        let batches = stream::try_unfold(best, async |mut best| {
            Ok(best.next().await?.map(|batch| (batch, best)))
        });
        Ok(boxed(schema, batches))
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        while self.pending.is_empty()
            && let Some(input) = &mut self.input
        {
            let batch = input.try_next().await?;
            let time = self.task.baseline.elapsed_compute().clone();
            let _timer = time.timer();
            match batch {
                Some(batch) if self.is_passing => {
                    self.passed_rows.add(batch.num_rows());
                    return Ok(Some(batch));
                }
                Some(batch) => self.add(batch)?,
                None => {
                    self.input = None;
                    self.release()?;
                }
            }
        }
        Ok(self.pending.pop_front())
    }

    fn add(&mut self, batch: RecordBatch) -> Result<()> {
        let order = evaluate(self.ranking.order.iter().map(|key| &key.expr), &batch)?;
        let order: Vec<_> = order.iter().map(normalize_float_zero).collect();
        let keys = self.converter.convert_columns(&order)?;
        self.standings.add(
            &self.ranking,
            batch,
            keys.iter().map(|key| place(key.data())),
        )?;
        let bytes = self.standings.size();
        self.is_passing = self.standings.is_futile();
        if self.is_passing
            || bytes > self.task.spare_bytes()
            || self.memory.try_resize(bytes).is_err()
        {
            self.release()?;
        }
        Ok(())
    }

    /// Passes on the rows that are held, and starts anew.
    fn release(&mut self) -> Result<()> {
        let new = Standings::new(Groups::by(&self.ranking.keys, &self.task.stock.schema())?);
        let mut old = std::mem::replace(&mut self.standings, new);
        old.clear_away()?;
        self.pending
            .extend(old.held.into_iter().map(|Held(batch, _)| batch));
        self.memory.free();
        Ok(())
    }
}

fn place(key: &[u8]) -> Place {
    let mut bytes = [[0; size_of::<u128>()]; 2];
    let length = key.len().min(size_of::<Place>());
    bytes.as_flattened_mut()[..length].copy_from_slice(&key[..length]);
    bytes.map(u128::from_be_bytes)
}
