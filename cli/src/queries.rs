//! Walks through scripts: runs the set-up statements and hands out the queries.

use datafusion::logical_expr::{LogicalPlan, Statement as SessionStatement};

use crate::engines::{Engine, Engines};
use crate::error::{Error, Problems, Result, catch_panic, note};
use crate::sql::{Script, Statement};

/// A statement that gives rows. Unless it is an inspection, it may be run any number of times.
pub struct Query {
    pub name: String,
    /// `file:line`, for messages.
    pub place: String,
    pub sql: String,
    pub reference: Option<String>,
}

/// What to do with `EXPLAIN`, `SHOW` and `DESCRIBE`. They give rows, but `EXPLAIN ANALYZE` may
/// also write, so they suit only a caller that runs each query once.
#[derive(Clone, Copy, PartialEq)]
pub enum Inspections {
    Skip,
    Visit,
}

/// Calls `visit` for each query, after the set-up statements that come before it have run.
pub async fn for_each(
    scripts: &[Script],
    inspections: Inspections,
    engines: &mut Engines,
    problems: &mut Problems,
    mut visit: impl AsyncFnMut(Query, &Engines, &mut Problems) -> Result<()>,
) -> Result<()> {
    let mut total = 0;
    for script in scripts {
        let mut count = 0;
        for statement in &script.statements {
            let place = format!("{}:{}", script.origin, statement.line);
            match catch_panic(run_set_up(statement, &place, inspections, engines)).await {
                Ok(Role::SetUp) => continue,
                Ok(Role::Query) => {}
                Err(error) => {
                    problems.report(Error::at(place, error));
                    // A broken query keeps its number, so later ones keep their references.
                    count += usize::from(looks_like_query(statement));
                    continue;
                }
            }
            let reference = reference(script.references.get(count), engines).await;
            let reference = reference.unwrap_or_else(|error| {
                problems.report(Error::at(format_args!("{place}: its reference"), error));
                None
            });
            count += 1;
            total += 1;
            let query = Query {
                name: match count {
                    1 => script.name.clone(),
                    _ => format!("{}#{count}", script.name),
                },
                place,
                sql: statement.text.clone(),
                reference,
            };
            visit(query, engines, problems).await?;
        }
    }
    if total == 0 && problems.all().is_empty() {
        problems.report(Error::new("the SQL holds no query"));
    }
    Ok(())
}

enum Role {
    SetUp,
    Query,
}

/// Runs the statement unless it is a query. The plan decides, not the first word: `SELECT INTO`
/// makes a table, and `EXECUTE` may be an `INSERT`.
async fn run_set_up(
    statement: &Statement,
    place: &str,
    inspections: Inspections,
    engines: &mut Engines,
) -> Result<Role> {
    match statement.keyword().as_str() {
        keyword @ ("EXPLAIN" | "SHOW" | "DESCRIBE" | "DESC") => {
            if inspections == Inspections::Visit {
                return Ok(Role::Query);
            }
            note(format_args!(
                "note: {place}: skipped {keyword}, which is not a query"
            ));
            return Ok(Role::SetUp);
        }
        // DataFusion has no transactions, but database dumps are wrapped in one.
        "BEGIN" | "START" | "COMMIT" => return Ok(Role::SetUp),
        _ => {}
    }
    match plan(statement, engines).await? {
        plan if is_query(&plan) => return Ok(Role::Query),
        LogicalPlan::Statement(SessionStatement::TransactionEnd(_)) => {
            return Err(Error::new("DataFusion cannot roll back"));
        }
        LogicalPlan::Statement(statement) => engines.configure(statement).await?,
        plan => engines.change(plan).await?,
    }
    Ok(Role::SetUp)
}

async fn reference(statement: Option<&Statement>, engines: &Engines) -> Result<Option<String>> {
    let Some(statement) = statement else {
        return Ok(None);
    };
    if !is_query(&plan(statement, engines).await?) {
        return Err(Error::new("a reference file may hold only queries"));
    }
    Ok(Some(statement.text.clone()))
}

/// The plan as written, with `EXECUTE` replaced by what was prepared. Nothing is run.
async fn plan(statement: &Statement, engines: &Engines) -> Result<LogicalPlan> {
    let context = engines.context(Engine::Eager);
    let plan = context
        .state()
        .create_logical_plan(&statement.in_place())
        .await?;
    if let LogicalPlan::Statement(SessionStatement::Execute(_)) = plan {
        return Ok(context
            .execute_logical_plan(plan)
            .await?
            .into_unoptimized_plan());
    }
    Ok(plan)
}

fn is_query(plan: &LogicalPlan) -> bool {
    use LogicalPlan::{Analyze, Copy, Ddl, Dml, Statement};
    !matches!(plan, Analyze(_) | Copy(_) | Ddl(_) | Dml(_) | Statement(_))
}

fn looks_like_query(statement: &Statement) -> bool {
    matches!(
        statement.keyword().as_str(),
        "SELECT" | "WITH" | "VALUES" | "FROM" | ""
    )
}
