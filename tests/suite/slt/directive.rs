//! The `#!` lines of an `.slt` file: assertions about the query that follows.

use datafusion::logical_expr::LogicalPlan;
use datafusion_eager::Decision;

use crate::support::Mode;

/// A misspelt name must not make `ignores` pass.
const RULES: [&str; 18] = [
    "eager_inner_joins",
    "eager_distinct_groups",
    "eager_join_extremes",
    "eager_or_joins",
    "eager_range_joins",
    "eager_top_before_joins",
    "eager_top_rows",
    "eager_window_totals",
    "eager_aggregation",
    "eager_case_guards",
    "eager_decorrelation",
    "eager_group_restriction",
    "eager_join_order",
    "eager_normalization",
    "eager_null_safe_joins",
    "eager_predicate_movement",
    "eager_subplan_sharing",
    "eager_subquery_merging",
];

#[derive(Debug)]
pub struct Directive {
    pub modes: Vec<Mode>,
    pub claim: Claim,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Claim {
    Refuses,
    IsWrong,
    Fires(String),
    Ignores(String),
    Declines { rule: String, reason: String },
    Notes { rule: String, reason: String },
    Shows(String),
    Lacks(String),
    Scans(usize),
}

impl Directive {
    /// Reads the text after `#!`. Panics if it is not a directive.
    pub fn parse(line: &str) -> Self {
        Self::try_parse(line.trim()).unwrap_or_else(|| panic!("not a directive: #!{line}"))
    }

    fn try_parse(line: &str) -> Option<Self> {
        let (subject, rest) = line.split_once(' ')?;
        let (verb, object) = rest.split_once(' ').unwrap_or((rest, ""));
        let modes = match subject {
            "stock" => vec![Mode::Stock],
            "default" => vec![Mode::Default],
            "forced" => vec![Mode::Forced],
            "ours" => vec![Mode::Default, Mode::Forced],
            "all" => vec![Mode::Stock, Mode::Default, Mode::Forced],
            _ => return None,
        };
        let rule = |name: &str| RULES.contains(&name).then(|| name.to_string());
        let rule_and_reason = || {
            let (name, reason) = object.split_once(": ")?;
            Some((rule(name)?, reason.to_string()))
        };
        let claim = match (subject, verb, object) {
            ("stock", "refuses", "") => Claim::Refuses,
            ("stock", "is", "wrong") => Claim::IsWrong,
            (_, "fires", _) => Claim::Fires(rule(object)?),
            (_, "ignores", _) => Claim::Ignores(rule(object)?),
            (_, "declines", _) => {
                rule_and_reason().map(|(rule, reason)| Claim::Declines { rule, reason })?
            }
            (_, "notes", _) => {
                rule_and_reason().map(|(rule, reason)| Claim::Notes { rule, reason })?
            }
            (_, "shows", _) => Claim::Shows(object.to_string()),
            (_, "lacks", _) => Claim::Lacks(object.to_string()),
            (_, "scans", _) => Claim::Scans(object.parse().ok()?),
            _ => return None,
        };
        Some(Self { modes, claim })
    }
}

impl Claim {
    /// Checks a claim about the plan or the decisions. The runner checks those about rows.
    pub fn check(&self, plan: &LogicalPlan, decisions: &[Decision]) -> Result<(), String> {
        let of = |rule: &str| {
            decisions
                .iter()
                .filter(|d| d.rule() == rule)
                .collect::<Vec<_>>()
        };
        let fired = |rule: &str| of(rule).iter().any(|d| d.reason().is_none());
        let noted = |rule: &str, text: &str| {
            let mut reasons = of(rule).into_iter().filter_map(Decision::reason);
            reasons.any(|reason| reason.to_string().contains(text))
        };
        let text = plan.to_string();
        let one_line = text.lines().map(str::trim).collect::<Vec<_>>().join(" / ");
        let holds = match self {
            Claim::Refuses | Claim::IsWrong => true,
            Claim::Fires(rule) => fired(rule),
            Claim::Ignores(rule) => !fired(rule),
            Claim::Declines { rule, reason } => !fired(rule) && noted(rule, reason),
            Claim::Notes { rule, reason } => noted(rule, reason),
            Claim::Shows(part) => one_line.contains(part),
            Claim::Lacks(part) => !one_line.contains(part),
            Claim::Scans(count) => text.matches("TableScan:").count() == *count,
        };
        if holds {
            return Ok(());
        }
        let decisions: String = decisions.iter().map(|d| format!("\n{d}")).collect();
        Err(format!("{self:?} does not hold for\n{text}{decisions}"))
    }
}
