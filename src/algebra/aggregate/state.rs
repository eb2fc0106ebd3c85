//! Splits any aggregate function through its accumulator's state.
//!
//! `eager_state_f(args)` returns the state of `f` as a struct, and
//! `eager_merge_f(state, padding…)` merges such states and returns the result of `f`.
//! A NULL state comes from an outer join, and stands for one row of `padding`.

use std::any::Any;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions_aggregate::stddev::{Stddev, StddevPop};
use datafusion::functions_aggregate::variance::{VariancePopulation, VarianceSample};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::utils::{conjunction, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, ExprSchemable, GroupsAccumulator, Signature,
    Volatility,
};
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_expr::{GroupsAccumulatorAdapter, PhysicalExpr, create_physical_exprs};
use parking_lot::Mutex;

use super::accumulators::{Groups, OneGroup};
use super::call::Call;
use super::functions::is;
use super::partial::Partial;
use crate::algebra::expr::null;
use crate::explain::Reason;

/// The bytes assumed for one argument of one row.
const ARGUMENT_BYTES: f64 = 8.0;

/// What a trial run showed about a function's state.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Traits {
    fields: Fields,
    result: FieldRef,
    bytes: usize,
    /// Whether to use the function's own `GroupsAccumulator`. Both steps must agree,
    /// since its state may mean something else than the plain accumulator's.
    vectorized: bool,
    pub(super) ignores_duplicates: bool,
}

fn instantiate(
    function: &Arc<AggregateUDF>,
    args: &[Arc<dyn PhysicalExpr>],
    schema: &Schema,
) -> Result<AggregateFunctionExpr> {
    let builder = AggregateExprBuilder::new(Arc::clone(function), args.to_vec());
    builder
        .schema(Arc::new(schema.clone()))
        .alias(function.name())
        .build()
}

fn plan_call(
    function: &Arc<AggregateUDF>,
    args: &[Expr],
    schema: &DFSchema,
) -> Result<AggregateFunctionExpr> {
    let args = create_physical_exprs(
        args,
        schema,
        &ExecutionProps::new(),
        &PhysicalPlanningContext::default(),
    )?;
    instantiate(function, &args, schema.as_arrow())
}

/// The result of `function` on no rows, as its accumulator gives it.
pub(crate) fn of_no_rows(
    function: &Arc<AggregateUDF>,
    args: &[Expr],
    schema: &DFSchema,
) -> Result<ScalarValue> {
    plan_call(function, args, schema)?
        .create_accumulator()?
        .evaluate()
}

/// Whether `function` keeps a state through one accumulator for each group, which is slow.
pub(crate) fn is_slow(function: &AggregateUDF) -> bool {
    let step = (function.inner().as_ref() as &dyn Any).downcast_ref::<Step>();
    step.is_some_and(|step| !step.traits.vectorized)
}

impl Traits {
    /// Checks that the state of an empty accumulator is as declared and can be merged.
    pub(super) fn probe(call: &Call, grouped: bool, schema: &DFSchema) -> Result<Self, Reason> {
        let text = || call.clone().into_expr().to_string();
        let trial = || -> Result<_> {
            let function = plan_call(&call.function, &call.args, schema)?;
            let state = function.create_accumulator()?.state()?;
            let arrays = state
                .iter()
                .map(ScalarValue::to_array)
                .collect::<Result<Vec<_>>>()?;
            function.create_accumulator()?.merge_batch(&arrays)?;
            Ok((function.state_fields()?, arrays, function))
        };
        let (declared, arrays, function) = trial().map_err(|_| Reason::NotSplittable(text()))?;
        if arrays.is_empty()
            || !declared
                .iter()
                .map(|f| f.data_type())
                .eq(arrays.iter().map(|a| a.data_type()))
        {
            return Err(Reason::NotSplittable(text()));
        }
        let is_list = |f: &FieldRef| {
            f.data_type().is_nested() && !matches!(f.data_type(), DataType::Struct(_))
        };
        if declared.iter().any(is_list) {
            return Err(Reason::StateTooLarge(text()));
        }
        let size = |array: &ArrayRef| array.to_data().get_slice_memory_size().unwrap_or(0);
        let fields = declared.iter().enumerate();
        // An ungrouped query uses the plain accumulator, and a vectorized one may round
        // differently or give another value on no rows. The variances' are known to agree.
        let function_is = |test: fn(&AggregateUDF) -> bool| test(&call.function);
        let variances = [
            is::<Stddev>,
            is::<StddevPop>,
            is::<VarianceSample>,
            is::<VariancePopulation>,
        ];
        let agrees = grouped || variances.into_iter().any(function_is);
        Ok(Self {
            fields: fields
                .map(|(i, f)| Field::new(format!("s{i}"), f.data_type().clone(), true))
                .collect(),
            result: function.field(),
            bytes: arrays.iter().map(size).sum(),
            vectorized: function.groups_accumulator_supported() && agrees,
            ignores_duplicates: false,
        })
    }
}

/// Computes the state of `call` early, and returns the call that merges it.
pub(super) fn push(call: &Call, traits: &Traits, partial: &mut Partial) -> Result<Expr, Reason> {
    let text = call.clone().into_expr().to_string();
    let (local, mut guards) = partial.divide(&call.guards)?;
    partial.check_arguments(&call.args, &call.guards)?;
    let rows = traits.bytes as f64 / (ARGUMENT_BYTES * call.args.len() as f64);
    if partial
        .largest_state
        .as_ref()
        .is_none_or(|(_, largest)| *largest < rows)
    {
        partial.largest_state = Some((text, rows));
    }
    let step = |merges| {
        Arc::new(AggregateUDF::new_from_impl(Step {
            name: format!(
                "eager_{}_{}",
                if merges { "merge" } else { "state" },
                call.function.name()
            ),
            function: Arc::clone(&call.function),
            merges,
            traits: traits.clone(),
            signature: Signature::variadic_any(Volatility::Immutable),
        }))
    };
    let below = Call {
        function: step(false),
        args: call.args.clone(),
        guards: local.clone(),
    };
    let state = partial.aggregate(below.into_expr());
    if let Some(guard) = conjunction(local).filter(|_| partial.is_padded()) {
        guards.push(state.clone().is_not_null().or(partial.on_nulls(&guard)?));
    }
    let padding = call
        .args
        .iter()
        .map(|arg| match partial.is_padded() || !arg.any_column_refs() {
            true => partial.on_nulls(arg),
            false => null(&arg.get_type(partial.input())?),
        });
    let args = std::iter::once(Ok(state))
        .chain(padding)
        .collect::<Result<_>>()?;
    let merge = Call {
        function: step(true),
        args,
        guards,
    }
    .into_expr();
    Ok(merge)
}

/// The first or the second half of an aggregate function.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Step {
    name: String,
    function: Arc<AggregateUDF>,
    merges: bool,
    traits: Traits,
    signature: Signature,
}

impl AggregateUDFImpl for Step {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(match self.merges {
            true => self.traits.result.data_type().clone(),
            false => DataType::Struct(self.traits.fields.clone()),
        })
    }

    fn is_nullable(&self) -> bool {
        !self.merges || self.traits.result.is_nullable()
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let rename = |f: &FieldRef| {
            Arc::new(Field::clone(f).with_name(format_state_name(args.name, f.name())))
        };
        Ok(self.traits.fields.iter().map(rename).collect())
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let nothing: Vec<_> = args
            .expr_fields
            .iter()
            .map(|f| new_null_array(f.data_type(), 1))
            .collect();
        let mut groups = self.create_groups_accumulator(args)?;
        // The group must exist, and be known to have no rows.
        groups.update_batch(&nothing, &[0], Some(&BooleanArray::from(vec![false])), 1)?;
        Ok(Box::new(OneGroup(Mutex::new(groups))))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(
        &self,
        args: AccumulatorArgs,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        let own = args
            .exprs
            .get(usize::from(self.merges)..)
            .unwrap_or_default();
        let function = instantiate(&self.function, own, args.schema)?;
        let inner: Box<dyn GroupsAccumulator> = match self.traits.vectorized {
            true => function.create_groups_accumulator()?,
            false => Box::new(GroupsAccumulatorAdapter::new(move || {
                function.create_accumulator()
            })),
        };
        Ok(Box::new(Groups {
            inner,
            merges: self.merges,
            vectorized: self.traits.vectorized,
            fields: self.traits.fields.clone(),
        }))
    }
}
