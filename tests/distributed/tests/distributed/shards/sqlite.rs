//! SQLite shards, which get only what all SQL databases compute alike.

use datafusion_eager::{Reason, explain};
use datafusion_eager_distributed_tests::sqlite::Sqlite;

use super::{Sessions, sent};
use crate::{Result, run};

/// The view `t` of the shards `t_0` and `t_1`, with 60 rows each. Besides `id` and its
/// parity `k` they have these `columns`, whose `values` may use `id`. Each shard also has
/// a copy of the local table `names`.
async fn shards(columns: &str, values: &str) -> Result<Sessions> {
    let sessions = Sessions::new()?;
    for (index, first) in [0, 60].into_iter().enumerate() {
        let database = Sqlite::with(&format!(
            "CREATE TABLE part (id INTEGER NOT NULL, k INT, {columns});
            WITH RECURSIVE ids (id) AS (SELECT {first} UNION ALL SELECT id + 1 FROM ids LIMIT 60)
            INSERT INTO part SELECT id, id % 2, {values} FROM ids;
            CREATE TABLE parities (k INT, name TEXT, odd BOOLEAN);
            INSERT INTO parities VALUES (0, 'even', false), (1, 'odd', true)"
        ))?;
        for (here, there) in [("t", "part"), ("names", "parities")] {
            let table = database.table(there).await?;
            sessions.register(&format!("{here}_{index}"), table).await?;
        }
    }
    let union = "SELECT * FROM t_0 UNION ALL SELECT * FROM t_1";
    sessions.create("VIEW", "t", union).await?;
    let names = "SELECT * FROM names_0";
    sessions.create("TABLE", "names", names).await?;
    Ok(sessions)
}

/// An expression that goes through the JSON `values` in turn, as `id` rises.
fn cycle(values: &str) -> String {
    format!("'[{values}]' ->> (id % json_array_length('[{values}]'))")
}

#[tokio::test(flavor = "multi_thread")]
async fn integers_are_filtered_and_aggregated() -> Result {
    let sessions = shards(
        "units INT, note TEXT",
        "nullif(id % 5, 0), nullif(id % 3, 0)",
    )
    .await?;
    #[rustfmt::skip]
    let cases: &[(&str, &[usize])] = &[
        ("SELECT k, count(*), count(units), count(note), sum(units), avg(units), min(units), max(id)
            FROM t GROUP BY k", &[2, 2]),
        ("SELECT count(*), sum(id), avg(id), min(units) FROM t", &[1, 1]),
        ("SELECT count(*), sum(id), min(units) FROM t WHERE id < 0", &[0, 0]),
        ("SELECT units, sum(id) FILTER (WHERE k = 1), sum(CASE WHEN id > 70 THEN 1 ELSE 0 END)
            FROM t GROUP BY units", &[5, 5]),
        ("SELECT id, count(*) FROM t WHERE id < 3 GROUP BY id", &[0, 3]),
        ("SELECT units * 2, count(*) FROM t GROUP BY 1", &[5, 5]),
        ("SELECT count(DISTINCT units) FROM t", &[5, 5]),
        ("SELECT k, sum(id) FROM t GROUP BY k HAVING count(*) > 30", &[2, 2]),
        ("SELECT id FROM t WHERE id BETWEEN 58 AND 62", &[2, 3]),
        ("SELECT id FROM t WHERE id IN (1, 2, 3, 4, 70) OR units > id", &[1, 4]),
        ("SELECT id FROM t WHERE units NOT IN (1, 2, 3, 9)", &[12, 12]),
        ("SELECT id FROM t WHERE units IS NULL AND note IS NOT NULL", &[8, 8]),
        ("SELECT name, sum(id) FROM t JOIN names USING (k) GROUP BY name", &[2, 2]),
    ];
    sessions.check(cases).await;

    let limited = sent(&run(&sessions.eager, "SELECT k FROM t LIMIT 3").await?.1);
    let is_narrow = |sql: &&String| sql.ends_with("LIMIT 3") && !sql.contains("units");
    assert_eq!(limited.iter().filter(is_narrow).count(), 2, "{limited:?}");
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn text_is_compared_on_the_coordinator() -> Result {
    let word = cycle(r#""apple", "Apple", "apple ", "APPLY""#);
    let columns = "word TEXT, folded TEXT COLLATE NOCASE, trimmed TEXT COLLATE RTRIM, code STRING";
    let sessions = shards(columns, &format!("{word}, {word}, {word}, id % 3")).await?;
    #[rustfmt::skip]
    let cases = &[
        ("SELECT count(*) FROM t WHERE word LIKE 'app%'", "60", "LIKE"),
        ("SELECT count(*) FROM t WHERE folded = 'apple'", "30", "WHERE"),
        ("SELECT count(*) FROM t WHERE folded <> 'apple'", "90", "WHERE"),
        ("SELECT count(*) FROM t WHERE trimmed IN ('apple', 'a', 'b', 'c')", "30", "WHERE"),
        ("SELECT count(*) FROM t WHERE code = '01'", "0", "WHERE"),
        ("SELECT count(*) FILTER (WHERE folded = 'apple') FROM t", "30", "CASE"),
        ("SELECT count(DISTINCT folded), count(DISTINCT trimmed) FROM t", "4 4", "GROUP BY"),
        ("SELECT max(n) FROM (SELECT count(*) AS n FROM t GROUP BY folded)", "30", "GROUP BY"),
        ("SELECT min(folded), max(folded) = 'apple ' FROM t", "APPLY true", "min("),
    ];
    sessions.check_withheld(cases).await;

    let query = "SELECT folded, count(*) FROM t GROUP BY folded";
    let explanation = explain(&sessions.eager.sql(query).await?).await?;
    let mut reasons = explanation.decisions().iter().map(|d| d.reason());
    let is_explained = reasons.any(|reason| matches!(reason, Some(Reason::NotPortable(_))));
    assert!(is_explained, "{explanation}");
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn integers_wrap() -> Result {
    let values = "9223372036854775807 - id, -9223372036854775808 + id, 9007199254740993";
    let sessions = shards("big BIGINT, low BIGINT NOT NULL, odd BIGINT", values).await?;
    #[rustfmt::skip]
    let pushed = &[
        ("SELECT sum(odd) FROM t", "1080863910568919160", "sum("),
        ("SELECT sum(big), sum(low) FROM t", "-7260 7140", "sum("),
        ("SELECT max(big), min(low) FROM t", "9223372036854775807 -9223372036854775808", "max("),
        ("SELECT count(*) FROM t WHERE odd > 9007199254740992", "120", "WHERE"),
    ];
    sessions.check_sent(pushed).await;
    #[rustfmt::skip]
    let kept = &[
        ("SELECT count(*) FROM t WHERE big + 2 < 0", "2", "+"),
        ("SELECT sum(big * 2) FROM t", "-14520", "*"),
    ];
    sessions.check_withheld(kept).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_integer_column_holds_other_things() -> Result {
    let digits = cycle(r#""9", "10", "010""#);
    let mixed = cycle(r#"1, 1.5, "", "n/a", 5000000000, null"#);
    let sessions = shards("digits LONG TEXT, mixed INT", &format!("{digits}, {mixed}")).await?;
    #[rustfmt::skip]
    let cases = &[
        ("SELECT count(*) FROM t WHERE digits > 9", "80", "WHERE"),
        ("SELECT count(*) FROM t WHERE digits IN (10, 11, 12, 13)", "80", "WHERE"),
        ("SELECT min(digits), max(digits), sum(digits) FROM t", "9 10 1160", "min("),
        ("SELECT count(DISTINCT digits) FROM t", "2", "GROUP BY"),
        ("SELECT count(*) FROM t WHERE mixed = 1", "40", "WHERE"),
        ("SELECT count(*) FROM t WHERE mixed IS NULL", "80", "WHERE"),
        ("SELECT count(mixed), sum(mixed), avg(mixed), max(mixed) FROM t", "40 40 1 1", "sum("),
    ];
    sessions.check_sent(cases).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn dates_are_text_and_booleans_are_numbers() -> Result {
    let day = cycle(r#""2024-01-09", "2024-1-9", "2024-01-10", "never""#);
    let at = cycle(r#""2024-01-01T05:00:00", "2024-01-01 06:00:00", "2024-01-01 09:00:00+05:00""#);
    let columns = "day DATE, at TIMESTAMP, flag BOOLEAN";
    let sessions = shards(columns, &format!("{day}, {at}, id % 3")).await?;
    #[rustfmt::skip]
    let kept = &[
        ("SELECT count(*) FROM t WHERE day = DATE '2024-01-09'", "60", "WHERE"),
        ("SELECT count(*) FROM t WHERE day IS NULL", "30", "WHERE"),
        ("SELECT count(day) FROM t", "90", "count("),
        ("SELECT max(day) FROM t", "2024-01-10", "max("),
        ("SELECT count(*) FROM t WHERE at < '2024-01-01T05:30:00'", "80", "WHERE"),
        ("SELECT min(at) FROM t", "2024-01-01T04:00:00", "min("),
        ("SELECT count(*) FROM t WHERE flag = (k = 1)", "60", "WHERE"),
    ];
    sessions.check_withheld(kept).await;
    let grouped: &[(&str, &[usize])] = &[
        ("SELECT day, count(*) FROM t GROUP BY day", &[4, 4]),
        ("SELECT flag, max(at) FROM t GROUP BY flag", &[3, 3]),
    ];
    sessions.check(grouped).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn decimals_are_floats_and_floats_have_no_nan() -> Result {
    let values = "0.104, '90071992547409.93', iif(id % 2, 9e999, -9e999)";
    let sessions = shards("price DECIMAL, large DECIMAL TEXT, far REAL", values).await?;
    #[rustfmt::skip]
    let cases = &[
        ("SELECT sum(price), sum(large) FROM t", "12.00 10808639105689191.60", "sum("),
        ("SELECT sum(price * price) FROM t", "1.2000", "*"),
        ("SELECT count(*) FROM t WHERE price = CAST(0.1 AS DECIMAL(20, 2))", "120", "WHERE"),
        ("SELECT sum(far) FROM t", "NaN", "sum("),
    ];
    sessions.check_withheld(cases).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn parts_that_lie_in_one_shard() -> Result {
    #[rustfmt::skip]
    let cases: &[(&str, &[usize])] = &[
        ("SELECT odd, sum(id) FROM (
            SELECT odd, id FROM t_0 a JOIN names_0 b ON a.k = b.k UNION ALL
            SELECT odd, id FROM t_1 LEFT JOIN names_1 USING (k) WHERE id > 70) GROUP BY odd", &[2, 2]),
        ("SELECT side, count(*) FROM (SELECT 'east' AS side, * FROM t_0 UNION ALL
            SELECT 'west' AS side, * FROM t_1) WHERE id < 60 GROUP BY side", &[0, 1]),
        ("SELECT a.id FROM t_0 a JOIN t_0 b ON a.id = b.id + 1 JOIN names n ON n.k = b.k WHERE b.id < 4", &[4]),
        ("SELECT n.name, count(*) FROM t_0 a, names_0 b, names n WHERE a.k = b.k AND b.name = n.name GROUP BY 1", &[60]),
        // These are sent as they were written.
        ("SELECT count(*) FROM ((SELECT id FROM t_0 LIMIT 2) UNION ALL (SELECT id FROM t_1 LIMIT 3))", &[2, 3]),
        ("SELECT DISTINCT units FROM t_0 UNION ALL SELECT DISTINCT k FROM t_1", &[2, 5]),
        ("SELECT name, id FROM (SELECT id, k FROM t_0 ORDER BY units DESC, id LIMIT 4) s JOIN names USING (k)", &[4]),
        ("SELECT name, count(*) FROM (SELECT k FROM t_0 UNION ALL SELECT k FROM names_0) s
            JOIN names USING (k) GROUP BY name", &[62]),
        ("SELECT id FROM t_0 WHERE k IN (SELECT k FROM names_0 WHERE odd) UNION ALL SELECT id FROM t_1", &[30, 60]),
        ("SELECT name, r FROM (SELECT k, rank() OVER (ORDER BY id) AS r FROM t_0) s JOIN names USING (k) WHERE r < 3", &[60]),
        ("(SELECT id FROM t_0 ORDER BY id LIMIT 2) UNION ALL (SELECT id FROM t_1 ORDER BY id LIMIT 3)", &[2, 3]),
        ("SELECT name, total FROM (SELECT k, sum(units) AS total FROM t_0 GROUP BY k) s
            JOIN names USING (k) WHERE total > 0", &[2]),
    ];
    shards("units INT", "id % 5").await?.check(cases).await;
    Ok(())
}

/// SQLite limits how deep an expression can be.
#[tokio::test(flavor = "multi_thread")]
async fn a_deep_condition_stays_on_the_coordinator() -> Result {
    let sessions = shards("units INT", "id % 5").await?;
    let tests: Vec<_> = (0..40)
        .map(|n| format!("id > {n} AND units = {n}"))
        .collect();
    let sql = format!("SELECT count(*) FROM t WHERE {}", tests.join(" OR "));
    sessions.check_withheld(&[(&sql, "115", " OR ")]).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_host_can_opt_in() -> Result {
    let sessions = shards("word TEXT", &cycle(r#""a", "b", "c""#)).await?;
    let sql = "SELECT word, count(*) FROM t WHERE word <> 'c' GROUP BY word";
    sessions.check(&[(sql, &[60, 60])]).await;
    let opt_in = "SET eager.assume_postgres = true";
    sessions.eager.sql(opt_in).await?;
    sessions.check(&[(sql, &[2, 2])]).await;
    Ok(())
}
