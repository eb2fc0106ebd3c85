//! Runs one file with the rules, and judges each record that misses against stock.

use std::collections::HashSet;
use std::path::Path;

use datafusion::sql::sqlparser::ast::Statement;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion_sqllogictest::DFColumnType;
use sqllogictest::{QueryExpect, Record, StatementExpect};

use crate::Result;
use crate::engine::{self, Outcome};
use crate::exceptions::{Exceptions, Kind};

#[derive(Debug, Default)]
pub struct Report {
    pub passed: usize,
    pub rewritten: usize,
    /// Mostly records that need data from outside the package.
    pub failing_on_stock: usize,
    pub excepted: usize,
    pub failures: Vec<String>,
    /// The files that were read, included ones too.
    pub files: HashSet<String>,
}

impl Report {
    pub fn add(&mut self, other: Report) {
        self.passed += other.passed;
        self.rewritten += other.rewritten;
        self.failing_on_stock += other.failing_on_stock;
        self.excepted += other.excepted;
        self.failures.extend(other.failures);
        self.files.extend(other.files);
    }
}

/// A record that holds SQL.
struct Test {
    /// `file.slt:line`.
    place: String,
    sql: String,
    expects_error: bool,
}

pub fn run(name: &str, exceptions: &Exceptions) -> Result<Report> {
    let mut report = Report::default();
    if exceptions.claim(Kind::Skip, name) {
        return Ok(report);
    }
    let (mut tests, mut records) = (Vec::new(), Vec::new());
    for record in sqllogictest::parse_file(Path::new("test_files").join(name))? {
        let Some((file, test)) = Test::of(&record) else {
            continue;
        };
        report.files.insert(file);
        if exceptions.claim(Kind::Skip, &test.place) {
            report.excepted += 1;
        } else {
            tests.push(test);
            records.push(record);
        }
    }

    let ours = engine::run(name, &records, true)?.ok_or("needs a feature that is off")?;
    // Stock runs only as far as it is needed to judge a record.
    let last_miss = (tests.iter().zip(&ours)).rposition(|(test, ours)| !test.is_met_by(ours));
    let stock = match last_miss {
        Some(last) => engine::run(name, &records[..=last], false)?.unwrap_or_default(),
        None => Vec::new(),
    };

    for (index, (test, ours)) in tests.iter().zip(&ours).enumerate() {
        report.rewritten += usize::from(ours.rewritten);
        let Test { place, sql, .. } = test;
        if let Some(error) = &ours.internal_error {
            report
                .failures
                .push(format!("{place}: {error}\n[SQL] {sql}"));
        } else if test.is_met_by(ours) {
            report.passed += 1;
        } else if stock[index].mismatch.is_some() {
            report.failing_on_stock += 1;
        } else if ours.rows.is_some() && ours.rows == stock[index].rows && !test.fixes_row_order() {
            report.passed += 1;
        } else if exceptions.claim(Kind::Differs, place) {
            report.excepted += 1;
        } else {
            let mismatch = ours.mismatch.as_deref().unwrap_or_default();
            report.failures.push(format!("{place}: {mismatch}"));
        }
    }
    Ok(report)
}

impl Test {
    /// The test in `record`, with the name of the file that it is written in.
    fn of(record: &Record<DFColumnType>) -> Option<(String, Self)> {
        let (loc, sql, expects_error) = match record {
            Record::Statement {
                loc, sql, expected, ..
            } => (loc, sql, matches!(expected, StatementExpect::Error(_))),
            Record::Query {
                loc, sql, expected, ..
            } => (loc, sql, matches!(expected, QueryExpect::Error(_))),
            _ => return None,
        };
        let file = Path::new(loc.file()).file_name()?.to_str()?;
        let test = Self {
            place: format!("{file}:{}", loc.line()),
            sql: sql.clone(),
            expects_error,
        };
        Some((file.to_string(), test))
    }

    fn is_met_by(&self, outcome: &Outcome) -> bool {
        let ran_as_expected = outcome.rows.is_some() && !self.expects_error;
        outcome.mismatch.is_none() || (ran_as_expected && self.shows_plan_or_options())
    }

    fn shows_plan_or_options(&self) -> bool {
        let sql = self.sql.trim_start().to_lowercase();
        sql.starts_with("explain") || sql.starts_with("show all") || sql.contains("df_settings")
    }

    /// Whether the query has an ORDER BY of its own. One that cannot be parsed here is taken to.
    fn fixes_row_order(&self) -> bool {
        match Parser::parse_sql(&GenericDialect, &self.sql).as_deref() {
            Ok([Statement::Query(query)]) => query.order_by.is_some(),
            _ => true,
        }
    }
}
