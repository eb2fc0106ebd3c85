//! A query on one federated source, as a table.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchemaRef, Result, TableReference, internal_datafusion_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{
    Expr, JoinType, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableType, lit,
};
use datafusion::optimizer::OptimizerContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};

use super::portable::{Columns, Database, Portable};
use crate::algebra::expr::{columns, intern, substitute};
use crate::algebra::lineage::Peeled;
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan, numbered, tables};
use crate::declare::Rule;

/// What turns a plan on one source into an operator.
#[derive(Debug, Clone)]
pub(crate) struct Federation {
    /// datafusion-federation's optimizer rule.
    pub rule: Rule,
    /// Puts the names of some tables on the errors of the operator that reads them.
    pub name_errors: fn(String, Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan>,
}

/// `SELECT outputs FROM from WHERE conditions`, on one source.
///
/// DataFusion writes valid SQL for the plans that its own parser makes, but not for
/// every optimized plan. So the query keeps this flat form, and short column names.
#[derive(Debug, Clone)]
pub(super) struct Remote {
    /// The session's names for the tables that are read.
    name: String,
    federation: Federation,
    /// A table, a join of tables, a derived table, or an aggregate of one of those.
    from: Plan,
    columns: Columns,
    conditions: Vec<Expr>,
    outputs: Vec<Expr>,
    /// The outputs, as the columns of this table.
    schema: DFSchemaRef,
}

impl Remote {
    /// A plan with the rows and columns of `part`, which lies in one `database`.
    ///
    /// Not every database can rename the columns of a derived table. So there is no such
    /// plan if the part needs one and the database is unknown.
    pub fn stand_in(
        part: &Plan,
        database: Database,
        federation: &Federation,
        names: &Names,
    ) -> Result<Option<Plan>> {
        let mut peeled = Peeled::new(part)?;
        if database == Database::Unknown {
            if !joins_whole_tables(&peeled.core) {
                return Ok(None);
            }
        } else if !is_whole_table(&peeled.core) {
            let core = derived(part, names)?;
            peeled = Peeled {
                outputs: columns(core.schema()),
                conditions: vec![],
                core,
            };
        }
        // A constant, such as the name of a shard, stays where filters can be folded with it.
        let mut outputs = peeled.outputs.clone();
        outputs.retain(|output| output.as_literal().is_none());
        let remote = Self {
            name: tables(part).join(", "),
            federation: federation.clone(),
            schema: schema_of(&peeled.core, &outputs)?,
            columns: Columns::of(&peeled.core, database),
            from: peeled.core,
            conditions: peeled.conditions,
            outputs,
        };
        let scan = remote.into_scan(names)?;
        let mut sent = columns(scan.schema()).into_iter();
        let values = peeled
            .outputs
            .into_iter()
            .filter_map(|output| match output {
                Expr::Literal(..) => Some(output),
                _ => sent.next(),
            });
        plan::stand_in(scan, values.collect(), part.schema()).map(Some)
    }

    /// The query behind `plan`, if that is the scan of one.
    pub fn behind(plan: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::TableScan(scan) = plan else {
            return None;
        };
        let provider = source_as_provider(&scan.source).ok()?;
        provider.downcast_ref::<Self>().cloned()
    }

    pub fn into_scan(self, names: &Names) -> Result<Plan> {
        scan_of(Arc::new(self), names)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_grouped(&self) -> bool {
        matches!(*self.from, LogicalPlan::Aggregate(_))
    }

    /// Translates expressions that have been through [`Self::inline`].
    pub fn portable(&self) -> Portable<'_> {
        self.columns.portable(self.from.schema())
    }

    /// `expr`, which is over this table's columns, over those of the FROM clause.
    pub fn inline(&self, expr: &Expr) -> Result<Expr> {
        let expr = unnormalize_col(expr.clone().unalias_nested().data);
        substitute(&expr, &self.schema, &self.outputs)
    }

    /// A constant filter is left to DataFusion, which may then drop the whole scan.
    fn condition(&self, filter: &Expr) -> Option<Expr> {
        let sent = self.portable().condition(&self.inline(filter).ok()?);
        sent.filter(Expr::any_column_refs)
    }

    /// This query under the `filters` that it has accepted.
    pub fn filtered(mut self, filters: &[Expr]) -> Result<Self> {
        for filter in filters {
            let condition = self
                .condition(filter)
                .ok_or_else(|| internal_datafusion_err!("{} cannot test {filter}", self.name))?;
            intern(&mut self.conditions, condition);
        }
        Ok(self)
    }

    /// This query grouped by `keys`. Its columns are the keys, and then what `finish`
    /// makes of the result of each of `calls`.
    pub fn grouped(
        &self,
        keys: Vec<Expr>,
        calls: Vec<Expr>,
        finish: impl Fn(usize, Expr) -> Expr,
    ) -> Result<Self> {
        let rows = self.rows()?;
        let width = keys.len();
        let (keys, calls) = (numbered("__eager_k", keys), numbered("__eager_a", calls));
        let from = plan::aggregate(rows, keys, calls)?;
        let mut outputs = columns(from.schema());
        let results = outputs.split_off(width).into_iter().enumerate();
        outputs.extend(results.map(|(index, result)| finish(index, result)));
        Ok(Self {
            schema: schema_of(&from, &outputs)?,
            columns: Columns::of(&from, self.columns.database),
            from,
            conditions: vec![],
            outputs,
            ..self.clone()
        })
    }

    /// The FROM and WHERE clauses.
    fn rows(&self) -> Result<Plan> {
        plan::filter(
            Arc::clone(&self.from),
            Vec::from_iter(all_of(&self.conditions)),
        )
    }

    fn select(&self, projection: Option<&Vec<usize>>, limit: Option<usize>) -> Result<LogicalPlan> {
        let mut outputs = numbered(COLUMN, self.outputs.clone());
        if let Some(projection) = projection {
            let wanted = projection.iter().filter_map(|index| outputs.get(*index));
            outputs = wanted.cloned().collect();
        }
        if outputs.is_empty() {
            outputs = numbered(COLUMN, [lit(1_i32)]);
        }
        let rows = self.rows()?;
        let select = LogicalPlanBuilder::from(plan::project(rows, outputs)?);
        match limit {
            Some(_) => select.limit(0, limit)?.build(),
            None => select.build(),
        }
    }
}

/// The prefix of the numbered columns of a remote table.
pub(super) const COLUMN: &str = "c";

/// A scan of the remote `table`. Scans compare equal by name, so each gets its own.
pub(super) fn scan_of(table: Arc<dyn TableProvider>, names: &Names) -> Result<Plan> {
    let name = TableReference::bare(names.next(Label::Remote));
    let scan = LogicalPlanBuilder::scan(name, provider_as_source(table), None)?;
    scan.build().map(Arc::new)
}

/// The operator that has federation run `query`, and puts `name` on its errors.
pub(super) async fn execution(
    query: LogicalPlan,
    name: &str,
    federation: &Federation,
    session: &dyn Session,
) -> Result<Arc<dyn ExecutionPlan>> {
    let config = OptimizerContext::new_with_config_options(session.config().options().clone());
    let sealed = federation.rule.rewrite(query, &config)?.data;
    let planner = session.query_planner();
    let input = planner.create_physical_plan(&sealed, session).await?;
    Ok((federation.name_errors)(name.to_owned(), input))
}

fn schema_of(from: &Plan, outputs: &[Expr]) -> Result<DFSchemaRef> {
    let select = plan::project(Arc::clone(from), numbered(COLUMN, outputs.to_vec()))?;
    Ok(Arc::clone(select.schema()))
}

/// The conjunction of `conditions` as a balanced tree. Each AND is written in parentheses,
/// and a database limits how deep those nest.
fn all_of(conditions: &[Expr]) -> Option<Expr> {
    match conditions {
        [] | [_] => conditions.first().cloned(),
        _ => {
            let (first, second) = conditions.split_at(conditions.len() / 2);
            Some(all_of(first)?.and(all_of(second)?))
        }
    }
}

/// Whether `plan` is written as a FROM clause of tables alone, with no subquery or WHERE.
#[recursive::recursive]
fn joins_whole_tables(plan: &LogicalPlan) -> bool {
    use JoinType::*;
    let is_table = |plan: &LogicalPlan| match plan {
        LogicalPlan::SubqueryAlias(alias) => is_whole_table(&alias.input),
        _ => is_whole_table(plan),
    };
    match plan {
        LogicalPlan::Join(join) if matches!(join.join_type, Inner | Left | Right | Full) => {
            is_table(&join.right) && joins_whole_tables(&join.left)
        }
        _ => is_table(plan),
    }
}

fn is_whole_table(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::TableScan(scan)
        if scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none())
}

/// `part` in the shape that is written `(SELECT …) AS name (c0, c1, …)`.
fn derived(part: &Plan, names: &Names) -> Result<Plan> {
    let select = match part.as_ref() {
        LogicalPlan::SubqueryAlias(alias) if matches!(*alias.input, LogicalPlan::Projection(_)) => {
            return derived(&alias.input, names);
        }
        LogicalPlan::Projection(projection) => {
            let named = |(index, expr): (usize, &Expr)| match expr {
                Expr::Column(_) => expr.clone(),
                _ => expr.clone().unalias().alias(format!("__eager_d{index}")),
            };
            let exprs = projection.expr.iter().enumerate().map(named).collect();
            plan::project(Arc::clone(&projection.input), exprs)?
        }
        _ if is_select(part) => Arc::clone(part),
        _ => plan::project(Arc::clone(part), columns(part.schema()))?,
    };
    let renamed = numbered(COLUMN, columns(select.schema()));
    plan::alias(plan::project(select, renamed)?, &names.next(Label::Table))
}

/// Whether `plan` already has a select list, under its ORDER BY and LIMIT.
pub(super) fn is_select(mut plan: &LogicalPlan) -> bool {
    loop {
        plan = match plan {
            LogicalPlan::Limit(limit) => &limit.input,
            LogicalPlan::Sort(sort) => &sort.input,
            _ => return matches!(plan, LogicalPlan::Projection(_)),
        }
    }
}

#[async_trait]
impl TableProvider for Remote {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.schema.inner())
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match self.condition(filter) {
            Some(_) => TableProviderFilterPushDown::Exact,
            None => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let select = self.clone().filtered(filters)?.select(projection, limit)?;
        let rows = execution(select, &self.name, &self.federation, session).await?;
        // SQL has no rows without columns, so a constant was selected.
        Ok(match projection.map_or(self.outputs.len(), Vec::len) {
            0 => Arc::new(ProjectionExec::try_new(Vec::<ProjectionExpr>::new(), rows)?),
            _ => rows,
        })
    }
}
