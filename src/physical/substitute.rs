//! An operator that runs in place of one of DataFusion's, once all of DataFusion's rules have run.

use std::any::Any;
use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::OrderingRequirements;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::execution_plan::{CardinalityEffect, replace_children_if_necessary};
use datafusion::physical_plan::filter_pushdown::{FilterDescription, FilterPushdownPhase};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput,
};
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements,
    PlanProperties, StatisticsArgs,
};
use futures::TryStreamExt;

use super::batches::{Expr, Plan, boxed};

/// Under a memory limit, an operator that can do with less takes this part of it, and leaves
/// the rest to those that cannot.
const SHARE_OF_LIMIT: usize = 8;

/// One partition of an operator, about to run.
#[derive(Clone)]
pub(super) struct Task {
    pub stock: Plan,
    pub partition: usize,
    pub context: Arc<TaskContext>,
    pub metrics: ExecutionPlanMetricsSet,
    pub baseline: BaselineMetrics,
}

impl Task {
    pub fn batch_size(&self) -> usize {
        self.context.session_config().batch_size()
    }

    /// Whether the session's memory has a limit.
    pub fn is_limited(&self) -> bool {
        !matches!(
            self.context.memory_pool().memory_limit(),
            MemoryLimit::Infinite
        )
    }

    /// The most memory for what this partition could do without.
    pub fn spare_bytes(&self) -> usize {
        let partitions = self.stock.output_partitioning().partition_count().max(1);
        match self.context.memory_pool().memory_limit() {
            MemoryLimit::Finite(bytes) => bytes / SHARE_OF_LIMIT / partitions,
            _ => usize::MAX,
        }
    }
}

/// What a [`SubstituteExec`] does in place of `stock`.
pub(super) trait Substitute: Debug + Send + Sync + Sized + 'static {
    /// Whether its inputs must have the order that those of `stock` must.
    const NEEDS_ORDER: bool = true;

    /// The operator's name in `EXPLAIN`.
    fn name(&self) -> &'static str;

    /// Its text in `EXPLAIN`, given that of `stock` under the new name.
    fn describe(&self, text: String) -> String {
        text
    }

    fn properties(&self, stock: &Plan) -> Arc<PlanProperties> {
        Arc::clone(stock.properties())
    }

    fn distribution(&self, stock: &Plan) -> InputDistributionRequirements {
        stock.input_distribution_requirements()
    }

    fn inputs(stock: &Plan) -> Vec<&Plan> {
        stock.children()
    }

    fn with_inputs(stock: &Plan, inputs: Vec<Plan>) -> Result<Plan> {
        replace_children_if_necessary(Arc::clone(stock), inputs)
    }

    /// The same work for a new copy of `stock`, with no state, if it still applies.
    fn again(&self, stock: &Plan) -> Option<Self>;

    fn run(&self, task: Task) -> Result<SendableRecordBatchStream>;
}

#[derive(Debug)]
pub(super) struct SubstituteExec<S> {
    work: S,
    stock: Plan,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl<S: Substitute> SubstituteExec<S> {
    pub fn plan(work: S, stock: Plan) -> Plan {
        Arc::new(Self {
            properties: work.properties(&stock),
            metrics: ExecutionPlanMetricsSet::new(),
            work,
            stock,
        })
    }

    /// The operator that `node` stands for, if `node` is one of these.
    pub fn stock(node: &Plan) -> Option<&Plan> {
        Some(&(node.as_ref() as &dyn Any).downcast_ref::<Self>()?.stock)
    }

    fn over(&self, stock: Plan) -> Plan {
        match self.work.again(&stock) {
            Some(work) => Self::plan(work, stock),
            None => stock,
        }
    }
}

/// `node` if it is DataFusion's own `T`. A plain downcast also finds the `T` behind a substitute.
pub(super) fn unchanged<T: ExecutionPlan>(node: &Plan) -> Option<&T> {
    node.downcast_ref()
        .filter(|_| node.downcast_delegate().is_none())
}

impl<S: Substitute> DisplayAs for SubstituteExec<S> {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        let stock = fmt::from_fn(|f| self.stock.fmt_as(format, f)).to_string();
        f.write_str(&match format {
            DisplayFormatType::TreeRender => stock,
            _ => self
                .work
                .describe(stock.replacen(self.stock.name(), self.name(), 1)),
        })
    }
}

impl<S: Substitute> ExecutionPlan for SubstituteExec<S> {
    fn name(&self) -> &str {
        self.work.name()
    }

    /// datafusion-proto encodes the delegate, which gives the same answer more slowly.
    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(self.stock.as_ref())
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        S::inputs(&self.stock)
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        self.work.distribution(&self.stock)
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        match S::NEEDS_ORDER {
            true => self.stock.required_input_ordering(),
            false => vec![None; self.children().len()],
        }
    }

    fn cardinality_effect(&self) -> CardinalityEffect {
        CardinalityEffect::Unknown
    }

    fn fetch(&self) -> Option<usize> {
        self.stock.fetch()
    }

    fn dynamic_expressions_produced(&self) -> Vec<Expr> {
        self.stock.dynamic_expressions_produced()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.stock.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(self.over(S::with_inputs(&self.stock, children)?))
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        Ok(self.over(Arc::clone(&self.stock).reset_state()?))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let baseline = BaselineMetrics::new(&self.metrics, partition);
        let rows = self.work.run(Task {
            stock: Arc::clone(&self.stock),
            partition,
            context,
            metrics: self.metrics.clone(),
            baseline: baseline.clone(),
        })?;
        Ok(boxed(
            self.schema(),
            rows.map_ok(move |batch| batch.record_output(&baseline)),
        ))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let ran_on_stock = self
            .stock
            .metrics()
            .filter(|stock| stock.iter().next().is_some());
        Some(ran_on_stock.unwrap_or_else(|| self.metrics.clone_inner()))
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
        filters: Vec<Expr>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        self.stock
            .gather_filters_for_pushdown(phase, filters, config)
    }
}

/// Declares a physical rule that runs `$rewrite` with the crate's options, except on a cluster,
/// whose workers know only DataFusion's operators.
macro_rules! operator_rule {
    ($(#[$doc:meta])+ $rule:ident, $name:literal, $rewrite:path) => {
        $(#[$doc])+
        #[derive(Debug)]
        pub(crate) struct $rule;

        impl datafusion::physical_optimizer::PhysicalOptimizerRule for $rule {
            fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
                let options = $crate::EagerOptions::of(config);
                match options.enabled && !$crate::options::runs_on_cluster(config) {
                    true => $rewrite(plan, &options, config),
                    false => Ok(plan),
                }
            }

            fn name(&self) -> &str {
                $name
            }

            fn schema_check(&self) -> bool {
                true
            }
        }
    };
}
pub(super) use operator_rule;
