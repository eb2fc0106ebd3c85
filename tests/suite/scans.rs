//! What the Parquet scan drops, what it leaves to DataFusion's, and what it reads.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::object_store::ObjectStoreExt;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;

use crate::support::answer::Answer;
use crate::support::store::{Store, URL};
use crate::support::{Mode, counter, execute, text};

const STAR: &str = "SELECT count(*), sum(x) FROM f JOIN d ON k = d.id WHERE tag = 'seven'";

/// `f` has 20,000 rows in four row groups, and 100 values of `k`, which `d` describes.
async fn session(store: &Arc<Store>, mode: Mode) -> Result<SessionContext> {
    let ctx = store.bare_session(mode).await?;
    let script = format!(
        "COPY (SELECT value AS id, value * 7 % 100 AS k, value % 10 AS x FROM range(20000) ORDER BY 1) \
         TO '{URL}/f.parquet' OPTIONS ('format.max_row_group_size' '5000', \
         'format.data_page_row_count_limit' '500', 'format.write_batch_size' '500', \
         'format.compression' 'uncompressed', 'format.bloom_filter_enabled::x' 'true', \
         'format.bloom_filter_ndv::x' '100'); \
         CREATE EXTERNAL TABLE f STORED AS PARQUET LOCATION '{URL}/f.parquet'; \
         CREATE TABLE d AS SELECT value AS id, CASE WHEN value % 50 = 7 THEN 'seven' END AS tag FROM range(100); \
         SET datafusion.execution.target_partitions = 1"
    );
    execute(&ctx, &script).await.map(|()| ctx)
}

async fn ran(ctx: &SessionContext, sql: &str) -> Result<(Vec<String>, Arc<dyn ExecutionPlan>)> {
    let plan = ctx.sql(sql).await?.create_physical_plan().await?;
    let answer = Answer::of_plan(Arc::clone(&plan), ctx.task_ctx()).await?;
    Ok((answer.lines(), plan))
}

#[tokio::test]
async fn drops_the_rows_that_a_join_has_no_key_for_unless_switched_off() -> Result<()> {
    for (setting, dropped, is_swapped) in [
        ("eager.force = false", 19_600, true),
        ("eager.sideways_filters = false", 0, true),
        ("eager.scan_operator = false", 0, false),
        (
            "datafusion.execution.parquet.pushdown_filters = true",
            0,
            false,
        ),
    ] {
        let ctx = session(&Arc::default(), Mode::Default).await?;
        execute(&ctx, &format!("SET {setting}")).await?;
        let (rows, plan) = ran(&ctx, STAR).await?;
        assert_eq!(rows, ["400 400"]);
        assert_eq!(counter(&plan, "dropped_rows"), dropped, "{setting}");
        assert_eq!(
            text(&plan).contains("EagerDataSourceExec"),
            is_swapped,
            "{setting}"
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_table_that_filters_rows_itself_gets_all_the_keys_of_a_join() -> Result<()> {
    let ctx = session(&Arc::default(), Mode::Default).await?;
    let script = format!(
        "DROP TABLE f; \
         CREATE EXTERNAL TABLE f STORED AS PARQUET LOCATION '{URL}/f.parquet' \
         OPTIONS ('format.pushdown_filters' 'true'); \
         SET datafusion.optimizer.hash_join_inlist_pushdown_max_distinct_values = 0"
    );
    execute(&ctx, &script).await?;
    let (rows, plan) = ran(&ctx, STAR).await?;
    assert_eq!(rows, ["400 400"]);
    let matched = counter(&plan, "pushdown_rows_matched");
    assert_eq!(matched, 400, "{}", text(&plan));
    Ok(())
}

#[tokio::test]
async fn a_check_that_drops_little_or_fails_on_a_value_drops_nothing() -> Result<()> {
    let ctx = session(&Arc::default(), Mode::Default).await?;
    let (rows, plan) = ran(&ctx, "SELECT count(x) FROM f WHERE k <> 3").await?;
    assert!(text(&plan).contains("checks=[k != 3]"), "{}", text(&plan));
    assert_eq!(
        (rows, counter(&plan, "dropped_rows")),
        (vec!["19800".into()], 0)
    );

    // The rows where `k` is 0 have an `x` of 0 too.
    let (rows, plan) = ran(
        &ctx,
        "SELECT count(*) FROM f JOIN d ON 100 / k = d.id WHERE x = 3",
    )
    .await?;
    assert_eq!(
        (rows, counter(&plan, "dropped_rows")),
        (vec!["1800".into()], 18_000)
    );
    Ok(())
}

#[tokio::test]
async fn reads_the_bytes_that_stock_does() -> Result<()> {
    for test in [
        "id BETWEEN 5100 AND 5200",
        "id = 7",
        "x = 4 AND id > 19000",
        "x * 2 = 3",
        "k > 500",
    ] {
        let mut results = vec![];
        for mode in [Mode::Stock, Mode::Default] {
            let store = Arc::new(Store::default());
            let ctx = session(&store, mode).await?;
            store.take_traffic();
            let (rows, _) = ran(&ctx, &format!("SELECT id, k FROM f WHERE {test}")).await?;
            let traffic = store.take_traffic();
            results.push((rows, traffic.bytes, traffic.reads));
        }
        assert_eq!(results[0], results[1], "{test}");
    }
    Ok(())
}

#[tokio::test]
async fn stock_goes_on_from_the_last_row_after_a_failed_read() -> Result<()> {
    let store = Arc::new(Store::default());
    let ctx = session(&store, Mode::Default).await?;
    let plan = (ctx.sql("SELECT id FROM f").await?.create_physical_plan()).await?;
    let mut batches = plan.execute(0, ctx.task_ctx())?;
    let first = batches
        .try_next()
        .await?
        .map_or(0, |batch| batch.num_rows());
    store.fail_next_reads(1);
    let rest: Vec<_> = batches.try_collect().await?;
    let rest: usize = rest.iter().map(|batch| batch.num_rows()).sum();
    assert_eq!((first, rest), (5000, 15_000));
    assert_eq!(counter(&plan, "files_left_to_stock"), 1);
    Ok(())
}

/// Each damaged byte gives the rows that stock finds, or an error as it does there.
#[tokio::test]
async fn a_damaged_page_is_left_to_stock() -> Result<()> {
    let store = Arc::new(Store::default());
    let ctx = session(&store, Mode::Default).await?;
    execute(&ctx, "SET datafusion.execution.batch_size = 700").await?;
    let whole = store.get(&"f.parquet".into()).await?.bytes().await?;
    let mut handed_over = 0;
    for place in (100..whole.len() * 9 / 10).step_by(whole.len() / 60) {
        let mut bytes = whole.to_vec();
        bytes[place..place + 2].fill(0xff);
        store.write_bytes("f.parquet", bytes).await?;
        let mut outcomes = vec![];
        for is_on in [false, true] {
            execute(&ctx, &format!("SET eager.scan_operator = {is_on}")).await?;
            let plan = ctx
                .sql("SELECT * FROM f")
                .await?
                .create_physical_plan()
                .await?;
            // The `parquet` crate panics on some damage.
            let rows = tokio::spawn(collect(Arc::clone(&plan), ctx.task_ctx())).await;
            let rows = rows.ok().and_then(Result::ok);
            outcomes.push(rows.map(|all| all.iter().map(|b| b.num_rows()).sum::<usize>()));
            handed_over += counter(&plan, "files_left_to_stock");
        }
        assert_eq!(outcomes[0], outcomes[1], "byte {place}");
    }
    assert!(handed_over > 0);
    Ok(())
}

#[tokio::test]
async fn each_step_of_a_recursive_query_has_keys_of_its_own() -> Result<()> {
    let ctx = session(&Arc::default(), Mode::Default).await?;
    let sql = "WITH RECURSIVE r AS (SELECT 1 AS at, 0 AS step UNION ALL \
               SELECT k, step + 1 FROM r JOIN f ON at = id WHERE step < 3) SELECT at FROM r";
    assert_eq!(ran(&ctx, sql).await?.0, ["1", "43", "49", "7"]);
    Ok(())
}
