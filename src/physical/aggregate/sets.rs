//! A table for each grouping set of an aggregate. A plain GROUP BY is one set.
//!
//! A set that is part of another is made from that one's groups, not from the rows. So a
//! rollup hashes each row once.

use std::cmp::Reverse;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_plan::aggregates::{
    AggregateExec, AggregateInputMode, aggregate_expressions, evaluate_group_by,
};
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

use super::table::{Feed, Table};
use crate::physical::batches::evaluate;
use crate::physical::groups::Groups;

struct Set {
    /// Its place among the aggregate's sets.
    number: usize,
    /// The places of its keys among the aggregate's.
    keys: Vec<usize>,
    /// The number of the smallest set that has them all.
    source: Option<usize>,
    table: Table,
}

impl Set {
    fn own(&self, keys: &[ArrayRef]) -> Vec<ArrayRef> {
        self.keys
            .iter()
            .map(|key| Arc::clone(&keys[*key]))
            .collect()
    }
}

pub(super) struct Sets {
    plan: Arc<AggregateExec>,
    key_schema: SchemaRef,
    keys: Vec<Arc<dyn PhysicalExpr>>,
    /// For each call, its arguments or the columns of its state.
    arguments: Vec<Vec<Arc<dyn PhysicalExpr>>>,
    /// The largest first.
    sets: Vec<Set>,
    /// With grouping sets, DataFusion's `__grouping_id` of each.
    ids: Vec<ScalarValue>,
}

impl Sets {
    pub fn new(plan: &Arc<AggregateExec>) -> Result<Self> {
        let group_by = plan.group_expr();
        let key_schema = group_by.group_schema(&plan.input().schema())?;
        let used = |absent: &Vec<bool>| (0..absent.len()).filter(|key| !absent[*key]).collect();
        let mut written: Vec<(usize, Vec<_>)> =
            group_by.groups().iter().map(used).enumerate().collect();
        written.sort_by_key(|(_, keys)| Reverse(keys.len()));
        let mut sets: Vec<Set> = vec![];
        for (number, keys) in written {
            let source = sets
                .iter()
                .rfind(|set| keys.iter().all(|key| set.keys.contains(key)));
            let groups = Groups::new(Arc::new(key_schema.project(&keys)?))?;
            sets.push(Set {
                number,
                source: source.map(|set| set.number),
                table: Table::new(groups, plan.aggr_expr().iter().map(Arc::as_ref))?,
                keys,
            });
        }
        let keys = group_by.input_exprs();
        Ok(Self {
            arguments: aggregate_expressions(plan.aggr_expr(), plan.mode(), keys.len())?,
            plan: Arc::clone(plan),
            ids: vec![],
            key_schema,
            keys,
            sets,
        })
    }

    /// The groups of a plain GROUP BY.
    pub fn groups(&self) -> Option<&Groups> {
        let only = self
            .sets
            .first()
            .filter(|_| !self.plan.group_expr().has_grouping_set());
        only.map(|set| &set.table.groups)
    }

    /// Bytes held.
    pub fn size(&self) -> usize {
        self.sets.iter().map(|set| set.table.size()).sum()
    }

    fn feeds(&self, batch: &RecordBatch) -> Result<Vec<Feed>> {
        let calls = self.arguments.iter().zip(self.plan.filter_expr());
        let feed = |(arguments, filter): (&Vec<_>, &Option<_>)| match self.plan.mode().input_mode()
        {
            AggregateInputMode::Raw => Feed::rows(arguments, filter.as_ref(), batch),
            AggregateInputMode::Partial => evaluate(arguments, batch).map(Feed::States),
        };
        calls.map(feed).collect()
    }

    /// Adds the rows of `batch`, of which there must be some, to their groups.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        if self.ids.is_empty() && self.groups().is_none() {
            let sets = evaluate_group_by(self.plan.group_expr(), &batch.slice(0, 1))?;
            let ids = sets.iter().filter_map(|keys| keys.last());
            self.ids = ids
                .map(|id| ScalarValue::try_from_array(id, 0))
                .collect::<Result<_>>()?;
        }
        let (keys, feeds) = (evaluate(&self.keys, batch)?, self.feeds(batch)?);
        let mut first = self.sets.iter_mut().filter(|set| set.source.is_none());
        first.try_for_each(|set| set.table.add(&set.own(&keys), &feeds, batch.num_rows()))
    }

    /// One row for each group, of which there must be some. The tables are then empty.
    pub fn drain(&mut self, batch_size: usize) -> Result<Vec<RecordBatch>> {
        let Self { mut sets, ids, .. } = std::mem::replace(self, Self::new(&self.plan)?);
        let mut batches = vec![];
        while !sets.is_empty() {
            let Set {
                number,
                keys,
                table,
                ..
            } = sets.remove(0);
            let (groups, calls) = table.finish(self.plan.mode().output_mode())?;
            let rows = groups.len();
            let mut own = groups.into_keys()?.into_iter();
            let fields = self.key_schema.fields().iter().take(self.keys.len());
            let columns = fields.enumerate().map(|(key, field)| {
                let values = keys.contains(&key).then(|| own.next()).flatten();
                values.unwrap_or_else(|| new_null_array(field.data_type(), rows))
            });
            let mut columns: Vec<_> = columns.collect();
            columns.extend(
                ids.get(number)
                    .map(|id| id.to_array_of_size(rows))
                    .transpose()?,
            );
            for start in (0..rows).step_by(batch_size) {
                let length = batch_size.min(rows - start);
                let slice = |arrays: &Vec<ArrayRef>| -> Vec<_> {
                    arrays
                        .iter()
                        .map(|array| array.slice(start, length))
                        .collect()
                };
                for set in sets.iter_mut().filter(|set| set.source == Some(number)) {
                    let feeds: Vec<_> = calls.iter().map(slice).map(Feed::States).collect();
                    set.table.add(&slice(&set.own(&columns)), &feeds, length)?;
                }
                let all = [&columns].into_iter().chain(&calls).flat_map(slice);
                batches.push(RecordBatch::try_new(self.plan.schema(), all.collect())?);
            }
        }
        Ok(batches)
    }

    /// The rows of `batch`, each as a group of its own of a plain GROUP BY.
    pub fn pass(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = evaluate(&self.keys, batch)?;
        for (feed, call) in self.feeds(batch)?.into_iter().zip(self.plan.aggr_expr()) {
            columns.extend(feed.each_alone(
                call,
                batch.num_rows(),
                self.plan.mode().output_mode(),
            )?);
        }
        Ok(RecordBatch::try_new(self.plan.schema(), columns)?)
    }
}
