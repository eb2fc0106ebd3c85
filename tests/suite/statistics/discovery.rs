//! Every way of registering Parquet files gives statistics, which follow the data.

use std::fs;
use std::path::Path;

use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::prelude::{ParquetReadOptions, SessionContext};

use crate::support::answer::Answer;
use crate::support::shops::{self, REVENUE, SALES, SHOPS};
use crate::support::store::{Store, URL};
use crate::support::{Mode, assert_same, execute, explain, is_pushed};

/// Checks that the first plan of `REVENUE` is pushed, as the next is, and gives the right answer.
async fn assert_optimized_from_the_start(ctx: &SessionContext) -> Result<()> {
    let plan = format!("EXPLAIN {REVENUE}");
    let first = Answer::of(ctx, &plan).await?;
    let logical = &first.text()[0][1];
    assert_eq!(logical.matches("Aggregate:").count(), 2, "{logical}");
    assert_same(
        &shops::expected(REVENUE).await?,
        &Answer::of(ctx, REVENUE).await?,
    );
    assert_same(&first, &Answer::of(ctx, &plan).await?);
    Ok(())
}

/// Writes `sales.parquet` and `shops.parquet`, and returns each table's name and path.
fn write_files(folder: &Path) -> Result<[(&'static str, String); 2]> {
    let path = |name| format!("{}/{name}.parquet", folder.display());
    fs::write(path("sales"), shops::parquet(&shops::sales(SALES, SHOPS))?)?;
    fs::write(path("shops"), shops::parquet(&shops::shops(SHOPS))?)?;
    Ok(["sales", "shops"].map(|name| (name, path(name))))
}

#[tokio::test]
async fn register_parquet() -> Result<()> {
    let (ctx, folder) = (Mode::Default.session().await?, tempfile::tempdir()?);
    for (name, path) in write_files(folder.path())? {
        ctx.register_parquet(name, path, ParquetReadOptions::default())
            .await?;
    }
    assert_optimized_from_the_start(&ctx).await
}

#[tokio::test]
async fn read_parquet() -> Result<()> {
    let (ctx, folder) = (Mode::Default.session().await?, tempfile::tempdir()?);
    for (name, path) in write_files(folder.path())? {
        let frame = ctx
            .read_parquet(path, ParquetReadOptions::default())
            .await?;
        ctx.register_table(name, frame.into_view())?;
    }
    assert_optimized_from_the_start(&ctx).await
}

#[tokio::test]
async fn create_external_table() -> Result<()> {
    let (ctx, folder) = (Mode::Default.session().await?, tempfile::tempdir()?);
    for (name, path) in write_files(folder.path())? {
        let create = format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{path}'");
        execute(&ctx, &create).await?;
    }
    assert_optimized_from_the_start(&ctx).await
}

#[tokio::test]
async fn a_session_that_collects_no_statistics_is_not_sampled() -> Result<()> {
    let (ctx, folder) = (Mode::Default.session().await?, tempfile::tempdir()?);
    execute(&ctx, "SET datafusion.execution.collect_statistics = false").await?;
    for (name, path) in write_files(folder.path())? {
        ctx.register_parquet(name, path, ParquetReadOptions::default())
            .await?;
    }
    let explanation = explain(&ctx, REVENUE).await?;
    assert!(
        explanation.to_string().contains("sales: nothing is known"),
        "{explanation}"
    );
    assert_same(
        &shops::expected(REVENUE).await?,
        &Answer::of(&ctx, REVENUE).await?,
    );
    Ok(())
}

#[tokio::test]
async fn a_folder_partitioned_by_the_join_key() -> Result<()> {
    let (ctx, folder) = (Mode::Default.session().await?, tempfile::tempdir()?);
    let path = format!("{}/", folder.path().display());
    let copy = format!("COPY sales TO '{path}' STORED AS PARQUET PARTITIONED BY (shop)");
    execute(&shops::session(Mode::Stock).await?, &copy).await?;

    let partitions = vec![("shop".to_string(), DataType::Int64)];
    let options = ParquetReadOptions::default().table_partition_cols(partitions);
    ctx.register_parquet("sales", path, options).await?;
    ctx.register_batch("shops", shops::shops(SHOPS))?;
    assert_optimized_from_the_start(&ctx).await
}

#[tokio::test]
async fn memory_tables() -> Result<()> {
    assert_optimized_from_the_start(&shops::session(Mode::Default).await?).await
}

#[tokio::test]
async fn an_empty_folder_is_an_empty_table() -> Result<()> {
    let ctx = Store::with_shops().await?.session(Mode::Default).await?;
    let create = format!(
        "DROP TABLE sales; CREATE EXTERNAL TABLE sales (shop BIGINT, amount BIGINT) \
         STORED AS PARQUET LOCATION '{URL}/nothing/'"
    );
    execute(&ctx, &create).await?;
    assert!(!is_pushed(&ctx, REVENUE).await?);
    assert!(Answer::of(&ctx, REVENUE).await?.rows.is_empty());
    Ok(())
}

#[tokio::test]
async fn analyze_lets_the_optimizer_alone_rewrite_a_parquet_query() -> Result<()> {
    let ctx = Store::with_shops().await?.session(Mode::Default).await?;
    datafusion_eager::analyze(&ctx, "sales").await?;
    datafusion_eager::analyze(&ctx, "shops").await?;
    let plan = ctx.sql(REVENUE).await?.into_optimized_plan()?.to_string();
    assert_eq!(plan.matches("Aggregate:").count(), 2, "{plan}");

    let error = datafusion_eager::analyze(&ctx, "absent")
        .await
        .expect_err("no such table");
    assert!(error.to_string().contains("absent"), "{error}");
    Ok(())
}

#[tokio::test]
async fn the_explanation_estimates_rows_and_groups() -> Result<()> {
    let ctx = Store::with_shops().await?.session(Mode::Default).await?;
    let explanation = explain(&ctx, REVENUE).await?;
    let taken = explanation.decisions().iter().filter(|d| d.taken());
    let pushes: Vec<_> = taken.filter_map(|decision| decision.push()).collect();
    let [push] = pushes[..] else {
        panic!("one push expected:\n{explanation}");
    };
    assert_eq!(push.input, ["sales"]);
    let keys: Vec<_> = push.keys.iter().map(ToString::to_string).collect();
    assert_eq!(keys, ["sales.shop"]);
    assert_eq!(push.rows_before, Some(SALES as f64));
    assert!(
        push.rows_after
            .is_some_and(|groups| (45.0..=55.0).contains(&groups)),
        "{explanation}"
    );
    Ok(())
}

#[tokio::test]
async fn a_rewritten_file_is_sampled_again() -> Result<()> {
    let store = Store::with_shops().await?;
    let ctx = store.session(Mode::Default).await?;
    datafusion_eager::analyze(&ctx, "sales").await?;
    assert!(is_pushed(&ctx, REVENUE).await?);

    store
        .write("sales.parquet", &shops::sales(SALES, SALES))
        .await?;
    assert!(
        !is_pushed(&ctx, REVENUE).await?,
        "{}",
        explain(&ctx, REVENUE).await?
    );
    let stock = store.session(Mode::Stock).await?;
    assert_same(
        &Answer::of(&stock, REVENUE).await?,
        &Answer::of(&ctx, REVENUE).await?,
    );
    Ok(())
}

#[tokio::test]
async fn inserted_rows_are_noticed() -> Result<()> {
    let external = format!("STORED AS PARQUET LOCATION '{URL}/growing/'");
    for (kind, storage) in [("", ""), ("EXTERNAL", external.as_str())] {
        let ctx = Store::with_shops()
            .await?
            .bare_session(Mode::Default)
            .await?;
        ctx.register_table("source", shops::memory_table(&shops::sales(SALES, SHOPS)))?;
        ctx.register_batch("shops", shops::shops(SHOPS))?;
        let create = format!(
            "CREATE {kind} TABLE sales (sale BIGINT, shop BIGINT, amount BIGINT) {storage}; \
             INSERT INTO sales SELECT * FROM source WHERE sale < {SHOPS}"
        );
        execute(&ctx, &create).await?;
        assert!(!is_pushed(&ctx, REVENUE).await?, "{kind}");

        execute(
            &ctx,
            &format!("INSERT INTO sales SELECT * FROM source WHERE sale >= {SHOPS}"),
        )
        .await?;
        assert!(is_pushed(&ctx, REVENUE).await?, "{kind}");
        assert_eq!(
            Answer::of(&ctx, REVENUE).await?.lines(),
            shops::expected(REVENUE).await?.lines()
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_replaced_table_does_not_inherit_statistics() -> Result<()> {
    let ctx = shops::session(Mode::Default).await?;
    assert!(is_pushed(&ctx, REVENUE).await?);
    ctx.deregister_table("sales")?;
    ctx.register_table("sales", shops::memory_table(&shops::sales(SALES, SALES)))?;
    assert!(!is_pushed(&ctx, REVENUE).await?);
    Ok(())
}
