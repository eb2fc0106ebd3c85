//! The header and the cells of one CSV file, and the delimiter that separates them.

use std::borrow::Cow;
use std::cmp::Reverse;

use super::records::{Field, Record, Records};
use crate::error::{Error, Result};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
const NAME_THE_DELIMITER: &str = "name the delimiter in a first line such as sep=; or sep=,";

pub struct Sheet<'a> {
    pub delimiter: char,
    pub header: Record<'a>,
    /// The line of each row.
    pub lines: Vec<usize>,
    /// The cells of each column, with `None` where one is empty and has no quotes.
    pub columns: Vec<Vec<Option<Cow<'a, str>>>>,
    /// The lines that were skipped for holding no value, but that may have meant a row of nulls.
    pub skipped: Vec<usize>,
}

impl<'a> Sheet<'a> {
    /// The delimiter is the one that splits the header, and gives each row as many fields.
    pub fn parse(text: &'a str, has_tabs: bool) -> Result<Self> {
        if let Some((delimiter, rest)) = declared_delimiter(text) {
            return Self::split(rest, delimiter);
        }
        let mut candidates = DELIMITERS.map(|d| (d, widths(text, d).next().unwrap_or(0)));
        candidates.sort_by_key(|&(_, width)| Reverse(width));
        let candidates = candidates.iter().filter(|(_, width)| *width > 1);
        let candidates: Vec<_> = candidates.map(|&(delimiter, _)| delimiter).collect();
        if has_tabs && candidates.contains(&'\t') {
            return Self::split(text, '\t');
        }

        let mut attempts = candidates.iter().map(|&d| Self::split(text, d));
        let Some(likeliest) = attempts.next() else {
            return Self::one_column(text, if has_tabs { '\t' } else { ',' });
        };
        let mut others = attempts.filter_map(Result::ok);
        let sheet = likeliest.or_else(|error| others.next().ok_or(error))?;
        match others.next() {
            None => Ok(sheet),
            Some(other) => Err(Error::new(format_args!(
                "both {:?} and {:?} could separate the fields; {NAME_THE_DELIMITER}",
                sheet.delimiter, other.delimiter
            ))),
        }
    }

    /// A first line without a delimiter is the name of the only column, or else a title.
    fn one_column(text: &'a str, delimiter: char) -> Result<Self> {
        let sheet = Self::split(text, delimiter)?;
        for other in DELIMITERS {
            let mut below = widths(text, other).skip_while(|&width| width == 1);
            let first = below.next().filter(|&width| width > 1);
            let alike = below.try_fold(1, |count, width| {
                (Some(width) == first).then_some(count + 1)
            });
            if first.is_some() && alike.is_some_and(|count: usize| count * 2 > sheet.lines.len()) {
                return Err(Error::new(format_args!(
                    "line {} has one field, but {other:?} splits the lines below it; \
                     delete it if it is a title, or else {NAME_THE_DELIMITER}",
                    sheet.header.line
                )));
            }
        }
        Ok(sheet)
    }

    fn split(text: &'a str, delimiter: char) -> Result<Self> {
        let mut records = Records::new(text, delimiter);
        let header = records.find(|record| !record.as_ref().is_ok_and(Record::is_blank));
        let header = header.ok_or_else(|| Error::new("the file is empty"))??;
        let width = header.fields.len();
        // People who type "a, b" in the header do not mean the spaces to be part of the values.
        let has_padding = |field: &Field| !field.is_quoted && field.text.trim() != field.text;
        let is_padded = width > 1 && header.fields[1..].iter().all(has_padding);

        let (mut lines, mut skipped) = (Vec::new(), Vec::new());
        let mut columns = vec![Vec::new(); width];
        for record in records {
            let record = record?;
            let (line, count) = (record.line, record.fields.len());
            if record.is_blank() {
                skipped.extend((count == width).then_some(line));
                continue;
            }
            if count != width {
                return Err(Error::new(format_args!(
                    "line {line} has {}, but the header on line {} has {width}; the names must \
                     come first, and a value that holds {delimiter:?} needs quotes",
                    fields(count),
                    header.line
                )));
            }
            let mut pairs = record.fields.iter().zip(&header.fields);
            if width > 1 && pairs.all(|(field, name)| field.text == name.text) {
                return Err(Error::new(format_args!(
                    "line {line} repeats the header; delete it, or put the files in a folder"
                )));
            }
            lines.push(line);
            for (column, field) in columns.iter_mut().zip(record.fields) {
                column.push(cell(field, is_padded));
            }
        }
        skipped.retain(|line| Some(line) < lines.last());
        Ok(Self {
            delimiter,
            header,
            lines,
            columns,
            skipped,
        })
    }
}

fn fields(count: usize) -> String {
    format!("{count} field{}", if count == 1 { "" } else { "s" })
}

fn cell(field: Field<'_>, is_padded: bool) -> Option<Cow<'_, str>> {
    let text = match field.text {
        text if field.is_quoted => return Some(text),
        Cow::Borrowed(text) if is_padded => text.trim().into(),
        text => text,
    };
    (!text.is_empty()).then_some(text)
}

/// Excel's way of naming the delimiter, and the text from the end of that line on.
fn declared_delimiter(text: &str) -> Option<(char, &str)> {
    let mut rest = text.strip_prefix("sep=")?.chars();
    let delimiter = rest.next().filter(|c| !"\r\n\" ".contains(*c))?;
    let rest = rest.as_str();
    rest.starts_with(['\r', '\n']).then_some((delimiter, rest))
}

/// The number of fields in each record that is not blank, or zero for one that is malformed.
fn widths(text: &str, delimiter: char) -> impl Iterator<Item = usize> {
    Records::new(text, delimiter).filter_map(|record| match record {
        Ok(record) => (!record.is_blank()).then_some(record.fields.len()),
        Err(_) => Some(0),
    })
}
