//! Numbers the groups of keys that pack into one code.
//!
//! The range of each key is taken from the rows as they arrive. While the codes are dense they
//! index an array, and otherwise they are hashed. A group keeps its number through all that.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{HashMap, Result};

use super::layout::Layout;
use super::words::Words;

/// An array may have this many slots for each group. It then takes 128 bytes a group at
/// worst, of which only the pages in use are ever touched.
const SLOTS_PER_GROUP: usize = 32;
/// Each new layout goes over all the groups. Only keys that nearly fill 64 bits need this many.
const MAX_LAYOUTS: usize = 48;

/// From a code to the number of its group, plus one.
enum Index {
    Array(Vec<u32>),
    Hash(HashMap<u64, u32>),
}

pub(super) struct Packed {
    layout: Layout,
    layouts: usize,
    index: Index,
    /// The code of each group.
    groups: Vec<u64>,
    /// The code of each row of the last batch.
    codes: Vec<u64>,
}

impl Packed {
    pub fn new(keys: usize) -> Self {
        Self {
            layout: Layout::new(keys),
            layouts: 0,
            index: Index::Array(vec![0]),
            groups: vec![],
            codes: vec![],
        }
    }

    pub fn len(&self) -> usize {
        self.groups.len()
    }

    pub fn is_array(&self) -> bool {
        matches!(self.index, Index::Array(_))
    }

    /// Bytes held.
    pub fn size(&self) -> usize {
        let index = match &self.index {
            Index::Array(slots) => size_of_val(slots.as_slice()),
            Index::Hash(map) => map.allocation_size(),
        };
        index + size_of::<u64>() * (self.groups.capacity() + self.codes.capacity())
    }

    /// Sets `numbers` to the group of each row. Gives `None`, and keeps the groups as they
    /// were, if the keys no longer pack.
    pub fn intern(&mut self, keys: &[ArrayRef], numbers: &mut Vec<usize>) -> Option<()> {
        let keys = keys.iter().map(Words::of).collect::<Option<Vec<_>>>()?;
        let most = self.groups.len() + keys.first()?.values.len();
        u32::try_from(most).ok()?;
        let is_new = !self.layout.pack(&keys, &mut self.codes);
        if is_new {
            self.widen(&keys)?;
        }
        let slots = 1_usize.checked_shl(self.layout.bits());
        let slots = slots.filter(|slots| *slots <= most.saturating_mul(SLOTS_PER_GROUP));
        if is_new || (slots.is_some() && !self.is_array()) {
            self.reindex(slots);
        }

        let groups = &mut self.groups;
        let mut number = |code: u64, slot: &mut u32| {
            if *slot == 0 {
                groups.push(code);
                *slot = groups.len() as u32;
            }
            *slot as usize - 1
        };
        numbers.clear();
        let codes = self.codes.iter().copied();
        match &mut self.index {
            Index::Array(slots) => {
                numbers.extend(codes.map(|code| number(code, &mut slots[code as usize])));
            }
            Index::Hash(map) => {
                numbers.extend(codes.map(|code| number(code, map.entry(code).or_default())));
            }
        }
        Some(())
    }

    /// Changes to a layout that holds `keys` too, and packs them.
    fn widen(&mut self, keys: &[Words]) -> Option<()> {
        self.layouts = Some(self.layouts + 1).filter(|count| *count <= MAX_LAYOUTS)?;
        let old = self.layout.unpack(&self.groups);
        let layout = self.layout.widened(&old, keys)?;
        let mut groups = vec![];
        (layout.pack(&old, &mut groups) && layout.pack(keys, &mut self.codes))
            .then(|| (self.layout, self.groups) = (layout, groups))
    }

    fn reindex(&mut self, slots: Option<usize>) {
        let entries = self.groups.iter().copied().zip(1..);
        self.index = match slots {
            Some(slots) => {
                let mut slots = vec![0; slots];
                entries.for_each(|(code, number)| slots[code as usize] = number);
                Index::Array(slots)
            }
            None => Index::Hash(entries.collect()),
        };
    }

    /// The keys of the groups, in order, as the columns of `schema`.
    pub fn keys(&self, schema: &Schema) -> Result<Vec<ArrayRef>> {
        let columns = self
            .layout
            .unpack(&self.groups)
            .into_iter()
            .zip(schema.fields());
        columns
            .map(|(words, field)| words.into_array(field.data_type()))
            .collect()
    }
}
