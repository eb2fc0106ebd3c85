//! Turns a page of plain values, such as a dictionary, into an array that rows refer to by key.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, Decimal128Array, StringViewBuilder, UInt32Array,
    make_array,
};
use datafusion::arrow::buffer::{BooleanBuffer, Buffer, MutableBuffer, NullBuffer};
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{
    ArrowNativeType, DataType, Decimal128Type, Int32Type, Int64Type,
};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::parquet::basic::Type;
use datafusion::parquet::schema::types::ColumnDescriptor;

/// How the values of a column are stored.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Stored {
    /// Little-endian numbers of four bytes.
    Short,
    /// The same of eight bytes.
    Long,
    /// Big-endian decimals of so many bytes.
    Decimal(usize),
    /// UTF-8, each after its length.
    Text,
}

impl Stored {
    /// Gives `None` for the types that only Arrow's reader knows.
    pub fn of(column: &ColumnDescriptor, data_type: &DataType) -> Option<Self> {
        let is_decimal = matches!(data_type, DataType::Decimal128(..));
        let has = |bytes| is_decimal || data_type.primitive_width() == Some(bytes);
        match (column.physical_type(), column.type_length()) {
            _ if cfg!(target_endian = "big") => None,
            (Type::INT32 | Type::FLOAT, _) if has(4) => Some(Self::Short),
            (Type::INT64 | Type::DOUBLE, _) if has(8) => Some(Self::Long),
            (Type::FIXED_LEN_BYTE_ARRAY, bytes @ 1..=16) if is_decimal => {
                Some(Self::Decimal(bytes as usize))
            }
            (Type::BYTE_ARRAY, _) if matches!(data_type, DataType::Utf8 | DataType::Utf8View) => {
                Some(Self::Text)
            }
            _ => None,
        }
    }
}

/// The values of one page, none of them NULL.
pub(super) struct Values {
    /// They are followed by a filler, whose key stands for NULL. Decimals stay as narrow as
    /// they are stored, so that more of them fit in the cache.
    array: ArrayRef,
    data_type: DataType,
}

impl Values {
    pub fn new(page: &Bytes, count: usize, stored: Stored, data_type: &DataType) -> Result<Self> {
        let or_narrow = |narrow| match data_type {
            DataType::Decimal128(..) => narrow,
            _ => data_type.clone(),
        };
        let array = match stored {
            Stored::Short => numbers::<i32>(page, count, or_narrow(DataType::Int32))?,
            Stored::Long => numbers::<i64>(page, count, or_narrow(DataType::Int64))?,
            Stored::Decimal(bytes) => decimals(page, count, bytes, data_type)?,
            Stored::Text if *data_type == DataType::Utf8View => text(page, count)?,
            Stored::Text => cast(&text(page, count)?, data_type)?,
        };
        Ok(Self {
            array,
            data_type: data_type.clone(),
        })
    }

    /// The key that stands for NULL, which is also the number of values.
    pub fn null_key(&self) -> u32 {
        self.array.len() as u32 - 1
    }

    /// Each value once.
    pub fn all(&self) -> ArrayRef {
        self.widened(self.array.slice(0, self.array.len() - 1))
    }

    /// The value of each of `keys`, none of which is greater than that for NULL.
    pub fn take(&self, keys: Vec<u32>) -> Result<ArrayRef> {
        let null = self.null_key();
        let nulls = keys.contains(&null).then(|| {
            let is_valid = |row: usize| keys[row] != null;
            NullBuffer::new(BooleanBuffer::collect_bool(keys.len(), is_valid))
        });
        let keys = UInt32Array::new(keys.into(), nulls);
        Ok(self.widened(take(&self.array, &keys, None)?))
    }

    fn widened(&self, array: ArrayRef) -> ArrayRef {
        let wide = match array.data_type() {
            same if *same == self.data_type => return array,
            DataType::Int32 => (array.as_primitive::<Int32Type>()).unary(i128::from),
            _ => (array.as_primitive::<Int64Type>()).unary::<_, Decimal128Type>(i128::from),
        };
        Arc::new(wide.with_data_type(self.data_type.clone()))
    }
}

/// Users do not see this error: DataFusion's reader takes over, and gives its own.
pub(super) fn damaged() -> DataFusionError {
    exec_datafusion_err!("a page is not as its header says")
}

/// Arrow's numbers are little-endian too.
fn numbers<T: ArrowNativeType>(page: &[u8], count: usize, data_type: DataType) -> Result<ArrayRef> {
    let bytes = page.get(..count * size_of::<T>()).ok_or_else(damaged)?;
    let mut all = MutableBuffer::new(bytes.len() + size_of::<T>());
    all.extend_from_slice(bytes);
    all.push(T::default());
    let data = ArrayData::builder(data_type).len(count + 1);
    Ok(make_array(data.add_buffer(all.into()).build()?))
}

fn decimals(page: &[u8], count: usize, bytes: usize, data_type: &DataType) -> Result<ArrayRef> {
    if page.len() / bytes < count {
        return Err(damaged());
    }
    let mut all = vec![0; count + 1];
    for (index, value) in all[..count].iter_mut().enumerate() {
        *value = big_endian(&page[index * bytes..], bytes);
    }
    Ok(Arc::new(
        Decimal128Array::from(all).with_data_type(data_type.clone()),
    ))
}

/// The signed number in the first `bytes` of `rest`.
#[inline]
fn big_endian(rest: &[u8], bytes: usize) -> i128 {
    let padded = rest.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 16];
        padded[..bytes].copy_from_slice(&rest[..bytes]);
        padded
    });
    i128::from_be_bytes(padded) >> (8 * (16 - bytes))
}

fn text(page: &Bytes, count: usize) -> Result<ArrayRef> {
    if count > page.len() / 4 || page.len() > i32::MAX as usize {
        return Err(damaged());
    }
    let mut views = StringViewBuilder::with_capacity(count + 1);
    let (block, mut rest) = (views.append_block(Buffer::from(page.clone())), &page[..]);
    for _ in 0..count {
        let Some((length, after)) = rest.split_first_chunk() else {
            return Err(damaged());
        };
        let length = u32::from_le_bytes(*length);
        views.try_append_view(block, (page.len() - after.len()) as u32, length)?;
        rest = after.get(length as usize..).unwrap_or_default();
    }
    views.append_value("");
    Ok(Arc::new(views.finish()))
}
