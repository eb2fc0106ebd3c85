//! What every optimizer rule has in common: a name, a switch and a constructor.

use std::sync::Arc;

use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

/// A rule as a session holds it.
pub(crate) type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// `PREPARE` optimizes before types are coerced. `EXECUTE` optimizes again, after.
pub(crate) fn is_preparing(config: &dyn OptimizerConfig) -> bool {
    config.function_registry().is_none() && config.query_execution_start_time().is_none()
}

/// Implements `OptimizerRule` under the `NAME` in scope. `$body` runs only when the option
/// `$switch` is on.
macro_rules! optimizer_rule {
    ($rule:ty, $switch:ident, $order:expr, |$this:pat_param, $plan:ident, $config:ident| $body:expr) => {
        impl datafusion::optimizer::OptimizerRule for $rule {
            fn name(&self) -> &str {
                NAME
            }

            fn apply_order(&self) -> Option<datafusion::optimizer::ApplyOrder> {
                $order
            }

            fn rewrite(
                &self,
                $plan: datafusion::logical_expr::LogicalPlan,
                $config: &dyn datafusion::optimizer::OptimizerConfig,
            ) -> datafusion::common::Result<
                datafusion::common::tree_node::Transformed<datafusion::logical_expr::LogicalPlan>,
            > {
                let ($this, options) = (self, $crate::EagerOptions::of(&$config.options()));
                match options.enabled && options.$switch {
                    true => $body,
                    false => Ok(datafusion::common::tree_node::Transformed::no($plan)),
                }
            }
        }
    };
}
pub(crate) use optimizer_rule;

/// Declares a public rule that applies `$rewrite` to each node, inputs first.
macro_rules! node_rule {
    ($(#[$doc:meta])+ $rule:ident, $switch:ident, $rewrite:path) => {
        $(#[$doc])+
        #[derive(Debug, Default)]
        #[non_exhaustive]
        pub struct $rule;

        impl $rule {
            /// The rule on its own.
            pub fn new() -> Self {
                Self
            }
        }

        $crate::declare::optimizer_rule!(
            $rule,
            $switch,
            Some(datafusion::optimizer::ApplyOrder::BottomUp),
            |_, plan, config| $rewrite(plan, config)
        );
    };
}
pub(crate) use node_rule;
