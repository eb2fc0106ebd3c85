//! Tells the scans of the probe side which keys the build side has, as DataFusion's join does.

use std::sync::Arc;

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::common::{NullEquality, Result, ScalarValue};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::{Accumulator, Operator};
use datafusion::physical_expr::conjunction;
use datafusion::physical_expr::expressions::{
    BinaryExpr, DynamicFilterPhysicalExpr, InListExpr, lit,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};

use crate::physical::batches::{Expr, values};
use crate::physical::substitute::Task;

/// Sets the dynamic filter of `join`, whose build side is `batch` and has so many different `keys`.
pub(super) fn publish(
    join: &HashJoinExec,
    batch: &RecordBatch,
    keys: usize,
    task: &Task,
) -> Result<()> {
    let produced = join.dynamic_expressions_produced();
    let Some(filter) = produced
        .iter()
        .find_map(|filter| filter.downcast_ref::<DynamicFilterPhysicalExpr>())
    else {
        return Ok(());
    };
    let options = &task.context.session_config().options().optimizer;
    let mut tests: Vec<Expr> = vec![];
    for (build, probe) in join
        .on()
        .iter()
        .filter(|_| join.mode == PartitionMode::CollectLeft)
    {
        let array = values(build, batch)?;
        let (data_type, nulls) = (array.data_type(), array.logical_null_count());
        let has_plain_order =
            data_type.is_string() || (data_type.is_primitive() && !data_type.is_floating());
        if !has_plain_order
            || nulls == array.len()
            || (nulls > 0 && join.null_equality == NullEquality::NullEqualsNull)
        {
            continue;
        }
        let extreme = |accumulator: &mut dyn Accumulator| -> Result<ScalarValue> {
            accumulator.update_batch(std::slice::from_ref(&array))?;
            accumulator.evaluate()
        };
        let least = extreme(&mut MinAccumulator::try_new(data_type)?)?;
        let most = extreme(&mut MaxAccumulator::try_new(data_type)?)?;
        for (op, end) in [(Operator::GtEq, least), (Operator::LtEq, most)] {
            tests.push(Arc::new(BinaryExpr::new(Arc::clone(probe), op, lit(end))));
        }
        if join.on().len() == 1
            && keys <= options.hash_join_inlist_pushdown_max_distinct_values
            && array.get_array_memory_size() <= options.hash_join_inlist_pushdown_max_size
        {
            let listed = InListExpr::try_new_from_array(
                Arc::clone(probe),
                array,
                false,
                &join.right().schema(),
            )?;
            tests.push(Arc::new(listed));
        }
    }
    if !tests.is_empty() {
        filter.update(conjunction(tests))?;
    }
    filter.mark_complete();
    Ok(())
}
