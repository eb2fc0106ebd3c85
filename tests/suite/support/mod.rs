//! What the topics share: sessions, comparable answers, tables and test doubles.

pub mod answer;
pub mod functions;
pub mod providers;
pub mod shops;
pub mod store;

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_eager::{Explanation, Reason};

/// The three ways in which a query is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// DataFusion without this crate.
    Stock,
    /// After `install`, with default options.
    Default,
    /// After `install`, with `eager.force = true`.
    Forced,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Mode::Stock => "stock",
            Mode::Default => "default",
            Mode::Forced => "forced",
        }
    }

    /// A session without tables. It has two partitions, whatever the machine.
    pub async fn session(self) -> Result<SessionContext> {
        let config = SessionConfig::new()
            .with_target_partitions(2)
            .with_information_schema(true);
        let ctx = SessionContext::new_with_config(config);
        ctx.register_udaf(functions::sum_of_squares("sum_of_squares"));
        if self != Mode::Stock {
            datafusion_eager::install(&ctx)?;
        }
        if self == Mode::Forced {
            execute(&ctx, "SET eager.force = true").await?;
        }
        Ok(ctx)
    }
}

/// Runs statements, separated by semicolons, for their effects.
pub async fn execute(ctx: &SessionContext, script: &str) -> Result<()> {
    for statement in script.split(';').filter(|text| !text.trim().is_empty()) {
        ctx.sql(statement).await?.collect().await?;
    }
    Ok(())
}

/// What the rules make of a query.
pub async fn explain(ctx: &SessionContext, sql: &str) -> Result<Explanation> {
    datafusion_eager::explain(&ctx.sql(sql).await?).await
}

/// The first error that made a rule step aside. Users never see one fail a query, so tests look.
pub fn internal_error(explanation: &Explanation) -> Option<String> {
    explanation
        .decisions()
        .iter()
        .find_map(|decision| match decision.reason() {
            Some(Reason::Internal(error)) => Some(format!("{}: {error}", decision.rule())),
            _ => None,
        })
}

/// Whether the query is aggregated early. Panics if a rule met an error.
pub async fn is_pushed(ctx: &SessionContext, sql: &str) -> Result<bool> {
    let explanation = explain(ctx, sql).await?;
    assert_eq!(internal_error(&explanation), None);
    Ok(explanation.fired().contains(&"eager_aggregation"))
}

/// Panics unless the two answers have the same names, types and rows.
#[track_caller]
pub fn assert_same(expected: &answer::Answer, found: &answer::Answer) {
    let difference = expected.difference(found);
    assert_eq!(difference, None, "\nexpected {expected}\nfound {found}");
}

/// The sum of a counter over the operators of `plan`.
pub fn counter(plan: &Arc<dyn ExecutionPlan>, name: &str) -> usize {
    let own = plan.metrics().and_then(|metrics| metrics.sum_by_name(name));
    let below: usize = plan
        .children()
        .into_iter()
        .map(|input| counter(input, name))
        .sum();
    own.map_or(0, |value| value.as_usize()) + below
}

/// A physical plan as `EXPLAIN` prints it.
pub fn text(plan: &Arc<dyn ExecutionPlan>) -> String {
    displayable(plan.as_ref()).indent(false).to_string()
}
