//! Faults in physical rules, operators and scans.

use datafusion::error::Result;

use super::{PANICS, Stock};

/// Statements that make a Parquet table of each name, with a file for each of its queries.
fn parquet(tables: &[(&str, &[&str])]) -> String {
    let mut script = String::new();
    for (name, files) in tables {
        for (index, rows) in files.iter().enumerate() {
            script += &format!("COPY ({rows}) TO 'DIR/{name}/{index}.parquet';");
        }
        script +=
            &format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION 'DIR/{name}/';");
    }
    script
}

/// Rows in two partitions, so that an aggregate of them takes two steps.
const TWICE: &str = "CREATE TABLE t(k INT, v INT) AS VALUES (1, 4), (1, 5); \
                     CREATE VIEW twice AS SELECT * FROM t UNION ALL SELECT * FROM t";

#[tokio::test]
async fn aggregate_bounds() -> Result<()> {
    let files = [0, 10, 20, 30].map(|n| format!("SELECT value + {n} AS a FROM range(20000)"));
    let tables = parquet(&[("m", &files.each_ref().map(String::as_str))]);
    let sql = "SELECT min(a), max(a + 1) FROM m WHERE a % 7 <> 3";
    Stock::after(&tables)
        .await?
        .is_wrong(sql, &["0 20030"])
        .await
}

#[tokio::test]
async fn distinct_xor() -> Result<()> {
    let sql = "SELECT k, bit_xor(DISTINCT v), count(*) FROM twice GROUP BY k";
    Stock::after(TWICE)
        .await?
        .fails(sql, "column types must match")
        .await
}

#[tokio::test]
async fn file_partitions() -> Result<()> {
    let mut script = "SET datafusion.execution.target_partitions = 3; \
        SET datafusion.optimizer.preserve_file_partitions = 1; \
        SET datafusion.optimizer.hash_join_single_partition_threshold = 0; \
        SET datafusion.optimizer.hash_join_single_partition_threshold_rows = 0;"
        .to_owned();
    for (name, range) in [("a", "0, 3"), ("b", "1, 4")] {
        let format = "STORED AS PARQUET PARTITIONED BY (k)";
        script += &format!(
            "COPY (SELECT value AS v, 'p' || value AS k FROM range({range})) TO 'DIR/{name}/' {format}; \
             CREATE EXTERNAL TABLE {name} (v BIGINT, k VARCHAR) {format} LOCATION 'DIR/{name}/';"
        );
    }
    let sql = "SELECT count(*) FROM a JOIN b ON a.k = b.k";
    Stock::after(&script).await?.is_wrong(sql, &["2"]).await
}

#[tokio::test]
async fn loop_join_guards() -> Result<()> {
    let script = "CREATE TABLE t AS SELECT value AS k FROM range(4)";
    let sql = "SELECT l.k FROM t l JOIN t r ON l.k < CASE WHEN r.k > l.k THEN 6 / r.k END";
    Stock::after(script)
        .await?
        .fails(sql, "Divide by zero")
        .await
}

#[tokio::test]
async fn sunk_projections() -> Result<()> {
    let script = "SET datafusion.execution.target_partitions = 1; \
        CREATE TABLE t AS SELECT value AS a, value AS b, value AS c FROM range(4)";
    let sql = "SELECT b, (a + c) / b FROM t WHERE b <> 0";
    Stock::after(script)
        .await?
        .fails(sql, "Divide by zero")
        .await
}

#[tokio::test]
async fn merge_join_filters() -> Result<()> {
    let script = "SET datafusion.optimizer.prefer_hash_join = false; \
        CREATE TABLE l AS SELECT value AS k, value AS y FROM range(4); \
        CREATE TABLE r AS SELECT value AS k, 2 AS z FROM range(4)";
    let sql = "SELECT l.k, r.k FROM l JOIN r ON l.k = r.k AND l.y < r.z";
    Stock::after(script).await?.fails(sql, PANICS).await
}

#[tokio::test]
async fn namesakes() -> Result<()> {
    let tables = parquet(&[
        (
            "a",
            &["SELECT value AS id, value + 1000000 AS b, value % 50 AS c FROM range(20000)"],
        ),
        ("b", &["SELECT value + 1000000 AS id FROM range(20000)"]),
        ("c", &["SELECT value AS id FROM range(50)"]),
        ("d", &["SELECT value + 1000000 AS id FROM range(10)"]),
    ]);
    let sql = "SELECT count(a.id + b.id) \
               FROM a JOIN b ON a.b = b.id JOIN c ON a.c = c.id JOIN d ON d.id = b.id";
    Stock::after(&tables).await?.is_wrong(sql, &["10"]).await
}

#[tokio::test]
async fn nan_bounds() -> Result<()> {
    let tables = parquet(&[
        ("d", &["SELECT 'NaN'::double AS h"]),
        (
            "f",
            &["SELECT CASE WHEN value = 1 THEN 'NaN'::double ELSE value END AS g FROM range(100)"],
        ),
    ]);
    let sql = "SELECT count(*) FROM d JOIN f ON g = h";
    Stock::after(&tables).await?.is_wrong(sql, &["1"]).await
}

#[tokio::test]
async fn piecewise_join() -> Result<()> {
    let script = "SET datafusion.optimizer.enable_piecewise_merge_join = true; \
        SET datafusion.execution.target_partitions = 1; \
        CREATE TABLE l(a INT) AS VALUES (3), (1), (2), (5), (4); \
        CREATE TABLE r(b INT) AS VALUES (2), (6), (4)";
    let sql =
        "SELECT a, b FROM r JOIN (SELECT * FROM l ORDER BY a LIMIT 9) l ON a > b ORDER BY a, b";
    Stock::after(script)
        .await?
        .is_wrong(sql, &["3 2", "4 2", "5 2", "5 4"])
        .await
}

#[tokio::test]
async fn pinned_columns() -> Result<()> {
    let stock = Stock::after(
        "CREATE TABLE l AS SELECT value AS id FROM range(4); \
         COPY (SELECT 10 AS amount) TO 'DIR/sales/month=03/a.parquet'; \
         CREATE EXTERNAL TABLE sales (amount BIGINT, month BIGINT) \
         STORED AS PARQUET PARTITIONED BY (month) LOCATION 'DIR/sales/'",
    )
    .await?;
    let padded = "SELECT k, l.id FROM l LEFT JOIN (SELECT id, 1 AS k FROM l WHERE id > 1) r \
                  ON l.id = r.id ORDER BY k, l.id";
    stock
        .is_wrong(padded, &["1 2", "1 3", "NULL 0", "NULL 1"])
        .await?;
    stock
        .is_wrong("SELECT amount FROM sales WHERE month = 3", &["10"])
        .await
}

#[tokio::test]
async fn repeated_sorts() -> Result<()> {
    let sql = "SELECT k, last_value(v ORDER BY v, v) FROM twice GROUP BY k";
    Stock::after(TWICE).await?.fails(sql, PANICS).await
}

#[tokio::test]
async fn scan_functions() -> Result<()> {
    let table = parquet(&[("t", &["SELECT value AS k FROM range(1125)"])]);
    Stock::after(&format!(
        "{table} SET datafusion.execution.batch_size = 1000"
    ))
    .await?
    .fails("SELECT file_row_index() * k FROM t", "source dependent")
    .await
}

#[tokio::test]
async fn computed_keys() -> Result<()> {
    let table = "CREATE TABLE t AS SELECT value AS k, named_struct('a', value) AS s FROM range(3)";
    let sql = "SELECT count(*) FROM t JOIN t u ON t.k = u.s['a'] + 1";
    Stock::after(table)
        .await?
        .fails(sql, "No field named")
        .await
}

#[tokio::test]
async fn sorted_grouping_sets() -> Result<()> {
    let script = "SET datafusion.execution.target_partitions = 1; SET datafusion.execution.batch_size = 8; \
        COPY (SELECT value AS id, value % 2 AS k, 100 - value AS x FROM range(40)) TO 'DIR/s.parquet'; \
        CREATE EXTERNAL TABLE s(id BIGINT, k BIGINT, x BIGINT) STORED AS PARQUET LOCATION 'DIR/s.parquet' WITH ORDER (id)";
    let sql = "SELECT count(*) FROM (SELECT id FROM (SELECT id, k, x FROM s GROUP BY GROUPING SETS ((id, k), (id, x))) GROUP BY id)";
    Stock::after(script).await?.is_wrong(sql, &["40"]).await
}

#[tokio::test]
async fn dictionary_casts() -> Result<()> {
    let table = "CREATE TABLE t AS SELECT arrow_cast(c, 'Dictionary(Int32, Utf8)') AS c \
                 FROM (VALUES ('1'), ('n/a')) v(c)";
    let sql = "SELECT CAST(c AS INT) FROM t WHERE c <> 'n/a'";
    Stock::after(table).await?.fails(sql, "'n/a'").await
}

#[tokio::test]
async fn filtered_totals() -> Result<()> {
    let table = "CREATE TABLE t AS SELECT value AS k FROM range(3)";
    let sql = "SELECT count(*) FILTER (WHERE n = 1) FROM (SELECT count(*) AS n FROM t)";
    Stock::after(table)
        .await?
        .fails(sql, "does not match")
        .await
}

#[tokio::test]
async fn zoned_bounds() -> Result<()> {
    let tables = "COPY (SELECT arrow_cast(0, 'Timestamp(ms, \"-05:00\")') AS at FROM range(100)) \
                  TO 'DIR/t.parquet'; \
                  CREATE EXTERNAL TABLE t (at TIMESTAMP) STORED AS PARQUET LOCATION 'DIR/t.parquet'; \
                  CREATE TABLE z AS SELECT TIMESTAMP '1970-01-01' AT TIME ZONE '-05:00' AS at";
    Stock::after(tables)
        .await?
        .is_wrong("SELECT count(*) FROM z JOIN t ON z.at = t.at", &["100"])
        .await
}
