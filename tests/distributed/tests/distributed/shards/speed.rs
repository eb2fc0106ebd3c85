//! Half a million rows on two shards.

use std::time::{Duration, Instant};

use datafusion::prelude::SessionContext;

use super::{Sessions, shipped};
use crate::{Result, run};

const QUERY: &str = "SELECT category, count(*), sum(value) FROM big GROUP BY category";

/// The best of five times, planning included, and the rows that each shard returned.
async fn measure(ctx: &SessionContext) -> Result<(Duration, Vec<usize>)> {
    let mut best = (Duration::MAX, vec![]);
    for _ in 0..5 {
        let start = Instant::now();
        let (answer, plan) = run(ctx, QUERY).await?;
        best = best.min((start.elapsed(), shipped(&plan)));
        let totals = ["A 250000 6249975000000", "B 250000 6250000000000"];
        assert_eq!(answer.lines(), totals);
    }
    Ok(best)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers of tests/distributed/run"]
async fn each_shard_returns_two_rows() -> Result {
    let sessions = Sessions::new()?;
    let select = "SELECT id::bigint, chr(65 + id % 2) AS category, id * 100::bigint AS value";
    sessions.sharded("big", 500_000, select).await?;

    let (stock, before) = measure(&sessions.stock).await?;
    let (eager, after) = measure(&sessions.eager).await?;
    let gain = stock.div_duration_f64(eager);
    println!("\nwithout the rules: {before:?} rows, {stock:.3?}");
    println!("with the rules:    {after:?} rows, {eager:.3?}, {gain:.1}x faster");
    assert_eq!((before, after), (vec![250_000; 2], vec![2; 2]));
    Ok(())
}
