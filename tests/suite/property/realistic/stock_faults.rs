//! Checks that show a difference to be stock's fault. Each names the fault that it has shown.

use std::sync::Arc;

use datafusion::datasource::MemTable;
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
    let mut respelled = statement.clone();
    let respell = |sql: &str| sql.replace(" NOT IN (SELECT", " <> ALL (SELECT");
    (respelled.preamble, respelled.last) = (respell(&statement.preamble), respell(&statement.last));
    if gives_ours(&plain().await).await {
        Some("stock gives our answer under plain options")
    } else if gives_ours(&with_essential_rules(plain().await.state())).await {
        Some("stock gives our answer with only its essential rules")
    } else if (sort_stored_rows(&plain().await, statement).await).is_some_and(|own| is_ours(&own)) {
        // It drops a sort by a constant that an outer join has padded with NULLs.
        Some("stock gives our answer if it stores the rows before it sorts them")
    } else if (run(&plain().await, &respelled).await).is_ok_and(|own| is_ours(&own.answer)) {
        // Under OR, its `NOT IN` is true where it should be NULL.
        Some("stock gives our answer for <> ALL in place of NOT IN")
    } else if let Some(unprepared) = statement.unprepared()
        && (run(&plain().await, &unprepared).await).is_ok_and(|own| is_ours(&own.answer))
    {
        // It prunes the columns of a union before their types are coerced.
        Some("stock gives our answer without PREPARE")
    } else {
        None
    }
}

/// The answer to an ordered query, if its rows are stored before its ORDER BY sees them.
async fn sort_stored_rows(ctx: &SessionContext, statement: &Statement) -> Option<Answer> {
    let (query, order) =
        (statement.last.rsplit_once(" ORDER BY ")).filter(|_| statement.is_ordered)?;
    // This makes the query's views.
    run(ctx, statement).await.ok()?;
    let rows = ctx.sql(query).await.ok()?.collect().await.ok()?;
    let table = MemTable::try_new(rows.first()?.schema(), vec![rows]).ok()?;
    ctx.register_table("stored", Arc::new(table)).ok()?;
    let answer = Answer::of(ctx, &format!("SELECT * FROM stored ORDER BY {order}")).await;
    ctx.deregister_table("stored").ok()?;
    answer.ok()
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
