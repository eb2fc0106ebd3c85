//! The table of results. Its widths are fixed beforehand, so each row prints when it is ready.

use super::outcome::{Measured, Outcome, SKIPPED, Summary, Verdict};
use crate::sql::Script;

const GEOMETRIC_MEAN: &str = "geometric mean";
const MEBIBYTE: f64 = 1024.0 * 1024.0;

pub struct Table {
    name_width: usize,
    references: bool,
    memory: bool,
}

impl Table {
    pub fn new(scripts: &[Script], memory: bool) -> Self {
        let widths = scripts.iter().map(|script| {
            let suffix = match script.statements.len() {
                0 | 1 => 0,
                count => format!("#{count}").len(),
            };
            script.name.chars().count() + suffix
        });
        Self {
            name_width: widths.fold(GEOMETRIC_MEAN.len(), usize::max),
            references: scripts.iter().any(|script| !script.references.is_empty()),
            memory,
        }
    }

    pub fn header(&self) -> String {
        let mut cells = vec!["stock ms", "eager ms", "speed-up"];
        if self.references {
            cells.extend(["ref ms", "eager/ref"]);
        }
        if self.memory {
            cells.extend(["stock MiB", "eager MiB"]);
        }
        self.line("query", &cells, "answers", "rules")
    }

    pub fn row(&self, outcome: &Outcome) -> String {
        let Outcome {
            stock,
            eager,
            reference,
            ..
        } = outcome;
        let time = |run: &Measured, otherwise: &str| run.ms().map_or(otherwise.to_owned(), ms);
        let mut cells = vec![
            time(
                stock,
                if outcome.stock.timing().err() == Some(SKIPPED) {
                    SKIPPED
                } else {
                    "refused"
                },
            ),
            time(eager, "failed"),
            ratio(stock, eager),
        ];
        if self.references {
            cells.extend(match reference {
                Some(reference) => [time(reference, "failed"), ratio(eager, reference)],
                None => Default::default(),
            });
        }
        if self.memory {
            cells.extend([stock, eager].map(|run| match run.timing() {
                Ok(timing) => format!("{:.1}", timing.peak_bytes as f64 / MEBIBYTE),
                Err(_) => String::new(),
            }));
        }
        let verdict = match outcome.verdict {
            Verdict::Agree => "agree",
            Verdict::Differ => "DIFFER",
            Verdict::Unchecked => "unchecked",
            Verdict::Planned => "not run",
            Verdict::Failed => "FAILED",
        };
        let rules: Vec<_> = outcome
            .fired
            .iter()
            .map(|rule| rule.trim_start_matches("eager_"))
            .collect();
        let rules = if rules.is_empty() {
            "-".to_owned()
        } else {
            rules.join(", ")
        };
        self.line(&outcome.name, &cells, verdict, &rules)
    }

    pub fn footer(&self, summary: &Summary) -> String {
        let totals = [
            ms(summary.stock_ms),
            ms(summary.eager_ms),
            times(summary.speedup),
        ];
        let total = self.line(&format!("total of {}", summary.queries), &totals, "", "");
        let mean = self.line(
            GEOMETRIC_MEAN,
            &["", "", &times(summary.geometric_mean)],
            "",
            "",
        );
        format!("\n{total}\n{mean}")
    }

    fn line(&self, name: &str, cells: &[impl AsRef<str>], verdict: &str, rules: &str) -> String {
        let cells: String = cells
            .iter()
            .map(|cell| format!(" {:>9}", cell.as_ref()))
            .collect();
        let line = format!("{name:<0$}{cells}  {verdict:<9}  {rules}", self.name_width);
        line.trim_end().to_owned()
    }
}

fn ms(time: f64) -> String {
    format!("{time:.1}")
}

fn times(ratio: f64) -> String {
    format!("{ratio:.2}x")
}

fn ratio(above: &Measured, below: &Measured) -> String {
    above
        .ms()
        .zip(below.ms())
        .map_or_else(String::new, |(above, below)| times(above / below))
}
