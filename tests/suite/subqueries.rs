//! What SQL logic tests cannot say about subqueries: the size of plans, the text of errors, and views.

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;
use datafusion_eager::rules::Decorrelation;

use crate::support::answer::Answer;
use crate::support::{Mode, assert_same, execute, explain, internal_error};

const TABLE: &str = "CREATE TABLE t(k INT, v INT) AS VALUES (1, 1), (2, 1), (NULL, 2)";
const LOOKUP: &str = "SELECT (SELECT i.k FROM t i WHERE i.v = o.k) FROM t o";

/// Checks a query whose conditions are nested ten deep. In `level`, `{i}` is its own table,
/// `{o}` the one around it, and `{next}` the next condition.
fn ten_deep(level: &'static str, expected: &'static [&str]) -> Result<()> {
    let nest = |next: String, n: usize| {
        let (own, outer) = (format!("t{n}"), format!("t{}", n - 1));
        (level.replace("{i}", &own).replace("{o}", &outer)).replace("{next}", &next)
    };
    let condition = (1..=10).rev().fold("true".to_owned(), nest);
    let sql = format!("SELECT k FROM t t0 WHERE {condition}");
    let check = async move {
        let ctx = Mode::Default.session().await?;
        execute(&ctx, "SET datafusion.sql_parser.recursion_limit = 200").await?;
        execute(&ctx, TABLE).await?;
        let explanation = explain(&ctx, &sql).await?;
        assert_eq!(internal_error(&explanation), None);
        // A plan that doubled at each level would have a thousand.
        let scans = explanation.plan().to_string().matches("TableScan").count();
        assert!(scans <= 60, "{scans} scans");
        assert_eq!(Answer::of(&ctx, &sql).await?.lines(), expected);
        Ok(())
    };
    let run = || {
        tokio::runtime::Builder::new_current_thread()
            .build()?
            .block_on(check)
    };
    let thread = std::thread::Builder::new()
        .stack_size(64 << 20)
        .spawn(run)?;
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

#[test]
fn aggregates_ten_deep() -> Result<()> {
    let level =
        "0 < (SELECT count(*) FROM t {i} WHERE {i}.k <= {o}.k AND {i}.k >= t0.v AND {next})";
    ten_deep(level, &["1", "2"])
}

#[test]
fn not_in_ten_deep() -> Result<()> {
    let level = "{o}.v NOT IN (SELECT {i}.k + 5 FROM t {i} WHERE {i}.k >= t0.k AND {next})";
    ten_deep(level, &["1", "2", "NULL"])
}

#[test]
fn unions_ten_deep() -> Result<()> {
    let level = "EXISTS (SELECT 1 FROM (SELECT * FROM t WHERE k < {o}.k UNION SELECT * FROM t \
                 WHERE k >= t0.k) {i} WHERE {next})";
    ten_deep(level, &["1", "2"])
}

#[tokio::test]
async fn the_error_for_several_rows_says_just_that() -> Result<()> {
    let ctx = Mode::Default.session().await?;
    execute(&ctx, TABLE).await?;
    let error = Answer::of(&ctx, LOOKUP).await.expect_err("two rows");
    assert_eq!(
        error.find_root().strip_backtrace(),
        "Execution error: A scalar subquery returned more than one row: 2"
    );
    Ok(())
}

/// A cluster has a planner of its own, and workers that know only DataFusion's functions.
#[tokio::test]
async fn the_rule_alone_raises_the_error_too() -> Result<()> {
    let state = SessionStateBuilder::new().with_default_features();
    let state = state.with_analyzer_rule(std::sync::Arc::new(Decorrelation::new()));
    let ctx = SessionContext::new_with_state(state.build());
    execute(&ctx, TABLE).await?;
    let error = Answer::of(&ctx, LOOKUP).await.expect_err("two rows");
    assert!(error.to_string().contains("more than one row"), "{error}");
    Ok(())
}

#[tokio::test]
async fn a_view_of_a_frame_holds_the_lookup_that_create_view_rejects() -> Result<()> {
    let ctx = Mode::Default.session().await?;
    execute(&ctx, TABLE).await?;
    let sql = "SELECT k, (SELECT i.v FROM t i WHERE i.k = o.k) AS found FROM t o";
    assert!(ctx.sql(&format!("CREATE VIEW w AS {sql}")).await.is_err());
    ctx.register_table("w", ctx.sql(sql).await?.into_view())?;
    let answer = Answer::of(&ctx, "SELECT * FROM w").await?;
    assert_eq!(answer.lines(), ["1 1", "2 1", "NULL NULL"]);
    Ok(())
}

/// DataFusion's `PREPARE` would simplify the call before its operands have one type.
#[tokio::test]
async fn a_prepared_coalesce_keeps_the_type_of_its_subquery() -> Result<()> {
    let ctx = Mode::Default.session().await?;
    execute(&ctx, TABLE).await?;
    let sql = "PREPARE p AS SELECT coalesce(a.k, (SELECT count(*) FROM t i WHERE i.k < b.v)) AS c \
               FROM t a CROSS JOIN t b WHERE a.v = 2";
    execute(&ctx, sql).await?;
    let answer = Answer::of(&ctx, "EXECUTE p").await?;
    assert_eq!(answer.lines(), ["0", "0", "1"]);
    Ok(())
}

/// Stock panics on it, so it cannot stand in a file that stock runs too.
#[tokio::test]
async fn distinct_on_can_be_prepared() -> Result<()> {
    let ctx = Mode::Default.session().await?;
    let script = "CREATE TABLE t(a INT, b INT) AS VALUES (1, 5), (1, 4), (2, 7); \
                  PREPARE p AS SELECT DISTINCT ON (a) b FROM t WHERE b > $1 ORDER BY a, b";
    execute(&ctx, script).await?;
    assert_eq!(Answer::of(&ctx, "EXECUTE p(0)").await?.lines(), ["4", "7"]);
    Ok(())
}

/// DataFusion's `PREPARE` would give each of these the type of its first operand.
#[tokio::test]
async fn a_prepared_query_has_the_types_and_rows_of_the_plain_one() -> Result<()> {
    for sql in [
        "SELECT b.c, b.k FROM t a LEFT JOIN LATERAL (SELECT CASE WHEN 1 IS NULL THEN k ELSE 2 END AS c, k FROM t WHERE v = a.v) b ON true",
        "SELECT k FROM (SELECT k, v FROM t UNION ALL SELECT 5000000000, v FROM t WHERE v = 2)",
    ] {
        let ctx = Mode::Default.session().await?;
        execute(&ctx, &format!("{TABLE}; PREPARE p AS {sql}")).await?;
        assert_same(
            &Answer::of(&ctx, sql).await?,
            &Answer::of(&ctx, "EXECUTE p").await?,
        );
    }
    Ok(())
}
