//! Samples a table whose scans read files.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::record_batch::RecordBatch;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::physical_plan::ExecutionPlan;

use super::demand::Demand;
use super::inspect::{declared, sources, statistics};
use super::ipc;
use super::layout::{self, BLOCKS, WHOLE_TABLE_ROWS};
use super::parquet::Footers;
use super::pieces::{self, File, Part, Piece, places};
use super::table::Table;
use crate::algebra::captured::Scan;

/// Files without footers are read whole up to this size, and past it in blocks of the next.
const WHOLE_BYTES: f64 = 4e6;
const BLOCK_BYTES: f64 = 100e3;

/// The files that the scans of one table read.
pub(super) struct Files<'a> {
    demand: &'a Demand,
    scans: &'a [Scan],
    files: Vec<File<'a>>,
}

/// How a sample is to be read.
struct Reading<'a> {
    /// The table that the columns are added to.
    table: Table,
    columns: Vec<usize>,
    pieces: Vec<Piece<'a>>,
    /// The share of the files that the pieces are, if that is known.
    share: Option<f64>,
}

impl<'a> Files<'a> {
    /// Gives `None` if the scans read no file.
    pub fn of(demand: &'a Demand, scans: &'a [Scan]) -> Option<Self> {
        let mut files = vec![];
        for scan in scans
            .iter()
            .flat_map(|scan| sources::<FileScanConfig>(&scan.plan))
        {
            let own = scan.file_groups.iter().flat_map(|group| group.iter());
            files.extend(own.map(|file| File { file, scan }));
        }
        files.sort_by_key(|file| file.file.path());
        files.dedup_by_key(|file| file.file.path());
        (!files.is_empty()).then_some(Self {
            demand,
            scans,
            files,
        })
    }

    /// The same files have the same version, whichever provider lists them.
    pub fn version(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.demand.provider.schema().hash(&mut hasher);
        for File { file, scan } in &self.files {
            let file = &file.object_meta;
            (&scan.object_store_url, &file.location).hash(&mut hasher);
            (file.size, file.last_modified, &file.e_tag).hash(&mut hasher);
        }
        // The exact filters of a listing table only choose files. Others may drop rows.
        if !self.demand.provider.is::<ListingTable>() {
            self.demand.exact_filters().hash(&mut hasher);
        }
        hasher.finish()
    }

    fn parquet(&self) -> Option<&ParquetSource> {
        self.files.first()?.scan.file_source.downcast_ref()
    }

    /// The table as its scans describe it, with nothing read.
    pub fn declared(&self) -> Option<Table> {
        let count =
            |file: &File| Some(*file.file.statistics.as_ref()?.num_rows.get_value()? as f64);
        let rows = self.files.iter().map(count).sum();
        Some(Table {
            has_row_groups: self.parquet().is_some(),
            ..declared(self.demand, self.scans, rows)?
        })
    }

    /// The table with a sample of the demanded columns, of which `cached` has some.
    pub async fn sample(
        &self,
        cached: Option<&Table>,
        session: &dyn Session,
    ) -> Result<Option<Table>> {
        let is_encrypted = self.parquet().is_some_and(|parquet| {
            let crypto = &parquet.table_parquet_options().crypto;
            crypto.file_decryption.is_some() || crypto.factory_id.is_some()
        });
        let reading = match self.parquet().is_some() && !is_encrypted {
            true => Some(self.by_footers(
                &Footers::fetch(&self.files, session).await?,
                cached,
                session,
            )),
            false => self.by_size(cached, session).await?,
        };
        let Some(Reading {
            mut table,
            columns,
            pieces,
            share,
        }) = reading
        else {
            return Ok(None);
        };
        let mut batches = vec![];
        if !pieces.is_empty() && (!columns.is_empty() || table.rows == 0.0) {
            let scan = self.scan(&columns, session).await?;
            batches = pieces::read(&scan, &pieces, session).await?;
            let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
            table.rows = share.map_or(table.rows, |share| (rows as f64 / share).round());
            statistics(&scan).inspect(|statistics| table.declare(&columns, statistics));
        }
        let batches = layout::thinned(&Vec::from_iter(&batches));
        table
            .with_named_sample(self.version(), &columns, &batches)
            .map(Some)
    }

    /// A scan of the files that starts with `columns`.
    async fn scan(
        &self,
        columns: &[usize],
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (provider, filters) = (&self.demand.provider, self.demand.exact_filters());
        let mut columns = columns.to_vec();
        let scan = provider
            .scan(session, Some(&columns), &filters, None)
            .await?;
        if !sources::<FileScanConfig>(&scan).is_empty() {
            return Ok(scan);
        }
        // Delta answers for its partition columns from its log, which has no pieces to choose.
        let (schema, stored) = (provider.schema(), self.files[0].scan.file_schema());
        let narrowest = (stored.fields().iter())
            .min_by_key(|field| field.data_type().primitive_width().unwrap_or(usize::MAX));
        columns.extend(narrowest.and_then(|field| schema.index_of(field.name()).ok()));
        provider.scan(session, Some(&columns), &filters, None).await
    }

    fn unsampled(&self, rows: f64) -> Table {
        self.declared().unwrap_or_else(|| Table {
            has_row_groups: self.parquet().is_some(),
            ..Table::counted(self.demand.provider.schema(), rows)
        })
    }

    /// New columns join the cached ones if the budget lets them be read in the same places.
    /// Otherwise the table is sampled anew, in fewer.
    fn by_footers<'f>(
        &self,
        footers: &Footers<'f>,
        cached: Option<&Table>,
        session: &dyn Session,
    ) -> Reading<'f> {
        let schema = self.demand.provider.schema();
        let names = |columns: &[usize]| -> Vec<&str> {
            columns
                .iter()
                .map(|index| schema.field(*index).name().as_str())
                .collect()
        };
        let read = self
            .scans
            .iter()
            .map(|scan| footers.budget(&names(&scan.columns), session));
        let budget = read.fold(0.0, f64::max);
        let missing = |table: &mut Table| {
            let mut missing = table.missing(&self.demand.columns);
            let is_wide = |index: &mut usize| footers.is_too_wide(schema.field(*index).name());
            table.left_out.extend(missing.extract_if(.., is_wide));
            missing
        };
        let mut fresh = self.unsampled(footers.rows());
        let rows = fresh.rows;
        let added = cached.cloned().and_then(|mut table| {
            let columns = missing(&mut table);
            let mut choices = footers.choices(&names(&columns), budget).into_iter();
            Some((
                choices.find(|choice| choice.places == table.places)?,
                table,
                columns,
            ))
        });
        let anew = || {
            let columns = missing(&mut fresh);
            let best = footers
                .choices(&names(&columns), budget)
                .into_iter()
                .next()?;
            Some((best, fresh.clone(), columns))
        };
        match added.or_else(anew) {
            Some((choice, mut table, columns)) => {
                table.places = choice.places;
                // Delta's scan has bounds only for the columns that it filters on.
                let mut unbounded = columns.clone();
                unbounded.retain(|index| {
                    let column = &table.columns[*index];
                    column.range.is_none() && !column.variable
                });
                if let Ok(fields) = schema.project(&unbounded)
                    && let Some(statistics) = footers.statistics(&Arc::new(fields))
                {
                    table.declare(&unbounded, &statistics);
                }
                Reading {
                    table,
                    columns,
                    pieces: choice.pieces,
                    share: Some(choice.rows / rows).filter(|share| *share > 0.0),
                }
            }
            // Past the budget, the footers have to do.
            None => {
                let mut table = cached.cloned().unwrap_or(fresh);
                table.left_out.extend(table.missing(&self.demand.columns));
                Reading {
                    table,
                    columns: vec![],
                    pieces: vec![],
                    share: None,
                }
            }
        }
    }

    /// For files whose rows can be found only by reading them. Gives `None` if their number
    /// would stay unknown.
    async fn by_size(
        &self,
        cached: Option<&Table>,
        session: &dyn Session,
    ) -> Result<Option<Reading<'a>>> {
        let mut table = cached.cloned().unwrap_or_else(|| self.unsampled(0.0));
        let total: f64 = self.files.iter().map(|file| file.bytes()).sum();
        let whole = |file: &File<'a>| Piece {
            of: *file,
            part: Part::Whole,
        };
        let is_small = total <= WHOLE_BYTES && self.files.len() <= BLOCKS;
        let (pieces, share) =
            if is_small && (self.parquet().is_none() || table.rows <= WHOLE_TABLE_ROWS as f64) {
                (self.files.iter().map(whole).collect(), Some(1.0))
            } else if self.parquet().is_some() {
                table.places = 1;
                (
                    vec![Piece {
                        of: self.files[0],
                        part: Part::Start,
                    }],
                    None,
                )
            } else {
                let blocks = match self.files[0].scan.file_source.file_type() {
                    "arrow" => ipc::batches(&self.files, session).await?,
                    _ => self.blocks(),
                };
                let Some((pieces, bytes)) = blocks else {
                    return Ok(None);
                };
                table.places = pieces.len();
                (pieces, Some(bytes / total))
            };
        Ok(Some(Reading {
            columns: table.missing(&self.demand.columns),
            table,
            pieces,
            share,
        }))
    }

    /// A block at each place, or the whole file there if it is small, and the bytes in them all.
    fn blocks(&self) -> Option<(Vec<Piece<'a>>, f64)> {
        let scan = self.files.first()?.scan;
        let can_split = scan.file_source.supports_repartitioning()
            && scan.file_source.file_type() != "arrow_stream"
            && !scan.file_compression_type.is_compressed();
        let (mut pieces, mut bytes, mut last) = (vec![], 0.0, None);
        for (index, share) in places(&self.files) {
            let of = self.files[index];
            if can_split && of.bytes() > 2.0 * BLOCK_BYTES {
                let start = (share * (of.bytes() - BLOCK_BYTES)) as i64;
                pieces.push(Piece {
                    of,
                    part: Part::Bytes(start..start + BLOCK_BYTES as i64),
                });
                bytes += BLOCK_BYTES;
            } else if last.replace(index) != Some(index) && bytes + of.bytes() <= WHOLE_BYTES {
                pieces.push(Piece {
                    of,
                    part: Part::Whole,
                });
                bytes += of.bytes();
            }
        }
        (!pieces.is_empty()).then_some((pieces, bytes))
    }
}
