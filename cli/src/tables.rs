//! The Parquet files and folders of `--data`, as tables.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::TableReference;
use datafusion::datasource::file_format::options::ReadOptions;
use datafusion::datasource::listing::{ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::datasource::{MemTable, TableProvider};
use datafusion::prelude::{ParquetReadOptions, SessionContext};

use crate::error::{Error, Problems, Result};
use crate::sql::{entries, has_extension};

pub struct Table {
    name: String,
    path: PathBuf,
}

/// Registers the tables in `folder`, and returns those that queries will read from their files.
pub async fn register(
    context: &SessionContext,
    folder: &Path,
    in_memory: bool,
    problems: &mut Problems,
) -> Result<Vec<Table>> {
    let tables: Vec<_> = entries(folder)?.into_iter().filter_map(Table::at).collect();
    if tables.is_empty() {
        return Err(Error::at(
            folder.display(),
            "no Parquet files in this folder",
        ));
    }

    let mut registered = Vec::new();
    for table in tables {
        match table.register(context, in_memory).await {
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
    Ok(if in_memory { Vec::new() } else { registered })
}

impl Table {
    fn at(path: PathBuf) -> Option<Self> {
        let is_parquet = has_extension(&path, "parquet");
        let name = if is_parquet {
            path.file_stem()
        } else {
            path.file_name()
        };
        let name = name?.to_string_lossy().into_owned();
        let is_table = if path.is_dir() {
            holds_parquet(&path)
        } else {
            is_parquet
        };
        is_table.then_some(Self { name, path })
    }

    fn reference(&self) -> TableReference {
        TableReference::bare(self.name.as_str())
    }

    async fn register(&self, context: &SessionContext, in_memory: bool) -> Result<()> {
        let mut provider = self.open(context).await?;
        if in_memory {
            let state = context.state();
            let partitions = state.config().target_partitions();
            provider = Arc::new(MemTable::load(provider, Some(partitions), &state).await?);
        }
        context.register_table(self.reference(), provider)?;
        Ok(())
    }

    /// The table that `register_parquet` would make, plus the columns of `key=value` folders.
    pub async fn open(&self, context: &SessionContext) -> Result<Arc<dyn TableProvider>> {
        let state = context.state();
        let url = ListingTableUrl::parse(file_url(&self.path)?)?.with_table_ref(self.reference());
        let mut options = ParquetReadOptions::default()
            .to_listing_options(state.config(), context.copied_table_options());
        if self.path.is_dir() {
            let keys = options.infer_partitions(&state, &url).await?;
            let columns = keys.into_iter().map(|key| (key, DataType::Utf8)).collect();
            options = options.with_table_partition_cols(columns);
        } else {
            options = options.with_file_extension("");
        }

        let schema = options.infer_schema(&state, &url).await?;
        if schema.fields().is_empty() {
            return Err(Error::new("no Parquet data"));
        }
        let config = ListingTableConfig::new(url)
            .with_listing_options(options)
            .with_schema(schema);
        let statistics = state.runtime_env().cache_manager.get_file_statistic_cache();
        Ok(Arc::new(
            ListingTable::try_new(config)?.with_cache(statistics),
        ))
    }
}

/// Whether DataFusion would find a file here: it descends into `key=value` folders only.
fn holds_parquet(folder: &Path) -> bool {
    // An unreadable folder counts, so that opening it reports the cause.
    let Ok(paths) = entries(folder) else {
        return true;
    };
    paths.iter().any(|path| {
        if path.is_dir() {
            let name = path.file_name().unwrap_or_default();
            name.as_encoded_bytes().contains(&b'=') && holds_parquet(path)
        } else {
            has_extension(path, "parquet")
        }
    })
}

/// DataFusion reads `*`, `?` and `[` in a path as a pattern; in a URL they are text.
fn file_url(path: &Path) -> Result<String> {
    let real = path.canonicalize().map_err(Error::new)?;
    let text = real
        .to_str()
        .ok_or_else(|| Error::new("the path is not valid Unicode"))?;
    let text = text
        .trim_start_matches(r"\\?\")
        .replace(std::path::MAIN_SEPARATOR, "/");

    let mut url = String::from("file:///");
    for byte in text.trim_start_matches('/').bytes() {
        if byte.is_ascii_alphanumeric() || b"/:.-_=".contains(&byte) {
            url.push(char::from(byte));
        } else {
            write!(url, "%{byte:02X}").map_err(Error::new)?;
        }
    }
    if real.is_dir() {
        url.push('/');
    }
    Ok(url)
}
