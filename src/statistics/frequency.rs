//! How often single values occur in a sample. Values are told apart by their hashes.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::{HashMap, ScalarValue};

use super::layout::{RUN_ROWS, RUNS_PER_BLOCK};

/// The most common values that are kept for one key.
const MAX_COMMON: usize = 64;
/// A common value has at least this share of the rows, which is some 50 rows of a sample,
/// and this many times the rows of the average value.
const LEAST_SHARE: f64 = 0.002;
const LEAST_EXCESS: f64 = 4.0;

/// A hash of each row of `columns`, which have the same length.
pub(super) fn hashes(columns: &[ArrayRef]) -> Option<Vec<u64>> {
    let mut hashes = vec![0; columns.first()?.len()];
    create_hashes(columns, &RandomState::default(), &mut hashes).ok()?;
    Some(hashes)
}

/// The values of `column` that far more rows have than the others, the most common first.
pub(super) fn common(column: &ArrayRef, is_whole: bool) -> Option<Vec<ScalarValue>> {
    struct Seen {
        first: usize,
        last: usize,
        rows: usize,
    }
    let nulls = column.logical_nulls();
    let mut values = HashMap::<u64, Seen>::new();
    for (row, hash) in hashes(std::slice::from_ref(column))?
        .into_iter()
        .enumerate()
    {
        if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
            let seen = values.entry(hash).or_insert(Seen {
                first: row,
                last: row,
                rows: 0,
            });
            (seen.last, seen.rows) = (row, seen.rows + 1);
        }
    }
    let least = column.len() as f64 * LEAST_SHARE.max(LEAST_EXCESS / values.len() as f64);
    // In a sorted table, any value can fill the one block that happens to meet it.
    let is_spread = |seen: &Seen| is_whole || seen.last - seen.first > RUN_ROWS * RUNS_PER_BLOCK;
    let common = values
        .into_values()
        .filter(|seen| seen.rows as f64 >= least && is_spread(seen));
    let mut common: Vec<_> = common.collect();
    common.sort_by_key(|seen| (std::cmp::Reverse(seen.rows), seen.first));
    let value = |seen: &Seen| ScalarValue::try_from_array(column, seen.first).ok();
    common.iter().take(MAX_COMMON).map(value).collect()
}

/// For each of `values`, the rows in `mask` on which `column` has it.
pub(super) fn counts(
    column: &ArrayRef,
    mask: &BooleanBuffer,
    values: &[ScalarValue],
) -> Option<Vec<usize>> {
    let typed = values
        .iter()
        .map(|value| value.cast_to(column.data_type()).ok());
    let wanted = ScalarValue::iter_to_array(typed.collect::<Option<Vec<_>>>()?).ok()?;
    let wanted = hashes(&[wanted])?;
    let mut counts: HashMap<u64, usize> = wanted.iter().map(|hash| (*hash, 0)).collect();
    let rows = hashes(std::slice::from_ref(column))?;
    for row in mask.set_indices() {
        if let Some(count) = counts.get_mut(&rows[row]) {
            *count += 1;
        }
    }
    Some(wanted.iter().map(|hash| counts[hash]).collect())
}
