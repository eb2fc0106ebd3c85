//! Finds, for the keys of a row, the first row of the build side that has them.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::buffer::NullBuffer;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::utils::normalize_float_zero;
use datafusion::common::{Result, internal_datafusion_err};

use super::condition::Pairs;
use crate::physical::groups::Words;

/// Stands for no row.
pub(super) const NONE: u32 = u32::MAX;
/// An array with this many slots fits in a core's cache, whatever it holds.
const SMALL_ARRAY: u64 = 1 << 17;
/// A larger one may have this many slots a row, which is the memory of a hash table.
const SLOTS_PER_ROW: u64 = 8;
/// The bits a slot of the filter before a hash table. At most one absent key in 16 passes.
const FILTER_BITS: u32 = 3;

/// One key as a digit of a code: its distance from `least`, with `span` itself for a NULL.
struct Digit {
    least: i64,
    span: u64,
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
    fn new(keys: &[ArrayRef]) -> Self {
        let mut limit = 1_u64;
        let digits = keys.iter().map(|key| {
            let is_number = Words::can_hold(key.data_type()) && !key.data_type().is_string();
            let words = is_number.then(|| Words::of(key))??;
            let (least, most) = words.range().unwrap_or_default();
            let (span, weight) = (most.abs_diff(least).checked_add(1)?, limit);
            limit = limit.checked_mul(span.checked_add(1)?)?;
            Some(Digit {
                least,
                span,
                weight,
            })
        });
        match digits.collect() {
            Some(digits) => Self::Digits { digits, limit },
            None => Self::Hash(RandomState::default()),
        }
    }

    fn codes(&self, keys: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
        let mut codes = vec![0; rows];
        let (digits, limit) = match self {
            Self::Digits { digits, limit } => (digits, *limit),
            Self::Hash(state) => {
                create_hashes(keys.iter().map(normalize_float_zero), state, &mut codes)?;
                return Ok(codes);
            }
        };
        for (
            key,
            Digit {
                least,
                span,
                weight,
            },
        ) in keys.iter().zip(digits)
        {
            let words =
                Words::of(key).ok_or_else(|| internal_datafusion_err!("a key changed its type"))?;
            let nulls = words
                .nulls
                .iter()
                .flat_map(|nulls| Vec::from_iter((!nulls.inner()).set_indices()));
            let of_nulls: Vec<_> = nulls
                .map(|row| (row, codes[row].saturating_add(span * weight)))
                .collect();
            for (code, word) in codes.iter_mut().zip(words.values.iter()) {
                let distance = word.wrapping_sub(*least) as u64;
                let digit = if distance < *span {
                    distance.wrapping_mul(*weight)
                } else {
                    limit
                };
                *code = code.saturating_add(digit);
            }
            of_nulls
                .into_iter()
                .for_each(|(row, code)| codes[row] = code);
        }
        Ok(codes)
    }
}

/// An open hash table, behind a filter that is small enough to stay in the cache.
struct Table {
    filter: Vec<u64>,
    /// A code and its row, as three halves so that a slot takes 12 bytes.
    slots: Vec<[u32; 3]>,
    /// The top bits of a hash are its place in the filter.
    shift: u32,
}

impl Table {
    fn slots_for(rows: usize) -> usize {
        (rows + rows / 2).next_power_of_two().max(64)
    }

    fn new(rows: usize) -> Self {
        let slots = Self::slots_for(rows);
        Self {
            filter: vec![0; (slots << FILTER_BITS) / 64],
            slots: vec![[0, 0, NONE]; slots],
            shift: u64::BITS - slots.ilog2() - FILTER_BITS,
        }
    }

    fn bit(&self, code: u64) -> usize {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let mixed = code.wrapping_mul(GOLDEN);
        ((mixed ^ mixed >> 32).wrapping_mul(GOLDEN) >> self.shift) as usize
    }

    fn may_have(&self, code: u64) -> bool {
        let bit = self.bit(code);
        self.filter[bit / 64] >> (bit % 64) & 1 == 1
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
        let (bit, place) = (self.bit(code), self.place(code));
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
    /// The most bytes that a directory of so many rows takes.
    pub fn size(rows: usize) -> usize {
        13 * Table::slots_for(rows)
    }

    /// The directory of those of so many `rows` that are `valid`, and for each row the first
    /// that has its keys. With `is_roomy` it may take up to 512 kB more than [`Self::size`].
    pub fn new(
        keys: &[ArrayRef],
        valid: Option<&NullBuffer>,
        rows: usize,
        is_roomy: bool,
    ) -> Result<(Self, Vec<u32>)> {
        let coder = Coder::new(keys);
        let codes = coder.codes(keys, rows)?;
        let most = match is_roomy {
            true => SMALL_ARRAY.max(SLOTS_PER_ROW * rows as u64),
            false => (Self::size(rows) / size_of::<u32>()) as u64,
        };
        let mut slots = match coder {
            Coder::Digits { limit, .. } if limit < most => {
                Slots::Array(vec![NONE; limit as usize + 1])
            }
            _ => Slots::Table(Table::new(rows)),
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
        let codes = self.coder.codes(keys, rows)?;
        let rows = match valid {
            Some(valid) => valid.inner().set_indices_u32().collect(),
            None => (0..rows as u32).collect(),
        };
        let code = |row: u32| codes[row as usize];
        Ok(match &self.slots {
            Slots::Array(slots) => {
                let last = slots.len() as u64 - 1;
                found(rows, |row| slots[code(row).min(last) as usize])
            }
            Slots::Table(table) => {
                let Pairs([_, likely]) =
                    found(rows, |row| if table.may_have(code(row)) { 0 } else { NONE });
                found(likely, |row| table.slots[table.place(code(row))][2])
            }
        })
    }
}

/// The `rows` that have a `partner`, with it. The loop has no branch to mispredict.
fn found(mut rows: Vec<u32>, partner: impl Fn(u32) -> u32) -> Pairs {
    let (mut partners, mut count) = (vec![0; rows.len()], 0);
    for index in 0..rows.len() {
        let (row, other) = (rows[index], partner(rows[index]));
        (rows[count], partners[count]) = (row, other);
        count += usize::from(other != NONE);
    }
    rows.truncate(count);
    partners.truncate(count);
    Pairs([partners, rows])
}
