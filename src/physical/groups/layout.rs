//! Packs the keys of a row into one number, with as few bits for each as its range needs.

use datafusion::arrow::buffer::NullBuffer;

use super::words::Words;

/// The bits of one key: its distance from `base`, and above that a flag if it can be NULL.
#[derive(Debug, Clone, Copy, Default)]
struct Field {
    base: i64,
    bits: u32,
    has_nulls: bool,
}

impl Field {
    fn width(self) -> u32 {
        self.bits + u32::from(self.has_nulls)
    }

    /// Distances wrap around, so each word has one, whatever the base.
    fn distance(self, word: i64) -> u64 {
        word.wrapping_sub(self.base) as u64
    }

    fn holds(self, distance: u64) -> bool {
        distance & !mask(self.bits) == 0
    }

    /// A field for all the words in `keys`. With `room`, one that has to grow at least
    /// doubles, towards where it was too small, so that it grows only a few times.
    fn widened(self, keys: [&Words; 2], room: bool) -> Self {
        let has_nulls = self.has_nulls || keys.iter().any(|words| words.nulls.is_some());
        let ranges = keys.into_iter().filter_map(Words::range);
        let range = ranges.reduce(|old, new| (old.0.min(new.0), old.1.max(new.1)));
        let Some((low, high)) = range else {
            return Self { has_nulls, ..self };
        };
        let needed = u64::BITS - high.abs_diff(low).leading_zeros();
        let (is_first, missed) = (keys[0].values.is_empty(), keys[1].valid());
        let missed = missed
            .into_iter()
            .find(|word| !self.holds(self.distance(*word)));
        let bits = match missed {
            _ if is_first || !room => needed,
            None => return Self { has_nulls, ..self },
            Some(_) => needed.max(self.bits + 1).min(u64::BITS),
        };
        let spare = mask(bits) - high.abs_diff(low);
        let below = match missed {
            Some(word) if !is_first && word < self.base => spare,
            Some(_) if !is_first => 0,
            _ => spare / 2,
        };
        Self {
            base: low.wrapping_sub_unsigned(below),
            bits,
            has_nulls,
        }
    }
}

/// The lowest `bits` bits.
fn mask(bits: u32) -> u64 {
    !u64::MAX.unbounded_shl(bits)
}

/// One field for each key, the first in the lowest bits.
#[derive(Debug)]
pub(super) struct Layout(Vec<Field>);

impl Layout {
    pub fn new(keys: usize) -> Self {
        Self(vec![Field::default(); keys])
    }

    /// The bits of a code.
    pub fn bits(&self) -> u32 {
        self.0.iter().map(|field| field.width()).sum()
    }

    /// A layout for both the `old` keys, which this one holds, and the `new`, if 64 bits do.
    pub fn widened(&self, old: &[Words], new: &[Words]) -> Option<Self> {
        let layouts = [true, false].into_iter().map(|room| {
            let fields = self.0.iter().zip(old.iter().zip(new));
            Self(
                fields
                    .map(|(field, (old, new))| field.widened([old, new], room))
                    .collect(),
            )
        });
        layouts
            .into_iter()
            .find(|layout| layout.bits() <= u64::BITS)
    }

    /// Sets `codes` to those of the rows of `keys`, and says whether they all have one.
    pub fn pack(&self, keys: &[Words], codes: &mut Vec<u64>) -> bool {
        codes.clear();
        codes.resize(keys.first().map_or(0, |words| words.values.len()), 0);
        let mut shift = 0;
        for (field, Words { values, nulls }) in self.0.iter().zip(keys) {
            let (rows, mut all) = (codes.iter_mut().zip(values.iter()), 0);
            // A field of no bits may lie at bit 64. Its distances are all 0.
            let place = shift % u64::BITS;
            match nulls {
                None => rows.for_each(|(code, word)| {
                    all |= field.distance(*word);
                    *code |= field.distance(*word) << place;
                }),
                Some(_) if !field.has_nulls => return false,
                Some(nulls) => rows.zip(nulls).for_each(|((code, word), is_valid)| {
                    let distance = if is_valid { field.distance(*word) } else { 0 };
                    all |= distance;
                    *code |= (distance | u64::from(!is_valid) << field.bits) << place;
                }),
            }
            if !field.holds(all) {
                return false;
            }
            shift += field.width();
        }
        true
    }

    /// The inverse of [`Self::pack`].
    pub fn unpack(&self, codes: &[u64]) -> Vec<Words> {
        let mut shift = 0;
        let unpack = |field: &Field| {
            let place = shift;
            shift += field.width();
            let own = || codes.iter().map(move |code| code.unbounded_shr(place));
            let is_valid = |own: u64| !field.has_nulls || own >> field.bits & 1 == 0;
            let word = |own: u64| match is_valid(own) {
                true => field.base.wrapping_add_unsigned(own & mask(field.bits)),
                false => 0,
            };
            Words {
                values: own().map(word).collect(),
                nulls: (field.has_nulls).then(|| own().map(is_valid).collect::<NullBuffer>()),
            }
        };
        self.0.iter().map(unpack).collect()
    }
}
