//! Keeps DataFusion's physical filter pushdown from dropping rows that belong in the answer.
//!
//! It finds a column in a child by its bare name. Where two tables of a join both have an
//! `id`, a filter can land on the wrong one, depending on the order and sides of the joins.
//! And the filter that an ungrouped aggregate makes of its MINs and MAXes is wrong for some
//! lists of them. So a query that is right as written could go wrong once it is rewritten.

use std::any::Any;
use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExpr;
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

    /// Whether the filter that `node` pushes down could meet two columns of one name.
    fn could_stray(&self, node: &dyn ExecutionPlan) -> bool {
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

/// Whether `node` is an ungrouped aggregate of MINs and MAXes that differ in their input.
/// It would have the scan skip the rows that cannot improve some of them, which others need.
fn has_unsound_bounds(node: &dyn ExecutionPlan) -> bool {
    let Some(aggregate) = node.downcast_ref::<AggregateExec>() else {
        return false;
    };
    let calls = aggregate.aggr_expr();
    let is_bound =
        |name: &str| name.eq_ignore_ascii_case("min") || name.eq_ignore_ascii_case("max");
    let differ = calls
        .windows(2)
        .any(|pair| pair[0].expressions() != pair[1].expressions())
        || calls.len() > 1 && aggregate.filter_expr().iter().any(Option::is_some);
    aggregate.group_expr().is_empty()
        && calls.iter().all(|call| is_bound(call.fun().name()))
        && differ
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
    if tested.iter().any(|name| count(name) > 1) {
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
