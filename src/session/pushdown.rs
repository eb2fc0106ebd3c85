//! Keeps DataFusion's physical filter pushdown from dropping rows that belong in the answer.
//!
//! It finds a column in a child by its bare name. Where two tables of a join both have an
//! `id`, a filter can land on the wrong one, depending on the order and sides of the joins.
//! Some of the filters that joins and aggregates make as they run are wrong too. So a query
//! that is right as written could go wrong once it is rewritten.

use std::any::Any;
use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::types::NativeType;
use datafusion::common::{JoinType, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;

use crate::EagerOptions;

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// Stands in for one of the session's filter pushdown rules, and runs it on each
/// largest part of the plan in which no filter could go astray.
#[derive(Debug)]
pub(super) struct SafePushdown {
    inner: Rule,
    /// Whether the rule pushes the filters that joins and sorts make as they run.
    is_dynamic: bool,
}

impl SafePushdown {
    pub fn wrap(rule: &mut Rule) {
        let is_dynamic = rule.name() == "FilterPushdown(Post)";
        if (is_dynamic || rule.name() == "FilterPushdown")
            && !(rule.as_ref() as &dyn Any).is::<Self>()
        {
            *rule = Arc::new(Self {
                inner: Arc::clone(rule),
                is_dynamic,
            });
        }
    }

    /// Whether the filter that `node` pushes down could drop the wrong rows.
    fn could_stray(&self, node: &dyn ExecutionPlan) -> bool {
        if self.is_dynamic && has_float_key(node) {
            return true;
        }
        let tested = if !self.is_dynamic {
            node.downcast_ref::<FilterExec>()
                .map(|filter| vec![Arc::clone(filter.predicate())])
        } else if let Some(join) = node.downcast_ref::<HashJoinExec>() {
            Some(
                join.on()
                    .iter()
                    .map(|(_, probe)| Arc::clone(probe))
                    .collect(),
            )
        } else if let Some(sort) = node.downcast_ref::<SortExec>() {
            sort.fetch().map(|_| {
                sort.expr()
                    .iter()
                    .map(|key| Arc::clone(&key.expr))
                    .collect()
            })
        } else {
            let ungrouped = node
                .downcast_ref::<AggregateExec>()
                .filter(|a| a.group_expr().is_empty());
            ungrouped.map(|a| {
                a.aggr_expr()
                    .iter()
                    .flat_map(|call| call.expressions())
                    .collect()
            })
        };
        let input = node.children().pop();
        tested
            .zip(input)
            .is_some_and(|(tested, input)| is_ambiguous(input.as_ref(), names(&tested)))
    }

    /// Gives `None`, and does nothing, if all of `plan` is safe for the rule.
    #[recursive::recursive]
    fn in_parts(
        &self,
        plan: &Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let parts = plan
            .children()
            .into_iter()
            .map(|input| self.in_parts(input, config));
        let parts = parts.collect::<Result<Vec<_>>>()?;
        if parts.iter().all(Option::is_none) && !self.could_stray(plan.as_ref()) {
            return Ok(None);
        }
        let mut parts = parts.into_iter();
        let pushed = Arc::clone(plan).map_children(|input| {
            let part = parts.next().flatten();
            part.map_or_else(|| self.inner.optimize(input, config), Ok)
                .map(Transformed::yes)
        });
        Ok(Some(pushed?.data))
    }
}

/// The bounds in a Parquet footer leave out NaN, which a join matches like any other key.
fn has_float_key(node: &dyn ExecutionPlan) -> bool {
    node.downcast_ref::<HashJoinExec>().is_some_and(|join| {
        let schema = join.right().schema();
        let mut types = join.on().iter().map(|(_, probe)| probe.data_type(&schema));
        types.any(|key| key.is_ok_and(|key| NativeType::from(&key).is_float()))
    })
}

/// Whether `node` is an ungrouped aggregate of several MINs and MAXes, which has its scan skip
/// the rows that improve none. It forgets a call that has another input or has met only NULLs.
fn has_unsound_bounds(node: &dyn ExecutionPlan) -> bool {
    let Some(aggregate) = node.downcast_ref::<AggregateExec>() else {
        return false;
    };
    let (calls, schema) = (aggregate.aggr_expr(), aggregate.input_schema());
    let is_bound = |name: &str| {
        ["min", "max"]
            .iter()
            .any(|bound| name.eq_ignore_ascii_case(bound))
    };
    let mut arguments = calls.iter().flat_map(|call| call.expressions());
    aggregate.group_expr().is_empty()
        && calls.len() > 1
        && calls.iter().all(|call| is_bound(call.fun().name()))
        && (calls
            .windows(2)
            .any(|pair| pair[0].expressions() != pair[1].expressions())
            || aggregate.filter_expr().iter().any(Option::is_some)
            || arguments.any(|argument| argument.nullable(&schema).unwrap_or(true)))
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

impl PhysicalOptimizerRule for SafePushdown {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !EagerOptions::of(config).enabled {
            return self.inner.optimize(plan, config);
        }
        let mut config = Cow::Borrowed(config);
        if self.is_dynamic && plan.exists(|node| Ok(has_unsound_bounds(node.as_ref())))? {
            config
                .to_mut()
                .optimizer
                .enable_aggregate_dynamic_filter_pushdown = false;
        }
        let in_parts = self.in_parts(&plan, &config)?;
        in_parts.map_or_else(|| self.inner.optimize(plan, &config), Ok)
    }

    fn name(&self) -> &str {
        self.inner.name()
    }

    fn schema_check(&self) -> bool {
        self.inner.schema_check()
    }
}
