//! Shared subplans as they run, and the sessions in which they must not.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use datafusion_eager::Reason;

use crate::support::answer::Answer;
use crate::support::providers::HostPlanner;
use crate::support::shops::integers;
use crate::support::store::{Store, URL};
use crate::support::{Mode, assert_same, execute, explain};

const RULE: &str = "eager_subplan_sharing";
const FILES: i64 = 8;
const FILE_ROWS: i64 = 100_000;

const BEST_DAYS: &str = "WITH daily AS (SELECT day, sum(amount) AS total FROM facts GROUP BY day) \
                         SELECT day FROM daily WHERE total > (SELECT avg(total) FROM daily)";

/// `facts` is sorted by `day`, over several files, and `days` has a row for each day.
async fn session(mode: Mode) -> Result<SessionContext> {
    let store = Arc::new(Store::default());
    for file in 0..FILES {
        let rows = file * FILE_ROWS..(file + 1) * FILE_ROWS;
        let batch = RecordBatch::try_from_iter([
            ("day", integers(rows.clone().map(|row| row / 1_000))),
            ("amount", integers(rows)),
        ])?;
        store
            .write(&format!("facts/{file}.parquet"), &batch)
            .await?;
    }
    let days = RecordBatch::try_from_iter([
        ("id", integers(0..800)),
        ("week", integers((0..800).map(|day| day / 7))),
    ])?;
    store.write("days/0.parquet", &days).await?;
    let ctx = store.bare_session(mode).await?;
    for name in ["facts", "days"] {
        ctx.register_parquet(
            name,
            format!("{URL}/{name}/"),
            ParquetReadOptions::default(),
        )
        .await?;
    }
    Ok(ctx)
}

/// Checks the answer against stock's, and returns why the rule declined, if it did.
async fn refusal(ctx: &SessionContext, rule: &str, sql: &str) -> Result<Option<Reason>> {
    let stock = session(Mode::Stock).await?;
    assert_same(
        &Answer::of(&stock, sql).await?,
        &Answer::of(ctx, sql).await?,
    );
    let explanation = explain(ctx, sql).await?;
    let mut decisions = explanation.decisions().iter();
    let decision = decisions.find(|decision| decision.rule() == rule);
    Ok(decision
        .unwrap_or_else(|| panic!("{explanation}"))
        .reason()
        .cloned())
}

fn scanned_rows(plan: &Arc<dyn ExecutionPlan>) -> Result<usize> {
    let mut rows = 0;
    plan.apply(|node| {
        let metrics = node.metrics().filter(|_| node.children().is_empty());
        rows += metrics
            .and_then(|metrics| metrics.output_rows())
            .unwrap_or(0);
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(rows)
}

#[tokio::test]
async fn a_cte_that_is_used_twice_is_scanned_once() -> Result<()> {
    for (mode, scans) in [(Mode::Stock, 2), (Mode::Default, 1)] {
        let ctx = session(mode).await?;
        let plan = ctx.sql(BEST_DAYS).await?.create_physical_plan().await?;
        let batches = collect(Arc::clone(&plan), ctx.task_ctx()).await?;
        assert_eq!(
            batches.iter().map(RecordBatch::num_rows).sum::<usize>(),
            400
        );
        assert_eq!(scanned_rows(&plan)? as i64, scans * FILES * FILE_ROWS);
    }
    Ok(())
}

#[tokio::test]
async fn a_plan_runs_again_after_a_reset() -> Result<()> {
    let ctx = session(Mode::Default).await?;
    let mut plan = ctx.sql(BEST_DAYS).await?.create_physical_plan().await?;
    for _ in 0..2 {
        let batches = collect(Arc::clone(&plan), ctx.task_ctx()).await?;
        assert_eq!(
            batches.iter().map(RecordBatch::num_rows).sum::<usize>(),
            400
        );
        plan = reset_plan_states(plan)?;
    }
    assert_eq!(ctx.runtime_env().memory_pool.reserved(), 0);
    Ok(())
}

#[tokio::test]
async fn rows_are_kept_under_a_hosts_planner_and_a_memory_limit() -> Result<()> {
    let (ctx, _) = HostPlanner::with_rules(&session(Mode::Stock).await?)?;
    execute(&ctx, "SET datafusion.runtime.memory_limit = '1G'").await?;
    assert_eq!(refusal(&ctx, RULE, BEST_DAYS).await?, None);
    let plan = ctx.sql(BEST_DAYS).await?.create_physical_plan().await?;
    collect(Arc::clone(&plan), ctx.task_ctx()).await?;
    assert_eq!(scanned_rows(&plan)? as i64, FILES * FILE_ROWS);
    Ok(())
}

#[tokio::test]
async fn nothing_is_kept_where_the_limit_has_no_room_for_it() -> Result<()> {
    let ctx = session(Mode::Default).await?;
    execute(&ctx, "SET datafusion.runtime.memory_limit = '200K'").await?;
    let explanation = explain(&ctx, BEST_DAYS).await?;
    let decision = explanation.decisions().iter().find(|d| d.rule() == RULE);
    assert_eq!(
        decision.and_then(|d| d.reason()),
        Some(&Reason::MemoryLimit)
    );
    Ok(())
}

#[tokio::test]
async fn uses_whose_joins_skip_most_files_stay_apart() -> Result<()> {
    let ctx = session(Mode::Default).await?;
    execute(&ctx, "SET eager.group_restriction = false").await?;
    let sql = "WITH daily AS (SELECT day, sum(amount) AS total FROM facts GROUP BY day) \
               SELECT total FROM daily JOIN days ON day = id WHERE week = 3 UNION ALL \
               SELECT total FROM daily JOIN days ON day = id WHERE week = 100";
    let reason = refusal(&ctx, RULE, sql).await?;
    assert!(matches!(reason, Some(Reason::NotCheaper(_))), "{reason:?}");
    assert!(!explain(&ctx, sql).await?.fired().contains(&RULE));
    Ok(())
}

#[tokio::test]
async fn a_subquery_that_footers_answer_is_not_merged_into_a_scan() -> Result<()> {
    let ctx = session(Mode::Default).await?;
    let sql =
        "SELECT (SELECT max(amount) FROM facts), (SELECT sum(amount) FROM facts WHERE day = 5)";
    let reason = refusal(&ctx, "eager_subquery_merging", sql).await?;
    assert!(matches!(reason, Some(Reason::NotCheaper(_))), "{reason:?}");
    Ok(())
}
