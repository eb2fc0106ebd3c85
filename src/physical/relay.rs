//! An operator that passes on the batches of its input, and differs from it in one respect.

use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::filter_pushdown::{FilterDescription, FilterPushdownPhase};
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties,
    StatisticsArgs,
};

/// What a [`RelayExec`] does to its input.
pub(super) trait Relay: Debug + Clone + Send + Sync + 'static {
    /// The operator's name in `EXPLAIN`.
    const NAME: &'static str;
    /// Whether a sort of the output may be done on the input.
    const SORTS_BELOW: bool = true;

    /// What follows the name in `EXPLAIN`.
    fn details(&self) -> Option<String> {
        None
    }

    fn properties(&self, input: &Arc<PlanProperties>) -> Arc<PlanProperties> {
        Arc::clone(input)
    }

    /// The rows of one partition of the input, whose `plan` this is.
    fn rows(
        &self,
        input: Result<SendableRecordBatchStream>,
        _plan: &Arc<dyn ExecutionPlan>,
    ) -> Result<SendableRecordBatchStream> {
        input
    }
}

#[derive(Debug)]
pub(super) struct RelayExec<R> {
    relay: R,
    /// The input, behind an operator of DataFusion's that changes no row.
    plain: CooperativeExec,
    properties: Arc<PlanProperties>,
}

impl<R: Relay> RelayExec<R> {
    pub fn plan(relay: R, input: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
        Arc::new(Self {
            properties: relay.properties(input.properties()),
            plain: CooperativeExec::new(input),
            relay,
        })
    }
}

impl<R: Relay> DisplayAs for RelayExec<R> {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        match (format, self.relay.details()) {
            (DisplayFormatType::TreeRender, details) => f.write_str(&details.unwrap_or_default()),
            (_, Some(details)) => write!(f, "{}: {details}", R::NAME),
            (_, None) => f.write_str(R::NAME),
        }
    }
}

impl<R: Relay> ExecutionPlan for RelayExec<R> {
    fn name(&self) -> &str {
        R::NAME
    }

    /// datafusion-proto encodes the delegate, and so needs no codec for this operator.
    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(&self.plain)
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.plain.children()
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![R::SORTS_BELOW]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn cardinality_effect(&self) -> CardinalityEffect {
        CardinalityEffect::Equal
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let [input] = take_function_args(R::NAME, children)?;
        Ok(Self::plan(self.relay.clone(), input))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let input = self.plain.input();
        self.relay.rows(input.execute(partition, context), input)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.plain.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        self.plain.statistics_from_inputs(inputs, args)
    }

    fn gather_filters_for_pushdown(
        &self,
        phase: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        self.plain
            .gather_filters_for_pushdown(phase, filters, config)
    }
}
