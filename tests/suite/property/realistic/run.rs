//! Runs a statement in one session, and counts the rows that its operators produce.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;

use super::statement::Statement;
use crate::property::check::guarded;
use crate::support::answer::Answer;
use crate::support::execute;

/// A plan is stopped once it has moved this many rows, long before it could exhaust memory.
pub const MOST_ROWS_MOVED: usize = 5_000_000;

pub struct Outcome {
    pub answer: Answer,
    /// The sum of the output rows of all operators.
    pub rows_moved: usize,
}

pub async fn run(ctx: &SessionContext, statement: &Statement) -> Result<Outcome> {
    run_within(ctx, statement, MOST_ROWS_MOVED).await
}

pub async fn run_within(
    ctx: &SessionContext,
    statement: &Statement,
    most_rows: usize,
) -> Result<Outcome> {
    for name in Statement::leftovers() {
        ctx.deregister_table(name)?;
    }
    guarded(async {
        execute(ctx, &statement.preamble).await?;
        let frame = ctx.sql(&statement.last).await?;
        let task = Arc::new(frame.task_ctx());
        let plan = frame.create_physical_plan().await?;
        let answer = tokio::select! {
            answer = Answer::of_plan(Arc::clone(&plan), task) => answer?,
            () = running_away(plan.as_ref(), most_rows) => {
                return exec_err!("stopped after moving {most_rows} rows");
            }
        };
        let rows_moved = rows_moved(plan.as_ref());
        Ok(Outcome { answer, rows_moved })
    })
    .await
}

/// Returns once the plan has moved too many rows.
async fn running_away(plan: &dyn ExecutionPlan, most_rows: usize) {
    while rows_moved(plan) < most_rows {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

fn rows_moved(plan: &dyn ExecutionPlan) -> usize {
    let own = plan.metrics().and_then(|metrics| metrics.output_rows());
    let below = plan
        .children()
        .into_iter()
        .map(|child| rows_moved(child.as_ref()));
    own.unwrap_or(0) + below.sum::<usize>()
}
