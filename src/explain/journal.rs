//! Collects decisions while [`explain`](crate::explain()) runs the optimizer.
//!
//! DataFusion's rule traits carry nothing per query, so the journal is scoped to
//! the call. Outside such a scope, recording costs one thread-local read.

use std::cell::RefCell;

use super::{Decision, Reason};

tokio::task_local! {
    static JOURNAL: RefCell<Vec<Decision>>;
}

/// Runs `work` and returns the decisions that it recorded.
pub(crate) fn collect<T>(work: impl FnOnce() -> T) -> (T, Vec<Decision>) {
    JOURNAL.sync_scope(RefCell::default(), || (work(), JOURNAL.with(RefCell::take)))
}

/// Awaits `work`, and returns the decisions that it recorded.
pub(crate) async fn collect_during(work: impl Future) -> Vec<Decision> {
    let recorded = async {
        work.await;
        JOURNAL.with(RefCell::take)
    };
    JOURNAL.scope(RefCell::default(), recorded).await
}

/// Runs `work`, and holds back its decisions until the caller keeps them.
pub(crate) fn draft<T>(work: impl FnOnce() -> T) -> (T, Vec<Decision>) {
    match JOURNAL.try_with(|_| ()) {
        Ok(()) => collect(work),
        Err(_) => (work(), vec![]),
    }
}

/// Records the decisions of a [`draft`].
pub(crate) fn keep(decisions: Vec<Decision>) {
    for decision in decisions {
        record(|| decision);
    }
}

/// Records a decision. The optimizer makes several passes, so a refusal gives way
/// to a later verdict on the same candidate, and is dropped after a rewrite of it.
pub(crate) fn record(decision: impl FnOnce() -> Decision) {
    let _ = JOURNAL.try_with(|journal| {
        let new = decision();
        let mut journal = journal.borrow_mut();
        let same = journal.iter_mut().find(|old| {
            old.rule == new.rule
                && old.subject == new.subject
                && old.push.as_ref().map(|push| &push.input)
                    == new.push.as_ref().map(|push| &push.input)
        });
        match same {
            Some(Decision {
                reason: Some(Reason::Internal(_)),
                ..
            })
            | None => journal.push(new),
            Some(old) if !old.taken() => *old = new,
            Some(old) if new.taken() && *old != new => journal.push(new),
            Some(_) => {}
        }
    });
}

/// Records a decision with no details.
pub(crate) fn note(rule: &'static str, subject: impl FnOnce() -> String, reason: Option<Reason>) {
    if let Some(Reason::Internal(error)) = &reason {
        log::warn!("{rule} left a plan alone: {error}");
    }
    record(|| Decision::new(rule, subject(), reason));
}
