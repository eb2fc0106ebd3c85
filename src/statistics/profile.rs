//! What is known about one column.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{ColumnStatistics, ScalarValue};

/// The assumed bytes of a variable-length value that was not sampled.
const DEFAULT_WIDTH: f64 = 24.0;

/// The values of one column.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Profile {
    /// Distinct values other than NULL.
    pub distinct: f64,
    /// How many values in `range` the column's values were drawn from. A filter on
    /// another column lowers `distinct` but leaves this alone.
    pub domain: f64,
    /// Whether `distinct` is more than a guess that every row differs.
    pub counted: bool,
    /// The lowest and highest value, for numbers, dates and times.
    pub range: Option<(f64, f64)>,
    /// Whether the values are whole numbers.
    pub discrete: bool,
    /// Whether the values differ in length.
    pub variable: bool,
    /// The share of rows that are NULL.
    pub nulls: f64,
    /// Bytes in a value.
    pub width: f64,
}

impl Profile {
    /// A column of `rows` rows of which only the type is known.
    pub fn unknown(data_type: &DataType, rows: f64) -> Self {
        let distinct = match data_type {
            DataType::Boolean => rows.min(2.0),
            _ => rows,
        };
        let width = match data_type {
            DataType::Boolean | DataType::Null => 1.0,
            _ => data_type
                .primitive_width()
                .map_or(DEFAULT_WIDTH, |width| width as f64),
        };
        Self {
            distinct: distinct.max(1.0),
            domain: distinct.max(1.0),
            counted: false,
            range: None,
            discrete: data_type.is_integer() || *data_type == DataType::Date32,
            variable: !data_type.is_primitive() && *data_type != DataType::Boolean,
            nulls: 0.0,
            width,
        }
    }

    /// Sets the distinct count, within what the range allows.
    pub fn count(&mut self, distinct: f64) {
        let span = self
            .range
            .filter(|_| self.discrete)
            .map(|(low, high)| high - low + 1.0);
        self.distinct = distinct.min(span.unwrap_or(f64::MAX)).max(1.0);
        self.domain = self.distinct;
        self.counted = true;
    }

    /// The share of the values that lie in `range`, if they are spread evenly.
    pub fn share_in(&self, range: (f64, f64)) -> f64 {
        let Some((low, high)) = self.range.filter(|(low, high)| low < high) else {
            return 1.0;
        };
        // Each value takes up the gap to the next.
        let gap = (high - low) / (self.domain - 1.0).max(1.0);
        let inside = (range.1.min(high) - range.0.max(low)).max(0.0);
        ((inside + gap) / (high - low + gap)).min(1.0)
    }

    /// Drops the values outside `range`.
    pub fn restrict(&mut self, range: (f64, f64)) {
        self.domain = (self.domain * self.share_in(range)).max(1.0);
        self.distinct = self.distinct.min(self.domain);
        let (low, high) = self.range.unwrap_or(range);
        let low = low.max(range.0).min(high);
        self.range = Some((low, high.min(range.1).max(low)));
    }

    /// Takes what is plausible from numbers that may contradict each other.
    pub(super) fn declared(data_type: &DataType, rows: f64, statistics: &ColumnStatistics) -> Self {
        let mut profile = Self::unknown(data_type, rows);
        let low = statistics.min_value.get_value().and_then(as_number);
        let high = statistics.max_value.get_value().and_then(as_number);
        profile.range = low.zip(high).filter(|(low, high)| low <= high);
        let nulls = statistics
            .null_count
            .get_value()
            .map_or(0.0, |nulls| *nulls as f64);
        profile.nulls = (nulls / rows.max(1.0)).min(1.0);
        match statistics.distinct_count.get_value() {
            Some(distinct) => profile.count((*distinct as f64).min(rows)),
            None if profile.discrete && profile.range.is_some() => profile.count(rows),
            None => {}
        }
        profile
    }
}

/// A number, date or time as a point on a line.
pub(crate) fn as_number(value: &ScalarValue) -> Option<f64> {
    let data_type = value.data_type();
    let number = match value {
        ScalarValue::Date32(days) => f64::from((*days)?),
        _ if data_type.is_temporal() => {
            i64::try_from(value.cast_to(&DataType::Int64).ok()?).ok()? as f64
        }
        _ if data_type.is_numeric() => {
            f64::try_from(value.cast_to(&DataType::Float64).ok()?).ok()?
        }
        _ => return None,
    };
    // Differences of larger numbers could overflow.
    (number.abs() < 1e300).then_some(number)
}
