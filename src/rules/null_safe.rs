//! Protects joins on `IS NOT DISTINCT FROM` from two of DataFusion's rules.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::{Join, LogicalPlan, Operator, Projection};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::EagerOptions;
use crate::algebra::expr::conjuncts;
use crate::algebra::joins::{self, condition, is_inner, key_pair};
use crate::algebra::plan::{Plan, inputs, with_inputs};
use crate::explain::journal;

const NAME: &str = "eager_null_safe_joins";

/// Keeps null-safe and plain join keys apart.
///
/// A join has one flag that says whether its NULL keys match. Two of DataFusion's
/// rules move keys without it, and so return wrong rows:
///
/// 1. `extract_equijoin_predicate` adds a plain `=` to the keys of a null-safe join.
///    Such a join is rebuilt on the plain keys, with the null-safe ones as its filter.
/// 2. `eliminate_cross_join` pools the keys of directly nested inner joins and of a
///    filter on them. A null-safe join is fenced off from those with projections,
///    which `optimize_projections` removes later in the same pass.
///
/// Place this rule directly before each of the two.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct NullSafeJoins;

impl NullSafeJoins {
    /// The rule on its own.
    pub fn new() -> Self {
        Self
    }
}

impl OptimizerRule for NullSafeJoins {
    fn name(&self) -> &str {
        NAME
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let involved = is_null_safe(&plan) || plan.inputs().into_iter().any(is_null_safe);
        let is_on = || {
            let options = EagerOptions::of(&config.options());
            options.enabled && options.null_safe_joins
        };
        if !involved || !is_on() {
            return Ok(Transformed::no(plan));
        }
        let rekeyed = match &plan {
            LogicalPlan::Join(join) if is_null_safe(&plan) && has_plain_key(join) => {
                let (left, right) = (Arc::clone(&join.left), Arc::clone(&join.right));
                Some(joins::join(left, right, join.join_type, condition(join))?)
            }
            _ => None,
        };
        let Some(guarded) = fence(rekeyed.as_deref().unwrap_or(&plan))?.or(rekeyed) else {
            return Ok(Transformed::no(plan));
        };
        journal::note(NAME, || "joins on IS NOT DISTINCT FROM".into(), None);
        Ok(Transformed::yes(Arc::unwrap_or_clone(guarded)))
    }
}

fn is_null_safe(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull)
}

fn has_plain_key(join: &Join) -> bool {
    let mut residual = join.filter.iter().flat_map(conjuncts);
    residual.any(|c| key_pair(&c, Operator::Eq, join.left.schema(), join.right.schema()).is_some())
}

fn fence(plan: &LogicalPlan) -> Result<Option<Plan>> {
    let pools = is_inner(plan) || matches!(plan, LogicalPlan::Filter(_));
    let clashes = |input: &Plan| is_inner(input) && (is_null_safe(plan) || is_null_safe(input));
    let inputs = inputs(plan);
    if !pools || !inputs.iter().any(clashes) {
        return Ok(None);
    }
    let fenced = inputs.into_iter().map(|input| match clashes(&input) {
        true => {
            let schema = Arc::clone(input.schema());
            Arc::new(LogicalPlan::Projection(Projection::new_from_schema(
                input, schema,
            )))
        }
        false => input,
    });
    with_inputs(plan, fenced.collect()).map(Some)
}
