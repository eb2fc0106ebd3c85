//! Gathers the rows of a join into full batches.
//!
//! Until a batch is full it holds just the number of each build row. The build side's columns,
//! which are often wide text, are then copied once.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, BooleanArray, RecordBatch, UInt32Array, new_null_array,
};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{JoinSide, Result, internal_datafusion_err};

use datafusion::physical_plan::coalesce::{LimitedBatchCoalescer, PushBatchStatus};
use datafusion::physical_plan::joins::utils::ColumnIndex;

use crate::physical::batches::{batch, compacted};
use crate::physical::substitute::Task;

/// Rows of a join.
pub(super) struct Joined<'a> {
    pub count: usize,
    /// Their rows on the build side, or `None` for NULLs.
    pub build: Option<UInt32Array>,
    /// Their probe batch and their rows in it, where `None` is all. Without a batch, NULLs.
    pub probe: Option<(&'a RecordBatch, Option<UInt32Array>)>,
    pub marks: Option<BooleanArray>,
}

pub(super) struct Output {
    schema: SchemaRef,
    columns: Vec<ColumnIndex>,
    build: RecordBatch,
    /// The columns that are not the build side's, and then the build row if that has any.
    gathered: LimitedBatchCoalescer,
    /// Operators count all the text that a view could point to, which matters under a limit.
    compacts_text: bool,
    /// Whether the join's LIMIT is reached.
    pub is_full: bool,
}

impl Output {
    pub fn new(columns: &[ColumnIndex], build: RecordBatch, task: &Task) -> Self {
        let schema = task.stock.schema();
        let fields = schema.fields().iter().zip(columns);
        let others = fields.filter(|(_, column)| column.side != JoinSide::Left);
        let mut fields: Vec<_> = others.map(|(field, _)| Arc::clone(field)).collect();
        if fields.len() < columns.len() {
            fields.push(Arc::new(Field::new("row", DataType::UInt32, true)));
        }
        Self {
            gathered: LimitedBatchCoalescer::new(
                Arc::new(Schema::new(fields)),
                task.batch_size(),
                task.stock.fetch(),
            ),
            compacts_text: task.is_limited(),
            columns: columns.to_vec(),
            is_full: false,
            schema,
            build,
        }
    }

    pub fn push(&mut self, rows: Joined) -> Result<()> {
        if rows.count == 0 || self.is_full {
            return Ok(());
        }
        let mut gathered: Vec<ArrayRef> = vec![];
        for (ColumnIndex { index, side }, field) in self.columns.iter().zip(self.schema.fields()) {
            gathered.push(match (side, &rows.probe, &rows.marks) {
                (JoinSide::Left, ..) => continue,
                (JoinSide::None, _, Some(marks)) => Arc::new(marks.clone()),
                (_, Some((batch, None)), _) => Arc::clone(batch.column(*index)),
                (_, Some((batch, Some(own))), _) => take(batch.column(*index), own, None)?,
                (_, None, _) => new_null_array(field.data_type(), rows.count),
            });
        }
        if gathered.len() < self.columns.len() {
            gathered.push(Arc::new(
                rows.build
                    .unwrap_or_else(|| UInt32Array::new_null(rows.count)),
            ));
        }
        let status =
            self.gathered
                .push_batch(batch(&self.gathered.schema(), gathered, rows.count)?)?;
        self.is_full = status == PushBatchStatus::LimitReached;
        Ok(())
    }

    /// Makes a batch of the last rows.
    pub fn finish(&mut self) -> Result<()> {
        self.gathered.finish()
    }

    pub fn next(&mut self) -> Result<Option<RecordBatch>> {
        let Some(gathered) = self.gathered.next_completed_batch() else {
            return Ok(None);
        };
        let mut others = gathered.columns().iter();
        let column = |ColumnIndex { index, side }: &ColumnIndex| match side {
            JoinSide::Left => self.of_build(*index, gathered.column(gathered.num_columns() - 1)),
            _ => others
                .next()
                .cloned()
                .ok_or_else(|| internal_datafusion_err!("a join lost a column")),
        };
        let columns = self.columns.iter().map(column).collect::<Result<_>>()?;
        batch(&self.schema, columns, gathered.num_rows()).map(Some)
    }

    fn of_build(&self, index: usize, rows: &ArrayRef) -> Result<ArrayRef> {
        let all = self.build.column(index);
        if rows.null_count() == rows.len() {
            return Ok(new_null_array(all.data_type(), rows.len()));
        }
        let taken = take(all, rows, None)?;
        Ok(match self.compacts_text {
            true => compacted(taken),
            false => taken,
        })
    }
}
