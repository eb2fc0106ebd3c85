//! Recognises DataFusion's window functions.

use datafusion::functions_window::rank::{dense_rank_udwf, rank_udwf};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::WindowExpr;
use datafusion::physical_plan::windows::{
    PlainAggregateWindowExpr, StandardWindowExpr, WindowUDFExpr,
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Numbering {
    RowNumber,
    Rank,
    DenseRank,
}

impl Numbering {
    pub fn of(call: &dyn WindowExpr) -> Option<Self> {
        let standard = call
            .as_any()
            .downcast_ref::<StandardWindowExpr>()?
            .get_standard_func_expr();
        let function = standard.as_any().downcast_ref::<WindowUDFExpr>()?.fun();
        let known = [
            (row_number_udwf(), Self::RowNumber),
            (rank_udwf(), Self::Rank),
            (dense_rank_udwf(), Self::DenseRank),
        ];
        known
            .into_iter()
            .find_map(|(known, numbering)| (known == *function).then_some(numbering))
    }
}

/// The aggregate of `call`, if it has no FILTER or DISTINCT and its frame never slides.
pub(super) fn plain_aggregate(call: &dyn WindowExpr) -> Option<&AggregateFunctionExpr> {
    let aggregate = call
        .as_any()
        .downcast_ref::<PlainAggregateWindowExpr>()?
        .get_aggregate_expr();
    // DataFusion shows a window's FILTER in no other way.
    (!aggregate.is_distinct() && format!("{call:?}").ends_with("filter: None }"))
        .then_some(aggregate)
}

/// Whether two calls have the same partitions and order.
pub(super) fn share_window(a: &dyn WindowExpr, b: &dyn WindowExpr) -> bool {
    a.partition_by() == b.partition_by() && a.order_by() == b.order_by()
}
