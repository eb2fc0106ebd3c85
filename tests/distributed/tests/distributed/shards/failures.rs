//! A shard that fails takes the query with it, and is named.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::prelude::SessionContext;
use datafusion_eager_distributed_tests::postgres::Server;
use futures::StreamExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

use super::Sessions;
use crate::Result;
use crate::answer::Answer;

/// A session whose view `both_shards` has a sound shard and this one.
async fn beside_a_sound_shard(frail: Arc<dyn TableProvider>) -> Result<SessionContext> {
    let sessions = Sessions::new()?;
    let select = "SELECT id FROM generate_series(1, 10) id";
    sessions.remote("sound", Server::both()?[0], select).await?;
    let ctx = sessions.eager;
    ctx.register_table("frail", frail)?;
    ctx.sql("CREATE VIEW both_shards AS SELECT * FROM sound UNION ALL SELECT * FROM frail")
        .await?;
    Ok(ctx)
}

async fn assert_fails_before_any_row(ctx: &SessionContext, sql: &str) -> Result {
    let mut batches = ctx.sql(sql).await?.execute_stream().await?;
    let first = batches.next().await.ok_or("no rows and no error")?;
    let error = first.expect_err("a partial total").to_string();
    assert!(error.contains("remote table frail"), "{error}");
    assert!(!error.contains("sound"), "{error}");
    Ok(())
}

/// A second port for `server`. Aborting the task closes it, and all its connections.
async fn relay(server: Server) -> Result<(Server, JoinHandle<()>)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let port = listener.local_addr()?.port();
    let task = tokio::spawn(async move {
        let mut connections = JoinSet::new();
        while let Ok((mut client, _)) = listener.accept().await {
            connections.spawn(async move {
                let mut server = TcpStream::connect(("127.0.0.1", server.0)).await?;
                tokio::io::copy_bidirectional(&mut client, &mut server).await
            });
        }
    });
    Ok((Server(port), task))
}

/// Takes the 30 seconds for which the provider's pool tries to connect.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn a_shard_that_is_down() -> Result {
    let (server, relay) = relay(Server::both()?[1]).await?;
    server
        .execute("CREATE TABLE goes_down AS SELECT 1 AS id")
        .await?;
    let ctx = beside_a_sound_shard(server.table("goes_down").await?).await?;
    let sql = "SELECT count(*) FROM both_shards";
    assert_eq!(Answer::of(&ctx, sql).await?.lines(), ["11"]);

    relay.abort();
    assert!(relay.await.is_err_and(|error| error.is_cancelled()));
    assert_fails_before_any_row(&ctx, sql).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn a_shard_that_dies_during_the_query() -> Result {
    let server = Server::both()?[1];
    let create = "CREATE VIEW dies AS SELECT id FROM generate_series(1, 50000) id
        WHERE CASE WHEN id = 30000 THEN pg_terminate_backend(pg_backend_pid()) ELSE true END";
    server.execute(create).await?;
    let ctx = beside_a_sound_shard(server.table("dies").await?).await?;

    assert_fails_before_any_row(&ctx, "SELECT count(*), sum(id) FROM both_shards").await?;
    // Here the shard has sent many batches by the time that it dies.
    assert_fails_before_any_row(&ctx, "SELECT stddev(id) FROM both_shards").await
}
