//! The predicates that a join or a filter implies for its inputs. Reads no statistic.

use datafusion::common::DFSchema;
use datafusion::logical_expr::utils::{conjunction, disjunction, split_binary, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Filter, Join, LogicalPlan, Operator, binary_expr, try_cast,
};

use super::facts::Facts;
use crate::algebra::expr::{self, columns, is_within, substitute};
use crate::algebra::fallible::{is_lossless, may_fail};
use crate::algebra::join_tree::core;
use crate::algebra::joins::{condition, ignores_unmatched};
use crate::algebra::lineage::{has_grouping_sets, lower};

/// For each input, predicates that its rows must pass to find a partner.
pub(super) fn across_join(join: &Join, facts: &Facts) -> Vec<Vec<Expr>> {
    let derive = |target: usize| match ignores_unmatched(join, target) {
        true => restate(join, target, facts),
        false => vec![],
    };
    vec![derive(0), derive(1)]
}

/// What the facts of one input say about its partners in the input `target`.
pub(super) fn restate(join: &Join, target: usize, facts: &Facts) -> Vec<Expr> {
    let inputs = [&join.left, &join.right];
    let known = facts.of(inputs[1 - target]);
    if known.is_empty() {
        return vec![];
    }
    let (from, to) = (inputs[1 - target].schema(), inputs[target].schema());
    let links: Vec<_> = condition(join)
        .iter()
        .filter_map(|c| Link::new(c, from, to))
        .collect();
    let mut equal = vec![];
    for link in links
        .iter()
        .filter(|l| matches!(l.op, Operator::Eq | Operator::IsNotDistinctFrom))
    {
        equal.push((link.from.clone(), link.to.clone()));
        // A value that equals a widened one fits the narrow type.
        if let Some(narrow) = before_cast(&link.from, from)
            && let Ok(data_type) = narrow.get_type(from)
        {
            equal.push((narrow.clone(), try_cast(link.to.clone(), data_type)));
        }
    }
    let mut derived = vec![];
    // The join drops NULL keys at less cost than a filter would.
    for fact in known
        .iter()
        .filter(|fact| !matches!(fact, Expr::IsNotNull(_)))
    {
        let restated = expr::replace(fact, |node| {
            Ok(equal
                .iter()
                .find(|(old, _)| old == node)
                .map(|(_, new)| new.clone()))
        });
        derived.extend(restated.ok().filter(|restated| is_within(restated, to)));
        derived.extend(links.iter().filter_map(|link| link.chain(fact, from)));
    }
    derived
}

/// Whether `predicate` stays unable to fail however far it is pushed into `plan`, where
/// computed columns give way to their expressions.
#[recursive::recursive]
pub(super) fn can_sink(plan: &LogicalPlan, predicate: &Expr) -> bool {
    plan.inputs().into_iter().all(|input| {
        let lowered = match plan {
            LogicalPlan::Join(_) => {
                Some(predicate.clone()).filter(|p| expr::uses(p, input.schema()))
            }
            LogicalPlan::Union(_) => {
                substitute(predicate, plan.schema(), &columns(input.schema())).ok()
            }
            _ => lower(plan, std::slice::from_ref(predicate)).and_then(|mut lowered| lowered.pop()),
        };
        lowered.is_none_or(|p| {
            !is_within(&p, input.schema()) || (!may_fail(&p, input.schema()) && can_sink(input, &p))
        })
    })
}

/// A conjunct `to <op> from` that compares a value of each input.
struct Link {
    to: Expr,
    op: Operator,
    from: Expr,
}

impl Link {
    fn new(conjunct: &Expr, from: &DFSchema, to: &DFSchema) -> Option<Self> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = conjunct else {
            return None;
        };
        let (target, op, source) = match is_within(left, to) {
            true => (left, *op, right),
            false => (right, op.swap()?, left),
        };
        let data_type = target.get_type(to).ok()?;
        let is_exact = !data_type.is_floating()
            && !data_type.is_nested()
            && data_type == source.get_type(from).ok()?;
        (is_exact && is_within(target, to) && is_within(source, from) && !may_fail(target, to))
            .then(|| Self {
                to: *target.clone(),
                op,
                from: *source.clone(),
            })
    }

    /// From `to < from` and `from < 10`, `to < 10`.
    fn chain(&self, fact: &Expr, schema: &DFSchema) -> Option<Expr> {
        use Operator::*;
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = fact else {
            return None;
        };
        let is_about = **left == self.from || before_cast(&self.from, schema) == Some(left);
        let bound = right.as_literal().filter(|_| is_about)?;
        let op = match (self.op, op) {
            (LtEq, LtEq | Eq) => LtEq,
            (Lt | LtEq, Lt | LtEq | Eq) => Lt,
            (GtEq, GtEq | Eq) => GtEq,
            (Gt | GtEq, Gt | GtEq | Eq) => Gt,
            _ => return None,
        };
        let bound = bound.cast_to(&self.from.get_type(schema).ok()?).ok()?;
        Some(binary_expr(self.to.clone(), op, Expr::Literal(bound, None)))
    }
}

/// The operand of `expr`, if that is a lossless cast.
fn before_cast<'a>(expr: &'a Expr, schema: &DFSchema) -> Option<&'a Expr> {
    let Expr::Cast(cast) = expr else {
        return None;
    };
    is_lossless(&cast.expr.get_type(schema).ok()?, cast.field.data_type()).then_some(&cast.expr)
}

/// From `k = 1 AND sum > 5 OR k = 2 AND sum < 3` on an aggregate, `k = 1 OR k = 2`.
pub(super) fn below_aggregate(filter: &Filter) -> Vec<Expr> {
    let LogicalPlan::Aggregate(aggregate) = core(&filter.input) else {
        return vec![];
    };
    let schema = filter.input.schema();
    let keys = aggregate
        .schema
        .iter()
        .take(aggregate.group_expr.len())
        .map(Expr::from)
        .collect::<Vec<_>>();
    let is_plain = !has_grouping_sets(&aggregate.group_expr);
    let is_on_keys = |part: &&Expr| {
        let is_other = |node: &Expr| matches!(node, Expr::Column(_)) && !keys.contains(node);
        part.any_column_refs() && !expr::any(part, is_other) && !may_fail(part, schema)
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
        disjunction(weaker).filter(|_| is_plain && branches.len() > 1 && !is_on_keys(&conjunct))
    };
    split_conjunction(&filter.predicate)
        .into_iter()
        .filter_map(weaken)
        .collect()
}
