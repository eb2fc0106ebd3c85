//! Finds, for the keys of a row, the first row of the build side that has them.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::utils::normalize_float_zero;
use datafusion::common::{Result, internal_datafusion_err};

use super::condition::Pairs;
use crate::cost::work::{ARRAY_SLOTS_PER_ROW, SMALL_ARRAY_SLOTS};
use crate::physical::groups::Words;

/// Stands for no row.
pub(super) const NONE: u32 = u32::MAX;
/// A filter may have a bit for each code if that takes no more memory than the largest array.
const BITS_PER_SLOT: u64 = 32;
/// The bits a slot of any other filter before a hash table. At most one absent key in 16 passes.
const FILTER_BITS: u32 = 3;

/// One key as a digit of a code: its distance from `least`, with `span` itself for a NULL.
#[derive(Clone, Copy)]
struct Digit {
    least: i64,
    span: u64,
    /// Whether a row of the directory has a NULL.
    has_nulls: bool,
    weight: u64,
}

/// Turns the keys of a row into one number.
enum Coder {
    /// Rows have the same code just if they have the same keys. `limit` is no row's.
    Digits {
        digits: Vec<Digit>,
        limit: u64,
    },
    Hash(RandomState),
}

impl Coder {
    fn new(keys: &[ArrayRef], valid: Option<&NullBuffer>) -> Self {
        let mut limit = 1_u64;
        let digits = keys.iter().map(|key| {
            let is_number = Words::can_hold(key.data_type()) && !key.data_type().is_string();
            let words = is_number.then(|| Words::of(key))??;
            let (least, most) = words.range().unwrap_or_default();
            let (span, weight) = (most.abs_diff(least).checked_add(1)?, limit);
            limit = limit.checked_mul(span.checked_add(1)?)?;
            let has_nulls = words
                .nulls
                .is_some_and(|nulls| valid.is_none_or(|valid| !valid.contains(&nulls)));
            Some(Digit {
                least,
                span,
                has_nulls,
                weight,
            })
        });
        match digits.collect() {
            Some(digits) => Self::Digits { digits, limit },
            None => Self::Hash(RandomState::default()),
        }
    }

    /// The code of each row, and the rows whose keys are not among the directory's for a NULL.
    fn codes(&self, keys: &[ArrayRef], rows: usize) -> Result<(Vec<u64>, Option<NullBuffer>)> {
        let (digits, limit) = match self {
            Self::Digits { digits, limit } => (digits, *limit),
            Self::Hash(state) => {
                let mut hashes = vec![0; rows];
                create_hashes(keys.iter().map(normalize_float_zero), state, &mut hashes)?;
                return Ok((hashes, None));
            }
        };
        let (mut codes, mut valid) = (vec![], None);
        for (key, digit) in keys.iter().zip(digits) {
            let Words { values, nulls } =
                Words::of(key).ok_or_else(|| internal_datafusion_err!("a key changed its type"))?;
            let (
                Digit {
                    least,
                    span,
                    weight,
                    ..
                },
                distances,
            ) = (*digit, values.iter());
            let distances = distances.map(|word| word.wrapping_sub(least) as u64);
            let mut own: Vec<_> = match digits.len() == 1 && !digit.has_nulls {
                true => distances.collect(),
                false => distances
                    .map(|far| {
                        if far < span {
                            far.wrapping_mul(weight)
                        } else {
                            limit
                        }
                    })
                    .collect(),
            };
            match nulls {
                Some(nulls) if digit.has_nulls => (!nulls.inner())
                    .set_indices()
                    .for_each(|row| own[row] = span * weight),
                nulls => valid = NullBuffer::union(valid.as_ref(), nulls.as_ref()),
            }
            own.iter_mut()
                .zip(codes)
                .for_each(|(own, code): (&mut u64, u64)| *own = own.saturating_add(code));
            codes = own;
        }
        codes.resize(rows, 0);
        Ok((codes, valid))
    }
}

/// An open hash table, behind a filter that is small enough to stay in the cache.
struct Table {
    filter: Vec<u64>,
    /// Whether the filter has a bit for each code and a last one that is clear, and needs no hash.
    is_direct: bool,
    /// A code and its row, as three halves so that a slot takes 12 bytes.
    slots: Vec<[u32; 3]>,
    /// The top bits of a hash are its place in the filter.
    shift: u32,
}

impl Table {
    fn slots_for(rows: usize) -> usize {
        (rows + rows / 2).next_power_of_two().max(64)
    }

    /// A table for so many `rows`, whose filter is direct if their codes have a `limit`.
    fn new(rows: usize, limit: Option<u64>) -> Self {
        let slots = Self::slots_for(rows);
        Self {
            filter: vec![0; limit.map_or(slots << FILTER_BITS, |limit| limit as usize + 64) / 64],
            is_direct: limit.is_some(),
            slots: vec![[0, 0, NONE]; slots],
            shift: u64::BITS - slots.ilog2() - FILTER_BITS,
        }
    }

    fn bit(&self, code: u64) -> usize {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let mixed = code.wrapping_mul(GOLDEN);
        ((mixed ^ mixed >> 32).wrapping_mul(GOLDEN) >> self.shift) as usize
    }

    /// Which of `codes` the table may have.
    fn may_have(&self, codes: &[u64]) -> BooleanBuffer {
        let (filter, last) = (self.filter.as_slice(), self.filter.len() as u64 * 64 - 1);
        let is_set = |bit: usize| filter[bit / 64] >> (bit % 64) & 1 == 1;
        match self.is_direct {
            true => {
                BooleanBuffer::collect_bool(
                    codes.len(),
                    |row| is_set(codes[row].min(last) as usize),
                )
            }
            false => BooleanBuffer::collect_bool(codes.len(), |row| is_set(self.bit(codes[row]))),
        }
    }

    /// The slot that has `code`, or else the free one where it belongs.
    fn place(&self, code: u64) -> usize {
        let mut place = self.bit(code) >> FILTER_BITS;
        while let [low, high, row] = self.slots[place]
            && row != NONE
            && [low, high] != [code as u32, (code >> 32) as u32]
        {
            place = (place + 1) & (self.slots.len() - 1);
        }
        place
    }

    fn insert(&mut self, code: u64, row: u32) -> u32 {
        let bit = if self.is_direct {
            code as usize
        } else {
            self.bit(code)
        };
        let place = self.place(code);
        self.filter[bit / 64] |= 1 << (bit % 64);
        let first = self.slots[place][2].min(row);
        self.slots[place] = [code as u32, (code >> 32) as u32, first];
        first
    }
}

enum Slots {
    /// The last slot is always free.
    Array(Vec<u32>),
    Table(Table),
}

pub(super) struct Directory {
    coder: Coder,
    slots: Slots,
}

impl Directory {
    /// Bytes held.
    pub fn size(&self) -> usize {
        match &self.slots {
            Slots::Array(slots) => size_of_val(slots.as_slice()),
            Slots::Table(table) => {
                size_of_val(table.slots.as_slice()) + size_of_val(table.filter.as_slice())
            }
        }
    }

    /// The directory of those of so many `rows` that are `valid`, and for each row the first
    /// that has its keys. Unless memory `is_roomy`, it is no larger than a hash table.
    pub fn new(
        keys: &[ArrayRef],
        valid: Option<&NullBuffer>,
        rows: usize,
        is_roomy: bool,
    ) -> Result<(Self, Vec<u32>)> {
        let coder = Coder::new(keys, valid);
        let (codes, _) = coder.codes(keys, rows)?;
        let most = match is_roomy {
            true => SMALL_ARRAY_SLOTS.max(ARRAY_SLOTS_PER_ROW * rows as u64),
            false => 3 * Table::slots_for(rows) as u64,
        };
        let mut slots = match coder {
            Coder::Digits { limit, .. } if limit < most => {
                Slots::Array(vec![NONE; limit as usize + 1])
            }
            Coder::Digits { limit, .. } if is_roomy && limit < most * BITS_PER_SLOT => {
                Slots::Table(Table::new(rows, Some(limit)))
            }
            _ => Slots::Table(Table::new(rows, None)),
        };
        let first = |(code, row): (u64, u32)| match &mut slots {
            _ if valid.is_some_and(|valid| valid.is_null(row as usize)) => NONE,
            Slots::Array(slots) => {
                let slot = &mut slots[code as usize];
                *slot = row.min(*slot);
                *slot
            }
            Slots::Table(table) => table.insert(code, row),
        };
        let firsts = codes.into_iter().zip(0..).map(first).collect();
        Ok((Self { coder, slots }, firsts))
    }

    /// Whether the rows that it finds are sure to have the keys.
    pub fn is_exact(&self) -> bool {
        matches!(self.coder, Coder::Digits { .. })
    }

    /// Each `valid` row whose keys the build side has, with the first row there that has them.
    pub fn find(
        &self,
        keys: &[ArrayRef],
        valid: Option<&NullBuffer>,
        rows: usize,
    ) -> Result<Pairs> {
        let (codes, known) = self.coder.codes(keys, rows)?;
        let valid = NullBuffer::union(valid, known.as_ref()).map(NullBuffer::into_inner);
        let among_valid =
            |rows: BooleanBuffer| valid.as_ref().map_or(rows.clone(), |valid| valid & &rows);
        // Each step is a loop of its own, so that no lookup waits for the one before.
        Ok(match &self.slots {
            Slots::Array(slots) => {
                let last = slots.len() as u64 - 1;
                let partners: Vec<_> = codes
                    .iter()
                    .map(|code| slots[last.min(*code) as usize])
                    .collect();
                let rows = listed(&among_valid(are_found(&partners)));
                Pairs([select(partners, &rows), rows])
            }
            Slots::Table(table) => {
                let rows = listed(&among_valid(table.may_have(&codes)));
                let partner = |row: &u32| table.slots[table.place(codes[*row as usize])][2];
                let partners: Vec<_> = rows.iter().map(partner).collect();
                let found = listed(&are_found(&partners));
                Pairs([select(partners, &found), select(rows, &found)])
            }
        })
    }
}

fn are_found(partners: &[u32]) -> BooleanBuffer {
    BooleanBuffer::collect_bool(partners.len(), |row| partners[row] != NONE)
}

/// The places of the bits that are set.
fn listed(bits: &BooleanBuffer) -> Vec<u32> {
    let count = bits.count_set_bits();
    let mut places = Vec::with_capacity(count);
    match count == bits.len() {
        true => places.extend(0..bits.len() as u32),
        false => places.extend(bits.set_indices_u32()),
    }
    places
}

/// The `values` at some `places`, which ascend.
fn select(values: Vec<u32>, places: &[u32]) -> Vec<u32> {
    match places.len() == values.len() {
        true => values,
        false => places.iter().map(|place| values[*place as usize]).collect(),
    }
}
