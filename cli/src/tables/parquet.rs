//! Parquet files and folders, which queries read in place.

use std::fmt::Write;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::datasource::TableProvider;
use datafusion::datasource::file_format::options::ReadOptions;
use datafusion::datasource::listing::{ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::prelude::{ParquetReadOptions, SessionContext};

use super::Table;
use crate::error::{Error, Result};

impl Table {
    /// The table that `register_parquet` would make, plus the columns of `key=value` folders.
    pub async fn open_parquet(&self, context: &SessionContext) -> Result<Arc<dyn TableProvider>> {
        let state = context.state();
        let url = ListingTableUrl::parse(file_url(&self.path)?)?.with_table_ref(self.reference());
        let mut options = ParquetReadOptions::default()
            .to_listing_options(state.config(), context.copied_table_options());
        if self.path.is_dir() {
            options = options.with_file_extension(self.shared_extension()?);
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

    /// DataFusion lists the files of one extension, and tells `.parquet` from `.PARQUET`.
    fn shared_extension(&self) -> Result<String> {
        let extensions = self.files.iter().filter_map(|file| file.path.extension());
        let mut extensions = extensions.map(|extension| format!(".{}", extension.display()));
        let first = extensions.next().unwrap_or_default();
        match extensions.find(|other| *other != first) {
            Some(other) => Err(Error::new(format_args!(
                "some files end in {first} and others in {other}; give them one spelling"
            ))),
            None => Ok(first),
        }
    }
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
