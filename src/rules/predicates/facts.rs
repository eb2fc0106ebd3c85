//! What is true of every row of a plan.

use std::rc::Rc;

use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan};

use super::links::restate;
use crate::algebra::expr::{self, columns, conjuncts, intern, is_within, qualified};
use crate::algebra::fallible::may_fail;
use crate::algebra::joins::{Role, both_sides, residual};
use crate::algebra::lineage::{group_keys, has_grouping_sets};
use crate::algebra::plan::{PerPlan, Plan, exact_filters, inputs};
use crate::normalize;
use crate::workarounds::pinned_columns::unpinned;

/// The most facts kept for one node, so that wide joins stay cheap to plan.
const MAX_FACTS: usize = 32;
/// The most operators in a fact. DataFusion simplifies a long OR in quadratic time.
const MAX_OPERATORS: usize = 64;

pub(super) struct Facts {
    done: PerPlan<Vec<Expr>>,
}

impl Facts {
    pub fn new() -> Self {
        Self {
            done: PerPlan::new(),
        }
    }

    /// Predicates over the columns of `plan` that all its rows pass. None can fail.
    #[recursive::recursive]
    pub fn of(&self, plan: &Plan) -> Rc<Vec<Expr>> {
        self.done.get(plan, || {
            let mut facts = vec![];
            for fact in self.gather(plan) {
                if facts.len() < MAX_FACTS && is_within(&fact, plan.schema()) {
                    intern(&mut facts, fact);
                }
            }
            facts
        })
    }

    fn gather(&self, plan: &Plan) -> Vec<Expr> {
        let safe = |predicate: &Expr| {
            let mut parts = qualified(predicate, plan.schema()).map_or(vec![], |p| conjuncts(&p));
            parts.retain(|part| {
                let mut operators = 0;
                expr::for_each(part, |node| {
                    operators += usize::from(matches!(node, Expr::BinaryExpr(_)))
                });
                operators <= MAX_OPERATORS
                    && is_within(part, plan.schema())
                    && !may_fail(part, plan.schema())
            });
            parts
        };
        let below = inputs(plan);
        let lifted = |input: &Plan, outputs: &[Expr]| -> Vec<Expr> {
            self.of(input)
                .iter()
                .filter_map(|fact| lift(fact, outputs, plan.schema()))
                .collect()
        };
        match (plan.as_ref(), below.as_slice()) {
            (LogicalPlan::TableScan(scan), _) => exact_filters(scan).flat_map(safe).collect(),
            (LogicalPlan::Filter(filter), [input]) => {
                [safe(&filter.predicate), self.of(input).to_vec()].concat()
            }
            (LogicalPlan::Sort(_) | LogicalPlan::Limit(_) | LogicalPlan::Window(_), [input]) => {
                self.of(input).to_vec()
            }
            (LogicalPlan::SubqueryAlias(_), [input]) => lifted(input, &columns(input.schema())),
            (LogicalPlan::Projection(projection), [input]) => lifted(input, &projection.expr),
            (LogicalPlan::Aggregate(aggregate), [input])
                if !has_grouping_sets(&aggregate.group_expr) =>
            {
                lifted(input, &group_keys(aggregate))
            }
            (LogicalPlan::Union(_), [first, rest @ ..]) => {
                let mut shared = lifted(first, &columns(first.schema()));
                for input in rest {
                    let own = if shared.is_empty() {
                        break;
                    } else {
                        lifted(input, &columns(input.schema()))
                    };
                    shared.retain(|fact| own.contains(fact));
                }
                shared
            }
            (LogicalPlan::Join(join), [left, right]) => {
                let roles = Role::of(join.join_type);
                let sides = [left, right]
                    .into_iter()
                    .zip(roles)
                    .filter(|(_, role)| role.returned && !role.padded);
                let mut facts: Vec<_> = sides
                    .flat_map(|(input, _)| self.of(input).to_vec())
                    .collect();
                if matches!(
                    join.join_type,
                    JoinType::Inner | JoinType::LeftSemi | JoinType::RightSemi
                ) {
                    for target in (0..2).filter(|target| roles[*target].returned) {
                        facts.extend(restate(join, target, &self.of([right, left][target])));
                    }
                    if both_sides(join).is_ok() {
                        let tests = residual(join).into_iter();
                        facts.extend(
                            tests
                                .filter(|test| is_within(test, plan.schema()))
                                .flat_map(|test| safe(&test)),
                        );
                    }
                }
                facts
            }
            _ => vec![],
        }
    }

    /// Whether the facts of `plan` make `predicate` redundant.
    pub fn imply(&self, plan: &Plan, predicate: &Expr) -> bool {
        let facts = self.of(plan);
        facts
            .iter()
            .any(|fact| implies(fact, predicate, plan.schema()))
    }
}

/// Whether `known` makes `predicate` redundant: it is the same, or a tighter bound.
pub(super) fn implies(known: &Expr, predicate: &Expr, schema: &DFSchema) -> bool {
    use datafusion::logical_expr::Operator::*;
    if let (Expr::BinaryExpr(a), Expr::BinaryExpr(b)) = (known, predicate)
        && b.op != IsNotDistinctFrom
        && a.left == b.left
        && let Some(order) = a
            .right
            .as_literal()
            .zip(b.right.as_literal())
            .and_then(|(x, y)| x.partial_cmp(y))
    {
        return match (a.op, b.op) {
            (Lt, Lt) | (Lt | LtEq | Eq, LtEq) => order.is_le(),
            (Gt, Gt) | (Gt | GtEq | Eq, GtEq) => order.is_ge(),
            (LtEq | Eq, Lt) => order.is_lt(),
            (GtEq | Eq, Gt) => order.is_gt(),
            (Eq, NotEq) => order.is_ne(),
            (x, y) => x == y && order.is_eq(),
        };
    }
    let normal = |expr: &Expr| normalize(expr.clone(), schema).ok();
    let is_same = |a: &Expr, b: &Expr| a == b || normal(a) == normal(b);
    known.column_refs() == predicate.column_refs()
        && (is_same(known, predicate) || is_same(&unpinned(known), predicate))
}

/// `fact`, which is about an input, restated over a node whose columns are `outputs`.
fn lift(fact: &Expr, outputs: &[Expr], schema: &DFSchema) -> Option<Expr> {
    let mut is_complete = true;
    let lifted = expr::replace(fact, |node| {
        let is_output =
            |output: &Expr| output == node || matches!(output, Expr::Alias(a) if *a.expr == *node);
        let index = outputs
            .iter()
            .position(is_output)
            .filter(|_| node.any_column_refs());
        is_complete &= index.is_some() || !matches!(node, Expr::Column(_));
        Ok(index.map(|index| Expr::from(schema.qualified_field(index))))
    });
    lifted.ok().filter(|_| is_complete)
}
