use super::*;

/// Judges the answer of `actual` as an answer to `sql`, over a table with ties in `k`.
async fn judge(sql: &str, actual: &str) -> Agreement {
    let context = SessionContext::new();
    let table =
        "CREATE TABLE t(k BIGINT, v BIGINT) AS VALUES (1, 10), (2, 20), (2, 21), (2, 22), (3, 30)";
    context.sql(table).await.unwrap();
    let run = async |sql| {
        let frame = context.sql(sql).await.unwrap();
        Answer {
            schema: frame.schema().inner().clone(),
            batches: frame.collect().await.unwrap(),
        }
    };
    let oracle = Oracle {
        context: &context,
        sql,
        answer: &run(sql).await,
    };
    oracle.check(&run(actual).await).await.unwrap()
}

async fn same(sql: &str, actual: &str) {
    assert_eq!(judge(sql, actual).await, Agreement::Same, "{actual}");
}

async fn different(sql: &str, actual: &str, reason: &str) {
    match judge(sql, actual).await {
        Agreement::Different(found) => assert!(found.contains(reason), "{actual}: {found}"),
        other => panic!("{actual}: {other:?}"),
    }
}

fn pairs(values: &str) -> String {
    format!("SELECT * FROM (VALUES {values}) AS r(k, v)")
}

#[tokio::test]
async fn rows_are_a_multiset() {
    same("VALUES (1), (2), (2)", "VALUES (2), (1), (2)").await;
    different(
        "VALUES (1), (2), (2)",
        "VALUES (1), (1), (2)",
        "1 of 3 rows",
    )
    .await;
    different("VALUES (1), (1)", "VALUES (1)", "1 rows, not 2").await;
}

#[tokio::test]
async fn columns_keep_their_names_and_types() {
    different("SELECT 1 a", "SELECT 1 b", "column 1").await;
    different("SELECT 1 a", "SELECT 1::INT a", "Int32").await;
    different("SELECT 1 a", "SELECT 1 a, 2 b", "2 columns").await;
}

#[tokio::test]
async fn values_that_print_alike_are_told_apart() {
    different("SELECT 'NULL' a", "SELECT nullif('x', 'x') a", "differ").await;
    different("SELECT '' a", "SELECT nullif('x', 'x') a", "differ").await;
    different("SELECT 'x y' a, 'z' b", "SELECT 'x' a, 'y z' b", "differ").await;
    different("SELECT [[1], [2]] a", "SELECT [[1, 2]] a", "differ").await;
}

#[tokio::test]
async fn floats_may_differ_by_noise_only() {
    same("SELECT 0.1 + 0.2 a, 0.0 b", "SELECT 0.3 a, -1e-15 b").await;
    same(
        "SELECT [0.1 + 0.2] a, {x: 0.1 + 0.2} b",
        "SELECT [0.3] a, {x: 0.3} b",
    )
    .await;
    same("SELECT 'NaN'::DOUBLE a", "SELECT -('NaN'::DOUBLE) a").await;
    different("SELECT 1.0 a", "SELECT 1.00000001 a", "differ").await;
    different("SELECT 'inf'::DOUBLE a", "SELECT 1e308 a", "differ").await;
    different(
        "SELECT 9007199254740992 a",
        "SELECT 9007199254740993 a",
        "differ",
    )
    .await;
}

#[tokio::test]
async fn noise_in_one_float_does_not_mispair_rows() {
    let sql = "VALUES (1.0, 5.0), (1.0000000000001, 7.0)";
    same(sql, "VALUES (1.0000000000001, 5.0), (1.0, 7.0)").await;
    different(sql, "VALUES (1.0000000000001, 5.0), (1.0, 8.0)", "1 of 2").await;
}

#[tokio::test]
async fn order_by_fixes_the_order_of_its_keys_only() {
    let sql = "SELECT k, v FROM t ORDER BY k DESC";
    same(sql, "SELECT k, v FROM t ORDER BY k DESC, v DESC").await;
    different(
        sql,
        "SELECT k, v FROM t ORDER BY k",
        "row 2 is out of order",
    )
    .await;

    let sums = "SELECT k, sum(v) FROM t GROUP BY k";
    different(
        &format!("{sums} ORDER BY sum(v)"),
        &format!("{sums} ORDER BY 1"),
        "order",
    )
    .await;
    different(
        "SELECT k FROM t ORDER BY k, v",
        "SELECT k FROM t ORDER BY v DESC",
        "order",
    )
    .await;
}

#[tokio::test]
async fn a_limit_may_keep_any_row_tied_at_the_cut() {
    let sql = "SELECT k, v FROM t ORDER BY k LIMIT 2";
    for v in 20..=22 {
        same(sql, &pairs(&format!("(1, 10), (2, {v})"))).await;
    }
    different(sql, &pairs("(1, 10), (2, 99)"), "does not belong").await;
    different(sql, &pairs("(1, 10), (3, 30)"), "does not belong").await;
    different(sql, &pairs("(2, 20), (2, 21)"), "does not belong").await;

    let all = "SELECT k, v FROM t ORDER BY k LIMIT 9";
    let wrong = pairs("(1, 10), (2, 20), (2, 21), (2, 99), (3, 30)");
    different(all, &wrong, "is missing").await;
}

#[tokio::test]
async fn an_offset_cuts_ties_too() {
    let sql = "SELECT k, v FROM t ORDER BY k LIMIT 2 OFFSET 3";
    for v in 20..=22 {
        same(sql, &pairs(&format!("(2, {v}), (3, 30)"))).await;
    }
    different(sql, &pairs("(1, 10), (3, 30)"), "does not belong").await;
    different(sql, &pairs("(2, 20), (2, 21)"), "does not belong").await;
}

#[tokio::test]
async fn ties_are_judged_on_keys_that_the_query_hides() {
    let sql = "SELECT v FROM t ORDER BY k LIMIT 2";
    same(sql, "SELECT v FROM t WHERE v IN (10, 21)").await;
    same(sql, "SELECT v FROM t WHERE v IN (10, 22)").await;
    different(
        sql,
        "SELECT v FROM t WHERE v IN (10, 30)",
        "does not belong",
    )
    .await;
}

#[tokio::test]
async fn a_limit_without_order_may_keep_any_real_rows() {
    let sql = "SELECT k, v FROM t LIMIT 2";
    same(sql, &pairs("(3, 30), (2, 22)")).await;
    different(sql, &pairs("(3, 30), (3, 30)"), "does not belong").await;
}

#[tokio::test]
async fn a_volatile_query_cannot_be_judged() {
    let sql = "SELECT uuid()";
    assert!(matches!(judge(sql, sql).await, Agreement::Unknown(_)));
}
