//! A DataFusion session behind the `sqllogictest` runner, with or without the rules.

use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::{Arc, Mutex};

use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::collect;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion_eager::{Explanation, Reason};
use datafusion_sqllogictest::{
    DFColumnType, DFOutput, DFSqlLogicTestError, TestContext, convert_batches,
    convert_schema_to_types, df_value_validator, setup_scratch_dir, value_normalizer,
};
use futures::FutureExt;
use sqllogictest::{DB, DBOutput, Record, Runner, strict_column_validator};
use tokio::runtime::Runtime;

use crate::Result;

/// What became of one record.
#[derive(Debug, Default)]
pub struct Outcome {
    /// How the record's expectation was missed, if it was.
    pub mismatch: Option<String>,
    /// The sorted rows, if the SQL ran without error.
    pub rows: Option<Vec<Vec<String>>>,
    pub rewritten: bool,
    /// An error that made a rule step aside.
    pub internal_error: Option<String>,
}

/// Runs `records` in a new session, set up as DataFusion's own runner would for the file `name`.
///
/// Gives nothing if the file needs a feature that is not compiled in.
pub fn run(
    name: &str,
    records: &[Record<DFColumnType>],
    forced: bool,
) -> Result<Option<Vec<Outcome>>> {
    setup_scratch_dir(Path::new(name))?;
    let runtime = Arc::new(
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?,
    );
    let Some(fixture) = runtime.block_on(TestContext::try_new_for_test_file(Path::new(name)))
    else {
        return Ok(None);
    };
    let ctx = fixture.session_ctx();
    if forced {
        datafusion_eager::install(ctx)?;
        runtime.block_on(ctx.sql("SET eager.force = true"))?;
    }
    let latest = Arc::<Mutex<Outcome>>::default();
    let mut runner = Runner::new(|| {
        std::future::ready(Ok(Engine {
            runtime: Arc::clone(&runtime),
            ctx: ctx.clone(),
            forced,
            latest: Arc::clone(&latest),
        }))
    });
    runner.with_column_validator(strict_column_validator);
    runner.with_normalizer(value_normalizer);
    runner.with_validator(df_value_validator);
    let outcomes = records.iter().map(|record| {
        let mismatch = runner.run(record.clone()).err();
        let mut latest = latest.lock().expect("no panic while locked");
        Outcome {
            mismatch: mismatch.map(|error| error.kind().to_string()),
            ..std::mem::take(&mut *latest)
        }
    });
    Ok(Some(outcomes.collect()))
}

struct Engine {
    runtime: Arc<Runtime>,
    ctx: SessionContext,
    forced: bool,
    latest: Arc<Mutex<Outcome>>,
}

impl DB for Engine {
    type Error = DFSqlLogicTestError;
    type ColumnType = DFColumnType;

    fn run(&mut self, sql: &str) -> std::result::Result<DFOutput, Self::Error> {
        let mut outcome = Outcome::default();
        let work = AssertUnwindSafe(self.execute(sql, &mut outcome)).catch_unwind();
        let output = self.runtime.block_on(work);
        *self.latest.lock().expect("no panic while locked") = outcome;
        output.unwrap_or_else(|_| Err("the query panicked".to_string().into()))
    }
}

impl Engine {
    async fn execute(
        &self,
        sql: &str,
        outcome: &mut Outcome,
    ) -> std::result::Result<DFOutput, DFSqlLogicTestError> {
        let frame = self.ctx.sql(sql).await?;
        if self.forced
            && let Some(explanation) = self.explain(frame.logical_plan()).await
        {
            outcome.rewritten = !explanation.fired().is_empty();
            let mut decisions = explanation.decisions().iter();
            let internal = decisions.find(|d| matches!(d.reason(), Some(Reason::Internal(_))));
            outcome.internal_error = internal.map(ToString::to_string);
        }
        let task = Arc::new(frame.task_ctx());
        let plan = frame.create_physical_plan().await?;
        let schema = plan.schema();
        let types = convert_schema_to_types(schema.fields());
        let rows = convert_batches(&schema, collect(plan, task).await?, false)?;
        outcome.rows.insert(rows.clone()).sort();
        if rows.is_empty() && types.is_empty() {
            return Ok(DBOutput::StatementComplete(0));
        }
        Ok(DBOutput::Rows { types, rows })
    }

    /// What the rules make of the query. If it cannot be planned, running it reports that.
    async fn explain(&self, plan: &LogicalPlan) -> Option<Explanation> {
        let query = match plan {
            LogicalPlan::EmptyRelation(_) => return None,
            LogicalPlan::Explain(explain) => &explain.plan,
            LogicalPlan::Analyze(analyze) => &analyze.input,
            query => query,
        };
        let frame = DataFrame::new(self.ctx.state(), query.clone());
        datafusion_eager::explain(&frame).await.ok()
    }
}
