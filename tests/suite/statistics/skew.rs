//! Estimates where a few keys have most of the rows, and of HAVING.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::prelude::SessionContext;

use crate::support::answer::Answer;
use crate::support::store::{Store, URL};
use crate::support::{Mode, execute, explain};

/// Half of the sales are of ten items, which are all green. One item in 50 has each colour.
async fn session(items: usize, in_memory: bool) -> Result<SessionContext> {
    let ctx = Arc::new(Store::default())
        .bare_session(Mode::Default)
        .await?;
    let sales = format!(
        "SELECT CAST(CASE WHEN value % 2 = 0 THEN value / 2 % 10 * 350 + 7 \
         ELSE value / 2 * 7919 % {items} END AS INT) AS item, value / 3 % 100 AS shop, value % 11 AS amount \
         FROM range(300000)"
    );
    let items = format!(
        "SELECT value AS id, CASE value % 50 WHEN 7 THEN 'green' WHEN 8 THEN 'red' ELSE 'other' END \
         AS colour FROM range({items})"
    );
    let shops = "SELECT value AS id FROM range(100)".to_owned();
    for (name, rows) in [("sales", sales), ("items", items), ("shops", shops)] {
        let script = match in_memory {
            true => format!("CREATE TABLE {name} AS {rows}"),
            false => format!(
                "COPY ({rows}) TO '{URL}/{name}.parquet'; \
                 CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{URL}/{name}.parquet'"
            ),
        };
        execute(&ctx, &script).await?;
    }
    execute(&ctx, "SET eager.aggregation = false").await?;
    Ok(ctx)
}

/// The larger of the estimate over the truth and its inverse, for the rows of three joined tables.
async fn q_error(ctx: &SessionContext, from: &str) -> Result<f64> {
    let sql = format!("SELECT count(*) FROM {from}");
    let explanation = explain(ctx, &sql).await?;
    let order = explanation
        .decisions()
        .iter()
        .find_map(|decision| decision.order());
    let estimate = order
        .and_then(|order| order.joins.last())
        .expect("a join order")
        .rows;
    let truth: f64 = Answer::of(ctx, &sql).await?.lines()[0]
        .parse()
        .expect("a count");
    Ok((estimate / truth).max(truth / estimate))
}

#[tokio::test]
async fn a_join_is_large_just_if_the_filter_keeps_the_common_keys() -> Result<()> {
    // The sample of the larger dimension lacks most of the common items.
    for (items, in_memory) in [(5_000, false), (150_000, false), (150_000, true)] {
        let ctx = session(items, in_memory).await?;
        for colour in ["green", "red"] {
            let from = format!(
                "sales JOIN shops ON shop = shops.id JOIN items ON item = items.id WHERE colour = '{colour}'"
            );
            let error = q_error(&ctx, &from).await?;
            assert!(error < 1.5, "{items} items, {colour}: off by {error}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn having_is_estimated_from_what_is_aggregated() -> Result<()> {
    let ctx = Mode::Default.session().await?;
    let tables = "CREATE TABLE shops AS SELECT value AS id FROM range(10000); \
                  CREATE TABLE sales AS SELECT r % 10000 AS shop, r / 10000 % 50 AS amount \
                  FROM (SELECT (value * value % 1000003 * 7919 + value) % 999983 AS r FROM range(80000))";
    execute(&ctx, tables).await?;
    for test in [
        "sum(amount) > 400",
        "sum(amount) > 50",
        "count(*) >= 15",
        "avg(amount) < 14",
        "max(amount) < 30",
    ] {
        let from = format!(
            "(SELECT shop FROM sales GROUP BY shop HAVING {test}) \
             JOIN shops a ON shop = a.id JOIN shops b ON shop = b.id"
        );
        let error = q_error(&ctx, &from).await?;
        assert!(error < 5.0, "{test}: off by {error}");
    }
    Ok(())
}
