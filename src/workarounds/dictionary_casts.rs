//! A cast of a dictionary converts all its values, even those that no row has any more.
//!
//! Some operators drop such values and others do not. So whether `CAST(code AS INT)` fails on an
//! `'n/a'` that was filtered out depends on the shape of the plan.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, LogicalPlan, cast, try_cast};

use crate::algebra::expr::case;
use crate::algebra::fallible::is_total;
use crate::algebra::plan::{any_expr, any_node, scope};

/// `plan` with casts of dictionaries that fail only on the values of their rows.
pub(crate) fn with_casts_by_row(plan: LogicalPlan) -> Result<LogicalPlan> {
    let has_one = |node: &LogicalPlan| {
        any_expr(node, |expr| matches!(expr, Expr::Cast(_)))
            && (node
                .inputs()
                .iter()
                .flat_map(|input| input.schema().fields()))
            .any(|field| text_type(field.data_type()).is_some())
    };
    if !any_node(&plan, has_one) {
        return Ok(plan);
    }
    let mended = plan.transform_up_with_subqueries(|node| {
        if !has_one(&node) {
            return Ok(Transformed::no(node));
        }
        let (schema, names) = (scope(&node)?, NamePreserver::new(&node));
        node.map_expressions(|expr| {
            // It could not keep its names.
            if matches!(expr, Expr::GroupingSet(_)) {
                return Ok(Transformed::no(expr));
            }
            let name = names.save(&expr);
            let mended = expr.transform_up(|expr| {
                Ok(by_row(&expr, &schema).map_or(Transformed::no(expr), Transformed::yes))
            });
            Ok(mended?.update_data(|expr| name.restore(expr)))
        })
    });
    Ok(mended?.data)
}

/// Each value is still converted once. Only the rows that this leaves NULL are unpacked.
fn by_row(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    let Expr::Cast(Cast { expr: value, field }) = expr else {
        return None;
    };
    let (text, to) = (text_type(&value.get_type(schema).ok()?)?, field.data_type());
    if is_total(expr, schema)? || value.is_volatile() || text_type(to).is_some() {
        return None;
    }
    let tried = try_cast(Expr::clone(value), to.clone());
    let unpacked = cast(cast(Expr::clone(value), text), to.clone());
    Some(case(tried.clone().is_not_null(), tried, Some(unpacked)))
}

/// The type of the values of a dictionary of text.
fn text_type(data_type: &DataType) -> Option<DataType> {
    match data_type {
        DataType::Dictionary(_, values) if values.is_string() => Some(values.as_ref().clone()),
        _ => None,
    }
}
