//! The bytes of a row group that a scan needs, as a file with holes.

use std::io::Cursor;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result};
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::parquet::file::page_index::offset_index::PageLocation;
use datafusion::parquet::file::reader::{ChunkReader, Length};

/// Pieces of a file, each with its offset, in order.
#[derive(Clone)]
pub(super) struct Chunks(Arc<[(u64, Bytes)]>);

/// Where the data pages of a column chunk are, if the file's index has been read.
pub(super) fn locations(
    file: &ParquetMetaData,
    group: usize,
    leaf: usize,
) -> Option<&Vec<PageLocation>> {
    Some(file.offset_index()?.get(group)?.get(leaf)?.page_locations())
}

impl Chunks {
    /// Reads the pages of some `leaves` that have rows of the `selection`, in one request.
    pub async fn fetch(
        reader: &mut dyn AsyncFileReader,
        file: &ParquetMetaData,
        group: usize,
        leaves: &[usize],
        selection: Option<&RowSelection>,
    ) -> Result<Self> {
        let mut ranges: Vec<Range<u64>> = vec![];
        for leaf in leaves {
            let (start, length) = file.row_group(group).column(*leaf).byte_range();
            match selection.zip(locations(file, group, *leaf)) {
                Some((selection, pages)) => {
                    ranges.extend(pages.first().map(|first| start..first.offset as u64));
                    ranges.extend(selection.scan_ranges(pages));
                }
                None => ranges.push(start..start + length),
            }
        }
        ranges.retain(|range| !range.is_empty());
        ranges.sort_by_key(|range| range.start);
        let pieces = reader.get_byte_ranges(ranges.clone()).await?;
        let starts = ranges.into_iter().map(|range| range.start);
        Ok(Self(starts.zip(pieces).collect()))
    }

    /// The bytes from `start` to the end of its piece, of which there must be `length`.
    fn rest(&self, start: u64, length: usize) -> Result<Bytes> {
        let after = self.0.partition_point(|(offset, _)| *offset <= start);
        let rest = self.0[..after].last().and_then(|(offset, piece)| {
            let skipped = usize::try_from(start - offset).ok()?;
            (piece.len().checked_sub(skipped)? >= length).then(|| piece.slice(skipped..))
        });
        rest.ok_or_else(|| ParquetError::EOF(format!("no {length} bytes at offset {start}")))
    }
}

impl Length for Chunks {
    fn len(&self) -> u64 {
        let last = self.0.last();
        last.map_or(0, |(offset, piece)| offset + piece.len() as u64)
    }
}

impl ChunkReader for Chunks {
    type T = Cursor<Bytes>;

    fn get_read(&self, start: u64) -> Result<Self::T> {
        self.rest(start, 0).map(Cursor::new)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        Ok(self.rest(start, length)?.slice(..length))
    }
}
