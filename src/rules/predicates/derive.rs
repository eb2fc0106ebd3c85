//! The predicates that a join or a filter implies for its inputs. Reads no statistic.

use datafusion::logical_expr::utils::{conjunction, disjunction, split_binary, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, Join, LogicalPlan, Operator};

use super::facts::Facts;
use super::links::restate;
use crate::algebra::fallible::may_fail;
use crate::algebra::joins::ignores_unmatched;
use crate::algebra::lineage::{lower, peel};

/// For each input, predicates that its rows must pass to find a partner.
pub(super) fn across_join(join: &Join, facts: &Facts) -> Vec<Vec<Expr>> {
    let derive = |target: usize| match ignores_unmatched(join, target) {
        true => restate(join, target, &facts.of([&join.right, &join.left][target])),
        false => vec![],
    };
    vec![derive(0), derive(1)]
}

/// From `k = 1 AND sum > 5 OR k = 2 AND sum < 3` on an aggregate, `k = 1 OR k = 2`.
pub(super) fn below_aggregate(filter: &Filter) -> Vec<Expr> {
    let (core, layers) = peel(&filter.input);
    if !matches!(core.as_ref(), LogicalPlan::Aggregate(_)) {
        return vec![];
    }
    let is_on_keys = |part: &&Expr| {
        let mut path = layers.iter().copied().chain([core]);
        let on_rows = path.try_fold(vec![Expr::clone(part)], |part, node| lower(node, &part));
        part.any_column_refs() && on_rows.is_some() && !may_fail(part, filter.input.schema())
    };
    let weaken = |conjunct: &Expr| {
        let branches = split_binary(conjunct, Operator::Or);
        let on_keys = |branch: &&Expr| {
            conjunction(
                split_conjunction(branch)
                    .into_iter()
                    .filter(is_on_keys)
                    .cloned(),
            )
        };
        let weaker = branches.iter().map(on_keys).collect::<Option<Vec<_>>>()?;
        disjunction(weaker).filter(|_| branches.len() > 1 && !is_on_keys(&conjunct))
    };
    split_conjunction(&filter.predicate)
        .into_iter()
        .filter_map(weaken)
        .collect()
}
