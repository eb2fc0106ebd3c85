//! On rows that are sorted by a key that all its grouping sets have, DataFusion takes an
//! aggregate's output to be sorted too. It comes set by set, so an aggregate above splits its groups.

use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;

/// With this set among them, no key is in all the sets.
pub(crate) const NO_KEYS: Vec<Expr> = vec![];

/// Whether `node` is an aggregate with several grouping sets that all have one key.
pub(crate) fn has_key_in_all_sets(node: &dyn ExecutionPlan) -> bool {
    node.downcast_ref::<AggregateExec>()
        .is_some_and(|aggregate| {
            let (keys, sets) = (
                aggregate.group_expr().expr(),
                aggregate.group_expr().groups(),
            );
            sets.len() > 1 && (0..keys.len()).any(|key| sets.iter().all(|absent| !absent[key]))
        })
}
