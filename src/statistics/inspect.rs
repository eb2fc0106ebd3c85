//! Plans a table's scans as the query would, and sees what they read.

use std::sync::Arc;

use datafusion::catalog::{ScanArgs, Session};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::logical_expr::TableScan;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::{CardinalityEffect, EmissionType};
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, StatisticsArgs, StatisticsContext,
};

use super::demand::Demand;
use super::table::Table;
use crate::algebra::captured::{Repeat, Scan};

type Plan = Arc<dyn ExecutionPlan>;

/// The scans of a table, and what they show may be done again.
pub(super) async fn plan_scans(
    demand: &Demand,
    session: &dyn Session,
) -> Result<(Vec<Scan>, Repeat)> {
    let mut scans = vec![];
    for scan in &demand.scans {
        scans.push(plan_scan(demand, scan, session).await?);
    }
    let least = scans
        .iter()
        .map(|scan| repeat(&scan.plan, scan.limit))
        .min();
    Ok((scans, least.unwrap_or(Repeat::Nothing)))
}

async fn plan_scan(demand: &Demand, scan: &TableScan, session: &dyn Session) -> Result<Scan> {
    let filters = unnormalize_cols(scan.filters.iter().cloned());
    let requests: Vec<_> = scan.statistics_requests.iter().cloned().collect();
    let args = ScanArgs::default()
        .with_projection(scan.projection.as_deref())
        .with_filters(Some(&filters))
        .with_limit(scan.fetch)
        .with_statistics_requests(&requests);
    let plan = demand
        .provider
        .scan_with_args(session, args)
        .await?
        .into_inner();
    let all = || (0..demand.provider.schema().fields().len()).collect();
    Ok(Scan {
        columns: scan.projection.clone().unwrap_or_else(all),
        filters,
        limit: scan.fetch,
        plan,
    })
}

/// The source of `node`, if it is a leaf of that type.
pub(super) fn source<T: DataSource>(node: &Plan) -> Option<&T> {
    node.downcast_ref::<DataSourceExec>()?
        .data_source()
        .downcast_ref()
}

/// The leaves of `plan` that have a source of that type.
#[recursive::recursive]
pub(super) fn sources<T: DataSource>(plan: &Plan) -> Vec<&T> {
    let below = plan.children().into_iter().flat_map(sources);
    source(plan).into_iter().chain(below).collect()
}

/// The memory that `plan` reads, if it reads nothing else.
pub(super) fn memory(plan: &Plan) -> Option<&MemorySourceConfig> {
    match sources(plan)[..] {
        [only] if sources::<FileScanConfig>(plan).is_empty() => Some(only),
        _ => None,
    }
}

/// A plan can be repeated if it takes the rows of files or memory through operators that work
/// on each row alone. `limit` is that of its scan.
#[recursive::recursive]
fn repeat(plan: &Plan, limit: Option<usize>) -> Repeat {
    if let Some(config) = source::<FileScanConfig>(plan) {
        // A pipe is listed as a file of no bytes.
        let mut files = config.file_groups.iter().flat_map(|group| group.iter());
        let is_regular = files.all(|file| file.object_meta.size > 0);
        return if is_regular {
            Repeat::Scan
        } else {
            Repeat::Nothing
        };
    }
    if source::<MemorySourceConfig>(plan).is_some() {
        return Repeat::Run;
    }
    if plan.is::<EmptyExec>() {
        return Repeat::Run;
    }
    let varies = plan.apply_expressions(&mut |expr| {
        Ok(if is_volatile(expr) {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    });
    let is_row_wise = matches!(
        plan.cardinality_effect(),
        CardinalityEffect::Equal | CardinalityEffect::LowerEqual
    ) && plan.pipeline_behavior() == EmissionType::Incremental
        && (plan.fetch().is_none() || limit.is_some())
        && matches!(varies, Ok(TreeNodeRecursion::Continue));
    let inputs = plan
        .children()
        .into_iter()
        .map(|input| repeat(input, limit));
    let least = inputs
        .min()
        .filter(|_| is_row_wise || plan.is::<UnionExec>());
    least.unwrap_or(Repeat::Nothing)
}

/// What `plan` says of its rows.
pub(super) fn statistics(plan: &Plan) -> Option<Arc<Statistics>> {
    StatisticsContext::new()
        .compute(plan.as_ref(), &StatisticsArgs::new())
        .ok()
}

/// The table as the plans of its `scans` describe it, with `rows` rows if that is known better.
pub(super) fn declared(demand: &Demand, scans: &[Scan], rows: Option<f64>) -> Option<Table> {
    let all: Vec<_> = scans
        .iter()
        .filter_map(|scan| Some((scan, statistics(&scan.plan)?)))
        .collect();
    let counts = all
        .iter()
        .filter_map(|(_, statistics)| statistics.num_rows.get_value());
    let rows = rows.or(counts.max().map(|rows| *rows as f64))?;
    let mut table = Table::counted(demand.provider.schema(), rows);
    for (scan, statistics) in all {
        table.declare(&scan.columns, &statistics);
    }
    Some(table)
}
