//! An aggregate function over the rows that pass some guards.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{AggregateUDF, Expr};

use crate::algebra::expr::{case, is_within};

/// A function applied to the rows that pass some guards.
#[derive(Debug, Clone)]
pub(crate) struct Call {
    pub(super) function: Arc<AggregateUDF>,
    pub(super) args: Vec<Expr>,
    pub(super) guards: Vec<Expr>,
}

impl Call {
    pub(super) fn into_function(self) -> AggregateFunction {
        let filter = conjunction(self.guards).map(Box::new);
        AggregateFunction::new_udf(self.function, self.args, false, filter, vec![], None)
    }

    pub(super) fn into_expr(self) -> Expr {
        Expr::AggregateFunction(self.into_function())
    }

    /// Whether the arguments come from `input` alone.
    pub(super) fn is_within(&self, input: &DFSchema) -> bool {
        let mut varying = self
            .args
            .iter()
            .filter(|arg| arg.any_column_refs())
            .peekable();
        varying.peek().is_some() && varying.all(|arg| is_within(arg, input))
    }
}

/// `value` where all `guards` hold, and else NULL. With `in_turn`, each guard is
/// evaluated only where those before it hold.
pub(super) fn guarded(value: Expr, guards: &[Expr], in_turn: bool) -> Expr {
    let guards = match in_turn {
        true => guards.to_vec(),
        false => conjunction(guards.iter().cloned()).into_iter().collect(),
    };
    guards
        .into_iter()
        .rfold(value, |value, guard| case(guard, value, None))
}
