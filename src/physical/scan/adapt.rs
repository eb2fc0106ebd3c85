//! Restates what a scan computes over the columns that one file really has.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Result, ScalarValue, not_impl_datafusion_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderMetadata;
use datafusion::physical_expr::PhysicalExprSimplifier;
use datafusion::physical_expr::utils::{collect_columns, reassign_expr_columns};
use datafusion::physical_expr_adapter::{PhysicalExprAdapter, replace_columns_with_literals};

use super::decode::Request;
use super::pruning::leaf_of;
use crate::physical::batches::Expr;
use crate::physical::sideways::Check;

/// The columns that have one value in all of a file: those of its folders, and those whose
/// statistics say so.
pub(super) struct Constants(HashMap<String, ScalarValue>);

impl Constants {
    pub fn of(file: &PartitionedFile, table: &TableSchema) -> Self {
        let folders = table.table_partition_cols().iter();
        let folders = folders.zip(file.partition_values.iter().cloned());
        let counted = file.statistics.iter().flat_map(|all| {
            let columns = table.file_schema().fields().iter();
            let columns = columns.zip(&all.column_statistics);
            columns.filter_map(|(field, own)| Some((field, only_value(field, own, all.num_rows)?)))
        });
        let all = folders.chain(counted);
        Self(all.map(|(f, value)| (f.name().clone(), value)).collect())
    }

    pub fn fill_in(&self, expr: Expr) -> Result<Expr> {
        match self.0.is_empty() {
            true => Ok(expr),
            false => replace_columns_with_literals(expr, &self.0),
        }
    }
}

fn only_value(
    field: &Field,
    own: &ColumnStatistics,
    rows: Precision<usize>,
) -> Option<ScalarValue> {
    use Precision::Exact;
    match (&own.min_value, &own.max_value, own.null_count) {
        (_, _, Exact(nulls)) if rows == Exact(nulls) => {
            ScalarValue::try_new_null(field.data_type()).ok()
        }
        // The bounds of floats leave NaN out.
        (Exact(least), Exact(most), Exact(0)) if !field.data_type().is_floating() => {
            let only = Some(least).filter(|least| *least == most && !least.is_null())?;
            only.cast_to(field.data_type()).ok()
        }
        _ => None,
    }
}

/// `expr`, which is over the table, over a file with the columns of `schema`.
pub(super) fn adapted(
    expr: Expr,
    adapter: &dyn PhysicalExprAdapter,
    schema: &SchemaRef,
) -> Result<Expr> {
    PhysicalExprSimplifier::new(schema).simplify(adapter.rewrite(expr)?)
}

/// What to read of `file` for the adapted `outputs`, which are then over just that.
pub(super) fn request(
    outputs: &mut [Expr],
    checks: &[Check],
    file: &ArrowReaderMetadata,
    batch_size: usize,
) -> Result<Request> {
    let used = outputs.iter().flat_map(collect_columns);
    let used = used.map(|column| file.schema().index_of(column.name()));
    let used = Vec::from_iter(used.collect::<Result<BTreeSet<_>, _>>()?);
    let schema = Arc::new(file.schema().project(&used)?);
    for output in outputs.iter_mut() {
        *output = reassign_expr_columns(Arc::clone(output), &schema)?;
    }
    let leaves = schema.fields().iter().map(|f| leaf_of(file, f.name()));
    let leaves = leaves.collect::<Option<_>>();
    let lower = |check: &Check| check.through(outputs.get(check.column)?);
    Ok(Request {
        leaves: leaves.ok_or_else(|| not_impl_datafusion_err!("a nested column"))?,
        checks: checks.iter().filter_map(lower).collect(),
        schema,
        batch_size,
    })
}
