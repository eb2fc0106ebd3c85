//! What the rules choose reaches the plan that runs.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, scalar_subquery};
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion::prelude::{DataFrame, Expr, ParquetReadOptions, SessionContext, col, lit};

use crate::support::answer::Answer;
use crate::support::shops::{self, REVENUE, integers};
use crate::support::store::{Store, URL};
use crate::support::{Mode, assert_same, execute, explain, text};

/// The joins as `(build probe)`, with each table named by the first letter of its columns.
fn physical_tree(plan: &Arc<dyn ExecutionPlan>) -> String {
    match plan.children()[..] {
        [] => plan.schema().field(0).name()[..1].to_string(),
        [left, right] if plan.is::<HashJoinExec>() => {
            format!("({} {})", physical_tree(left), physical_tree(right))
        }
        [input] => physical_tree(input),
        _ => panic!("unexpected node {}", plan.name()),
    }
}

/// The same for a logical plan, whose left inputs are the build sides.
fn logical_tree(plan: &LogicalPlan) -> String {
    match plan.inputs()[..] {
        [] => plan.schema().field(0).name()[..1].to_string(),
        [left, right] => format!("({} {})", logical_tree(left), logical_tree(right)),
        [input] => logical_tree(input),
        _ => panic!("unexpected node {}", plan.display()),
    }
}

/// Large tables `b` and `c` that join one to one, and their dimensions `a` and `d`.
async fn chain_session(mode: Mode) -> Result<SessionContext> {
    let store = Arc::new(Store::default());
    let ctx = store.bare_session(mode).await?;
    for (name, rows) in [("a", 1_000), ("b", 100_000), ("c", 120_000), ("d", 1_000)] {
        let batch = RecordBatch::try_from_iter([
            (format!("{name}_id"), integers(0..rows)),
            (
                format!("{name}_ref"),
                integers((0..rows).map(|row| row * 7 % 1_000)),
            ),
        ])?;
        store.write(&format!("{name}.parquet"), &batch).await?;
        let path = format!("{URL}/{name}.parquet");
        ctx.register_parquet(name, path, ParquetReadOptions::default())
            .await?;
    }
    Ok(ctx)
}

const CHAIN: &str = "SELECT b_id FROM b JOIN c ON b_id = c_id JOIN d ON c_ref = d_id \
                     JOIN a ON b_ref = a_id WHERE a_ref % 100 = 0 AND d_ref % 20 = 0";

#[tokio::test]
async fn the_chosen_join_tree_and_build_sides_are_the_ones_that_run() -> Result<()> {
    let (stock, ours) = (
        chain_session(Mode::Stock).await?,
        chain_session(Mode::Default).await?,
    );
    let explanation = explain(&ours, CHAIN).await?;
    assert!(
        explanation.fired().contains(&"eager_join_order"),
        "{explanation}"
    );

    let tree = physical_tree(&ours.sql(CHAIN).await?.create_physical_plan().await?);
    assert_eq!(tree, logical_tree(explanation.plan()), "{explanation}");
    assert!(
        tree.contains("(a b)"),
        "the selective join does not come first: {tree}"
    );
    assert_same(
        &Answer::of(&stock, CHAIN).await?,
        &Answer::of(&ours, CHAIN).await?,
    );
    Ok(())
}

#[tokio::test]
async fn the_join_tree_does_not_depend_on_the_from_clause() -> Result<()> {
    let ctx = chain_session(Mode::Default).await?;
    let mut trees = Vec::new();
    for from in ["b, c, d, a", "d, a, c, b", "c, b, a, d"] {
        let sql = format!(
            "SELECT b_id FROM {from} WHERE b_id = c_id AND c_ref = d_id AND b_ref = a_id \
             AND a_ref % 100 = 0 AND d_ref % 20 = 0"
        );
        trees.push(physical_tree(
            &ctx.sql(&sql).await?.create_physical_plan().await?,
        ));
    }
    assert!(trees.iter().all(|tree| *tree == trees[0]), "{trees:?}");
    Ok(())
}

#[tokio::test]
async fn dynamic_filters_still_reach_the_large_scans() -> Result<()> {
    let plan = chain_session(Mode::Default)
        .await?
        .sql(CHAIN)
        .await?
        .create_physical_plan()
        .await?;
    let text = displayable(plan.as_ref()).indent(true).to_string();
    for file in ["b.parquet", "c.parquet"] {
        let scan = text.lines().find(|line| line.contains(file));
        assert!(
            scan.is_some_and(|scan| scan.contains("DynamicFilter")),
            "{text}"
        );
    }
    Ok(())
}

/// DataFusion takes an aggregate to be as large as its input, and would build on the other side.
/// As written, stock prunes `a` with the bounds of `b.id`, and finds no rows.
#[tokio::test]
async fn a_dynamic_filter_does_not_land_on_another_column_of_its_name() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let ctx = Mode::Default.session().await?;
    for (name, select) in [
        (
            "a",
            "value AS id, value + 1000000 AS b, value % 50 AS c FROM range(20000)",
        ),
        ("b", "value + 1000000 AS id FROM range(20000)"),
        ("c", "value AS id FROM range(50)"),
        ("d", "value + 1000000 AS id FROM range(10)"),
    ] {
        let path = folder
            .path()
            .join(format!("{name}.parquet"))
            .display()
            .to_string();
        let rows = ctx.sql(&format!("SELECT {select}")).await?;
        rows.write_parquet(&path, Default::default(), None).await?;
        ctx.register_parquet(name, &path, ParquetReadOptions::default())
            .await?;
    }
    let sql =
        "SELECT a.id, b.id FROM a JOIN b ON a.b = b.id JOIN c ON a.c = c.id JOIN d ON d.id = b.id";
    for setting in [
        "SET eager.join_order = true",
        "SET eager.join_order = false",
    ] {
        execute(&ctx, setting).await?;
        let batches = ctx.sql(sql).await?.collect().await?;
        assert_eq!(
            batches.iter().map(RecordBatch::num_rows).sum::<usize>(),
            10,
            "{setting}"
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_small_early_aggregate_is_the_build_side() -> Result<()> {
    let ctx = chain_session(Mode::Default).await?;
    let sql = "SELECT b_ref % 3, sum(c_id) FROM b JOIN c ON b_id = c_ref GROUP BY 1";
    let explanation = explain(&ctx, sql).await?;
    assert!(
        explanation.fired().contains(&"eager_aggregation"),
        "{explanation}"
    );
    assert_eq!(
        physical_tree(&ctx.sql(sql).await?.create_physical_plan().await?),
        "(c b)"
    );
    Ok(())
}

#[tokio::test]
async fn an_optimized_plan_is_left_as_it_is() -> Result<()> {
    for (ctx, sql) in [
        (shops::session(Mode::Default).await?, REVENUE),
        (chain_session(Mode::Default).await?, CHAIN),
    ] {
        let once = explain(&ctx, sql).await?;
        assert!(!once.fired().is_empty());
        let frame = DataFrame::new(ctx.state(), once.plan().clone());
        let twice = datafusion_eager::explain(&frame).await?;
        assert_eq!(once.plan().to_string(), twice.plan().to_string());
    }
    Ok(())
}

#[tokio::test]
async fn explain_verbose_names_the_rule() -> Result<()> {
    let ctx = shops::session(Mode::Default).await?;
    let steps = Answer::of(&ctx, &format!("EXPLAIN VERBOSE {REVENUE}"))
        .await?
        .text();
    let step = steps
        .iter()
        .find(|step| step[0] == "logical_plan after eager_aggregation");
    assert!(
        step.is_some_and(|step| step[1].matches("Aggregate:").count() == 2),
        "{steps:?}"
    );
    Ok(())
}

#[tokio::test]
async fn hourly_bars_take_one_scan_and_one_aggregation() -> Result<()> {
    let ctx = Mode::Default.session().await?;
    let ticks = "CREATE TABLE tick AS SELECT 'S' || (value % 3) AS symbol, \
                 to_timestamp(value) AS ts, value * 37 % 101 AS price FROM range(20000)";
    execute(&ctx, ticks).await?;
    let bar = "FROM tick t WHERE t.symbol = k.symbol AND extract(hour FROM t.ts) = k.hour";
    let sql = format!(
        "SELECT symbol, hour, (SELECT price {bar} ORDER BY ts LIMIT 1) AS open, \
         (SELECT max(price) {bar}) AS high, (SELECT min(price) {bar}) AS low, \
         (SELECT price {bar} ORDER BY ts DESC LIMIT 1) AS close \
         FROM (SELECT DISTINCT symbol, extract(hour FROM ts) AS hour FROM tick) k"
    );
    let plan = explain(&ctx, &sql).await?.plan().to_string();
    let count = |node| plan.matches(node).count();
    assert_eq!(
        (count("TableScan:"), count("Aggregate:"), count("Join")),
        (1, 1, 0),
        "{plan}"
    );

    let by_hand = "SELECT symbol, extract(hour FROM ts) AS hour, first_value(price ORDER BY ts) AS open, \
                   max(price) AS high, min(price) AS low, last_value(price ORDER BY ts) AS close \
                   FROM tick GROUP BY 1, 2";
    assert_same(
        &Answer::of(&ctx, by_hand).await?,
        &Answer::of(&ctx, &sql).await?,
    );
    Ok(())
}

#[tokio::test]
async fn subqueries_merge_by_provider_and_not_by_name() -> Result<()> {
    let ctx = Mode::Forced.session().await?;
    let [few, many] = [7, 14].map(|rows| shops::memory_table(&shops::sales(rows, 2)));
    for (second, merges, expected) in [(&few, true, "21 20"), (&many, false, "21 40")] {
        let total = |table: &Arc<MemTable>, least: i64| {
            let source = provider_as_source(table.clone());
            let plan = LogicalPlanBuilder::scan("sales", source, None)?
                .filter(col("amount").gt_eq(lit(least)))?
                .aggregate(Vec::<Expr>::new(), [sum(col("amount"))])?;
            Result::<_>::Ok(scalar_subquery(Arc::new(plan.build()?)).alias(format!("from_{least}")))
        };
        let frame = ctx
            .read_empty()?
            .select([total(&few, 1)?, total(second, 2)?])?;
        let explanation = datafusion_eager::explain(&frame).await?;
        assert_eq!(
            explanation.fired().contains(&"eager_subquery_merging"),
            merges,
            "{explanation}"
        );
        assert_eq!(Answer::of_frame(frame).await?.lines(), [expected]);
    }
    Ok(())
}

#[tokio::test]
async fn a_table_too_small_to_fill_many_partitions_is_built_once() -> Result<()> {
    let ctx = chain_session(Mode::Default).await?;
    execute(&ctx, "SET datafusion.execution.target_partitions = 16").await?;
    let sql = "SELECT count(*) FROM b JOIN c ON b_id = c_id";
    assert_eq!(Answer::of(&ctx, sql).await?.lines(), ["100000"]);
    let plan = text(&ctx.sql(sql).await?.create_physical_plan().await?);
    assert!(plan.contains("mode=CollectLeft"), "{plan}");
    Ok(())
}
