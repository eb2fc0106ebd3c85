//! Decodes one row group: first the columns that are checked, and then the others for the rows
//! that are left.
//!
//! The `parquet` crate finds and decompresses the pages. It also decodes the columns that
//! [`KeyedColumn`] does not suit, for all rows.

mod chunks;
mod column;
mod page;
mod runs;
mod screen;
mod values;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat, take};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::arrow::ProjectionMask;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder, RowSelection,
};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use crate::physical::batches::{batch, compacted};
use crate::physical::sideways::Check;
use chunks::{Chunks, locations};
use column::{KeyedColumn, Window, select};
use screen::Screen;

/// What to read of each row group of a file.
pub(super) struct Request {
    /// The columns, none of them nested, in the order of the file.
    pub schema: SchemaRef,
    /// The place of each among the file's leaves.
    pub leaves: Vec<usize>,
    /// On the columns of `schema`.
    pub checks: Vec<Check>,
    pub batch_size: usize,
}

enum Reader {
    Keyed(Box<KeyedColumn>),
    /// What Arrow's reader has given.
    Arrow(Vec<ArrayRef>),
}

pub(super) struct Decoder {
    schema: SchemaRef,
    batch_size: usize,
    readers: Vec<Reader>,
    arrow: Option<ParquetRecordBatchReader>,
    screens: Vec<Screen>,
    /// The rows that have yet to be read.
    ranges: VecDeque<Range<usize>>,
    /// How many have been read, and how many of those wait for the next batch.
    pub read: usize,
    kept: usize,
}

impl Decoder {
    pub async fn open(
        file: &mut dyn AsyncFileReader,
        metadata: &ArrowReaderMetadata,
        request: &Request,
        group: usize,
        selection: Option<&RowSelection>,
    ) -> Result<Self> {
        let (footer, leaves) = (metadata.metadata(), &request.leaves);
        let chunks = Chunks::fetch(file, footer, group, leaves, selection).await?;
        let rows = footer.row_group(group).num_rows() as usize;
        let (mut readers, mut others) = (vec![], vec![]);
        for (leaf, field) in leaves.iter().zip(request.schema.fields()) {
            let (chunk, data_type) = (footer.row_group(group).column(*leaf), field.data_type());
            let Some(stored) = KeyedColumn::suits(chunk, data_type, !request.checks.is_empty())
            else {
                others.push(*leaf);
                readers.push(Reader::Arrow(vec![]));
                continue;
            };
            let pages = locations(footer, group, *leaf).cloned();
            let pages = SerializedPageReader::new(Arc::new(chunks.clone()), chunk, rows, pages)?;
            let column = KeyedColumn::new(Box::new(pages), chunk, stored, data_type);
            readers.push(Reader::Keyed(Box::new(column)));
        }
        let arrow = (!others.is_empty()).then(|| {
            let all = ParquetRecordBatchReaderBuilder::new_with_metadata(chunks, metadata.clone())
                .with_projection(ProjectionMask::leaves(metadata.parquet_schema(), others))
                .with_row_groups(vec![group])
                .with_batch_size(request.batch_size);
            match selection {
                Some(selection) => all.with_row_selection(selection.clone()).build(),
                None => all.build(),
            }
        });
        Ok(Self {
            schema: Arc::clone(&request.schema),
            batch_size: request.batch_size,
            arrow: arrow.transpose()?,
            screens: request.checks.iter().cloned().map(Screen::new).collect(),
            ranges: ranges(selection, rows),
            read: 0,
            kept: 0,
            readers,
        })
    }

    pub fn is_done(&self) -> bool {
        self.ranges.is_empty()
    }

    /// Reads a batch's worth of rows. Gives those kept so far if as many more would not fit.
    pub fn step(&mut self) -> Result<Option<RecordBatch>> {
        let (mut windows, mut read, before) = (vec![], 0, self.kept);
        while read < self.batch_size
            && let Some(range) = self.ranges.pop_front()
        {
            let mut end = range.end.min(range.start + self.batch_size - read);
            for reader in &mut self.readers {
                if let Reader::Keyed(column) = reader {
                    end = end.min(column.seek(range.start)?);
                }
            }
            if end < range.end {
                self.ranges.push_front(end..range.end);
            }
            let window = self.read_window(range.start..end)?;
            (read, self.kept) = (read + window.rows.len(), self.kept + window.len());
            windows.push(window);
        }
        self.read_others(&windows, read, self.kept - before)?;
        self.read += read;
        let is_full = 2 * self.kept - before > self.batch_size;
        (self.kept > 0 && (is_full || self.is_done()))
            .then(|| self.drain())
            .transpose()
    }

    fn read_window(&mut self, rows: Range<usize>) -> Result<Window> {
        let (offsets, mut has_read) = (None, vec![false; self.readers.len()]);
        let mut window = Window { rows, offsets };
        self.screens.sort_by(|a, b| a.passing.total_cmp(&b.passing));
        for screen in &mut self.screens {
            let (index, count) = (screen.check.column, window.len());
            let Reader::Keyed(column) = &mut self.readers[index] else {
                continue;
            };
            if count == 0 || !screen.is_due() {
                continue;
            }
            if !std::mem::replace(&mut has_read[index], true) {
                column.read(&window)?;
            }
            let last = column.last(count);
            let Some(places) = last.and_then(|(keys, values)| screen.apply(keys, values)) else {
                continue;
            };
            for reader in self.readers.iter_mut().zip(&has_read) {
                if let (Reader::Keyed(column), true) = reader {
                    column.keep(count, &places);
                }
            }
            match &mut window.offsets {
                Some(offsets) => {
                    select(offsets, &places);
                    offsets.truncate(places.len());
                }
                all => *all = Some(places),
            }
        }
        for reader in self.readers.iter_mut().zip(has_read) {
            if let (Reader::Keyed(column), false, 1..) = (reader.0, reader.1, window.len()) {
                column.read(&window)?;
            }
        }
        Ok(window)
    }

    /// Takes the next so many `rows` from Arrow's reader, of which the `windows` have `kept` some.
    fn read_others(&mut self, windows: &[Window], rows: usize, kept: usize) -> Result<()> {
        let Some(arrow) = &mut self.arrow else {
            return Ok(());
        };
        let batch = arrow.next().transpose()?;
        let Some(batch) = batch.filter(|batch| batch.num_rows() == rows) else {
            return exec_err!("the columns of a row group differ in length");
        };
        let places = (kept < rows).then(|| places(windows));
        let lists = self.readers.iter_mut().filter_map(|reader| match reader {
            Reader::Arrow(arrays) => Some(arrays),
            Reader::Keyed(_) => None,
        });
        for (arrays, all) in lists.zip(batch.columns()).filter(|_| kept > 0) {
            arrays.push(match &places {
                Some(places) => compacted(take(all, places, None)?),
                None => Arc::clone(all),
            });
        }
        Ok(())
    }

    fn drain(&mut self) -> Result<RecordBatch> {
        let column = |reader: &mut Reader| {
            let arrays = match reader {
                Reader::Keyed(column) => column.drain()?,
                Reader::Arrow(arrays) => std::mem::take(arrays),
            };
            Ok(match arrays.as_slice() {
                [only] => Arc::clone(only),
                all => concat(&all.iter().map(Arc::as_ref).collect::<Vec<_>>())?,
            })
        };
        let columns = self.readers.iter_mut().map(column).collect::<Result<_>>()?;
        batch(&self.schema, columns, std::mem::take(&mut self.kept))
    }
}

/// The rows that `selection` has, of a group of so many `rows`.
fn ranges(selection: Option<&RowSelection>, rows: usize) -> VecDeque<Range<usize>> {
    let (mut ranges, mut start) = (VecDeque::new(), 0);
    for run in selection.iter().flat_map(|selection| selection.iter()) {
        ranges.extend((!run.skip).then_some(start..start + run.row_count));
        start += run.row_count;
    }
    ranges.extend(selection.is_none().then_some(0..rows));
    ranges.retain(|range| !range.is_empty());
    ranges
}

/// The places of the rows that are still wanted, among all those of `windows`.
fn places(windows: &[Window]) -> UInt32Array {
    let (mut places, mut start) = (vec![], 0);
    for Window { rows, offsets } in windows {
        let end = start + rows.len() as u32;
        match offsets {
            Some(offsets) => places.extend(offsets.iter().map(|offset| start + offset)),
            None => places.extend(start..end),
        }
        start = end;
    }
    places.into()
}
