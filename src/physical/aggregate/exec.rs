//! What stands in for an `AggregateExec`.

use std::sync::Arc;

use datafusion::common::{Constraints, Result};
use datafusion::execution::SendableRecordBatchStream;

use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::{
    Distribution, ExecutionPlanProperties, InputDistributionRequirements, InputOrderMode,
    PlanProperties,
};

use super::stream::{Duty, Grouper};
use crate::physical::batches::Plan;
use crate::physical::substitute::{Substitute, SubstituteExec, Task};

/// Whether `stock` can emit its groups as they end. It also takes a constant key for a sorted one.
pub(super) fn streams(stock: &AggregateExec) -> bool {
    let input = stock.input();
    *stock.input_order_mode() != InputOrderMode::Linear
        && (input.output_ordering().is_some() || input.boundedness().is_unbounded())
}

/// Computes what `stock` does, or as much of it as its [`Duty`] asks for.
#[derive(Debug)]
pub(super) struct Grouping {
    stock: Arc<AggregateExec>,
    duty: Duty,
}

impl Grouping {
    pub fn plan(stock: AggregateExec, duty: Duty) -> Plan {
        let stock = Arc::new(stock);
        SubstituteExec::plan(
            Self {
                stock: Arc::clone(&stock),
                duty,
            },
            stock,
        )
    }
}

impl Substitute for Grouping {
    fn name(&self) -> &'static str {
        "EagerAggregateExec"
    }

    fn describe(&self, text: String) -> String {
        match self.duty {
            Duty::Early => text.replacen("mode=SinglePartitioned", "mode=Early", 1),
            _ => text,
        }
    }

    fn properties(&self, stock: &Plan) -> Arc<PlanProperties> {
        let properties = stock.properties();
        if self.duty == Duty::Complete {
            return Arc::clone(properties);
        }
        // The keys are not unique.
        let known = properties.equivalence_properties().clone();
        let known = known.with_constraints(Constraints::default());
        Arc::new(PlanProperties::clone(properties).with_eq_properties(known))
    }

    fn distribution(&self, stock: &Plan) -> InputDistributionRequirements {
        match self.duty {
            Duty::Early => {
                InputDistributionRequirements::new(vec![Distribution::UnspecifiedDistribution])
            }
            _ => stock.input_distribution_requirements(),
        }
    }

    fn again(&self, stock: &Plan) -> Option<Self> {
        let stock = stock.downcast_ref::<AggregateExec>()?;
        (!streams(stock)).then(|| Self {
            stock: Arc::new(stock.clone()),
            duty: self.duty,
        })
    }

    fn run(&self, task: Task) -> Result<SendableRecordBatchStream> {
        match self.duty {
            // Only stock's operator can spill.
            Duty::Complete if task.is_limited() => task.stock.execute(task.partition, task.context),
            _ => Grouper::stream(&self.stock, self.duty, task),
        }
    }
}
