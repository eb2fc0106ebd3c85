//! `PREPARE` optimizes without a function registry, and DataFusion's rule for `DISTINCT ON`
//! panics when it finds none to take `first_value` from.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::execution::FunctionRegistry;
use datafusion::execution::SessionStateBuilder;
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::{Distinct, LogicalPlan};
use datafusion::optimizer::OptimizerRule;
use datafusion::optimizer::replace_distinct_aggregate::ReplaceDistinctWithAggregate;

use crate::algebra::plan::any_node;

/// `plan` with each `DISTINCT ON` as the aggregate that the rule makes of it.
pub(crate) fn without_distinct_on(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let is_distinct_on =
        |node: &LogicalPlan| matches!(node, LogicalPlan::Distinct(Distinct::On(_)));
    if !any_node(&plan, is_distinct_on) {
        return Ok(Transformed::no(plan));
    }
    let mut registry = SessionStateBuilder::new().build();
    registry.register_udaf(first_value_udaf())?;
    plan.transform_up_with_subqueries(|node| match is_distinct_on(&node) {
        true => ReplaceDistinctWithAggregate::new().rewrite(node, &registry),
        false => Ok(Transformed::no(node)),
    })
}
