//! The groups of one grouping set in one partition, and their accumulators.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::PhysicalExpr;
use datafusion::physical_plan::aggregates::AggregateOutputMode;

use crate::physical::batches::evaluate;
use crate::physical::groups::Groups;

/// What one call takes from a batch.
pub(crate) enum Feed {
    /// Its arguments, and the rows that pass its FILTER.
    Rows(Vec<ArrayRef>, Option<BooleanArray>),
    States(Vec<ArrayRef>),
}

impl Feed {
    pub fn rows(
        arguments: &[Arc<dyn PhysicalExpr>],
        filter: Option<&Arc<dyn PhysicalExpr>>,
        batch: &RecordBatch,
    ) -> Result<Self> {
        let passed = evaluate(filter, batch)?.pop();
        let passed = passed.map(|passed| as_boolean_array(&passed).cloned());
        Ok(Self::Rows(evaluate(arguments, batch)?, passed.transpose()?))
    }

    fn add_to(
        &self,
        state: &mut dyn GroupsAccumulator,
        numbers: &[usize],
        groups: usize,
    ) -> Result<()> {
        match self {
            Self::Rows(values, filter) => {
                state.update_batch(values, numbers, filter.as_ref(), groups)
            }
            Self::States(states) => state.merge_batch(states, numbers, groups),
        }
    }

    /// The state or the result of `call` for each of so many `rows`, as a group of its own.
    pub fn each_alone(
        self,
        call: &AggregateFunctionExpr,
        rows: usize,
        mode: AggregateOutputMode,
    ) -> Result<Vec<ArrayRef>> {
        let mut state = call.create_groups_accumulator()?;
        if let (Self::Rows(values, filter), AggregateOutputMode::Partial) = (&self, mode) {
            return state.convert_to_state(values, filter.as_ref());
        }
        self.add_to(state.as_mut(), &Vec::from_iter(0..rows), rows)?;
        output(state, mode)
    }
}

pub(crate) struct Table {
    pub groups: Groups,
    states: Vec<Box<dyn GroupsAccumulator>>,
}

impl Table {
    pub fn new<'a>(
        groups: Groups,
        calls: impl IntoIterator<Item = &'a AggregateFunctionExpr>,
    ) -> Result<Self> {
        let states = calls
            .into_iter()
            .map(AggregateFunctionExpr::create_groups_accumulator);
        Ok(Self {
            groups,
            states: states.collect::<Result<_>>()?,
        })
    }

    /// Bytes held.
    pub fn size(&self) -> usize {
        self.groups.size() + self.states.iter().map(|state| state.size()).sum::<usize>()
    }

    /// Adds so many `rows`, with a feed for each call.
    pub fn add(&mut self, keys: &[ArrayRef], feeds: &[Feed], rows: usize) -> Result<()> {
        self.groups.add(keys, rows)?;
        let (numbers, groups) = (self.groups.numbers(), self.groups.len());
        let mut calls = self.states.iter_mut().zip(feeds);
        calls.try_for_each(|(state, feed)| feed.add_to(state.as_mut(), numbers, groups))
    }

    /// The groups, of which there must be some, and the state or the result of each call.
    pub fn finish(self, mode: AggregateOutputMode) -> Result<(Groups, Vec<Vec<ArrayRef>>)> {
        let calls = self.states.into_iter().map(|state| output(state, mode));
        Ok((self.groups, calls.collect::<Result<_>>()?))
    }
}

fn output(
    mut state: Box<dyn GroupsAccumulator>,
    mode: AggregateOutputMode,
) -> Result<Vec<ArrayRef>> {
    match mode {
        AggregateOutputMode::Final => Ok(vec![state.evaluate(EmitTo::All)?]),
        AggregateOutputMode::Partial => state.state(EmitTo::All),
    }
}
