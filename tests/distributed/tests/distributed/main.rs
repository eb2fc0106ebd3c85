//! The rules on shards and on clusters. `tests/distributed/run` runs all of it.

#[allow(dead_code)]
#[path = "../../../suite/support/answer.rs"]
mod answer;
mod clusters;
mod shards;

use std::sync::Arc;

use datafusion::datasource::MemTable;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;
use datafusion_eager_distributed_tests::Error;

use answer::Answer;

type Result<T = (), E = Error> = std::result::Result<T, E>;

/// The answer to `sql`, and the plan that gave it, which now has its metrics.
async fn run(ctx: &SessionContext, sql: &str) -> Result<(Answer, Arc<dyn ExecutionPlan>)> {
    let plan = ctx.sql(sql).await?.create_physical_plan().await?;
    let batches = collect(Arc::clone(&plan), ctx.task_ctx()).await?;
    let schema = batches
        .first()
        .map_or(plan.schema(), |batch| batch.schema());
    let rows = Arc::new(MemTable::try_new(schema, vec![batches])?);
    let answer = Answer::of_frame(SessionContext::new().read_table(rows)?).await?;
    Ok((answer, plan))
}

/// The nodes of `plan`, parents first.
fn nodes(plan: &Arc<dyn ExecutionPlan>) -> Vec<Arc<dyn ExecutionPlan>> {
    let below = plan.children().into_iter().flat_map(nodes);
    [Arc::clone(plan)].into_iter().chain(below).collect()
}

/// Collects the failures of many queries, so that one run shows them all.
#[derive(Default)]
struct Failures(Vec<String>);

impl Failures {
    fn note(&mut self, query: &str, outcome: Result) {
        self.0
            .extend(outcome.err().map(|error| format!("{query}\n{error}")));
    }

    fn assert_none(self) {
        assert!(self.0.is_empty(), "{}", self.0.join("\n\n"));
    }
}

fn same(expected: &Answer, actual: &Answer) -> Result {
    match expected.difference(actual) {
        None => Ok(()),
        Some(_) => Err(format!("expected {expected}\nbut got {actual}").into()),
    }
}
