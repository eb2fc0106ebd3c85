//! Runs many cases, and reports the shortest of those that fail.

use std::collections::BTreeMap;
use std::ops::Range;

use super::case::Case;
use super::check::{Failure, Fault, Verdict, check};
use super::dice::Dice;

/// How many failures of each kind are printed.
const FAILURES_SHOWN: usize = 3;

/// Shares of fewer cases than this say nothing, as when one seed is run alone.
const LEAST_CASES_FOR_SHARES: usize = 12;

/// Planning recurses deeply in an unoptimized build. Stack use has tests of its own.
const STACK_BYTES: usize = 64 << 20;

/// The seeds to run: `EAGER_CASES` of them, or else `default_cases`, from `EAGER_SEED` on.
pub fn seeds(default_cases: u64) -> Range<u64> {
    let variable = |name: &str| {
        let text = std::env::var(name).ok()?;
        let number = text.parse::<u64>();
        Some(number.unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
    };
    let first = variable("EAGER_SEED").unwrap_or(0);
    first..first + variable("EAGER_CASES").unwrap_or(default_cases)
}

/// Runs `judge` to its end, and panics with its report if it gives one.
pub fn judge_on_large_stack<F>(judge: impl FnOnce() -> F + Send)
where
    F: Future<Output = Result<(), String>>,
{
    let run = || {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().build().expect("a runtime");
        runtime.block_on(judge())
    };
    let outcome = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
        thread.spawn_scoped(scope, run).expect("a thread").join()
    });
    if let Err(report) = outcome.expect("the harness does not panic") {
        panic!("{report}");
    }
}

pub struct Campaign {
    pub generate: fn(&Dice) -> Case,
    pub default_cases: u64,
    /// Most cases must be rewritten by one of these rules, or the run proves little.
    pub rules: &'static [&'static str],
}

#[derive(Default)]
struct Tally {
    passed: usize,
    rewritten: usize,
    fired: BTreeMap<&'static str, usize>,
    /// Counts by the start of the oracle's error.
    without_oracle: BTreeMap<String, usize>,
    /// The seeds of the queries that hold an error which stock did not reach.
    skipped_by_stock: Vec<(u64, String)>,
    failures: BTreeMap<Fault, Vec<(u64, Case, Failure)>>,
}

impl Campaign {
    pub fn run(&self) {
        judge_on_large_stack(|| async { self.tally().await.judge().await });
    }

    async fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        for seed in seeds(self.default_cases) {
            let case = (self.generate)(&Dice::new(seed));
            match check(&case).await {
                Verdict::NoOracle(error) => {
                    let start = error.chars().filter(|c| !c.is_numeric()).take(70);
                    *tally.without_oracle.entry(start.collect()).or_default() += 1;
                }
                Verdict::SkippedByStock(error) => tally.skipped_by_stock.push((seed, error)),
                Verdict::Passed(fired) => {
                    tally.passed += 1;
                    tally.rewritten += usize::from(self.rules.iter().any(|r| fired.contains(r)));
                    for rule in fired {
                        *tally.fired.entry(rule).or_default() += 1;
                    }
                }
                Verdict::Failed(failure) => {
                    println!("{:?}: EAGER_SEED={seed}", failure.fault);
                    let alike = tally.failures.entry(failure.fault).or_default();
                    alike.push((seed, case, failure));
                }
            }
        }
        tally
    }
}

impl Tally {
    async fn judge(mut self) -> Result<(), String> {
        let summary = self.summary();
        let mut report = String::new();
        for failures in self.failures.values_mut() {
            failures.sort_by_key(|(_, case, _)| case.query.len());
            for (seed, case, failure) in failures.drain(..).take(FAILURES_SHOWN) {
                let (case, failure) = shrink(case, failure).await;
                report += &format!(
                    "\n-- {:?}, {}, EAGER_SEED={seed}\n{}\n/* {} */\n",
                    failure.fault,
                    failure.mode.name(),
                    case.script(failure.mode),
                    failure.detail
                );
            }
        }
        let skipped: usize = self.without_oracle.values().sum();
        let enough = self.passed + skipped >= LEAST_CASES_FOR_SHARES;
        if !report.is_empty() {
            Err(format!("{report}\n{summary}"))
        } else if enough && skipped * 2 > self.passed {
            Err(format!("the oracle refused too many queries\n{summary}"))
        } else if enough && self.rewritten * 2 <= self.passed {
            Err(format!("too few queries were rewritten\n{summary}"))
        } else {
            println!("{summary}");
            Ok(())
        }
    }

    fn summary(&self) -> String {
        let mut summary = format!(
            "{} passed, {} of them rewritten; fired: {:?}",
            self.passed, self.rewritten, self.fired
        );
        for (error, count) in &self.without_oracle {
            summary += &format!("\n{count} without an oracle: {error:?}");
        }
        for (seed, error) in &self.skipped_by_stock {
            summary += &format!("\nseed {seed} fails on stock too, in an input it skips: {error}");
        }
        for (fault, failures) in &self.failures {
            let seeds: Vec<_> = failures.iter().map(|(seed, ..)| seed).take(20).collect();
            summary += &format!(
                "\n{} failed with {fault:?}: seeds {seeds:?}",
                failures.len()
            );
        }
        summary
    }
}

/// Removes each row that the failure does not need.
async fn shrink(mut case: Case, mut failure: Failure) -> (Case, Failure) {
    if matches!(failure.fault, Fault::NotIdempotent | Fault::InternalError) {
        return (case, failure);
    }
    for table in 0..case.tables.len() {
        if case.tables[table].quoted {
            continue;
        }
        for row in (0..case.tables[table].rows.len()).rev() {
            let mut smaller = case.clone();
            smaller.tables[table].rows.remove(row);
            if let Verdict::Failed(again) = check(&smaller).await
                && again.fault == failure.fault
            {
                (case, failure) = (smaller, again);
            }
        }
    }
    (case, failure)
}
