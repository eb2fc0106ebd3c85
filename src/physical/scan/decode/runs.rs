//! Parquet's hybrid of repeated and bit-packed numbers, which holds dictionary keys and NULLs.

use std::ops::Range;

use bytes::Bytes;
use datafusion::common::{Result, exec_datafusion_err};

/// Numbers are packed in groups of eight.
const GROUP: usize = 8;
/// A group of the widest numbers, and room to load a whole word at its last.
const GROUP_BYTES: usize = 40;

#[derive(Clone, Copy)]
enum Run {
    Repeated(u32),
    /// The offset of its first byte.
    Packed(usize),
}

/// Reads the numbers of one page, from front to back.
pub(super) struct Runs {
    data: Bytes,
    /// The bits of a number.
    width: usize,
    /// The offset of the next run's header.
    next: usize,
    run: Run,
    /// Which of the numbers `run` holds.
    span: Range<usize>,
}

impl Runs {
    pub fn new(data: Bytes, width: u8) -> Result<Self> {
        match u32::from(width) <= u32::BITS {
            true => Ok(Self {
                data,
                width: width.into(),
                next: 0,
                run: Run::Repeated(0),
                span: 0..0,
            }),
            false => Err(exec_datafusion_err!("a page has keys of {width} bits")),
        }
    }

    fn header(&mut self) -> Option<usize> {
        let mut header = 0;
        for shift in (0..u32::BITS).step_by(7) {
            let byte = *self.data.get(self.next)?;
            self.next += 1;
            header |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(header);
            }
        }
        None
    }

    fn advance(&mut self) -> Option<()> {
        let header = self.header()?;
        let (start, left) = (self.next, self.data.len() - self.next);
        let mut count = header >> 1;
        if header & 1 == 0 {
            self.next += Some(self.width.div_ceil(8)).filter(|bytes| *bytes <= left)?;
            self.run = Run::Repeated(self.number(start * 8));
        } else {
            let bytes = count.checked_mul(self.width)?;
            // Some writers cut the last group short.
            count = match bytes <= left {
                true => count.checked_mul(GROUP)?,
                false => left * 8 / self.width,
            };
            (self.run, self.next) = (Run::Packed(start), start + bytes.min(left));
        }
        self.span = self.span.end..self.span.end.checked_add(count)?;
        Some(())
    }

    /// Goes on to the run that holds number `place`.
    #[inline]
    fn seek(&mut self, place: usize) -> Result<()> {
        while place >= self.span.end {
            if self.advance().is_none() {
                return Err(exec_datafusion_err!("a page ends before its values do"));
            }
        }
        Ok(())
    }

    fn mask(&self) -> u32 {
        ((1_u64 << self.width) - 1) as u32
    }

    /// The 57 bits or more from `bit` on, with zeros past the end.
    #[inline]
    fn bits(&self, bit: usize) -> u64 {
        let rest = self.data.get(bit / 8..).unwrap_or_default();
        let word = match rest.first_chunk() {
            Some(word) => u64::from_le_bytes(*word),
            None => (rest.iter()).rfold(0, |word, byte| word << 8 | u64::from(*byte)),
        };
        word >> (bit % 8)
    }

    #[inline]
    fn number(&self, bit: usize) -> u32 {
        self.bits(bit) as u32 & self.mask()
    }

    /// Appends the numbers at `places`, which come after all that were read before.
    pub fn read(&mut self, mut places: Range<usize>, out: &mut Vec<u32>) -> Result<()> {
        let (width, mask) = (self.width, self.mask());
        let lanes: [_; GROUP] = std::array::from_fn(|lane| lane * width);
        out.reserve(places.len());
        while !places.is_empty() {
            self.seek(places.start)?;
            let mut at = places.start - self.span.start;
            places.start = places.end.min(self.span.end);
            let end = places.start - self.span.start;
            let offset = match self.run {
                Run::Repeated(number) => {
                    out.resize(out.len() + end - at, number);
                    continue;
                }
                Run::Packed(offset) => offset,
            };
            while at < end {
                let rest = self.data.get(offset + at / GROUP * width..);
                match rest.and_then(<[u8]>::first_chunk) {
                    Some(group) if at % GROUP == 0 && at + GROUP <= end => {
                        out.extend_from_slice(&lanes.map(|bit| lane(group, bit) & mask));
                        at += GROUP;
                    }
                    _ => {
                        out.push(self.number(offset * 8 + at * width));
                        at += 1;
                    }
                }
            }
        }
        Ok(())
    }

    /// Replaces each of `places`, which do not descend, by the number there.
    pub fn pick(&mut self, places: &mut [u32]) -> Result<()> {
        for place in places {
            self.seek(*place as usize)?;
            *place = match self.run {
                Run::Repeated(number) => number,
                Run::Packed(offset) => {
                    self.number(offset * 8 + (*place as usize - self.span.start) * self.width)
                }
            };
        }
        Ok(())
    }

    /// The first `count` numbers, which have one bit each, as words. Any other bits are set.
    pub fn into_bitmap(mut self, count: usize) -> Result<Vec<u64>> {
        const STEP: usize = 56;
        let mut words = vec![u64::MAX; count / 64 + 2];
        while self.span.end < count {
            self.seek(self.span.end)?;
            if matches!(self.run, Run::Repeated(1)) {
                continue;
            }
            let (mut bit, end) = (self.span.start, self.span.end.min(count));
            while bit < end {
                let own = match self.run {
                    Run::Repeated(_) => 0,
                    Run::Packed(offset) => self.bits(offset * 8 + bit - self.span.start),
                };
                let clear = u128::from(!own & ((1 << STEP.min(end - bit)) - 1)) << (bit % 64);
                words[bit / 64] &= !(clear as u64);
                words[bit / 64 + 1] &= !((clear >> 64) as u64);
                bit += STEP;
            }
        }
        Ok(words)
    }
}

/// The bits of `group` from `bit` on. The remainder tells the compiler that they are in bounds.
#[inline]
fn lane(group: &[u8; GROUP_BYTES], bit: usize) -> u32 {
    let word = group[bit / 8 % 32..].first_chunk().copied();
    (u64::from_le_bytes(word.unwrap_or_default()) >> (bit % 8)) as u32
}
