//! Which rows of a table make up its sample.
//!
//! Files are often sorted, so the sample is spread over the whole table. Parquet
//! decodes a page at a time, so it comes from a few blocks, and each block gives
//! several short runs of adjacent rows.

use std::ops::Range;

use datafusion::arrow::record_batch::RecordBatch;

/// Tables up to this size are read whole, which makes the selectivity of a filter on
/// a small dimension exact. It costs about as much as the blocks of a large table.
pub(super) const WHOLE_TABLE_ROWS: usize = 100_000;
pub(super) const BLOCKS: usize = 24;
pub(super) const RUN_ROWS: usize = 128;
pub(super) const RUNS_PER_BLOCK: usize = 8;
pub(super) const SAMPLE_ROWS: usize = BLOCKS * RUNS_PER_BLOCK * RUN_ROWS;
/// Half the rows that common writers put in a page.
const BLOCK_ROWS: usize = 8192;

/// The rows of the pages that one block lies in, where a page index lets the others be skipped.
pub(super) const ROWS_READ_FOR_BLOCK: f64 = 30_000.0;

/// Whether to sample a table of so many `rows` for a query that reads `reach` rows in all.
/// A better plan cannot repay a sample that decodes over twice as many as the query.
pub(super) fn is_worth_sampling(rows: f64, reach: impl FnOnce() -> f64) -> bool {
    rows <= WHOLE_TABLE_ROWS as f64
        || rows.min(BLOCKS as f64 * ROWS_READ_FOR_BLOCK) <= 2.0 * reach()
}

/// The ways to thin out the [`BLOCKS`] places evenly: one in so many is kept.
pub(super) fn steps() -> impl Iterator<Item = usize> {
    (1..=BLOCKS).filter(|step| BLOCKS.is_multiple_of(*step))
}

/// The slices of `batches` that make up their sample.
pub(super) fn thinned(batches: &[&RecordBatch]) -> Vec<RecordBatch> {
    let rows: usize = batches.iter().map(|batch| batch.num_rows()).sum();
    let runs = match rows <= WHOLE_TABLE_ROWS {
        true => std::iter::once(0..rows).collect(),
        false => runs(rows, BLOCKS),
    };
    let (mut start, mut slices) = (0, vec![]);
    for batch in batches {
        let own = within(&runs, start..start + batch.num_rows());
        slices.extend(own.iter().map(|run| batch.slice(run.start, run.len())));
        start += batch.num_rows();
    }
    slices
}

/// The sampled ranges, in order, of `rows` rows that are to give `blocks` blocks.
pub(super) fn runs(rows: usize, blocks: usize) -> Vec<Range<usize>> {
    if rows <= blocks * RUNS_PER_BLOCK * RUN_ROWS {
        return std::iter::once(0..rows).collect();
    }
    let mut runs = vec![];
    let stratum = rows / blocks.max(1);
    let block_rows = stratum.min(BLOCK_ROWS);
    let stride = block_rows / RUNS_PER_BLOCK;
    for block in 0..blocks {
        let start = block * stratum + scatter(block, stratum - block_rows);
        for run in 0..RUNS_PER_BLOCK {
            let start = start + run * stride + scatter(runs.len(), stride - RUN_ROWS);
            runs.push(start..start + RUN_ROWS);
        }
    }
    runs
}

/// An offset up to `max` that is fixed, so that plans are repeatable, and irregular,
/// so that it does not keep step with a cycle in the data.
fn scatter(index: usize, max: usize) -> usize {
    let golden = ((index + 1) as f64 * 0.618_033_988_75).fract();
    (golden * max as f64) as usize
}

/// The parts of `runs` inside `part`, counted from its start.
fn within(runs: &[Range<usize>], part: Range<usize>) -> Vec<Range<usize>> {
    let first = runs.partition_point(|run| run.end <= part.start);
    let overlapping = runs[first..].iter().take_while(|run| run.start < part.end);
    overlapping
        .map(|run| run.start.max(part.start) - part.start..run.end.min(part.end) - part.start)
        .filter(|run| !run.is_empty())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sample_is_bounded_ordered_and_spread() {
        for rows in [WHOLE_TABLE_ROWS + 1, 6_000_000, 6_000_000_000] {
            let runs = runs(rows, BLOCKS);
            assert_eq!(runs.len(), BLOCKS * RUNS_PER_BLOCK);
            assert!(runs.windows(2).all(|pair| pair[0].end <= pair[1].start));
            assert!((rows / 10 * 9..=rows).contains(&runs[runs.len() - 1].end));
        }
    }
}
