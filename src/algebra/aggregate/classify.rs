//! Writes each aggregate call in terms of measures. A new function is added here.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result};
use datafusion::functions_aggregate::any_value::AnyValue;
use datafusion::functions_aggregate::approx_distinct::ApproxDistinct;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::first_last::{FirstValue, LastValue};
use datafusion::functions_aggregate::{array_agg, median, nth_value, string_agg, sum};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, Volatility, cast, lit};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;

use super::call::Call;
use super::sum::Sum;
use super::{AggregateSplit, Measure, Split, decimal, ignores_nulls, is, is_idempotent, state};
use crate::EagerOptions;
use crate::algebra::expr::{self, cast_to, conjuncts, named, or_else};
use crate::algebra::fallible::may_fail;
use crate::explain::Reason;

/// DataFusion leaves DISTINCT to each function, and some ignore it.
fn honours_distinct(function: &AggregateUDF) -> bool {
    let others = [
        is::<ApproxDistinct>,
        is::<median::Median>,
        is::<array_agg::ArrayAgg>,
        is::<string_agg::StringAgg>,
    ];
    ignores_nulls(function) || others.into_iter().any(|is| is(function))
}

/// Stands for the value of the measure with this index.
pub(crate) fn placeholder(index: usize) -> Expr {
    named(format!("__eager_measure_{index}"))
}

/// Collects the measures of one aggregate node.
pub(crate) struct Classifier<'a> {
    /// The columns that the arguments use.
    pub schema: &'a DFSchema,
    /// Whether the node has a GROUP BY.
    pub grouped: bool,
    pub options: &'a EagerOptions,
    pub splits: &'a [Arc<dyn AggregateSplit>],
    pub measures: Vec<Measure>,
}

impl Classifier<'_> {
    /// The value of `call`, as an expression over the [`placeholder`]s of its measures.
    pub fn add(&mut self, call: &Expr) -> Result<Expr> {
        let before = self.measures.len();
        let split = match call {
            Expr::AggregateFunction(function) => self.split(function, &call.get_type(self.schema)?),
            _ => Err(Reason::NotSplittable(call.to_string())),
        };
        Ok(split.unwrap_or_else(|reason| {
            self.measures.truncate(before);
            self.measure(Measure::Whole(call.clone(), reason))
        }))
    }

    fn measure(&mut self, measure: Measure) -> Expr {
        self.measures.push(measure);
        placeholder(self.measures.len() - 1)
    }

    fn split(&mut self, whole: &AggregateFunction, result: &DataType) -> Result<Expr, Reason> {
        let AggregateFunction { func, params } = whole;
        let text = || Expr::AggregateFunction(whole.clone()).to_string();
        let guards = params
            .filter
            .iter()
            .flat_map(|filter| match may_fail(filter, self.schema) {
                true => vec![Expr::clone(filter)],
                false => conjuncts(filter),
            });
        let call = Call {
            function: Arc::clone(func),
            args: params.args.clone(),
            guards: guards.collect(),
        };
        let only = params.args.first().filter(|_| params.args.len() == 1);

        if func.signature().volatility == Volatility::Volatile {
            return Err(Reason::Volatile(text()));
        }
        if let Some(arg) = only.filter(|_| is_idempotent(func)) {
            // Grouped MIN and MAX treat NaN by row order, and ungrouped ones do not.
            return Ok(self.measure(
                match !self.grouped && arg.get_type(self.schema)?.is_floating() {
                    true => Measure::Keyed(whole.clone()),
                    false => Measure::Idempotent(call),
                },
            ));
        }
        if params.distinct {
            return match self.options.distinct_aggregates {
                true if honours_distinct(func) => Ok(self.measure(Measure::Keyed(whole.clone()))),
                true => Err(Reason::NotSplittable(text())),
                false => Err(Reason::Disabled("distinct_aggregates")),
            };
        }
        if is::<FirstValue>(func) || is::<LastValue>(func) || is::<AnyValue>(func) {
            return Ok(self.measure(Measure::Ordered(whole.clone())));
        }
        if is::<Count>(func) {
            return Ok(self.count(&call));
        }
        if let Some(arg) = only.filter(|_| is::<sum::Sum>(func)) {
            let sum = Sum::new(arg.clone(), call.guards, result, self.schema)?;
            return Ok(self.measure(Measure::Sum(sum)));
        }
        if let Some(arg) = only.filter(|_| is::<Avg>(func)) {
            return match self.options.decompose_avg {
                true => self.average(arg, &call, result),
                false => Err(Reason::Disabled("decompose_avg")),
            };
        }
        let follows_rows = is::<array_agg::ArrayAgg>(func)
            || is::<string_agg::StringAgg>(func)
            || is::<nth_value::NthValueAgg>(func);
        if follows_rows || !params.order_by.is_empty() {
            return Err(Reason::Ordered(text()));
        }
        match self
            .splits
            .iter()
            .find_map(|split| split.split(func, &params.args))
        {
            Some(Split(Some(formula))) => self.formula(formula, whole, result),
            Some(Split(None)) if only.is_some() => Ok(self.measure(Measure::Idempotent(call))),
            _ if params.null_treatment.is_some() => Err(Reason::NotSplittable(text())),
            _ if !self.options.state_aggregates => Err(Reason::Disabled("state_aggregates")),
            _ => {
                let mut traits = state::Traits::probe(&call, self.grouped, self.schema)?;
                traits.ignores_duplicates = is::<ApproxDistinct>(func);
                Ok(self.measure(Measure::Stateful(call, traits)))
            }
        }
    }

    fn count(&mut self, call: &Call) -> Expr {
        let total = self.measure(Measure::Sum(Sum::count(
            &call.args,
            call.guards.clone(),
            self.schema,
        )));
        or_else(total, lit(0_i64))
    }

    /// SUM over COUNT, typed and truncated as `avg` does it. An integer argument is
    /// already cast to a double.
    fn average(&mut self, arg: &Expr, call: &Call, result: &DataType) -> Result<Expr, Reason> {
        let (arg, total_type, count_type) = match result {
            DataType::Float64 => (arg.clone(), DataType::Float64, DataType::Float64),
            DataType::Duration(_) => (
                cast(arg.clone(), DataType::Int64),
                DataType::Int64,
                DataType::Int64,
            ),
            _ => decimal::average(arg, result, self.schema)?,
        };
        let total = Sum::new(arg, call.guards.clone(), &total_type, self.schema)?;
        let total = self.measure(Measure::Sum(total));
        let rows = self.measure(Measure::Sum(Sum::count(
            &call.args,
            call.guards.clone(),
            self.schema,
        )));
        Ok(match result {
            DataType::Float64 => total / cast(rows, count_type),
            DataType::Duration(_) => cast(total / rows, result.clone()),
            _ => cast(total / cast(rows, count_type), result.clone()),
        })
    }

    /// Splits the calls in a host's formula, each under the original call's FILTER.
    fn formula(
        &mut self,
        formula: Expr,
        whole: &AggregateFunction,
        result: &DataType,
    ) -> Result<Expr, Reason> {
        let invalid = |_| Reason::NotSplittable(Expr::AggregateFunction(whole.clone()).to_string());
        let formula = formula
            .rewrite(&mut TypeCoercionRewriter::new(self.schema))
            .map_err(invalid)?;
        let formula = cast_to(formula.data, result, self.schema).map_err(invalid)?;
        // A formula that calls the function it defines must not be expanded again.
        let splits = std::mem::take(&mut self.splits);
        let value = expr::replace(&formula, |node| {
            let Expr::AggregateFunction(part) = node else {
                return Ok(None);
            };
            let mut part = part.clone();
            let filters = [whole.params.filter.clone(), part.params.filter.take()];
            part.params.filter = filters
                .into_iter()
                .flatten()
                .reduce(|a, b| Box::new(a.and(*b)));
            self.add(&Expr::AggregateFunction(part)).map(Some)
        });
        self.splits = splits;
        Ok(value?)
    }
}
