//! Chooses the rows of Parquet files to sample, within a budget of bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, Statistics};
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::datasource::physical_plan::parquet::{ParquetAccessPlan, RowGroupAccess};
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, RowGroupMetaData};
use futures::future::try_join_all;

use super::arrays::is_too_wide;
use super::layout::{self, BLOCKS, ROWS_READ_FOR_BLOCK, WHOLE_TABLE_ROWS};
use super::pieces::{File, Part, Piece, places, spare_bytes};

/// The footers of the files in which a table would be sampled.
pub(super) struct Footers<'a> {
    files: &'a [File<'a>],
    /// By the position of their file.
    footers: BTreeMap<usize, Arc<ParquetMetaData>>,
    /// The file and the row group of each place.
    places: Vec<(usize, usize)>,
    has_page_index: bool,
}

/// The pieces of a sample.
pub(super) struct Choice<'a> {
    pub pieces: Vec<Piece<'a>>,
    /// The rows in them.
    pub rows: f64,
    /// In how many places they lie.
    pub places: usize,
}

impl<'a> Footers<'a> {
    pub async fn fetch(files: &'a [File<'a>], session: &dyn Session) -> Result<Self> {
        let places = places(files);
        let mut wanted: Vec<_> = match files.len() <= BLOCKS {
            true => (0..files.len()).collect(),
            false => places.iter().map(|(file, _)| *file).collect(),
        };
        wanted.dedup();
        let fetches: Vec<_> = wanted
            .iter()
            .map(|file| footer(files[*file], session))
            .collect();
        let footers: BTreeMap<_, _> = wanted
            .iter()
            .copied()
            .zip(try_join_all(fetches).await?)
            .collect();
        let row_group = |(file, share): (usize, f64)| {
            let groups = footers.get(&file)?.row_groups();
            let mut left = share * groups.iter().map(rows).sum::<f64>();
            let group = groups.iter().position(|group| {
                left -= rows(group);
                left < 0.0
            });
            Some((file, group?))
        };
        Ok(Self {
            files,
            places: places.into_iter().filter_map(row_group).collect(),
            footers,
            has_page_index: session.config_options().execution.parquet.enable_page_index,
        })
    }

    fn row_groups(&self) -> impl Iterator<Item = &RowGroupMetaData> {
        self.footers.values().flat_map(|footer| footer.row_groups())
    }

    /// The rows of all the files, of which some may be known only by their size.
    pub fn rows(&self) -> f64 {
        let seen: f64 = self
            .footers
            .keys()
            .map(|file| self.files[*file].bytes())
            .sum();
        let all: f64 = self.files.iter().map(|file| file.bytes()).sum();
        (self.row_groups().map(rows).sum::<f64>() * (all / seen.max(1.0))).round()
    }

    pub fn is_too_wide(&self, column: &str) -> bool {
        let chunks = self.row_groups().flat_map(|group| chunks(group, column));
        let bytes = chunks.map(|chunk| {
            chunk
                .unencoded_byte_array_data_bytes()
                .unwrap_or(0)
                .max(chunk.uncompressed_size()) as f64
        });
        is_too_wide(
            bytes.sum(),
            self.row_groups().map(rows).sum::<f64>() as usize,
        )
    }

    /// The bounds and NULLs of the columns of `schema`, if every file's footer was read.
    pub fn statistics(&self, schema: &SchemaRef) -> Option<Statistics> {
        let each = self
            .footers
            .values()
            .map(|footer| DFParquetMetadata::statistics_from_parquet_metadata(footer, schema).ok());
        let each = (self.footers.len() == self.files.len()).then_some(each)?;
        Statistics::try_merge_iter(&each.collect::<Option<Vec<_>>>()?, schema).ok()
    }

    /// The bytes that a sample may read, for a query that reads these `columns`. Filters and
    /// joins may let the query skip all row groups but one.
    pub fn budget(&self, columns: &[&str], session: &dyn Session) -> f64 {
        let groups = self
            .row_groups()
            .map(|group| self.bytes(group, columns, None));
        spare_bytes(
            groups.sum::<f64>() / self.row_groups().count().max(1) as f64,
            session,
        )
    }

    /// Whether the values of `column` are in the names of folders.
    fn is_folder_key(&self, column: &str) -> bool {
        let keys = self
            .files
            .first()
            .map(|file| file.scan.table_partition_cols());
        keys.is_some_and(|keys| keys.find(column).is_some())
    }

    /// The bytes to fetch for `columns` of `group`: for so many blocks, or for all its rows.
    fn bytes(&self, group: &RowGroupMetaData, columns: &[&str], blocks: Option<usize>) -> f64 {
        let bytes = |chunk: &ColumnChunkMetaData| {
            let all = chunk.compressed_size() as f64;
            let blocks =
                blocks.filter(|_| self.has_page_index && chunk.offset_index_offset().is_some());
            let share = blocks.map_or(1.0, |blocks| {
                blocks as f64 * ROWS_READ_FOR_BLOCK / rows(group)
            });
            let start = chunk
                .dictionary_page_offset()
                .unwrap_or(chunk.data_page_offset());
            let dictionary = (chunk.data_page_offset() - start).max(0) as f64;
            all.min(dictionary + all * share)
        };
        let of_column = |column: &&str| match chunks(group, column).next() {
            // A provider may store it under another name, or read another column in its place.
            None if !self.is_folder_key(column) => {
                group.columns().iter().map(bytes).sum::<f64>() / group.num_columns().max(1) as f64
            }
            _ => chunks(group, column).map(bytes).sum(),
        };
        columns.iter().map(of_column).sum()
    }

    /// The samples of `columns` that fit the `budget`, the best first.
    pub fn choices(&self, columns: &[&str], budget: f64) -> Vec<Choice<'a>> {
        let mut choices = vec![];
        let whole: f64 = self
            .row_groups()
            .map(|group| self.bytes(group, columns, None))
            .sum();
        if self.files.len() <= BLOCKS && self.rows() <= WHOLE_TABLE_ROWS as f64 && whole <= budget {
            let piece = |file: &File<'a>| Piece {
                of: *file,
                part: Part::Whole,
            };
            choices.push(Choice {
                pieces: self.files.iter().map(piece).collect(),
                rows: self.rows(),
                places: usize::MAX,
            });
        }
        // Fewer places take more blocks each, which lie in pages that are fetched anyway.
        for step in layout::steps() {
            let mut blocks = BTreeMap::<(usize, usize), usize>::new();
            for place in self.places.iter().skip(step / 2).step_by(step) {
                *blocks.entry(*place).or_default() += step;
            }
            let bytes = blocks.iter().map(|((file, group), blocks)| {
                self.bytes(self.footers[file].row_group(*group), columns, Some(*blocks))
            });
            if bytes.sum::<f64>() <= budget {
                choices.push(self.choice(&blocks, BLOCKS / step));
            }
        }
        choices
    }

    fn choice(&self, blocks: &BTreeMap<(usize, usize), usize>, places: usize) -> Choice<'a> {
        let mut choice = Choice {
            pieces: vec![],
            rows: 0.0,
            places,
        };
        for ((file, group), blocks) in blocks {
            let groups = self.footers[file].row_groups();
            let length = rows(&groups[*group]) as usize;
            let selection = RowSelection::from_consecutive_ranges(
                layout::runs(length, *blocks).into_iter(),
                length,
            );
            choice.rows += selection.row_count() as f64;
            let mut access = ParquetAccessPlan::new_none(groups.len());
            access.set(*group, RowGroupAccess::Selection(selection));
            choice.pieces.push(Piece {
                of: self.files[*file],
                part: Part::Rows(access),
            });
        }
        choice
    }
}

async fn footer(
    File { file, scan }: File<'_>,
    session: &dyn Session,
) -> Result<Arc<ParquetMetaData>> {
    let runtime = session.runtime_env();
    let store = runtime.object_store(&scan.object_store_url)?;
    DFParquetMetadata::new(store.as_ref(), &file.object_meta)
        .with_file_metadata_cache(Some(runtime.cache_manager.get_file_metadata_cache()))
        .fetch_metadata()
        .await
}

fn rows(group: &RowGroupMetaData) -> f64 {
    group.num_rows().max(0) as f64
}

fn chunks<'g>(
    group: &'g RowGroupMetaData,
    column: &str,
) -> impl Iterator<Item = &'g ColumnChunkMetaData> {
    let is_own = move |chunk: &&ColumnChunkMetaData| {
        chunk
            .column_path()
            .parts()
            .first()
            .is_some_and(|name| name == column)
    };
    group.columns().iter().filter(is_own)
}
