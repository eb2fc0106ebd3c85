//! What is known of the tables behind a plan: which they are, whether they end, and
//! whether they give the same rows twice.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::DFSchema;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::stream::StreamTable;
use datafusion::datasource::{MemTable, source_as_provider};
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, LogicalPlan, TableScan};

use super::aggregate::ignores_nulls;
use super::captured::{Captured, Repeat};
use super::expr;
use super::plan::{any_expr, any_node};

/// The provider behind `scan`, as the host made it.
pub(crate) fn provider(scan: &TableScan) -> Option<Arc<dyn TableProvider>> {
    let outer = source_as_provider(&scan.source).ok()?;
    let inner = outer
        .downcast_ref::<Captured>()
        .map(|table| Arc::clone(&table.provider));
    Some(inner.unwrap_or(outer))
}

/// Identifies the provider behind a scan. Names cannot: every DataFrame source has the same one.
pub(crate) fn identity(scan: &TableScan) -> usize {
    provider(scan).map_or(Arc::as_ptr(&scan.source).addr(), |provider| {
        address(&provider)
    })
}

/// Whether a table is known to give the same rows, with no effect, when it is read again.
pub(crate) fn can_rescan(scan: &TableScan) -> bool {
    source_as_provider(&scan.source).is_ok_and(|provider| {
        match provider.downcast_ref::<Captured>() {
            Some(table) => table.repeat > Repeat::Nothing,
            None => provider.is::<MemTable>() || parquet_listing(provider.as_ref()).is_some(),
        }
    })
}

/// Whether `scan` reads one of DataFusion's streams, whose rows may never end.
pub(crate) fn is_stream(scan: &TableScan) -> bool {
    provider(scan).is_some_and(|table| table.is::<StreamTable>() || table.is::<StreamingTable>())
}

/// Whether the rows of `plan` are sure to end: each table is in memory or in files, or its
/// provider counts its rows.
pub(crate) fn is_bounded(plan: &LogicalPlan) -> bool {
    let ends = |provider: Arc<dyn TableProvider>| {
        provider.is::<ListingTable>()
            || (provider.statistics()).is_some_and(|all| all.num_rows.get_value().is_some())
    };
    !any_node(plan, |node| match node {
        LogicalPlan::TableScan(scan) => !(can_rescan(scan) || provider(scan).is_some_and(ends)),
        _ => matches!(node, LogicalPlan::RecursiveQuery(_)),
    })
}

pub(crate) fn address(provider: &Arc<dyn TableProvider>) -> usize {
    Arc::as_ptr(provider).addr()
}

/// `provider`, if it lists Parquet files. A "file" of another format may be a pipe.
pub(crate) fn parquet_listing(provider: &dyn TableProvider) -> Option<&ListingTable> {
    let table = provider.downcast_ref::<ListingTable>()?;
    table
        .options()
        .format
        .is::<ParquetFormat>()
        .then_some(table)
}

/// Whether `plan` reads only tables that [`can_rescan`].
pub(crate) fn can_rescan_all(plan: &LogicalPlan) -> bool {
    !any_node(
        plan,
        |node| matches!(node, LogicalPlan::TableScan(scan) if !can_rescan(scan)),
    )
}

/// Whether the scans of `plan` can be planned a second time, before any has run. Planning one of
/// DataFusion's streams reads nothing.
pub(crate) fn can_plan_again(plan: &LogicalPlan) -> bool {
    !any_node(
        plan,
        |node| matches!(node, LogicalPlan::TableScan(scan) if !can_rescan(scan) && !is_stream(scan)),
    )
}

/// Whether two runs of `plan` are sure to give the same rows.
pub(crate) fn is_repeatable(plan: &LogicalPlan) -> bool {
    !any_node(plan, |node| match node {
        LogicalPlan::Sort(sort) if sort.fetch.is_some() => true,
        LogicalPlan::TableScan(scan) if scan.fetch.is_some() => true,
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Extension(_) => true,
        LogicalPlan::Distinct(Distinct::On(_)) => true,
        // The order of rows decides `first_value`, and the last digits of a float total.
        LogicalPlan::Aggregate(aggregate)
            if !aggregate
                .aggr_expr
                .iter()
                .all(|call| is_exact(call, aggregate.input.schema())) =>
        {
            true
        }
        _ => any_expr(node, Expr::is_volatile_node),
    })
}

fn is_exact(call: &Expr, schema: &DFSchema) -> bool {
    let is_unknown =
        |node: &Expr| matches!(node, Expr::AggregateFunction(f) if !ignores_nulls(&f.func));
    !expr::any(call, is_unknown)
        && call
            .get_type(schema)
            .is_ok_and(|data_type| !data_type.is_floating())
}
