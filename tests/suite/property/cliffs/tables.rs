//! Two tables whose compared columns hold ties, NULLs, NaNs and the ends of their type.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::datasource::MemTable;
use datafusion::error::Result;

use crate::property::dice::Dice;

/// The type of the columns `x`, `y` and `z`.
#[derive(Clone)]
pub struct Kind {
    pub data_type: DataType,
    extremes: &'static [&'static str],
    /// What can be added to a value, if anything.
    pub step: Option<&'static str>,
}

impl Kind {
    pub fn new(dice: &Dice) -> Self {
        use DataType::*;
        let floats: &[_] = &["NaN", "-NaN", "inf", "-inf", "-0.0", "0.1", "3e38", "1e-30"];
        let texts: &[_] = &[
            "",
            "a long text that starts alike, 1",
            "a long text that starts alike, 2",
            "é",
        ];
        let (data_type, extremes, step): (_, &[_], _) = match dice.below(13) {
            0 => (Int8, &["-128", "127", "-1"], Some("CAST(2 AS TINYINT)")),
            1 => (
                Int32,
                &["-2147483648", "2147483647", "1700000000"],
                Some("CAST(3 AS INT)"),
            ),
            2 | 3 => (
                Int64,
                &[
                    "-9223372036854775808",
                    "9223372036854775807",
                    "9007199254740993",
                ],
                Some("2"),
            ),
            4 => (
                UInt64,
                &["18446744073709551615", "9223372036854775808"],
                None,
            ),
            5 => (
                Decimal128(12, 2),
                &["9999999999.99", "-9999999999.99", "0.01"],
                Some("CAST(1.5 AS DECIMAL(3, 1))"),
            ),
            6 => (Float32, floats, Some("CAST(1.1 AS REAL)")),
            7 => (Float64, floats, Some("1.5")),
            8 => (Date32, &["-700000", "2900000"], Some("2")),
            9 => (
                Timestamp(TimeUnit::Second, None),
                &["-9000000000", "9000000000"],
                Some("INTERVAL '2 seconds'"),
            ),
            10 => (Utf8View, texts, None),
            11 => (Utf8, texts, None),
            _ => (Dictionary(Box::new(Int32), Box::new(Utf8)), texts, None),
        };
        Self {
            data_type,
            extremes,
            step,
        }
    }

    fn column(&self, dice: &Dice, rows: usize) -> Result<ArrayRef> {
        let (values, nulls, extremes) = (
            dice.pick(&[3, 12, 40]),
            dice.pick(&[0.0, 0.15]),
            dice.pick(&[0.0, 0.15]),
        );
        let value = |_| match dice.chance(extremes) {
            _ if dice.chance(nulls) => None,
            true => Some(dice.pick(self.extremes).to_owned()),
            false => Some(dice.below(values).to_string()),
        };
        let mut column: ArrayRef = Arc::new((0..rows).map(value).collect::<StringArray>());
        match self.data_type {
            DataType::Date32 => column = cast(&column, &DataType::Int32)?,
            DataType::Timestamp(..) => column = cast(&column, &DataType::Int64)?,
            _ => {}
        }
        Ok(cast(&column, &self.data_type)?)
    }
}

/// `id` is unique, `k` and `v` are small numbers, and `s` is text.
pub fn table(dice: &Dice, kind: &Kind) -> Result<Arc<MemTable>> {
    let rows = dice.pick(&[0, 1, 12, 30, 30, 90, 90, 90]);
    let small = |values| -> ArrayRef {
        let value = |_| (!dice.chance(0.1)).then(|| dice.below(values) as i64);
        Arc::new((0..rows).map(value).collect::<Int64Array>())
    };
    let id: ArrayRef = Arc::new(Int64Array::from_iter_values(0..rows as i64));
    let all = RecordBatch::try_from_iter_with_nullable([
        ("id", id, false),
        ("k", small(dice.pick(&[2, 5, 30])), true),
        ("v", small(4), true),
        ("s", cast(&small(6), &DataType::Utf8View)?, true),
        ("x", kind.column(dice, rows)?, true),
        ("y", kind.column(dice, rows)?, true),
        ("z", kind.column(dice, rows)?, true),
    ])?;
    let (size, mut partitions) = (dice.pick(&[7, 25, 100]), vec![vec![]; dice.between(1..=3)]);
    for start in (0..rows).step_by(size) {
        let partition = dice.below(partitions.len());
        partitions[partition].push(all.slice(start, size.min(rows - start)));
    }
    Ok(Arc::new(MemTable::try_new(all.schema(), partitions)?))
}
