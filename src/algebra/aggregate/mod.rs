//! How aggregates split into a partial step and a final one.
//!
//! Take any input `S` of the joins under an aggregate, and group it by whatever the
//! rest of the query needs from it. Rows that agree on those keys join the same rows
//! and land in the same final group, so one row of partial results can stand for
//! them all (Yan and Larson, 1995).
//!
//! Each aggregate call is first written in terms of [`Measure`]s. A measure knows how
//! to move its share of the work into a [`Partial`], and what is then left to do. What
//! is left is again a measure, so the step can be repeated on other inputs.

mod accumulators;
mod classify;
pub(crate) mod decimal;
mod partial;
pub(crate) mod state;
mod sum;

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{AggregateUDF, Expr};

pub(crate) use classify::{Classifier, ignores_nulls, is, is_idempotent, placeholder};
pub(crate) use partial::{Partial, Position};

use super::expr::{case, is_within, uses};
use super::fallible::may_fail;
use crate::explain::Reason;
use sum::Sum;

/// Lets a host declare how its own aggregate functions split.
/// See [`Eager::with_split`](crate::Eager::with_split).
///
/// Without a declaration, a function is pushed through its accumulator's state. That
/// works on one side of a join only, and not on a cluster. A declared split has neither limit.
///
/// ```
/// use datafusion::functions_aggregate::expr_fn::{max, min};
/// use datafusion::logical_expr::{AggregateUDF, Expr};
/// use datafusion_eager::{AggregateSplit, Split};
///
/// /// `spread(x)` is `max(x) - min(x)`.
/// #[derive(Debug)]
/// struct SpreadSplit(AggregateUDF);
///
/// impl AggregateSplit for SpreadSplit {
///     fn split(&self, function: &AggregateUDF, args: &[Expr]) -> Option<Split> {
///         let x = args.first().filter(|_| *function == self.0)?;
///         Some(Split::formula(max(x.clone()) - min(x.clone())))
///     }
/// }
/// ```
pub trait AggregateSplit: Debug + Send + Sync {
    /// The split of `function` called on `args`, or `None` for a function that this
    /// does not describe. The crate deals with FILTER, DISTINCT and ORDER BY.
    fn split(&self, function: &AggregateUDF, args: &[Expr]) -> Option<Split>;
}

/// How one aggregate call splits. See [`AggregateSplit`].
#[derive(Debug, Clone)]
pub struct Split(Option<Expr>);

impl Split {
    /// The call equals `formula`, an expression over other aggregate calls, on any
    /// rows, and on none. The result is cast to the call's type.
    pub fn formula(formula: Expr) -> Self {
        Self(Some(formula))
    }

    /// The function behaves as `min` does: it takes one argument, ignores NULLs and
    /// duplicates, gives NULL on no rows, and can be applied to its own results.
    pub fn idempotent() -> Self {
        Self(None)
    }
}

/// A value that is accumulated over the rows of each final group.
#[derive(Debug, Clone)]
pub(crate) enum Measure {
    /// SUM and COUNT, which scale with the number of duplicates.
    Sum(Sum),
    /// MIN and its kind, which merge their own results.
    Idempotent(Call),
    /// A function that is split through its accumulator's state.
    Stateful(Call, state::Traits),
    /// A function that ignores duplicates, and takes its arguments from the pushed keys.
    Keyed(AggregateFunction),
    /// A function that ignores duplicates and must see its own input whole.
    Ordered(AggregateFunction),
    /// A call that must see every row, for this reason.
    Whole(Expr, Reason),
}

/// A function applied to the rows that pass some guards.
#[derive(Debug, Clone)]
pub(crate) struct Call {
    function: Arc<AggregateUDF>,
    args: Vec<Expr>,
    guards: Vec<Expr>,
}

impl Call {
    fn into_function(self) -> AggregateFunction {
        let filter = conjunction(self.guards).map(Box::new);
        AggregateFunction::new_udf(self.function, self.args, false, filter, vec![], None)
    }

    fn into_expr(self) -> Expr {
        Expr::AggregateFunction(self.into_function())
    }

    /// Whether the arguments come from `input` alone.
    fn is_within(&self, input: &DFSchema) -> bool {
        let mut varying = self
            .args
            .iter()
            .filter(|arg| arg.any_column_refs())
            .peekable();
        varying.peek().is_some() && varying.all(|arg| is_within(arg, input))
    }
}

impl Measure {
    /// Adds this measure's share to `partial`, and returns what is left to do above it.
    /// `schema` has the columns that the final aggregate sees.
    pub fn push(&self, partial: &mut Partial, schema: &DFSchema) -> Result<Self, Reason> {
        match self {
            Self::Sum(sum) => sum.push(partial, schema).map(Self::Sum),
            Self::Idempotent(call) if call.is_within(partial.input()) => {
                let (local, guards) = partial.divide(&call.guards)?;
                partial.check_arguments(&call.args, &call.guards)?;
                let value = call.args.first().cloned().unwrap_or_default();
                let below = Call {
                    guards: local.clone(),
                    ..call.clone()
                };
                let result = partial.aggregate(below.into_expr());
                let args = vec![partial.or_padded(result, &local, &[&value], value.clone())?];
                Ok(Self::Idempotent(Call {
                    function: Arc::clone(&call.function),
                    args,
                    guards,
                }))
            }
            Self::Stateful(call, traits) if call.is_within(partial.input()) => {
                state::push(call, traits, partial)
            }
            Self::Stateful(call, traits) if !traits.ignores_duplicates => Err(
                Reason::NeedsDuplicates(call.clone().into_expr().to_string()),
            ),
            Self::Idempotent(call) => partial.lift_call(call).map(Self::Idempotent),
            Self::Stateful(call, traits) => {
                Ok(Self::Stateful(partial.lift_call(call)?, traits.clone()))
            }
            Self::Keyed(function) => partial.lift_function(function).map(Self::Keyed),
            Self::Ordered(function) => match Expr::AggregateFunction(function.clone()) {
                call if uses(&call, partial.input()) => Err(Reason::Ordered(call.to_string())),
                _ => Ok(self.clone()),
            },
            Self::Whole(_, reason) => Err(reason.clone()),
        }
    }

    /// The measure's value. `aggregate` takes a call over `schema` and gives its result.
    pub fn finish(
        &self,
        schema: &DFSchema,
        aggregate: &mut dyn FnMut(Expr) -> Expr,
    ) -> Result<Expr> {
        match self {
            Self::Sum(sum) => sum.finish(schema, Some(aggregate)),
            Self::Idempotent(call) | Self::Stateful(call, _) => {
                Ok(aggregate(call.clone().into_expr()))
            }
            Self::Keyed(function) | Self::Ordered(function) => {
                Ok(aggregate(Expr::AggregateFunction(function.clone())))
            }
            Self::Whole(call, _) => Ok(aggregate(call.clone())),
        }
    }

    /// The measure's value on a group of one row, if it has a form without an aggregate.
    ///
    /// Nothing in it may fail: with the aggregate gone, a filter on it sinks below the joins.
    pub fn of_one_row(&self, schema: &DFSchema) -> Option<Expr> {
        let is_safe = |expr| !may_fail(expr, schema);
        match self {
            Self::Sum(sum) if sum.factors().chain(sum.guards()).all(is_safe) => {
                sum.finish(schema, None).ok()
            }
            Self::Idempotent(call) if call.args.iter().chain(&call.guards).all(is_safe) => {
                Some(guarded(call.args.first()?.clone(), &call.guards, false))
            }
            _ => None,
        }
    }

    /// The expressions whose values are accumulated.
    pub fn arguments(&self) -> Vec<&Expr> {
        match self {
            Self::Sum(sum) => sum.factors().collect(),
            Self::Idempotent(call) | Self::Stateful(call, _) => call.args.iter().collect(),
            _ => vec![],
        }
    }
}

/// `value` where all `guards` hold, and else NULL. With `in_turn`, each guard is
/// evaluated only where those before it hold.
fn guarded(value: Expr, guards: &[Expr], in_turn: bool) -> Expr {
    let guards = match in_turn {
        true => guards.to_vec(),
        false => conjunction(guards.iter().cloned()).into_iter().collect(),
    };
    guards
        .into_iter()
        .rfold(value, |value, guard| case(guard, value, None))
}
