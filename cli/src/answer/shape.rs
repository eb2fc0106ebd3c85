//! What a query's top-level `ORDER BY` and `LIMIT` fix about its answer, and what they leave open.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::{LexicographicalComparator, SortColumn, SortOptions, concat};
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, SkipType, SortExpr,
};

use crate::error::Result;

pub struct Shape<'a> {
    /// The `OFFSET`, or 0 for a bare `LIMIT`; `None` if the query has neither.
    pub skip: Option<usize>,
    keys: &'a [SortExpr],
    /// The query's columns, over `source`.
    outputs: Vec<Expr>,
    /// The plan without its limit, and without the projection that hides sort keys.
    source: &'a LogicalPlan,
}

impl<'a> Shape<'a> {
    /// Reads the shape from a plan that has not been optimized.
    pub fn of(plan: &'a LogicalPlan) -> Result<Self> {
        let (skip, plan) = match plan {
            LogicalPlan::Limit(limit) => match limit.get_skip_type()? {
                SkipType::Literal(skip) => (Some(skip), limit.input.as_ref()),
                SkipType::UnsupportedExpr => (None, limit.input.as_ref()),
            },
            _ => (None, plan),
        };
        let (outputs, source) = match plan {
            LogicalPlan::Projection(top) if matches!(*top.input, LogicalPlan::Sort(_)) => {
                (top.expr.clone(), top.input.as_ref())
            }
            _ => (plan.schema().iter().map(Expr::from).collect(), plan),
        };
        let keys = match source {
            LogicalPlan::Sort(sort) => sort.expr.as_slice(),
            _ => &[],
        };
        Ok(Self {
            skip,
            keys,
            outputs,
            source,
        })
    }

    /// The index of the first row that is out of order, judged by the leading sort keys that are
    /// output columns. Rows are compared with their neighbours, so float noise plays no part.
    pub fn first_misplaced(&self, batches: &[RecordBatch]) -> Result<Option<usize>> {
        let mut columns = Vec::new();
        for key in self.keys {
            let expr = key.expr.clone().unalias();
            let is_key = |output: &Expr| output.clone().unalias() == expr;
            let Some(index) = self
                .outputs
                .iter()
                .position(is_key)
                .filter(|_| !batches.is_empty())
            else {
                break;
            };
            let parts: Vec<_> = batches
                .iter()
                .map(|batch| batch.column(index).as_ref())
                .collect();
            columns.push(SortColumn {
                values: concat(&parts)?,
                options: Some(SortOptions::new(!key.asc, key.nulls_first)),
            });
        }
        let Some(rows) = columns.first().map(|column| column.values.len()) else {
            return Ok(None);
        };
        let order = LexicographicalComparator::try_new(&columns)?;
        Ok((1..rows).find(|&row| order.compare(row - 1, row).is_gt()))
    }

    /// A plan for the first `rows` rows in order, with the keys that decide ties as extra columns.
    pub fn with_keys(&self, rows: usize) -> Result<LogicalPlan> {
        let mut columns = self.outputs.clone();
        for key in self.keys {
            columns.push(
                key.expr
                    .clone()
                    .unalias()
                    .alias(format!("__key_{}", columns.len())),
            );
            // Noise in a float key can overrule every key after it.
            if key.expr.get_type(self.source.schema())?.is_floating() {
                break;
            }
        }
        let plan = LogicalPlanBuilder::from(self.source.clone()).project(columns)?;
        Ok(plan.limit(0, Some(rows))?.build()?)
    }
}
