//! The index of the build side for one branch, and the search of it for one probe batch.

use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;

use super::branch::{Branch, Settler};
use super::condition::{BUILD, PROBE, Pairs, truths};
use super::directory::{Directory, NONE};
use super::ranks::Rank;
use super::sorted::Sorted;
use crate::physical::batches::evaluate;

/// An estimate of the rows a key from which sorting and searching beats testing each pair.
const ROWS_TO_SORT: usize = 8;

/// What a branch needs to know of the rows of one input.
struct Values {
    keys: Vec<ArrayRef>,
    /// A pair passes a bound if the rank of its build row is at most that of its probe row.
    ranks: [Vec<Rank>; 2],
    /// The rows that can pass at all.
    valid: Option<NullBuffer>,
}

impl Values {
    fn new(branch: &Branch, side: usize, batch: &RecordBatch) -> Result<Self> {
        let keys = evaluate(branch.keys.iter().map(|key| &key.values[side]), batch)?;
        let mut values = Self {
            keys: vec![],
            ranks: Default::default(),
            valid: None,
        };
        for (key, array) in branch.keys.iter().zip(&keys) {
            values.restrict(array.logical_nulls().filter(|_| !key.nulls_match));
        }
        for filter in &branch.filters[side] {
            values.restrict(Some(truths(filter, batch)?.into()));
        }
        Ok(Self { keys, ..values })
    }

    fn restrict(&mut self, valid: Option<NullBuffer>) {
        self.valid = NullBuffer::union(self.valid.as_ref(), valid.as_ref());
    }

    fn add_ranks(&mut self, branch: &Branch, side: usize, batch: &RecordBatch) -> Result<()> {
        for (index, bound) in branch.bounds.iter().enumerate() {
            let (mut ranks, valid) = bound.terms[side].ranks(batch, bound.lower == side)?;
            let flip = if bound.lower == BUILD { 0 } else { !0 };
            let step = Rank::from(bound.is_strict && side == PROBE);
            ranks
                .iter_mut()
                .for_each(|rank| *rank = (*rank ^ flip).saturating_sub(step));
            self.ranks[index] = ranks;
            self.restrict(valid);
        }
        self.ranks[1].resize(batch.num_rows(), 0);
        Ok(())
    }
}

/// The rows of each key, which is known by its first row.
struct Lists {
    /// The rows of key `k` are at `starts[k]..starts[k + 1]` in `order`.
    starts: Vec<u32>,
    order: Vec<u32>,
    sorted: Option<Sorted>,
}

impl Lists {
    fn new(firsts: &[u32]) -> Self {
        let listed = || (0..).zip(firsts).filter(|(_, first)| **first != NONE);
        let mut starts = vec![0_u32; firsts.len() + 2];
        listed().for_each(|(_, first)| starts[*first as usize + 2] += 1);
        (1..starts.len()).for_each(|key| starts[key] += starts[key - 1]);
        let mut order = vec![0; starts[firsts.len() + 1] as usize];
        for (row, first) in listed() {
            let next = &mut starts[*first as usize + 1];
            order[*next as usize] = row;
            *next += 1;
        }
        Self {
            starts,
            order,
            sorted: None,
        }
    }

    fn of(&self, key: u32) -> Range<usize> {
        self.starts[key as usize] as usize..self.starts[key as usize + 1] as usize
    }
}

pub(super) struct Index {
    directory: Directory,
    /// `None` if no two rows share their keys.
    lists: Option<Lists>,
    /// How many different keys there are.
    pub keys: usize,
}

impl Index {
    /// With `force`, it sorts however few rows a key has.
    pub fn new(
        branch: &Branch,
        batch: &RecordBatch,
        memory: &MemoryReservation,
        is_roomy: bool,
        force: bool,
    ) -> Result<Self> {
        let (rows, mut values) = (batch.num_rows(), Values::new(branch, BUILD, batch)?);

        let (directory, mut firsts) =
            Directory::new(&values.keys, values.valid.as_ref(), rows, is_roomy)?;
        memory.try_grow(directory.size())?;
        let keys = (0..)
            .zip(&firsts)
            .filter(|(row, first)| row == *first)
            .count();
        let listed = firsts.iter().filter(|first| **first != NONE).count();
        let sorts = !branch.bounds.is_empty() && (force || listed >= keys * ROWS_TO_SORT);
        if listed == keys && !sorts {
            return Ok(Self {
                directory,
                lists: None,
                keys,
            });
        }
        memory
            .try_grow(rows * (2 * size_of::<u32>() + usize::from(sorts) * Sorted::BYTES_PER_ROW))?;
        if sorts {
            values.add_ranks(branch, BUILD, batch)?;
            if let Some(valid) = &values.valid {
                (!valid.inner())
                    .set_indices()
                    .for_each(|row| firsts[row] = NONE);
            }
        }
        let mut lists = Lists::new(&firsts);
        let groups = lists
            .starts
            .windows(2)
            .map(|ends| ends[0] as usize..ends[1] as usize);
        lists.sorted = sorts.then(|| Sorted::new(&mut lists.order, groups, &values.ranks));
        Ok(Self {
            directory,
            lists: Some(lists),
            keys,
        })
    }

    fn sorted(&self) -> Option<&Sorted> {
        self.lists.as_ref()?.sorted.as_ref()
    }

    pub fn search(&self, branch: &Branch, batch: &RecordBatch) -> Result<Search> {
        let mut values = Values::new(branch, PROBE, batch)?;
        let is_bounded = self.sorted().is_some() && values.add_ranks(branch, PROBE, batch).is_ok();
        if self.sorted().is_some() && !is_bounded {
            // A bound fails on some row, which may have no partner. All rows of a key pass.
            values.ranks = [(); 2].map(|()| vec![Rank::MAX; batch.num_rows()]);
        }
        let valid = values.valid.as_ref().filter(|valid| valid.null_count() > 0);
        Ok(Search {
            hits: self.directory.find(&values.keys, valid, batch.num_rows())?,
            ranks: values.ranks,
            is_bounded,
            has_exact_keys: self.directory.is_exact(),
            next: 0,
            places: 0..0,
        })
    }
}

/// Which pairs a join needs, if no test is left to make on them.
#[derive(Clone, Copy)]
pub(super) enum Wanted<'a> {
    All,
    /// One for each probe row that has any.
    OnePerProbeRow,
    /// One for each build row that has any, unless this says that it had one already.
    OnePerBuildRow(&'a dyn Fn(u32) -> bool),
}

/// The pairs of one probe batch that have yet to be returned.
pub(super) struct Search {
    /// The key of each probe row that has one.
    hits: Pairs,
    ranks: [Vec<Rank>; 2],
    is_bounded: bool,
    has_exact_keys: bool,
    next: usize,
    /// The rest of the rows for the hit before `next`.
    places: Range<usize>,
}

impl Search {
    /// Whether the pairs that it finds are sure to pass the conjuncts that `settler` stands for.
    pub fn settles(&self, settler: Settler) -> bool {
        match settler {
            Settler::Keys => self.has_exact_keys,
            Settler::Bounds => self.is_bounded,
            Settler::Filters => true,
            Settler::Nothing => false,
        }
    }

    /// Up to `most` pairs, in the order of their probe rows, or one for each row of the batch.
    pub fn next(&mut self, index: &Index, most: usize, wanted: Wanted) -> Option<Pairs> {
        let lists = match (&index.lists, wanted) {
            (Some(lists), _) if lists.sorted.is_some() => lists,
            (None, _) | (_, Wanted::OnePerProbeRow) => {
                return Some(std::mem::take(&mut self.hits)).filter(|hits| hits.len() > 0);
            }
            (Some(lists), _) => lists,
        };
        let mut pairs = Pairs::default();
        let mut last_key = NONE;
        while pairs.len() < most {
            if self.places.is_empty() {
                let Some(&key) = self.hits.0[BUILD].get(self.next) else {
                    break;
                };
                let row = self.hits.0[PROBE][self.next] as usize;
                self.next += 1;
                self.places = match (&lists.sorted, wanted) {
                    (Some(sorted), _) => {
                        sorted.narrow(lists.of(key), [0, 1].map(|bound| self.ranks[bound][row]))
                    }
                    (None, Wanted::OnePerBuildRow(is_done)) if key == last_key || is_done(key) => {
                        0..0
                    }
                    (None, _) => lists.of(key),
                };
                last_key = key;
                continue;
            }
            let (row, room) = (self.hits.0[PROBE][self.next - 1], most - pairs.len());
            let run = match (&lists.sorted, wanted) {
                (Some(_), Wanted::OnePerProbeRow) => {
                    let first = std::mem::take(&mut self.places).start;
                    first..first + 1
                }
                (Some(sorted), _) => {
                    sorted.next_run(&mut self.places, self.ranks[1][row as usize], room)
                }
                (None, _) => {
                    let start = self.places.start;
                    self.places.start += room.min(self.places.len());
                    start..self.places.start
                }
            };
            match &lists.order[run] {
                [only] => pairs.push(*only, row),
                rows => {
                    pairs.0[BUILD].extend_from_slice(rows);
                    pairs.0[PROBE].extend(std::iter::repeat_n(row, rows.len()));
                }
            }
        }
        Some(pairs).filter(|pairs| pairs.len() > 0)
    }
}
