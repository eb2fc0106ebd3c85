//! The throwaway PostgreSQL servers that `tests/distributed/run` starts.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion_table_providers_common::util::secrets::to_secret_map;
use datafusion_table_providers_postgres::PostgresTableFactory;
use datafusion_table_providers_postgres::pool::PostgresConnectionPool;
use tokio_postgres::NoTls;

use crate::Error;

/// A PostgreSQL server on this port of 127.0.0.1.
#[derive(Debug, Clone, Copy)]
pub struct Server(pub u16);

impl Server {
    /// The two servers whose ports are in `EAGER_SHARD_PORTS`.
    pub fn both() -> Result<[Self; 2], Error> {
        let hint = "no servers: use tests/distributed/run, which sets EAGER_SHARD_PORTS";
        let ports = std::env::var("EAGER_SHARD_PORTS").map_err(|_| hint)?;
        let (first, second) = ports.split_once(',').ok_or(hint)?;
        Ok([Self(first.parse()?), Self(second.parse()?)])
    }

    /// Runs `statements` on the server.
    pub async fn execute(self, statements: &str) -> Result<(), Error> {
        let address = format!("host=127.0.0.1 port={} user=postgres", self.0);
        let (client, connection) = tokio_postgres::connect(&address, NoTls).await?;
        tokio::spawn(connection);
        Ok(client.batch_execute(statements).await?)
    }

    /// The server's table or view `name`, as a federated table.
    pub async fn table(self, name: &str) -> Result<Arc<dyn TableProvider>, Error> {
        let settings = [
            ("host", "127.0.0.1"),
            ("port", &self.0.to_string()),
            ("user", "postgres"),
            ("db", "postgres"),
            ("sslmode", "disable"),
        ];
        let settings = settings.map(|(key, value)| (key.to_owned(), value.to_owned()));
        let pool = PostgresConnectionPool::new(to_secret_map(HashMap::from(settings))).await?;
        let tables = PostgresTableFactory::new(Arc::new(pool));
        tables.table_provider(TableReference::bare(name)).await
    }
}
