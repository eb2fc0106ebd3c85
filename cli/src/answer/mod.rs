//! Decides whether two engines gave the same answer, as far as SQL fixes one.

mod rows;
mod shape;
#[cfg(test)]
mod tests;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::prelude::SessionContext;

use crate::error::Result;
use rows::{Row, unmatched};
use shape::Shape;

/// How far past a `LIMIT` to look for rows that tie with the last one.
const MOST_TIES: usize = 1_000_000;

pub struct Answer {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

impl Answer {
    pub fn row_count(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn width(&self) -> usize {
        self.schema.fields().len()
    }

    fn rows(&self) -> Result<Vec<Row>> {
        rows::read(&self.batches, 0..self.width())
    }
}

#[derive(Debug, PartialEq)]
pub enum Agreement {
    Same,
    Different(String),
    /// The answers are not the same, but both may be right.
    Unknown(String),
}

/// The answer taken to be right, and the means to ask again.
pub struct Oracle<'a> {
    pub context: &'a SessionContext,
    pub sql: &'a str,
    pub answer: &'a Answer,
}

impl Oracle<'_> {
    /// Compares column names and types, then rows.
    pub async fn check(&self, actual: &Answer) -> Result<Agreement> {
        let describe = |field: &Field| format!("{:?} of type {}", field.name(), field.data_type());
        let pairs = self
            .answer
            .schema
            .fields()
            .iter()
            .zip(actual.schema.fields());
        for (index, (expected, found)) in pairs.enumerate() {
            if expected.name() != found.name() || expected.data_type() != found.data_type() {
                let (expected, found) = (describe(expected), describe(found));
                let column = index + 1;
                return Ok(Agreement::Different(format!(
                    "column {column} is {found}, not {expected}"
                )));
            }
        }
        self.check_rows(actual).await
    }

    /// Compares rows alone: a reference names its columns as it likes.
    pub async fn check_rows(&self, actual: &Answer) -> Result<Agreement> {
        let verdict = self.compare(actual).await?;
        if let Agreement::Different(_) = verdict {
            let again = Answer {
                schema: self.answer.schema.clone(),
                batches: self.context.sql(self.sql).await?.collect().await?,
            };
            if let Agreement::Different(_) = self.compare(&again).await? {
                return Ok(Agreement::Unknown(
                    "stock's own answer changes from run to run".into(),
                ));
            }
        }
        Ok(verdict)
    }

    async fn compare(&self, actual: &Answer) -> Result<Agreement> {
        let counts = [
            ("columns", self.answer.width(), actual.width()),
            ("rows", self.answer.row_count(), actual.row_count()),
        ];
        if let Some((what, expected, found)) = counts.iter().find(|(_, a, b)| a != b) {
            return Ok(Agreement::Different(format!(
                "{found} {what}, not {expected}"
            )));
        }

        let plan = self.context.sql(self.sql).await?.into_unoptimized_plan();
        let shape = Shape::of(&plan)?;
        if let Some(index) = shape.first_misplaced(&actual.batches)?
            && shape.first_misplaced(&self.answer.batches)?.is_none()
        {
            return Ok(Agreement::Different(format!(
                "row {} is out of order",
                index + 1
            )));
        }

        let (expected, found) = (self.answer.rows()?, actual.rows()?);
        let found: Vec<_> = found.iter().collect();
        let (missing, extra) = unmatched(&expected.iter().collect::<Vec<_>>(), &found);
        let (Some(missing_row), Some(extra_row)) = (missing.first(), extra.first()) else {
            return Ok(Agreement::Same);
        };
        match shape.skip {
            Some(skip) => self.compare_with_ties(&shape, skip, &found).await,
            None => Ok(Agreement::Different(format!(
                "{} of {} rows differ: {extra_row} appears and {missing_row} does not",
                extra.len(),
                found.len()
            ))),
        }
    }

    /// A limit may keep any of the rows that tie where it cuts; without `ORDER BY` all rows tie.
    /// Reads on past the limit to see whether `found` is one of the permitted choices.
    async fn compare_with_ties(
        &self,
        shape: &Shape<'_>,
        skip: usize,
        found: &[&Row],
    ) -> Result<Agreement> {
        let end = skip + found.len();
        let plan = shape.with_keys(end + MOST_TIES)?;
        let (width, keyed_width) = (self.answer.width(), plan.schema().fields().len());
        let batches = self
            .context
            .execute_logical_plan(plan)
            .await?
            .collect()
            .await?;
        let rows = rows::read(&batches, 0..width)?;
        let keys = rows::read(&batches, width..keyed_width)?;
        if rows.len() < end {
            return Ok(Agreement::Unknown(
                "stock's own answer changes from run to run".into(),
            ));
        }

        let (mut required, mut first, mut last) = (Vec::new(), Ties::default(), Ties::default());
        for (index, (row, key)) in rows.iter().zip(&keys).enumerate() {
            let kept = (skip..end).contains(&index);
            if key.matches(&keys[end - 1]) {
                last.add(row, kept);
            } else if key.matches(&keys[skip]) {
                first.add(row, kept);
            } else if kept {
                required.push(row);
            }
        }

        let (missing, chosen) = unmatched(&required, found);
        if let Some(row) = missing.first() {
            return Ok(Agreement::Different(format!("the row {row} is missing")));
        }
        // Every chosen row is at one of the cuts, and each cut gives as many rows as it should.
        let stray = |rows: &[&Row], allowed: usize| {
            let (strays, _) = unmatched(&chosen, rows);
            strays.get(allowed).map(ToString::to_string)
        };
        let stray = stray(&[first.rows.as_slice(), &last.rows].concat(), 0)
            .or_else(|| stray(&first.rows, last.kept))
            .or_else(|| stray(&last.rows, first.kept));
        let ties_go_on = keys
            .get(end + MOST_TIES - 1)
            .is_some_and(|key| key.matches(&keys[end - 1]));
        Ok(match stray {
            None => Agreement::Same,
            Some(_) if ties_go_on => Agreement::Unknown("too many rows tie at the LIMIT".into()),
            Some(row) => Agreement::Different(format!("the row {row} does not belong")),
        })
    }
}

/// The rows that tie at one end of a limit's window, and how many of them the window keeps.
#[derive(Default)]
struct Ties<'a> {
    rows: Vec<&'a Row>,
    kept: usize,
}

impl<'a> Ties<'a> {
    fn add(&mut self, row: &'a Row, kept: bool) {
        self.rows.push(row);
        self.kept += usize::from(kept);
    }
}
