//! The filters that DataFusion makes as a query runs must not skip files that hold its answer.

use std::sync::Arc;

use datafusion::error::Result;

use crate::support::answer::Answer;
use crate::support::store::{Store, URL};
use crate::support::{Mode, execute, explain};

/// Checks `sql` by default and forced, where each of `files` is a table's name and some of its rows.
async fn check(
    files: &[(&str, &str)],
    sql: &str,
    rule: Option<&str>,
    expected: &[&str],
) -> Result<()> {
    for mode in [Mode::Default, Mode::Forced] {
        let ctx = Arc::new(Store::default()).bare_session(mode).await?;
        for (index, (table, rows)) in files.iter().enumerate() {
            execute(
                &ctx,
                &format!("COPY ({rows}) TO '{URL}/{table}/{index}.parquet'"),
            )
            .await?;
        }
        for (table, _) in files {
            let source = format!("STORED AS PARQUET LOCATION '{URL}/{table}/'");
            execute(
                &ctx,
                &format!("CREATE EXTERNAL TABLE IF NOT EXISTS {table} {source}"),
            )
            .await?;
        }
        // One partition reads the files in order, so that the first can prune the last.
        for partitions in [1, 2] {
            execute(
                &ctx,
                &format!("SET datafusion.execution.target_partitions = {partitions}"),
            )
            .await?;
            assert_eq!(
                Answer::of(&ctx, sql).await?.lines(),
                expected,
                "{}",
                mode.name()
            );
        }
        let explanation = explain(&ctx, sql).await?;
        assert!(
            rule.is_none_or(|rule| explanation.fired().contains(&rule)),
            "{explanation}"
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_filter_on_a_semi_joins_key_does_not_land_on_its_namesake() -> Result<()> {
    let files = [
        ("p", "SELECT value k, value x FROM generate_series(1, 100)"),
        (
            "q",
            "SELECT value + 1000 k, value y FROM generate_series(1, 200)",
        ),
        (
            "d",
            "SELECT value id, value n FROM generate_series(1, 5000)",
        ),
    ];
    let sql = "SELECT sum(id) FROM d WHERE n IN (2, 3) AND id IN \
               (SELECT k FROM p WHERE EXISTS (SELECT 1 FROM q WHERE q.y = p.k AND q.k > p.x))";
    check(&files, sql, None, &["5"]).await
}

#[tokio::test]
async fn nan_keys_match_whichever_side_is_built() -> Result<()> {
    let files = [
        (
            "d",
            "SELECT value id, value n, 'NaN'::double h FROM generate_series(1, 5000)",
        ),
        (
            "f",
            "SELECT CASE WHEN value = 1 THEN 'NaN'::double ELSE value END g FROM generate_series(1, 100)",
        ),
    ];
    let sql = "SELECT id FROM f JOIN d ON g = h WHERE n IN (2, 3) ORDER BY id";
    check(&files, sql, None, &["2", "3"]).await
}

#[tokio::test]
async fn merged_minimums_and_maximums_see_all_their_files() -> Result<()> {
    let rows = [
        "CAST(NULL AS BIGINT)",
        "value + 50",
        "value + 60",
        "value + 70",
        "value",
    ]
    .map(|a| format!("SELECT {a} a, value b FROM generate_series(1, 20000)"));
    let files = rows.each_ref().map(|rows| ("m", rows.as_str()));
    for (call, expected) in [("max(a)", "1 20070"), ("max(a + 1)", "1 20071")] {
        let rows = "FROM m WHERE b % 7 <> 3";
        let sql = format!("SELECT (SELECT min(a) {rows}), (SELECT {call} {rows})");
        for files in [&files[..], &files[1..]] {
            check(files, &sql, Some("eager_subquery_merging"), &[expected]).await?;
        }
    }
    Ok(())
}
