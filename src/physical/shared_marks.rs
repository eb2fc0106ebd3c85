//! Takes the shared parts of a plan through any query planner.
//!
//! A host's planner does not know the [`Shared`] node. So each becomes a filter that keeps
//! every row, and a physical rule puts the operator in that filter's place. Without the rule,
//! each use runs on its own.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{
    ColumnarValue, Filter, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;

use super::shared::SharedExec;
use super::shared_run::Run;
use crate::algebra::plan::any_node;
use crate::algebra::shared::Shared;

/// A function that is always true. It says which part its filter stands for.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Mark {
    part: usize,
    signature: Signature,
}

impl ScalarUDFImpl for Mark {
    fn name(&self) -> &str {
        "eager_shared"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(ColumnarValue::Scalar(true.into()))
    }
}

/// `plan` with a marked filter for each [`Shared`] node. A part is the address of their input.
pub(crate) fn mark_shared(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !any_node(&plan, |node| Shared::of(node).is_some()) {
        return Ok(plan);
    }
    // It keeps the parts alive, so that no other takes the address of one.
    let _original = plan.clone();
    let mark = |node: LogicalPlan| {
        let Some(Shared { input, .. }) = Shared::of(&node) else {
            return Ok(Transformed::no(node));
        };
        let mark = ScalarUDF::new_from_impl(Mark {
            part: Arc::as_ptr(input).addr(),
            // A constant would be folded away.
            signature: Signature::nullary(Volatility::Volatile),
        });
        let filter = Filter::try_new(mark.call(vec![]), Arc::clone(input))?;
        Ok(Transformed::yes(LogicalPlan::Filter(filter)))
    };
    plan.transform_down_with_subqueries(mark).data()
}

/// Must run before the rules that move filters.
#[derive(Debug)]
pub(crate) struct SharedParts;

impl PhysicalOptimizerRule for SharedParts {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // A planner that optimizes again may have left the uses of a part different columns.
        let mut runs = HashMap::<(usize, SchemaRef), Arc<Run>>::new();
        let share = |node: Arc<dyn ExecutionPlan>| {
            let Some((part, input)) = marked(node.as_ref()) else {
                return Ok(Transformed::no(node));
            };
            let run = runs.entry((part, input.schema())).or_default();
            Ok(Transformed::yes(SharedExec::plan(
                Arc::clone(input),
                Arc::clone(run),
            )))
        };
        plan.transform_up(share).data()
    }

    fn name(&self) -> &str {
        "eager_shared_parts"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn marked(node: &dyn ExecutionPlan) -> Option<(usize, &Arc<dyn ExecutionPlan>)> {
    let filter = node
        .downcast_ref::<FilterExec>()
        .filter(|filter| filter.projection().is_none())?;
    let call = filter.predicate().downcast_ref::<ScalarFunctionExpr>()?;
    Some((
        call.fun().inner().downcast_ref::<Mark>()?.part,
        filter.input(),
    ))
}
