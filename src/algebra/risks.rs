//! What may fail in a physical plan. [`super::fallible`] says so, more exactly, of a logical one.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Literal};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

use super::fallible::{TOTAL_FUNCTIONS, cast_is_total};

type Expr = Arc<dyn PhysicalExpr>;

/// Whether the top operator of `expr` may fail on some rows and not on others.
pub(crate) fn is_risky(expr: &Expr, schema: &Schema) -> bool {
    let varies = |operand: &Expr| !operand.is::<Literal>();
    if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
        matches!(binary.op(), Operator::Divide | Operator::Modulo)
            && varies(binary.right())
            && !expr.data_type(schema).is_ok_and(|t| t.is_floating())
    } else if let Some(cast) = expr.downcast_ref::<CastExpr>() {
        let from = cast.expr().data_type(schema);
        !from.is_ok_and(|from| cast_is_total(&from, cast.cast_type()))
    } else if let Some(call) = expr.downcast_ref::<ScalarFunctionExpr>() {
        match call.name() {
            "date_part" | "left" | "right" | "substr" => {
                call.args().iter().filter(|arg| varies(arg)).count() > 1
            }
            name => !TOTAL_FUNCTIONS.contains(&name),
        }
    } else {
        false
    }
}

/// How many parts of the expressions of `node` pass a `test`. Of a join, only the filter counts.
pub(crate) fn count(node: &dyn ExecutionPlan, test: fn(&Expr, &Schema) -> bool) -> usize {
    let mut found = 0;
    let mut search = |expr: &Expr, schema: &Schema| {
        expr.apply(|part| {
            found += usize::from(test(part, schema));
            Ok(TreeNodeRecursion::Continue)
        })
    };
    let searched = if let Some(filter) = join_filter(node) {
        search(filter.expression(), filter.schema())
    } else if let Some(schema) = scope(node) {
        node.apply_expressions(&mut |expr| search(expr, &schema))
    } else {
        Ok(TreeNodeRecursion::Continue)
    };
    found + usize::from(searched.is_err())
}

fn join_filter(node: &dyn ExecutionPlan) -> Option<&JoinFilter> {
    match node.downcast_ref::<HashJoinExec>() {
        Some(join) => join.filter(),
        None => node.downcast_ref::<NestedLoopJoinExec>()?.filter(),
    }
}

/// The columns that the expressions of `node` are over, unless it has several inputs.
fn scope(node: &dyn ExecutionPlan) -> Option<Arc<Schema>> {
    match &node.children()[..] {
        [input] => Some(match node.downcast_ref::<AggregateExec>() {
            Some(aggregate) => aggregate.input_schema(),
            None => input.schema(),
        }),
        _ => {
            let source = node.downcast_ref::<DataSourceExec>()?.data_source();
            let files = source.downcast_ref::<FileScanConfig>()?.file_source();
            Some(Arc::clone(files.table_schema().table_schema()))
        }
    }
}
