//! What the rules did to a query, and why.

pub(crate) mod journal;
mod provenance;
mod reason;

use std::fmt::{self, Display, Formatter};

use datafusion::logical_expr::{Expr, LogicalPlan};

pub use provenance::{Provenance, TableStatistics};
pub use reason::Reason;

/// The decisions that the rules made for one query. See [`explain`](crate::explain()).
#[derive(Debug, Clone)]
pub struct Explanation {
    pub(crate) plan: LogicalPlan,
    pub(crate) decisions: Vec<Decision>,
    pub(crate) tables: Vec<TableStatistics>,
}

impl Explanation {
    /// The logical plan after every rule has run.
    pub fn plan(&self) -> &LogicalPlan {
        &self.plan
    }

    /// Each rewrite that was considered, taken or not.
    pub fn decisions(&self) -> &[Decision] {
        &self.decisions
    }

    /// What was known about each table. It is empty if no rule had a use for statistics.
    pub fn tables(&self) -> &[TableStatistics] {
        &self.tables
    }

    /// The names of the rules that changed the plan.
    pub fn fired(&self) -> Vec<&'static str> {
        let mut names = vec![];
        for decision in self.decisions.iter().filter(|decision| decision.taken()) {
            if !names.contains(&decision.rule) {
                names.push(decision.rule);
            }
        }
        names
    }
}

impl Display for Explanation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.decisions.is_empty() {
            return writeln!(f, "No rule found anything to consider.");
        }
        self.decisions.iter().try_for_each(|d| writeln!(f, "{d}"))?;
        self.tables
            .iter()
            .try_for_each(|t| writeln!(f, "table {t}"))
    }
}

/// One rewrite that a rule considered.
#[derive(Debug, Clone, PartialEq)]
pub struct Decision {
    rule: &'static str,
    subject: String,
    reason: Option<Reason>,
    push: Option<Push>,
    order: Option<Order>,
}

impl Decision {
    /// A decision that was taken, unless there is a `reason`.
    pub(crate) fn new(rule: &'static str, subject: String, reason: Option<Reason>) -> Self {
        Self {
            rule,
            subject,
            reason,
            push: None,
            order: None,
        }
    }

    pub(crate) fn with_push(self, push: Push) -> Self {
        Self {
            push: Some(push),
            ..self
        }
    }

    pub(crate) fn with_order(self, order: Order) -> Self {
        Self {
            order: Some(order),
            ..self
        }
    }

    /// The rule's name, as in `EXPLAIN VERBOSE`.
    pub fn rule(&self) -> &'static str {
        self.rule
    }

    /// The part of the query that the decision is about.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// Whether the rewrite was applied.
    pub fn taken(&self) -> bool {
        self.reason.is_none()
    }

    /// Why the rewrite was not applied.
    pub fn reason(&self) -> Option<&Reason> {
        self.reason.as_ref()
    }

    /// The early aggregate, if the decision is about one.
    pub fn push(&self) -> Option<&Push> {
        self.push.as_ref()
    }

    /// The best join order found, if the decision is about one.
    pub fn order(&self) -> Option<&Order> {
        self.order.as_ref()
    }
}

impl Display for Decision {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.rule, self.subject)?;
        if let Some(push) = &self.push {
            write!(f, "\n  {push}")?;
        }
        if let Some(order) = &self.order {
            write!(f, "\n  {order}")?;
        }
        match &self.reason {
            None => write!(f, "\n  taken"),
            Some(reason) => write!(f, "\n  not taken: {reason}"),
        }
    }
}

/// A place where an aggregate could be computed early.
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Push {
    /// The tables of the input that would be aggregated.
    pub input: Vec<String>,
    /// What it would be grouped by.
    pub keys: Vec<Expr>,
    /// The keys that the joins and filters above it need.
    pub join_columns: Vec<Expr>,
    /// The partial aggregates.
    pub aggregates: Vec<Expr>,
    /// Estimated rows of the input, if it has statistics.
    pub rows_before: Option<f64>,
    /// Estimated groups, if the input has statistics.
    pub rows_after: Option<f64>,
}

impl Display for Push {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "input [{}]", self.input.join(", "))?;
        for (label, exprs) in [
            ("keys", &self.keys),
            ("join columns", &self.join_columns),
            ("aggregates", &self.aggregates),
        ] {
            if !exprs.is_empty() {
                write!(f, ", {label} [{}]", list(exprs))?;
            }
        }
        if let (Some(before), Some(after)) = (self.rows_before, self.rows_after) {
            write!(f, ", rows {before:.0} -> {after:.0}")?;
        }
        Ok(())
    }
}

/// A join order and its estimates.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Order {
    /// The joins, each after its inputs.
    pub joins: Vec<JoinStep>,
    /// Whether the search was exact rather than greedy.
    pub exact: bool,
}

impl Display for Order {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self.exact {
            true => "exact search:",
            false => "greedy search (past eager.join_search_budget):",
        })?;
        self.joins.iter().try_for_each(|join| {
            let (left, right) = (join.left.join(", "), join.right.join(", "));
            write!(f, "\n    [{left}] with [{right}]: {:.0} rows", join.rows)
        })
    }
}

/// One join of an [`Order`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct JoinStep {
    /// The tables of the left input.
    pub left: Vec<String>,
    /// The tables of the right input.
    pub right: Vec<String>,
    /// Estimated rows of the result.
    pub rows: f64,
}

/// Items separated by commas.
pub(crate) fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(", ")
}
