//! Turns the terms of a bound into integers that keep their order.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type};
use datafusion::common::{Result, internal_datafusion_err};

use super::condition::truths;
use crate::physical::batches::{Expr, values};
use crate::physical::groups::Words;

pub(super) type Rank = i128;

/// A difference is rounded by at most this share of its limit, with room to spare in 32 bits.
const LIMIT_ROUNDING: f64 = 1.0 / (1 << 20) as f64;
/// A value is rounded by at most this share of itself when it becomes a 64-bit float.
const VALUE_ROUNDING: f64 = 1.0 / (1_u64 << 48) as f64;

/// How well ranks tell the values of a type apart.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Fit {
    Exact,
    /// Different values may share a rank.
    Rough,
}

impl Fit {
    pub fn of(data_type: &DataType) -> Option<Self> {
        use DataType::*;
        match data_type {
            Dictionary(_, values) => Self::of(values),
            Decimal128(..) | Float64 => Some(Self::Exact),
            // The cast to 64 bits may change the bits of a NaN.
            Float32 | Utf8 | LargeUtf8 | Utf8View => Some(Self::Rough),
            Interval(_) | Boolean => None,
            _ => Words::can_hold(data_type).then_some(Self::Exact),
        }
    }
}

/// One side of a bound, over the columns of one input.
#[derive(Debug, Clone)]
pub(super) enum Term {
    Plain {
        value: Expr,
    },
    /// The bound holds where `escape` is true, on whichever input has it, even for a NULL.
    Open {
        value: Expr,
        escape: Option<Expr>,
    },
    /// The value plus so many times an offset, as a float that is rounded to let more pairs pass.
    Shifted {
        value: Expr,
        offset: Option<(Expr, f64)>,
    },
}

impl Term {
    pub fn value(&self) -> &Expr {
        let (Self::Plain { value } | Self::Open { value, .. } | Self::Shifted { value, .. }) = self;
        value
    }

    /// The rank of each row of `batch`, and the rows that a NULL keeps from passing the bound.
    pub fn ranks(
        &self,
        batch: &RecordBatch,
        is_lower: bool,
    ) -> Result<(Vec<Rank>, Option<NullBuffer>)> {
        let array = values(self.value(), batch)?;
        let nulls = array.logical_nulls();
        let (outward, always) = if is_lower {
            (-1.0, Rank::MIN)
        } else {
            (1.0, Rank::MAX)
        };
        let offset = match self {
            Self::Plain { .. } => return Ok((plain(&array)?, nulls)),
            Self::Open { escape, .. } => {
                let mut ranks = plain(&array)?;
                if let Some(nulls) = nulls {
                    (!nulls.inner())
                        .set_indices()
                        .for_each(|row| ranks[row] = !always);
                }
                if let Some(escape) = escape {
                    truths(escape, batch)?
                        .set_indices()
                        .for_each(|row| ranks[row] = always);
                }
                return Ok((ranks, None));
            }
            Self::Shifted { offset: None, .. } => vec![0.0; array.len()],
            Self::Shifted {
                offset: Some((offset, times)),
                ..
            } => floats(&values(offset, batch)?)?
                .into_iter()
                .map(|offset| offset * times)
                .collect(),
        };
        let safe = safe_range(array.data_type());
        let rank = |(value, offset): (f64, f64)| {
            let rounding = value.abs() * VALUE_ROUNDING + offset.abs() * LIMIT_ROUNDING;
            let shifted = value + offset + outward * rounding;
            match safe.contains(&value) && shifted.is_finite() {
                true => of_float(shifted),
                false => always,
            }
        };
        Ok((
            floats(&array)?.into_iter().zip(offset).map(rank).collect(),
            nulls,
        ))
    }
}

/// A range in which no two values have a difference that wraps around or is NaN.
fn safe_range(data_type: &DataType) -> std::ops::Range<f64> {
    match data_type
        .primitive_width()
        .filter(|_| data_type.is_integer())
    {
        Some(bytes) => {
            let most = 2_f64.powi(8 * bytes as i32 - 1);
            -most / 64.0..most * 62.0 / 64.0
        }
        None => f64::MIN..f64::MAX,
    }
}

fn floats(array: &ArrayRef) -> Result<Vec<f64>> {
    if array.data_type().is_temporal() {
        let counts = cast(array, &DataType::Int64)?;
        return Ok(counts
            .as_primitive::<Int64Type>()
            .values()
            .iter()
            .map(|count| *count as f64)
            .collect());
    }
    Ok(cast(array, &DataType::Float64)?
        .as_primitive::<Float64Type>()
        .values()
        .to_vec())
}

/// DataFusion compares floats in their total order, with the two zeros as one.
fn of_float(value: f64) -> Rank {
    let bits = if value == 0.0 {
        0
    } else {
        value.to_bits() as i64
    };
    Rank::from(bits ^ ((bits >> 63) as u64 >> 1) as i64)
}

fn plain(array: &ArrayRef) -> Result<Vec<Rank>> {
    use DataType::*;
    Ok(match array.data_type() {
        Dictionary(_, values) => plain(&cast(array, values)?)?,
        Decimal128(..) => array.as_primitive::<Decimal128Type>().values().to_vec(),
        Float64 => floats(array)?.into_iter().map(of_float).collect(),
        Float32 => {
            let one_nan = |value: f64| {
                if value.is_nan() {
                    f64::NAN.copysign(value)
                } else {
                    value
                }
            };
            floats(array)?
                .into_iter()
                .map(one_nan)
                .map(of_float)
                .collect()
        }
        Utf8 | LargeUtf8 => plain(&cast(array, &Utf8View)?)?,
        Utf8View => array.as_string_view().bytes_iter().map(of_prefix).collect(),
        other => {
            let words =
                Words::of(array).ok_or_else(|| internal_datafusion_err!("{other} has no ranks"))?;
            // Words are signed.
            let bytes = other
                .primitive_width()
                .filter(|_| other.is_unsigned_integer());
            let mask = bytes.map_or(-1, |bytes| (1 << (8 * bytes)) - 1);
            words
                .values
                .iter()
                .map(|word| Rank::from(*word) & mask)
                .collect()
        }
    })
}

fn of_prefix(text: &[u8]) -> Rank {
    let mut prefix = [0; size_of::<Rank>()];
    prefix
        .iter_mut()
        .zip(text)
        .for_each(|(slot, byte)| *slot = *byte);
    Rank::from_be_bytes(prefix) ^ Rank::MIN
}
