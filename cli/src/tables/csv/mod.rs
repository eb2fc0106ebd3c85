//! CSV as spreadsheets, databases and people write it.

mod records;
mod sheet;
mod types;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::datasource::MemTable;

use super::file::DataFile;
use super::{BATCH_ROWS, Table};
use crate::error::{Error, Result, abbreviate, note};
use sheet::Sheet;
use types::Kind;

/// The characters of a value that a message quotes.
const LONGEST_VALUE: usize = 40;

type Part<'a> = (&'a DataFile, Sheet<'a>);

struct Column {
    /// Its position in the files.
    index: usize,
    name: String,
    kind: Kind,
}

pub fn read(table: &Table) -> Result<MemTable> {
    let texts = table.each_file(DataFile::text)?;
    let mut parts: Vec<Part> = Vec::new();
    for (file, text) in table.files.iter().zip(&texts) {
        // Spark writes an empty file for a partition that has no rows.
        if text.trim().is_empty() {
            continue;
        }
        let blame = |error| table.blame(file, error);
        let sheet = Sheet::parse(text, file.has_tabs).map_err(blame)?;
        if let Some((first, other)) = parts.first()
            && !names(other).eq(names(&sheet))
        {
            let cause = format!("its header differs from that of {}", first.path.display());
            return Err(blame(Error::new(cause)));
        }
        parts.push((file, sheet));
    }

    let columns = columns(&parts)?;
    for (file, sheet) in &parts {
        if let Some(line) = sheet.skipped.first() {
            note(format_args!(
                "note: {}: skipped rows that hold no value, first on line {line}",
                file.path.display()
            ));
        }
    }
    for column in &columns {
        note_numbers_left_as_text(column, &parts);
    }
    load(&columns, &parts)
}

fn names<'a>(sheet: &'a Sheet) -> impl Iterator<Item = &'a str> {
    sheet.header.fields.iter().map(|field| field.text.trim())
}

/// A cell that is not empty.
struct Value<'a> {
    file: &'a DataFile,
    line: usize,
    text: &'a str,
    kind: Kind,
}

fn values<'a>(parts: &'a [Part], index: usize) -> impl Iterator<Item = Value<'a>> {
    parts.iter().flat_map(move |(file, sheet)| {
        let cells = sheet.columns[index].iter().zip(&sheet.lines);
        cells.filter_map(move |(cell, &line)| {
            let text = cell.as_deref()?;
            let kind = Kind::of(text, sheet.delimiter);
            Some(Value {
                file,
                line,
                text,
                kind,
            })
        })
    })
}

fn columns(parts: &[Part]) -> Result<Vec<Column>> {
    let (_, first) = parts
        .first()
        .ok_or_else(|| Error::new("the file is empty"))?;
    let fault = |cause| Error::at(format_args!("line {}", first.header.line), cause);
    let mut columns: Vec<Column> = Vec::new();
    for (index, name) in names(first).enumerate() {
        let name = match name {
            // A delimiter at the end of every line makes a column of nothing.
            "" if values(parts, index).all(|value| value.text.trim().is_empty()) => continue,
            // R and pandas leave the column of row labels unnamed.
            "" if index == 0 => "column_1",
            "" => {
                return Err(fault(format!(
                    "column {} has no name; name it, or delete this line if it is a title",
                    index + 1
                )));
            }
            name => name,
        };
        if columns.iter().any(|column| column.name == name) {
            return Err(fault(format!("two columns are named {name:?}")));
        }
        columns.push(Column {
            index,
            name: name.to_owned(),
            kind: values(parts, index).fold(Kind::Null, |kind, value| kind.and(value.kind)),
        });
    }
    if columns.is_empty() {
        return Err(fault("no column has a name".into()));
    }
    if lacks_header(first, &columns) {
        return Err(fault(
            "this looks like data; add a line of column names, or put the names in quotes".into(),
        ));
    }
    Ok(columns)
}

/// Whether each column of numbers, dates or booleans has one more such value for its name.
fn lacks_header(sheet: &Sheet, columns: &[Column]) -> bool {
    let typed = columns.iter();
    let mut typed = typed
        .filter(|column| column.kind.data_type() != DataType::Utf8)
        .filter(|column| !sheet.header.fields[column.index].is_blank())
        .peekable();
    typed.peek().is_some()
        && typed.all(|column| {
            let name = &sheet.header.fields[column.index];
            !name.is_quoted && column.kind.and(Kind::of(&name.text, sheet.delimiter)) != Kind::Text
        })
}

/// Text sorts `10` before `9`, so it matters to know when a column that looks like numbers or
/// dates is text. The note quotes the value that made it so.
fn note_numbers_left_as_text(column: &Column, parts: &[Part]) {
    if column.kind.data_type() != DataType::Utf8 {
        return;
    }
    let all = || values(parts, column.index).filter(|value| value.kind != Kind::Null);
    let is_numeric = |value: &Value| {
        let digits = value.text.bytes().filter(u8::is_ascii_digit).count();
        digits > value.text.matches(char::is_alphabetic).count()
    };
    if all().filter(is_numeric).count() * 2 < all().count() {
        return;
    }
    let mut so_far = Kind::Null;
    let culprit = all().find(|value| {
        so_far = so_far.and(value.kind);
        so_far == column.kind
    });
    if let Some(value) = culprit {
        note(format_args!(
            "note: {}: column {:?} is read as text because of {:?} on line {}; convert it in SQL",
            value.file.path.display(),
            column.name,
            abbreviate(value.text, LONGEST_VALUE),
            value.line
        ));
    }
}

fn load(columns: &[Column], parts: &[Part]) -> Result<MemTable> {
    let field = |column: &Column| Field::new(&column.name, column.kind.data_type(), true);
    let schema = Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()));
    let mut batches = Vec::new();
    for (_, sheet) in parts {
        for start in (0..sheet.lines.len()).step_by(BATCH_ROWS) {
            let arrays = columns.iter().map(|column| {
                let cells = sheet.columns[column.index][start..].iter().take(BATCH_ROWS);
                column.kind.array(cells.map(Option::as_deref))
            });
            let arrays = arrays.collect::<Result<_>>()?;
            batches.push(RecordBatch::try_new(Arc::clone(&schema), arrays)?);
        }
    }
    Ok(MemTable::try_new(schema, vec![batches])?)
}
