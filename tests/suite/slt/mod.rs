//! Runs the files in `sqllogictest/` on stock, by default and forced.
//!
//! In each mode a query must give the rows written under it, and the same column names and types.
//! `sqllogictest/README.md` describes the `#!` lines that assert more.

mod directive;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::error::{DataFusionError, Result};
use datafusion::prelude::SessionContext;
use parking_lot::Mutex;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, QueryExpect, Record, Runner};
use tempfile::TempDir;

use crate::support::answer::{Answer, Difference};
use crate::support::{Mode, explain, internal_error};
use directive::{Claim, Directive};

macro_rules! files {
    ($($name:ident),+ $(,)?) => {
        $(#[tokio::test]
        async fn $name() -> Result<()> {
            run_file(stringify!($name)).await
        })+

        #[test]
        fn every_file_has_a_test() -> Result<()> {
            for entry in std::fs::read_dir(folder())? {
                let name = entry?.file_name().to_string_lossy().into_owned();
                let listed = |stem| [$(stringify!($name)),+].contains(&stem);
                assert!(name.strip_suffix(".slt").is_none_or(listed), "{name} is never run");
            }
            Ok(())
        }
    };
}

files![
    aggregation,
    aggregation_cost,
    aggregation_functions,
    case_guards,
    cliffs,
    decorrelation,
    edges,
    group_restriction,
    inner_joins,
    join_order,
    known_faults,
    normalization,
    null_safe_joins,
    past_faults,
    predicate_movement,
    predicate_placement,
    push_down_filter,
    subplan_sharing,
    subqueries,
    subquery_merging,
];

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("sqllogictest")
}

async fn run_file(name: &str) -> Result<()> {
    let records = sqllogictest::parse_file(folder().join(name).with_extension("slt"));
    let records = records.unwrap_or_else(|error| panic!("{error}"));
    let mut sessions = Vec::new();
    for mode in [Mode::Stock, Mode::Default, Mode::Forced] {
        sessions.push(Session {
            mode,
            ctx: mode.session().await?,
            latest: Arc::default(),
            folder: Arc::new(tempfile::tempdir()?),
        });
    }
    let (mut directives, mut failures) = (Vec::new(), Vec::new());
    for record in &records {
        match record {
            Record::Comment(lines) => {
                let lines = lines.iter().filter_map(|line| line.strip_prefix('!'));
                directives.extend(lines.map(Directive::parse));
            }
            Record::Statement { loc, sql, .. } | Record::Query { loc, sql, .. } => {
                let problems = run_record(&sessions, record, sql, &directives).await;
                failures.extend(
                    problems
                        .iter()
                        .map(|p| format!("{name}.slt:{}: {p}", loc.line())),
                );
                directives.clear();
            }
            Record::Newline | Record::Include { .. } | Record::Injected(_) => {
                assert!(directives.is_empty(), "no query follows {directives:?}");
            }
            other => panic!("unsupported record: {other}"),
        }
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n\n"));
    Ok(())
}

/// Runs one record in every session, and returns what went wrong.
async fn run_record(
    sessions: &[Session],
    record: &Record<DefaultColumnType>,
    sql: &str,
    directives: &[Directive],
) -> Vec<String> {
    let mut problems = Vec::new();
    let mut first_answer: Option<Answer> = None;
    for session in sessions {
        let mode = session.mode;
        if mode == Mode::Stock && sql.starts_with("SET eager.") {
            continue;
        }
        let directives = directives.iter().filter(|d| d.modes.contains(&mode));
        let claims: Vec<_> = directives.map(|directive| &directive.claim).collect();
        let mut report = |problem: String| problems.push(format!("{}: {problem}", mode.name()));

        let mut runner = Runner::new(|| std::future::ready(Ok(session.clone())));
        let mismatch = runner.run_async(record.clone()).await.err();
        let answer = session.latest.lock().take();
        if claims.contains(&&Claim::Refuses) {
            if answer.is_some() {
                report("the query is marked as refused, but runs".to_string());
            }
            continue;
        }
        match (mismatch, claims.contains(&&Claim::IsWrong)) {
            (Some(mismatch), false) => report(mismatch.kind().to_string()),
            (Some(_), true) if answer.is_some() => {}
            (_, true) => report("the query is marked as wrong, but is right or fails".to_string()),
            (None, false) => {}
        }
        let Record::Query {
            expected: QueryExpect::Results { .. },
            ..
        } = record
        else {
            assert!(
                claims.is_empty(),
                "only a query with rows takes assertions: {sql}"
            );
            continue;
        };
        let Some(answer) = answer else { continue };
        let first = first_answer.get_or_insert_with(|| answer.clone());
        if let Some(Difference::Names | Difference::Types) = first.difference(&answer) {
            report(format!("columns differ:\nexpected {first}\nfound {answer}"));
        }
        if let Err(problem) = session.check_claims(sql, &claims).await {
            report(format!("{problem}\n[SQL] {sql}"));
        }
    }
    problems
}

#[derive(Clone)]
struct Session {
    mode: Mode,
    ctx: SessionContext,
    /// The answer to the last record, if it ran without error.
    latest: Arc<Mutex<Option<Answer>>>,
    /// What `$DIR` stands for.
    folder: Arc<TempDir>,
}

impl Session {
    async fn check_claims(&self, sql: &str, claims: &[&Claim]) -> Result<(), String> {
        let text = |error: DataFusionError| error.to_string();
        if self.mode == Mode::Stock {
            let plan = self
                .ctx
                .sql(sql)
                .await
                .and_then(|frame| frame.into_optimized_plan());
            let plan = plan.map_err(text)?;
            return claims.iter().try_for_each(|claim| claim.check(&plan, &[]));
        }
        let explanation = explain(&self.ctx, sql).await.map_err(text)?;
        if let Some(error) = internal_error(&explanation) {
            return Err(error);
        }
        let check = |claim: &&Claim| claim.check(explanation.plan(), explanation.decisions());
        claims.iter().try_for_each(check)
    }
}

#[async_trait]
impl AsyncDB for Session {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        let sql = sql.replace("$DIR", &self.folder.path().to_string_lossy());
        let answer = Answer::of(&self.ctx, &sql).await?;
        let (types, rows) = (
            vec![DefaultColumnType::Any; answer.types.len()],
            answer.text(),
        );
        *self.latest.lock() = Some(answer);
        Ok(DBOutput::Rows { types, rows })
    }

    async fn shutdown(&mut self) {}
}
