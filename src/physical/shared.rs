//! The operator that lets several parts of a physical plan read one run of an input.

use std::fmt::{self, Formatter};
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::coop::{CooperativeExec, make_cooperative};
use datafusion::physical_plan::execution_plan::{
    Boundedness, EmissionType, EvaluationType, SchedulingType,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PhysicalExpr, PlanProperties, StatisticsArgs,
};
use futures::{TryStreamExt, stream};

use super::shared_run::Run;

pub(super) const NAME: &str = "SharedExec";

/// One use of shared rows. Each use has a whole copy of the input, and the first to be read
/// runs its own. Nothing is pushed into the copies, so they all give the same rows.
#[derive(Debug)]
pub(super) struct SharedExec {
    /// The input, behind an operator of DataFusion's that changes no row.
    plain: CooperativeExec,
    run: Arc<Run>,
    properties: Arc<PlanProperties>,
}

impl SharedExec {
    pub fn plan(input: Arc<dyn ExecutionPlan>, run: Arc<Run>) -> Arc<dyn ExecutionPlan> {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(input.schema()),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            EmissionType::Final,
            Boundedness::Bounded,
        )
        .with_evaluation_type(EvaluationType::Eager)
        .with_scheduling_type(SchedulingType::Cooperative);
        Arc::new(Self {
            plain: CooperativeExec::new(input),
            run,
            properties: Arc::new(properties),
        })
    }
}

impl DisplayAs for SharedExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        match format {
            DisplayFormatType::TreeRender => Ok(()),
            _ => f.write_str(self.name()),
        }
    }
}

impl ExecutionPlan for SharedExec {
    fn name(&self) -> &str {
        NAME
    }

    /// datafusion-proto encodes the delegate, so each use of a decoded plan runs its own input.
    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(&self.plain)
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.plain.children()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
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
        let [input] = take_function_args(self.name(), children)?;
        Ok(Self::plan(input, Arc::clone(&self.run)))
    }

    /// The other uses cannot be reached from here, so from now on this one runs on its own.
    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(self.plain.clone()))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let rows = Arc::clone(&self.run).read(Arc::clone(self.plain.input()), partition, context);
        let rows = RecordBatchStreamAdapter::new(self.schema(), stream::once(rows).try_flatten());
        Ok(make_cooperative(Box::pin(rows)))
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let [input] = take_function_args(self.name(), inputs)?;
        // They describe all partitions together, and may be asked for one.
        Ok(Arc::new(Statistics::clone(input).to_inexact()))
    }
}
