//! Each shape of query, with the rows that it ships.

use datafusion_eager::{Reason, explain, install};
use datafusion_eager_distributed_tests::postgres::Server;

use super::{Sessions, sent, shipped};
use crate::answer::Answer;
use crate::{Result, run, same};

/// `sales` has 600 rows on each of two shards, in 3 categories and 10 shops.
async fn sales() -> Result<Sessions> {
    let sessions = Sessions::new()?;
    let [east, west] = Server::both()?;
    let select = "SELECT id::bigint, chr(65 + id % 3) AS category, id % 10 AS shop,
        nullif(id % 7, 0) AS units, (id * 1.25)::numeric(12, 2) AS price, id / 8::float8 AS weight,
        date '2023-12-30' + id % 4 AS day";
    sessions.sharded("sales", 1200, select).await?;
    let none = format!("{select} FROM generate_series(1, 0) id");
    sessions.remote("no_sales", east, &none).await?;

    let shops = "SELECT id AS shop, 'town ' || id % 4 AS town FROM generate_series(0, 11) id";
    sessions.remote("east_shops", east, shops).await?;
    sessions.remote("west_shops", west, shops).await?;
    for (kind, name, select) in [
        ("TABLE", "shops", "SELECT * FROM east_shops"),
        ("TABLE", "recent", "SELECT * FROM sales_0 WHERE id < 50"),
        (
            "VIEW",
            "with_empty",
            "SELECT * FROM no_sales UNION ALL SELECT * FROM sales_1",
        ),
        (
            "VIEW",
            "with_local",
            "SELECT * FROM sales UNION ALL SELECT * FROM recent",
        ),
        (
            "VIEW",
            "by_side",
            "SELECT 'east' AS side, * FROM sales_0 UNION ALL SELECT 'west' AS side, * FROM sales_1",
        ),
    ] {
        sessions.create(kind, name, select).await?;
    }
    Ok(sessions)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn aggregates() -> Result {
    #[rustfmt::skip]
    let cases: &[(&str, &[usize])] = &[
        ("SELECT category, sum(units), sum(price), sum(weight) FROM sales GROUP BY category", &[3, 3]),
        ("SELECT category, count(*), count(units) FROM sales GROUP BY category", &[3, 3]),
        ("SELECT category, min(price), max(day), min(weight) FROM sales GROUP BY category", &[3, 3]),
        ("SELECT category, avg(units), avg(price), avg(weight) FROM sales GROUP BY category", &[3, 3]),
        ("SELECT count(*) FROM sales", &[1, 1]),
        ("SELECT sum(id), avg(price), min(units), max(weight) FROM sales", &[1, 1]),
        ("SELECT category, shop, sum(id) FROM sales GROUP BY ROLLUP (category, shop)", &[30, 30]),
        // Expressions and FILTER.
        ("SELECT id % 2, sum(id * 2 + units), sum(price * units) FROM sales GROUP BY 1", &[2, 2]),
        ("SELECT shop + 1, max(units * shop), avg(id - 5) FROM sales GROUP BY 1", &[10, 10]),
        ("SELECT sum(price * (1 - price)), avg(price * price) FROM sales", &[1, 1]),
        ("SELECT sum(CASE WHEN category = 'A' THEN 1 ELSE 0 END), sum(coalesce(units, 9)) FROM sales", &[1, 1]),
        ("SELECT category, count(*) FILTER (WHERE shop > 4), sum(price) FILTER (WHERE units IS NULL),
            min(id) FILTER (WHERE shop < 0) FROM sales GROUP BY category", &[3, 3]),
        ("SELECT category, sum(id) FROM sales WHERE category <> 'B' AND id < 600 GROUP BY 1", &[0, 2]),
        // The shards group by the operands of what they cannot compute.
        ("SELECT extract(year FROM day), sum(price) FROM sales GROUP BY 1", &[4, 4]),
        ("SELECT sum(price) FROM sales WHERE lower(category) = 'a'", &[3, 3]),
        ("SELECT count(*) FROM sales WHERE lower(category) = 'z'", &[3, 3]),
        ("SELECT bool_and(shop < 9), bit_or(shop) FROM sales", &[10, 10]),
        // No shard has 300 rows of a category.
        ("SELECT category, sum(id) FROM sales GROUP BY category HAVING count(*) > 300", &[3, 3]),
        ("SELECT DISTINCT category FROM sales", &[3, 3]),
        ("SELECT count(DISTINCT shop) FROM sales", &[10, 10]),
        ("SELECT category, count(DISTINCT shop), sum(price) FROM sales GROUP BY category", &[30, 30]),
        ("SELECT count(DISTINCT category), sum(DISTINCT shop), avg(id) FROM sales", &[30, 30]),
        ("SELECT max(total), avg(total) FROM (SELECT sum(id) AS total FROM sales GROUP BY shop)", &[10, 10]),
        ("SELECT (SELECT min(id) FROM sales), (SELECT max(id) FROM sales)", &[1, 1, 1, 1]),
        ("SELECT category, count(*), avg(price) FROM with_empty GROUP BY category", &[0, 3]),
        ("SELECT count(*), sum(id), min(id) FROM with_empty", &[0, 1]),
        ("SELECT count(*), sum(id), avg(price) FROM sales WHERE id < 0", &[0, 0]),
        ("SELECT category, count(*), avg(price), max(id) FROM with_local GROUP BY category", &[3, 3]),
        ("SELECT side, count(*) FROM by_side GROUP BY side", &[1, 1]),
        ("SELECT side, count(*) FROM by_side WHERE id < 600 GROUP BY side", &[0, 1]),
        ("SELECT DISTINCT side FROM by_side WHERE id < 600", &[0, 1]),
        ("SELECT category, sum(id) FROM by_side WHERE side = 'west' GROUP BY category", &[3]),
        // These need every row.
        ("SELECT category, stddev(weight) FROM sales WHERE shop = 1 GROUP BY category", &[60, 60]),
        ("SELECT sum(id / units) FROM sales WHERE shop = 1", &[60, 60]),
    ];
    sales().await?.check(cases).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn joins() -> Result {
    #[rustfmt::skip]
    let cases: &[(&str, &[usize])] = &[
        ("SELECT town, sum(price) FROM sales_0 JOIN shops USING (shop) GROUP BY town", &[10]),
        ("SELECT town, avg(price) FROM sales_0 JOIN west_shops USING (shop) GROUP BY town", &[10, 12]),
        ("SELECT town, count(*) FROM sales_0 JOIN west_shops USING (shop) GROUP BY town", &[10, 12]),
        ("SELECT town, max(id) FROM sales s, shops d WHERE s.shop = d.shop AND category = 'A' GROUP BY 1", &[10, 10]),
        ("SELECT town, count(*), count(id) FROM shops LEFT JOIN sales USING (shop) GROUP BY town", &[10, 10]),
        ("SELECT town, count(DISTINCT category) FROM sales JOIN shops USING (shop) GROUP BY town", &[30, 30]),
        ("SELECT town, min(weight) FROM with_local JOIN shops USING (shop) GROUP BY town", &[10, 10]),
        ("SELECT sum(a.units * b.id) FROM sales_0 a JOIN sales_1 b USING (shop)", &[10, 10]),
        ("SELECT count(*) FROM shops WHERE shop IN (SELECT shop FROM sales)", &[10, 10]),
        // Each shard has its own copy of the dimension.
        ("SELECT town, sum(price) FROM (
            SELECT town, price FROM sales_0 JOIN east_shops USING (shop) UNION ALL
            SELECT town, price FROM sales_1 JOIN west_shops USING (shop)) GROUP BY town", &[4, 4]),
        ("SELECT town, sum(price) FROM (
            SELECT town, price FROM sales_0 JOIN shops USING (shop) UNION ALL
            SELECT town, price FROM sales_1 JOIN shops USING (shop)) GROUP BY town", &[10, 10]),
        ("SELECT e.town, count(*), sum(id) FROM sales_0 s, east_shops e, shops d
            WHERE s.shop = e.shop AND e.town = d.town GROUP BY 1", &[4]),
        ("SELECT town, sum(total) FROM shops JOIN
            (SELECT shop, sum(units) AS total FROM sales_0 GROUP BY shop) t USING (shop) GROUP BY 1", &[10]),
        ("SELECT shop, (SELECT sum(id) FROM sales s WHERE s.shop = d.shop) FROM shops d", &[10, 10]),
    ];
    sales().await?.check(cases).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn queries_without_a_push() -> Result {
    #[rustfmt::skip]
    let cases: &[(&str, &[usize])] = &[
        ("SELECT * FROM sales", &[600, 600]),
        ("SELECT id FROM sales WHERE id BETWEEN 598 AND 602", &[2, 3]),
        ("SELECT side FROM by_side WHERE id IN (1, 2, 3, 4, 700)", &[1, 4]),
        ("SELECT id, town FROM sales JOIN shops USING (shop) WHERE price < 5", &[0, 4]),
        ("SELECT id FROM sales WHERE day = DATE '2024-01-01' AND category LIKE 'A%'", &[50, 50]),
        ("SELECT id FROM sales WHERE id > (SELECT max(id) - 2 FROM sales_1)", &[1, 600, 600]),
        ("SELECT count(*) FROM (SELECT id FROM sales_0 ORDER BY price DESC LIMIT 5) t JOIN shops ON id > shop", &[5]),
        ("SELECT t.* FROM (SELECT shop, count(*), 'sales_0' FROM sales_0 GROUP BY shop) t
            JOIN shops d ON t.shop = d.shop WHERE d.shop < 3", &[3]),
        ("SELECT id FROM (SELECT id, shop, random() AS r FROM sales_0) t JOIN shops USING (shop)
            WHERE r < 2 AND id < 7", &[7]),
        ("SELECT id FROM (SELECT id, shop, rank() OVER (PARTITION BY shop ORDER BY id) AS r FROM sales_0) t
            JOIN shops USING (shop) WHERE id < 20", &[20]),
        ("SELECT town FROM (SELECT DISTINCT shop FROM sales_0) t JOIN shops USING (shop)", &[10]),
        ("SELECT id FROM sales_0 WHERE id < 3 UNION SELECT id FROM sales_1 WHERE id < 602", &[2, 3]),
        ("(SELECT id FROM sales_0 ORDER BY id LIMIT 2) UNION ALL (SELECT id FROM sales_1 ORDER BY id LIMIT 3)", &[2, 3]),
        ("(SELECT shop + 1 FROM sales_0 ORDER BY price DESC LIMIT 2) UNION ALL
            (SELECT count(*) FROM sales_1 GROUP BY shop ORDER BY 1 LIMIT 3)", &[2, 3]),
        ("SELECT x FROM (SELECT id AS x FROM sales_0 UNION ALL SELECT id FROM no_sales) t JOIN shops ON x = shop
            WHERE x < 4", &[4]),
        ("SELECT c FROM (SELECT lower(category) AS c FROM sales_0 WHERE id < 2 UNION ALL
            SELECT lower(category) FROM sales_1 WHERE id < 603) GROUP BY c", &[2, 3]),
        ("SELECT id FROM sales_0 s WHERE id < 20 AND EXISTS (SELECT 1 FROM shops d WHERE d.shop = s.id)", &[20]),
        ("SELECT shop FROM shops WHERE shop NOT IN (SELECT units FROM sales WHERE id IN (1, 2, 700))", &[1, 2]),
        // One source has it all.
        ("SELECT town, count(*) FROM sales_0 s JOIN east_shops d ON s.shop = d.shop GROUP BY town", &[4]),
    ];
    sales().await?.check(cases).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn only_what_is_needed_is_sent() -> Result {
    let Sessions { eager, stock, .. } = sales().await?;
    let sql_of = async |ctx, sql| -> Result<Vec<String>> { Ok(sent(&run(ctx, sql).await?.1)) };

    let limited = sql_of(&eager, "SELECT shop FROM sales LIMIT 3").await?;
    let is_narrow = |sql: &String| sql.ends_with("LIMIT 3") && !sql.contains("price");
    assert!(
        limited.len() == 2 && limited.iter().all(is_narrow),
        "{limited:?}"
    );

    let having = "SELECT shop FROM sales GROUP BY shop HAVING sum(id) > 7777";
    let grouped = sql_of(&eager, having).await?.concat();
    assert!(
        grouped.contains("GROUP BY") && !grouped.contains("7777"),
        "{grouped}"
    );

    let whole = "SELECT shop, max(category) FROM sales_0 GROUP BY shop";
    assert_eq!(sql_of(&eager, whole).await?, sql_of(&stock, whole).await?);

    for switch in ["enabled", "shard_aggregation"] {
        eager.sql(&format!("SET eager.{switch} = false")).await?;
        assert_eq!(sql_of(&eager, having).await?, sql_of(&stock, having).await?);
        eager.sql(&format!("SET eager.{switch} = true")).await?;
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn refusals_are_explained() -> Result {
    let ctx = sales().await?.eager;
    let reasons = async |sql| -> Result<Vec<Option<Reason>>> {
        let explanation = explain(&ctx.sql(sql).await?).await?;
        let decisions = explanation.decisions().iter();
        let ours = decisions.filter(|decision| decision.rule() == "eager_shard_aggregation");
        Ok(ours.map(|decision| decision.reason().cloned()).collect())
    };
    let stateful = reasons("SELECT stddev(weight) FROM sales").await?;
    assert!(
        matches!(stateful[..], [Some(Reason::NotPortable(_))]),
        "{stateful:?}"
    );
    let star = "SELECT town, sum(id) FROM sales_0 JOIN west_shops USING (shop) GROUP BY town";
    assert_eq!(reasons(star).await?, [None, Some(Reason::Dimension)]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn other_ways_to_run_a_query() -> Result {
    let Sessions { eager, local, .. } = sales().await?;
    let sql = "SELECT category, sum(id) FROM sales WHERE shop < 5 GROUP BY category";
    let expected = Answer::of(&local, sql).await?;

    let optimized = eager.sql(sql).await?.into_optimized_plan()?;
    let again = eager.execute_logical_plan(optimized).await?;
    same(&expected, &Answer::of_frame(again).await?)?;

    let analyzed = Answer::of(&eager, &format!("EXPLAIN ANALYZE {sql}")).await?;
    assert!(analyzed.lines().concat().contains("GROUP BY"));

    install(&eager)?;
    let prepare = format!("PREPARE totals(int) AS {}", sql.replace('5', "$1"));
    eager.sql(&prepare).await?;
    let (answer, plan) = run(&eager, "EXECUTE totals(5)").await?;
    assert_eq!(shipped(&plan), [3, 3]);
    same(&expected, &answer)
}

/// The rules wait for a Parquet table's statistics, and then run in the query planner.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn a_dimension_in_parquet() -> Result {
    let sessions = sales().await?;
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("shops.parquet").display().to_string();
    let copy = format!("COPY shops TO '{path}'");
    sessions.local.sql(&copy).await?.collect().await?;
    for ctx in [&sessions.eager, &sessions.stock, &sessions.local] {
        ctx.register_parquet("filed", &path, Default::default())
            .await?;
    }
    let sql = "SELECT town, avg(price) FROM sales JOIN filed USING (shop) GROUP BY town";
    sessions.check(&[(sql, &[10, 10])]).await;
    Ok(())
}
