//! Finds the operators whose order nothing above relies on.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlanProperties, InputOrderMode, PlanProperties};

use super::batches::Plan;
use crate::algebra::plan::any_node;

tokio::task_local! {
    static HAS_ORDER_BY: bool;
}

/// Tells the rules, while `planning` runs, whether `plan` has an ORDER BY. One that its input
/// serves already leaves no trace in the physical plan.
pub(crate) async fn with_order_of<T>(plan: &LogicalPlan, planning: impl Future<Output = T>) -> T {
    let is_sort = |node: &LogicalPlan| matches!(node, LogicalPlan::Sort(_));
    HAS_ORDER_BY.scope(any_node(plan, is_sort), planning).await
}

/// Applies `rewrite` to each node, parents first, and tells it whether the node's order is needed.
pub(super) fn rewrite_down(plan: Plan, rewrite: &dyn Fn(Plan, bool) -> Plan) -> Result<Plan> {
    let is_ordered = plan.output_partitioning().partition_count() == 1
        && HAS_ORDER_BY.try_with(|has| *has).unwrap_or(true);
    walk(plan, is_ordered, rewrite)
}

#[recursive::recursive]
fn walk(node: Plan, is_ordered: bool, rewrite: &dyn Fn(Plan, bool) -> Plan) -> Result<Plan> {
    let node = rewrite(node, is_ordered);
    let is_limit = node.fetch().is_some() || node.is::<GlobalLimitExec>();
    // A join passes on the order of its build side too, although it does not say so.
    let passes_on =
        (is_ordered || is_limit) && !node.is::<SortExec>() && node.output_ordering().is_some();
    // An ordered call relies on whatever order it found, and does not ask for it.
    let uses = node
        .downcast_ref::<AggregateExec>()
        .is_some_and(|aggregate| {
            *aggregate.input_order_mode() != InputOrderMode::Linear
                || aggregate
                    .aggr_expr()
                    .iter()
                    .any(|call| !call.order_bys().is_empty())
        });
    let needs = node
        .required_input_ordering()
        .into_iter()
        .zip(node.maintains_input_order());
    let inputs = node
        .children()
        .into_iter()
        .zip(needs)
        .map(|(input, (required, is_kept))| {
            let is_needed =
                required.is_some() || passes_on || uses || (is_kept && (is_ordered || is_limit));
            walk(Arc::clone(input), is_needed, rewrite)
        });
    let inputs = inputs.collect::<Result<_>>()?;
    replace_children_if_necessary(node, inputs)
}

/// The properties of `node` for rows that come in no order.
pub(super) fn unordered(node: &Plan) -> Arc<PlanProperties> {
    let mut known = node.equivalence_properties().clone();
    known.clear_orderings();
    Arc::new(node.properties().as_ref().clone().with_eq_properties(known))
}
