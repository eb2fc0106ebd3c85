//! What is known about one table.

use std::collections::BTreeSet;
use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, new_empty_array};
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::arrow::record_batch::RecordBatch;
use datafusion::common::{Result, Statistics};

use super::profile::Profile;
use super::sample::Sample;

/// The statistics of one table.
pub(crate) struct Table {
    pub(super) version: u64,
    pub schema: SchemaRef,
    pub rows: f64,
    /// One for each column of `schema`.
    pub columns: Vec<Profile>,
    pub sample: Sample,
    /// Whether it is stored in parts that a scan can skip by their bounds.
    pub has_row_groups: bool,
}

/// Sampled rows and bounds are the user's data, and stay out of logs.
impl Debug for Table {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("rows", &self.rows)
            .finish_non_exhaustive()
    }
}

impl Table {
    /// A table as its footers, its provider or the host describe it.
    pub fn declared(schema: SchemaRef, rows: f64, statistics: &Statistics) -> Self {
        let columns = schema.fields().iter().enumerate().map(|(i, field)| {
            match statistics.column_statistics.get(i) {
                Some(column) => Profile::declared(field.data_type(), rows, column),
                None => Profile::unknown(field.data_type(), rows),
            }
        });
        Self {
            version: 0,
            columns: columns.collect(),
            schema,
            rows,
            sample: Sample::default(),
            has_row_groups: false,
        }
    }

    /// Those of `columns` that could be sampled and are not.
    pub(super) fn missing(&self, columns: &BTreeSet<usize>) -> Vec<usize> {
        let is_missing = |index: &usize| {
            let field = self.schema.fields().get(*index);
            field.is_some_and(|f| !f.data_type().is_nested() && !self.sample.has(f.name()))
        };
        columns.iter().copied().filter(is_missing).collect()
    }

    /// This table with more sampled columns, which `batches` hold in that order.
    pub(super) fn with_sample(
        &self,
        version: u64,
        columns: &[usize],
        batches: &[RecordBatch],
    ) -> Result<Self> {
        let mut arrays = vec![];
        for (position, index) in columns.iter().enumerate() {
            let field = self.schema.field(*index);
            let parts: Vec<_> = batches
                .iter()
                .map(|batch| batch.column(position).as_ref())
                .collect();
            let array = match parts.is_empty() {
                true => new_empty_array(field.data_type()),
                false => detach(concat(&parts)?),
            };
            arrays.push((field.name().clone(), array));
        }
        let sample = self.sample.with_columns(arrays, self.rows)?;
        let mut profiles = self.columns.clone();
        for index in columns {
            sample.refine(self.schema.field(*index).name(), &mut profiles[*index]);
        }
        let schema = Arc::clone(&self.schema);
        Ok(Self {
            version,
            schema,
            rows: self.rows,
            columns: profiles,
            has_row_groups: self.has_row_groups,
            sample,
        })
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(self.columns.as_slice()) + self.sample.bytes()
    }
}

/// Copies viewed strings, so that a sample does not keep whole pages alive.
fn detach(array: ArrayRef) -> ArrayRef {
    match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
        _ => array,
    }
}
