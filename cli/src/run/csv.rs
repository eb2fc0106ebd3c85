//! Rows as CSV. Arrow's writer refuses lists and structs, and prints null and `''` alike.

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use futures::{Stream, TryStreamExt};

use super::write;
use crate::error::Result;

pub async fn print(
    schema: &Schema,
    mut batches: impl Stream<Item = Result<RecordBatch>> + Unpin,
) -> Result<()> {
    let names = schema.fields().iter();
    let names: Vec<_> = names.map(|field| quoted(field.name().clone())).collect();
    write(format!("{}\n", names.join(",")).as_bytes())?;
    while let Some(batch) = batches.try_next().await? {
        write(lines(&batch)?.as_bytes())?;
    }
    Ok(())
}

fn lines(batch: &RecordBatch) -> Result<String> {
    let options = FormatOptions::new().with_null("NULL");
    let mut columns = Vec::new();
    for column in batch.columns() {
        let formatter = ArrayFormatter::try_new(column, &options)?;
        columns.push((formatter, column.logical_nulls()));
    }
    let mut text = String::new();
    for row in 0..batch.num_rows() {
        for (index, (formatter, nulls)) in columns.iter().enumerate() {
            if index > 0 {
                text.push(',');
            }
            if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                text += &quoted(formatter.value(row).try_to_string()?);
            }
        }
        text.push('\n');
    }
    Ok(text)
}

/// Quotes also keep a reader from taking another delimiter, or from trimming the value.
fn quoted(text: String) -> String {
    if text.is_empty()
        || text.trim() != text
        || text.contains([',', ';', '\t', '|', '"', '\r', '\n'])
    {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}
