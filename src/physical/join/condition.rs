//! A join's condition as expressions over the columns of both inputs, and its test on pairs of rows.

use std::sync::Arc;

use datafusion::arrow::array::{Array, BooleanArray, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{prep_null_mask_filter, take};
use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::cast::as_boolean_array;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, InListExpr, Literal};
use datafusion::physical_expr::utils::collect_columns;

use crate::physical::batches::{self, Expr, values};

/// The input that is indexed.
pub(super) const BUILD: usize = 0;
/// The input that streams.
pub(super) const PROBE: usize = 1;

/// The columns of the build side, and then those of the probe side.
pub(super) struct Columns {
    schema: Schema,
    split: usize,
}

impl Columns {
    pub fn new(inputs: [SchemaRef; 2]) -> Self {
        let fields = inputs
            .iter()
            .flat_map(|input| input.fields().iter().cloned());
        Self {
            schema: Schema::new(fields.collect::<Vec<_>>()),
            split: inputs[BUILD].fields().len(),
        }
    }

    /// Where column `index` of input `side` stands.
    pub fn place(&self, side: usize, index: usize) -> usize {
        side * self.split + index
    }

    fn source(&self, place: usize) -> (usize, usize) {
        place
            .checked_sub(self.split)
            .map_or((BUILD, place), |index| (PROBE, index))
    }

    pub fn type_of(&self, expr: &Expr) -> Option<DataType> {
        expr.data_type(&self.schema).ok()
    }

    /// `expr` over input `side`, if it has no column of the other.
    pub fn within(&self, side: usize, expr: &Expr) -> Option<Expr> {
        let is_own = |column: &Column| self.source(column.index()).0 == side;
        let own = collect_columns(expr).iter().all(is_own);
        own.then(|| renumber(expr, |place| self.source(place).1).ok())?
    }

    /// The input that has all the columns of `expr`, if there are any, and `expr` over that.
    pub fn side(&self, expr: &Expr) -> Option<(usize, Expr)> {
        let (side, _) = self.source(collect_columns(expr).iter().next()?.index());
        Some((side, self.within(side, expr)?))
    }

    /// `a` and `b` over their inputs, build side first, if they have one type and a side each.
    /// The flag says whether `a` is of the build side.
    pub fn facing(&self, a: &Expr, b: &Expr) -> Option<([Expr; 2], bool)> {
        let ((side, own), (other, theirs)) = (self.side(a)?, self.side(b)?);
        (side != other && self.type_of(a)? == self.type_of(b)?).then_some(match side {
            BUILD => ([own, theirs], true),
            _ => ([theirs, own], false),
        })
    }

    pub fn test(&self, conjunct: &Expr) -> Option<Test> {
        let mut places: Vec<_> = collect_columns(conjunct)
            .iter()
            .map(Column::index)
            .collect();
        places.sort_unstable();
        places.dedup();
        Some(Test {
            expr: renumber(conjunct, |place| {
                places.partition_point(|other| *other < place)
            })
            .ok()?,
            schema: Arc::new(self.schema.project(&places).ok()?),
            sources: places.iter().map(|place| self.source(*place)).collect(),
        })
    }
}

/// `expr` with each column at another index.
pub(super) fn renumber(expr: &Expr, index: impl Fn(usize) -> usize) -> Result<Expr> {
    let renumbered =
        Arc::clone(expr).transform_up(|node| {
            Ok(match node.downcast_ref::<Column>() {
                Some(column) => Transformed::yes(Arc::new(Column::new(
                    column.name(),
                    index(column.index()),
                )) as Expr),
                None => Transformed::no(node),
            })
        });
    renumbered.data()
}

pub(super) fn binary(expr: &Expr) -> Option<(&Expr, Operator, &Expr)> {
    let binary = expr.downcast_ref::<BinaryExpr>()?;
    Some((binary.left(), *binary.op(), binary.right()))
}

/// The expressions of which all, for AND, or any, for OR, must be true for `expr` to be true.
#[recursive::recursive]
pub(super) fn parts(expr: &Expr, connective: Operator) -> Vec<Expr> {
    let is_true = |expr: &Expr| {
        let literal = expr.downcast_ref::<Literal>();
        literal.is_some_and(|literal| *literal.value() == ScalarValue::from(true))
    };
    match (binary(expr), expr.downcast_ref::<InListExpr>()) {
        (Some((a, op, b)), _) if op == connective => [parts(a, op), parts(b, op)].concat(),
        (Some((a, Operator::IsNotDistinctFrom, b)), _) if is_true(b) => parts(a, connective),
        (_, Some(test))
            if connective == Operator::Or
                && !test.negated()
                && !test.list().iter().all(|item| item.is::<Literal>()) =>
        {
            let equal = |item: &Expr| {
                BinaryExpr::new(Arc::clone(test.expr()), Operator::Eq, Arc::clone(item))
            };
            test.list()
                .iter()
                .map(|item| Arc::new(equal(item)) as Expr)
                .collect()
        }
        _ => vec![Arc::clone(expr)],
    }
}

/// The rows of `batch` on which `predicate` is true.
pub(super) fn truths(predicate: &Expr, batch: &RecordBatch) -> Result<BooleanBuffer> {
    let values = values(predicate, batch)?;
    let values: &BooleanArray = as_boolean_array(&values)?;
    Ok(match values.null_count() {
        0 => values.values().clone(),
        _ => prep_null_mask_filter(values).values().clone(),
    })
}

/// Pairs of a row of the build side and a row of a probe batch.
#[derive(Debug, Clone, Default)]
pub(super) struct Pairs(pub [Vec<u32>; 2]);

impl Pairs {
    pub fn len(&self) -> usize {
        self.0[BUILD].len()
    }

    pub fn push(&mut self, build: u32, probe: u32) {
        self.0[BUILD].push(build);
        self.0[PROBE].push(probe);
    }

    fn select(&self, places: &[u32]) -> Self {
        Self(
            self.0
                .each_ref()
                .map(|rows| places.iter().map(|place| rows[*place as usize]).collect()),
        )
    }

    /// The places of the pairs that pass all of `tests`. Each test sees only those that passed
    /// the ones before, which may guard it.
    fn passing<'a>(
        &self,
        tests: impl IntoIterator<Item = &'a Test>,
        inputs: [&RecordBatch; 2],
    ) -> Result<Vec<u32>> {
        let mut places: Vec<u32> = (0..self.len() as u32).collect();
        for test in tests {
            if places.is_empty() {
                break;
            }
            let passed = test.on(self.select(&places), inputs)?;
            places = passed.set_indices().map(|index| places[index]).collect();
        }
        Ok(places)
    }

    /// Keeps the pairs that pass all of `tests`.
    pub fn keep(&mut self, tests: &[&Test], inputs: [&RecordBatch; 2]) -> Result<()> {
        if !tests.is_empty() {
            *self = self.select(&self.passing(tests.iter().copied(), inputs)?);
        }
        Ok(())
    }

    /// Drops the pairs that pass all of `tests`.
    pub fn drop(&mut self, tests: &[Test], inputs: [&RecordBatch; 2]) -> Result<()> {
        let mut passed = self.passing(tests, inputs)?.into_iter().peekable();
        let others = (0..self.len() as u32).filter(|place| passed.next_if_eq(place).is_none());
        *self = self.select(&others.collect::<Vec<_>>());
        Ok(())
    }
}

/// A conjunct over just the columns that it uses.
#[derive(Debug)]
pub(super) struct Test {
    expr: Expr,
    schema: SchemaRef,
    /// The input of each column, and its index there.
    sources: Vec<(usize, usize)>,
}

impl Test {
    fn on(&self, pairs: Pairs, inputs: [&RecordBatch; 2]) -> Result<BooleanBuffer> {
        let (count, rows) = (pairs.len(), pairs.0.map(UInt32Array::from));
        let column =
            |(side, index): &(usize, usize)| take(inputs[*side].column(*index), &rows[*side], None);
        let columns = self.sources.iter().map(column).collect::<Result<_, _>>()?;
        truths(&self.expr, &batches::batch(&self.schema, columns, count)?)
    }
}
