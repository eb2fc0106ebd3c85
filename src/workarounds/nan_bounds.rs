//! A join's dynamic filter prunes by the bounds in Parquet footers, which leave out NaN.
//!
//! The join matches NaN like any other key, so it loses those rows.

use datafusion::common::types::NativeType;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;

/// Whether `node` is a hash join on a float.
pub(crate) fn has_float_key(node: &dyn ExecutionPlan) -> bool {
    node.downcast_ref::<HashJoinExec>().is_some_and(|join| {
        let schema = join.right().schema();
        let mut types = join.on().iter().map(|(_, probe)| probe.data_type(&schema));
        types.any(|key| key.is_ok_and(|key| NativeType::from(&key).is_float()))
    })
}
