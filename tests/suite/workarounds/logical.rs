//! Faults in sessions, logical rules and expressions.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use std::panic::AssertUnwindSafe;

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{JoinType, LogicalPlanBuilder, lit};
use futures::FutureExt;

use super::Stock;
use crate::support::execute;
use crate::support::functions::sum_of_squares;
use crate::support::shops::integers;

const NUMBERS: &str = "CREATE TABLE t(k INT, v INT) AS VALUES (1, 0), (NULL, 1), (NULL, 2)";

#[tokio::test]
async fn boolean_case() -> Result<()> {
    let sql = "SELECT v FROM t WHERE CASE WHEN v <> 0 THEN 10 / v > 1 ELSE true END";
    Stock::after(NUMBERS)
        .await?
        .fails(sql, "Divide by zero")
        .await
}

#[tokio::test]
async fn changed_rows() -> Result<()> {
    let stock = Stock::after(NUMBERS).await?;
    execute(&stock.ctx, "DELETE FROM t WHERE v IN (SELECT k FROM t)").await?;
    stock.is_wrong("SELECT count(*) FROM t", &["2"]).await
}

#[tokio::test]
async fn dependencies() -> Result<()> {
    let tables = "CREATE TABLE t(a INT UNIQUE, b INT); INSERT INTO t VALUES (NULL, 1), (NULL, 2)";
    let sql = "SELECT a, count(*) FROM t GROUP BY a, b";
    Stock::after(tables)
        .await?
        .is_wrong(sql, &["NULL 1", "NULL 1"])
        .await
}

#[tokio::test]
async fn function_aliases() -> Result<()> {
    let stock = Stock::after("").await?;
    // The built-in lives on as `mean`.
    stock.ctx.register_udaf(sum_of_squares("avg"));
    let state = stock.ctx.state();
    let mut builder = SessionStateBuilder::new_from_existing(state.clone());
    // The functions come out of a hash map, so this order is one of those that occur.
    let functions = builder.aggregate_functions().get_or_insert_default();
    functions.sort_by_key(|function| !function.aliases().is_empty());
    let rebuilt = builder.build();
    assert_ne!(
        rebuilt.aggregate_functions()["avg"],
        state.aggregate_functions()["avg"]
    );
    Ok(())
}

#[tokio::test]
async fn leaf_projections() -> Result<()> {
    let table = "CREATE TABLE t AS SELECT value AS k, named_struct('a', value) AS s FROM range(2)";
    let sql = "SELECT k, s['a'] FROM (SELECT k + 10 AS k, s FROM t WHERE k > 0) x";
    Stock::after(table).await?.is_wrong(sql, &["11 1"]).await
}

#[tokio::test]
async fn null_safe_joins() -> Result<()> {
    let sql = "SELECT count(*) FROM t a JOIN t b ON (a.k IS NOT DISTINCT FROM b.k) \
               JOIN t c ON c.v = a.v";
    Stock::after(NUMBERS).await?.is_wrong(sql, &["5"]).await
}

#[tokio::test]
async fn nullability() -> Result<()> {
    let sql = "SELECT q, count(*) FROM (SELECT (k > 0) IS TRUE AS q FROM t LIMIT 5) GROUP BY q";
    let error = "Physical input schema should be the same";
    Stock::after(NUMBERS).await?.fails(sql, error).await
}

#[tokio::test]
async fn short_circuits() -> Result<()> {
    let sql = "SELECT v FROM t WHERE v <> 0 AND 10 / v > 1";
    Stock::after(NUMBERS)
        .await?
        .fails(sql, "Divide by zero")
        .await
}

#[tokio::test]
async fn union_filters() -> Result<()> {
    let sql = "SELECT * FROM (SELECT v AS w FROM (SELECT v FROM t UNION ALL SELECT v FROM t) \
               UNION ALL SELECT v FROM t) WHERE w > 1";
    let frame = Stock::after(NUMBERS).await?.ctx.sql(sql).await?;
    let plan = frame.into_optimized_plan()?.to_string();
    assert!(plan.contains("Filter: v >"), "{plan}");
    Ok(())
}

#[tokio::test]
async fn union_metadata() -> Result<()> {
    let stock = Stock::after("").await?;
    let table = |name: &str| {
        let batch = RecordBatch::try_from_iter([(name, integers(0..1))])?;
        let metadata = HashMap::from([("owner".to_owned(), name.to_owned())]);
        let schema = batch.schema().as_ref().clone().with_metadata(metadata);
        let frame = stock.ctx.read_batch(batch.with_schema(Arc::new(schema))?)?;
        Result::<_>::Ok(frame.into_unoptimized_plan())
    };
    let owner = |left, right| {
        let (left, on) = (LogicalPlanBuilder::from(table(left)?), [lit(true)]);
        let join = left.join_on(table(right)?, JoinType::Left, on)?;
        Result::<_>::Ok(join.schema().metadata()["owner"].clone())
    };
    assert_ne!(owner("a", "b")?, owner("b", "a")?);
    Ok(())
}

#[tokio::test]
async fn zoned_constants() -> Result<()> {
    let hour = |zone| {
        let constant = format!("arrow_cast(0, 'Timestamp(Second, Some(\"{zone}\"))')");
        format!("date_part('hour', CASE WHEN v = 0 THEN {constant} END)")
    };
    let (a, b) = (hour("+01:00"), hour("+05:00"));
    let sql = format!("SELECT {a} AS a, {b} AS b FROM t WHERE k = 1");
    Stock::after(NUMBERS).await?.is_wrong(&sql, &["1 5"]).await
}

#[tokio::test]
async fn prepared_plans() -> Result<()> {
    let stock = Stock::after("CREATE TABLE t(a INT, b INT)").await?;
    let prepare = stock
        .ctx
        .sql("PREPARE p AS SELECT DISTINCT ON (a) b FROM t ORDER BY a, b");
    assert!(AssertUnwindSafe(prepare).catch_unwind().await.is_err());
    Ok(())
}

#[tokio::test]
async fn window_keys() -> Result<()> {
    let stock = Stock::after(
        "CREATE TABLE t(id INT NOT NULL, k INT, v BIGINT) AS VALUES (0, 0, 1), (1, 0, 0)",
    )
    .await?;
    let sql = "SELECT row_number() OVER (PARTITION BY id ORDER BY \
               CASE WHEN v <= (SELECT max(v) FROM t) THEN k ELSE CAST(id AS BIGINT) END, \
               CASE WHEN v <> id THEN v ELSE 0 END) FROM t";
    stock
        .fails(sql, "does not satisfy order requirements")
        .await
}

#[tokio::test]
async fn constant_filters() -> Result<()> {
    let sql = "SELECT count(*) FROM t HAVING (SELECT max(v) FROM t) > 9";
    Stock::after(NUMBERS).await?.is_wrong(sql, &[]).await
}
