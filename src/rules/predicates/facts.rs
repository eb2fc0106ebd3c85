//! What is true of every row of a plan.

use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan};
use datafusion::optimizer::OptimizerConfig;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use super::derive::restate;
use crate::algebra::expr::{self, columns, conjuncts, intern, is_within, substitute};
use crate::algebra::fallible::may_fail;
use crate::algebra::joins::Role;
use crate::algebra::plan::{PerPlan, Plan, exact_filters, inputs};
use crate::normalize;

/// The most facts kept for one node, so that wide joins stay cheap to plan.
const MAX_FACTS: usize = 32;
/// The most operators in a fact. DataFusion simplifies a long OR in quadratic time.
const MAX_OPERATORS: usize = 64;

pub(super) struct Facts {
    options: Arc<ConfigOptions>,
    done: PerPlan<Vec<Expr>>,
}

impl Facts {
    pub fn new(config: &dyn OptimizerConfig) -> Self {
        Self {
            options: config.options(),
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
            let mut parts = conjuncts(predicate);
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
            (LogicalPlan::Aggregate(aggregate), [input]) => lifted(input, &aggregate.group_expr),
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
                    facts.extend((0..2).flat_map(|target| restate(join, target, self)));
                    facts.extend(join.filter.iter().flat_map(safe));
                }
                facts
            }
            _ => vec![],
        }
    }

    /// `predicate` as DataFusion's simplifier and the normalization rule would leave it,
    /// unless it is constant or could fail.
    pub fn canonical(&self, predicate: Expr, schema: &DFSchemaRef) -> Option<Expr> {
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(schema))
            .with_config_options(Arc::clone(&self.options));
        let simple = ExprSimplifier::new(context.build())
            .simplify(predicate)
            .ok()?;
        normalize(simple, schema)
            .ok()
            .filter(|p| is_within(p, schema) && !may_fail(p, schema))
    }

    /// Whether `predicate` is already tested, wherever `push_down_filter` would take it.
    #[recursive::recursive]
    pub fn holds(&self, plan: &Plan, predicate: &Expr) -> bool {
        let parts = split_conjunction(predicate);
        if parts.len() > 1 {
            return parts.into_iter().all(|part| self.holds(plan, part));
        }
        let below = |input: &Plan, values: &[Expr]| {
            let values: Vec<_> = values.iter().map(|value| value.clone().unalias()).collect();
            let Ok(lowered) = substitute(predicate, plan.schema(), &values) else {
                return false;
            };
            let is_renaming = predicate.column_refs().into_iter().all(|column| {
                let index = plan.schema().maybe_index_of_column(column);
                matches!(
                    index.and_then(|index| values.get(index)),
                    Some(Expr::Column(_))
                )
            });
            match is_renaming {
                true => self.holds(input, &lowered),
                // Where it turns constant, `push_down_filter` leaves no trace of it.
                false if !lowered.any_column_refs() => true,
                false => self
                    .canonical(lowered, input.schema())
                    .is_some_and(|p| self.holds(input, &p)),
            }
        };
        let states = |filter: &Expr| {
            split_conjunction(filter)
                .into_iter()
                .any(|part| implies(part, predicate, plan.schema()))
        };
        match plan.as_ref() {
            LogicalPlan::TableScan(scan) => scan.filters.iter().any(states),
            LogicalPlan::Filter(filter) => {
                states(&filter.predicate) || self.holds(&filter.input, predicate)
            }
            LogicalPlan::Projection(projection) => below(&projection.input, &projection.expr),
            LogicalPlan::Aggregate(aggregate) => below(&aggregate.input, &aggregate.group_expr),
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => inputs(plan)
                .iter()
                .all(|input| below(input, &columns(input.schema()))),
            LogicalPlan::Join(join) if join.filter.iter().any(states) => true,
            _ => inputs(plan)
                .iter()
                .any(|input| is_within(predicate, input.schema()) && self.holds(input, predicate)),
        }
    }
}

/// Whether `known` makes `predicate` redundant: it is the same, or a tighter bound.
fn implies(known: &Expr, predicate: &Expr, schema: &DFSchema) -> bool {
    use datafusion::logical_expr::Operator::*;
    if let (Expr::BinaryExpr(a), Expr::BinaryExpr(b)) = (known, predicate)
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
    known == predicate
        || known.column_refs() == predicate.column_refs() && normal(known) == normal(predicate)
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
