//! Many queries on one session while its tables change.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use datafusion::error::Result;
use datafusion::prelude::SessionContext;

use crate::support::answer::Answer;
use crate::support::shops::{self, REVENUE, SALES, SHOPS};
use crate::support::{Mode, assert_same, execute, is_pushed};

const READERS: usize = 4;
const ANSWERS_PER_READER: usize = 5;

/// Only keeps a deadlock from hanging the run.
const PATIENCE: Duration = Duration::from_secs(300);

/// Inserts into, deletes from, replaces and drops tables, in ways that leave `REVENUE` the same.
async fn disturb(ctx: &SessionContext) -> Result<()> {
    execute(ctx, "INSERT INTO sales VALUES (-1, 1000, 5), (-2, 1001, 6)").await?;
    execute(ctx, "INSERT INTO shops VALUES (2000, 'without sales')").await?;
    execute(ctx, "DELETE FROM shops WHERE id = 2000").await?;
    execute(ctx, "CREATE OR REPLACE TABLE shops AS SELECT * FROM shops").await?;
    execute(ctx, "DROP TABLE sales").await?;
    ctx.register_table("sales", shops::memory_table(&shops::sales(SALES, SHOPS)))?;
    Ok(())
}

async fn read(ctx: SessionContext, expected: Answer) -> Result<()> {
    let mut answers = 0;
    while answers < ANSWERS_PER_READER {
        match ctx.sql(REVENUE).await {
            Ok(frame) => {
                assert_same(&expected, &Answer::of_frame(frame).await?);
                answers += 1;
            }
            // The query came between a table's removal and its return.
            Err(error) if error.to_string().contains("not found") => tokio::task::yield_now().await,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn answers_stay_right_while_tables_change() -> Result<()> {
    let ctx = shops::session(Mode::Default).await?;
    let expected = shops::expected(REVENUE).await?;
    let done = Arc::new(AtomicBool::new(false));

    let writer = tokio::spawn({
        let (ctx, done) = (ctx.clone(), Arc::clone(&done));
        async move {
            while !done.load(SeqCst) {
                disturb(&ctx).await?;
            }
            Result::<()>::Ok(())
        }
    });
    let reader = |_| tokio::spawn(read(ctx.clone(), expected.clone()));
    let readers: Vec<_> = (0..READERS).map(reader).collect();
    let finish = async {
        for reader in readers {
            reader.await.expect("a right answer")?;
        }
        done.store(true, SeqCst);
        writer.await.expect("no panic")
    };
    tokio::time::timeout(PATIENCE, finish)
        .await
        .expect("no deadlock")?;

    assert!(is_pushed(&ctx, REVENUE).await?);
    Ok(())
}
