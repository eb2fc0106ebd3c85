//! Recognises DataFusion's aggregate functions.

use std::any::Any;

use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::bit_and_or_xor::{bit_and_udaf, bit_or_udaf};
use datafusion::functions_aggregate::bool_and_or::{BoolAnd, BoolOr};
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, AggregateUDF, Expr};

use crate::algebra::expr::any;

/// Users register their own `sum`, so a function is known by its implementation.
pub(crate) fn is<T: Any>(function: &AggregateUDF) -> bool {
    (function.inner().as_ref() as &dyn Any).is::<T>()
}

/// Whether the function can be applied to its own results, as MIN can.
pub(crate) fn is_idempotent(function: &AggregateUDF) -> bool {
    is::<Min>(function)
        || is::<Max>(function)
        || is::<BoolAnd>(function)
        || is::<BoolOr>(function)
        || [bit_and_udaf(), bit_or_udaf()]
            .iter()
            .any(|known| **known == *function)
}

/// Whether a row on which the argument is NULL leaves the result unchanged.
pub(crate) fn ignores_nulls(function: &AggregateUDF) -> bool {
    is_idempotent(function) || is::<Sum>(function) || is::<Count>(function) || is::<Avg>(function)
}

/// Whether `call` would give another result without its DISTINCT.
pub(crate) fn needs_distinct(call: &AggregateFunction) -> bool {
    call.params.distinct && !is_idempotent(&call.func)
}

/// Whether `aggregate` has groups, and a call that needs the distinct values of each.
pub(crate) fn has_distinct_groups(aggregate: &Aggregate) -> bool {
    let is_distinct =
        |node: &Expr| matches!(node, Expr::AggregateFunction(call) if needs_distinct(call));
    !aggregate.group_expr.is_empty()
        && aggregate
            .aggr_expr
            .iter()
            .any(|call| any(call, is_distinct))
}
