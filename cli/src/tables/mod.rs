//! The files and folders of `--data`, as tables.
//!
//! Parquet is read in place. The other formats are read whole at the start: the type of a column
//! then rests on all its values, and a fault is found whichever columns a query reads.

mod arrow;
mod csv;
mod file;
mod json;
mod parquet;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::datasource::{MemTable, TableProvider};
use datafusion::prelude::SessionContext;

use crate::args::Session;
use crate::error::{Error, Problems, Result, catch_panic, note};
use crate::host::Opaque;
use crate::sql::entries;
use file::{DataFile, Format};

/// DataFusion's default batch size.
const BATCH_ROWS: usize = 8192;

pub struct Table {
    name: String,
    path: PathBuf,
    format: Format,
    files: Vec<DataFile>,
}

/// Registers the tables at `data`, and returns those that queries will read from their files.
pub async fn register(
    context: &SessionContext,
    data: &Path,
    session: &Session,
    problems: &mut Problems,
) -> Result<Vec<Table>> {
    let mut registered = Vec::new();
    for table in without_namesakes(find(data)?, problems) {
        match catch_panic(table.register(context, session)).await {
            Ok(()) => registered.push(table),
            Err(error) => problems.report(Error::at(table.path.display(), error)),
        }
    }
    // SQL folds unquoted names to lower case, so `FROM Orders` looks for `orders`.
    for table in &registered {
        let folded = TableReference::bare(table.name.to_lowercase());
        if !context.table_exist(folded.clone())? {
            context.register_table(folded, context.table_provider(table.reference()).await?)?;
        }
    }
    registered.retain(|table| table.format == Format::Parquet && !session.in_memory);
    Ok(registered)
}

fn find(data: &Path) -> Result<Vec<Table>> {
    let (paths, lack) = match data.is_file() {
        true => (vec![data.to_owned()], "its extension is not that of a"),
        false => (entries(data)?, "this folder holds no"),
    };
    let tables: Vec<_> = paths.into_iter().filter_map(Table::at).collect();
    if tables.is_empty() {
        let cause = format_args!("{lack} Parquet, CSV, JSON or Arrow file");
        return Err(Error::at(data.display(), cause));
    }
    Ok(tables)
}

/// Gives each name to one table. People keep a CSV file beside the Parquet that they made from
/// it, so Parquet wins over other formats, and only other clashes are errors.
fn without_namesakes(mut tables: Vec<Table>, problems: &mut Problems) -> Vec<Table> {
    tables.sort_by_key(|table| table.format != Format::Parquet);
    let mut owners = HashMap::new();
    tables.retain(|table| {
        let Some((path, format)) = owners.get(&table.name) else {
            owners.insert(table.name.clone(), (table.path.clone(), table.format));
            return true;
        };
        let cause = format_args!("not read, since {} has the same name", path.display());
        let clash = Error::at(table.path.display(), cause);
        if *format == Format::Parquet && table.format != Format::Parquet {
            note(format_args!("note: {clash}"));
        } else {
            problems.report(clash);
        }
        false
    });
    tables
}

impl Table {
    fn at(path: PathBuf) -> Option<Self> {
        let named = DataFile::at(&path);
        let name = match &named {
            Some(file) => file.stem.clone(),
            None => path.file_name()?.to_string_lossy().into_owned(),
        };
        let files = match path.is_dir() {
            true => files_below(&path),
            false => Some(vec![named?]),
        };
        let format = match &files {
            Some(files) => files.iter().map(|file| file.format).min()?,
            // An unreadable folder counts, so that opening it reports the cause.
            None => Format::Parquet,
        };
        let mut files = files.unwrap_or_default();
        // Some Parquet writers leave JSON files of their own beside the data.
        if format == Format::Parquet {
            files.retain(|file| file.format == format);
        }
        Some(Self {
            name,
            path,
            format,
            files,
        })
    }

    fn reference(&self) -> TableReference {
        TableReference::bare(self.name.as_str())
    }

    async fn register(&self, context: &SessionContext, session: &Session) -> Result<()> {
        let mut provider = self.open(context).await?;
        if session.in_memory {
            let state = context.state();
            let partitions = state.config().target_partitions();
            provider = Arc::new(MemTable::load(provider, Some(partitions), &state).await?);
        }
        if session.opaque {
            provider = Arc::new(Opaque(provider));
        }
        context.register_table(self.reference(), provider)?;
        Ok(())
    }

    async fn open(&self, context: &SessionContext) -> Result<Arc<dyn TableProvider>> {
        let read = match self.format {
            Format::Parquet => return self.open_parquet(context).await,
            Format::Arrow => arrow::read,
            Format::Csv => csv::read,
            Format::Json => json::read,
        };
        self.each_file(|file| {
            if file.format != self.format {
                Err(Error::new(
                    "the other files of this folder have another format",
                ))
            } else if file.path != self.path && file.path.parent() != Some(&self.path) {
                Err(Error::new("key=value folders are read for Parquet only"))
            } else {
                Ok(())
            }
        })?;
        Ok(Arc::new(read(self)?))
    }

    /// Calls `read` on each file. In a folder, an error gains the name of its file.
    fn each_file<T>(&self, mut read: impl FnMut(&DataFile) -> Result<T>) -> Result<Vec<T>> {
        let files = self.files.iter();
        files
            .map(|file| read(file).map_err(|error| self.blame(file, error)))
            .collect()
    }

    fn blame(&self, file: &DataFile, error: Error) -> Error {
        match file.path.strip_prefix(&self.path) {
            Ok(name) if file.path != self.path => Error::at(name.display(), error),
            _ => error,
        }
    }
}

/// The data files of a folder, if it can be read. Like DataFusion, this descends into `key=value`
/// folders only.
fn files_below(folder: &Path) -> Option<Vec<DataFile>> {
    let mut files = Vec::new();
    for path in entries(folder).ok()? {
        if !path.is_dir() {
            files.extend(DataFile::at(&path));
        } else if path.file_name()?.as_encoded_bytes().contains(&b'=') {
            files.extend(files_below(&path)?);
        }
    }
    Some(files)
}
