//! The properties that every generated query must have.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, exec_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use futures::FutureExt;

use super::case::Case;
use super::tables::Table;
use crate::support::answer::{Answer, Difference};
use crate::support::{Mode, explain, internal_error};

/// Turns a query that never ends into a failure that names it.
const PATIENCE: Duration = Duration::from_secs(120);

/// The optimizer rules without which stock cannot run a query at all.
const ESSENTIAL_RULES: [&str; 6] = [
    "rewrite_set_comparison",
    "simplify_expressions",
    "replace_distinct_aggregate",
    "decorrelate_predicate_subquery",
    "scalar_subquery_to_join",
    "optimize_projections",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    WrongRows,
    WrongOrder,
    WrongNames,
    WrongTypes,
    NewError,
    InternalError,
    NotIdempotent,
    TooManyRows,
}

impl From<Difference> for Fault {
    fn from(difference: Difference) -> Self {
        match difference {
            Difference::Names => Fault::WrongNames,
            Difference::Types => Fault::WrongTypes,
            Difference::Rows => Fault::WrongRows,
        }
    }
}

#[derive(Debug)]
pub struct Failure {
    pub fault: Fault,
    pub mode: Mode,
    pub detail: String,
}

pub enum Verdict {
    /// The oracle gave this error, so there is nothing to compare with.
    NoOracle(String),
    /// Stock gives this error too, on an input of a join that it happened not to read.
    SkippedByStock(String),
    /// Every property holds, and these rules fired when forced.
    Passed(Vec<&'static str>),
    Failed(Failure),
}

/// Long runs set `EAGER_ANSWERS_ONLY` to compare just stock's answer with the forced one.
fn answers_only() -> bool {
    std::env::var_os("EAGER_ANSWERS_ONLY").is_some()
}

pub async fn check(case: &Case) -> Verdict {
    let stock = case.session(Mode::Stock).await.expect("a valid case");
    let expected = match guarded(Answer::of(&stock, &case.oracle)).await {
        Ok(answer) => answer,
        Err(error) => return Verdict::NoOracle(error.to_string()),
    };
    let both = async {
        let fired = check_mode(case, Mode::Forced, &stock, &expected).await?;
        if !answers_only() {
            check_mode(case, Mode::Default, &stock, &expected).await?;
        }
        Ok::<_, Failure>(fired)
    };
    match both.await {
        Ok(fired) => Verdict::Passed(fired),
        Err(failure) if failure.fault != Fault::NewError => Verdict::Failed(failure),
        Err(failure) => match skipped_error(&stock, &case.oracle, &failure.detail).await {
            Some(error) => Verdict::SkippedByStock(error),
            None => Verdict::Failed(failure),
        },
    }
}

/// The error that `report` ends with, if an input of a join in stock's own plan gives it on stock.
///
/// A join does not read one input when the other is empty, which any change of sides undoes.
pub async fn skipped_error(stock: &SessionContext, sql: &str, report: &str) -> Option<String> {
    let plan = stock.sql(sql).await.ok()?.into_optimized_plan().ok()?;
    let mut inputs = vec![];
    plan.apply(|node| {
        if let LogicalPlan::Join(join) = node {
            inputs.extend([join.left.clone(), join.right.clone()]);
        }
        Ok(TreeNodeRecursion::Continue)
    })
    .ok()?;
    let state = stock.state();
    for input in inputs {
        let physical = state.query_planner().create_physical_plan(&input, &state);
        if let Err(error) = collect(physical.await.ok()?, state.task_ctx()).await
            && report.ends_with(&error.to_string())
        {
            return Some(error.to_string());
        }
    }
    None
}

/// Checks the query in one mode, and returns the rules that fired.
async fn check_mode(
    case: &Case,
    mode: Mode,
    stock: &SessionContext,
    expected: &Answer,
) -> Result<Vec<&'static str>, Failure> {
    let failure = |fault, detail| Failure {
        fault,
        mode,
        detail,
    };
    let new_error = |error| failure(Fault::NewError, format!("{error}"));
    let ours = case.session(mode).await.expect("a valid case");

    let explanation = guarded(explain(&ours, &case.query)).await;
    let explanation = explanation.map_err(new_error)?;
    if let Some(error) = internal_error(&explanation) {
        return Err(failure(Fault::InternalError, error));
    }
    let fired = explanation.fired();

    let actual = guarded(Answer::of(&ours, &case.query)).await;
    let actual = actual.map_err(|e| failure(Fault::NewError, format!("fired {fired:?}\n{e}")))?;
    if let Some(difference) = expected.difference(&actual)
        && !stock_is_at_fault(case, &actual).await
    {
        let detail = format!("fired {fired:?}\nexpected {expected}\nfound {actual}");
        return Err(failure(difference.into(), detail));
    }

    if !fired.is_empty() && !answers_only() {
        let change = match guarded(change_on_second_optimization(&ours, &case.query)).await {
            Ok(change) => change,
            Err(error) => Some(format!("optimizing again fails: {error}")),
        };
        if let Some(change) = change
            && let Ok(None) = guarded(change_on_second_optimization(stock, &case.query)).await
        {
            let detail = format!("fired {fired:?}\n{change}");
            return Err(failure(Fault::NotIdempotent, detail));
        }
    }
    Ok(fired)
}

/// Whether stock itself gives `actual` once it has no constraints and next to no optimizer.
///
/// Its rules have faults of their own, such as taking a nullable UNIQUE column for a key.
async fn stock_is_at_fault(case: &Case, actual: &Answer) -> bool {
    let mut plain = case.clone();
    plain.tables = case.tables.iter().map(Table::without_constraints).collect();
    let stock = plain.session(Mode::Stock).await.expect("a valid case");
    let ctx = with_essential_rules(stock.state());
    let answer = guarded(Answer::of(&ctx, &case.oracle)).await;
    answer.is_ok_and(|answer| answer.difference(actual).is_none())
}

/// A session like `state` that has next to no logical optimizer.
pub fn with_essential_rules(state: SessionState) -> SessionContext {
    let mut rules = state.optimizers().to_vec();
    rules.retain(|rule| ESSENTIAL_RULES.contains(&rule.name()));
    let state = SessionStateBuilder::new_from_existing(state).with_optimizer_rules(rules);
    SessionContext::new_with_state(state.build())
}

/// The lines of the optimized plan that change when it is optimized again, if any do.
async fn change_on_second_optimization(ctx: &SessionContext, sql: &str) -> Result<Option<String>> {
    let once = ctx.sql(sql).await?.into_optimized_plan()?;
    let twice = ctx.state().optimize(&once)?;
    let (once, twice) = (plan_text(&once), plan_text(&twice));
    let only_in = |plan: &str, other: &str, sign: char| -> String {
        let is_shared = |line: &str| other.lines().any(|theirs| theirs.trim() == line);
        let lines = plan.lines().map(str::trim).filter(|line| !is_shared(line));
        lines.map(|line| format!("{sign} {line}\n")).collect()
    };
    Ok((once != twice).then(|| only_in(&once, &twice, '-') + &only_in(&twice, &once, '+')))
}

/// The plan without the numbers of common subexpressions, which stock draws anew on each pass.
fn plan_text(plan: &LogicalPlan) -> String {
    let text = plan.to_string();
    let pieces = text.split("__common_expr_");
    let pieces = pieces.map(|piece| piece.trim_start_matches(|c: char| c.is_ascii_digit()));
    pieces.collect::<Vec<_>>().join("__common_expr")
}

/// Reports a panic or a hang as an error, so that the run goes on.
pub async fn guarded<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    match tokio::time::timeout(PATIENCE, AssertUnwindSafe(work).catch_unwind()).await {
        Ok(Ok(result)) => result,
        Ok(Err(panic)) => {
            let message = (panic.downcast_ref::<String>().map(String::as_str))
                .or(panic.downcast_ref::<&str>().copied());
            exec_err!("panic: {}", message.unwrap_or("no message"))
        }
        Err(_) => exec_err!("no result after {PATIENCE:?}"),
    }
}
