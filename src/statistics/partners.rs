//! Fetches the rows of a dimension that the most common keys of a fact table refer to.
//!
//! Whether a filter keeps those few rows decides the size of the join, and the sample of a
//! large dimension does not have them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::physical_expr::create_physical_expr;
use datafusion::physical_plan::collect;
use datafusion::physical_plan::filter::batch_filter;

use super::demand::Demand;
use super::pieces::spare_bytes;
use super::snapshot::{Partners, Snapshot};
use super::table::Table;
use crate::algebra::expr::{self, intern, named};
use crate::algebra::joins::keys;
use crate::algebra::lineage::suppliers;
use crate::algebra::plan::for_each_node;
use crate::algebra::sources::{address, identity};

/// A key with more rows for the common values than this is no dimension's.
const MAX_ROWS: usize = 8192;

/// The rows of one table whose `column` has one of `values`.
pub(super) struct Wanted<'a> {
    pub demand: &'a Demand,
    table: Arc<Table>,
    column: String,
    values: Vec<ScalarValue>,
}

/// A column of a table.
type Key = (usize, String);

/// The columns that the joins of `plan` make equal, in classes.
fn joined_columns(plan: &LogicalPlan) -> Vec<Vec<Key>> {
    let mut classes: Vec<Vec<Key>> = vec![];
    for_each_node(plan, |node| {
        let LogicalPlan::Join(join) = node else {
            return;
        };
        for [left, right] in keys(join) {
            let sides = [(&join.left, left), (&join.right, right)].into_iter();
            let sources = sides.flat_map(|(input, key)| suppliers(input, vec![key], false));
            let scanned = sources.filter_map(|(source, keys)| match (source.as_ref(), &keys[..]) {
                (LogicalPlan::TableScan(scan), [key]) => Some((identity(scan), column_of(key)?)),
                _ => None,
            });
            let mut class: Vec<_> = scanned.collect();
            let known = classes.extract_if(.., |old| old.iter().any(|key| class.contains(key)));
            for key in known.flatten().collect::<Vec<_>>() {
                intern(&mut class, key);
            }
            classes.push(class);
        }
    });
    classes
}

fn column_of(key: &Expr) -> Option<String> {
    match key {
        Expr::Cast(cast) => column_of(&cast.expr),
        _ => Some(key.try_as_col()?.name.clone()),
    }
}

impl<'a> Wanted<'a> {
    /// What to fetch for the joins of `plan`. Without skew, that is nothing.
    pub fn all(plan: &LogicalPlan, demands: &'a [Demand], snapshot: &Snapshot) -> Vec<Self> {
        let mut all = vec![];
        for class in joined_columns(plan) {
            let known = class.iter().filter_map(|(table, column)| {
                let demand = demands.iter().find(|d| address(&d.provider) == *table)?;
                let table = snapshot.by_address(*table)?;
                Some((demand, table, column, table.sample.common(&named(column))))
            });
            let known: Vec<_> = known.collect();
            for (demand, table, column, _) in known.iter().filter(|(.., own)| own.is_empty()) {
                let facts = known
                    .iter()
                    .filter(|(_, other, ..)| other.rows > table.rows);
                let field = table.schema.field_with_name(column).ok();
                let mut values = vec![];
                for value in facts.flat_map(|(.., common)| common.iter()) {
                    if let Some(Ok(value)) = field.map(|field| value.cast_to(field.data_type())) {
                        intern(&mut values, value);
                    }
                }
                let is_sampled = table.sample.select(&[]).is_some_and(|all| !all.is_exact());
                if !values.is_empty() && is_sampled && demand.is_filtered {
                    let (table, column) = (Arc::clone(table), String::clone(column));
                    all.push(Self {
                        demand,
                        table,
                        column,
                        values,
                    });
                }
            }
        }
        all
    }

    /// The key of these rows in the cache.
    pub fn version(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (
            self.table.version,
            &self.column,
            &self.values,
            &self.demand.columns,
        )
            .hash(&mut hasher);
        hasher.finish()
    }

    fn columns(&self) -> Vec<usize> {
        let is_sampled = |index: &usize| {
            self.table
                .sample
                .has(self.table.schema.field(*index).name())
        };
        self.demand
            .columns
            .iter()
            .copied()
            .filter(is_sampled)
            .collect()
    }

    fn predicate(&self) -> Expr {
        expr::named(&self.column).in_list(self.values.iter().cloned().map(lit).collect(), false)
    }

    /// The rows, if they are in a memory table that no write holds.
    pub fn in_memory(&self) -> Option<Table> {
        let table = self.demand.provider.downcast_ref::<MemTable>()?;
        let columns = self.columns();
        let schema = DFSchema::try_from(self.table.schema.project(&columns).ok()?).ok()?;
        let (props, context) = (ExecutionProps::new(), PhysicalPlanningContext::default());
        let test = create_physical_expr(&self.predicate(), &schema, &props, &context).ok()?;
        let mut found = vec![];
        for partition in &table.batches {
            for batch in partition.try_read().ok()?.iter() {
                found.push(batch_filter(&batch.project(&columns).ok()?, &test).ok()?);
            }
        }
        self.table_of(&found).ok()
    }

    /// Whether [`Self::read`] is within the budget. It may read all of the columns, and so does
    /// the query, unless it filters on one that the table is sorted by.
    pub fn is_affordable(&self, session: &dyn Session) -> bool {
        let filters = self.demand.scans.iter().flat_map(|scan| &scan.filters);
        let mut tested = filters.flat_map(Expr::column_refs);
        let columns = self.columns().into_iter();
        let width: f64 = columns.map(|index| self.table.columns[index].width).sum();
        self.table.rows * width <= spare_bytes(0.0, session)
            || !tested.any(|column| self.table.sample.is_clustered(&column.name))
    }

    /// The rows, by a query.
    pub async fn read(&self, session: &dyn Session) -> Result<Table> {
        let source = provider_as_source(Arc::clone(&self.demand.provider));
        let tests = self
            .demand
            .exact_filters()
            .into_iter()
            .chain([self.predicate()]);
        let columns = self.columns().into_iter();
        let query = LogicalPlanBuilder::scan(self.demand.name.clone(), source, None)?
            .filter(conjunction(tests).unwrap_or(lit(true)))?
            .select(columns)?
            .limit(0, Some(MAX_ROWS + 1))?;
        let plan = session.create_physical_plan(&query.build()?).await?;
        self.table_of(&collect(plan, session.task_ctx()).await?)
    }

    /// Too many rows give a table without a sample, so that they are not fetched again.
    fn table_of(&self, batches: &[RecordBatch]) -> Result<Table> {
        let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        let (schema, columns) = (&self.table.schema, self.columns());
        let table = Table::counted(Arc::clone(schema), rows as f64);
        let columns = if rows > MAX_ROWS {
            &[]
        } else {
            columns.as_slice()
        };
        table.with_sample(self.version(), columns, batches)
    }

    pub fn add_to(self, snapshot: &mut Snapshot, rows: Arc<Table>) {
        let Self {
            column,
            values,
            demand,
            ..
        } = self;
        snapshot.add_partners(
            address(&demand.provider),
            Partners {
                column,
                values,
                rows,
            },
        );
    }
}
