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
mod call;
mod classify;
pub(crate) mod decimal;
mod functions;
mod measure;
mod partial;
mod split;
pub(crate) mod state;
mod sum;

pub(crate) use classify::{Classifier, placeholder};
pub(crate) use functions::{has_distinct_groups, ignores_nulls, is, is_idempotent, needs_distinct};
pub(crate) use measure::Measure;
pub(crate) use partial::{Partial, Position};
pub use split::{AggregateSplit, Split};
