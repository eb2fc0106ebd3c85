//! Tables that say nothing of themselves: other formats, other providers, and streams.

use std::sync::Arc;

use datafusion::arrow::ipc::writer::FileWriter;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, Statistics, TableReference};
use datafusion::prelude::SessionContext;
use datafusion_eager::{Eager, Provenance, StatisticsSource};

use crate::support::answer::Answer;
use crate::support::providers::{Feed, HostPlanner, Opaque};
use crate::support::shops::{self, REVENUE, SALES, SHOPS};
use crate::support::store::{Store, URL};
use crate::support::{Mode, assert_same, execute, explain, is_pushed};

/// What the explanation of `REVENUE` says of `sales`.
async fn known(ctx: &SessionContext) -> Result<Option<(f64, Provenance)>> {
    let explanation = explain(ctx, REVENUE).await?;
    let sales = explanation
        .tables()
        .iter()
        .find(|known| known.table == "sales");
    Ok(sales.expect("a line for the table").known)
}

async fn assert_right(ctx: &SessionContext) -> Result<()> {
    assert_same(
        &shops::expected(REVENUE).await?,
        &Answer::of(ctx, REVENUE).await?,
    );
    Ok(())
}

#[tokio::test]
async fn files_behind_a_provider_are_sampled_through_its_scan() -> Result<()> {
    let store = Store::with_shops().await?;
    let ctx = store.session(Mode::Default).await?;
    let sales = Opaque::hide(&ctx, "sales")?;
    assert_eq!(known(&ctx).await?, Some((SALES as f64, Provenance::Sample)));
    assert!(is_pushed(&ctx, REVENUE).await?);

    sales.take_scans();
    assert_right(&ctx).await?;
    assert_eq!(
        sales.take_scans(),
        1,
        "a warm query scans as often as stock"
    );

    store
        .write("sales.parquet", &shops::sales(9_000, 9_000))
        .await?;
    execute(&ctx, "SET datafusion.runtime.list_files_cache_limit = '0K'").await?;
    assert_eq!(known(&ctx).await?, Some((9_000.0, Provenance::Sample)));
    Ok(())
}

#[tokio::test]
async fn a_provider_a_planner_and_a_memory_limit_together() -> Result<()> {
    let stock = Store::with_shops().await?.session(Mode::Stock).await?;
    for name in ["sales", "shops"] {
        Opaque::hide(&stock, name)?;
    }
    let (ctx, planner) = HostPlanner::with_rules(&stock)?;
    execute(&ctx, "SET datafusion.runtime.memory_limit = '1G'").await?;
    assert_right(&ctx).await?;
    let plan = planner.plans.lock().pop().expect("a plan");
    assert!(plan.contains("__eager_partial"), "{plan}");
    Ok(())
}

#[tokio::test]
async fn a_provider_whose_scan_holds_its_rows_is_scanned_once() -> Result<()> {
    // The second query wants the keys of `shops` twice, and derives a filter on `sales`.
    let restricted = "SELECT name, total FROM (SELECT * FROM shops WHERE id % 25 = 3) s \
                      JOIN (SELECT shop, sum(amount) AS total FROM sales GROUP BY shop) ON shop = id";
    for mode in [Mode::Default, Mode::Forced] {
        let ctx = shops::session(mode).await?;
        let tables = [Opaque::hide(&ctx, "sales")?, Opaque::hide(&ctx, "shops")?];
        for sql in [REVENUE, restricted] {
            assert_same(&shops::expected(sql).await?, &Answer::of(&ctx, sql).await?);
            assert_eq!(
                tables.each_ref().map(|table| table.take_scans()),
                [1, 1],
                "{sql}"
            );
        }
        assert!(is_pushed(&ctx, REVENUE).await?);
    }
    Ok(())
}

async fn with_feed(mode: Mode) -> Result<(SessionContext, Arc<Feed>)> {
    let ctx = mode.session().await?;
    ctx.register_batch("shops", shops::shops(SHOPS))?;
    let feed = Feed::register(&ctx, "sales", shops::sales(SALES, SHOPS))?;
    Ok((ctx, feed))
}

#[tokio::test]
async fn a_derived_filter_causes_no_further_scan_of_a_stream() -> Result<()> {
    let sql = "SELECT a.sale FROM (SELECT * FROM shops WHERE id < 3) \
               JOIN sales a ON a.shop = id JOIN sales b ON b.shop = id AND a.sale = b.sale";
    let (stock, feed) = with_feed(Mode::Stock).await?;
    feed.replace(shops::sales(500, SHOPS));
    // A view applies any filter exactly.
    let sales = hide_query(&stock, "SELECT * FROM sales").await?;
    let expected = Answer::of(&stock, sql).await?;
    assert_eq!(sales.take_scans(), 2);

    let (ctx, _) = HostPlanner::with_rules(&stock)?;
    execute(&ctx, "SET eager.force = true").await?;
    assert_same(&expected, &Answer::of(&ctx, sql).await?);
    assert_eq!(sales.take_scans(), 2);
    let fired = explain(&ctx, sql).await?.fired();
    assert!(fired.contains(&"eager_predicate_movement"), "{fired:?}");
    Ok(())
}

#[tokio::test]
async fn a_stream_is_read_once_and_teaches_the_next_query() -> Result<()> {
    let (ctx, feed) = with_feed(Mode::Default).await?;
    assert_eq!(known(&ctx).await?, None);
    assert_eq!(feed.take_runs(), 0);
    for _ in 0..2 {
        assert_right(&ctx).await?;
        assert_eq!(feed.take_runs(), 1);
        assert_eq!(
            known(&ctx).await?,
            Some((SALES as f64, Provenance::EarlierQuery))
        );
        assert!(is_pushed(&ctx, REVENUE).await?);
    }
    let text = explain(&ctx, REVENUE).await?.to_string();
    assert!(
        text.contains("sales: 100000 rows, with statistics from an earlier query"),
        "{text}"
    );

    feed.replace(shops::sales(40, 40));
    Answer::of(&ctx, REVENUE).await?;
    assert_eq!(known(&ctx).await?, Some((40.0, Provenance::EarlierQuery)));
    assert!(!is_pushed(&ctx, REVENUE).await?);
    Ok(())
}

#[tokio::test]
async fn nothing_is_learned_from_half_a_scan_or_with_the_switch_off() -> Result<()> {
    let (ctx, _) = with_feed(Mode::Default).await?;
    execute(&ctx, "SET datafusion.execution.target_partitions = 1").await?;
    Answer::of(
        &ctx,
        "SELECT sale FROM shops JOIN sales ON shop = id LIMIT 1",
    )
    .await?;
    assert_eq!(known(&ctx).await?, None);

    execute(&ctx, "SET eager.learning = false").await?;
    assert_right(&ctx).await?;
    execute(&ctx, "SET eager.learning = true").await?;
    assert_eq!(known(&ctx).await?, None);
    Ok(())
}

#[derive(Debug)]
struct Vouches;

impl StatisticsSource for Vouches {
    fn statistics(&self, _: &TableReference, _: &dyn TableProvider) -> Option<Statistics> {
        None
    }

    fn is_repeatable(&self, name: &TableReference, _: &dyn TableProvider) -> bool {
        name.table() == "sales"
    }
}

#[tokio::test]
async fn a_table_that_the_host_vouches_for_is_sampled() -> Result<()> {
    let (ctx, feed) = with_feed(Mode::Stock).await?;
    feed.replace(shops::sales(20_000, SHOPS));
    Eager::new()
        .with_statistics(Arc::new(Vouches))
        .install(&ctx)?;
    assert_eq!(known(&ctx).await?, Some((20_000.0, Provenance::Sample)));
    assert!(is_pushed(&ctx, REVENUE).await?);
    assert_eq!(feed.take_runs(), 1);
    Ok(())
}

#[tokio::test]
async fn csv_json_and_arrow_files_are_sampled() -> Result<()> {
    // The larger table is past the size up to which files are read whole.
    for (format, rows) in [
        ("csv", SALES),
        ("json", SALES),
        ("arrow", SALES),
        ("json", 2 * SALES),
    ] {
        let (ctx, folder) = (Mode::Default.session().await?, tempfile::tempdir()?);
        ctx.register_batch("shops", shops::shops(SHOPS))?;
        ctx.register_table("rows", shops::memory_table(&shops::sales(rows, SHOPS)))?;
        let file = format!("'{}/sales.{format}'", folder.path().display());
        let script = format!(
            "COPY rows TO {file}; CREATE EXTERNAL TABLE sales STORED AS {format} LOCATION {file}"
        );
        execute(&ctx, &script).await?;
        let (estimate, provenance) = known(&ctx).await?.expect(format);
        assert_eq!(provenance, Provenance::Sample);
        assert!(
            (estimate / rows as f64 - 1.0).abs() < 0.1,
            "{format}: {estimate}"
        );
        assert!(is_pushed(&ctx, REVENUE).await?, "{format}");
        let direct = Answer::of(&ctx, &REVENUE.replace("sales", "rows")).await?;
        assert_same(&direct, &Answer::of(&ctx, REVENUE).await?);
    }
    Ok(())
}

#[tokio::test]
async fn an_arrow_file_is_sampled_by_its_batches() -> Result<()> {
    let rows = shops::sales(600_000, SHOPS);
    for batch_rows in [300_000, 60_000, 1_000] {
        let mut file = FileWriter::try_new(Vec::new(), &rows.schema())?;
        for start in (0..rows.num_rows()).step_by(batch_rows) {
            file.write(&rows.slice(start, batch_rows))?;
        }
        let store = Arc::new(Store::default());
        store.write_bytes("sales.arrow", file.into_inner()?).await?;
        let ctx = store.bare_session(Mode::Default).await?;
        ctx.register_batch("shops", shops::shops(SHOPS))?;
        let table = format!(
            "CREATE EXTERNAL TABLE sales (sale BIGINT, shop BIGINT, amount BIGINT) \
             STORED AS ARROW LOCATION '{URL}/sales.arrow'"
        );
        execute(&ctx, &table).await?;
        store.take_traffic();
        let (estimate, _) = known(&ctx).await?.expect("statistics");
        assert!(
            (estimate / 6e5 - 1.0).abs() < 0.02,
            "{batch_rows}: {estimate}"
        );
        assert!(store.take_traffic().bytes < 13_000_000, "{batch_rows}");
        assert!(is_pushed(&ctx, REVENUE).await?, "{batch_rows}");
    }
    Ok(())
}

/// Registers `query` as the table `sales`, behind a provider whose scan is the query's plan.
async fn hide_query(ctx: &SessionContext, query: &str) -> Result<Arc<Opaque>> {
    let view = ctx.sql(query).await?.into_view();
    ctx.deregister_table("sales")?;
    ctx.register_table("sales", view)?;
    Opaque::hide(ctx, "sales")
}

#[tokio::test]
async fn a_table_in_files_and_memory_is_not_judged_by_its_memory() -> Result<()> {
    let ctx = Store::with_shops().await?.session(Mode::Default).await?;
    ctx.register_batch("fresh", shops::sales(10, SHOPS))?;
    hide_query(&ctx, "SELECT * FROM sales UNION ALL SELECT * FROM fresh").await?;
    assert_eq!(
        known(&ctx).await?,
        Some((SALES as f64 + 10.0, Provenance::Scan))
    );
    Ok(())
}

#[tokio::test]
async fn learning_keeps_no_filter_from_a_scan_and_takes_no_filtered_count() -> Result<()> {
    let ctx = Store::with_shops().await?.session(Mode::Default).await?;
    execute(&ctx, "SET datafusion.execution.collect_statistics = false").await?;
    hide_query(&ctx, "SELECT * FROM sales ORDER BY amount").await?;
    let sql = "SELECT sum(amount) FROM shops JOIN sales ON sale = id";
    let plan = Answer::of(&ctx, &format!("EXPLAIN {sql}")).await?.text()[1][1].clone();
    let scan = plan.lines().find(|line| line.contains("sales.parquet"));
    assert!(plan.contains("ObservedExec"), "{plan}");
    assert!(
        scan.is_some_and(|scan| scan.contains("DynamicFilter")),
        "{plan}"
    );
    Answer::of(&ctx, sql).await?;
    assert_eq!(known(&ctx).await?, None);
    Ok(())
}

#[tokio::test]
async fn files_that_are_not_sampled_teach_the_next_query() -> Result<()> {
    let (ctx, folder) = (Mode::Default.session().await?, tempfile::tempdir()?);
    ctx.register_batch("shops", shops::shops(SHOPS))?;
    ctx.register_batch("rows", shops::sales(SALES, SHOPS))?;
    let file = format!("'{}/sales.csv'", folder.path().display());
    let script = format!(
        "COPY rows TO {file}; CREATE EXTERNAL TABLE sales STORED AS CSV LOCATION {file}; \
         SET eager.sampling = false"
    );
    execute(&ctx, &script).await?;
    assert_eq!(known(&ctx).await?, None);
    assert_right(&ctx).await?;
    assert_eq!(
        known(&ctx).await?,
        Some((SALES as f64, Provenance::EarlierQuery))
    );
    Ok(())
}

#[cfg(unix)]
#[tokio::test]
async fn a_pipe_is_left_to_the_query() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let pipe = folder.path().join("sales.csv");
    assert!(
        std::process::Command::new("mkfifo")
            .arg(&pipe)
            .status()?
            .success()
    );
    let ctx = Mode::Forced.session().await?;
    ctx.register_batch("shops", shops::shops(2))?;
    let table = format!(
        "CREATE UNBOUNDED EXTERNAL TABLE sales (shop BIGINT) STORED AS CSV LOCATION '{}' \
         OPTIONS ('format.has_header' 'false')",
        pipe.display()
    );
    execute(&ctx, &table).await?;
    // It writes once. A sample would take those rows, and the query would then wait for ever.
    let writer = std::thread::spawn(move || std::fs::write(pipe, "1\n0\n1\n7\n"));
    let query = Answer::of(&ctx, "SELECT shop FROM shops JOIN sales ON shop = id");
    let answer = tokio::time::timeout(std::time::Duration::from_secs(60), query).await;
    assert_eq!(answer.expect("an answer")?.lines(), ["0", "1", "1"]);
    Ok(writer.join().expect("no panic")?)
}

#[tokio::test]
async fn the_known_tables_are_ordered_beside_an_unknown_one() -> Result<()> {
    let ctx = shops::session(Mode::Default).await?;
    Feed::register(&ctx, "notes", shops::shops(9))?;
    let sql = "SELECT a.sale FROM sales a JOIN sales b ON a.sale = b.sale \
               JOIN shops s ON b.shop = s.id AND s.name LIKE '%17' LEFT JOIN notes n ON n.id = a.amount";
    let explanation = explain(&ctx, sql).await?;
    assert!(
        explanation.fired().contains(&"eager_join_order"),
        "{explanation}"
    );
    assert!(explanation.to_string().contains("notes: nothing is known"));

    assert!(is_pushed(&ctx, &REVENUE.replace("shops", "notes")).await?);
    Ok(())
}
