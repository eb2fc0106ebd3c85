//! Answers that must not follow a PostgreSQL server's time zone or collations.

use datafusion_eager_distributed_tests::postgres::Server;

use super::Sessions;
use crate::Result;
use crate::answer::Answer;

/// On servers in UTC that sort by bytes, the other tests would prove little.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn the_servers_differ() -> Result {
    let sessions = Sessions::new()?;
    let select = "SELECT extract(timezone FROM timestamptz '2024-01-01')::int / 60 AS minutes,
        (SELECT string_agg(w, '' ORDER BY w) FROM unnest('{a, ä, Z}'::text[]) w) AS sorted";
    sessions.sharded("t", 2, select).await?;
    let answer = Answer::of(&sessions.local, "SELECT * FROM t").await?;
    assert_eq!(answer.lines(), ["-210 aZä", "-300 aäZ"]);
    Ok(())
}

/// Hourly rows from `start`, as every kind of timestamp.
async fn hours(start: &str) -> Result<Sessions> {
    let sessions = Sessions::new()?;
    let stamp = format!("(timestamptz '{start}+00' + id / 2 * interval '1 hour')");
    for (index, server) in Server::both()?.into_iter().enumerate() {
        let select = format!(
            "SELECT {stamp} AS stamp, {stamp}::timestamptz(3) AS coarse,
            ({stamp} AT TIME ZONE 'UTC')::timestamp(3) AS naive FROM generate_series({index}, 47, 2) id"
        );
        let name = format!("t_{index}");
        sessions.remote(&name, server, &select).await?;
    }
    let union = "SELECT * FROM t_0 UNION ALL SELECT * FROM t_1";
    sessions.create("VIEW", "t", union).await?;
    Ok(sessions)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn an_instant_keeps_its_zone() -> Result {
    let sessions = hours("2024-01-01 00:00").await?;
    let five = "CAST('2024-01-01T05:00:00+00:00' AS TIMESTAMP WITH TIME ZONE)";
    #[rustfmt::skip]
    let pushed = &[
        ("SELECT count(*) FROM t WHERE stamp < '2024-01-01T05:00:00Z'", "10", five),
        ("SELECT count(*) FROM t WHERE stamp < '2024-01-01T07:00:00+02:00'", "10", five),
        ("SELECT count(*) FILTER (WHERE stamp >= '2024-01-01T05:00:00Z') FROM t", "38", five),
        ("SELECT max(CASE WHEN stamp < '2024-01-01T02:00:00Z' THEN stamp
            ELSE arrow_cast('2024-01-01T05:00:00Z', 'Timestamp(ns, \"UTC\")') END) FROM t", "2024-01-01T05:00:00Z", five),
        ("SELECT count(*) FROM t WHERE coarse < '2024-01-01T05:00:00'", "10", five),
        ("SELECT count(*) FROM t WHERE coarse BETWEEN '2024-01-01T01:00:00' AND '2024-01-01T05:00:00'", "10", five),
        ("SELECT count(*) FROM t WHERE coarse IN ('2024-01-01T05:00:00', '2024-01-01T22:00:00',
            '2024-01-01T23:00:00', '2024-01-01T00:00:00')", "8", five),
        ("SELECT count(*) FROM t WHERE coarse < '2024-01-01T05:00:00.000001'", "12", "05:00:00.000001+00:00"),
        ("SELECT min(coarse), max(stamp) FROM t", "2024-01-01T00:00:00 2024-01-01T23:00:00Z", "min("),
        ("SELECT count(*) FROM t WHERE naive < '2024-01-01T05:00:00'", "10", "05:00:00' AS TIMESTAMP)"),
    ];
    sessions.check_sent(pushed).await;
    #[rustfmt::skip]
    let kept = &[
        ("SELECT count(*) FROM t WHERE coarse = naive", "48", "WHERE"),
        ("SELECT count(*) FROM t WHERE stamp = naive", "48", "WHERE"),
        ("SELECT count(*) FROM t WHERE CAST(stamp AS date) = DATE '2024-01-01'", "48", "AS DATE"),
        ("SELECT min(CASE WHEN stamp < '2024-01-01T02:00:00Z' THEN naive ELSE coarse END) FROM t",
            "2024-01-01T00:00:00", "CASE"),
    ];
    sessions.check_withheld(kept).await;
    Ok(())
}

/// New York's clocks showed 01:00 at both 05:00 and 06:00 UTC, and in March never showed 02:00.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn the_clocks_change() -> Result {
    #[rustfmt::skip]
    let autumn = &[
        ("SELECT count(*) FROM t WHERE stamp <= '2024-11-03T01:00:00-04:00'", "12", "T05:00:00+00:00"),
        ("SELECT count(*) FROM t WHERE stamp <= '2024-11-03T01:00:00-05:00'", "14", "T06:00:00+00:00"),
        ("SELECT count(DISTINCT coarse) FROM t", "24", "GROUP BY"),
    ];
    hours("2024-11-03 00:00").await?.check_sent(autumn).await;
    #[rustfmt::skip]
    let spring = &[
        ("SELECT count(*) FROM t WHERE coarse < '2024-03-10T02:30:00'", "6", "T02:30:00+00:00"),
        ("SELECT count(*) FROM t WHERE naive < '2024-03-10T02:30:00'", "6", "02:30:00' AS TIMESTAMP)"),
    ];
    hours("2024-03-10 00:00").await?.check_sent(spring).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn a_subquery_has_the_servers_types() -> Result {
    let sessions = hours("2024-01-01 00:00").await?;
    for (name, select) in [
        ("passed", "SELECT DISTINCT coarse AS at FROM t_0"),
        ("latest", "SELECT max(coarse) AS at FROM t_0 GROUP BY naive"),
        (
            "computed",
            "SELECT DISTINCT coarse + INTERVAL '1 hour' AS at FROM t_0",
        ),
    ] {
        let union = format!("{select} UNION ALL {}", select.replace("t_0", "t_1"));
        sessions.create("VIEW", name, &union).await?;
    }
    #[rustfmt::skip]
    let pushed = &[
        ("SELECT count(*) FROM passed WHERE at < '2024-01-01T05:00:00'", "10", "WITH TIME ZONE"),
        ("SELECT count(*) FROM latest WHERE at < '2024-01-01T05:00:00'", "10", "WITH TIME ZONE"),
    ];
    sessions.check_sent(pushed).await;
    let kept = "SELECT count(*) FROM computed WHERE at < '2024-01-01T05:00:00'";
    sessions.check_withheld(&[(kept, "8", "2024")]).await;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn equal_text_has_equal_bytes() -> Result {
    for server in Server::both()? {
        let create = "CREATE COLLATION IF NOT EXISTS folding
            (provider = icu, locale = 'und-u-ks-level1', deterministic = false)";
        server.execute(create).await?;
    }
    let sessions = Sessions::new()?;
    let word = "(ARRAY['apple', 'Apple', 'äpple', 'apple '])[id % 4 + 1]";
    let select = format!(
        r#"SELECT {word} COLLATE folding AS folded, {word}::varchar(9) COLLATE "C" AS exact"#
    );
    sessions.sharded("t", 120, &select).await?;
    #[rustfmt::skip]
    let cases = &[
        // The test as written is sent too, for the sake of indexes.
        ("SELECT count(*) FROM t WHERE folded = 'apple'", "30", r#""folded" = 'apple'"#),
        ("SELECT count(*) FROM t WHERE folded IN ('apple', 'a', 'b', 'c')", "30", r#""folded" IN ("#),
        ("SELECT count(*) FROM t WHERE folded <> 'apple'", "90", "<> 'apple'"),
        ("SELECT count(*) FROM t WHERE folded NOT IN ('apple', 'a', 'b', 'c')", "90", "NOT IN"),
        ("SELECT count(*) FROM t WHERE folded LIKE '_pple'", "90", "LIKE"),
        ("SELECT count(*) FROM t WHERE folded = exact", "120", "WHERE"),
        ("SELECT count(*) FROM t WHERE exact = 'apple '", "30", "WHERE"),
        ("SELECT sum(CASE folded WHEN 'Apple' THEN 1 ELSE 0 END) FROM t", "30", "CASE"),
        ("SELECT count(DISTINCT folded) FROM t", "4", "GROUP BY"),
        ("SELECT min(folded), max(folded) FROM t", "Apple äpple", "GROUP BY"),
    ];
    sessions.check_sent(cases).await;
    Ok(())
}
