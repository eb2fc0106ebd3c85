//! The window functions that one pass over sorted rows computes from a running value.

use std::mem::discriminant;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, Int64Array, PrimitiveArray,
    RecordBatch, UInt32Array, UInt64Array, downcast_primitive,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::{WindowFrameBound, WindowFrameUnits};
use datafusion::physical_plan::WindowExpr;

use super::calls::{Numbering, plain_aggregate};
use crate::algebra::aggregate::is;
use crate::physical::batches::values;

/// The rows of a batch that are the first of their partition, and of their peers in its order.
pub(super) struct Starts {
    pub partitions: BooleanBuffer,
    pub peers: BooleanBuffer,
}

type Step = Box<dyn FnMut(&RecordBatch, &Starts) -> Result<ArrayRef> + Send>;

/// One call, with the value that it has reached.
pub(super) struct Scan {
    step: Step,
    /// Whether a row's frame ends at its last peer, not at itself.
    pub includes_peers: bool,
}

#[derive(Clone, Copy)]
enum Fold {
    Sum,
    Min,
    Max,
}

impl Scan {
    pub fn of(call: &dyn WindowExpr, input: &Schema) -> Option<Self> {
        if let Some(numbering) = Numbering::of(call) {
            return Some(Self {
                step: number(numbering),
                includes_peers: false,
            });
        }
        let (aggregate, frame) = (plain_aggregate(call)?, call.get_window_frame());
        let [argument] = <[_; 1]>::try_from(aggregate.expressions()).ok()?;
        let (function, result) = (aggregate.fun(), aggregate.field().data_type().clone());
        let folds = [
            (is::<Sum>(function), Fold::Sum),
            (is::<Min>(function), Fold::Min),
            (is::<Max>(function), Fold::Max),
        ];
        let mut step = match folds.into_iter().find(|(is_it, _)| *is_it) {
            _ if !frame.start_bound.is_unbounded()
                || frame.end_bound != WindowFrameBound::CurrentRow =>
            {
                return None;
            }
            None if is::<Count>(function) => count(),
            Some((_, fold))
                if discriminant(&argument.data_type(input).ok()?) == discriminant(&result) =>
            {
                macro_rules! typed {
                    ($type:ty) => {
                        running::<$type>(fold, result.clone())
                    };
                }
                downcast_primitive! {
                    Some(&result).filter(|result| !matches!(result, DataType::Interval(_)))? => (typed),
                    _ => return None
                }
            }
            _ => return None,
        };
        Some(Self {
            step: Box::new(move |batch, starts| {
                Ok(step(&values(&argument, batch)?, &starts.partitions))
            }),
            includes_peers: frame.units != WindowFrameUnits::Rows,
        })
    }

    /// The call's values for `batch`, which must end with a last peer if the frame includes peers.
    pub fn next(&mut self, batch: &RecordBatch, starts: &Starts) -> Result<ArrayRef> {
        let values = (self.step)(batch, starts)?;
        if !self.includes_peers {
            return Ok(values);
        }
        let mut last = Vec::with_capacity(values.len());
        let ends = starts
            .peers
            .set_indices()
            .filter(|row| *row > 0)
            .chain([values.len()]);
        ends.for_each(|end| last.resize(end, end as u32 - 1));
        Ok(take(&values, &UInt32Array::from(last), None)?)
    }
}

fn number(numbering: Numbering) -> Step {
    let (mut rows, mut number) = (0, 0);
    Box::new(move |_, starts| {
        let numbers = starts
            .partitions
            .iter()
            .zip(&starts.peers)
            .map(|(is_first, is_new)| {
                (rows, number) = if is_first { (1, 0) } else { (rows + 1, number) };
                number = match numbering {
                    Numbering::Rank if !is_new => number,
                    Numbering::DenseRank => number + u64::from(is_new),
                    _ => rows,
                };
                number
            });
        Ok(Arc::new(UInt64Array::from_iter_values(numbers)))
    })
}

/// From an argument's values and the first rows of partitions to the results.
type Running = Box<dyn FnMut(&ArrayRef, &BooleanBuffer) -> ArrayRef + Send>;

fn count() -> Running {
    let mut count = 0;
    Box::new(move |values, firsts| {
        let nulls = values.logical_nulls();
        let counts = firsts.iter().enumerate().map(|(row, is_first)| {
            let is_valid = nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            count = if is_first { 0 } else { count } + i64::from(is_valid);
            count
        });
        Arc::new(Int64Array::from_iter_values(counts))
    })
}

fn running<T: ArrowPrimitiveType>(fold: Fold, result: DataType) -> Running {
    let mut total: Option<T::Native> = None;
    Box::new(move |values, firsts| {
        let totals = values
            .as_primitive::<T>()
            .iter()
            .zip(firsts)
            .map(|(value, is_first)| {
                total = match (total.filter(|_| !is_first), value, fold) {
                    (total, None, _) => total,
                    (total, Some(value), Fold::Sum) => {
                        Some(total.unwrap_or_default().add_wrapping(value))
                    }
                    (Some(least), Some(value), Fold::Min) if least.is_lt(value) => Some(least),
                    (Some(most), Some(value), Fold::Max) if most.is_gt(value) => Some(most),
                    (_, value, _) => value,
                };
                total
            });
        Arc::new(
            totals
                .collect::<PrimitiveArray<T>>()
                .with_data_type(result.clone()),
        )
    })
}
