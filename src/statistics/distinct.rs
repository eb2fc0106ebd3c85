//! From the distinct values of a sample to those of its table.

use datafusion::common::HashMap;

use super::layout::BLOCKS;

/// A share counts as measured once this many runs or rows bear on it.
pub(super) const ENOUGH_EVIDENCE: usize = 8;

/// Scales up the distinct values of a sample, given as (run, hash), that is `share` of a table.
///
/// The values not seen are estimated from those seen once and twice (Chao's estimator,
/// for a finite table), which a few very common values do not upset. Adjacent rows are
/// not independent draws, so repeats within a run count once.
pub(super) fn estimate_distinct(values: impl Iterator<Item = (usize, u64)>, share: f64) -> f64 {
    // For each value: the last run it was seen in, and in how many runs.
    let mut seen = HashMap::<u64, (usize, usize)>::with_capacity(BLOCKS * 1024);
    let (mut rows, mut draws, mut changes, mut previous) = (0.0, 0.0, 0.0, None);
    let mut recurs = false;
    for (run, hash) in values {
        rows += 1.0;
        let entry = seen.entry(hash).or_insert((usize::MAX, 0));
        if entry.0 != run {
            recurs |= run.saturating_sub(entry.0) > 1;
            *entry = (run, entry.1 + 1);
            draws += 1.0;
        }
        if previous.is_some_and(|(old_run, old_hash)| old_run == run && old_hash != hash) {
            changes += 1.0;
        }
        previous = Some((run, hash));
    }
    let distinct = seen.len() as f64;
    if seen.is_empty() {
        return 0.0;
    }
    let [once, twice] = [1, 2].map(|runs| seen.values().filter(|(_, n)| *n == runs).count() as f64);
    let unseen = once * once / (2.0 * twice + once * share / (1.0 - share)).max(f64::MIN_POSITIVE);
    let estimate = distinct + unseen;
    // A table has no more values than places where the value changes, and a sorted one
    // has just as many. Those can be counted where runs have many rows and few changes.
    let by_changes = distinct.max(changes / share);
    match changes < draws / 2.0 && rows > draws * ENOUGH_EVIDENCE as f64 {
        true if recurs => estimate.min(by_changes),
        true => by_changes,
        false => estimate,
    }
}

#[cfg(test)]
mod tests {
    use super::super::layout::{self, RUN_ROWS};
    use super::*;

    #[test]
    fn distinct_counts_hold_for_scattered_sorted_and_unique_values() {
        let rows = 6_000_000;
        let scattered = |row: usize| {
            (row as u64)
                .wrapping_mul(0x9E37_79B9_7F4A_7C15)
                .swap_bytes()
        };
        let cases: [(f64, &dyn Fn(usize) -> u64); 4] = [
            (1e4, &|row| {
                scattered(row)
                    .wrapping_mul(0xD6E8_FEB8_6659_FD93)
                    .swap_bytes()
                    % 10_000
            }),
            (1.5e6, &|row| row as u64 / 4),
            (6e3, &|row| row as u64 / 1000),
            (6e6, &|row| row as u64),
        ];
        for (truth, value) in cases {
            let sample: Vec<_> = layout::runs(rows, BLOCKS).into_iter().flatten().collect();
            let values = sample
                .iter()
                .enumerate()
                .map(|(i, row)| (i / RUN_ROWS, value(*row)));
            let estimate = estimate_distinct(values, sample.len() as f64 / rows as f64);
            assert!(
                (0.5..2.0).contains(&(estimate / truth)),
                "{estimate} for {truth}"
            );
        }
    }
}
