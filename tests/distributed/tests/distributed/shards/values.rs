//! Values and names that PostgreSQL and DataFusion treat differently.

use datafusion_eager_distributed_tests::postgres::Server;

use super::Sessions;
use crate::Result;

async fn check(select: &str, cases: &[(&str, &[usize])]) -> Result {
    let sessions = Sessions::new()?;
    sessions.sharded("t", 120, select).await?;
    sessions.check(cases).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn integers_wrap() -> Result {
    let select = "SELECT id % 2 AS k, 9223372036854775807 - id AS big, 2147483647 - id AS middle,
        (32767 - id % 3)::smallint AS small";
    #[rustfmt::skip]
    let cases: &[(&str, &[usize])] = &[
        ("SELECT k, sum(big), sum(-1 - big), sum(middle), sum(small), avg(big) FROM t GROUP BY k", &[2, 2]),
        ("SELECT sum(big * big * big + 1), sum(middle * middle), sum(small + small) FROM t", &[1, 1]),
        ("SELECT min(big + 7), max(middle + middle), max(big * -3) FROM t", &[1, 1]),
        ("SELECT small * small, count(*) FROM t GROUP BY 1", &[3, 3]),
        ("SELECT big FROM t WHERE big + k + k + k + k < 0", &[0, 2]),
        ("SELECT (0 - middle) % 3, sum((0 - middle) / 7) FROM t GROUP BY 1", &[3, 3]),
    ];
    check(select, cases).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn decimals_keep_every_digit() -> Result {
    let select = "SELECT id % 2 AS k, (id / -7.0)::numeric(9, 3) AS short,
        (7e27 + id)::numeric(38, 0) AS long, round(7e7 + id / 3::numeric(30, 20), 20) AS bare";
    #[rustfmt::skip]
    let cases: &[(&str, &[usize])] = &[
        ("SELECT k, sum(short), avg(short), min(short), max(short * short) FROM t GROUP BY k", &[2, 2]),
        ("SELECT k, sum(long), avg(long), max(long) FROM t GROUP BY k", &[2, 2]),
        ("SELECT sum(bare), avg(bare), min(bare) FROM t", &[1, 1]),
        ("SELECT short FROM t WHERE short > -0.3", &[0, 3]),
    ];
    check(select, cases).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn columns_that_are_never_null() -> Result {
    let sessions = Sessions::new()?;
    for (name, server) in ["east", "west"].into_iter().zip(Server::both()?) {
        let create = "CREATE TABLE required (word text NOT NULL, amount int NOT NULL);
            INSERT INTO required SELECT chr(65 + id % 2), id % 3 FROM generate_series(1, 60) id";
        server.execute(create).await?;
        sessions
            .register(name, server.table("required").await?)
            .await?;
    }
    let sql = "SELECT word, amount, count(*) FROM (SELECT * FROM east UNION ALL SELECT * FROM west)
        GROUP BY word, amount";
    sessions.check(&[(sql, &[6, 6])]).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn floats() -> Result {
    let select = "SELECT id % 6 AS k, (id % 3 / 10.0)::real AS single,
        ('{NaN, 0, -0, Infinity, 1.5, NULL}'::float8[])[id % 6 + 1] AS odd";
    #[rustfmt::skip]
    let cases: &[(&str, &[usize])] = &[
        ("SELECT min(odd), max(odd), sum(odd), count(odd), max(single) FROM t", &[1, 1]),
        ("SELECT k, sum(odd), avg(odd), sum(single) FROM t GROUP BY k", &[6, 6]),
        ("SELECT count(*) FROM t GROUP BY odd", &[5, 5]),
        ("SELECT k FROM t WHERE odd = 0", &[20, 20]),
        ("SELECT k FROM t WHERE odd > 1", &[30, 30]),
        ("SELECT count(*) FROM t WHERE single = CAST(0.1 AS real)", &[3, 3]),
        ("SELECT k FROM t WHERE odd = CAST('NaN' AS double)", &[60, 60]),
        ("SELECT CAST(odd AS text), count(*) FROM t GROUP BY 1", &[60, 60]),
    ];
    check(select, cases).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn text_is_ordered_by_its_bytes() -> Result {
    let select =
        r#"SELECT id % 2 AS k, ('{a, B, é, Z}'::text[])[id % 4 + 1] COLLATE "und-x-icu" AS word"#;
    #[rustfmt::skip]
    let cases: &[(&str, &[usize])] = &[
        ("SELECT min(word), max(word) FROM t", &[4, 4]),
        ("SELECT k, min(word), count(*), max(word) FILTER (WHERE word <> 'é') FROM t GROUP BY k", &[4, 4]),
        ("SELECT count(*) FROM t WHERE word < 'a'", &[4, 4]),
        ("SELECT k FROM t WHERE word BETWEEN 'B' AND 'Z'", &[60, 60]),
        ("SELECT k FROM t WHERE word = 'é'", &[15, 15]),
    ];
    check(select, cases).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn types_that_only_look_plain() -> Result {
    let select = "SELECT md5((id % 2)::text)::uuid AS token, 'a'::char(3) AS padded,
        id % 2 = 0 AS flag, timestamp '2024-01-01' + id * interval '1 microsecond' AS at,
        timestamptz '2024-01-01 00:00+00' + id * interval '1 hour' AS zoned";
    #[rustfmt::skip]
    let cases: &[(&str, &[usize])] = &[
        ("SELECT flag FROM t WHERE token = 'no uuid'", &[60, 60]),
        ("SELECT flag FROM t WHERE padded = 'a '", &[60, 60]),
        ("SELECT token, count(*) FROM t GROUP BY token", &[60, 60]),
        ("SELECT flag, count(token), min(at), max(zoned) FROM t GROUP BY flag", &[2, 2]),
        ("SELECT min(flag), max(flag) FROM t", &[2, 2]),
        ("SELECT at FROM t WHERE (NOT flag) IS NULL OR at < '2024-01-01T00:00:00.000003'", &[60, 60]),
        ("SELECT at FROM t WHERE at < '2024-01-01T00:00:00.000003'", &[0, 3]),
        ("SELECT at FROM t WHERE at < '2024-01-01T00:00:00.000003001'", &[60, 60]),
        ("SELECT at FROM t WHERE zoned < '2024-01-01T07:00:00+02:00'", &[0, 5]),
    ];
    check(select, cases).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn odd_names_and_literals_stay_text() -> Result {
    let select = r#"SELECT id AS "select", id % 2 AS c0, id AS "a.b ""c""; --",
        id AS a_name_as_long_as_any_that_postgresql_keeps_without_cutting_it_,
        (ARRAY['O''Brien', '''; DROP TABLE t; --', 'a\'' OR true --', 'two '''' quotes'])[id % 4 + 1] AS "Größe""#;
    #[rustfmt::skip]
    let cases: &[(&str, &[usize])] = &[
        (r#"SELECT "Größe", sum("select"), max("a.b ""c""; --") FROM t GROUP BY 1"#, &[4, 4]),
        ("SELECT c0, sum(a_name_as_long_as_any_that_postgresql_keeps_without_cutting_it_),
            avg(a_name_as_long_as_any_that_postgresql_keeps_without_cutting_it_) FROM t GROUP BY c0", &[2, 2]),
        (r#"SELECT c0 FROM t WHERE "Größe" = 'O''Brien'"#, &[15, 15]),
        (r#"SELECT c0 FROM t WHERE "Größe" = '''; DROP TABLE t; --'"#, &[15, 15]),
        // The SQL writer would not escape these, so the coordinator tests them.
        (r#"SELECT count(*) FROM t WHERE "Größe" = 'a\'' OR true --'"#, &[4, 4]),
        (r#"SELECT count(*) FROM t WHERE "Größe" = 'two '''' quotes'"#, &[4, 4]),
    ];
    check(select, cases).await
}
