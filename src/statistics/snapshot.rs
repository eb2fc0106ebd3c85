//! The statistics of the tables that one plan reads.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, TableScan};

use super::table::Table;
use crate::algebra::sources::identity;

/// Statistics by the address of each table's provider.
#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    tables: HashMap<usize, Arc<Table>>,
    partners: HashMap<usize, Vec<Arc<Partners>>>,
    applied: HashMap<usize, Vec<Expr>>,
}

/// All the rows of a table whose `column` has one of `values`, which are common in another.
#[derive(Debug)]
pub(crate) struct Partners {
    pub column: String,
    pub values: Vec<ScalarValue>,
    pub rows: Arc<Table>,
}

impl Snapshot {
    pub fn table(&self, scan: &TableScan) -> Option<&Arc<Table>> {
        self.by_address(identity(scan))
    }

    pub fn partners(&self, scan: &TableScan) -> &[Arc<Partners>] {
        self.partners
            .get(&identity(scan))
            .map_or(&[], Vec::as_slice)
    }

    /// The filters that the rows of a table's statistics have passed already.
    pub fn applied(&self, scan: &TableScan) -> &[Expr] {
        self.applied.get(&identity(scan)).map_or(&[], Vec::as_slice)
    }

    pub(super) fn add_applied(&mut self, provider: usize, filters: Vec<Expr>) {
        self.applied.insert(provider, filters);
    }

    pub(super) fn by_address(&self, provider: usize) -> Option<&Arc<Table>> {
        self.tables.get(&provider)
    }

    pub(super) fn add(&mut self, provider: usize, table: Arc<Table>) {
        self.tables.insert(provider, table);
    }

    pub(super) fn add_partners(&mut self, provider: usize, partners: Partners) {
        self.partners
            .entry(provider)
            .or_default()
            .push(Arc::new(partners));
    }
}
