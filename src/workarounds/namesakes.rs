//! The physical filter pushdown finds a column in a child by its bare name.
//!
//! Where two tables of a join both have an `id`, a filter can land on the wrong one,
//! depending on the order and sides of the joins.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;

/// Whether `node` is a filter that could land on the wrong column.
pub(crate) fn filter_could_stray(node: &dyn ExecutionPlan) -> bool {
    node.downcast_ref::<FilterExec>()
        .is_some_and(|filter| is_ambiguous(filter.input().as_ref(), names([filter.predicate()])))
}

/// Whether `node` makes a filter as it runs that could land on the wrong column.
pub(crate) fn dynamic_filter_could_stray(node: &dyn ExecutionPlan) -> bool {
    let tested = if let Some(join) = node.downcast_ref::<HashJoinExec>() {
        names(join.on().iter().map(|(_, probe)| probe))
    } else if let Some(sort) = node.downcast_ref::<SortExec>()
        && sort.fetch().is_some()
    {
        names(sort.expr().iter().map(|key| &key.expr))
    } else if let Some(aggregate) = node.downcast_ref::<AggregateExec>()
        && aggregate.group_expr().is_empty()
    {
        let calls = aggregate.aggr_expr().iter();
        names(
            &calls
                .flat_map(|call| call.expressions())
                .collect::<Vec<_>>(),
        )
    } else {
        return false;
    };
    let input = node.children().pop();
    input.is_some_and(|input| is_ambiguous(input.as_ref(), tested))
}

/// Whether `plan`, or a node that its `tested` columns come from, has two columns of such a name.
#[recursive::recursive]
fn is_ambiguous(plan: &dyn ExecutionPlan, mut tested: HashSet<String>) -> bool {
    let schema = plan.schema();
    let count = |name: &String| {
        schema
            .fields()
            .iter()
            .filter(|field| field.name() == name)
            .count()
    };
    if tested
        .iter()
        .any(|name| count(name) > 1 || has_namesake(plan, name))
    {
        return true;
    }
    tested.retain(|name| count(name) == 1);
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let outputs = projection
            .expr()
            .iter()
            .filter(|output| tested.contains(&output.alias));
        tested = names(outputs.map(|output| &output.expr));
    }
    !tested.is_empty()
        && plan
            .children()
            .into_iter()
            .any(|input| is_ambiguous(input.as_ref(), tested.clone()))
}

/// A semi join also hands a filter on its key to its other input, to the column of that name.
fn has_namesake(node: &dyn ExecutionPlan, name: &str) -> bool {
    let Some(join) = node.downcast_ref::<HashJoinExec>() else {
        return false;
    };
    let is_it = |key: &Arc<dyn PhysicalExpr>| {
        key.downcast_ref::<Column>()
            .is_some_and(|key| key.name() == name)
    };
    let is_in = |input: &Arc<dyn ExecutionPlan>| input.schema().column_with_name(name).is_some();
    matches!(join.join_type(), JoinType::LeftSemi | JoinType::RightSemi)
        && join.children().into_iter().all(is_in)
        && join.on().iter().any(|(l, r)| is_it(l) || is_it(r))
        && !join.on().iter().any(|(l, r)| is_it(l) && is_it(r))
}

fn names<'a>(exprs: impl IntoIterator<Item = &'a Arc<dyn PhysicalExpr>>) -> HashSet<String> {
    let columns = exprs.into_iter().flat_map(collect_columns);
    columns.map(|column| column.name().to_owned()).collect()
}
