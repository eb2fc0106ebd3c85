//! Computes ranks and running aggregates a batch at a time.
//!
//! DataFusion's operator makes a scalar of each row's result, and keeps a state and a batch for
//! each partition. On rows that are sorted already, one running value for each call is enough.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanBufferBuilder, RecordBatch, make_comparator};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{concat_batches, partition};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::InputOrderMode;
use datafusion::physical_plan::windows::BoundedWindowAggExec;
use futures::{TryStreamExt, stream};

use super::calls::share_window;
use super::can_group;
use super::scans::{Scan, Starts};
use crate::EagerOptions;
use crate::physical::batches::{Expr, Plan, boxed, evaluate};
use crate::physical::substitute::{Substitute, SubstituteExec, Task, operator_rule, unchanged};

operator_rule! {
    /// Swaps the operator in.
    WindowOperator, "eager_window_operator", rewrite
}

fn rewrite(plan: Plan, options: &EagerOptions, _: &ConfigOptions) -> Result<Plan> {
    let swap = |node: Plan| {
        Ok(
            match options
                .window_operator
                .then(|| Running::of(&node))
                .flatten()
            {
                Some(running) => Transformed::yes(SubstituteExec::plan(running, node)),
                None => Transformed::no(node),
            },
        )
    };
    plan.transform_up(swap).data()
}

#[derive(Debug)]
struct Running(BoundedWindowAggExec);

impl Running {
    fn of(node: &Plan) -> Option<Self> {
        let window = unchanged::<BoundedWindowAggExec>(node)?;
        let (first, schema) = (
            window.window_expr().first()?.as_ref(),
            window.input().schema(),
        );
        let mut calls = window.window_expr().iter().map(Arc::as_ref);
        let applies = window.input_order_mode == InputOrderMode::Sorted
            && window.state_observer().is_none()
            && calls.all(|call| share_window(call, first) && Scan::of(call, &schema).is_some())
            && keys(window)
                .iter()
                .all(|keys| can_group(keys, &schema).is_ok());
        applies.then(|| Self(window.clone()))
    }
}

/// The keys of the partitions, and those of the order.
fn keys(window: &BoundedWindowAggExec) -> [Vec<Expr>; 2] {
    window
        .window_expr()
        .first()
        .map_or_else(Default::default, |call| {
            [
                call.partition_by().to_vec(),
                call.order_by()
                    .iter()
                    .map(|key| Arc::clone(&key.expr))
                    .collect(),
            ]
        })
}

impl Substitute for Running {
    fn name(&self) -> &'static str {
        "EagerBoundedWindowAggExec"
    }

    fn again(&self, stock: &Plan) -> Option<Self> {
        Self::of(stock)
    }

    fn run(&self, task: Task) -> Result<SendableRecordBatchStream> {
        let (input, schema) = (self.0.input(), task.stock.schema());
        let scans = self
            .0
            .window_expr()
            .iter()
            .filter_map(|call| Scan::of(call.as_ref(), &input.schema()));
        let scanner = Scanner {
            input: Some(input.execute(task.partition, Arc::clone(&task.context))?),
            changes: keys(&self.0).map(|keys| Changes { keys, last: None }),
            scans: scans.collect(),
            held: vec![],
            task,
        };
        let batches = stream::try_unfold(scanner, async |mut scanner| {
            Ok(scanner.next().await?.map(|batch| (batch, scanner)))
        });
        Ok(boxed(schema, batches))
    }
}

/// Finds the rows whose keys differ from those of the row before.
struct Changes {
    keys: Vec<Expr>,
    last: Option<Vec<ArrayRef>>,
}

impl Changes {
    fn next(&mut self, batch: &RecordBatch) -> Result<BooleanBuffer> {
        let (keys, rows) = (evaluate(&self.keys, batch)?, batch.num_rows());
        let mut changes = BooleanBufferBuilder::new(rows);
        changes.append_n(rows, false);
        if !keys.is_empty() {
            partition(&keys)?
                .ranges()
                .iter()
                .for_each(|same| changes.set_bit(same.start, true));
        }
        let mut is_new = self.last.is_none();
        for (old, new) in self.last.iter().flatten().zip(&keys) {
            is_new |= make_comparator(old, new, Default::default())?(old.len() - 1, 0).is_ne();
        }
        changes.set_bit(0, is_new);
        self.last = Some(keys);
        Ok(changes.finish())
    }
}

struct Scanner {
    task: Task,
    input: Option<SendableRecordBatchStream>,
    changes: [Changes; 2],
    scans: Vec<Scan>,
    /// Rows that wait for their last peer.
    held: Vec<(RecordBatch, Starts)>,
}

impl Scanner {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let time = self.task.baseline.elapsed_compute().clone();
        while let Some(input) = &mut self.input {
            let batch = input.try_next().await?;
            let _timer = time.timer();
            let ready = match batch {
                Some(batch) if batch.num_rows() == 0 => continue,
                Some(batch) => self.add(batch)?,
                None => {
                    self.input = None;
                    std::mem::take(&mut self.held)
                }
            };
            if !ready.is_empty() {
                return self.compute(&ready).map(Some);
            }
        }
        Ok(None)
    }

    /// The rows whose frames are complete now that `batch` has come.
    fn add(&mut self, batch: RecordBatch) -> Result<Vec<(RecordBatch, Starts)>> {
        let partitions = self.changes[0].next(&batch)?;
        let peers = &partitions | &self.changes[1].next(&batch)?;
        let part = |start, end| {
            let [partitions, peers] =
                [&partitions, &peers].map(|bits| bits.slice(start, end - start));
            (end > start).then(|| {
                (
                    batch.slice(start, end - start),
                    Starts { partitions, peers },
                )
            })
        };
        let cut = match self.scans.iter().any(|scan| scan.includes_peers) {
            true => peers.set_indices().last(),
            false => Some(batch.num_rows()),
        };
        let mut ready = vec![];
        if let Some(cut) = cut {
            ready = std::mem::take(&mut self.held);
            ready.extend(part(0, cut));
        }
        self.held.extend(part(cut.unwrap_or(0), batch.num_rows()));
        Ok(ready)
    }

    fn compute(&mut self, parts: &[(RecordBatch, Starts)]) -> Result<RecordBatch> {
        let batch = concat_batches(&parts[0].0.schema(), parts.iter().map(|(batch, _)| batch))?;
        let joined = |bits: fn(&Starts) -> &BooleanBuffer| {
            let mut all = BooleanBufferBuilder::new(batch.num_rows());
            parts
                .iter()
                .for_each(|(_, starts)| all.append_buffer(bits(starts)));
            all.finish()
        };
        let starts = Starts {
            partitions: joined(|starts| &starts.partitions),
            peers: joined(|starts| &starts.peers),
        };
        let mut columns = batch.columns().to_vec();
        for scan in &mut self.scans {
            columns.push(scan.next(&batch, &starts)?);
        }
        Ok(RecordBatch::try_new(self.task.stock.schema(), columns)?)
    }
}
