//! Finds, in one data page, the keys of just the rows that are asked for.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, not_impl_err};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::Page;

use super::runs::Runs;
use super::values::{Values, damaged};

/// Which rows of a page are not NULL. Only those have a value in it.
struct Validity {
    words: Vec<u64>,
    /// The set bits before each word.
    before: Vec<u32>,
}

impl Validity {
    /// Gives `None` if no row is NULL.
    fn new(levels: Bytes, rows: usize) -> Result<Option<Self>> {
        let words = Runs::new(levels, 1).and_then(|levels| levels.into_bitmap(rows));
        let (words, mut total) = (words.ok_or_else(damaged)?, 0_u32);
        if words.iter().all(|word| *word == u64::MAX) {
            return Ok(None);
        }
        let count = |word: &u64| {
            let after = total.wrapping_add(word.count_ones());
            std::mem::replace(&mut total, after)
        };
        let before = words.iter().map(count).collect();
        Ok(Some(Self { words, before }))
    }

    #[inline]
    fn is_valid(&self, row: usize) -> bool {
        self.words[row / 64] >> (row % 64) & 1 == 1
    }

    /// How many values the rows before `row` have.
    #[inline]
    fn rank(&self, row: usize) -> usize {
        let below = self.words[row / 64] & ((1 << (row % 64)) - 1);
        (self.before[row / 64] + below.count_ones()) as usize
    }

    /// Appends a key for each of `rows`: the next of `keys`, or else `null`.
    fn spread(&self, rows: Range<usize>, mut keys: &[u32], null: u32, out: &mut Vec<u32>) {
        let (start, mut row) = (out.len(), rows.start);
        out.resize(start + rows.len(), null);
        while row < rows.end {
            let count = (rows.end - row).min(64 - row % 64);
            let (mut word, mut used) = (self.words[row / 64] >> (row % 64), 0);
            for slot in &mut out[start + row - rows.start..][..count] {
                let (key, is_valid) = (*keys.get(used).unwrap_or(&null), word & 1 == 1);
                *slot = std::hint::select_unpredictable(is_valid, key, null);
                (word, used) = (word >> 1, used + usize::from(is_valid));
            }
            (keys, row) = (&keys[used..], row + count);
        }
    }
}

pub(super) struct DataPage {
    /// What its keys refer to: the dictionary, or the page's own values.
    pub values: Arc<Values>,
    /// `None` for a page of plain values, whose keys count up.
    keys: Option<Runs>,
    validity: Option<Validity>,
    /// How many of its rows have a value.
    count: usize,
}

impl DataPage {
    /// `page` must have so many `rows`. `plain` decodes a number of plain values.
    pub fn new(
        page: Page,
        rows: usize,
        is_nullable: bool,
        dictionary: Option<&Arc<Values>>,
        plain: impl FnOnce(&Bytes, usize) -> Result<Values>,
    ) -> Result<Self> {
        let (encoding, mut data) = (page.encoding(), page.buffer().clone());
        let mut cut = |bytes: usize| match bytes <= data.len() {
            true => Ok(data.split_to(bytes)),
            false => Err(damaged()),
        };
        let levels = match page {
            _ if page.num_values() as usize != rows => return not_impl_err!("a repeated column"),
            Page::DataPage { .. } if !is_nullable => None,
            Page::DataPage {
                def_level_encoding: Encoding::RLE,
                ..
            } => {
                let length = cut(4)?.first_chunk().copied().map_or(0, u32::from_le_bytes);
                Some(cut(length as usize)?)
            }
            Page::DataPageV2 {
                def_levels_byte_len: length,
                rep_levels_byte_len: 0,
                ..
            } => Some(cut(length as usize)?).filter(|_| is_nullable),
            _ => return not_impl_err!("levels that are not in runs"),
        };
        let validity = levels.map_or(Ok(None), |levels| Validity::new(levels, rows))?;
        let count = validity.as_ref().map_or(rows, |valid| valid.rank(rows));
        let (values, keys) = match (encoding, dictionary) {
            (Encoding::PLAIN, _) => (Arc::new(plain(&data, count)?), None),
            (Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY, Some(dictionary)) => {
                let width = data.first().copied().unwrap_or(0);
                let keys = Runs::new(data.slice(data.len().min(1)..), width).ok_or_else(damaged)?;
                (Arc::clone(dictionary), Some(keys))
            }
            _ => return not_impl_err!("a page in the encoding {encoding}"),
        };
        Ok(Self {
            values,
            keys,
            validity,
            count,
        })
    }

    /// Appends the key of each of `rows`, which come after all that were read before.
    pub fn read(&mut self, rows: Range<usize>, out: &mut Vec<u32>) -> Result<()> {
        let null = self.values.null_key();
        let mut read = |places: Range<usize>, out: &mut Vec<u32>| {
            let start = out.len();
            match &mut self.keys {
                Some(keys) => keys.read(places, out).ok_or_else(damaged)?,
                None => out.extend(places.start as u32..places.end as u32),
            }
            verify(&out[start..], null)
        };
        let Some(validity) = &self.validity else {
            return read(rows, out);
        };
        let mut keys = vec![];
        read(
            validity.rank(rows.start)..validity.rank(rows.end),
            &mut keys,
        )?;
        validity.spread(rows, &keys, null, out);
        Ok(())
    }

    /// The same for the rows that lie at some ascending `offsets` from row `first`.
    pub fn pick(&mut self, first: usize, offsets: &[u32], out: &mut Vec<u32>) -> Result<()> {
        let (start, null) = (out.len(), self.values.null_key());
        let rows = offsets.iter().map(|offset| first + *offset as usize);
        match (&self.validity, self.count.checked_sub(1)) {
            (_, None) => {
                out.resize(start + offsets.len(), null);
                return Ok(());
            }
            (None, _) => out.extend(rows.clone().map(|row| row as u32)),
            // A NULL first takes the key of a neighbour, which spares the loops a branch.
            (Some(valid), Some(last)) => {
                out.extend(rows.clone().map(|row| valid.rank(row).min(last) as u32));
            }
        }
        let keys = &mut out[start..];
        if let Some(runs) = &mut self.keys {
            runs.pick(keys).ok_or_else(damaged)?;
        }
        verify(keys, null)?;
        if let Some(valid) = &self.validity {
            for (key, row) in keys.iter_mut().zip(rows) {
                *key = std::hint::select_unpredictable(valid.is_valid(row), *key, null);
            }
        }
        Ok(())
    }
}

/// Fails unless each of `keys` refers to one of so many `values`.
fn verify(keys: &[u32], values: u32) -> Result<()> {
    // Without an early exit, the loop is vectorized.
    match keys.iter().fold(false, |any, key| any | (*key >= values)) {
        true => Err(damaged()),
        false => Ok(()),
    }
}
