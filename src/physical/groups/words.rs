//! Key columns as 64-bit words, equal exactly where the keys are.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BooleanArray, StringViewArray, make_array,
};
use datafusion::arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::{ArrowNativeType, DataType};
use datafusion::common::Result;

/// The longest text that fits in a word beside its length.
const TEXT_BYTES: u32 = 7;
/// The bits of a word that hold that length.
const LENGTH_BITS: u32 = 3;

/// One key of each row. The word of a NULL means nothing.
pub(crate) struct Words {
    pub values: ScalarBuffer<i64>,
    pub nulls: Option<NullBuffer>,
}

impl Words {
    /// Whether keys of this type can be words. Text can only while it is short.
    pub fn can_hold(data_type: &DataType) -> bool {
        let is_exact = data_type.is_integer() || data_type.is_temporal() || data_type.is_decimal();
        matches!(data_type, DataType::Boolean | DataType::Utf8View)
            || (is_exact && data_type.primitive_width().is_some_and(|bytes| bytes <= 8))
    }

    /// The keys in `array`, unless one is too long.
    pub fn of(array: &ArrayRef) -> Option<Self> {
        let values = match (array.data_type(), array.data_type().primitive_width()) {
            (DataType::Boolean, _) => array.as_boolean().values().iter().map(i64::from).collect(),
            (DataType::Utf8View, _) => short_text(array.as_string_view())?,
            (_, Some(1)) => widen::<i8>(array)?,
            (_, Some(2)) => widen::<i16>(array)?,
            (_, Some(4)) => widen::<i32>(array)?,
            (_, Some(8)) => raw(array)?,
            _ => return None,
        };
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0);
        Some(Self {
            values,
            nulls: nulls.cloned(),
        })
    }

    /// The words of the keys that are not NULL.
    pub fn valid(&self) -> impl Iterator<Item = i64> {
        let is_valid = |row| self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        let rows = self.values.iter().enumerate();
        rows.filter_map(move |(row, word)| is_valid(row).then_some(*word))
    }

    /// The least and the greatest word of the keys that are not NULL.
    pub fn range(&self) -> Option<(i64, i64)> {
        let ends = self.valid().map(|word| (word, word));
        ends.reduce(|(low, high), (word, _)| (low.min(word), high.max(word)))
    }

    /// The inverse of [`Self::of`].
    pub fn into_array(self, data_type: &DataType) -> Result<ArrayRef> {
        let (length, words) = (self.values.len(), self.values.iter());
        let buffer = match (data_type, data_type.primitive_width()) {
            (DataType::Boolean, _) => {
                let values = words.map(|word| *word != 0).collect();
                return Ok(Arc::new(BooleanArray::new(values, self.nulls)));
            }
            (DataType::Utf8View, _) => {
                let view = |word: &i64| {
                    let (bytes, length) = (word >> LENGTH_BITS, word & i64::from(TEXT_BYTES));
                    (bytes as u128) << 32 | length as u128
                };
                let views = words.map(view).collect();
                return Ok(Arc::new(StringViewArray::try_new(
                    views,
                    vec![],
                    self.nulls,
                )?));
            }
            (_, Some(1)) => Buffer::from_iter(words.map(|word| *word as i8)),
            (_, Some(2)) => Buffer::from_iter(words.map(|word| *word as i16)),
            (_, Some(4)) => Buffer::from_iter(words.map(|word| *word as i32)),
            _ => self.values.into_inner(),
        };
        let data = ArrayData::builder(data_type.clone()).len(length);
        Ok(make_array(
            data.add_buffer(buffer).nulls(self.nulls).build()?,
        ))
    }
}

/// The values of a primitive array, read as signed integers of their width.
fn raw<T: ArrowNativeType>(array: &ArrayRef) -> Option<ScalarBuffer<T>> {
    let data = array.to_data();
    let buffer = data.buffers().first()?.clone();
    Some(ScalarBuffer::new(buffer, data.offset(), data.len()))
}

fn widen<T: ArrowNativeType + Into<i64>>(array: &ArrayRef) -> Option<ScalarBuffer<i64>> {
    Some(
        raw::<T>(array)?
            .iter()
            .map(|value| (*value).into())
            .collect(),
    )
}

/// A view has its length in the low 32 bits, and then a short text padded with zeros.
fn short_text(array: &StringViewArray) -> Option<ScalarBuffer<i64>> {
    let mut views = array.views().iter().enumerate();
    let is_short = views.all(|(row, view)| *view as u32 <= TEXT_BYTES || array.is_null(row));
    let word = |view: &u128| ((view >> 32) as i64) << LENGTH_BITS | i64::from(*view as u32);
    is_short.then(|| array.views().iter().map(word).collect())
}
