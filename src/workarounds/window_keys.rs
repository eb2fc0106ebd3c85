//! A window may not recognize the sort that was made for it, and the plan then fails its sanity
//! check. That happens if a computed key holds a scalar subquery. It also happens if the sort
//! relies on two keys being equal, and projection pushdown then drops the proof of that, or if
//! it was pushed below a join and lost a key that is known to be constant only there.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Expr, LogicalPlan, Window};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::sanity_checker::SanityCheckPlan;
use datafusion::physical_optimizer::utils::add_sort_above_with_check;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::tree_node::PlanContext;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};

use crate::algebra::expr::{columns, intern, named};
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, numbered};

/// Whether `plan` has a window, and would fail the check.
pub(crate) fn lacks_a_sort(plan: &Arc<dyn ExecutionPlan>, config: &ConfigOptions) -> Result<bool> {
    Ok(plan.exists(|node| Ok(is_window(node.as_ref())))?
        && SanityCheckPlan::new()
            .optimize(Arc::clone(plan), config)
            .is_err())
}

fn is_window(node: &dyn ExecutionPlan) -> bool {
    node.is::<BoundedWindowAggExec>() || node.is::<WindowAggExec>()
}

/// `plan` with a sort right below each window that does not recognize the order of its input.
pub(crate) fn with_missing_sorts(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let sorted = plan.transform_up(|node| {
        let order = is_window(node.as_ref()).then(|| node.required_input_ordering().pop());
        let Some(order) = order.flatten().flatten() else {
            return Ok(Transformed::no(node));
        };
        node.map_children(|input| {
            let input = PlanContext::<()>::new_default(input);
            let sorted = add_sort_above_with_check(input, order.first().clone(), None)?;
            Ok(Transformed::yes(sorted.plan))
        })
    });
    Ok(sorted?.data)
}

/// `plan` with the keys of its windows computed below them.
pub(crate) fn with_plain_window_keys(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let names = Names::new_to(&plan);
    plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Window(window) = &node else {
            return Ok(Transformed::no(node));
        };
        Ok(hoist(window, &names)?.map_or(Transformed::no(node), Transformed::yes))
    })
}

fn hoist(window: &Window, names: &Names) -> Result<Option<LogicalPlan>> {
    let (prefix, mut computed) = (format!("{}_", names.next(Label::Subquery)), vec![]);
    let mut restate = |mut part: Expr| {
        if let Expr::WindowFunction(call) = &mut part {
            let order = call.params.order_by.iter_mut().map(|sort| &mut sort.expr);
            for key in call.params.partition_by.iter_mut().chain(order) {
                if !matches!(key, Expr::Column(_) | Expr::Literal(..)) {
                    *key = named(format!("{prefix}{}", intern(&mut computed, key.clone())));
                }
            }
        }
        Ok(Transformed::yes(part))
    };
    let mut calls = vec![];
    for call in &window.window_expr {
        let restated = call.clone().unalias().transform_up(&mut restate)?.data;
        calls.push(restated.alias(call.schema_name().to_string()));
    }
    if computed.is_empty() {
        return Ok(None);
    }
    let below = [columns(window.input.schema()), numbered(&prefix, computed)].concat();
    let input = plan::project(Arc::clone(&window.input), below)?;
    let hoisted = Arc::new(LogicalPlan::Window(Window::try_new(calls, input)?));
    let same = plan::project(hoisted, columns(&window.schema))?;
    Ok(Some(Arc::unwrap_or_clone(same)))
}
