//! The results of a comparison. The field names are those of `--json`.

use serde::Serialize;

#[derive(Serialize)]
pub struct Outcome {
    pub name: String,
    pub place: String,
    pub sql: String,
    pub stock: Measured,
    pub eager: Measured,
    pub reference: Option<Measured>,
    pub rows: Option<usize>,
    pub fired: Vec<&'static str>,
    pub verdict: Verdict,
    pub detail: Option<String>,
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum Measured {
    Ran(Timing),
    Refused { error: String },
}

/// The error of an engine that was not asked.
pub const SKIPPED: &str = "skipped";

impl Measured {
    pub fn timing(&self) -> Result<&Timing, &str> {
        match self {
            Self::Ran(timing) => Ok(timing),
            Self::Refused { error } => Err(error),
        }
    }

    pub fn ms(&self) -> Option<f64> {
        self.timing().ok().map(|timing| timing.ms)
    }
}

#[derive(Serialize)]
pub struct Timing {
    /// The median of `runs_ms`.
    pub ms: f64,
    pub runs_ms: Vec<f64>,
    /// The most that any timed run reserved from the memory pool at once.
    pub peak_bytes: usize,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// The answer is stock's, or the reference's where stock refuses the query.
    Agree,
    Differ,
    /// The query ran, but there is nothing firm to compare its answer with.
    Unchecked,
    /// Only planning was asked for.
    Planned,
    Failed,
}

/// Totals over the queries that both engines ran.
#[derive(Serialize)]
pub struct Summary {
    pub queries: usize,
    pub stock_ms: f64,
    pub eager_ms: f64,
    pub speedup: f64,
    pub geometric_mean: f64,
}

impl Summary {
    pub fn of(outcomes: &[Outcome]) -> Option<Self> {
        let pairs: Vec<_> = outcomes
            .iter()
            .filter_map(|outcome| outcome.stock.ms().zip(outcome.eager.ms()))
            .collect();
        let stock_ms: f64 = pairs.iter().map(|(stock, _)| stock).sum();
        let eager_ms: f64 = pairs.iter().map(|(_, eager)| eager).sum();
        let logs: f64 = pairs
            .iter()
            .map(|(stock, eager)| (stock / eager).ln())
            .sum();
        (!pairs.is_empty()).then(|| Self {
            queries: pairs.len(),
            stock_ms,
            eager_ms,
            speedup: stock_ms / eager_ms,
            geometric_mean: (logs / pairs.len() as f64).exp(),
        })
    }
}
