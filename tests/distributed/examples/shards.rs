//! Aggregates a table that is spread over two PostgreSQL servers.
//!
//! Run it with `tests/distributed/run cargo run -p datafusion-eager-distributed-tests --example shards`.

use datafusion::prelude::SessionContext;
use datafusion_eager_distributed_tests::Error;
use datafusion_eager_distributed_tests::postgres::Server;

const QUERY: &str = "SELECT category, count(*), avg(value) FROM sales GROUP BY category";

#[tokio::main]
async fn main() -> Result<(), Error> {
    let ctx = SessionContext::new_with_state(datafusion_federation::default_session_state());
    datafusion_eager::install(&ctx)?;

    for (name, server) in ["east", "west"].into_iter().zip(Server::both()?) {
        let create = "CREATE TABLE example AS
            SELECT chr(65 + id % 3) AS category, id AS value FROM generate_series(1, 10000) id";
        server.execute(create).await?;
        ctx.register_table(name, server.table("example").await?)?;
    }
    ctx.sql("CREATE VIEW sales AS SELECT * FROM east UNION ALL SELECT * FROM west")
        .await?;

    let query = ctx.sql(QUERY).await?;
    println!("{}", datafusion_eager::explain(&query).await?);
    query.show().await?;
    Ok(())
}
