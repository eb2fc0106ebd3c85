//! A test of one column, which a row must pass to be of use to the operators above.

use std::fmt::{self, Display, Formatter};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CastExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr, LikeExpr, Literal,
    NegativeExpr, NotExpr, TryCastExpr,
};
use datafusion::physical_expr::utils::collect_columns;

use super::sieve::Sieve;
use crate::physical::batches::{Expr, values};

#[derive(Debug, Clone)]
pub(crate) struct Check {
    pub column: usize,
    /// Over a batch of that column alone.
    value: Expr,
    /// The keys that the value must be among. Without any, it must be true.
    keys: Option<Arc<Sieve>>,
}

impl Check {
    /// That `key` is in `sieve`.
    pub(super) fn among(key: &Expr, sieve: &Arc<Sieve>) -> Option<Self> {
        let keys = Some(Arc::clone(sieve));
        Self::of(key).map(|check| Self { keys, ..check })
    }

    /// That `value` is true, if it [`is_plain`] and has one column.
    fn of(value: &Expr) -> Option<Self> {
        let column = only_column(value).filter(|_| is_plain(value))?;
        let alone: Expr = Arc::new(Column::new(column.name(), 0));
        Some(Self {
            column: column.index(),
            value: with_column(value, &alone)?,
            keys: None,
        })
    }

    /// What `predicate` asks of each column on its own.
    pub(super) fn implied_by(predicate: &Expr) -> Vec<Self> {
        let mut columns = Vec::from_iter(collect_columns(predicate));
        columns.sort_by_key(Column::index);
        let check = |column| Self::of(&implied(predicate, column)?);
        columns.iter().filter_map(check).collect()
    }

    /// The same check on the input of a node whose output `column` is computed by `source`.
    pub fn through(&self, source: &Expr) -> Option<Self> {
        if let Some(column) = source.downcast_ref::<Column>() {
            return Some(self.on(column.index()));
        }
        let inner = Self::of(source)?;
        Some(Self {
            value: with_column(&self.value, &inner.value)?,
            keys: self.keys.clone(),
            ..inner
        })
    }

    /// The same check on another `column`.
    pub(super) fn on(&self, column: usize) -> Self {
        let same = self.clone();
        Self { column, ..same }
    }

    /// Whether it can tell yet which values pass.
    pub fn is_ready(&self) -> bool {
        self.keys.as_ref().is_none_or(|keys| keys.is_ready())
    }

    /// Whether each value of `column` may pass.
    pub fn passes(&self, column: &ArrayRef) -> Result<Vec<bool>> {
        let batch = RecordBatch::try_from_iter_with_nullable([("", Arc::clone(column), true)])?;
        let values = values(&self.value, &batch)?;
        match &self.keys {
            Some(keys) => keys.may_have(&values),
            None => {
                let truths = as_boolean_array(&values)?.iter();
                Ok(truths.map(|truth| truth == Some(true)).collect())
            }
        }
    }
}

impl Display for Check {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let value = self.value.as_ref();
        let value = fmt::from_fn(|f| value.fmt_sql(f));
        match &self.keys {
            Some(keys) => write!(f, "{value} IN keys({})", keys.name),
            None => value.fmt(f),
        }
    }
}

/// Whether `expr` can be tried on any value: it calls no function, and at worst gives an error.
pub(super) fn is_plain(expr: &Expr) -> bool {
    let is_operator = |node: &Expr| {
        node.is::<Column>()
            || node.is::<Literal>()
            || node.is::<BinaryExpr>()
            || node.is::<InListExpr>()
            || node.is::<LikeExpr>()
            || node.is::<IsNullExpr>()
            || node.is::<IsNotNullExpr>()
            || node.is::<NotExpr>()
            || node.is::<NegativeExpr>()
            || node.is::<CastExpr>()
            || node.is::<TryCastExpr>()
    };
    (expr.exists(|node| Ok(!is_operator(node)))).is_ok_and(|has_other| !has_other)
}

fn only_column(expr: &Expr) -> Option<Column> {
    let [only] = <[_; 1]>::try_from(Vec::from_iter(collect_columns(expr))).ok()?;
    Some(only)
}

/// `expr`, which has one column, with `value` in place of that.
fn with_column(expr: &Expr, value: &Expr) -> Option<Expr> {
    let replace = |node: Expr| match node.is::<Column>() {
        true => Ok(Transformed::yes(Arc::clone(value))),
        false => Ok(Transformed::no(node)),
    };
    Arc::clone(expr).transform_up(replace).data().ok()
}

/// A test of `column` alone that is true wherever `predicate` is.
#[recursive::recursive]
fn implied(predicate: &Expr, column: &Column) -> Option<Expr> {
    let binary = predicate.downcast_ref::<BinaryExpr>();
    let Some(binary) = binary.filter(|binary| matches!(binary.op(), Operator::And | Operator::Or))
    else {
        let is_own = only_column(predicate).as_ref() == Some(column) && is_plain(predicate);
        return is_own.then(|| Arc::clone(predicate));
    };
    match [binary.left(), binary.right()].map(|part| implied(part, column)) {
        [Some(left), Some(right)] => Some(Arc::new(BinaryExpr::new(left, *binary.op(), right))),
        [left, right] => left.or(right).filter(|_| *binary.op() == Operator::And),
    }
}
