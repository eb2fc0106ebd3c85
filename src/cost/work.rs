//! The work of each operator, in nanoseconds on one core.
//!
//! Only the ratios matter. They come from `benches/calibrate.sql` on DataFusion 55, and
//! `benches/sweep` checks the choices that they lead to.

use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Expr, Operator};

use super::estimate::{ColumnEstimate, Estimate};
use super::groups::thin;
use crate::EagerOptions;
use crate::algebra::aggregate::state;
use crate::algebra::expr;
use crate::options::runs_on_cluster;

/// The fewest rows that a scan reads: a common Parquet row group.
pub(super) const ROW_GROUP: f64 = 100_000.0;
/// The rows of a batch, by default.
const BATCH: f64 = 8_192.0;
/// The most rows for which DataFusion builds one hash table for all partitions, by default.
const SHARED_BY_STOCK: f64 = 131_072.0;
/// Strings up to this length sit inside their view.
const INLINE_BYTES: f64 = 12.0;
/// Storing a group, emitting it and sending it to the partition that merges it.
const SHUFFLE: f64 = 20.0;

/// The crate's join indexes an array if that has this many slots, which fit in a core's cache.
pub(crate) const SMALL_ARRAY_SLOTS: u64 = 1 << 17;
/// Or if it has this many slots a row, which is about the memory of a hash table.
pub(crate) const ARRAY_SLOTS_PER_ROW: u64 = 8;

/// The rows that enter or leave an operator.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Input {
    pub rows: f64,
    /// The sum of [`width`] over the columns.
    pub width: f64,
    /// See [`Estimate::doubt`].
    pub doubt: f64,
}

impl Input {
    pub fn of(estimate: &Estimate) -> Self {
        Self {
            rows: estimate.rows,
            width: estimate.width(),
            doubt: estimate.doubt,
        }
    }

    /// The rows to plan a hash table for: halfway, by ratio, to the bad case. Too many rows
    /// slow a build down far more than a probe, and one core may have to do it alone.
    fn rows_to_build(self) -> f64 {
        self.rows * self.doubt.sqrt()
    }
}

/// The hash keys of a join.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Keys {
    pub count: usize,
    /// For one key of whole numbers, how many lie in its range on each side.
    pub spans: [Option<f64>; 2],
}

impl Keys {
    pub fn of<'a>(pairs: impl ExactSizeIterator<Item = [&'a ColumnEstimate; 2]>) -> Self {
        let count = pairs.len();
        let only = pairs.last().filter(|_| count == 1);
        let spans = only.map_or([None; 2], |pair| pair.map(|key| key.profile.span()));
        Self { count, spans }
    }
}

/// The settings that decide how operators run.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Engine {
    partitions: f64,
    /// Whether the crate's own aggregate operator runs.
    packs_keys: bool,
    /// A join indexes an array if its build has more rows than this for each number in the
    /// range of its key, or if that range is shorter than `small_span`.
    least_density: f64,
    small_span: f64,
}

impl Engine {
    pub fn new(config: &ConfigOptions) -> Self {
        let (options, stock) = (EagerOptions::of(config), &config.execution);
        let (least_density, small_span) = match options.join_operator && !runs_on_cluster(config) {
            true => (1.0 / ARRAY_SLOTS_PER_ROW as f64, SMALL_ARRAY_SLOTS as f64),
            false => (
                stock.perfect_hash_join_min_key_density,
                stock.perfect_hash_join_small_build_threshold as f64,
            ),
        };
        Self {
            partitions: config.execution.target_partitions.max(1) as f64,
            packs_keys: options.aggregate_operator && !runs_on_cluster(config),
            least_density,
            small_span,
        }
    }

    /// Whether a join that builds on `rows` rows, whose key has this `span`, indexes an array.
    fn indexes(self, rows: f64, span: Option<f64>) -> bool {
        span.is_some_and(|span| span <= self.small_span || rows / span > self.least_density)
    }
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

    /// The memory of these rows, kept as they are.
    pub fn kept_bytes(&self) -> f64 {
        kept_bytes(self.rows, &self.columns)
    }

    /// Whether the repeats of these groups cost less in the operators above, whose `work` is
    /// for one row a group, than in a step that merges them.
    pub fn gains_by_repeats(&self, work: f64) -> bool {
        (self.repeats - 1.0) * work < self.repeats * self.rows * (SHUFFLE + self.width())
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
fn calls(calls: &[Expr]) -> f64 {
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

impl Engine {
    /// How many partitions see each of the `groups` that `keys` make of `input`.
    pub(super) fn repeats(self, input: &Estimate, groups: f64, keys: &[ColumnEstimate]) -> f64 {
        match keys.iter().any(|key| input.is_sorted_by(key)) {
            true => 1.0,
            false => self.partitions * thin(groups, input.rows, 1.0 / self.partitions) / groups,
        }
    }

    pub(super) fn aggregate(
        self,
        input: &Estimate,
        groups: f64,
        keys: &[ColumnEstimate],
        exprs: &[Expr],
    ) -> f64 {
        let (rows, calls) = (input.rows, calls(exprs));
        if keys.is_empty() {
            return rows * calls / 2.0;
        }
        // Sorted rows touch only the newest groups.
        let sorted = keys.iter().filter(|key| input.is_sorted_by(key));
        let live = groups / sorted.map(|key| key.profile.distinct).fold(1.0, f64::max);
        let slots = keys
            .iter()
            .map(|key| key.profile.span())
            .product::<Option<f64>>();
        let count = keys.len() as f64;
        let row = match slots.filter(|slots| self.packs_keys && *slots < 1e18) {
            // Nothing waits for a lookup in an array, so its misses overlap.
            Some(slots) if slots <= 8.0 * (groups + 8192.0) => {
                (0.5 + count + calls) * cache_misses(live).sqrt()
            }
            Some(_) => (2.0 + count) * cache_misses(live) + calls * cache_misses(live).sqrt(),
            None => (hashing(keys) + calls) * cache_misses(live),
        };
        // Each partition stores its groups, which are then shuffled and grouped again.
        let stored = groups * self.repeats(input, groups, keys);
        rows * row + stored * (SHUFFLE + 2.0 * row)
    }
}

/// Finding a row's group in a small table of DataFusion's.
fn hashing(keys: &[ColumnEstimate]) -> f64 {
    let key = |key: &ColumnEstimate| match key.profile.width {
        _ if !key.profile.variable => 6.0,
        bytes => 15.0 + (bytes - INLINE_BYTES).max(0.0) / 3.0,
    };
    keys.iter().map(key).sum::<f64>() + if keys.len() > 1 { 6.0 } else { 0.0 }
}

/// Whether the right input of a join makes the smaller hash table.
pub(crate) fn builds_on_right(left: Input, right: Input) -> bool {
    let size = |input: Input| input.rows_to_build() * (4.0 + input.width);
    size(right) < size(left)
}

impl Engine {
    /// Whether one core building a table for all partitions beats shuffling the inputs that
    /// are `unshuffled` so far. A hash table of a million rows takes five times as long for
    /// each as a small one, unless the `span` of its key lets it index an array. A shuffle
    /// that fills no batch for each partition costs more to set up than it saves.
    pub fn shares_build(self, build: Input, span: Option<f64>, unshuffled: &[Input]) -> bool {
        let shuffle: f64 = unshuffled
            .iter()
            .map(|input| input.rows * (4.0 + input.width))
            .sum();
        let rows = build.rows_to_build();
        let misses = match self.indexes(build.rows, span) {
            true => 1.0,
            false => (rows / 200_000.0).clamp(1.0, 5.0),
        };
        let few = (self.partitions * BATCH).clamp(10_000.0, SHARED_BY_STOCK);
        rows < few || (self.partitions - 1.0) * rows * (10.0 + build.width) * misses < shuffle
    }

    /// A join that builds on its smaller input, tests a residual filter on `checked`
    /// pairs and returns `output`. With no keys it is a nested loop.
    pub fn join(self, inputs: [Input; 2], keys: Keys, checked: f64, output: Input) -> f64 {
        let side = usize::from(builds_on_right(inputs[0], inputs[1]));
        let (build, probe) = (inputs[side], inputs[1 - side]);
        let result = output.rows * (1.0 + output.width);
        if keys.count == 0 {
            return build.rows * probe.rows * 1.5 + copy(build.rows, build.width) + result;
        }
        let lookup = match self.indexes(build.rows, keys.spans[side]) {
            true => 3.0 * cache_misses(build.rows).sqrt(),
            false => (0.5 + 3.5 * keys.count as f64) * cache_misses(build.rows),
        };
        build.rows_to_build() * (10.0 + 2.0 * lookup + 2.0 * build.width)
            + probe.rows * lookup
            + checked * 6.0
            + result
    }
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
