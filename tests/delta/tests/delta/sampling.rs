//! Tables whose scans are more than a list of files: partition columns and deletion vectors.

use std::fs;
use std::path::Path;

use datafusion::prelude::SessionContext;
use datafusion_eager::Explanation;
use datafusion_eager_delta_tests::{Engines, open};

use crate::answer::Answer;
use crate::{Result, assert_sampled, check};

const SALES: usize = 150_000;
const SHOPS: usize = 10;
const REVENUE: &str =
    "SELECT name, sum(amount), count(*) FROM sales JOIN shops ON shop = id GROUP BY name";

fn sales() -> String {
    format!("SELECT value % {SHOPS} AS shop, value AS amount FROM range({SALES})")
}

/// Registers the table in `folder` as `sales`, and checks that `sql` aggregates it early.
async fn check_split(folder: &Path, sql: &str) -> Result<Explanation> {
    let engines = Engines::new()?;
    engines.register("sales", &open(folder).await?).await?;
    let shops = format!(
        "CREATE TABLE shops AS SELECT value AS id, \
         'The corner shop on street number ' || (value / 2) AS name FROM range({SHOPS})"
    );
    for ctx in [&engines.stock, &engines.eager] {
        ctx.sql(&shops).await?;
    }
    let expected = Answer::of(&engines.stock, sql).await?;
    let explanation = check(&engines.eager, sql, &expected).await?;
    assert!(
        explanation.fired().contains(&"eager_aggregation"),
        "{explanation}"
    );
    Ok(explanation)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_is_partitioned_by_its_join_key() -> Result {
    let folder = tempfile::tempdir()?;
    let rows = SessionContext::new().sql(&sales()).await?.collect().await?;
    let write = open(folder.path()).await?.write(rows);
    write.with_partition_columns(["shop"]).await?;
    assert_sampled(&check_split(folder.path(), REVENUE).await?, "sales", SALES);

    let half = REVENUE.replace("GROUP", "WHERE shop < 5 GROUP");
    assert_sampled(
        &check_split(folder.path(), &half).await?,
        "sales",
        SALES / 2,
    );
    Ok(())
}

/// This version of Delta reads deletion vectors and writes none, so the log is written here.
#[tokio::test(flavor = "multi_thread")]
async fn a_table_with_a_deletion_vector() -> Result {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("0.parquet");
    let copy = format!("COPY ({}) TO '{}'", sales(), file.display());
    SessionContext::new().sql(&copy).await?.collect().await?;
    let field = |name| {
        format!(r#"{{\"name\":\"{name}\",\"type\":\"long\",\"nullable\":true,\"metadata\":{{}}}}"#)
    };
    // The vector has the rows 3, 4, 7, 11, 18 and 29.
    let log = r#"{"protocol":{"minReaderVersion":3,"minWriterVersion":7,"readerFeatures":["deletionVectors"],"writerFeatures":["deletionVectors"]}}
{"metaData":{"id":"sales","format":{"provider":"parquet","options":{}},"schemaString":"{\"type\":\"struct\",\"fields\":[FIELDS]}","partitionColumns":[],"configuration":{"delta.enableDeletionVectors":"true"},"createdTime":0}}
{"add":{"path":"0.parquet","partitionValues":{},"size":SIZE,"modificationTime":0,"dataChange":true,"stats":"{\"numRecords\":ROWS}","deletionVector":{"storageType":"i","pathOrInlineDv":"^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L","sizeInBytes":44,"cardinality":6}}}
"#
    .replace("FIELDS", &["shop", "amount"].map(field).join(","))
    .replace("SIZE", &file.metadata()?.len().to_string())
    .replace("ROWS", &SALES.to_string());
    fs::create_dir(folder.path().join("_delta_log"))?;
    fs::write(
        folder.path().join(format!("_delta_log/{:020}.json", 0)),
        log,
    )?;

    assert_sampled(
        &check_split(folder.path(), REVENUE).await?,
        "sales",
        SALES - 6,
    );
    Ok(())
}
