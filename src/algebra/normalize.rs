//! A canonical form for expressions.

use std::cmp::Ordering;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr};

use super::expr::{any, children, is_comparison, operands};
use super::fallible::may_fail;

/// Rewrites `expr`, whose columns are in `schema`, to a canonical form with the same
/// value, so that equal conditions written in different ways compare equal.
///
/// - AND and OR chains are flattened, sorted with cheap tests first, and de-duplicated.
///   Nothing moves past an operand that is volatile or may fail, so `b <> 0 AND a / b > 1`
///   keeps its guard.
/// - Comparisons, and numeric `+` and `*`, have the heavier operand on the left:
///   functions, then operators, columns and literals. Arithmetic is never regrouped.
/// - Double negation is removed.
///
/// The result may display differently; alias it where its name matters.
///
/// ```
/// use datafusion::arrow::datatypes::{DataType, Field, Schema};
/// use datafusion::common::DFSchema;
/// use datafusion::prelude::{col, lit};
/// use datafusion_eager::normalize;
///
/// let schema = DFSchema::try_from(Schema::new(vec![Field::new("a", DataType::Int32, true)]))?;
/// assert_eq!(
///     normalize(lit(1).lt(col("a")).and(col("a").lt(lit(9))), &schema)?,
///     normalize(lit(9).gt(col("a")).and(col("a").gt(lit(1))), &schema)?,
/// );
/// # Ok::<(), datafusion::error::DataFusionError>(())
/// ```
#[recursive::recursive]
pub fn normalize(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    match expr {
        Expr::BinaryExpr(BinaryExpr {
            op: op @ (Operator::And | Operator::Or),
            ..
        }) => chain(expr, op, schema),
        _ => {
            let normal = expr.map_children(|child| normalize(child, schema).map(Transformed::yes));
            Ok(orient(normal?.data, schema))
        }
    }
}

/// Normalizes the top operator of an expression whose operands are normal.
fn orient(expr: Expr, schema: &DFSchema) -> Expr {
    match expr {
        Expr::Not(inner) => match *inner {
            Expr::Not(operand) => *operand,
            other => !other,
        },
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let is_number = |operand: &Expr| operand.get_type(schema).is_ok_and(|t| t.is_numeric());
            let mirrored = match op {
                _ if compare(&left, &right).is_gt() => None,
                // With equal operands, the operator alone tells the two spellings apart.
                Operator::Gt | Operator::GtEq if left == right => None,
                _ if left.is_volatile() || right.is_volatile() => None,
                Operator::Plus | Operator::Multiply => {
                    (is_number(&left) && is_number(&right)).then_some(op)
                }
                _ => op.swap().filter(|_| is_comparison(op)),
            };
            match mirrored {
                Some(op) => binary_expr(*right, op, *left),
                None => binary_expr(*left, op, *right),
            }
        }
        other => other,
    }
}

fn chain(expr: Expr, op: Operator, schema: &DFSchema) -> Result<Expr> {
    // DataFusion guards the right operand with the left one, so a right operand
    // that may fail stays whole.
    let mut links: Vec<(Expr, bool)> = vec![];
    let mut pending = vec![(expr, true, false)];
    while let Some((link, is_leftmost, is_normal)) = pending.pop() {
        let splits = operands(&link, op).is_some() && (is_leftmost || !may_fail(&link, schema));
        match link {
            Expr::BinaryExpr(BinaryExpr { left, right, .. }) if splits => {
                pending.extend([(*right, false, is_normal), (*left, is_leftmost, is_normal)]);
            }
            _ if is_normal => {
                let is_fixed = may_fail(&link, schema);
                links.push((link, is_fixed));
            }
            _ => pending.push((normalize(link, schema)?, is_leftmost, true)),
        }
    }
    for run in links.split_mut(|(_, is_fixed)| *is_fixed) {
        run.sort_by(|(a, _), (b, _)| is_dear(a).cmp(&is_dear(b)).then_with(|| compare(a, b)));
    }
    links.dedup_by(|a, b| a.0 == b.0 && !a.0.is_volatile());
    let chain = links
        .into_iter()
        .map(|(link, _)| link)
        .reduce(|a, b| binary_expr(a, op, b));
    Ok(chain.unwrap_or_default())
}

/// Whether `expr` calls a function or matches a pattern.
pub(crate) fn is_dear(expr: &Expr) -> bool {
    any(expr, |node| {
        matches!(
            node,
            Expr::ScalarFunction(_) | Expr::Like(_) | Expr::SimilarTo(_)
        )
    })
}

/// A total structural order: by weight, then by operands, then by the top operator.
#[recursive::recursive]
fn compare(a: &Expr, b: &Expr) -> Ordering {
    let by_operands = || {
        let (left, right) = (children(a), children(b));
        let mut orders = left.iter().zip(&right).map(|(l, r)| compare(l, r));
        orders
            .find(|order| order.is_ne())
            .unwrap_or(left.len().cmp(&right.len()))
    };
    let by_type = || match (a.as_literal(), b.as_literal()) {
        (Some(a), Some(b)) => a.data_type().cmp(&b.data_type()),
        _ => Ordering::Equal,
    };
    (weight(a).cmp(&weight(b)))
        .then_with(by_operands)
        .then_with(by_type)
        .then_with(|| a.partial_cmp(b).unwrap_or(Ordering::Equal))
}

fn weight(expr: &Expr) -> u8 {
    match expr {
        Expr::Literal(..) | Expr::Placeholder(_) | Expr::ScalarSubquery(_) => 0,
        Expr::Column(_) | Expr::OuterReferenceColumn(..) => 1,
        Expr::ScalarFunction(_) | Expr::AggregateFunction(_) | Expr::WindowFunction(_) => 3,
        _ => 2,
    }
}
