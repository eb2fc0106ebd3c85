//! Finds the rows whose two ranks are both at most those of a query.
//!
//! The rows of each key are sorted by the first rank, so those that pass it come first. Among
//! them, the least second rank of each block of rows lets the search skip the blocks that fail.
//! One huge interval then costs each query one step, not a scan of all the rows after it.

use std::ops::Range;

use super::ranks::Rank;

/// Each level has the least of this power of two of the level below.
const BLOCK_BITS: usize = 3;

pub(super) struct Sorted {
    first: Vec<Rank>,
    /// The least second rank of the key's rows so far.
    least: Vec<Rank>,
    /// The second ranks, and then the least of ever larger blocks.
    levels: Vec<Vec<Rank>>,
}

impl Sorted {
    pub const BYTES_PER_ROW: usize = 7 * size_of::<Rank>() / 2;

    /// Sorts each of the `groups` of `order`, which lists rows, by their `ranks`.
    pub fn new(
        order: &mut [u32],
        groups: impl Iterator<Item = Range<usize>>,
        ranks: &[Vec<Rank>; 2],
    ) -> Self {
        let mut least = Vec::with_capacity(order.len());
        for group in groups {
            order[group.clone()].sort_unstable_by_key(|row| ranks[0][*row as usize]);
            least.extend(order[group].iter().scan(Rank::MAX, |least, row| {
                *least = ranks[1][*row as usize].min(*least);
                Some(*least)
            }));
        }
        let [first, second] = ranks
            .each_ref()
            .map(|ranks| order.iter().map(|row| ranks[*row as usize]).collect());
        let above = |level: &Vec<Rank>| {
            let blocks = level.chunks(1 << BLOCK_BITS);
            (blocks.len() > 1).then(|| {
                blocks
                    .filter_map(|block| block.iter().copied().min())
                    .collect()
            })
        };
        let levels = std::iter::successors(Some(second), above).collect();
        Self {
            first,
            least,
            levels,
        }
    }

    /// The part of `group` from its first to its last row that may pass `query`.
    pub fn narrow(&self, group: Range<usize>, query: [Rank; 2]) -> Range<usize> {
        let end = self.first[group.clone()].partition_point(|rank| *rank <= query[0]);
        let start = self.least[group.clone()].partition_point(|rank| *rank > query[1]);
        group.start + start..group.start + end
    }

    /// Takes from the front of `places` the next run of at most `most` rows that pass `limit`,
    /// the query's second rank.
    pub fn next_run(&self, places: &mut Range<usize>, limit: Rank, most: usize) -> Range<usize> {
        while places.start < places.end && self.levels[0][places.start] > limit {
            let fails = |(height, level): &(usize, &Vec<Rank>)| {
                let bits = height * BLOCK_BITS;
                places.start.trailing_zeros() as usize >= bits
                    && level[places.start >> bits] > limit
            };
            let height = self
                .levels
                .iter()
                .enumerate()
                .skip(1)
                .take_while(fails)
                .count();
            places.start = places.end.min(places.start + (1 << (height * BLOCK_BITS)));
        }
        let (start, ahead) = (places.start, &self.levels[0][places.clone()]);
        places.start += ahead
            .iter()
            .take(most)
            .take_while(|rank| **rank <= limit)
            .count();
        start..places.start
    }
}
