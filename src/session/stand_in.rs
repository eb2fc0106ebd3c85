//! Runs one of DataFusion's optimizer rules under a workaround, and under its own name.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::EagerOptions;
use crate::declare::Rule;
use crate::workarounds::dependencies::keep_whole_sorts;
use crate::workarounds::leaf_projections::keep_sound_moves;

type Workaround = fn(&Rule, LogicalPlan, &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>>;

#[derive(Debug)]
pub(crate) struct StandIn {
    rule: Rule,
    workaround: Workaround,
}

impl StandIn {
    pub fn wrap(own: &mut Rule) {
        let workaround: Workaround = match own.name() {
            "eliminate_duplicated_expr" => keep_whole_sorts,
            "extract_leaf_expressions" | "push_down_leaf_projections" => keep_sound_moves,
            _ => return,
        };
        let rule = Arc::clone(own);
        *own = Arc::new(Self { rule, workaround });
    }
}

impl OptimizerRule for StandIn {
    fn name(&self) -> &str {
        self.rule.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.rule.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        match EagerOptions::of(&config.options()).enabled {
            true => (self.workaround)(&self.rule, plan, config),
            false => self.rule.rewrite(plan, config),
        }
    }
}
