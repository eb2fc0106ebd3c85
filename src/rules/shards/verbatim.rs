//! A query on one federated source, as a table into which nothing is pushed.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, TableType};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};

use super::remote::{COLUMN, Federation, execution, is_select, scan_of};
use crate::algebra::expr::columns;
use crate::algebra::names::Names;
use crate::algebra::plan::{self, Plan, numbered, tables};

/// A query that is sent as it was written. To add to it would take a derived table with
/// renamed columns, which not every database has.
#[derive(Debug)]
pub(super) struct Verbatim {
    /// The session's names for the tables that are read.
    name: String,
    federation: Federation,
    query: Plan,
    /// The query's columns, under names that cannot clash.
    schema: SchemaRef,
}

impl Verbatim {
    /// A plan with the rows and columns of `part`, which lies in one source.
    pub fn stand_in(part: &Plan, federation: &Federation, names: &Names) -> Result<Plan> {
        let query = query(part)?;
        let outputs = numbered(COLUMN, columns(query.schema()));
        let renamed = plan::project(Arc::clone(&query), outputs)?;
        let table = Self {
            name: tables(part).join(", "),
            federation: federation.clone(),
            schema: Arc::clone(renamed.schema().inner()),
            query,
        };
        let scan = scan_of(Arc::new(table), names)?;
        plan::stand_in(Arc::clone(&scan), columns(scan.schema()), part.schema())
    }
}

/// `part` in a shape that is written as a whole statement.
fn query(part: &Plan) -> Result<Plan> {
    match part.as_ref() {
        LogicalPlan::SubqueryAlias(alias) => query(&alias.input),
        LogicalPlan::Distinct(Distinct::All(input)) if is_select(input) => Ok(Arc::clone(part)),
        LogicalPlan::Union(_) => Ok(Arc::clone(part)),
        _ if is_select(part) => Ok(Arc::clone(part)),
        _ => plan::project(Arc::clone(part), columns(part.schema())),
    }
}

#[async_trait]
impl TableProvider for Verbatim {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let query = LogicalPlan::clone(&self.query);
        let rows = execution(query, &self.name, &self.federation, session).await?;
        let returned = rows.schema();
        let output = |index: usize| {
            let column = Column::new(returned.fields().get(index)?.name(), index);
            let name = self.schema.fields().get(index)?.name();
            Some(ProjectionExpr::new(Arc::new(column), name))
        };
        let all = || (0..self.schema.fields().len()).collect();
        let wanted = projection.cloned().unwrap_or_else(all);
        let outputs = wanted.into_iter().filter_map(output);
        Ok(Arc::new(ProjectionExec::try_new(outputs, rows)?))
    }
}
