//! What a sample may cost in bytes, requests and time, beside what stock reads.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, DictionaryArray, Int8Array, RecordBatch, StringArray};
use datafusion::error::Result;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::prelude::SessionContext;
use datafusion_eager::Provenance;

use crate::support::answer::Answer;
use crate::support::shops::{self, REVENUE, SHOPS, integers};
use crate::support::store::{Store, Traffic, URL};
use crate::support::{Mode, assert_same, execute, explain, is_pushed};

const MB: usize = 1_000_000;

/// `rows` as a file with no page index, dictionary or compression.
fn plain_parquet(rows: &RecordBatch, group_rows: usize) -> Result<Vec<u8>> {
    let properties = WriterProperties::builder()
        .set_max_row_group_row_count(Some(group_rows))
        .set_dictionary_enabled(false)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true);
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties.build()))?;
    writer.write(rows)?;
    Ok(writer.into_inner()?)
}

/// A session with `shops` in memory, and the table `t` as `definition` says.
async fn session(store: &Arc<Store>, mode: Mode, definition: &str) -> Result<SessionContext> {
    let ctx = store.bare_session(mode).await?;
    ctx.register_batch("shops", shops::shops(SHOPS))?;
    execute(
        &ctx,
        &format!("CREATE EXTERNAL TABLE t {definition} LOCATION '{URL}/t/'"),
    )
    .await?;
    Ok(ctx)
}

/// Checks the answer and the traffic of a first and a second run of `sql`, over a slow store.
async fn assert_within_budget(
    store: &Arc<Store>,
    definition: &str,
    setup: &str,
    sql: &str,
) -> Result<()> {
    store.delay(Duration::from_millis(2));
    let runs = async |mode| -> Result<(Answer, Traffic, Traffic)> {
        let ctx = session(store, mode, definition).await?;
        execute(&ctx, setup).await?;
        store.take_traffic();
        Answer::of(&ctx, sql).await?;
        let first = store.take_traffic();
        Ok((Answer::of(&ctx, sql).await?, first, store.take_traffic()))
    };
    let (stock, ours) = (runs(Mode::Stock).await?, runs(Mode::Default).await?);
    assert_same(&stock.0, &ours.0);
    let all = format!(
        "stock {:?}, then {:?}; ours {:?}, then {:?}",
        stock.1, stock.2, ours.1, ours.2
    );
    println!("{all}");
    assert!(ours.1.bytes <= 2 * stock.1.bytes + 16 * MB, "{all}");
    assert!(ours.1.reads <= stock.1.reads + 100, "{all}");
    assert!(
        ours.2.bytes <= stock.2.bytes && ours.2.reads <= stock.2.reads,
        "{all}"
    );
    assert!(ours.2.lists <= stock.2.lists, "{all}");
    Ok(())
}

#[tokio::test]
async fn a_lookup_in_a_large_file_without_a_page_index() -> Result<()> {
    let store = Arc::new(Store::default());
    let rows = plain_parquet(&shops::sales(4_000_000, SHOPS), 400_000)?;
    store.write_bytes("t/0.parquet", rows).await?;
    let sql = "SELECT name, sum(amount) FROM t JOIN shops ON shop = id \
               WHERE sale BETWEEN 2000000 AND 2000099 GROUP BY name";
    assert_within_budget(&store, "STORED AS PARQUET", "", sql).await
}

#[tokio::test]
async fn a_short_query_takes_no_sample_and_uses_one_that_it_finds() -> Result<()> {
    let rows = shops::sales(400_000, SHOPS);
    let mut paged = ArrowWriter::try_new(Vec::new(), rows.schema(), None)?;
    paged.write(&rows)?;
    let parts = (0..40).map(|part| plain_parquet(&rows.slice(part * 10_000, 10_000), 10_000));
    // The query skips row groups, pages or files.
    for files in [
        vec![plain_parquet(&rows, 20_000)?],
        vec![paged.into_inner()?],
        parts.collect::<Result<_>>()?,
    ] {
        let store = Arc::new(Store::default());
        for (name, bytes) in files.into_iter().enumerate() {
            store
                .write_bytes(&format!("t/{name}.parquet"), bytes)
                .await?;
        }
        let ctx = session(&store, Mode::Default, "STORED AS PARQUET").await?;
        let (footers, sample) = (Provenance::Scan, Provenance::Sample);
        for (below, source) in [(100, footers), (300_000, sample), (100, sample)] {
            let sql = format!("SELECT name FROM t JOIN shops ON shop = id WHERE sale < {below}");
            let known = explain(&ctx, &sql).await?.tables()[0].known;
            assert_eq!(known, Some((4e5, source)), "{below}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_large_sorted_dimension_is_not_read_whole_for_the_common_keys() -> Result<()> {
    let store = Arc::new(Store::default());
    // The keys are in no order, so a search for some of them would skip nothing.
    let count = 2_400_000;
    let keys = integers((0..count).map(|row| row * 7919 % count));
    let rows = RecordBatch::try_from_iter([("item", keys), ("added", integers(0..count))])?;
    store
        .write_bytes("t/0.parquet", plain_parquet(&rows, 400_000)?)
        .await?;
    let facts = "CREATE TABLE facts AS SELECT CASE WHEN value % 2 = 0 THEN 1200007 ELSE value END \
                 AS key FROM range(2500000)";
    let sql = "SELECT count(*) FROM facts JOIN t ON key = item WHERE added < 1000";
    assert_within_budget(&store, "STORED AS PARQUET", facts, sql).await
}

#[tokio::test]
async fn long_text_is_not_sampled() -> Result<()> {
    let store = Arc::new(Store::default());
    let text = (0..2_000).map(|row| format!("{row:x>4000}"));
    let text: ArrayRef = Arc::new(StringArray::from_iter_values(text));
    let shop = integers((0..2_000).map(|row| row % SHOPS));
    let rows = RecordBatch::try_from_iter([("shop", shop), ("body", text)])?;
    store
        .write_bytes("t/0.parquet", plain_parquet(&rows, 2_000)?)
        .await?;
    let ctx = session(&store, Mode::Default, "STORED AS PARQUET").await?;
    store.take_traffic();
    let sql = "SELECT count(*) FROM t JOIN shops ON shop = id WHERE body LIKE '%17'";
    let explanation = explain(&ctx, sql).await?;
    assert!(
        explanation
            .to_string()
            .contains("t: 2000 rows, with statistics from a sample")
    );
    assert!((1..MB).contains(&store.take_traffic().bytes));
    Ok(())
}

#[tokio::test]
async fn folders_that_a_function_rules_out_are_not_read() -> Result<()> {
    let store = Arc::new(Store::default());
    for folder in 0..60 {
        let path = format!("t/month={}/day={}/0.parquet", folder / 5, folder % 5);
        store.write(&path, &shops::sales(500, SHOPS)).await?;
    }
    let definition = "(sale BIGINT, shop BIGINT, amount BIGINT, month VARCHAR, day VARCHAR) \
                      STORED AS PARQUET PARTITIONED BY (month, day)";
    let uncached = "SET datafusion.runtime.list_files_cache_limit = '0K'; \
                    SET datafusion.runtime.metadata_cache_limit = '0K'";
    let sql = "SELECT name, sum(amount) FROM t JOIN shops ON shop = id \
               WHERE lpad(month, 2, '0') || day = '073' GROUP BY name";
    assert_within_budget(&store, definition, uncached, sql).await
}

#[tokio::test]
async fn dictionaries_that_cannot_be_joined_lose_no_statistics() -> Result<()> {
    let store = Arc::new(Store::default());
    for file in 0..3 {
        let names = StringArray::from_iter_values((0..120).map(|n| format!("{}", n + file * 5)));
        let keys = Int8Array::from_iter_values((0..6_000).map(|row| (row % 120) as i8));
        let kind: ArrayRef = Arc::new(DictionaryArray::new(keys, Arc::new(names)));
        let shop = integers((0..6_000).map(|row| row % SHOPS));
        let rows = RecordBatch::try_from_iter([("shop", shop), ("kind", kind)])?;
        store.write(&format!("t/{file}.parquet"), &rows).await?;
    }
    let ctx = session(&store, Mode::Default, "STORED AS PARQUET").await?;
    let sql =
        "SELECT name, count(*) FROM t JOIN shops ON shop = id WHERE kind <> '7' GROUP BY name";
    let explanation = explain(&ctx, sql).await?.to_string();
    assert!(
        explanation.contains("t: 18000 rows, with statistics from a sample"),
        "{explanation}"
    );
    Ok(())
}

/// Where the statistics of the tables of `REVENUE` come from.
async fn provenance(ctx: &SessionContext) -> Result<Vec<Option<Provenance>>> {
    let explanation = explain(ctx, REVENUE).await?;
    let tables = explanation.tables().iter();
    Ok(tables
        .map(|table| table.known.map(|(_, provenance)| provenance))
        .collect())
}

#[tokio::test]
async fn without_sampling_the_footers_are_used() -> Result<()> {
    let store = Store::with_shops().await?;
    let ctx = store.session(Mode::Default).await?;
    execute(&ctx, "SET eager.sampling = false").await?;
    store.take_reads();
    assert_eq!(provenance(&ctx).await?, [Some(Provenance::Scan); 2]);
    assert!(is_pushed(&ctx, REVENUE).await?);
    assert_eq!(store.take_reads(), 0);
    Ok(())
}

#[tokio::test]
async fn a_store_that_hangs_or_fails_is_asked_once_and_the_footers_are_kept() -> Result<()> {
    for hangs in [true, false] {
        let store = Store::with_shops().await?;
        let ctx = store.session(Mode::Default).await?;
        execute(&ctx, "SET eager.sampling_timeout_ms = 200").await?;
        store.take_reads();
        store.stall(hangs);
        store.fail_next_reads(usize::MAX);
        assert_eq!(provenance(&ctx).await?, [Some(Provenance::Scan); 2]);
        assert!(store.take_reads() > 0);
        assert_eq!(provenance(&ctx).await?, [Some(Provenance::Scan); 2]);
        assert_eq!(store.take_reads(), 0);
    }
    Ok(())
}
