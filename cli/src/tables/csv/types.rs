//! Gives a column of CSV text its type. A column has a type other than text only if every value
//! has one clear meaning in it.

use std::sync::Arc;

use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::array::{ArrayRef, StringArray};
use datafusion::arrow::compute::kernels::cast_utils::{Parser, string_to_datetime};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Date32Type, TimeUnit};

use crate::error::Result;

/// How R, spreadsheets and databases write a missing value. In a text column these are text.
const NULLS: [&str; 7] = ["", "NA", "N/A", "#N/A", "NULL", "None", "\\N"];
/// A float is printed with at most this many digits, so a number with more was not a float.
const FLOAT_DIGITS: usize = 17;
/// Every integer up to this one is exactly a float.
const EXACT_IN_FLOAT: u64 = 1 << 53;
const UTC: &str = "+00:00";

/// What one value, or all the values of a column, can be read as.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Null,
    Boolean,
    Integer,
    /// An integer that a float would round.
    WideInteger,
    /// A number whose fraction follows the given mark.
    Fraction(char),
    /// A number such as `1,234`, whose mark may as well separate thousands.
    Ambiguous(char),
    /// `NaN` or an infinity.
    NotFinite,
    Date,
    Timestamp,
    ZonedTimestamp,
    Text,
}

impl Kind {
    /// Files with semicolons come from places that write `1.234,5`.
    pub fn of(value: &str, delimiter: char) -> Self {
        let value = value.trim();
        let is_any = |words: &[&str]| words.iter().any(|word| value.eq_ignore_ascii_case(word));
        if is_any(&NULLS) {
            Self::Null
        } else if is_any(&["true", "false"]) {
            Self::Boolean
        } else if is_any(&["NaN", "inf", "-inf", "Infinity", "-Infinity"]) {
            Self::NotFinite
        } else {
            let kind = number(value, delimiter).or_else(|| moment(value));
            kind.unwrap_or(Self::Text)
        }
    }

    /// The kind of a column that holds both kinds.
    pub fn and(self, other: Self) -> Self {
        self.holds(other)
            .or(other.holds(self))
            .unwrap_or(Self::Text)
    }

    fn holds(self, other: Self) -> Option<Self> {
        let holds = match (self, other) {
            (_, Self::Null) | (Self::Timestamp, Self::Date) => true,
            (Self::WideInteger | Self::Fraction(_) | Self::Ambiguous(_), Self::Integer) => true,
            (Self::NotFinite, Self::Integer) | (Self::Fraction(_), Self::NotFinite) => true,
            (Self::Fraction(mark), Self::Ambiguous(other)) => mark == other,
            _ => self == other,
        };
        holds.then_some(self)
    }

    pub fn data_type(self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer | Self::WideInteger => DataType::Int64,
            Self::Fraction(_) | Self::NotFinite => DataType::Float64,
            Self::Date => DataType::Date32,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::ZonedTimestamp => DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into())),
            Self::Null | Self::Ambiguous(_) | Self::Text => DataType::Utf8,
        }
    }

    pub fn array<'a>(self, cells: impl Iterator<Item = Option<&'a str>>) -> Result<ArrayRef> {
        let data_type = self.data_type();
        if data_type == DataType::Utf8 {
            return Ok(Arc::new(cells.collect::<StringArray>()));
        }
        let tidy = |cell: Option<&str>| {
            let value = cell?.trim();
            let is_null = NULLS.iter().any(|null| value.eq_ignore_ascii_case(null));
            (!is_null).then(|| value.replace(',', "."))
        };
        let strict = CastOptions {
            safe: false,
            ..CastOptions::default()
        };
        let text: StringArray = cells.map(tidy).collect();
        Ok(cast_with_options(&text, &data_type, &strict)?)
    }
}

fn number(value: &str, delimiter: char) -> Option<Kind> {
    let unsigned = value.strip_prefix('-').unwrap_or(value);
    let digits = unsigned.split(['e', 'E']).next()?;
    let (whole, fraction) = digits.split_once(['.', ',']).unwrap_or((digits, ""));
    let all = || whole.bytes().chain(fraction.bytes());
    // A leading zero or plus sign marks a postcode or a telephone number.
    if !all().all(|c| c.is_ascii_digit()) || (whole.len() > 1 && whole.starts_with('0')) {
        return None;
    }
    if whole == unsigned {
        return Some(match value.parse::<i64>().ok()?.unsigned_abs() {
            ..=EXACT_IN_FLOAT => Kind::Integer,
            _ => Kind::WideInteger,
        });
    }

    let mark = if digits.contains(',') { ',' } else { '.' };
    let float: f64 = value.replace(',', ".").parse().ok()?;
    let significant = format!("{whole}{fraction}").trim_matches('0').len();
    if !float.is_finite() || significant > FLOAT_DIGITS || (mark, delimiter) == (',', ',') {
        return None;
    }
    let may_group = (mark == ',' || delimiter == ';') && digits == unsigned;
    let is_grouped = (1..=3).contains(&whole.len()) && whole != "0" && fraction.len() == 3;
    Some(match may_group && is_grouped {
        true => Kind::Ambiguous(mark),
        false => Kind::Fraction(mark),
    })
}

/// Only ISO 8601 is read, since `01/02/2024` is two different days.
fn moment(value: &str) -> Option<Kind> {
    let (date, time) = value.split_at_checked(10)?;
    if !matches!(date.as_bytes(), [_, _, _, _, b'-', _, _, b'-', _, _]) {
        return None;
    }
    Date32Type::parse(date)?;
    if time.is_empty() {
        return Some(Kind::Date);
    }
    string_to_datetime(&UTC.parse::<Tz>().ok()?, value).ok()?;
    let is_clock = |c: char| c.is_ascii_digit() || c == ':' || c == '.';
    let fraction = time.split_once('.').map_or("", |(_, fraction)| fraction);
    let mut below_microseconds = fraction.bytes().take_while(u8::is_ascii_digit).skip(6);
    if below_microseconds.any(|digit| digit != b'0') {
        return None;
    }
    Some(match time.chars().skip(1).all(is_clock) {
        true => Kind::Timestamp,
        false => Kind::ZonedTimestamp,
    })
}
