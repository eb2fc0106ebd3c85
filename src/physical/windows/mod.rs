//! Spares windows their sort or most of it, and runs the common ones faster.

mod best;
mod calls;
mod running;
mod scans;
mod top_rows;
mod totals;

pub(crate) use running::WindowOperator;
pub(crate) use top_rows::TopRows;
pub(crate) use totals::WindowTotals;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::batches::{Expr, Plan, is_stable};
use super::substitute::unchanged;
use crate::explain::Reason;

/// The input of `node`, if that sorts all its rows.
fn unsorted(node: &Plan) -> Option<&Plan> {
    unchanged::<SortExec>(node)
        .filter(|sort| sort.fetch().is_none())
        .map(SortExec::input)
}

/// Whether hashing and sorting are sure to agree on which values of this type are equal.
fn is_plain(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => is_plain(values),
        _ => !(data_type.is_floating() || data_type.is_nested() || data_type.is_null()),
    }
}

/// Whether hashing `keys` gives the partitions that a window would find.
fn can_group(keys: &[Expr], schema: &Schema) -> Result<(), Reason> {
    for key in keys {
        is_stable(key)?;
        if !is_plain(&key.data_type(schema)?) {
            return Err(Reason::UnsafeKey(key.to_string()));
        }
    }
    Ok(())
}
