//! A query on one federated source, as a table.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchemaRef, Result, TableReference, internal_datafusion_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableType, lit,
};
use datafusion::optimizer::{OptimizerContext, OptimizerRule};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};

use super::portable::Portable;
use crate::algebra::expr::{columns, intern, substitute};
use crate::algebra::lineage::Peeled;
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan, numbered, tables};
use crate::physical::name_errors;

/// datafusion-federation's optimizer rule.
pub(super) type Federation = Arc<dyn OptimizerRule + Send + Sync>;

/// `SELECT outputs FROM from WHERE conditions`, on one source.
///
/// DataFusion writes valid SQL for the plans that its own parser makes, but not for
/// every optimized plan. So the query keeps this flat form, and short column names.
#[derive(Debug, Clone)]
pub(super) struct Remote {
    /// The session's names for the tables that are read.
    name: String,
    federation: Federation,
    /// A table, a derived table, or an aggregate of either.
    from: Plan,
    conditions: Vec<Expr>,
    outputs: Vec<Expr>,
    /// The outputs, as the columns of this table.
    schema: DFSchemaRef,
}

impl Remote {
    /// A plan with the rows and columns of `part`, which lies in one source.
    pub fn stand_in(part: &Plan, federation: &Federation, names: &Names) -> Result<Plan> {
        let mut peeled = Peeled::new(part)?;
        if !is_whole_table(&peeled.core) {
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
            federation: Arc::clone(federation),
            schema: schema_of(&peeled.core, &outputs)?,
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
        plan::stand_in(scan, values.collect(), part.schema())
    }

    /// The query behind `plan`, if that is the scan of one.
    pub fn behind(plan: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::TableScan(scan) = plan else {
            return None;
        };
        let provider = source_as_provider(&scan.source).ok()?;
        provider.downcast_ref::<Self>().cloned()
    }

    /// Scans compare equal by name, so each gets its own.
    pub fn into_scan(self, names: &Names) -> Result<Plan> {
        let name = TableReference::bare(names.next(Label::Remote));
        let scan = LogicalPlanBuilder::scan(name, provider_as_source(Arc::new(self)), None)?;
        scan.build().map(Arc::new)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_grouped(&self) -> bool {
        matches!(*self.from, LogicalPlan::Aggregate(_))
    }

    /// Translates expressions that have been through [`Self::inline`].
    pub fn portable(&self) -> Portable<'_> {
        Portable(self.from.schema())
    }

    /// `expr`, which is over this table's columns, over those of the FROM clause.
    pub fn inline(&self, expr: &Expr) -> Result<Expr> {
        let expr = unnormalize_col(expr.clone().unalias_nested().data);
        substitute(&expr, &self.schema, &self.outputs)
    }

    /// A constant filter is left to DataFusion, which may then drop the whole scan.
    fn condition(&self, filter: &Expr) -> Option<Expr> {
        let sent = self.portable().expr(&self.inline(filter).ok()?);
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
        let rows = plan::filter(Arc::clone(&self.from), self.conditions.clone())?;
        let width = keys.len();
        let (keys, calls) = (numbered("__eager_k", keys), numbered("__eager_a", calls));
        let from = plan::aggregate(rows, keys, calls)?;
        let mut outputs = columns(from.schema());
        let results = outputs.split_off(width).into_iter().enumerate();
        outputs.extend(results.map(|(index, result)| finish(index, result)));
        Ok(Self {
            schema: schema_of(&from, &outputs)?,
            from,
            conditions: vec![],
            outputs,
            ..self.clone()
        })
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
        let rows = plan::filter(Arc::clone(&self.from), self.conditions.clone())?;
        let select = LogicalPlanBuilder::from(plan::project(rows, outputs)?);
        match limit {
            Some(_) => select.limit(0, limit)?.build(),
            None => select.build(),
        }
    }
}

const COLUMN: &str = "c";

fn schema_of(from: &Plan, outputs: &[Expr]) -> Result<DFSchemaRef> {
    let select = plan::project(Arc::clone(from), numbered(COLUMN, outputs.to_vec()))?;
    Ok(Arc::clone(select.schema()))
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
fn is_select(mut plan: &LogicalPlan) -> bool {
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
        let config = OptimizerContext::new_with_config_options(session.config().options().clone());
        let sealed = self.federation.rewrite(select, &config)?.data;
        let planner = session.query_planner();
        let input = planner.create_physical_plan(&sealed, session).await?;
        let rows = name_errors(self.name.clone(), input);
        // SQL has no rows without columns, so a constant was selected.
        Ok(match projection.map_or(self.outputs.len(), Vec::len) {
            0 => Arc::new(ProjectionExec::try_new(Vec::<ProjectionExpr>::new(), rows)?),
            _ => rows,
        })
    }
}
