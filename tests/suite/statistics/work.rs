//! What finding statistics reads, and what happens when that fails or is cancelled.

use std::time::Duration;

use datafusion::error::Result;
use futures::future::try_join_all;

use crate::support::answer::Answer;
use crate::support::shops::{self, REVENUE};
use crate::support::store::Store;
use crate::support::{Mode, assert_same, execute, explain, is_pushed};

#[tokio::test]
async fn a_second_query_reads_nothing_for_statistics() -> Result<()> {
    let store = Store::with_shops().await?;
    let ctx = store.session(Mode::Default).await?;
    store.take_reads();
    assert!(is_pushed(&ctx, REVENUE).await?);
    assert!(store.take_reads() > 0);
    assert!(is_pushed(&ctx, REVENUE).await?);
    assert_eq!(store.take_reads(), 0);
    Ok(())
}

#[tokio::test]
async fn concurrent_queries_share_one_sample() -> Result<()> {
    let mut reads = Vec::new();
    for queries in [1, 8] {
        let store = Store::with_shops().await?;
        let ctx = store.session(Mode::Default).await?;
        store.take_reads();
        let pushed = try_join_all((0..queries).map(|_| is_pushed(&ctx, REVENUE))).await?;
        assert_eq!(pushed, vec![true; queries]);
        reads.push(store.take_reads());
    }
    assert_eq!(reads[0], reads[1]);
    Ok(())
}

#[tokio::test]
async fn nothing_is_read_for_a_query_without_choices() -> Result<()> {
    let mut reads = Vec::new();
    for mode in [Mode::Stock, Mode::Default] {
        let store = Store::with_shops().await?;
        let ctx = store.session(mode).await?;
        Answer::of(
            &ctx,
            "SELECT shop, sum(amount) FROM sales WHERE sale < 9 GROUP BY shop",
        )
        .await?;
        reads.push(store.take_reads());
    }
    assert_eq!(reads[0], reads[1]);
    Ok(())
}

#[tokio::test]
async fn a_cache_without_room_keeps_nothing_and_still_optimizes() -> Result<()> {
    let store = Store::with_shops().await?;
    let ctx = store.session(Mode::Default).await?;
    execute(&ctx, "SET eager.statistics_cache_bytes = 0").await?;
    for _ in 0..2 {
        store.take_reads();
        assert!(is_pushed(&ctx, REVENUE).await?);
        assert!(store.take_reads() > 0);
    }
    Ok(())
}

#[tokio::test]
async fn a_failed_read_of_statistics_does_not_fail_the_query() -> Result<()> {
    let store = Store::with_shops().await?;
    let ctx = store.session(Mode::Default).await?;
    store.fail_next_reads(1);
    assert_same(
        &shops::expected(REVENUE).await?,
        &Answer::of(&ctx, REVENUE).await?,
    );
    assert_eq!(store.failures_left(), 0);
    Ok(())
}

#[tokio::test]
async fn analyze_reports_a_failed_read_and_tries_again() -> Result<()> {
    let store = Store::with_shops().await?;
    let ctx = store.session(Mode::Default).await?;
    let is_sampled = async || {
        let explanation = explain(&ctx, REVENUE).await?.to_string();
        Result::<_>::Ok(explanation.contains("sales: 100000 rows, with statistics from a sample"))
    };
    store.fail_next_reads(usize::MAX);
    assert!(!is_sampled().await?);
    assert!(datafusion_eager::analyze(&ctx, "sales").await.is_err());

    store.fail_next_reads(0);
    datafusion_eager::analyze(&ctx, "sales").await?;
    assert!(is_sampled().await?);
    Ok(())
}

/// Lets other tasks run until `condition` holds. The limit only keeps a failure from hanging.
async fn until(what: &str, condition: impl Fn() -> bool) {
    let wait = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    let outcome = tokio::time::timeout(Duration::from_secs(60), wait).await;
    assert!(outcome.is_ok(), "it never happened that {what}");
}

#[tokio::test]
async fn cancelling_a_query_stops_its_reads_and_blocks_no_other() -> Result<()> {
    let store = Store::with_shops().await?;
    let ctx = store.session(Mode::Default).await?;
    store.stall(true);
    let frame = ctx.sql(REVENUE).await?;
    let planning = tokio::spawn(async move { frame.create_physical_plan().await });
    until("planning reads a file", || store.stalled_reads() > 0).await;

    planning.abort();
    until("the reads are dropped", || store.stalled_reads() == 0).await;

    store.stall(false);
    assert!(is_pushed(&ctx, REVENUE).await?);
    Ok(())
}
