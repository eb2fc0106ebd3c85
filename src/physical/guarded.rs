//! Keeps DataFusion's physical rules away from the nodes that they mishandle.
//!
//! Their faults depend on the shape of a plan, so a query that is right as written could go
//! wrong once it is rewritten. [`crate::workarounds`] describes each.

use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use super::batches::Plan;
use crate::EagerOptions;
use crate::workarounds::aggregate_bounds::has_unsound_bounds;
use crate::workarounds::filtered_totals::is_filtered_total;
use crate::workarounds::loop_join_guards::is_guarded_loop_join;
use crate::workarounds::merge_join_filters::is_filtered_merge_join;
use crate::workarounds::namesakes::{dynamic_filter_could_stray, filter_could_stray};
use crate::workarounds::nan_bounds::has_float_key;
use crate::workarounds::sunk_projections::{exposure, has_movable_risk};
use crate::workarounds::window_keys::{lacks_a_sort, with_missing_sorts};
use crate::workarounds::zoned_bounds::has_rezoned_key;

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// The rule that pushes the filters that joins, sorts and aggregates make as they run.
const DYNAMIC_FILTERS: &str = "FilterPushdown(Post)";
const PROJECTIONS: &str = "ProjectionPushdown";
const SANITY_CHECK: &str = "SanityCheckPlan";

type Test<'a> = &'a dyn Fn(&dyn ExecutionPlan) -> bool;

/// Stands in for one of the session's rules, and runs it on each largest part of the plan
/// that has no node that it mishandles.
#[derive(Debug)]
pub(crate) struct Guarded {
    inner: Rule,
    mishandles: fn(&dyn ExecutionPlan) -> bool,
}

impl Guarded {
    pub fn wrap(rule: &mut Rule) {
        let mishandles: fn(&dyn ExecutionPlan) -> bool = match rule.name() {
            _ if (rule.as_ref() as &dyn Any).is::<Self>() => return,
            "aggregate_statistics" => is_filtered_total,
            "FilterPushdown" => filter_could_stray,
            DYNAMIC_FILTERS => |node| {
                has_float_key(node) || has_rezoned_key(node) || dynamic_filter_could_stray(node)
            },
            PROJECTIONS => |node| is_filtered_merge_join(node) || is_guarded_loop_join(node),
            SANITY_CHECK => |_| false,
            _ => return,
        };
        let inner = Arc::clone(rule);
        *rule = Arc::new(Self { inner, mishandles });
    }

    /// Some faults show only in the result, which is then withdrawn.
    fn push_projections(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let mut pushed = self.run(&plan, &self.mishandles, config)?;
        if exposure(pushed.as_ref()) > exposure(plan.as_ref()) {
            let mishandles: Test = &|node| (self.mishandles)(node) || has_movable_risk(node);
            pushed = self.run(&plan, mishandles, config)?;
        }
        Ok(if lacks_a_sort(&pushed, config)? {
            plan
        } else {
            pushed
        })
    }

    /// A plan that fails gets a second chance, and keeps its own error if that fails too.
    fn check(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let check = |plan| self.inner.optimize(plan, config);
        check(Arc::clone(&plan))
            .or_else(|error| with_missing_sorts(plan).and_then(check).map_err(|_| error))
    }

    fn run(&self, plan: &Plan, mishandles: Test, config: &ConfigOptions) -> Result<Plan> {
        let in_parts = self.in_parts(plan, mishandles, config)?;
        in_parts.map_or_else(|| self.inner.optimize(Arc::clone(plan), config), Ok)
    }

    /// Gives `None`, and does nothing, if all of `plan` is safe for the rule.
    #[recursive::recursive]
    fn in_parts(
        &self,
        plan: &Plan,
        mishandles: Test,
        config: &ConfigOptions,
    ) -> Result<Option<Plan>> {
        let parts = plan
            .children()
            .into_iter()
            .map(|input| self.in_parts(input, mishandles, config));
        let parts = parts.collect::<Result<Vec<_>>>()?;
        if parts.iter().all(Option::is_none) && !mishandles(plan.as_ref()) {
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

impl PhysicalOptimizerRule for Guarded {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !EagerOptions::of(config).enabled {
            return self.inner.optimize(plan, config);
        }
        let mut config = Cow::Borrowed(config);
        if self.name() == DYNAMIC_FILTERS
            && plan.exists(|node| Ok(has_unsound_bounds(node.as_ref())))?
        {
            config
                .to_mut()
                .optimizer
                .enable_aggregate_dynamic_filter_pushdown = false;
        }
        match self.name() {
            PROJECTIONS => self.push_projections(plan, &config),
            SANITY_CHECK => self.check(plan, &config),
            _ => self.run(&plan, &self.mishandles, &config),
        }
    }

    fn name(&self) -> &str {
        self.inner.name()
    }

    fn schema_check(&self) -> bool {
        self.inner.schema_check()
    }
}
