//! Runs one query on one engine, and keeps its times, its peak memory and its answer.

use std::time::Instant;

use datafusion::execution::memory_pool::PeakRecordingPool;
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;

use super::outcome::{Measured, SKIPPED, Timing};
use crate::answer::Answer;
use crate::args::Method;
use crate::engines::{Engine, Engines};
use crate::error::{Error, Result, catch_panic};

pub struct Contender<'a> {
    engine: Engine,
    pub sql: &'a str,
    /// The untimed first run, which supplies the answer.
    warm_up: Option<Run>,
    runs_ms: Vec<f64>,
    peak_bytes: usize,
    error: Option<Error>,
}

struct Run {
    ms: f64,
    peak_bytes: usize,
    answer: Option<Answer>,
}

impl<'a> Contender<'a> {
    pub fn new(engine: Engine, sql: &'a str) -> Self {
        Self {
            engine,
            sql,
            warm_up: None,
            runs_ms: Vec::new(),
            peak_bytes: 0,
            error: None,
        }
    }

    /// Keeps the query from running, as if the engine had refused it.
    pub fn skip(&mut self) {
        self.error = Some(Error::new(SKIPPED));
    }

    /// Runs the query once more, unless it has already failed.
    pub async fn run(&mut self, engines: &Engines, method: &Method) {
        if self.error.is_some() {
            return;
        }
        let run = catch_panic(async {
            let context = match method.cold {
                true => &engines.cold_context(self.engine).await?,
                false => engines.context(self.engine),
            };
            time(context, self.sql, method.plan_only).await
        });
        match run.await {
            Err(error) => self.error = Some(error),
            Ok(run) if self.warm_up.is_none() => self.warm_up = Some(run),
            Ok(run) => {
                self.runs_ms.push(run.ms);
                self.peak_bytes = self.peak_bytes.max(run.peak_bytes);
            }
        }
    }

    pub fn answer(&self) -> Option<&Answer> {
        self.warm_up.as_ref()?.answer.as_ref()
    }

    pub fn error(&self) -> Option<&Error> {
        self.error.as_ref()
    }

    pub fn finish(self) -> Measured {
        match self.error {
            Some(error) => Measured::Refused {
                error: error.to_string(),
            },
            None => Measured::Ran(Timing {
                ms: median(self.runs_ms.clone()),
                runs_ms: self.runs_ms,
                peak_bytes: self.peak_bytes,
            }),
        }
    }
}

/// Times the query from its text to its last row, or to its physical plan.
async fn time(context: &SessionContext, sql: &str, plan_only: bool) -> Result<Run> {
    let runtime = context.runtime_env();
    let pool = PeakRecordingPool::from_pool(runtime.memory_pool.as_ref())
        .ok_or_else(|| Error::new("the memory pool does not record its peak"))?;
    pool.reset_peak();

    let start = Instant::now();
    let frame = context.sql(sql).await?;
    let plan = frame.create_physical_plan().await?;
    let answer = match plan_only {
        true => None,
        false => Some(Answer {
            schema: plan.schema(),
            batches: collect(plan, frame.task_ctx().into()).await?,
        }),
    };
    Ok(Run {
        ms: start.elapsed().as_secs_f64() * 1e3,
        peak_bytes: pool.peak_reserved(),
        answer,
    })
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
