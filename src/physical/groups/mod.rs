//! Numbers the groups that keys make of rows, from 0 up.

mod layout;
mod packed;
mod words;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, UInt64Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::PhysicalExpr;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;

use packed::Packed;
pub(super) use words::Words;

enum Keys {
    /// Without keys all rows are one group, once there are any.
    None {
        has_rows: bool,
    },
    Packed(Packed),
    /// DataFusion's own table, for keys that do not pack.
    General(Box<dyn GroupValues>),
}

pub(crate) struct Groups {
    schema: SchemaRef,
    keys: Keys,
    /// For the groups that were packed once, their number by the one in the general table.
    renumbered: Vec<usize>,
    /// The group of each row of the last batch.
    numbers: Vec<usize>,
}

impl Groups {
    /// No groups yet, of keys that are the columns of `schema`.
    pub fn new(schema: SchemaRef) -> Result<Self> {
        let mut types = schema.fields().iter().map(|field| field.data_type());
        Ok(Self {
            keys: match types.len() {
                0 => Keys::None { has_rows: false },
                count if types.all(Words::can_hold) => Keys::Packed(Packed::new(count)),
                _ => Keys::General(general(&schema)?),
            },
            schema,
            renumbered: vec![],
            numbers: vec![],
        })
    }

    /// The same for `keys` over rows of `input`.
    pub fn by(keys: &[Arc<dyn PhysicalExpr>], input: &Schema) -> Result<Self> {
        let fields = keys.iter().map(|key| key.return_field(input));
        Self::new(Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?)))
    }

    pub fn len(&self) -> usize {
        match &self.keys {
            Keys::None { has_rows } => usize::from(*has_rows),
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
            Keys::None { .. } => 0,
            Keys::Packed(packed) => packed.size(),
            Keys::General(general) => general.size(),
        };
        keys + size_of::<usize>() * (self.numbers.capacity() + self.renumbered.len())
    }

    /// The group of each row that was last added.
    pub fn numbers(&self) -> &[usize] {
        &self.numbers
    }

    /// Finds or makes the group of each of so many `rows`.
    pub fn add(&mut self, keys: &[ArrayRef], rows: usize) -> Result<()> {
        if let Keys::Packed(packed) = &mut self.keys
            && packed.intern(keys, &mut self.numbers).is_none()
        {
            let (known, mut table) = (packed.keys(&self.schema)?, general(&self.schema)?);
            self.renumbered = vec![0; packed.len()];
            if packed.len() > 0 {
                table.intern(&known, &mut self.numbers)?;
                let pairs = self.numbers.iter().enumerate();
                pairs.for_each(|(old, new)| self.renumbered[*new] = old);
            }
            self.keys = Keys::General(table);
        }
        match &mut self.keys {
            Keys::None { has_rows } => {
                *has_rows |= rows > 0;
                self.numbers.resize(rows, 0);
            }
            Keys::Packed(_) => {}
            Keys::General(general) => {
                general.intern(keys, &mut self.numbers)?;
                if !self.renumbered.is_empty() {
                    for number in &mut self.numbers {
                        *number = *self.renumbered.get(*number).unwrap_or(number);
                    }
                }
            }
        }
        Ok(())
    }

    /// The keys of the groups, in order.
    pub fn into_keys(self) -> Result<Vec<ArrayRef>> {
        let mut general = match self.keys {
            Keys::None { .. } => return Ok(vec![]),
            Keys::Packed(packed) => return packed.keys(&self.schema),
            Keys::General(general) => general,
        };
        let mut places: Vec<u64> = (0..general.len() as u64).collect();
        let keys = general.emit(EmitTo::All)?;
        if self.renumbered.is_empty() {
            return Ok(keys);
        }
        (0..)
            .zip(&self.renumbered)
            .for_each(|(new, old)| places[*old] = new);
        Ok(take_arrays(&keys, &UInt64Array::from(places), None)?)
    }
}

fn general(keys: &SchemaRef) -> Result<Box<dyn GroupValues>> {
    new_group_values(Arc::clone(keys), &GroupOrdering::None)
}
