//! Reads one column chunk as keys, and makes values only of the rows that are kept.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::{Page, PageReader};
use datafusion::parquet::file::metadata::ColumnChunkMetaData;

use super::page::DataPage;
use super::values::{Stored, Values, damaged};

/// Text that takes more bytes a row than this is mostly not in a dictionary. Arrow's reader
/// is faster on that, since it checks the UTF-8 of a whole page at once.
const CODED_TEXT_BYTES: i64 = 4;
/// An estimate: from one row in so many on, decoding all keys is faster than finding each.
const DENSE: usize = 3;

/// Rows within one page.
pub(super) struct Window {
    pub rows: Range<usize>,
    /// Those that are still wanted, counted from the first. `None` is all.
    pub offsets: Option<Vec<u32>>,
}

impl Window {
    pub fn len(&self) -> usize {
        self.offsets.as_ref().map_or(self.rows.len(), Vec::len)
    }
}

pub(super) struct KeyedColumn {
    pages: Box<dyn PageReader>,
    stored: Stored,
    data_type: DataType,
    is_nullable: bool,
    dictionary: Option<Arc<Values>>,
    /// The rows of the current page, which is decompressed only once some are asked for.
    span: Range<usize>,
    page: Option<DataPage>,
    /// The rows that have been read: as arrays, and after those as keys of `values`.
    arrays: Vec<ArrayRef>,
    values: Option<Arc<Values>>,
    keys: Vec<u32>,
}

impl KeyedColumn {
    /// How `chunk` is stored, if this reader knows that and gains on it. Plain values gain
    /// only where rows `are_dropped`.
    pub fn suits(
        chunk: &ColumnChunkMetaData,
        data_type: &DataType,
        are_dropped: bool,
    ) -> Option<Stored> {
        use Encoding::*;
        let column = chunk.column_descr();
        let stored = Stored::of(column, data_type)?;
        let is_coded = |encoding| matches!(encoding, PLAIN_DICTIONARY | RLE_DICTIONARY);
        let is_newer = |encoding| {
            matches!(
                encoding,
                DELTA_BINARY_PACKED
                    | DELTA_LENGTH_BYTE_ARRAY
                    | DELTA_BYTE_ARRAY
                    | BYTE_STREAM_SPLIT
            )
        };
        let has_dictionary = chunk.encodings().any(is_coded);
        let gains = match stored {
            Stored::Text => {
                has_dictionary && chunk.uncompressed_size() / CODED_TEXT_BYTES <= chunk.num_values()
            }
            _ => has_dictionary || are_dropped,
        };
        let is_flat = column.max_rep_level() == 0 && column.max_def_level() <= 1;
        (gains && is_flat && !chunk.encodings().any(is_newer)).then_some(stored)
    }

    pub fn new(
        pages: Box<dyn PageReader>,
        column: &ColumnChunkMetaData,
        stored: Stored,
        data_type: &DataType,
    ) -> Self {
        Self {
            pages,
            stored,
            data_type: data_type.clone(),
            is_nullable: column.column_descr().max_def_level() > 0,
            dictionary: None,
            span: 0..0,
            page: None,
            arrays: vec![],
            values: None,
            keys: vec![],
        }
    }

    fn next_page(&mut self) -> Result<Page> {
        self.pages.get_next_page()?.ok_or_else(damaged)
    }

    /// Goes on to the page of `row`, and gives the first row after that page.
    pub fn seek(&mut self, row: usize) -> Result<usize> {
        while row >= self.span.end {
            if self.page.take().is_none() && !self.span.is_empty() {
                self.pages.skip_next_page()?;
            }
            self.span.start = self.span.end;
            let next = self.pages.peek_next_page()?;
            let rows = next.and_then(|page| page.num_rows.or(page.num_levels));
            match rows.filter(|rows| *rows > 0) {
                Some(rows) => self.span.end = self.span.end.saturating_add(rows),
                None => self.read_dictionary()?,
            }
        }
        Ok(self.span.end)
    }

    /// Reads a page that has no rows.
    fn read_dictionary(&mut self) -> Result<()> {
        let page = self.next_page()?;
        if page.is_dictionary_page() {
            let count = page.num_values() as usize;
            let values = Values::new(page.buffer(), count, self.stored, &self.data_type)?;
            self.dictionary = Some(Arc::new(values));
        }
        Ok(())
    }

    /// Adds the rows of `window`, which lies in the page that was last sought.
    pub fn read(&mut self, window: &Window) -> Result<()> {
        let mut page = match self.page.take() {
            Some(page) => page,
            None => DataPage::new(
                self.next_page()?,
                self.span.len(),
                self.is_nullable,
                self.dictionary.as_ref(),
                |data, count| Values::new(data, count, self.stored, &self.data_type),
            )?,
        };
        if !(self.values.as_ref()).is_some_and(|old| Arc::ptr_eq(old, &page.values)) {
            self.settle()?;
            self.values = Some(Arc::clone(&page.values));
        }
        let (first, rows) = (window.rows.start - self.span.start, window.rows.len());
        match &window.offsets {
            Some(offsets) if offsets.len() * DENSE < rows => {
                page.pick(first, offsets, &mut self.keys)?;
            }
            offsets => {
                page.read(first..first + rows, &mut self.keys)?;
                offsets.iter().for_each(|offsets| self.keep(rows, offsets));
            }
        }
        self.page = Some(page);
        Ok(())
    }

    /// The keys of the last so many `rows` that one `read` added, and what they refer to.
    pub fn last(&self, rows: usize) -> Option<(&[u32], &Arc<Values>)> {
        Some((&self.keys[self.keys.len() - rows..], self.values.as_ref()?))
    }

    /// Keeps, of those last `rows`, the ones at some ascending `places`.
    pub fn keep(&mut self, rows: usize, places: &[u32]) {
        let start = self.keys.len() - rows;
        select(&mut self.keys[start..], places);
        self.keys.truncate(start + places.len());
    }

    fn settle(&mut self) -> Result<()> {
        if let Some(values) = self.values.as_ref().filter(|_| !self.keys.is_empty()) {
            let room = Vec::with_capacity(self.keys.capacity());
            let keys = std::mem::replace(&mut self.keys, room);
            self.arrays.push(values.take(keys)?);
        }
        Ok(())
    }

    /// Takes the rows that have been added.
    pub fn drain(&mut self) -> Result<Vec<ArrayRef>> {
        self.settle()?;
        Ok(std::mem::take(&mut self.arrays))
    }
}

/// Moves the `numbers` at some ascending `places` to the front.
pub(super) fn select(numbers: &mut [u32], places: &[u32]) {
    for (to, from) in places.iter().enumerate() {
        numbers[to] = numbers[*from as usize];
    }
}
