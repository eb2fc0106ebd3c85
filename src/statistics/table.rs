//! What is known about one table.

use std::collections::BTreeSet;
use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::record_batch::RecordBatch;
use datafusion::common::{Result, Statistics};

use super::arrays::joined;
use super::layout::BLOCKS;
use super::profile::Profile;
use super::sample::Sample;
use crate::explain::Provenance;

/// The statistics of one table.
#[derive(Clone)]
pub(crate) struct Table {
    pub(super) version: u64,
    pub schema: SchemaRef,
    pub rows: f64,
    /// One for each column of `schema`.
    pub columns: Vec<Profile>,
    pub sample: Arc<Sample>,
    /// Whether it is stored in parts that a scan can skip by their bounds.
    pub has_row_groups: bool,
    pub provenance: Provenance,
    /// In how many places of the table its sample was taken.
    pub(super) places: usize,
    /// The columns that were wanted for the sample, and are too wide or odd for it.
    pub(super) left_out: BTreeSet<usize>,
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
            sample: Arc::default(),
            has_row_groups: false,
            provenance: Provenance::Scan,
            places: BLOCKS,
            left_out: BTreeSet::new(),
        }
    }

    /// A table of which only the number of rows is known.
    pub fn counted(schema: SchemaRef, rows: f64) -> Self {
        let unknown = Statistics::new_unknown(&schema);
        Self::declared(schema, rows, &unknown)
    }

    /// Takes over the `statistics` of a plan that gives these `columns`, unless they are sampled
    /// or would lose their bounds.
    pub(super) fn declare(&mut self, columns: &[usize], statistics: &Statistics) {
        for (index, column) in columns.iter().zip(&statistics.column_statistics) {
            if let Some(field) = self.schema.fields().get(*index)
                && !self.sample.has(field.name())
            {
                let new = Profile::declared(field.data_type(), self.rows, column);
                if new.range.is_some() || self.columns[*index].range.is_none() {
                    self.columns[*index] = new;
                }
            }
        }
    }

    /// Those of `columns` that could be sampled and are not.
    pub(super) fn missing(&self, columns: &BTreeSet<usize>) -> Vec<usize> {
        let is_missing = |index: &usize| {
            let field = self.schema.fields().get(*index);
            !self.left_out.contains(index)
                && field.is_some_and(|f| !f.data_type().is_nested() && !self.sample.has(f.name()))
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
        self.with_arrays(version, columns, batches, |batch, position, _| {
            batch.columns().get(position)
        })
    }

    /// The same for `batches` that have the columns by name. Those that they lack are left out.
    pub(super) fn with_named_sample(
        &self,
        version: u64,
        columns: &[usize],
        batches: &[RecordBatch],
    ) -> Result<Self> {
        self.with_arrays(version, columns, batches, |batch, _, name| {
            batch.column_by_name(name)
        })
    }

    fn with_arrays<'b>(
        &self,
        version: u64,
        columns: &[usize],
        batches: &'b [RecordBatch],
        find: impl Fn(&'b RecordBatch, usize, &str) -> Option<&'b ArrayRef>,
    ) -> Result<Self> {
        let mut table = Self {
            version,
            provenance: Provenance::Sample,
            ..self.clone()
        };
        let mut arrays = vec![];
        for (position, index) in columns.iter().enumerate() {
            let field = self.schema.field(*index);
            let parts = batches
                .iter()
                .map(|batch| find(batch, position, field.name()).cloned());
            let parts = parts.collect::<Option<Vec<_>>>();
            match parts.and_then(|parts| joined(&parts, field.data_type())) {
                Some(array) => arrays.push((field.name().clone(), array)),
                None => drop(table.left_out.insert(*index)),
            }
        }
        table.sample = Arc::new(self.sample.with_columns(arrays, self.rows, self.places)?);
        for index in columns {
            (table.sample).refine(self.schema.field(*index).name(), &mut table.columns[*index]);
        }
        Ok(table)
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(self.columns.as_slice()) + self.sample.bytes()
    }
}
