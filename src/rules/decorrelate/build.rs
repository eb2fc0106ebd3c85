//! The nodes and calls that decorrelation builds. Each new column has a name of its own.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{DFSchema, NullEquality, Result, ScalarValue, internal_err};
use datafusion::functions_aggregate::expr_fn::{count, first_value, max, min};
use datafusion::functions_window::row_number::row_number;
use datafusion::logical_expr::expr::Sort;
use datafusion::logical_expr::{
    Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, Union, Unnest,
    Window, lit,
};

use super::failures::is_risky;
use super::position::only_if;
use super::references::enclose;
use crate::algebra::aggregate::state::of_no_rows;
use crate::algebra::expr::{self, columns, intern, named};
use crate::algebra::joins::{self, key_pair};
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan, numbered};
use crate::workarounds::dependencies::passes_on_dependencies;
use crate::workarounds::nullability::{well_declared, without_truth_tests};
use crate::workarounds::repeated_sorts::{drop_repeats, without_repeated_sorts};

/// `exprs` under new names.
pub(super) fn fresh(exprs: impl IntoIterator<Item = Expr>, names: &Names) -> Vec<Expr> {
    numbered(&format!("{}_", names.next(Label::Subquery)), exprs)
}

/// The last `count` columns of `plan`.
pub(super) fn last_columns(plan: &Plan, count: usize) -> Vec<Expr> {
    let mut all = columns(plan.schema());
    all.split_off(all.len().saturating_sub(count))
}

/// `input` with a further column for each of `exprs` that is not one yet, and those columns.
pub(super) fn extend(input: Plan, exprs: Vec<Expr>, names: &Names) -> Result<(Plan, Vec<Expr>)> {
    let prefix = names.next(Label::Subquery);
    let (mut added, mut values) = (vec![], vec![]);
    for expr in exprs {
        if matches!(expr, Expr::Column(_)) {
            values.push(expr);
            continue;
        }
        let name = format!("{prefix}_{}", added.len());
        added.push(well_declared(without_truth_tests(expr)?, input.schema()).alias(&name));
        values.push(named(name));
    }
    if added.is_empty() {
        return Ok((input, values));
    }
    let all = [columns(input.schema()), added].concat();
    Ok((plan::project(input, all)?, values))
}

/// [`extend`] for one expression.
pub(super) fn compute(input: Plan, expr: Expr, names: &Names) -> Result<(Plan, Expr)> {
    let (plan, mut values) = extend(input, vec![expr], names)?;
    Ok((plan, values.remove(0)))
}

/// A table with one column, which holds `values`, and that column.
pub(super) fn table_of(values: Vec<Expr>, names: &Names) -> Result<(Plan, Expr)> {
    let rows = values.into_iter().map(|value| vec![value]).collect();
    let table = Arc::new(LogicalPlanBuilder::values(rows)?.build()?);
    let table = names.disguise(&table, Label::Subquery)?;
    let column = columns(table.schema()).remove(0);
    Ok((table, column))
}

/// `input` under new names, its columns, and a test for its rows after a join that pads it.
pub(super) fn marked(input: Plan, names: &Names) -> Result<(Plan, Vec<Expr>, Expr)> {
    let exprs = [vec![lit(true)], columns(input.schema())].concat();
    let plan = plan::project(input, fresh(exprs, names))?;
    let mut values = columns(plan.schema());
    let found = values.remove(0).is_not_null();
    Ok((plan, values, found))
}

/// The union of the given values of each branch.
pub(super) fn union(branches: Vec<(Plan, Vec<Expr>)>, names: &Names) -> Result<Plan> {
    let prefix = format!("{}_", names.next(Label::Subquery));
    let project = |(input, values): (Plan, Vec<Expr>)| {
        let values = values.into_iter().map(without_truth_tests);
        let values = values.collect::<Result<Vec<_>>>()?;
        plan::project(input, numbered(&prefix, values))
    };
    let mut branches: Vec<_> = branches.into_iter().map(project).collect::<Result<_>>()?;
    Ok(match branches.len() {
        1 => branches.remove(0),
        _ => Arc::new(LogicalPlan::Union(Union::try_new_with_loose_types(
            branches,
        )?)),
    })
}

/// Joins on `conditions`, with all their equalities as hash keys. A join compares all its keys
/// alike, so a plain one beside a null-safe one becomes null-safe and drops its NULLs.
pub(super) fn join(left: Plan, right: Plan, kind: JoinType, conditions: Vec<Expr>) -> Result<Plan> {
    let pair = |test: &Expr, equals| {
        key_pair(test, equals, left.schema(), right.schema()).map(|(l, r)| (l.clone(), r.clone()))
    };
    let is_null_safe = |test: &Expr| pair(test, Operator::IsNotDistinctFrom).is_some();
    let is_mixed = conditions.iter().any(is_null_safe);
    let mut tests = vec![];
    for test in conditions {
        match pair(&test, Operator::Eq).filter(|_| is_mixed && !test.is_volatile()) {
            Some((l, r)) => tests.extend([
                r.clone().is_not_null(),
                joins::equal(l, r, NullEquality::NullEqualsNull),
            ]),
            None => tests.push(test),
        }
    }
    if tests.is_empty() && kind != JoinType::Inner {
        tests.push(lit(true));
    }
    joins::join(left, right, kind, tests)
}

/// A join whose `right` input may refer to the `left` one.
pub(super) fn lateral(left: Plan, right: Plan, kind: JoinType) -> Result<Plan> {
    let right = Arc::new(LogicalPlan::Subquery(enclose(right)));
    join(left, right, kind, vec![])
}

/// An aggregate, with the columns of its keys and of its calls.
pub(super) struct Grouped {
    pub plan: Plan,
    pub keys: Vec<Expr>,
    pub results: Vec<Expr>,
}

/// Groups by `keys`, which may repeat.
pub(super) fn group(
    input: Plan,
    keys: Vec<Expr>,
    calls: Vec<Expr>,
    names: &Names,
) -> Result<Grouped> {
    let mut distinct = vec![];
    let places: Vec<_> = keys.into_iter().map(|k| intern(&mut distinct, k)).collect();
    let (input, mut distinct) = extend(input, distinct, names)?;
    if distinct.len() > 1 && passes_on_dependencies(&input) {
        distinct = fresh(distinct, names);
    }
    let calls = calls
        .into_iter()
        .map(|call| Ok(without_repeated_sorts(call)?.data));
    let calls = fresh(calls.collect::<Result<Vec<_>>>()?, names);
    let width = distinct.len();
    let plan = plan::aggregate(input, distinct, calls)?;
    let mut keys = columns(plan.schema());
    let results = keys.split_off(width);
    let keys = places.into_iter().map(|i| keys[i].clone()).collect();
    Ok(Grouped {
        plan,
        keys,
        results,
    })
}

/// `input` with the window functions `calls`, each also partitioned by `keys`, and their columns.
pub(super) fn window(
    input: Plan,
    mut calls: Vec<Expr>,
    keys: &[Expr],
    names: &Names,
) -> Result<(Plan, Vec<Expr>)> {
    for call in &mut calls {
        let Expr::WindowFunction(function) = call else {
            return internal_err!("{call} is no window function");
        };
        let own = std::mem::take(&mut function.params.partition_by);
        for key in keys.iter().cloned().chain(own) {
            intern(&mut function.params.partition_by, key);
        }
    }
    let count = calls.len();
    let window = Window::try_new(fresh(calls, names), input)?;
    let plan = Arc::new(LogicalPlan::Window(window));
    let results = last_columns(&plan, count);
    Ok((plan, results))
}

/// `input` with the rows that agree on `keys` numbered in `order`, and the number.
pub(super) fn number(
    input: Plan,
    keys: &[Expr],
    mut order: Vec<Sort>,
    names: &Names,
) -> Result<(Plan, Expr)> {
    order.retain(|sort| !keys.contains(&sort.expr));
    drop_repeats(&mut order);
    let mut call = row_number();
    if let Expr::WindowFunction(function) = &mut call {
        function.params.order_by = order;
    }
    let (plan, mut results) = window(input, vec![call], keys, names)?;
    Ok((plan, results.remove(0)))
}

/// `node` over `input`, whose `values` stand for the columns of its own input, and its columns.
pub(super) fn unnest(
    node: &Unnest,
    input: Plan,
    values: Vec<Expr>,
    names: &Names,
) -> Result<(Plan, Vec<Expr>)> {
    let kept = columns(input.schema());
    let exprs = [under_names(values, node.input.schema()), kept.clone()].concat();
    let input = plan::project(input, exprs)?;
    let unnested = Unnest::try_new(input, node.exec_columns.clone(), node.options.clone())?;
    let width = node.schema.fields().len();
    let exprs = [kept, fresh(columns(&node.schema), names)].concat();
    let plan = plan::project(Arc::new(LogicalPlan::Unnest(unnested)), exprs)?;
    let values = last_columns(&plan, width);
    Ok((plan, values))
}

/// `values` under the names of `schema`.
pub(super) fn under_names(values: Vec<Expr>, schema: &DFSchema) -> Vec<Expr> {
    let named = values.into_iter().zip(schema.iter());
    named
        .map(|(value, (table, field))| {
            value
                .unalias()
                .alias_qualified(table.cloned(), field.name())
        })
        .collect()
}

/// The aggregate or window function `call`, with its operands that may fail NULL where
/// `condition` does not hold.
pub(super) fn guarded(call: &Expr, condition: &Expr, schema: &DFSchema) -> Result<Expr> {
    let guard = |operand: &Expr| match is_risky(operand, schema) {
        true => only_if(condition.clone(), operand.clone(), schema),
        false => operand.clone(),
    };
    expr::with_operands(call, expr::children(call).into_iter().map(guard).collect())
}

/// The aggregate `call` over just the rows where `condition` holds.
pub(super) fn filtered(call: &Expr, condition: &Expr, schema: &DFSchema) -> Result<Expr> {
    let Expr::AggregateFunction(mut call) = guarded(&call.clone().unalias(), condition, schema)?
    else {
        return internal_err!("{call} is no aggregate function");
    };
    let own = call.params.filter.take().into_iter();
    let filter = own.fold(condition.clone(), |all, test| all.and(*test));
    call.params.filter = Some(Box::new(filter));
    Ok(Expr::AggregateFunction(call))
}

pub(super) fn count_rows() -> Expr {
    count(lit(1_i64))
}

/// Whether `min` and `max` keep this type, are fast on it, and agree with its comparisons.
fn has_plain_extremes(data_type: &DataType) -> bool {
    data_type.is_integer()
        || data_type.is_decimal()
        || data_type.is_string()
        || matches!(data_type, DataType::Date32 | DataType::Timestamp(..))
}

/// An aggregate for the least or the greatest `value` that is not NULL.
pub(super) fn extreme(value: Expr, is_least: bool, schema: &DFSchema) -> Result<Expr> {
    Ok(
        match (has_plain_extremes(&value.get_type(schema)?), is_least) {
            (true, true) => min(value),
            (true, false) => max(value),
            (false, _) => first_value(value.clone(), vec![value.sort(is_least, false)]),
        },
    )
}

/// An aggregate for the `value` of a group whose rows have just one. Without an order,
/// `first_value` takes an accumulator for each group, which is slow.
pub(super) fn only_value(value: Expr, schema: &DFSchema) -> Result<Expr> {
    let field = value.to_field(schema)?.1;
    let is_plain = has_plain_extremes(field.data_type()) && field.metadata().is_empty();
    match is_plain || field.data_type().is_floating() {
        true => extreme(value, false, schema),
        false => Ok(first_value(value, vec![])),
    }
}

/// The value of the aggregate `call` on no rows, unless that is NULL.
pub(super) fn on_no_rows(call: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let data_type = call.get_type(schema)?;
    let Expr::AggregateFunction(function) = call else {
        return Ok(None);
    };
    let typed = |arg: &Expr| match arg.as_literal() {
        Some(_) => Ok(arg.clone()),
        None => expr::null(&arg.get_type(schema)?),
    };
    let args = function.params.args.iter().map(typed);
    let value = of_no_rows(&function.func, &args.collect::<Result<Vec<_>>>()?, schema)
        .or_else(|_| function.func.default_value(&data_type))?;
    (!value.is_null())
        .then(|| value.cast_to(&data_type).map(lit))
        .transpose()
}

/// A value of this type whose lists, at any depth, are not empty.
#[recursive::recursive]
pub(super) fn one_element(data_type: &DataType) -> Result<ScalarValue> {
    use DataType::{LargeList, LargeListView, List, ListView};
    match data_type {
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => {
            let items = one_element(item.data_type())?.to_array()?;
            let list = SingleRowListArrayBuilder::new(items).build_list_scalar();
            list.cast_to(data_type)
        }
        _ => ScalarValue::new_default(data_type),
    }
}
