//! The values that one key has on the build side of a join, as a bitmap.

use std::fmt::{self, Debug, Formatter};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::{Result, internal_err};
use datafusion::execution::memory_pool::MemoryReservation;

use crate::physical::groups::Words;

/// With this many bits for each key, one absent value in 16 passes at most.
const BITS_PER_KEY: usize = 16;
/// A bit for each number in the range of the keys is exact, and worth this many even for few keys.
const SMALL_RANGE: usize = 1 << 21;

/// Whether values of this type that are equal are also the same in all else.
pub(super) fn is_exact(data_type: &DataType) -> bool {
    data_type.is_integer()
        || data_type.is_decimal()
        || data_type.is_string()
        || (data_type.is_temporal() && !matches!(data_type, DataType::Interval(_)))
}

/// A number for each value: itself if it is one, and else its hash.
fn codes(array: &ArrayRef) -> Result<ScalarBuffer<i64>> {
    let is_number = Words::can_hold(array.data_type()) && !array.data_type().is_string();
    if let Some(words) = is_number.then(|| Words::of(array)).flatten() {
        return Ok(words.values);
    }
    let mut hashes = vec![0; array.len()];
    create_hashes([array], &RandomState::default(), &mut hashes)?;
    Ok(hashes.into_iter().map(u64::cast_signed).collect())
}

#[derive(Clone, Copy)]
enum Place {
    /// A code's distance from `least`. The bit at `span` stands for all codes out of range.
    Distance { least: i64, span: u64 },
    /// The top bits of its hash.
    Hash { shift: u32 },
}

impl Place {
    fn of(self, code: i64) -> usize {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        match self {
            Self::Distance { least, span } => span.min(code.wrapping_sub(least) as u64) as usize,
            Self::Hash { shift } => ((code as u64).wrapping_mul(GOLDEN) >> shift) as usize,
        }
    }
}

struct Bitmap {
    words: Vec<u64>,
    place: Place,
    _memory: MemoryReservation,
}

pub(super) struct Sieve {
    /// The key, for `EXPLAIN`.
    pub name: String,
    data_type: DataType,
    nulls_match: bool,
    bitmap: OnceLock<Bitmap>,
    is_void: AtomicBool,
}

impl Sieve {
    pub fn new(name: String, data_type: DataType, nulls_match: bool) -> Self {
        Self {
            name,
            data_type,
            nulls_match,
            bitmap: OnceLock::new(),
            is_void: AtomicBool::new(false),
        }
    }

    /// Takes all the `keys` there are, if a bitmap of `most_bytes` can stand for them.
    pub fn fill(
        &self,
        keys: &[ArrayRef],
        memory: MemoryReservation,
        most_bytes: usize,
    ) -> Result<()> {
        let words = |array: &ArrayRef| {
            let nulls = array.logical_nulls().filter(|nulls| nulls.null_count() > 0);
            codes(array).map(|values| Words { values, nulls })
        };
        let keys = keys.iter().map(words).collect::<Result<Vec<_>>>()?;
        let count: usize = keys.iter().map(|words| words.values.len()).sum();
        let ranges = keys.iter().filter_map(Words::range);
        let (least, most) = (ranges.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))).unwrap_or((0, 0));
        let hashed = (count * BITS_PER_KEY).next_power_of_two().max(64);
        let exact = hashed.max(SMALL_RANGE.min(most_bytes.saturating_mul(8)));
        let (place, bits) = match most.abs_diff(least).saturating_add(1) {
            span if span < exact as u64 => (Place::Distance { least, span }, span as usize + 1),
            _ => {
                let shift = u64::BITS - hashed.ilog2();
                (Place::Hash { shift }, hashed)
            }
        };
        if bits / 8 > most_bytes || memory.try_grow(bits / 8).is_err() {
            return Ok(());
        }
        let mut words = vec![0; bits.div_ceil(64)];
        for bit in keys.iter().flat_map(Words::valid).map(|key| place.of(key)) {
            words[bit / 64] |= 1 << (bit % 64);
        }
        let _memory = memory;
        self.bitmap.get_or_init(|| Bitmap {
            words,
            place,
            _memory,
        });
        Ok(())
    }

    /// Says that the build side may have other keys from now on.
    pub fn void(&self) {
        self.is_void.store(true, Ordering::SeqCst);
    }

    fn bitmap(&self) -> Option<&Bitmap> {
        (self.bitmap.get()).filter(|_| !self.is_void.load(Ordering::SeqCst))
    }

    pub fn is_ready(&self) -> bool {
        self.bitmap().is_some()
    }

    /// Whether each of `values` may have a partner.
    pub fn may_have(&self, values: &ArrayRef) -> Result<Vec<bool>> {
        let bitmap = self.bitmap();
        let Some(Bitmap { words, place, .. }) =
            bitmap.filter(|_| *values.data_type() == self.data_type)
        else {
            return internal_err!("the keys of {} are not at hand", self.name);
        };
        let is_set = |bit: usize| words[bit / 64] >> (bit % 64) & 1 == 1;
        let mut found = Vec::from_iter(codes(values)?.iter().map(|code| is_set(place.of(*code))));
        if let Some(nulls) = values.logical_nulls() {
            ((!nulls.inner()).set_indices()).for_each(|row| found[row] = self.nulls_match);
        }
        Ok(found)
    }
}

/// The keys are the user's data, and stay out of logs.
impl Debug for Sieve {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sieve").field(&self.name).finish()
    }
}
