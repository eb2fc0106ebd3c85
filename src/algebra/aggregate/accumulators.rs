//! Runs the two steps of an aggregate that is split through its [state](super::state).

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, StructArray};
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{and, filter, is_not_null, not, prep_null_mask_filter};
use datafusion::arrow::datatypes::Fields;
use datafusion::common::{Result, ScalarValue, internal_datafusion_err};
use datafusion::logical_expr::{Accumulator, EmitTo, GroupsAccumulator};
use parking_lot::Mutex;

/// Wraps a function's own accumulator, to give its state or to merge such states.
pub(super) struct Groups {
    pub inner: Box<dyn GroupsAccumulator>,
    pub merges: bool,
    pub vectorized: bool,
    /// The fields of the state.
    pub fields: Fields,
}

/// The arguments of a merge.
struct Incoming<'a> {
    states: &'a [ArrayRef],
    padding: &'a [ArrayRef],
    /// The rows to take a state from.
    merged: BooleanArray,
    /// The rows to take padding from.
    padded: BooleanArray,
}

impl<'a> Incoming<'a> {
    fn new(values: &'a [ArrayRef], wanted: Option<&BooleanArray>) -> Result<Self> {
        let parts = values
            .split_first()
            .and_then(|(first, rest)| Some((first.as_struct_opt()?, rest)));
        let (states, padding) =
            parts.ok_or_else(|| internal_datafusion_err!("expected a state"))?;
        let mut merged = is_not_null(states)?;
        let mut padded = not(&merged)?;
        if let Some(wanted) = wanted {
            let wanted = if wanted.null_count() > 0 {
                prep_null_mask_filter(wanted)
            } else {
                wanted.clone()
            };
            (merged, padded) = (and(&merged, &wanted)?, and(&padded, &wanted)?);
        }
        Ok(Self {
            states: states.columns(),
            padding,
            merged,
            padded,
        })
    }
}

impl GroupsAccumulator for Groups {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        wanted: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        if !self.merges {
            return self.inner.update_batch(values, groups, wanted, total);
        }
        let Incoming {
            states,
            padding,
            merged,
            padded,
        } = Incoming::new(values, wanted)?;
        if self.vectorized && merged.false_count() > 0 {
            // Such an accumulator may take a merge without NULLs to reach every group,
            // so the other rows pass through it as empty states.
            let states = self.convert_to_state(values, wanted)?;
            return self.inner.merge_batch(&states, groups, total);
        }
        if padded.true_count() > 0 {
            self.inner
                .update_batch(padding, groups, Some(&padded), total)?;
        }
        let states = states
            .iter()
            .map(|state| filter(state, &merged))
            .collect::<Result<Vec<_>, _>>()?;
        let groups: Vec<_> = merged
            .values()
            .set_indices()
            .map(|row| groups[row])
            .collect();
        self.inner.merge_batch(&states, &groups, total)
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        wanted: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        if !self.merges {
            return self.inner.convert_to_state(values, wanted);
        }
        let Incoming {
            states,
            padding,
            merged,
            padded,
        } = Incoming::new(values, wanted)?;
        let others = self.inner.convert_to_state(padding, Some(&padded))?;
        states
            .iter()
            .zip(&others)
            .map(|(state, other)| Ok(zip(&merged, state, other)?))
            .collect()
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        match self.merges {
            true => self.inner.evaluate(emit),
            false => Ok(Arc::new(StructArray::try_new(
                self.fields.clone(),
                self.inner.state(emit)?,
                None,
            )?)),
        }
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        self.inner.state(emit)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.inner.merge_batch(states, groups, total)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}

/// Serves an aggregate without GROUP BY. The mutex is there because an accumulator must be `Sync`.
pub(super) struct OneGroup(pub Mutex<Box<dyn GroupsAccumulator>>);

impl std::fmt::Debug for OneGroup {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("OneGroup")
    }
}

fn first_group(arrays: &[ArrayRef]) -> Vec<usize> {
    vec![0; arrays.first().map_or(0, Array::len)]
}

impl Accumulator for OneGroup {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.0
            .get_mut()
            .update_batch(values, &first_group(values), None, 1)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.0
            .get_mut()
            .merge_batch(states, &first_group(states), 1)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.0
            .get_mut()
            .state(EmitTo::All)?
            .iter()
            .map(|state| ScalarValue::try_from_array(state, 0))
            .collect()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.0.get_mut().evaluate(EmitTo::All)?, 0)
    }

    fn size(&self) -> usize {
        self.0.lock().size()
    }
}
