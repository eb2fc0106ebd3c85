//! DataFusion trusts functional dependencies that do not hold.
//!
//! It takes a key of one joined table, if it finds it by name among the group keys, to
//! determine all the others, and then drops those from the sorts and aggregates above. It
//! also counts a nullable UNIQUE column as a key.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{LogicalPlan, Sort};
use datafusion::optimizer::OptimizerConfig;

use super::repeated_sorts::drop_repeats;
use crate::algebra::keys::is_unique;
use crate::declare::Rule;

/// Whether an aggregate over `input` must alias its keys, so that none is found by name.
pub(crate) fn passes_on_dependencies(input: &LogicalPlan) -> bool {
    !input.schema().functional_dependencies().is_empty()
}

/// Runs the `rule` that drops the sort keys which earlier ones determine, and lets it do so only
/// where those are proved to be a key. Without the others, rows come as the joins leave them.
pub(crate) fn keep_whole_sorts(
    rule: &Rule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let mut whole = match &plan {
        LogicalPlan::Sort(sort) if passes_on_dependencies(&sort.input) => sort.clone(),
        _ => return rule.rewrite(plan, config),
    };
    let (pruned, had_repeats) = (rule.rewrite(plan, config)?, drop_repeats(&mut whole.expr));
    let is_sound = |Sort { expr, input, .. }: &Sort| {
        let keys: Vec<_> = expr.iter().map(|key| key.expr.clone()).collect();
        expr.len() >= whole.expr.len() || is_unique(input, &keys)
    };
    Ok(match &pruned.data {
        LogicalPlan::Sort(sort) if !is_sound(sort) => {
            Transformed::new_transformed(LogicalPlan::Sort(whole), had_repeats)
        }
        _ => pruned,
    })
}
