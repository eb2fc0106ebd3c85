//! Answers questions about a table by running them on a sample of its rows.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, make_comparator};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::compute::{SortOptions, cast, filter};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::arrow::record_batch::RecordBatch;
use datafusion::common::{DFSchema, HashMap, HashSet, Result, ScalarValue};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{Expr, Operator, lit};
use datafusion::physical_expr::create_physical_expr;
use parking_lot::Mutex;

use super::arrays::text_bytes;
use super::distinct::{ENOUGH_EVIDENCE, estimate_distinct};
use super::frequency;
use super::layout::RUN_ROWS;
use super::profile::Profile;
use crate::algebra::expr::{any, is_builtin, named, subquery};

/// The most answers of one kind that are remembered before they are all dropped.
const MEMO_ENTRIES: usize = 64;
/// Whether evaluating `expr` at planning time has no effect and no unknown cost.
fn is_harmless(expr: &Expr) -> bool {
    !any(expr, |node| match node {
        Expr::ScalarFunction(call) => {
            // The size of these functions' results is up to the data.
            let is_unbounded = matches!(call.func.name(), "repeat" | "lpad" | "rpad");
            is_unbounded || node.is_volatile_node() || !is_builtin(&call.func)
        }
        Expr::Placeholder(_) | Expr::ScalarVariable(..) | Expr::HigherOrderFunction(_) => true,
        _ => subquery(node).is_some(),
    })
}

#[derive(Debug)]
struct Memo<V>(Mutex<HashMap<Vec<Expr>, V>>);

impl<V> Default for Memo<V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<V: Clone> Memo<V> {
    fn get(&self, key: &[Expr], compute: impl FnOnce() -> V) -> V {
        if let Some(value) = self.0.lock().get(key) {
            return value.clone();
        }
        let value = compute();
        let mut memo = self.0.lock();
        if memo.len() >= MEMO_ENTRIES {
            memo.clear();
        }
        memo.insert(key.to_vec(), value.clone());
        value
    }
}

/// Some rows of some columns of a table. Expressions name the columns without a qualifier.
#[derive(Debug, Default)]
pub(crate) struct Sample {
    rows: Option<Arc<Rows>>,
    selections: Memo<Option<Arc<Selection>>>,
}

#[derive(Debug)]
struct Rows {
    batch: RecordBatch,
    schema: DFSchema,
    /// The share of the table that was read.
    share: f64,
    /// In how many places of the table the rows lie.
    places: usize,
    clustered: Memo<bool>,
    common: Memo<Arc<[ScalarValue]>>,
}

impl Rows {
    /// Whether `column` seldom changes direction between sampled rows that are `stride` apart.
    fn is_clustered(&self, column: &str, stride: usize) -> bool {
        let array = self.batch.column_by_name(column);
        self.clustered
            .get(&[named(column), lit(stride as u64)], || {
                array.is_some_and(|array| is_clustered(array, stride))
            })
    }

    fn evaluate(&self, expr: &Expr) -> Option<ArrayRef> {
        if let Expr::Column(column) = expr {
            return self.batch.column_by_name(&column.name).cloned();
        }
        let (props, context) = (ExecutionProps::new(), PhysicalPlanningContext::default());
        let physical = create_physical_expr(expr, &self.schema, &props, &context).ok()?;
        physical
            .evaluate(&self.batch)
            .ok()?
            .into_array(self.batch.num_rows())
            .ok()
    }

    /// The rows that pass `predicate`. DataFusion takes quadratic time over a long chain
    /// of ORs, so their operands are evaluated one by one.
    fn passing(&self, predicate: &Expr) -> Option<BooleanBuffer> {
        let mut mask = BooleanBuffer::new_unset(self.batch.num_rows());
        for alternative in split_binary(predicate, Operator::Or) {
            let values = self.evaluate(alternative)?;
            let values = values.as_boolean_opt()?;
            let valid = values.nulls().map(|valid| values.values() & valid.inner());
            mask = &mask | valid.as_ref().unwrap_or(values.values());
        }
        Some(mask)
    }

    fn is_whole(&self) -> bool {
        self.share >= 1.0
    }
}

impl Sample {
    pub(super) fn with_columns(
        &self,
        mut new: Vec<(String, ArrayRef)>,
        rows: f64,
        places: usize,
    ) -> Result<Self> {
        if let Some(old) = &self.rows {
            let names = old.schema.fields().iter().map(|field| field.name().clone());
            new.extend(names.zip(old.batch.columns().iter().cloned()));
        }
        if new.is_empty() {
            return Ok(Self::default());
        }
        let columns = new.into_iter().map(|(name, array)| (name, array, true));
        let batch = RecordBatch::try_from_iter_with_nullable(columns)?;
        let schema = DFSchema::try_from(batch.schema())?;
        let share = (batch.num_rows().max(1) as f64 / rows.max(1.0)).min(1.0);
        Ok(Self {
            rows: Some(Arc::new(Rows {
                batch,
                schema,
                share,
                places,
                clustered: Memo::default(),
                common: Memo::default(),
            })),
            selections: Memo::default(),
        })
    }

    pub(super) fn has(&self, column: &str) -> bool {
        self.rows
            .as_ref()
            .is_some_and(|rows| rows.batch.column_by_name(column).is_some())
    }

    /// Whether a filter on `column` lets a scan skip most of the other rows.
    pub fn is_clustered(&self, column: &str) -> bool {
        self.rows
            .as_ref()
            .is_some_and(|rows| rows.is_clustered(column, RUN_ROWS))
    }

    /// The values of `expr` that far more rows have than the others. Most keys have none.
    pub fn common(&self, expr: &Expr) -> Arc<[ScalarValue]> {
        let Some(rows) = self.rows.as_ref().filter(|_| self.covers(expr)) else {
            return Arc::default();
        };
        rows.common.get(std::slice::from_ref(expr), || {
            let values = rows.evaluate(expr);
            let common = values.and_then(|values| frequency::common(&values, rows.is_whole()));
            common.unwrap_or_default().into()
        })
    }

    /// Memory held, with room for the remembered selections.
    pub(super) fn bytes(&self) -> usize {
        self.rows.as_ref().map_or(0, |rows| {
            rows.batch.get_array_memory_size() + MEMO_ENTRIES * rows.batch.num_rows() / 8
        })
    }

    /// Whether `expr` can be run on the sample.
    pub fn covers(&self, expr: &Expr) -> bool {
        let is_absent = |node: &Expr| node.try_as_col().is_some_and(|c| !self.has(&c.name));
        !any(expr, is_absent) && is_harmless(expr)
    }

    /// The sampled rows that pass all of `predicates`, which the sample must cover.
    pub fn select(&self, predicates: &[Expr]) -> Option<Arc<Selection>> {
        let rows = self.rows.as_ref()?;
        self.selections.get(predicates, || {
            Selection::new(rows, predicates).map(Arc::new)
        })
    }

    /// Improves the profile of a sampled column.
    pub(super) fn refine(&self, name: &str, profile: &mut Profile) -> Option<()> {
        let array = self
            .rows
            .as_ref()?
            .batch
            .column_by_name(name)
            .filter(|a| !a.is_empty())?;
        let (all, column) = (self.select(&[])?, named(name));
        let rows = array.len() as f64;
        profile.nulls = array.logical_null_count() as f64 / rows;
        if let Some(bytes) = text_bytes(array) {
            profile.width = bytes / rows;
        }
        let distinct = all.distinct(std::slice::from_ref(&column))?;
        profile.count(distinct);
        // Only now: the sample may miss both ends of a column, so its range is no bound.
        profile.range = profile.range.or_else(|| all.range(&column));
        Some(())
    }
}

/// The sampled rows that pass some predicates.
#[derive(Debug)]
pub(crate) struct Selection {
    rows: Arc<Rows>,
    mask: BooleanBuffer,
    /// How far the true share of passing rows may be from the sample's.
    doubt: f64,
    distinct: Memo<Option<f64>>,
    ranges: Memo<Option<(f64, f64)>>,
    moments: Memo<Option<(f64, f64)>>,
    counts: Memo<Option<Vec<f64>>>,
}

impl Selection {
    fn new(rows: &Arc<Rows>, predicates: &[Expr]) -> Option<Self> {
        let length = rows.batch.num_rows();
        let mut mask = BooleanBuffer::new_set(length);
        for predicate in predicates {
            mask = &mask & &rows.passing(predicate)?;
        }
        let mixed_runs = (0..length / RUN_ROWS)
            .map(|run| mask.slice(run * RUN_ROWS, RUN_ROWS).count_set_bits())
            .filter(|passed| (1..RUN_ROWS).contains(passed));
        let mut columns = predicates.iter().flat_map(Expr::column_refs);
        let doubt = if rows.is_whole() || mixed_runs.count() >= ENOUGH_EVIDENCE {
            0.0
        } else if columns.any(|c| rows.is_clustered(&c.name, 1)) {
            // The passing rows lie together, perhaps between two blocks.
            1.0 / rows.places as f64
        } else {
            1.0 / length.max(1) as f64
        };
        let (distinct, ranges, moments, counts) = Default::default();
        Some(Self {
            rows: Arc::clone(rows),
            mask,
            doubt,
            distinct,
            ranges,
            moments,
            counts,
        })
    }

    /// The share of the table's rows that pass. `guess` decides within the sample's doubt.
    pub fn share(&self, guess: f64) -> f64 {
        let seen = self.mask.count_set_bits() as f64 / self.mask.len().max(1) as f64;
        guess.min(seen + self.doubt).max(seen - self.doubt)
    }

    /// Whether enough rows passed to describe the table's passing rows.
    fn is_telling(&self) -> bool {
        self.rows.is_whole() || self.mask.count_set_bits() >= ENOUGH_EVIDENCE * ENOUGH_EVIDENCE
    }

    /// The values of `expr` among the rows, if they are numbers, dates or times.
    fn numbers(&self, expr: &Expr) -> Option<Vec<f64>> {
        let values = self.is_telling().then(|| self.rows.evaluate(expr))??;
        let mut values = filter(&values, &self.mask.clone().into()).ok()?;
        match values.data_type() {
            t if t.is_temporal() => values = cast(&values, &DataType::Int64).ok()?,
            t if t.is_numeric() => {}
            _ => return None,
        }
        let values = cast(&values, &DataType::Float64).ok()?;
        let numbers = values.as_primitive::<Float64Type>().iter().flatten();
        Some(numbers.filter(|n| n.abs() < 1e300).collect())
    }

    /// The lowest and highest value of `expr` among the rows.
    pub fn range(&self, expr: &Expr) -> Option<(f64, f64)> {
        self.ranges.get(std::slice::from_ref(expr), || {
            let numbers = self.numbers(expr)?.into_iter();
            numbers
                .map(|n| (n, n))
                .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
        })
    }

    /// The mean and the variance of `expr` among the rows.
    pub fn moments(&self, expr: &Expr) -> Option<(f64, f64)> {
        self.moments.get(std::slice::from_ref(expr), || {
            let numbers = self.numbers(expr)?;
            let count = numbers.len() as f64;
            let mean = numbers.iter().sum::<f64>() / count;
            let variance = numbers.iter().map(|n| (n - mean).powi(2)).sum::<f64>() / count;
            variance.is_finite().then_some((mean, variance))
        })
    }

    /// For each of `values`, the table's passing rows on which `expr` has it.
    pub fn counts(&self, expr: &Expr, values: &[ScalarValue]) -> Option<Vec<f64>> {
        let key: Vec<_> = values
            .iter()
            .cloned()
            .map(lit)
            .chain([expr.clone()])
            .collect();
        self.counts.get(&key, || {
            let counts = frequency::counts(&self.rows.evaluate(expr)?, &self.mask, values)?;
            Some(
                counts
                    .into_iter()
                    .map(|count| count as f64 / self.rows.share)
                    .collect(),
            )
        })
    }

    /// Whether the sample is the whole table.
    pub fn is_exact(&self) -> bool {
        self.rows.is_whole()
    }

    /// The distinct combinations of `exprs` among the table's passing rows.
    pub fn distinct(&self, exprs: &[Expr]) -> Option<f64> {
        self.distinct.get(exprs, || {
            let arrays = exprs.iter().map(|expr| self.rows.evaluate(expr));
            let arrays = arrays
                .collect::<Option<Vec<_>>>()
                .filter(|_| self.is_telling())?;
            let hashes = frequency::hashes(&arrays)?;
            if self.rows.is_whole() {
                let mut seen = HashSet::with_capacity(self.mask.count_set_bits());
                seen.extend(self.mask.set_indices().map(|row| hashes[row]));
                return Some(seen.len() as f64);
            }
            // Combinations with a NULL repeat far more than the others, so they are counted apart.
            let nulls = arrays.iter().map(|array| array.logical_nulls());
            let nulls = nulls
                .reduce(|a, b| NullBuffer::union(a.as_ref(), b.as_ref()))
                .flatten();
            let count = |with_null: bool| {
                let has_null =
                    |row: &usize| nulls.as_ref().is_some_and(|nulls| nulls.is_null(*row));
                let rows = self
                    .mask
                    .set_indices()
                    .filter(|row| has_null(row) == with_null);
                estimate_distinct(
                    rows.map(|row| (row / RUN_ROWS, hashes[row])),
                    self.rows.share,
                )
            };
            Some(count(false) + if nulls.is_some() { count(true) } else { 0.0 })
        })
    }
}

/// Whether equal or neighbouring values of a column lie together.
fn is_clustered(array: &ArrayRef, stride: usize) -> bool {
    let Ok(compare) = make_comparator(array, array, SortOptions::default()) else {
        return false;
    };
    let rows = (stride..array.len()).step_by(array.len() / 1000 + 1);
    let orders: Vec<_> = rows.map(|row| compare(row - stride, row)).collect();
    let count = |order| orders.iter().filter(|found| **found == order).count();
    // Of the pairs that are a run apart, one in eight lies in two blocks.
    let rare = if stride == 1 { 20 } else { 10 };
    count(Ordering::Less).min(count(Ordering::Greater)) * rare < orders.len()
}
