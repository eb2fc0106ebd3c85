//! `PREPARE` optimizes a plan that no analyzer has seen, and has no function registry.
//!
//! DataFusion's rules then fix types and nullability that coercion would have changed, meet
//! subqueries that are not decorrelated yet, and panic on `DISTINCT ON`. `EXECUTE` analyzes and
//! optimizes the stored plan anyway, so every rule waits for that.

use datafusion::optimizer::OptimizerConfig;

use crate::EagerOptions;
use crate::declare::is_preparing;

/// Whether the session's rules must leave the plan as it was written.
pub(crate) fn waits_for_execute(config: &dyn OptimizerConfig) -> bool {
    is_preparing(config) && EagerOptions::of(&config.options()).enabled
}
