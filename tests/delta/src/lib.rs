//! Delta tables in sessions that have Delta's own planner, for the tests and the example.

use std::path::Path;

use datafusion::prelude::SessionContext;
use deltalake_core::DeltaTable;
use deltalake_core::delta_datafusion::create_session;
use url::Url;

/// Any error.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// The table in `folder`, at its latest version. If there is none, a write creates it.
pub async fn open(folder: &Path) -> Result<DeltaTable, Error> {
    std::fs::create_dir_all(folder)?;
    let url = Url::from_directory_path(folder.canonicalize()?)
        .map_err(|()| format!("{} has no URL", folder.display()))?;
    Ok(DeltaTable::try_from_url(url).await?)
}

/// Two of Delta's sessions over the same tables.
pub struct Engines {
    /// As Delta makes it.
    pub stock: SessionContext,
    /// With the rules.
    pub eager: SessionContext,
}

impl Engines {
    /// Sessions without tables.
    pub fn new() -> Result<Self, Error> {
        let (stock, eager) = (create_session().into_inner(), create_session().into_inner());
        datafusion_eager::install(&eager)?;
        Ok(Self { stock, eager })
    }

    /// Makes `name` stand for this version of `table` in both sessions.
    pub async fn register(&self, name: &str, table: &DeltaTable) -> Result<(), Error> {
        for ctx in [&self.stock, &self.eager] {
            table.update_datafusion_session(&ctx.state())?;
            ctx.deregister_table(name)?;
            ctx.register_table(name, table.table_provider().await?)?;
        }
        Ok(())
    }
}
