//! Checks that show a difference to be stock's fault. Each names the fault that it has shown.

use datafusion::prelude::SessionContext;

use super::database::Sessions;
use super::run::run;
use super::statement::Statement;
use crate::property::check::{skipped_error, with_essential_rules};
use crate::support::answer::Answer;
use crate::support::{Mode, execute};

/// Options under which stock's physical optimizer has the least to do.
const PLAIN_OPTIONS: &str = "
    SET datafusion.execution.target_partitions = 1;
    SET datafusion.execution.parquet.pushdown_filters = false;
    SET datafusion.execution.parquet.pruning = false;
    SET datafusion.optimizer.enable_dynamic_filter_pushdown = false;
    SET datafusion.optimizer.prefer_hash_join = true";

/// Stock is at fault if it gives our answer once it optimizes less.
pub async fn excuse_answer(
    sessions: &Sessions,
    statement: &Statement,
    is_ours: impl Fn(&Answer) -> bool,
) -> Option<&'static str> {
    let gives_ours = async |ctx: &SessionContext| {
        let outcome = run(ctx, statement).await;
        outcome.is_ok_and(|outcome| is_ours(&outcome.answer))
    };
    let plain = async || {
        let ctx = sessions.get(Mode::Stock);
        execute(&ctx, PLAIN_OPTIONS).await.expect("valid options");
        ctx
    };
    if gives_ours(&plain().await).await {
        Some("stock gives our answer under plain options")
    } else if gives_ours(&with_essential_rules(plain().await.state())).await {
        Some("stock gives our answer with only its essential rules")
    } else {
        None
    }
}

/// Stock is at fault if its own plan holds the error, and it was merely lucky.
pub async fn excuse_error(
    sessions: &Sessions,
    statement: &Statement,
    error: &str,
) -> Option<&'static str> {
    let stock = sessions.get(Mode::Stock);
    run(&stock, statement).await.ok()?;
    skipped_error(&stock, &statement.explainable, error).await?;
    Some("stock has our error in an input of a join that it skips")
}
