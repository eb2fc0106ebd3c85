//! JSON with an object for each row: in an array, or one after another.

mod shape;

use std::num::IntErrorKind::{NegOverflow, PosOverflow};
use std::num::ParseIntError;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::json::ReaderBuilder;
use datafusion::datasource::MemTable;
use serde::de::DeserializeSeed;
use serde_json::Deserializer;

use super::{BATCH_ROWS, Table};
use crate::error::{Error, Result, abbreviate, note};
use crate::text::last_line;
use shape::{Rows, Shape};

/// The characters of a number that a message quotes.
const LONGEST_NUMBER: usize = 40;

pub fn read(table: &Table) -> Result<MemTable> {
    let mut shape = Shape::default();
    let texts = table.each_file(|file| {
        let text = file.text()?;
        let (rows, count) = unwrap_rows(&text)?;
        let mut input = Deserializer::from_str(&text);
        for _ in 0..count {
            let (shape, is_top) = (&mut shape, true);
            Rows { shape, is_top }
                .deserialize(&mut input)
                .map_err(invalid)?;
        }
        input.end().map_err(invalid)?;
        Ok(rows)
    })?;
    if shape.members().is_empty() {
        return Err(Error::new("the file is empty, or no row has a key"));
    }
    for (name, _) in shape.members().iter().filter(|(_, shape)| shape.is_mixed()) {
        note(format_args!(
            "note: {}: {name:?} holds values of several types, which are read as text",
            table.path.display()
        ));
    }

    let schema = Arc::new(Schema::new(shape.fields()));
    let mut batches = Vec::new();
    for text in texts {
        let reader = ReaderBuilder::new(Arc::clone(&schema))
            .with_batch_size(BATCH_ROWS)
            .with_coerce_primitive(true);
        for batch in reader.build(text.as_slice())? {
            batches.push(batch?);
        }
    }
    Ok(MemTable::try_new(schema, vec![batches])?)
}

fn invalid(error: serde_json::Error) -> Error {
    match error.is_data() {
        true => Error::new(error),
        false => Error::at("not valid JSON", error),
    }
}

/// Blanks the brackets and commas around the rows, since Arrow reads one object after another,
/// and counts the objects and arrays at the top. The text need not be valid.
fn unwrap_rows(text: &str) -> Result<(Vec<u8>, usize)> {
    let mut rows = text.as_bytes().to_vec();
    let (mut position, mut count) = (0, 0);
    let (mut open_objects, mut open_arrays) = (0_isize, 0_isize);
    while let Some(&byte) = rows.get(position) {
        let is_top = open_objects == 0 && open_arrays == 0;
        count += usize::from(is_top && b"[{".contains(&byte));
        if open_objects == 0 && b"[,]".contains(&byte) {
            rows[position] = b' ';
        }
        match byte {
            b'{' => open_objects += 1,
            b'}' => open_objects -= 1,
            b'[' => open_arrays += 1,
            b']' => open_arrays -= 1,
            _ => {}
        }
        position += match byte {
            b'"' => string_length(&rows[position..]),
            b'-' | b'0'..=b'9' => number_length(text, position)?,
            _ => 1,
        };
    }
    Ok((rows, count))
}

fn string_length(bytes: &[u8]) -> usize {
    let mut length = 1;
    while let Some(&byte) = bytes.get(length) {
        length += if byte == b'\\' { 2 } else { 1 };
        if byte == b'"' {
            break;
        }
    }
    length
}

/// Refuses an integer of more than 64 bits, which a JSON parser would round to a float.
fn number_length(text: &str, start: usize) -> Result<usize> {
    let (before, rest) = text.split_at(start);
    let end = rest.find(|c: char| !c.is_ascii_digit() && !"+-.eE".contains(c));
    let number = &rest[..end.unwrap_or(rest.len())];
    match number.parse::<i64>().as_ref().map_err(ParseIntError::kind) {
        Err(PosOverflow | NegOverflow) if !number.contains(['.', 'e', 'E']) => {
            Err(Error::new(format_args!(
                "line {}: {} is too large for a 64-bit integer; put it in quotes",
                last_line(before),
                abbreviate(number, LONGEST_NUMBER)
            )))
        }
        _ => Ok(number.len()),
    }
}
