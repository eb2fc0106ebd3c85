//! Arrow's file and stream formats, told apart by their first bytes.

use std::io::Cursor;

use datafusion::arrow::array::{RecordBatch, RecordBatchReader};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::datasource::MemTable;

use super::Table;
use crate::error::{Error, Result};

const FILE_MARK: &[u8] = b"ARROW1";
const MESSAGE_MARK: &[u8] = &[0xFF; 4];
const END_OF_STREAM: &[u8] = &[0xFF, 0xFF, 0xFF, 0xFF, 0, 0, 0, 0];

#[derive(Default)]
struct Rows {
    schema: Option<SchemaRef>,
    batches: Vec<RecordBatch>,
}

pub fn read(table: &Table) -> Result<MemTable> {
    let mut rows = Rows::default();
    table.each_file(|file| rows.add_file(&file.bytes()?))?;
    let schema = rows.schema.ok_or_else(|| Error::new("no Arrow data"))?;
    Ok(MemTable::try_new(schema, vec![rows.batches])?)
}

impl Rows {
    fn add_file(&mut self, mut bytes: &[u8]) -> Result<()> {
        if bytes.starts_with(FILE_MARK) {
            if !bytes.ends_with(FILE_MARK) {
                return Err(Error::new("the Arrow file is cut short"));
            }
            return self.add(FileReader::try_new(Cursor::new(bytes), None).map_err(damaged)?);
        }
        if !bytes.starts_with(MESSAGE_MARK) {
            return Err(Error::new(match bytes {
                [] => "the file is empty",
                [b'F', b'E', b'A', b'1', ..] => "this is Feather version 1; save it as version 2",
                _ => "this is neither an Arrow file nor an Arrow stream",
            }));
        }
        // Arrow's reader takes a stream that stops between two batches to be complete.
        if !bytes.ends_with(END_OF_STREAM) {
            return Err(Error::new(
                "the Arrow stream has no end mark: it is cut short, or its writer was not closed",
            ));
        }
        // A program that appends to a file leaves one stream after another.
        while !bytes.is_empty() {
            self.add(StreamReader::try_new(&mut bytes, None).map_err(damaged)?)?;
        }
        Ok(())
    }

    fn add(&mut self, reader: impl RecordBatchReader) -> Result<()> {
        let schema = self.schema.get_or_insert_with(|| reader.schema());
        if schema.fields() != reader.schema().fields() {
            return Err(Error::new(
                "its columns differ from those of the rows before",
            ));
        }
        for batch in reader {
            let columns = batch.map_err(damaged)?.columns().to_vec();
            self.batches
                .push(RecordBatch::try_new(schema.clone(), columns)?);
        }
        Ok(())
    }
}

fn damaged(error: ArrowError) -> Error {
    Error::at("damaged Arrow data", Error::from(error))
}
