//! A join's dynamic filter on a timestamp that was cast to a time zone can lose that cast.
//!
//! In a file whose type for the column is not the table's, its bounds are then off by the zone's
//! offset, and the scan skips rows that match.

use datafusion::arrow::datatypes::DataType;
use datafusion::physical_expr::expressions::CastExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;

use crate::algebra::risks::count;

/// Whether `node` is a hash join whose probe key could be such a cast.
pub(crate) fn has_rezoned_key(node: &dyn ExecutionPlan) -> bool {
    node.downcast_ref::<HashJoinExec>().is_some_and(|join| {
        let schema = join.right().schema();
        let mut keys = join.on().iter().map(|(_, probe)| probe);
        keys.any(|key| {
            key.data_type(&schema).is_ok_and(|own| is_zoned(&own))
                && (key.is::<CastExpr>() || casts_to_zone(join.right().as_ref()))
        })
    })
}

fn is_zoned(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(_, Some(_)))
}

#[recursive::recursive]
fn casts_to_zone(plan: &dyn ExecutionPlan) -> bool {
    let casts = count(plan, |expr, _| {
        (expr.downcast_ref()).is_some_and(|cast: &CastExpr| is_zoned(cast.cast_type()))
    });
    casts > 0 || (plan.children().into_iter()).any(|input| casts_to_zone(input.as_ref()))
}
