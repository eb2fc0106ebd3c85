//! Computes aggregates over whole window partitions by hashing, with no sort.
//!
//! ```text
//! WindowAggExec: sum(x) OVER (PARTITION BY k)
//!   SortExec: k                                   =>   EagerWindowAggExec: sum(x) OVER (PARTITION BY k)
//!     input                                              input
//! ```
//!
//! The operator groups the rows as an aggregate would, and looks up each row's group as a join
//! would, but reads its input once. That gives the window's rows provided that:
//!
//! 1. each call is one of DataFusion's own, over its whole partition, and ignores the order;
//! 2. no operator above relies on the sort.
//!
//! If the rows do not fit in memory, the sort, which can spill, takes over.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt64Array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;
use datafusion::common::utils::take_function_args;
use datafusion::config::ConfigOptions;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::aggregates::AggregateOutputMode;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::MetricBuilder;
use datafusion::physical_plan::windows::WindowAggExec;
use datafusion::physical_plan::{PlanProperties, WindowExpr};
use futures::{TryStreamExt, stream};

use super::calls::plain_aggregate;
use super::{can_group, unsorted};
use crate::EagerOptions;
use crate::algebra::aggregate::{ignores_nulls, is_idempotent};
use crate::explain::{Reason, journal, list};
use crate::physical::aggregate::table::{Feed, Table};
use crate::physical::batches::{Expr, Plan, boxed, evaluate, later, replay};
use crate::physical::groups::Groups;
use crate::physical::order::{rewrite_down, unordered};
use crate::physical::substitute::{Substitute, SubstituteExec, Task, operator_rule, unchanged};

const NAME: &str = "eager_window_totals";

operator_rule! {
    /// Swaps the operator in.
    WindowTotals, "eager_window_totals", rewrite
}

fn rewrite(plan: Plan, options: &EagerOptions, _: &ConfigOptions) -> Result<Plan> {
    rewrite_down(plan, &|node, is_ordered| {
        let window = unchanged::<WindowAggExec>(&node).filter(|_| options.window_totals);
        let Some((window, totals)) =
            window.and_then(|window| Some((window, Totals::of(window, is_ordered)?)))
        else {
            return node;
        };
        let subject = || {
            format!(
                "window [{}]",
                list(window.window_expr().iter().map(|call| call.name()))
            )
        };
        journal::note(NAME, subject, totals.as_ref().err().cloned());
        match totals {
            Ok(totals) => SubstituteExec::plan(totals, node),
            Err(_) => node,
        }
    })
}

#[derive(Debug, Clone)]
struct Totals {
    keys: Vec<Expr>,
    calls: Vec<AggregateFunctionExpr>,
}

impl Totals {
    /// Gives `None` if `window` has no sort to spare.
    fn of(window: &WindowAggExec, is_ordered: bool) -> Option<Result<Self, Reason>> {
        let input = unsorted(window.input())?;
        let keys = window.window_expr().first()?.partition_by();
        let calls = window
            .window_expr()
            .iter()
            .map(|call| whole_aggregate(call.as_ref(), keys));
        Some(calls.collect::<Result<_, _>>().and_then(|calls| {
            can_group(keys, &input.schema())?;
            match is_ordered {
                true => Err(Reason::Unsupported("a sort that is needed above")),
                false => Ok(Self {
                    keys: keys.to_vec(),
                    calls,
                }),
            }
        }))
    }

    async fn rows(
        self,
        input: Plan,
        rows: SendableRecordBatchStream,
        task: Task,
    ) -> Result<SendableRecordBatchStream> {
        let consumer = MemoryConsumer::new(format!("EagerWindowAggExec[{}]", task.partition));
        let memory = consumer
            .with_can_spill(true)
            .register(task.context.memory_pool());
        let mut table = Table::new(Groups::by(&self.keys, &input.schema())?, &self.calls)?;
        let (mut rows, mut read, mut numbers, mut bytes) =
            (make_cooperative(rows), vec![], vec![], 0);
        while let Some(batch) = rows.try_next().await? {
            let _timer = task.baseline.elapsed_compute().timer();
            let feeds = self
                .calls
                .iter()
                .map(|call| Feed::rows(&call.expressions(), None, &batch));
            table.add(
                &evaluate(&self.keys, &batch)?,
                &feeds.collect::<Result<Vec<_>>>()?,
                batch.num_rows(),
            )?;
            numbers.push(UInt64Array::from_iter_values(
                table.groups.numbers().iter().map(|group| *group as u64),
            ));
            bytes += batch.get_array_memory_size() + batch.num_rows() * size_of::<u64>();
            read.push(batch);
            if bytes > task.spare_bytes() || memory.try_resize(bytes + table.size()).is_err() {
                MetricBuilder::new(&task.metrics)
                    .counter("left_to_stock", task.partition)
                    .add(1);
                let again = replay(&input, task.partition, read, Some(rows))?;
                return Self::with_inputs(&task.stock, vec![again])?
                    .execute(0, Arc::clone(&task.context));
            }
        }
        let schema = task.stock.schema();
        if table.groups.len() == 0 {
            return Ok(boxed(schema, stream::empty()));
        }
        let totals = table.finish(AggregateOutputMode::Final)?.1.concat();
        let batches = read.into_iter().zip(numbers).map(move |(batch, groups)| {
            let (_held, mut columns) = (&memory, batch.columns().to_vec());
            for total in &totals {
                columns.push(take(total, &groups, None)?);
            }
            Ok(RecordBatch::try_new(task.stock.schema(), columns)?)
        });
        Ok(boxed(schema, stream::iter(batches)))
    }
}

/// The aggregate of `call`, if that is over the whole partition by `keys`, in any order.
fn whole_aggregate(call: &dyn WindowExpr, keys: &[Expr]) -> Result<AggregateFunctionExpr, Reason> {
    let frame = call.get_window_frame();
    let is_whole = frame.start_bound.is_unbounded()
        && frame.end_bound.is_unbounded()
        && call.partition_by() == keys;
    // The grouped MIN and MAX of floats depend on where a NaN comes.
    let is_exact = |call: &AggregateFunctionExpr| {
        !(is_idempotent(call.fun()) && call.field().data_type().is_floating())
    };
    match plain_aggregate(call) {
        _ if !is_whole => Err(Reason::Ordered(call.name().to_owned())),
        Some(plain)
            if ignores_nulls(plain.fun())
                && plain.groups_accumulator_supported()
                && is_exact(plain) =>
        {
            Ok(plain.clone())
        }
        _ => Err(Reason::NotSplittable(call.name().to_owned())),
    }
}

/// `stock` is the window over its sort.
impl Substitute for Totals {
    const NEEDS_ORDER: bool = false;

    fn name(&self) -> &'static str {
        "EagerWindowAggExec"
    }

    fn properties(&self, stock: &Plan) -> Arc<PlanProperties> {
        unordered(stock)
    }

    fn inputs(stock: &Plan) -> Vec<&Plan> {
        stock
            .children()
            .into_iter()
            .flat_map(|sort| sort.children())
            .collect()
    }

    fn with_inputs(stock: &Plan, inputs: Vec<Plan>) -> Result<Plan> {
        let sorts = stock
            .children()
            .into_iter()
            .map(|sort| replace_children_if_necessary(Arc::clone(sort), inputs.clone()));
        replace_children_if_necessary(Arc::clone(stock), sorts.collect::<Result<_>>()?)
    }

    fn again(&self, _: &Plan) -> Option<Self> {
        Some(self.clone())
    }

    fn run(&self, task: Task) -> Result<SendableRecordBatchStream> {
        let [input] = take_function_args(self.name(), Self::inputs(&task.stock))?;
        let (input, schema) = (Arc::clone(input), task.stock.schema());
        let rows = input.execute(task.partition, Arc::clone(&task.context))?;
        Ok(later(schema, self.clone().rows(input, rows, task)))
    }
}
