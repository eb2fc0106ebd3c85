//! The work of each operator, in nanoseconds on one core.
//!
//! Only the ratios matter. The aggregates and joins are fitted to the timings of
//! `benches/calibrate.sql` on DataFusion 55.

use datafusion::logical_expr::{Expr, Operator};

use super::estimate::{ColumnEstimate, Estimate};
use crate::algebra::aggregate::state;
use crate::algebra::expr;

/// The fewest rows that a scan reads: a common Parquet row group.
pub(super) const ROW_GROUP: f64 = 100_000.0;
/// Strings up to this length sit inside their view.
const INLINE_BYTES: f64 = 12.0;

/// The rows that enter or leave an operator.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Input {
    pub rows: f64,
    /// The sum of [`width`] over the columns.
    pub width: f64,
}

/// Copying one value of a column. Strings are copied as 16-byte views.
pub(crate) fn width(column: &ColumnEstimate) -> f64 {
    0.5 + column.profile.width.min(32.0) / 12.0
}

impl Estimate {
    /// The work of copying one row.
    pub fn width(&self) -> f64 {
        self.columns.iter().map(width).sum()
    }
}

pub(super) fn copy(rows: f64, width: f64) -> f64 {
    rows * width
}

/// Decoding Parquet.
pub(super) fn scan(rows: f64, columns: &[ColumnEstimate]) -> f64 {
    rows * (0.5
        + columns
            .iter()
            .map(|column| 2.0 + column.profile.width / 3.0)
            .sum::<f64>())
}

/// Evaluating expressions on one row.
pub(crate) fn expressions<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> f64 {
    let mut work = 0.0;
    for expr in exprs {
        expr::for_each(expr, |node| {
            work += match node {
                Expr::Alias(_) | Expr::Column(_) | Expr::Literal(..) => 0.0,
                Expr::GroupingSet(_) | Expr::AggregateFunction(_) => 0.0,
                Expr::ScalarFunction(_) | Expr::Like(_) => 8.0,
                Expr::BinaryExpr(binary)
                    if matches!(binary.op, Operator::Divide | Operator::Modulo) =>
                {
                    8.0
                }
                Expr::Case(_) => 4.0,
                _ => 0.7,
            }
        });
    }
    work
}

/// Simplifying and planning a predicate. Only a long one, such as an IN list of some hundred
/// values, takes long enough to matter.
pub(crate) fn planning(predicate: &Expr) -> f64 {
    match expr::is_large(predicate) {
        true => expr::size(predicate) as f64 * 25_000.0,
        false => 0.0,
    }
}

/// Feeding one row to aggregate calls.
pub(super) fn calls(calls: &[Expr]) -> f64 {
    let mut work = expressions(calls);
    for call in calls {
        expr::for_each(call, |node| {
            work += match node {
                Expr::AggregateFunction(call) if state::is_slow(&call.func) => 60.0,
                Expr::AggregateFunction(call) if call.params.distinct => 15.0,
                Expr::AggregateFunction(_) => 2.0,
                _ => 0.0,
            }
        });
    }
    work
}

/// How much slower a hash table gets as it outgrows the caches.
fn cache_misses(entries: f64) -> f64 {
    (1.0 + entries / 20_000.0).cbrt().min(6.0)
}

pub(super) fn aggregate(rows: f64, groups: f64, keys: &[ColumnEstimate], calls: f64) -> f64 {
    if keys.is_empty() {
        return rows * calls / 2.0;
    }
    let key = |key: &ColumnEstimate| match key.profile.width {
        _ if !key.profile.variable => 6.0,
        bytes => 15.0 + (bytes - INLINE_BYTES).max(0.0) / 3.0,
    };
    let mut row = keys.iter().map(key).sum::<f64>();
    if keys.len() > 1 {
        row += 6.0;
    }
    row = (row + calls) * cache_misses(groups);
    // Each partition stores its groups, which are then shuffled and hashed again.
    rows * row + (groups * 2.0).min(rows) * (20.0 + 2.0 * row)
}

/// Whether the right input of a join makes the smaller hash table.
pub(crate) fn builds_on_right(left: Input, right: Input) -> bool {
    let size = |input: Input| input.rows * (4.0 + input.width);
    size(right) < size(left)
}

/// Whether one core building a table for all `partitions` beats shuffling the inputs that
/// are `unshuffled` so far. A hash table of a million rows takes five times as long for each
/// as a small one, unless its key `is_dense` and so indexes an array.
pub(crate) fn shares_build(
    build: Input,
    is_dense: bool,
    unshuffled: &[Input],
    partitions: usize,
) -> bool {
    let shuffle: f64 = unshuffled
        .iter()
        .map(|input| input.rows * (4.0 + input.width))
        .sum();
    let misses = if is_dense {
        1.0
    } else {
        (build.rows / 200_000.0).clamp(1.0, 5.0)
    };
    let row = (10.0 + build.width) * misses;
    build.rows < 10_000.0 || partitions.saturating_sub(1) as f64 * build.rows * row < shuffle
}

/// A join that builds on its smaller input, tests a residual filter on `checked`
/// pairs and returns `output`. With no `keys` it is a nested loop.
pub(crate) fn join(left: Input, right: Input, keys: usize, checked: f64, output: Input) -> f64 {
    let (build, probe) = if builds_on_right(left, right) {
        (right, left)
    } else {
        (left, right)
    };
    let result = output.rows * (1.0 + output.width);
    if keys == 0 {
        return build.rows * probe.rows * 1.5 + copy(build.rows, build.width) + result;
    }
    let lookup = (0.5 + 3.5 * keys as f64) * cache_misses(build.rows);
    build.rows * (10.0 + 2.0 * lookup + 2.0 * build.width)
        + probe.rows * lookup
        + checked * 6.0
        + result
}

/// Sorting `rows` rows and keeping `kept`.
pub(super) fn sort(rows: f64, kept: f64) -> f64 {
    rows * 5.0 * (1.0 + kept.max(1.0).log2())
}

/// Joining one row to each of `rows` rows.
pub(crate) fn broadcast(rows: f64, width: f64) -> f64 {
    rows * (4.0 + width)
}

/// The memory of an aggregate. Its tables grow by doubling, in a partial and a final step.
pub(super) fn group_bytes(groups: f64, keys: &[ColumnEstimate], calls: usize) -> f64 {
    let key: f64 = keys.iter().map(|key| key.profile.width + 8.0).sum();
    groups * (16.0 + key + 16.0 * calls as f64) * 4.0
}

/// The memory of rows that are kept as they are.
pub(super) fn kept_bytes(rows: f64, columns: &[ColumnEstimate]) -> f64 {
    let bytes = |column: &ColumnEstimate| {
        column.profile.width + if column.profile.variable { 16.0 } else { 0.0 }
    };
    rows * columns.iter().map(bytes).sum::<f64>()
}

/// The memory of a join. One unit of [`width`] is about eight bytes.
pub(super) fn build_bytes(left: Input, right: Input) -> f64 {
    let build = if builds_on_right(left, right) {
        right
    } else {
        left
    };
    build.rows * (24.0 + 8.0 * build.width)
}
