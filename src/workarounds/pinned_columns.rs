//! DataFusion draws two wrong conclusions from a filter that leaves a column one value.
//!
//! 1. It takes the column for a constant even above an outer join or a grouping set that
//!    pads it with NULLs, and drops it from sorts and groups there.
//! 2. If the column names partition folders, it lists only the folder that is spelled like
//!    the value: `month=3`, and not `month=03`.
//!
//! A derived filter is written so that it pins no such column. For the constants that a query
//! states itself, a physical rule hides them from the operator that pads.

use datafusion::datasource::listing::ListingTable;
use datafusion::logical_expr::TableProviderFilterPushDown::Exact;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Expr, Join, LogicalPlan, Operator, TableScan, binary_expr,
};

use crate::algebra::plan::any_node;
use crate::algebra::sources::{can_rescan, provider};

/// Whether the filter `conjunct` would choose a folder of `scan` by its spelling.
pub(crate) fn spells_a_folder(conjunct: &Expr, scan: &TableScan) -> bool {
    let Some(provider) = provider(scan) else {
        return false;
    };
    let is_folder = |name: &String| match provider.downcast_ref::<ListingTable>() {
        Some(table) => (table.options().table_partition_cols.iter()).any(|(own, _)| own == name),
        // A provider that wraps a listing table applies just its folders' filters exactly.
        None => {
            matches!(
                scan.source
                    .supports_filters_pushdown(&[conjunct])
                    .as_deref(),
                Ok([Exact])
            ) && can_rescan(scan)
        }
    };
    matches!(conjunct, Expr::BinaryExpr(binary) if binary.op == Operator::Eq)
        && conjunct
            .column_refs()
            .iter()
            .any(|column| is_folder(&column.name))
}

/// Whether `node` is a scan with such a filter. Two of them on one column list all its folders,
/// so even a repeat must stay.
pub(crate) fn names_a_folder(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::TableScan(scan) if scan.filters.iter().any(|test| spells_a_folder(test, scan)))
}

/// Whether the condition of `join` has such a filter, for one of its tables.
pub(crate) fn could_name_a_folder(join: &LogicalPlan) -> bool {
    let LogicalPlan::Join(Join {
        filter: Some(filter),
        ..
    }) = join
    else {
        return false;
    };
    let mut tests = split_conjunction(filter);
    tests.retain(|test| test.column_refs().len() == 1);
    any_node(
        join,
        |node| matches!(node, LogicalPlan::TableScan(scan) if tests.iter().any(|test| spells_a_folder(test, scan))),
    )
}

/// A filter that `conjunct` implies, which prunes files as well but pins no column.
///
/// A range can pin a column too, given its statistics. DataFusion looks for neither in a
/// filter that has an OR or an `IS NOT DISTINCT FROM`.
pub(crate) fn unpinned(conjunct: &Expr) -> Expr {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = conjunct else {
        return conjunct.clone();
    };
    let compare = |op| binary_expr(Expr::clone(left), op, Expr::clone(right));
    let same = || compare(Operator::IsNotDistinctFrom);
    match op {
        Operator::Eq => same(),
        Operator::Lt | Operator::LtEq => compare(Operator::Lt).or(same()),
        Operator::Gt | Operator::GtEq => compare(Operator::Gt).or(same()),
        _ => conjunct.clone(),
    }
}
