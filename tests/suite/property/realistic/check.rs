//! Compares what a statement does with the rules to what it does on stock.

use super::database::Sessions;
use super::run::{MOST_ROWS_MOVED, Outcome, run_within};
use super::statement::Statement;
use super::stock_faults::{excuse_answer, excuse_error};
use crate::property::check::{Failure, Fault, guarded};
use crate::support::answer::Answer;
use crate::support::{Mode, explain, internal_error};

/// By default, our plan may move this many times the rows that stock's does.
const ROWS_MOVED_FACTOR: usize = 10;

/// It may also move a few tables' worth, which stock skips if a join's other input is empty.
const ROWS_MOVED_SLACK: usize = 30_000;

pub enum Verdict {
    /// The outcomes agree, and these rules fired.
    Agreed(Vec<&'static str>),
    /// They differ, and stock has been shown to be at fault in this way.
    Excused(&'static str),
    Failed(Failure),
}

/// Checks the statement in one mode against the `expected` outcome, which is stock's.
pub async fn check(
    sessions: &Sessions,
    statement: &Statement,
    mode: Mode,
    expected: &Outcome,
) -> Verdict {
    let failed = |fault, detail| {
        Verdict::Failed(Failure {
            fault,
            mode,
            detail,
        })
    };
    let ctx = sessions.get(mode);
    let allowed = expected.rows_moved * ROWS_MOVED_FACTOR + ROWS_MOVED_SLACK;
    let actual = match run_within(&ctx, statement, allowed.max(MOST_ROWS_MOVED)).await {
        Ok(actual) => actual,
        Err(error) => {
            let error = error.strip_backtrace();
            return match excuse_error(sessions, statement, &error).await {
                Some(excuse) => Verdict::Excused(excuse),
                None => failed(Fault::NewError, error),
            };
        }
    };
    let explanation = match guarded(explain(&ctx, &statement.explainable)).await {
        Ok(explanation) => explanation,
        Err(error) => return failed(Fault::NewError, error.strip_backtrace()),
    };
    if let Some(error) = internal_error(&explanation) {
        return failed(Fault::InternalError, error);
    }
    let fired = explanation.fired();

    if let Some(fault) = difference(statement, &expected.answer, &actual.answer) {
        let is_ours = |answer: &Answer| difference(statement, answer, &actual.answer).is_none();
        if let Some(excuse) = excuse_answer(sessions, statement, is_ours).await {
            return Verdict::Excused(excuse);
        }
        let (expected, found) = (&expected.answer, &actual.answer);
        return failed(
            fault,
            format!("fired {fired:?}\nexpected {expected}\nfound {found}"),
        );
    }

    // Forced plans ignore the cost, so they may be slow.
    let (theirs, ours) = (expected.rows_moved, actual.rows_moved);
    if mode == Mode::Default && ours > allowed {
        let detail = format!("fired {fired:?}\nmoved {ours} rows, where stock moves {theirs}");
        return failed(Fault::TooManyRows, detail);
    }
    Verdict::Agreed(fired)
}

fn difference(statement: &Statement, expected: &Answer, actual: &Answer) -> Option<Fault> {
    let is_misordered = || statement.is_ordered && expected.text() != actual.text();
    let difference = expected.difference(actual).map(Fault::from);
    difference.or_else(|| is_misordered().then_some(Fault::WrongOrder))
}
