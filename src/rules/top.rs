//! Moves `ORDER BY … LIMIT` below the joins that only describe its rows.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, FetchType, LogicalPlan, Sort};

use super::context::{Context, cost_based_rule};
use super::walk::bottom_up;
use crate::algebra::joins::{Role, on_side};
use crate::algebra::lineage::{lower, peel};
use crate::algebra::plan::{Plan, inputs, tables, with_inputs};
use crate::explain::{Reason, journal, list};

const NAME: &str = "eager_top_before_joins";

/// The second sort is wasted unless the first drops most rows.
const MIN_REDUCTION: f64 = 4.0;

cost_based_rule! {
    /// Picks the first rows of a sort before the outer joins that cannot change which they are.
    ///
    /// ```text
    /// Sort: l.price, fetch=20              Sort: l.price, fetch=20
    ///   Left Join: l.part = p.id     =>      Left Join: l.part = p.id
    ///     lineitem l                           Sort: l.price, fetch=20
    ///     part p                                 lineitem l
    ///                                          part p
    /// ```
    ///
    /// Each row of the input gives at least one row of the join, so the join's first rows come
    /// from the input's first. That needs:
    ///
    /// 1. every sort key to come from that input, and none to be volatile;
    /// 2. nothing between the two sorts to drop a row, as a filter or an inner join may.
    TopBeforeJoins, top_before_joins, rewrite
}

fn rewrite(context: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    let rewritten = bottom_up(plan, &mut |node| {
        let LogicalPlan::Sort(
            sort @ Sort {
                fetch: Some(fetch), ..
            },
        ) = node.as_ref()
        else {
            return Ok(None);
        };
        let Some(target) =
            Target::find(node, sort).filter(|target| !is_within(&target.input, *fetch))
        else {
            return Ok(None);
        };
        let rows = context.estimator.estimate(&target.input);
        let reduction = rows.rows / (*fetch).max(1) as f64;
        let reason = (rows.known && reduction < MIN_REDUCTION && !context.options.force)
            .then_some(Reason::SmallReduction(reduction));
        let subject = || format!("first {fetch} rows of [{}]", list(tables(&target.input)));
        journal::note(NAME, subject, reason.clone());
        reason.is_none().then(|| target.sorted(sort)).transpose()
    })?;
    Ok(rewritten.map(Arc::unwrap_or_clone))
}

/// The lowest input of a join that has the sort's keys and whose rows all reach the sort.
#[derive(Clone)]
struct Target {
    /// The nodes from the sort down to the join, each with the input that leads on.
    path: Vec<(Plan, usize)>,
    input: Plan,
    keys: Vec<Expr>,
}

impl Target {
    fn find(node: &Plan, sort: &Sort) -> Option<Self> {
        let keys: Vec<_> = sort.expr.iter().map(|key| key.expr.clone()).collect();
        let start = Self {
            path: vec![(Arc::clone(node), 0)],
            input: Arc::clone(&sort.input),
            keys,
        };
        let start = Some(start).filter(|start| !start.keys.iter().any(Expr::is_volatile));
        let is_joined = |target: &Self| matches!(target.path.last(), Some((node, _)) if matches!(**node, LogicalPlan::Join(_)));
        std::iter::successors(start, Self::lower)
            .filter(is_joined)
            .last()
    }

    fn lower(&self) -> Option<Self> {
        let (side, keys) = match self.input.as_ref() {
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
                (0, lower(&self.input, &self.keys)?)
            }
            LogicalPlan::Join(join) => {
                let side = Role::of(join.join_type)
                    .iter()
                    .position(|role| role.preserved && !role.padded)?;
                (
                    side,
                    self.keys
                        .iter()
                        .map(|key| on_side(join, key, side))
                        .collect::<Option<_>>()?,
                )
            }
            _ => return None,
        };
        Some(Self {
            path: [self.path.as_slice(), &[(Arc::clone(&self.input), side)]].concat(),
            input: inputs(&self.input).swap_remove(side),
            keys,
        })
    }

    /// The sort, with a copy of itself on the input.
    fn sorted(self, sort: &Sort) -> Result<Plan> {
        let expr = sort
            .expr
            .iter()
            .zip(self.keys)
            .map(|(old, key)| old.with_expr(key))
            .collect();
        let first = Arc::new(LogicalPlan::Sort(Sort {
            expr,
            input: self.input,
            fetch: sort.fetch,
        }));
        self.path.iter().try_rfold(first, |input, (node, side)| {
            let mut below = inputs(node);
            below[*side] = input;
            with_inputs(node, below)
        })
    }
}

/// Whether `plan` is limited to so many `rows` already.
fn is_within(plan: &Plan, rows: usize) -> bool {
    match peel(plan).0.as_ref() {
        LogicalPlan::Sort(sort) => sort.fetch.is_some_and(|fetch| fetch <= rows),
        LogicalPlan::Limit(limit) => {
            matches!(limit.get_fetch_type(), Ok(FetchType::Literal(Some(fetch))) if fetch <= rows)
        }
        _ => false,
    }
}
