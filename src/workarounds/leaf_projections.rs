//! The rules that move struct fields towards the scans fail on some valid plans.
//!
//! They can give a projection one generated column twice, or leave a node with the schema
//! that it had before. Both depend on the shape of the plan, and on how often they have run.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, ExpressionPlacement, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::EagerOptions;
use crate::algebra::plan::{any_expr, any_node};
use crate::declare::Rule;

/// What the names of the columns that those rules make start with.
pub(crate) const EXTRACTED: &str = "__datafusion_extracted";

/// Whether `expr` itself is something that those rules move, such as a struct's field.
pub(crate) fn is_leaf_expression(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(_))
        && expr.placement() == ExpressionPlacement::MoveTowardsLeafNodes
}

/// Stands in for one of those rules, and keeps its result only if that is a valid plan.
#[derive(Debug)]
pub(crate) struct Checked(Rule);

impl Checked {
    pub fn wrap(rule: &mut Rule) {
        if matches!(
            rule.name(),
            "extract_leaf_expressions" | "push_down_leaf_projections"
        ) {
            *rule = Arc::new(Self(Arc::clone(rule)));
        }
    }
}

impl OptimizerRule for Checked {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let may_move = match self.apply_order() {
            None => any_node(&plan, |node| any_expr(node, is_leaf_expression)),
            Some(_) => any_expr(&plan, |expr| is_leaf_expression(expr) || is_extracted(expr)),
        };
        if !may_move || !EagerOptions::of(&config.options()).enabled {
            return self.0.rewrite(plan, config);
        }
        Ok(match self.0.rewrite(plan.clone(), config) {
            Ok(moved) if !(moved.transformed && any_node(&moved.data, is_broken)) => moved,
            _ => Transformed::no(plan),
        })
    }
}

fn is_extracted(expr: &Expr) -> bool {
    matches!(expr, Expr::Alias(alias) if alias.name.starts_with(EXTRACTED))
}

/// Whether `node` declares other columns than its inputs give it.
fn is_broken(node: &LogicalPlan) -> bool {
    let old = node.schema();
    if let LogicalPlan::Union(union) = node {
        return (union.inputs.iter())
            .any(|input| input.schema().fields().len() != old.fields().len());
    }
    let rebuilt = node.clone().recompute_schema();
    !rebuilt.is_ok_and(|new| new.schema().field_names() == old.field_names())
}
