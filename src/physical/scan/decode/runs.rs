//! Parquet's hybrid of repeated and bit-packed numbers, which holds dictionary keys and NULLs.

use std::ops::Range;

use bytes::Bytes;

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

/// Reads the numbers of one page, from front to back. Its methods give `None` if the page ends
/// before they do.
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
    pub fn new(data: Bytes, width: u8) -> Option<Self> {
        (u32::from(width) <= u32::BITS).then(|| Self {
            data,
            width: width.into(),
            next: 0,
            run: Run::Repeated(0),
            span: 0..0,
        })
    }

    #[inline(always)]
    fn header(&mut self) -> Option<usize> {
        let (mut header, mut shift) = (0, 0);
        while shift < u32::BITS {
            let byte = *self.data.get(self.next)?;
            self.next += 1;
            header |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(header);
            }
            shift += 7;
        }
        None
    }

    #[inline(always)]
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
    #[inline(always)]
    fn seek(&mut self, place: usize) -> Option<()> {
        while place >= self.span.end {
            self.advance()?;
        }
        Some(())
    }

    fn mask(&self) -> u32 {
        ((1_u64 << self.width) - 1) as u32
    }

    /// The 57 bits or more from `bit` on, with zeros past the end.
    #[inline(always)]
    fn bits(&self, bit: usize) -> u64 {
        let rest = self.data.get(bit / 8..).unwrap_or_default();
        let word = match rest.first_chunk() {
            Some(word) => u64::from_le_bytes(*word),
            None => (rest.iter()).rfold(0, |word, byte| word << 8 | u64::from(*byte)),
        };
        word >> (bit % 8)
    }

    #[inline(always)]
    fn number(&self, bit: usize) -> u32 {
        self.bits(bit) as u32 & self.mask()
    }

    /// Appends the numbers at `places`, which come after all that were read before.
    pub fn read(&mut self, places: Range<usize>, out: &mut Vec<u32>) -> Option<()> {
        let (start, mut place) = (out.len(), places.start);
        // Whole groups are written, so that short runs need no loop of their own.
        out.resize(start + places.len() + 2 * GROUP, 0);
        while place < places.end {
            self.seek(place)?;
            let count = places.end.min(self.span.end) - place;
            let rest = &mut out[start + place - places.start..];
            match self.run {
                Run::Repeated(number) => {
                    let blocks = rest.as_chunks_mut::<{ 2 * GROUP }>().0;
                    blocks[..count.div_ceil(2 * GROUP)].fill([number; 2 * GROUP]);
                }
                Run::Packed(offset) => self.unpack(offset, place - self.span.start, count, rest),
            }
            place += count;
        }
        out.truncate(start + places.len());
        Some(())
    }

    /// Writes `count` numbers of the run at `offset` from its `first` on, and perhaps a few more.
    #[inline(always)]
    fn unpack(&self, offset: usize, first: usize, count: usize, out: &mut [u32]) {
        let (width, mask, mut done) = (self.width, self.mask(), 0);
        while done < count {
            let place = first + done;
            let group = self.data.get(offset + place / GROUP * width..);
            let group = group.and_then(<[u8]>::first_chunk);
            match group.zip(out[done..].first_chunk_mut::<GROUP>()) {
                Some((group, numbers)) if place.is_multiple_of(GROUP) => {
                    for (index, number) in numbers.iter_mut().enumerate() {
                        *number = lane(group, index * width) & mask;
                    }
                    done += GROUP;
                }
                _ => {
                    out[done] = self.number(offset * 8 + place * width);
                    done += 1;
                }
            }
        }
    }

    /// Replaces each of `places`, which do not descend, by the number there.
    pub fn pick(&mut self, places: &mut [u32]) -> Option<()> {
        for place in places {
            self.seek(*place as usize)?;
            *place = match self.run {
                Run::Repeated(number) => number,
                Run::Packed(offset) => {
                    self.number(offset * 8 + (*place as usize - self.span.start) * self.width)
                }
            };
        }
        Some(())
    }

    /// The first `count` numbers, which have one bit each, as words. Any other bits are set.
    pub fn into_bitmap(mut self, count: usize) -> Option<Vec<u64>> {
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
        Some(words)
    }
}

/// The bits of `group` from `bit` on. The remainder tells the compiler that they are in bounds.
#[inline(always)]
fn lane(group: &[u8; GROUP_BYTES], bit: usize) -> u32 {
    let word = group[bit / 8 % 32..].first_chunk().copied();
    (u64::from_le_bytes(word.unwrap_or_default()) >> (bit % 8)) as u32
}
