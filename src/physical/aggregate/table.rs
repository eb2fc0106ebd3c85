//! The groups of one partition of an aggregate, and their accumulators.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use datafusion::physical_plan::aggregates::{
    AggregateExec, AggregateInputMode, AggregateOutputMode, aggregate_expressions,
};
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

use super::packed::Packed;
use super::words::Words;

type Exprs = Vec<Arc<dyn PhysicalExpr>>;

/// Numbers the groups.
enum Keys {
    Packed(Packed),
    /// DataFusion's own table, for keys that do not pack.
    General(Box<dyn GroupValues>),
}

pub(super) struct Table {
    /// The aggregate that this table computes.
    plan: Arc<AggregateExec>,
    key_schema: SchemaRef,
    key_exprs: Exprs,
    /// For each call, its arguments or the columns of its state.
    arguments: Vec<Exprs>,
    keys: Keys,
    accumulators: Vec<Box<dyn GroupsAccumulator>>,
    /// The group of each row of the last batch.
    numbers: Vec<usize>,
}

impl Table {
    pub fn new(plan: &Arc<AggregateExec>) -> Result<Self> {
        let key_exprs = plan.group_expr().input_exprs();
        let key_schema = plan.group_expr().group_schema(&plan.input().schema())?;
        let mut types = key_schema.fields().iter().map(|field| field.data_type());
        Ok(Self {
            keys: match types.all(Words::can_hold) {
                true => Keys::Packed(Packed::new(key_exprs.len())),
                false => Keys::General(general(&key_schema)?),
            },
            arguments: aggregate_expressions(plan.aggr_expr(), plan.mode(), key_exprs.len())?,
            accumulators: accumulators(plan)?,
            numbers: vec![],
            plan: Arc::clone(plan),
            key_schema,
            key_exprs,
        })
    }

    pub fn groups(&self) -> usize {
        match &self.keys {
            Keys::Packed(packed) => packed.len(),
            Keys::General(general) => general.len(),
        }
    }

    /// Whether a key finds its group without hashing.
    pub fn is_array(&self) -> bool {
        matches!(&self.keys, Keys::Packed(packed) if packed.is_array())
    }

    /// Bytes held.
    pub fn size(&self) -> usize {
        let keys = match &self.keys {
            Keys::Packed(packed) => packed.size(),
            Keys::General(general) => general.size(),
        };
        let states: usize = self.accumulators.iter().map(|state| state.size()).sum();
        keys + states + size_of::<usize>() * self.numbers.capacity()
    }

    /// Adds the rows of `batch` to their groups.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let keys = evaluate(&self.key_exprs, batch)?;
        if let Keys::Packed(packed) = &mut self.keys
            && packed.intern(&keys, &mut self.numbers).is_none()
        {
            let known = packed.keys(&self.key_schema)?;
            self.unpack(&known)?;
        }
        if let Keys::General(general) = &mut self.keys {
            general.intern(&keys, &mut self.numbers)?;
        }
        self.accumulate(batch, self.groups())
    }

    /// Moves the groups, which have these `keys`, to DataFusion's table. That may number
    /// them in another order, so their states move too.
    fn unpack(&mut self, keys: &[ArrayRef]) -> Result<()> {
        let (mut general, groups) = (general(&self.key_schema)?, self.groups());
        if groups > 0 {
            general.intern(keys, &mut self.numbers)?;
            let old = std::mem::replace(&mut self.accumulators, accumulators(&self.plan)?);
            for (mut old, new) in old.into_iter().zip(&mut self.accumulators) {
                new.merge_batch(&old.state(EmitTo::All)?, &self.numbers, groups)?;
            }
        }
        self.keys = Keys::General(general);
        Ok(())
    }

    fn accumulate(&mut self, batch: &RecordBatch, groups: usize) -> Result<()> {
        for (call, accumulator) in self.accumulators.iter_mut().enumerate() {
            let values = evaluate(&self.arguments[call], batch)?;
            match self.plan.mode().input_mode() {
                AggregateInputMode::Raw => {
                    let filter = filter(&self.plan, call, batch)?;
                    accumulator.update_batch(&values, &self.numbers, filter.as_ref(), groups)?
                }
                AggregateInputMode::Partial => {
                    accumulator.merge_batch(&values, &self.numbers, groups)?
                }
            }
        }
        Ok(())
    }

    /// One row for each group, of which there must be some. The table is then empty.
    pub fn drain(&mut self) -> Result<RecordBatch> {
        let mut full = std::mem::replace(self, Self::new(&self.plan)?);
        let keys = match &mut full.keys {
            Keys::Packed(packed) => packed.keys(&full.key_schema)?,
            Keys::General(general) => general.emit(EmitTo::All)?,
        };
        full.results(keys)
    }

    /// The rows of `batch`, each as a group of its own. The table must be empty.
    pub fn pass(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = evaluate(&self.key_exprs, batch)?;
        if self.plan.mode().output_mode() == AggregateOutputMode::Final {
            self.numbers.clear();
            self.numbers.extend(0..batch.num_rows());
            self.accumulate(batch, batch.num_rows())?;
            return self.results(columns);
        }
        for (call, accumulator) in self.accumulators.iter().enumerate() {
            let values = evaluate(&self.arguments[call], batch)?;
            let filter = filter(&self.plan, call, batch)?;
            columns.extend(accumulator.convert_to_state(&values, filter.as_ref())?);
        }
        Ok(RecordBatch::try_new(self.plan.schema(), columns)?)
    }

    /// Takes the result or the state of each call, and puts them after the key `columns`.
    fn results(&mut self, mut columns: Vec<ArrayRef>) -> Result<RecordBatch> {
        for mut accumulator in std::mem::replace(&mut self.accumulators, accumulators(&self.plan)?)
        {
            match self.plan.mode().output_mode() {
                AggregateOutputMode::Final => columns.push(accumulator.evaluate(EmitTo::All)?),
                AggregateOutputMode::Partial => columns.extend(accumulator.state(EmitTo::All)?),
            }
        }
        Ok(RecordBatch::try_new(self.plan.schema(), columns)?)
    }
}

fn general(keys: &SchemaRef) -> Result<Box<dyn GroupValues>> {
    new_group_values(Arc::clone(keys), &GroupOrdering::None)
}

fn accumulators(plan: &AggregateExec) -> Result<Vec<Box<dyn GroupsAccumulator>>> {
    let calls = plan.aggr_expr().iter();
    calls.map(|call| call.create_groups_accumulator()).collect()
}

fn evaluate(exprs: &[Arc<dyn PhysicalExpr>], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let values = exprs.iter().map(|expr| expr.evaluate(batch));
    values
        .map(|value| value?.into_array_of_size(batch.num_rows()))
        .collect()
}

/// The rows of `batch` that pass the FILTER of `call`, if it has one.
fn filter(plan: &AggregateExec, call: usize, batch: &RecordBatch) -> Result<Option<BooleanArray>> {
    let tests = plan
        .filter_expr()
        .get(call)
        .map_or(&[][..], Option::as_slice);
    let passed = evaluate(tests, batch)?.pop();
    passed
        .map(|passed| as_boolean_array(&passed).cloned())
        .transpose()
}
