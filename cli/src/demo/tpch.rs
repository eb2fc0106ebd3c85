//! Writes the TPC-H tables as Parquet files.

use std::error::Error as StdError;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{process, thread};

use datafusion::arrow::array::RecordBatchReader;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use indicatif::{ProgressBar, ProgressStyle};
use tpchgen::generators as rows;
use tpchgen_arrow as batches;

use crate::error::{Error, Result};

/// Small enough that every core gets row groups to scan.
const ROW_GROUP_ROWS: usize = 128 * 1024;

struct Table {
    name: &'static str,
    /// Roughly the rows at scale factor 1, for the progress bar.
    rows: f64,
    generate: fn(f64) -> Box<dyn RecordBatchReader>,
}

macro_rules! table {
    ($name:literal, $rows:literal, $generator:ident, $reader:ident) => {
        Table {
            name: $name,
            rows: $rows,
            generate: |scale| Box::new(batches::$reader::new(rows::$generator::new(scale, 1, 1))),
        }
    };
}

const TABLES: [Table; 8] = [
    table!("lineitem", 6e6, LineItemGenerator, LineItemArrow),
    table!("orders", 1.5e6, OrderGenerator, OrderArrow),
    table!("partsupp", 8e5, PartSuppGenerator, PartSuppArrow),
    table!("part", 2e5, PartGenerator, PartArrow),
    table!("customer", 1.5e5, CustomerGenerator, CustomerArrow),
    table!("supplier", 1e4, SupplierGenerator, SupplierArrow),
    table!("nation", 25.0, NationGenerator, NationArrow),
    table!("region", 5.0, RegionGenerator, RegionArrow),
];

/// Writes the tables that `folder` lacks.
pub fn generate(folder: &Path, scale: f64) -> Result<()> {
    let missing: Vec<_> = TABLES
        .iter()
        .filter(|table| !table.path(folder).exists())
        .collect();
    if missing.is_empty() {
        return Ok(());
    }
    fs::create_dir_all(folder).map_err(|error| Error::at(folder.display(), error))?;

    let total: f64 = missing.iter().map(|table| table.rows * scale).sum();
    let style = ProgressStyle::with_template("Generating {bar:40} {percent:>3}%  {elapsed}");
    let progress = &ProgressBar::new(total as u64).with_style(style.map_err(Error::new)?);
    progress.tick();
    let result = thread::scope(|scope| {
        let writers: Vec<_> = missing
            .iter()
            .map(|table| scope.spawn(move || table.save(folder, scale, progress)))
            .collect();
        writers.into_iter().try_for_each(|writer| {
            writer
                .join()
                .unwrap_or_else(|_| Err(Error::new("the data generator panicked")))
        })
    });
    progress.finish_and_clear();
    result
}

impl Table {
    fn path(&self, folder: &Path) -> PathBuf {
        folder.join(format!("{}.parquet", self.name))
    }

    /// Writes under a hidden name and then renames, so a table that exists is complete.
    fn save(&self, folder: &Path, scale: f64, progress: &ProgressBar) -> Result<()> {
        let path = self.path(folder);
        let partial = folder.join(format!(".{}.{}.partial", self.name, process::id()));
        self.write(&partial, scale, progress)
            .and_then(|()| Ok(fs::rename(&partial, &path)?))
            .map_err(|error| {
                // The file may never have been created.
                let _ = fs::remove_file(&partial);
                Error::at(path.display(), error)
            })
    }

    fn write(
        &self,
        path: &Path,
        scale: f64,
        progress: &ProgressBar,
    ) -> Result<(), Box<dyn StdError>> {
        let file = File::create(path)?;
        let reader = (self.generate)(scale);
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
            .build();
        let mut writer = ArrowWriter::try_new(file, reader.schema(), Some(properties))?;
        for batch in reader {
            let batch = batch?;
            writer.write(&batch)?;
            progress.inc(batch.num_rows() as u64);
        }
        Ok(writer.into_inner()?.sync_all()?)
    }
}
