//! Runs many cases, prints each failure as it is found, and sums up.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use super::check::{Verdict, check};
use super::database::{Database, Sessions};
use super::run;
use super::shrink::{gist, shrink, symptom};
use super::statement::Statement;
use super::tape::Tape;
use crate::property::campaign::seeds;
use crate::property::check::Failure;
use crate::support::Mode;

/// Making a database takes as long as several queries, so this many seeds share one.
const SEEDS_PER_DATABASE: u64 = 25;

/// Shrinking is slow, so it stops after this many failures with one symptom.
const FAILURES_SHRUNK: usize = 2;

/// Shares of fewer cases than this say little, as when one seed is run alone.
const LEAST_CASES_FOR_SHARES: usize = 50;

pub async fn run(default_cases: u64) -> Result<(), String> {
    let mut tally = Tally::default();
    let seeds: Vec<_> = seeds(default_cases).collect();
    for seeds in seeds.chunk_by(|a, b| a / SEEDS_PER_DATABASE == b / SEEDS_PER_DATABASE) {
        // The complement keeps the choices of the database apart from those of any statement.
        let (database, tables) = Tape::record(!(seeds[0] / SEEDS_PER_DATABASE), Database::generate);
        let sessions = database.open().await;
        let sessions = sessions.map_err(|error| format!("{}{error}", database.script()))?;
        for &seed in seeds {
            let (statement, query) =
                Tape::record(seed, |tape| Statement::generate(tape, &database));
            let Err(failure) = tally.count(&sessions, &statement, seed).await else {
                continue;
            };
            let symptom = symptom(&failure);
            println!("-- EAGER_SEED={seed}, {}: {symptom}", failure.mode.name());
            let alike = tally.failed.entry(symptom).or_default();
            alike.push(seed);
            if alike.len() <= FAILURES_SHRUNK {
                println!("{}\n", shrink(tables.clone(), query, failure).await);
            }
        }
    }
    tally.judge()
}

#[derive(Default)]
struct Tally {
    cases: usize,
    /// The cases for which stock returned some rows.
    with_rows: usize,
    /// By the name of each mode, the cases in which any rule fired.
    rewritten: BTreeMap<&'static str, usize>,
    /// By rule and then by mode, the cases in which that rule fired.
    fired: BTreeMap<&'static str, BTreeMap<&'static str, usize>>,
    /// The seeds that stock refused, by its error.
    refused: BTreeMap<String, Vec<u64>>,
    /// The seeds at which stock was at fault, by the check that showed it.
    excused: BTreeMap<String, Vec<u64>>,
    /// The seeds that failed, by symptom.
    failed: BTreeMap<String, Vec<u64>>,
}

impl Tally {
    /// Runs one case in all modes, and counts whatever is not a failure.
    async fn count(
        &mut self,
        sessions: &Sessions,
        statement: &Statement,
        seed: u64,
    ) -> Result<(), Failure> {
        self.cases += 1;
        let expected = match run::run(&sessions.get(Mode::Stock), statement).await {
            Ok(outcome) => outcome,
            Err(error) => {
                let error = gist(&error.find_root().strip_backtrace());
                self.refused.entry(error).or_default().push(seed);
                return Ok(());
            }
        };
        self.with_rows += usize::from(!expected.answer.rows.is_empty());
        for mode in [Mode::Default, Mode::Forced] {
            match check(sessions, statement, mode, &expected).await {
                Verdict::Agreed(fired) => {
                    *self.rewritten.entry(mode.name()).or_default() +=
                        usize::from(!fired.is_empty());
                    for rule in fired {
                        *self
                            .fired
                            .entry(rule)
                            .or_default()
                            .entry(mode.name())
                            .or_default() += 1;
                    }
                }
                Verdict::Excused(excuse) => {
                    let excuse = format!("{excuse}, {}", mode.name());
                    self.excused.entry(excuse).or_default().push(seed);
                }
                Verdict::Failed(failure) => return Err(failure),
            }
        }
        Ok(())
    }

    fn judge(&self) -> Result<(), String> {
        let refused: usize = self.refused.values().map(Vec::len).sum();
        let rewritten = self
            .rewritten
            .get(Mode::Forced.name())
            .copied()
            .unwrap_or(0);
        let has_shares = self.cases >= LEAST_CASES_FOR_SHARES;
        if !self.failed.is_empty() {
            Err(format!("some cases failed\n{self}"))
        } else if has_shares && refused * 4 > self.cases {
            Err(format!("stock refused too many queries\n{self}"))
        } else if has_shares && rewritten * 2 < self.cases - refused {
            Err(format!("too few queries were rewritten\n{self}"))
        } else {
            println!("{self}");
            Ok(())
        }
    }
}

impl Display for Tally {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let refused: usize = self.refused.values().map(Vec::len).sum();
        let Self {
            cases,
            with_rows,
            rewritten,
            ..
        } = self;
        writeln!(
            f,
            "{cases} cases, {refused} refused by stock, {with_rows} with rows"
        )?;
        writeln!(f, "rewritten: {rewritten:?}")?;
        for (rule, counts) in &self.fired {
            writeln!(f, "  {rule}: {counts:?}")?;
        }
        let groups = [
            ("refused", &self.refused),
            ("excused", &self.excused),
            ("FAILED", &self.failed),
        ];
        for (verdict, kinds) in groups {
            for (kind, seeds) in kinds {
                let shown = &seeds[..seeds.len().min(10)];
                writeln!(f, "{} {verdict}: {kind}; seeds {shown:?}", seeds.len())?;
            }
        }
        Ok(())
    }
}
