//! Copies pieces of a column into one array for a sample.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, new_empty_array};
use datafusion::arrow::compute::kernels::length::length;
use datafusion::arrow::compute::{cast, concat, sum};
use datafusion::arrow::datatypes::{DataType, Float64Type};

/// A column whose values have more bytes than this on average is left to formulas, unless
/// they are few. Testing a pattern on its sample would take longer than most plans save.
const MAX_WIDTH: f64 = 256.0;
const FEW_BYTES: f64 = 1e6;

/// The bytes in the values of `array`, if they differ in length.
pub(super) fn text_bytes(array: &dyn Array) -> Option<f64> {
    let lengths = cast(&length(array).ok()?, &DataType::Float64).ok()?;
    Some(sum(lengths.as_primitive::<Float64Type>()).unwrap_or(0.0))
}

/// Whether values that take so many `bytes` in all are too wide for a sample.
pub(super) fn is_too_wide(bytes: f64, rows: usize) -> bool {
    bytes > FEW_BYTES.max(MAX_WIDTH * rows as f64)
}

/// `parts` as one array that shares no memory with them, unless it is too wide.
pub(super) fn joined(parts: &[ArrayRef], data_type: &DataType) -> Option<ArrayRef> {
    let bytes = parts.iter().filter_map(|part| text_bytes(part)).sum();
    if is_too_wide(bytes, parts.iter().map(Array::len).sum()) {
        return None;
    }
    let Some(first) = parts.first() else {
        return Some(new_empty_array(data_type));
    };
    // Joined as they are, the dictionaries of the parts could outgrow their type of key.
    if let DataType::Dictionary(_, values) = first.data_type() {
        let plain = parts.iter().map(|part| cast(part, values).ok());
        let all = joined(&plain.collect::<Option<Vec<_>>>()?, values)?;
        return Some(cast(&all, first.data_type()).unwrap_or(all));
    }
    // `concat` gives a single part back as it is.
    let none = first.slice(0, 0);
    let parts: Vec<_> = parts.iter().chain([&none]).map(AsRef::as_ref).collect();
    let all = concat(&parts).ok()?;
    Some(match all.data_type() {
        DataType::Utf8View => Arc::new(all.as_string_view().gc()),
        DataType::BinaryView => Arc::new(all.as_binary_view().gc()),
        _ => all,
    })
}
