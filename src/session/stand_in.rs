//! Runs one of the session's optimizer rules under the workarounds, and under its own name.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::EagerOptions;
use crate::declare::Rule;
use crate::workarounds::constant_filters::keep_above_totals;
use crate::workarounds::dependencies::keep_whole_sorts;
use crate::workarounds::leaf_projections::{keep_sound_moves, on_fresh_schemas};
use crate::workarounds::prepared_plans::{as_stored, waits_for_execute};
use crate::workarounds::union_filters::with_tables;

type Workaround = fn(&Rule, LogicalPlan, &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>>;

#[derive(Debug)]
pub(crate) struct StandIn {
    rule: Rule,
    /// For a fault of this rule alone.
    workaround: Option<Workaround>,
}

impl StandIn {
    pub fn wrap(own: &mut Rule) {
        let workaround: Option<Workaround> = match own.name() {
            "eliminate_duplicated_expr" => Some(keep_whole_sorts),
            "extract_leaf_expressions" | "push_down_leaf_projections" => Some(keep_sound_moves),
            "optimize_projections" => Some(on_fresh_schemas),
            "push_down_filter" => {
                Some(|rule, plan, config| keep_above_totals(rule, with_tables(plan)?, config))
            }
            _ => None,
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
        if waits_for_execute(config) {
            return as_stored(plan);
        }
        match (self.workaround).filter(|_| EagerOptions::of(&config.options()).enabled) {
            Some(workaround) => workaround(&self.rule, plan, config),
            None => self.rule.rewrite(plan, config),
        }
    }
}
