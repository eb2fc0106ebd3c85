//! The rules on real Delta tables, under Delta's own planner.

#[allow(dead_code)]
#[path = "../../../suite/support/answer.rs"]
mod answer;
mod sampling;
mod workloads;

use datafusion::prelude::SessionContext;
use datafusion_eager::{Explanation, Provenance, Reason};
use datafusion_eager_delta_tests::Error;

use answer::Answer;

type Result<T = (), E = Error> = std::result::Result<T, E>;

/// Checks the answer to `sql` and that no rule met an error, and says what the rules did.
async fn check(ctx: &SessionContext, sql: &str, expected: &Answer) -> Result<Explanation> {
    let found = Answer::of(ctx, sql).await?;
    let explanation = datafusion_eager::explain(&ctx.sql(sql).await?).await?;
    let mut decisions = explanation.decisions().iter();
    if decisions.any(|decision| matches!(decision.reason(), Some(Reason::Internal(_)))) {
        return Err(format!("a rule met an error:\n{explanation}").into());
    }
    match expected.difference(&found) {
        None => Ok(explanation),
        Some(_) => Err(format!("expected {expected}\nbut got {found}\n{explanation}").into()),
    }
}

/// Panics unless `table` was sampled, and was found to have about so many `rows`.
#[track_caller]
fn assert_sampled(explanation: &Explanation, table: &str, rows: usize) {
    let own = explanation.tables().iter().find(|own| own.table == table);
    let is_right = |(found, source): (f64, Provenance)| {
        source == Provenance::Sample && (found / rows as f64 - 1.0).abs() < 0.001
    };
    assert!(
        own.and_then(|own| own.known).is_some_and(is_right),
        "{table} has {rows} rows:\n{explanation}"
    );
}
