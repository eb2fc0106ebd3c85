//! Turns DISTINCT aggregates over many groups into aggregates of aggregates.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::max;
use datafusion::functions_aggregate::sum::sum;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprFunctionExt, ExprSchemable, GroupingSet, LogicalPlan, cast, lit,
};

use super::aggregation::subject;
use super::context::{Context, cost_based_rule};
use super::walk::bottom_up;
use crate::algebra::aggregate::{
    has_distinct_groups, ignores_nulls, is, is_idempotent, needs_distinct,
};
use crate::algebra::expr::{self, case, columns, intern, named, or_else};
use crate::algebra::lineage::{group_keys, has_grouping_sets};
use crate::algebra::names::Label;
use crate::algebra::plan::{self, Plan, numbered};
use crate::explain::{Reason, journal};
use crate::options::runs_on_cluster;
use crate::workarounds::nullability::{well_declared, without_truth_tests};

const NAME: &str = "eager_distinct_groups";

/// An estimate of the groups up to which DataFusion's set for each group is as fast.
const MIN_GROUPS: f64 = 2000.0;
/// Each key and argument takes a bit of `__grouping_id`.
const MAX_KEYS: usize = 32;

cost_based_rule! {
    /// Finds the distinct values of all groups in one table for each argument, where DataFusion
    /// keeps a set for each group.
    ///
    /// ```text
    /// Aggregate: k; count(DISTINCT a), count(DISTINCT b), sum(c)
    ///
    ///   =>  Aggregate: k; count(a), count(b), max(total) FILTER (WHERE the set is (k))
    ///         Aggregate: GROUPING SETS ((k, a), (k, b), (k)); sum(c) AS total
    /// ```
    ///
    /// An argument is NULL in the rows of the other sets, so each call must ignore NULLs.
    DistinctGroups, distinct_groups, rewrite
}

fn rewrite(context: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    let rewritten = bottom_up(plan, &mut |node| match node.as_ref() {
        LogicalPlan::Aggregate(aggregate)
            if has_distinct_groups(aggregate) && !has_grouping_sets(&aggregate.group_expr) =>
        {
            let split = is_guarded(context)
                .and_then(|()| pays(context, node, aggregate))
                .and_then(|()| split(aggregate, &context.names.next(Label::Partial)));
            journal::note(NAME, || subject(aggregate), split.as_ref().err().cloned());
            Ok(split.ok())
        }
        _ => Ok(None),
    })?;
    rewritten.map(|plan| context.tidy(plan, &[])).transpose()
}

/// Grouping sets need the physical rule for [`crate::workarounds::sorted_grouping_sets`].
fn is_guarded(context: &Context) -> Result<(), Reason> {
    match context.host.has_planner() && !runs_on_cluster(&context.config.options()) {
        true => Ok(()),
        false => Err(Reason::Unsupported(
            "a session without the crate's physical rules",
        )),
    }
}

fn pays(context: &Context, node: &Plan, aggregate: &Aggregate) -> Result<(), Reason> {
    // DataFusion counts the distinct integers of all groups in one table already.
    let is_integer = |argument: &Expr| {
        argument
            .get_type(aggregate.input.schema())
            .is_ok_and(|t| t.is_integer())
    };
    let has_set_each = |node: &Expr| matches!(node, Expr::AggregateFunction(call) if needs_distinct(call) && !(is::<Count>(&call.func) && call.params.args.iter().all(is_integer)));
    let groups = context.estimator.estimate(node);
    match groups.rows {
        _ if context.options.force => Ok(()),
        _ if !aggregate
            .aggr_expr
            .iter()
            .any(|call| expr::any(call, has_set_each)) =>
        {
            Err(Reason::NotCheaper(1.0))
        }
        _ if !groups.known => Err(Reason::NoStatistics),
        rows if rows < MIN_GROUPS => Err(Reason::FewGroups(rows)),
        _ => Ok(()),
    }
}

/// The parts of the lower aggregate, as the calls of the original add to them.
struct Lower<'a> {
    name: &'a str,
    input: &'a DFSchema,
    /// The group keys, and then what the sets add to them.
    values: Vec<Expr>,
    /// For each DISTINCT argument, the values that its set adds.
    sets: Vec<Vec<usize>>,
    arguments: Vec<Expr>,
    calls: Vec<Expr>,
}

impl Lower<'_> {
    fn value(&self, index: usize) -> Expr {
        named(format!("{}_k{index}", self.name))
    }

    /// The call of the upper aggregate for a DISTINCT `call`.
    fn add_distinct(&mut self, mut call: AggregateFunction) -> Result<Expr, Reason> {
        let [mut argument] = <[_; 1]>::try_from(call.params.args)
            .map_err(|_| Reason::Unsupported("DISTINCT of several arguments"))?;
        if let Some(filter) = call.params.filter.take() {
            argument = case(*filter, argument, None);
        }
        let data_type = argument.get_type(self.input)?;
        let is_float = |data_type: &DataType| matches!(data_type, DataType::Dictionary(_, values) if values.is_floating());
        if data_type.is_nested() || data_type.is_null() || is_float(&data_type) {
            return Err(Reason::UnsafeKey(argument.to_string()));
        }
        let set = intern(&mut self.arguments, argument.clone());
        if set == self.sets.len() {
            // Grouping takes the two zeros for one value, and DISTINCT does not.
            let is_zero = argument.clone().eq(lit(
                ScalarValue::new_zero(&data_type).unwrap_or(ScalarValue::Null)
            ));
            let zero = data_type
                .is_floating()
                .then(|| case(is_zero, cast(argument.clone(), DataType::Utf8View), None));
            let first = self.values.len();
            self.values.extend([argument].into_iter().chain(zero));
            self.sets.push((first..self.values.len()).collect());
        }
        (call.params.args, call.params.distinct) = (vec![self.value(self.sets[set][0])], false);
        Ok(Expr::AggregateFunction(call))
    }

    /// The call of the upper aggregate that takes the result of `call` from the rows that are `whole` groups.
    fn add_plain(&mut self, mut call: AggregateFunction, whole: &Expr) -> Result<Expr> {
        call.params.distinct = false;
        let (function, call) = (Arc::clone(&call.func), Expr::AggregateFunction(call));
        let is_float = call.get_type(self.input)?.is_floating();
        let result = named(format!("{}_a{}", self.name, intern(&mut self.calls, call)));
        match is_idempotent(&function) {
            true => Ok(function.call(vec![result])),
            // MAX would lose a NaN.
            false => if is_float { sum(result) } else { max(result) }
                .filter(whole.clone())
                .build(),
        }
    }
}

fn split(aggregate: &Aggregate, name: &str) -> Result<Plan, Reason> {
    let (input, keys) = (aggregate.input.schema(), group_keys(aggregate));
    let whole = named(format!("{name}_whole"));
    let mut lower = Lower {
        name,
        input,
        values: keys.clone(),
        sets: vec![],
        arguments: vec![],
        calls: vec![],
    };
    let mut upper = vec![];
    for written in &aggregate.aggr_expr {
        upper.push(
            match without_truth_tests(written.clone().unalias_nested().data)? {
                _ if written.is_volatile() => return Err(Reason::Volatile(written.to_string())),
                Expr::AggregateFunction(call)
                    if !ignores_nulls(&call.func) || !call.params.order_by.is_empty() =>
                {
                    return Err(Reason::NotSplittable(written.to_string()));
                }
                Expr::AggregateFunction(call) if needs_distinct(&call) => {
                    lower.add_distinct(call)?
                }
                Expr::AggregateFunction(call) => lower.add_plain(call, &whole)?,
                _ => return Err(Reason::NotSplittable(written.to_string())),
            },
        );
    }
    if lower.values.len() > MAX_KEYS {
        return Err(Reason::OverBudget("keys and DISTINCT arguments"));
    }

    let key_columns: Vec<_> = (0..keys.len()).map(|index| lower.value(index)).collect();
    let with_keys = |set: &Vec<usize>| {
        key_columns
            .iter()
            .cloned()
            .chain(set.iter().map(|index| lower.value(*index)))
            .collect()
    };
    let mut sets: Vec<Vec<_>> = lower.sets.iter().map(with_keys).collect();
    let needs_whole = upper
        .iter()
        .any(|call| expr::any(call, |node| *node == whole));
    sets.extend(needs_whole.then(|| key_columns.clone()));
    let values = lower
        .values
        .iter()
        .map(|value| well_declared(value.clone().unalias(), input));
    let rows = plan::project(
        Arc::clone(&aggregate.input),
        [columns(input), numbered(&format!("{name}_k"), values)].concat(),
    )?;
    let sets = vec![Expr::GroupingSet(GroupingSet::GroupingSets(sets))];
    let rows = plan::aggregate(rows, sets, numbered(&format!("{name}_a"), lower.calls))?;

    // The bits of `__grouping_id` are set for the values that a set lacks, the last one lowest.
    let (mut outputs, all_absent) = (
        columns(rows.schema()),
        (1_u64 << (lower.values.len() - keys.len())) - 1,
    );
    let id = outputs.remove(lower.values.len());
    let absent = ScalarValue::from(all_absent).cast_to(&id.get_type(rows.schema())?)?;
    outputs.push(id.eq(lit(absent)).alias(format!("{name}_whole")));
    let rows = plan::alias(plan::project(rows, outputs)?, name)?;
    let over_rows = |exprs: &[Expr]| {
        exprs
            .iter()
            .map(|expr| expr::qualified(expr, rows.schema()))
            .collect::<Result<Vec<_>>>()
    };
    let mut calls = vec![];
    let places: Vec<_> = over_rows(&upper)?
        .into_iter()
        .map(|call| keys.len() + intern(&mut calls, call))
        .collect();
    let groups = plan::aggregate(
        Arc::clone(&rows),
        over_rows(&key_columns)?,
        numbered(&format!("{name}_r"), calls),
    )?;

    // Grouping sets and MAX declare NULLs that these columns never have.
    let all = columns(groups.schema());
    let outputs = (0..keys.len())
        .chain(places)
        .zip(aggregate.schema.fields())
        .map(|(place, field)| {
            Ok(
                match field.is_nullable() || !groups.schema().field(place).is_nullable() {
                    true => all[place].clone(),
                    false => or_else(
                        all[place].clone(),
                        lit(ScalarValue::new_default(field.data_type())?),
                    ),
                },
            )
        });
    let outputs = outputs.collect::<Result<_>>()?;
    Ok(plan::stand_in(groups, outputs, &aggregate.schema)?)
}
