//! Rows as multisets, with floats compared up to rounding noise.

use std::fmt::{self, Display, Write};
use std::ops::Range;

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::error::{Error, Result, abbreviate};

/// Summing in another order moves the last few digits of a double.
const RELATIVE: f64 = 1e-9;
/// That noise can flip the last bit of a result that is then narrowed to 32 bits.
const RELATIVE_NARROW: f64 = 1e-6;
/// A sum that cancels to zero in one order leaves a residue in another.
const ABSOLUTE: f64 = 1e-12;

/// Stands in a row's text for one of its floats. Every other value is quoted with its control
/// characters escaped, so no two different rows have the same text.
const FLOAT: char = '\0';

#[derive(Clone, Copy)]
struct Float {
    value: f64,
    tolerance: f64,
}

impl Float {
    fn is_close(self, other: Self) -> bool {
        let (a, b) = (self.value, other.value);
        if !a.is_finite() || !b.is_finite() {
            return a == b || (a.is_nan() && b.is_nan());
        }
        let tolerance = self.tolerance.max(other.tolerance);
        (a - b).abs() <= ABSOLUTE.max(tolerance * a.abs().max(b.abs()))
    }
}

#[derive(Clone, Default)]
pub struct Row {
    text: String,
    floats: Vec<Float>,
}

impl Row {
    pub fn matches(&self, other: &Self) -> bool {
        self.text == other.text
            && self
                .floats
                .iter()
                .zip(&other.floats)
                .all(|(a, b)| a.is_close(*b))
    }

    fn append(&mut self, other: &Self) {
        self.text += &other.text;
        self.floats.extend(&other.floats);
    }
}

impl Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        let mut floats = self.floats.iter();
        for piece in self.text.trim_end().split(FLOAT) {
            text += piece;
            if let Some(float) = floats.next() {
                write!(text, "{:?}", float.value)?;
            }
        }
        write!(f, "({})", abbreviate(&text, 200))
    }
}

/// The rows of `batches`, restricted to `columns`.
pub fn read(batches: &[RecordBatch], columns: Range<usize>) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for batch in batches {
        let start = rows.len();
        rows.resize(start + batch.num_rows(), Row::default());
        for column in &batch.columns()[columns.clone()] {
            append(column, &mut rows[start..])?;
        }
    }
    Ok(rows)
}

/// Appends each value of `array` to its row.
fn append(array: &dyn Array, rows: &mut [Row]) -> Result<()> {
    let nulls = array.logical_nulls();
    let is_null = |index| nulls.as_ref().is_some_and(|nulls| nulls.is_null(index));
    let mut each = |write: &mut dyn FnMut(usize, &mut Row) -> Result<()>| {
        for (index, row) in rows.iter_mut().enumerate() {
            if is_null(index) {
                row.text += "NULL";
            } else {
                write(index, row)?;
            }
            row.text.push(' ');
        }
        Ok(())
    };

    match array.data_type() {
        DataType::Dictionary(_, values) => append(&cast(array, values)?, rows),
        float if float.is_floating() => {
            let tolerance = if *float == DataType::Float64 {
                RELATIVE
            } else {
                RELATIVE_NARROW
            };
            let doubles = cast(array, &DataType::Float64)?;
            let doubles = doubles.as_primitive::<Float64Type>();
            each(&mut |index, row| {
                let value = doubles.value(index);
                let value = if value.is_nan() { f64::NAN } else { value };
                row.text.push(FLOAT);
                row.floats.push(Float { value, tolerance });
                Ok(())
            })
        }
        DataType::List(_) => each(&mut |i, row| nest(&[array.as_list::<i32>().value(i)], row)),
        DataType::LargeList(_) => each(&mut |i, row| nest(&[array.as_list::<i64>().value(i)], row)),
        DataType::FixedSizeList(..) => {
            each(&mut |i, row| nest(&[array.as_fixed_size_list().value(i)], row))
        }
        DataType::Map(..) => each(&mut |i, row| nest(array.as_map().value(i).columns(), row)),
        DataType::Struct(_) => {
            each(&mut |i, row| nest(array.as_struct().slice(i, 1).columns(), row))
        }
        _ => {
            let formatter = ArrayFormatter::try_new(array, &FormatOptions::new())?;
            each(&mut |index, row| {
                write!(row.text, "{:?}", formatter.value(index).to_string()).map_err(Error::new)
            })
        }
    }
}

/// Appends all the values of `arrays` to one row, in brackets.
fn nest(arrays: &[impl Array], row: &mut Row) -> Result<()> {
    row.text.push('[');
    for array in arrays {
        let mut items = vec![Row::default(); array.len()];
        append(array, &mut items)?;
        items.iter().for_each(|item| row.append(item));
    }
    row.text.push(']');
    Ok(())
}

/// Pairs off matching rows, and returns those left over on each side.
///
/// Sorting by value would let noise in one float reorder rows that a later float tells apart. So
/// rows are sorted by the cluster of nearly equal values that each float falls in.
pub fn unmatched<'a>(left: &[&'a Row], right: &[&'a Row]) -> (Vec<&'a Row>, Vec<&'a Row>) {
    let clusters = Clusters::new(left.iter().chain(right).copied());
    let sorted = |rows: &[&'a Row]| {
        let mut keyed: Vec<_> = rows.iter().map(|&row| (clusters.key(row), row)).collect();
        keyed.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        keyed.into_iter().peekable()
    };
    let (mut left, mut right) = (sorted(left), sorted(right));

    let (mut only_left, mut only_right) = (Vec::new(), Vec::new());
    while let (Some(a), Some(b)) = (left.peek(), right.peek()) {
        if a.1.matches(b.1) {
            left.next();
            right.next();
        } else if a.0 < b.0 {
            only_left.push(a.1);
            left.next();
        } else {
            only_right.push(b.1);
            right.next();
        }
    }
    only_left.extend(left.map(|(_, row)| row));
    only_right.extend(right.map(|(_, row)| row));
    (only_left, only_right)
}

/// For the first, second... float of a row: the least value of each cluster, ascending.
struct Clusters(Vec<Vec<f64>>);

impl Clusters {
    fn new<'a>(rows: impl Iterator<Item = &'a Row>) -> Self {
        let mut columns: Vec<Vec<Float>> = Vec::new();
        for row in rows {
            columns.resize(columns.len().max(row.floats.len()), Vec::new());
            for (column, float) in columns.iter_mut().zip(&row.floats) {
                column.push(*float);
            }
        }
        let starts = |mut column: Vec<Float>| {
            column.sort_unstable_by(|a, b| a.value.total_cmp(&b.value));
            let clusters = column.chunk_by(|a, b| a.is_close(*b));
            clusters.map(|cluster| cluster[0].value).collect()
        };
        Self(columns.into_iter().map(starts).collect())
    }

    /// Orders rows by text, then by clusters, then by exact values.
    fn key<'a>(&self, row: &'a Row) -> (&'a str, Vec<i64>) {
        let clusters = row.floats.iter().zip(&self.0).map(|(float, starts)| {
            starts.partition_point(|start| start.total_cmp(&float.value).is_le()) as i64
        });
        let values = row.floats.iter().map(|float| {
            let magnitude = float.value.abs().to_bits().cast_signed();
            if float.value < 0.0 {
                -magnitude
            } else {
                magnitude
            }
        });
        (&row.text, clusters.chain(values).collect())
    }
}
