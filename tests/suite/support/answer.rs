//! A query's result, in a form that can be compared with another's.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float32Type, Float64Type, Schema};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::{DataFrame, SessionContext};

/// Floats may differ by summation order, and by nothing larger.
const TOLERANCE: f64 = 1e-9;

/// The rows shown when an answer is printed.
const ROWS_SHOWN: usize = 12;

#[derive(Clone, Debug)]
pub enum Cell {
    Null,
    Float(f64),
    Exact(String),
}

impl Cell {
    fn read(column: &ArrayRef, row: usize) -> Result<Self> {
        if column.logical_nulls().is_some_and(|n| n.is_null(row)) {
            return Ok(Cell::Null);
        }
        Ok(match column.data_type() {
            DataType::Float64 => Cell::Float(column.as_primitive::<Float64Type>().value(row)),
            DataType::Float32 => {
                Cell::Float(column.as_primitive::<Float32Type>().value(row).into())
            }
            DataType::Decimal128(_, scale) => {
                let unscaled = column.as_primitive::<Decimal128Type>().value(row);
                Cell::Exact(decimal_text(unscaled, scale.unsigned_abs().into()))
            }
            _ => Cell::Exact(array_value_to_string(column, row)?),
        })
    }

    fn agrees_with(&self, other: &Cell) -> bool {
        match (self, other) {
            (Cell::Null, Cell::Null) => true,
            (Cell::Exact(a), Cell::Exact(b)) => a == b,
            (Cell::Float(a), Cell::Float(b)) if a.is_finite() && b.is_finite() => {
                (a - b).abs() <= TOLERANCE * a.abs().max(b.abs()).max(1.0)
            }
            (Cell::Float(a), Cell::Float(b)) => a == b || (a.is_nan() && b.is_nan()),
            _ => false,
        }
    }
}

/// Every digit of a decimal. Arrow's own text drops those past the type's precision.
fn decimal_text(unscaled: i128, scale: usize) -> String {
    let digits = format!("{:0width$}", unscaled.unsigned_abs(), width = scale + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    let sign = if unscaled < 0 { "-" } else { "" };
    let point = if scale > 0 { "." } else { "" };
    format!("{sign}{whole}{point}{fraction}")
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Cell::Null => f.write_str("NULL"),
            Cell::Float(value) if value.abs() < 1e6 => write!(f, "{}", (value * 1e9).round() / 1e9),
            Cell::Float(value) => write!(f, "{value}"),
            Cell::Exact(text) if text.is_empty() => f.write_str("(empty)"),
            Cell::Exact(text) => f.write_str(text),
        }
    }
}

/// The way in which two answers differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Difference {
    Names,
    Types,
    Rows,
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub names: Vec<String>,
    pub types: Vec<DataType>,
    pub rows: Vec<Vec<Cell>>,
}

impl Answer {
    pub async fn of(ctx: &SessionContext, sql: &str) -> Result<Self> {
        Self::of_frame(ctx.sql(sql).await?).await
    }

    pub async fn of_frame(frame: DataFrame) -> Result<Self> {
        let task = frame.task_ctx().into();
        Self::of_plan(frame.create_physical_plan().await?, task).await
    }

    /// Runs the plan. Names and types are those of the batches that a user would receive.
    pub async fn of_plan(plan: Arc<dyn ExecutionPlan>, task: Arc<TaskContext>) -> Result<Self> {
        let planned = plan.schema();
        let batches = collect(plan, task).await?;
        let schema: &Schema = batches.first().map_or(&planned, |batch| batch.schema_ref());
        let mut rows = Vec::new();
        for batch in &batches {
            for row in 0..batch.num_rows() {
                let cells = batch.columns().iter().map(|column| Cell::read(column, row));
                rows.push(cells.collect::<Result<_>>()?);
            }
        }
        let fields = schema.fields();
        Ok(Self {
            names: fields.iter().map(|f| f.name().clone()).collect(),
            types: fields.iter().map(|f| f.data_type().clone()).collect(),
            rows,
        })
    }

    /// How `other` differs, if it does. Rows are compared as multisets.
    pub fn difference(&self, other: &Answer) -> Option<Difference> {
        if self.names != other.names {
            Some(Difference::Names)
        } else if self.types != other.types {
            Some(Difference::Types)
        } else if !self.has_rows_of(other) {
            Some(Difference::Rows)
        } else {
            None
        }
    }

    fn has_rows_of(&self, other: &Answer) -> bool {
        let mut unmatched: HashMap<_, Vec<&Vec<Cell>>> = HashMap::new();
        for row in &self.rows {
            unmatched.entry(exact_cells(row)).or_default().push(row);
        }
        self.rows.len() == other.rows.len()
            && other.rows.iter().all(|row| {
                let candidates = unmatched.entry(exact_cells(row)).or_default();
                let found = candidates
                    .iter()
                    .position(|candidate| candidate.iter().zip(row).all(|(a, b)| a.agrees_with(b)));
                found.map(|index| candidates.swap_remove(index)).is_some()
            })
    }

    /// The rows as sorted lines, with a space between cells.
    pub fn lines(&self) -> Vec<String> {
        let mut lines: Vec<_> = self.text().iter().map(|row| row.join(" ")).collect();
        lines.sort();
        lines
    }

    /// The cells as text, in the order in which the rows arrived.
    pub fn text(&self) -> Vec<Vec<String>> {
        let row_text = |row: &Vec<Cell>| row.iter().map(Cell::to_string).collect();
        self.rows.iter().map(row_text).collect()
    }
}

fn exact_cells(row: &[Cell]) -> Vec<Option<&str>> {
    row.iter()
        .map(|cell| match cell {
            Cell::Exact(text) => Some(text.as_str()),
            Cell::Null | Cell::Float(_) => None,
        })
        .collect()
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns = self.names.iter().zip(&self.types);
        let columns: Vec<_> = columns.map(|(name, ty)| format!("{name}: {ty}")).collect();
        write!(f, "{} rows of [{}]", self.rows.len(), columns.join(", "))?;
        for line in self.lines().iter().take(ROWS_SHOWN) {
            write!(f, "\n  {line}")?;
        }
        Ok(())
    }
}
