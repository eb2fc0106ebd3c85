//! The values that an aggregate call is made of, and how each is computed in two steps.

use std::sync::Arc;

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::AggregateFunction;

use super::call::{Call, guarded};
use super::partial::Partial;
use super::state;
use super::sum::Sum;
use crate::algebra::expr::uses;
use crate::algebra::fallible::may_fail;
use crate::explain::Reason;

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
                // The state must arrive as often as its rows would have, so no other input can shrink.
                let reason = Reason::NeedsDuplicates(call.clone().into_expr().to_string());
                Ok(Self::Whole(state::push(call, traits, partial)?, reason))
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
