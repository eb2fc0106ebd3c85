//! Subqueries of every kind and in every place, three deep. The oracle owes nothing to
//! DataFusion: each piece of the query computes itself, a subquery once for each outer row.

mod generator;
mod model;
mod queries;
mod terms;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int32Array, Int64Array, RecordBatch};
use datafusion::common::{Constraint, Constraints, Result};
use datafusion::datasource::MemTable;
use datafusion::logical_expr::InvariantLevel;
use datafusion::optimizer::Analyzer;
use datafusion::prelude::SessionContext;
use futures::FutureExt;

use super::campaign::{judge_on_large_stack, seeds};
use super::dice::Dice;
use crate::support::answer::Answer;
use crate::support::{Mode, execute};
use generator::{COLUMNS, Generator, Scope};
use model::{Query, Row, Term};

const DEPTH: usize = 3;
const SEVERAL_ROWS: &str = "Execution error: A scalar subquery returned more than one row";

#[test]
fn nested_subqueries_agree_with_computing_them_row_by_row() {
    judge_on_large_stack(campaign);
}

async fn campaign() -> Result<(), String> {
    let (mut passed, mut rejected, mut failures) = ([0; DEPTH], BTreeMap::new(), vec![]);
    for seed in seeds(40) {
        let case = Case::new(&Dice::new(seed));
        let outcome = AssertUnwindSafe(case.check()).catch_unwind().await;
        match outcome.unwrap_or_else(|_| Outcome::Failed("a panic".into())) {
            Outcome::Passed => passed[case.depth - 1] += 1,
            Outcome::Rejected(error) => {
                let start: String = error
                    .chars()
                    .take_while(|c| !c.is_numeric())
                    .take(60)
                    .collect();
                *rejected.entry(start).or_insert(0) += 1;
            }
            Outcome::Failed(problem) => {
                println!("failed: EAGER_SEED={seed}");
                failures.push(format!(
                    "-- EAGER_SEED={seed}\n{}\n/* {problem} */",
                    case.script()
                ));
            }
        }
    }
    let summary = format!(
        "passed at each depth: {passed:?}; failed: {}; rejected before any rule: {rejected:#?}",
        failures.len()
    );
    failures.sort_by_key(String::len);
    if !failures.is_empty() {
        return Err(format!("{}\n{summary}", failures.join("\n\n")));
    }
    let (passed, rejected) = (
        passed.iter().sum::<usize>(),
        rejected.values().sum::<usize>(),
    );
    if rejected > 3 + passed / 4 {
        return Err(format!("DataFusion rejected too many queries\n{summary}"));
    }
    println!("{summary}");
    Ok(())
}

struct Case {
    tables: Vec<Vec<Row>>,
    has_keys: bool,
    is_prepared: bool,
    partitions: usize,
    mode: Mode,
    settings: String,
    sql: String,
    depth: usize,
    /// The rows as sorted lines, or `None` if a scalar subquery has several rows.
    expected: Option<Vec<String>>,
}

enum Outcome {
    Passed,
    /// DataFusion's SQL planner or its own analyzer rules gave this error.
    Rejected(String),
    Failed(String),
}

impl Case {
    fn new(dice: &Dice) -> Self {
        let scope = Scope {
            own: vec![],
            outer: vec![],
            depth: DEPTH,
        };
        let has_several = Rc::new(Cell::new(false));
        let wanted = dice.between(1..=DEPTH);
        let (generator, query, depth) = loop {
            let generator = Generator::new(dice);
            let query = match dice.chance(0.05) {
                true => unchecked_lookup(&generator, &scope, Rc::clone(&has_several)),
                false => generator.query(&scope, 2),
            };
            let depth = DEPTH.saturating_sub(generator.least_depth.get());
            if depth >= wanted {
                break (generator, query, depth);
            }
        };
        let text = |row: &Row| {
            row.iter()
                .map(|v| literal(*v))
                .collect::<Vec<_>>()
                .join(" ")
        };
        let mut lines: Vec<_> = query.rows().iter().map(text).collect();
        lines.sort();
        let partitions = dice.pick(&[1, 1, 3]);
        let mut settings = format!("SET datafusion.execution.target_partitions = {partitions};\n");
        if dice.chance(0.1) {
            settings +=
                "SET datafusion.optimizer.enable_physical_uncorrelated_scalar_subquery = false;\n";
        }
        Self {
            tables: generator.tables,
            has_keys: dice.chance(0.3),
            partitions,
            mode: dice.pick(&[Mode::Default, Mode::Forced]),
            is_prepared: dice.chance(0.15),
            settings,
            sql: query.sql,
            depth,
            expected: (!has_several.get()).then_some(lines),
        }
    }

    async fn session(&self) -> Result<SessionContext> {
        let ctx = self.mode.session().await?;
        execute(&ctx, &self.settings).await?;
        for (number, rows) in self.tables.iter().enumerate() {
            let narrow = |n: usize| -> ArrayRef {
                Arc::new(Int32Array::from_iter(
                    rows.iter().map(|r| r[n].map(|v| v as i32)),
                ))
            };
            let wide: ArrayRef = Arc::new(Int64Array::from_iter(rows.iter().map(|r| r[2])));
            let batch = RecordBatch::try_from_iter_with_nullable([
                (COLUMNS[0], narrow(0), false),
                (COLUMNS[1], narrow(1), true),
                (COLUMNS[2], wide, true),
            ])?;
            let start = |part: usize| part * rows.len() / self.partitions;
            let slice = |part| vec![batch.slice(start(part), start(part + 1) - start(part))];
            let table =
                MemTable::try_new(batch.schema(), (0..self.partitions).map(slice).collect())?;
            let keys = Vec::from_iter(self.has_keys.then(|| Constraint::PrimaryKey(vec![0])));
            let table = table.with_constraints(Constraints::new_unverified(keys));
            ctx.register_table(format!("t{number}"), Arc::new(table))?;
        }
        Ok(ctx)
    }

    async fn check(&self) -> Outcome {
        let ctx = self.session().await.expect("a valid case");
        let frame = match ctx.sql(&self.sql).await {
            Ok(frame) => frame,
            Err(error) => return Outcome::Rejected(error.to_string()),
        };
        let written = frame.logical_plan().clone();
        // PREPARE checks its plan before any rule runs, and turns some subqueries away.
        let answer = match self.is_prepared
            && written.check_invariants(InvariantLevel::Executable).is_ok()
        {
            true => self.prepare_and_execute(&ctx).await,
            false => Answer::of_frame(frame).await,
        };
        match (answer, &self.expected) {
            (Ok(answer), Some(expected)) if answer.lines() == *expected => Outcome::Passed,
            (Ok(answer), expected) => {
                Outcome::Failed(format!("expected {expected:?}\nfound {:?}", answer.lines()))
            }
            (Err(error), None) if error.to_string().starts_with(SEVERAL_ROWS) => Outcome::Passed,
            (Err(error), _) => {
                let config = ctx.copied_config();
                let mut rules = Analyzer::new().rules.into_iter();
                match rules.try_fold(written, |plan, rule| rule.analyze(plan, config.options())) {
                    Ok(_) => Outcome::Failed(error.to_string()),
                    Err(error) => Outcome::Rejected(error.to_string()),
                }
            }
        }
    }

    async fn prepare_and_execute(&self, ctx: &SessionContext) -> Result<Answer> {
        execute(ctx, &format!("PREPARE query AS {}", self.sql)).await?;
        Answer::of(ctx, "EXECUTE query").await
    }

    /// The case as SQL that needs nothing else.
    fn script(&self) -> String {
        let mut script = self.settings.clone();
        script.extend((self.mode == Mode::Forced).then_some("SET eager.force = true;\n"));
        for (number, rows) in self.tables.iter().enumerate() {
            let key = if self.has_keys { " PRIMARY KEY" } else { "" };
            script += &format!("CREATE TABLE t{number} (id INT NOT NULL{key}, k INT, v BIGINT);\n");
            let tuple =
                |r: &Row| format!("({}, {}, {})", literal(r[0]), literal(r[1]), literal(r[2]));
            let tuples: Vec<_> = rows.iter().map(tuple).collect();
            if !tuples.is_empty() {
                script += &format!("INSERT INTO t{number} VALUES {};\n", tuples.join(", "));
            }
        }
        match self.is_prepared {
            true => format!("{script}PREPARE query AS {};\nEXECUTE query;", self.sql),
            false => format!("{script}{};", self.sql),
        }
    }
}

fn literal(value: model::Value) -> String {
    value.map_or("NULL".into(), |value| value.to_string())
}

/// A lookup by a column that may repeat, in a branch of a CASE. It sets `has_several` if a row
/// that takes the branch finds several rows.
fn unchecked_lookup(generator: &Generator, scope: &Scope, has_several: Rc<Cell<bool>>) -> Query {
    let table = generator.table(false);
    let scope = scope.with(table.terms());
    let rows = generator.lookup(&scope.inside(), 1);
    let value = Term::new(format!("({})", rows.sql), move || {
        let rows = rows.rows();
        has_several.set(has_several.get() || rows.len() > 1);
        rows.first()?[0]
    });
    let item = terms::case(generator.test(&scope), value, generator.constant());
    generator.select(table, vec![item])
}
