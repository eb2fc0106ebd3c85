//! The operator that stands in for an `AggregateExec`.

use std::fmt::{self, Formatter};
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::utils::take_function_args;
use datafusion::common::{Constraints, Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::execution_plan::{CardinalityEffect, replace_children_if_necessary};
use datafusion::physical_plan::filter_pushdown::{FilterDescription, FilterPushdownPhase};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, Distribution, ExecutionPlan,
    InputDistributionRequirements, InputOrderMode, PhysicalExpr, PlanProperties, StatisticsArgs,
};

use super::stream::{Duty, Grouper};

/// Computes what `stock` does, or as much of it as its [`Duty`] asks for.
#[derive(Debug)]
pub(super) struct EagerAggregateExec {
    stock: Arc<AggregateExec>,
    duty: Duty,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl EagerAggregateExec {
    pub fn plan(stock: AggregateExec, duty: Duty) -> Arc<dyn ExecutionPlan> {
        let mut properties = stock.cache().clone();
        if duty != Duty::Complete {
            // The keys are not unique.
            let known = properties.equivalence_properties().clone();
            properties =
                properties.with_eq_properties(known.with_constraints(Constraints::default()));
        }
        Arc::new(Self {
            stock: Arc::new(stock),
            duty,
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }
}

/// The keys and calls of `aggregate` over `input`, in another `mode`.
pub(super) fn rebuilt(
    aggregate: &AggregateExec,
    mode: AggregateMode,
    input: Arc<dyn ExecutionPlan>,
) -> Result<AggregateExec> {
    let (keys, calls) = (
        aggregate.group_expr().clone(),
        aggregate.aggr_expr().to_vec(),
    );
    let filters = aggregate.filter_expr().to_vec();
    AggregateExec::try_new(mode, keys, calls, filters, input, aggregate.input_schema())
}

impl DisplayAs for EagerAggregateExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        let stock = fmt::from_fn(|f| self.stock.fmt_as(format, f)).to_string();
        let text = match self.duty {
            Duty::Early => stock.replacen("mode=SinglePartitioned", "mode=Early", 1),
            _ => stock,
        };
        f.write_str(&text.replacen(self.stock.name(), self.name(), 1))
    }
}

impl ExecutionPlan for EagerAggregateExec {
    fn name(&self) -> &str {
        "EagerAggregateExec"
    }

    /// datafusion-proto encodes the delegate, which gives the same answer more slowly.
    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(self.stock.as_ref())
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.stock.children()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        match self.duty {
            Duty::Early => {
                InputDistributionRequirements::new(vec![Distribution::UnspecifiedDistribution])
            }
            _ => self.stock.input_distribution_requirements(),
        }
    }

    fn cardinality_effect(&self) -> CardinalityEffect {
        CardinalityEffect::LowerEqual
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.stock.apply_expressions(visit)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let [input] = take_function_args(self.name(), children)?;
        let stock = replace_children_if_necessary(Arc::clone(&self.stock) as _, vec![input])?;
        // An input that is sorted by the keys lets stock's operator stream.
        Ok(match stock.downcast_ref::<AggregateExec>() {
            Some(new) if *new.input_order_mode() == InputOrderMode::Linear => {
                Self::plan(new.clone(), self.duty)
            }
            _ => stock,
        })
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        match (self.duty, context.memory_pool().memory_limit()) {
            // Only stock's operator can spill.
            (Duty::Complete, MemoryLimit::Finite(_) | MemoryLimit::Unknown) => {
                self.stock.execute(partition, context)
            }
            _ => Grouper::stream(&self.stock, self.duty, partition, context, &self.metrics),
        }
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let own = Some(self.metrics.clone_inner()).filter(|own| own.iter().next().is_some());
        own.or_else(|| self.stock.metrics())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.stock.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        self.stock.statistics_from_inputs(inputs, args)
    }

    fn gather_filters_for_pushdown(
        &self,
        phase: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        self.stock
            .gather_filters_for_pushdown(phase, filters, config)
    }
}
