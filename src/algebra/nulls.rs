//! When expressions are NULL.

use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::expr::children;

/// Whether `expr` is sure to be NULL on a row where all its columns are NULL.
#[recursive::recursive]
pub(crate) fn is_strict(expr: &Expr) -> bool {
    use Operator::*;
    match expr {
        Expr::Column(_) => true,
        Expr::Alias(_) | Expr::Cast(_) | Expr::TryCast(_) | Expr::Not(_) | Expr::Negative(_) => {
            children(expr).into_iter().all(is_strict)
        }
        Expr::Like(like) => is_strict(&like.expr),
        Expr::InList(test) => !test.list.is_empty() && is_strict(&test.expr),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            And | Or => is_strict(left) && is_strict(right),
            Eq | NotEq | Lt | LtEq | Gt | GtEq | Plus | Minus | Multiply | Divide | Modulo => {
                is_strict(left) || is_strict(right)
            }
            _ => false,
        },
        _ => false,
    }
}
