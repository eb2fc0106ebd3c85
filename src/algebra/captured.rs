//! A table whose scans were planned ahead of the query, so that their plans could be looked at.
//!
//! It hands those very plans to the query. So a provider that can be scanned only once is,
//! and one that lists files does not list them again.

use std::cmp::Reverse;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Constraints, Result};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use parking_lot::Mutex;

/// What may be done again with a table.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Repeat {
    Nothing,
    /// Its plans may run again. They hold their rows, which `scan` may have taken from a queue.
    Run,
    /// It may be scanned again: it reads files, or the host says so.
    Scan,
}

/// One call of `scan`, and its result.
#[derive(Debug, Clone)]
pub(crate) struct Scan {
    pub columns: Vec<usize>,
    pub filters: Vec<Expr>,
    pub limit: Option<usize>,
    pub plan: Arc<dyn ExecutionPlan>,
}

#[derive(Debug)]
pub(crate) struct Captured {
    pub provider: Arc<dyn TableProvider>,
    pub repeat: Repeat,
    /// Each scan, and whether the query has taken its plan.
    scans: Mutex<Vec<(Scan, bool)>>,
}

impl Captured {
    pub fn new(provider: Arc<dyn TableProvider>, repeat: Repeat, scans: Vec<Scan>) -> Self {
        Self {
            provider,
            repeat,
            scans: Mutex::new(scans.into_iter().map(|scan| (scan, false)).collect()),
        }
    }

    /// A planned scan that has all the rows and columns asked for.
    fn reuse(
        &self,
        columns: &[usize],
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Option<Scan>> {
        let mut scans = self.scans.lock();
        // Rules only add filters to a table's one scan, although they may spell them anew.
        let is_only = scans.len() == 1 && self.repeat < Repeat::Scan;
        let is_exact = |filter: &Expr| {
            let support = self.provider.supports_filters_pushdown(&[filter]);
            support.is_ok_and(|support| support == [TableProviderFilterPushDown::Exact])
        };
        let has_rows = |scan: &Scan| {
            let mut added = filters
                .iter()
                .filter(|filter| !scan.filters.contains(filter));
            scan.filters.iter().all(|filter| filters.contains(filter))
                && !added.any(is_exact)
                && (scan.limit.is_none() || scan.limit == limit)
        };
        let fitting = scans.iter_mut().filter(|(scan, is_taken)| {
            (is_only || has_rows(scan))
                && columns.iter().all(|column| scan.columns.contains(column))
                && (!is_taken || self.repeat > Repeat::Nothing)
        });
        let best = fitting.min_by_key(|(scan, is_taken)| {
            (Reverse(scan.filters.len()), scan.columns.len(), *is_taken)
        });
        let Some((scan, is_taken)) = best else {
            return Ok(None);
        };
        let mut scan = scan.clone();
        if std::mem::replace(is_taken, true) {
            scan.plan = reset_plan_states(scan.plan)?;
        }
        Ok(Some(scan))
    }
}

#[async_trait]
impl TableProvider for Captured {
    fn schema(&self) -> SchemaRef {
        self.provider.schema()
    }

    fn constraints(&self) -> Option<&Constraints> {
        self.provider.constraints()
    }

    fn table_type(&self) -> TableType {
        self.provider.table_type()
    }

    /// A filter that comes too late for the planned scans has to be tested above them.
    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let mut support = self.provider.supports_filters_pushdown(filters)?;
        if self.repeat < Repeat::Scan {
            let scans = self.scans.lock();
            for (filter, support) in filters.iter().zip(&mut support) {
                let filter = unnormalize_col(Expr::clone(filter));
                if !scans.iter().any(|(scan, _)| scan.filters.contains(&filter)) {
                    *support = TableProviderFilterPushDown::Unsupported;
                }
            }
        }
        Ok(support)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let all = || (0..self.schema().fields().len()).collect();
        let columns = projection.cloned().unwrap_or_else(all);
        let Some(scan) = self.reuse(&columns, filters, limit)? else {
            return self
                .provider
                .scan(session, projection, filters, limit)
                .await;
        };
        if scan.columns == columns {
            return Ok(scan.plan);
        }
        let schema = scan.plan.schema();
        let kept = columns.iter().filter_map(|column| {
            let index = scan.columns.iter().position(|own| own == column)?;
            let name = schema.fields().get(index)?.name();
            Some(ProjectionExpr::new(
                Arc::new(Column::new(name, index)),
                name,
            ))
        });
        Ok(Arc::new(ProjectionExec::try_new(
            kept.collect::<Vec<_>>(),
            scan.plan,
        )?))
    }
}
