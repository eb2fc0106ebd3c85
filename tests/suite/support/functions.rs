//! An aggregate that the library knows nothing about.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Accumulator, AggregateUDF, Volatility, create_udaf};

/// The sum of the squares of a `BIGINT`, or NULL without values, under any name.
///
/// It counts duplicates, and applying it to its own results gives a different number, so a rule
/// that takes it for the built-in function of the same name gets a wrong answer.
pub fn sum_of_squares(name: &str) -> AggregateUDF {
    create_udaf(
        name,
        vec![DataType::Int64],
        Arc::new(DataType::Int64),
        Volatility::Immutable,
        Arc::new(|_| Ok(Box::new(SumOfSquares(None)))),
        Arc::new(vec![DataType::Int64]),
    )
}

#[derive(Debug)]
struct SumOfSquares(Option<i64>);

impl SumOfSquares {
    fn add(&mut self, values: &ArrayRef, term: fn(i64) -> i64) {
        for value in values.as_primitive::<Int64Type>().iter().flatten() {
            self.0 = Some(self.0.unwrap_or(0).wrapping_add(term(value)));
        }
    }
}

impl Accumulator for SumOfSquares {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(&values[0], |value| value.wrapping_mul(value));
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.add(&states[0], |state| state);
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(ScalarValue::Int64(self.0))
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }
}
