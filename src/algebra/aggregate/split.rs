//! How a host declares the split of its own aggregate functions.

use std::fmt::Debug;

use datafusion::logical_expr::{AggregateUDF, Expr};

/// Lets a host declare how its own aggregate functions split.
/// See [`Eager::with_split`](crate::Eager::with_split).
///
/// Without a declaration, a function is pushed through its accumulator's state. That
/// works on one side of a join only, and not on a cluster. A declared split has neither limit.
///
/// ```
/// use datafusion::functions_aggregate::expr_fn::{max, min};
/// use datafusion::logical_expr::{AggregateUDF, Expr};
/// use datafusion_eager::{AggregateSplit, Split};
///
/// /// `spread(x)` is `max(x) - min(x)`.
/// #[derive(Debug)]
/// struct SpreadSplit(AggregateUDF);
///
/// impl AggregateSplit for SpreadSplit {
///     fn split(&self, function: &AggregateUDF, args: &[Expr]) -> Option<Split> {
///         let x = args.first().filter(|_| *function == self.0)?;
///         Some(Split::formula(max(x.clone()) - min(x.clone())))
///     }
/// }
/// ```
pub trait AggregateSplit: Debug + Send + Sync {
    /// The split of `function` called on `args`, or `None` for a function that this
    /// does not describe. The crate deals with FILTER, DISTINCT and ORDER BY.
    fn split(&self, function: &AggregateUDF, args: &[Expr]) -> Option<Split>;
}

/// How one aggregate call splits. See [`AggregateSplit`].
#[derive(Debug, Clone)]
pub struct Split(pub(super) Option<Expr>);

impl Split {
    /// The call equals `formula`, an expression over other aggregate calls, on any
    /// rows, and on none. The result is cast to the call's type.
    pub fn formula(formula: Expr) -> Self {
        Self(Some(formula))
    }

    /// The function behaves as `min` does: it takes one argument, ignores NULLs and
    /// duplicates, gives NULL on no rows, and can be applied to its own results.
    pub fn idempotent() -> Self {
        Self(None)
    }
}
