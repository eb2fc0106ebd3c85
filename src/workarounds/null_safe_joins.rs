//! Two of DataFusion's rules mix up the keys of joins on `=` and on `IS NOT DISTINCT FROM`.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::{Join, LogicalPlan, Operator, Projection};
use datafusion::optimizer::OptimizerConfig;

use crate::algebra::joins::{self, condition, is_inner, key_pair};
use crate::algebra::plan::{Plan, inputs, with_inputs};
use crate::declare::node_rule;
use crate::explain::journal;

const NAME: &str = "eager_null_safe_joins";

node_rule! {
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
    NullSafeJoins, null_safe_joins, rewrite
}

fn rewrite(plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
    let involved = is_null_safe(&plan) || plan.inputs().into_iter().any(is_null_safe);
    if !involved {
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

fn is_null_safe(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull)
}

fn has_plain_key(join: &Join) -> bool {
    let mut residual = joins::residual(join).into_iter();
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
