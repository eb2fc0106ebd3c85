//! Eager aggregation: aggregates rows before they are joined.

mod choice;
pub(super) mod placement;
pub(super) mod query;
pub(super) mod site;

use datafusion::common::Result;
use datafusion::logical_expr::{Aggregate, LogicalPlan};
use datafusion::optimizer::common_subexpr_eliminate::CommonSubexprEliminate;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;

use super::context::{Context, cost_based_rule};
use crate::algebra::names::Label;
use crate::algebra::plan::Plan;
use crate::explain::{journal, list};
use crate::rules::walk::map_inputs;
use crate::workarounds::nullability::{unless_by_case, with_true_nullability};
use choice::Chooser;
use query::Query;

const NAME: &str = "eager_aggregation";

cost_based_rule! {
    /// Computes aggregates in part below joins and unions, where that is cheaper.
    ///
    /// ```text
    /// SELECT d.name, sum(e.salary) FROM e JOIN d ON e.dept = d.id GROUP BY d.name
    ///
    /// Aggregate: d.name; sum(e.salary)          Aggregate: d.name; sum(total)
    ///   Join: e.dept = d.id               =>      Join: e.dept = d.id
    ///     e                                         Aggregate: e.dept; sum(e.salary) AS total
    ///     d                                           e
    ///                                               d
    /// ```
    ///
    /// An input is grouped by all that the conditions and keys above need from it. Rows
    /// that agree on those meet the same fate in any join, so one row can stand for them.
    /// The input may be any part of the join tree, provided that:
    ///
    /// 1. nothing between it and the aggregate is volatile;
    /// 2. nothing that may fail is evaluated on rows that the query would have dropped;
    /// 3. every aggregate can be computed from partial results and row counts;
    /// 4. a row that an outer join pads counts as one row of NULLs;
    /// 5. an input with no keys gives no row when it is empty.
    ///
    /// The upper aggregate goes only where keys prove that each group is one row.
    EagerAggregation, aggregation, rewrite
}

fn rewrite(context: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    match rewrite_each(context, plan, optimize)? {
        // DataFusion's rules have run on what an earlier pass built.
        None if Label::Partial.is_in(plan) => with_true_nullability(plan),
        rewritten => Ok(rewritten),
    }
}

/// Gives a plan to stand in for one aggregate node, or `None` to leave it.
type Optimize = fn(&Context, &Plan) -> Option<Plan>;

/// Applies `optimize` to each aggregate that could gain by it, and tidies the result.
pub(super) fn rewrite_each(
    context: &Context,
    plan: &Plan,
    optimize: Optimize,
) -> Result<Option<LogicalPlan>> {
    let rewritten = walk(context, plan, Above::Nothing, optimize)?;
    let (simplify, share) = (SimplifyExpressions::new(), CommonSubexprEliminate::new());
    rewritten
        .map(|plan| context.tidy(plan, &[&simplify, &share]))
        .transpose()
}

/// What takes the rows of a node.
#[derive(Clone, Copy, PartialEq)]
enum Above {
    Nothing,
    /// The node is part of an early aggregate that this rule built.
    Partial,
    /// A LIMIT, under which a DISTINCT stops reading early.
    Limit,
}

#[recursive::recursive]
fn walk(context: &Context, plan: &Plan, above: Above, optimize: Optimize) -> Result<Option<Plan>> {
    let rewritten = match (plan.as_ref(), above) {
        (LogicalPlan::Aggregate(_), Above::Partial) => None,
        (LogicalPlan::Aggregate(node), Above::Limit) if node.aggr_expr.is_empty() => None,
        (LogicalPlan::Aggregate(_), _) => optimize(context, plan),
        _ => None,
    };
    let below = match plan.as_ref() {
        _ if Label::Partial.is_on(plan) => Above::Partial,
        LogicalPlan::Limit(_) => Above::Limit,
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::Union(_) => above,
        LogicalPlan::SubqueryAlias(_) => above,
        _ => Above::Nothing,
    };
    let current = rewritten.as_ref().unwrap_or(plan);
    Ok(map_inputs(current, |input| walk(context, input, below, optimize))?.or(rewritten))
}

/// Pushes one aggregate node as far as pays.
fn optimize(context: &Context, plan: &Plan) -> Option<Plan> {
    let LogicalPlan::Aggregate(aggregate) = plan.as_ref() else {
        return None;
    };
    if is_split(&aggregate.input) {
        return None;
    }
    let pushed = Query::new(aggregate, context).and_then(|query| {
        Chooser {
            context,
            aggregate,
            cost: context.estimator.estimate(plan).cost,
            memory: context.estimator.estimate(plan).memory,
        }
        .push_all(query)
    });
    pushed.unwrap_or_else(|reason| {
        journal::note(
            NAME,
            || subject(aggregate),
            Some(unless_by_case(reason, plan)),
        );
        None
    })
}

/// Whether an aggregate over `input` is the upper half of one that was already split.
#[recursive::recursive]
pub(super) fn is_split(input: &LogicalPlan) -> bool {
    Label::Partial.is_on(input)
        || !matches!(input, LogicalPlan::Aggregate(_)) && input.inputs().into_iter().any(is_split)
}

pub(super) fn subject(aggregate: &Aggregate) -> String {
    format!(
        "aggregate [{}] by [{}]",
        list(&aggregate.aggr_expr),
        list(&aggregate.group_expr)
    )
}
