//! `PREPARE` optimizes a plan that no analyzer has seen, and has no function registry.
//!
//! DataFusion's rules then fix types and nullability that coercion would have changed, meet
//! subqueries that are not decorrelated yet, and panic on `DISTINCT ON`. `EXECUTE` analyzes and
//! optimizes the stored plan anyway, so every rule waits for that.
//!
//! `EXECUTE` cannot fill in a placeholder inside a grouping set, so that alone is moved out.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};
use datafusion::optimizer::OptimizerConfig;

use crate::EagerOptions;
use crate::algebra::expr::{self, columns, intern, named};
use crate::algebra::plan;
use crate::declare::is_preparing;

/// Whether the session's rules must leave the plan as it was written.
pub(crate) fn waits_for_execute(config: &dyn OptimizerConfig) -> bool {
    is_preparing(config) && EagerOptions::of(&config.options()).enabled
}

/// `node` as it is stored until then.
pub(crate) fn as_stored(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Aggregate(aggregate) = &node else {
        return Ok(Transformed::no(node));
    };
    let mut keys = vec![];
    for set in aggregate
        .group_expr
        .iter()
        .filter(|key| matches!(key, Expr::GroupingSet(_)))
    {
        for key in expr::children(set) {
            if expr::any(key, |part| matches!(part, Expr::Placeholder(_))) {
                intern(&mut keys, key.clone());
            }
        }
    }
    if keys.is_empty() {
        return Ok(Transformed::no(node));
    }
    // The columns have the names of the keys, so the aggregate's own names stay.
    let name = |key: &Expr| key.schema_name().to_string();
    let restate = |exprs: &[Expr]| -> Result<Vec<_>> {
        let column = |part: &Expr| Ok(keys.contains(part).then(|| named(name(part))));
        exprs
            .iter()
            .map(|expr| expr::replace(expr, column))
            .collect()
    };
    let computed = keys.iter().map(|key| key.clone().alias(name(key)));
    let below = columns(aggregate.input.schema())
        .into_iter()
        .chain(computed);
    let input = plan::project(Arc::clone(&aggregate.input), below.collect())?;
    let (sets, calls) = (
        restate(&aggregate.group_expr)?,
        restate(&aggregate.aggr_expr)?,
    );
    let aggregate = Aggregate::try_new(input, sets, calls)?;
    Ok(
        match aggregate
            .schema
            .has_equivalent_names_and_types(node.schema())
        {
            Ok(()) => Transformed::yes(LogicalPlan::Aggregate(aggregate)),
            Err(_) => Transformed::no(node),
        },
    )
}
