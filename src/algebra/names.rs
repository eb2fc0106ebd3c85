//! The names of what the rules build.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::plan::{Plan, alias, any_node, for_each_node, project};

/// The aliases that the rules give to what they build. They keep generated columns
/// apart, and let a later pass recognise an earlier one's work.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Label {
    /// An early aggregate.
    Partial,
    /// An input whose column names clashed with another's.
    Table,
    /// An input of joins that were reordered by force.
    Reordered,
    /// Merged subqueries.
    Merged,
    /// The keys that restrict an aggregate's input.
    Keys,
    /// A decorrelated subquery.
    Subquery,
    /// The distinct outer values of a correlated subquery.
    Domain,
    /// A query that a federated source runs.
    Remote,
    /// The columns of a part that runs once for several uses.
    Shared,
}

/// What every generated name starts with.
pub(crate) const PREFIX: &str = "__eager_";

impl Label {
    fn name(self) -> &'static str {
        match self {
            Self::Partial => "partial",
            Self::Table => "table",
            Self::Reordered => "reordered",
            Self::Merged => "merged",
            Self::Keys => "keys",
            Self::Subquery => "subquery",
            Self::Domain => "domain",
            Self::Remote => "remote",
            Self::Shared => "shared",
        }
    }

    /// Whether the node `plan` is an alias or a scan with this label.
    pub fn is_on(self, plan: &LogicalPlan) -> bool {
        generated_name(plan).is_some_and(|name| name.starts_with(self.name()))
    }

    /// Whether any node of `plan` has this label.
    pub fn is_in(self, plan: &LogicalPlan) -> bool {
        any_node(plan, |node| self.is_on(node))
    }
}

fn generated_name(plan: &LogicalPlan) -> Option<&str> {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => alias.alias.table().strip_prefix(PREFIX),
        LogicalPlan::TableScan(scan) => scan.table_name.table().strip_prefix(PREFIX),
        _ => None,
    }
}

/// Hands out aliases that are new to one plan. They depend on that plan alone, so
/// the same query always gets the same names.
#[derive(Debug)]
pub(crate) struct Names(Cell<u64>);

impl Names {
    pub fn new_to(plan: &LogicalPlan) -> Self {
        let mut last = 0;
        for_each_node(plan, |node| {
            let number = generated_name(node).and_then(|name| name.rsplit('_').next());
            last = last.max(number.and_then(|n| n.parse::<u32>().ok()).unwrap_or(0));
        });
        Self(Cell::new(last.into()))
    }

    pub fn next(&self, label: Label) -> String {
        self.0.set(self.0.get() + 1);
        format!("{PREFIX}{}_{}", label.name(), self.0.get())
    }

    /// The halves of an aggregate whose first early aggregate is yet to be named.
    pub fn halves(&self) -> Halves {
        Halves(self.0.get() + 1)
    }

    /// `input` with new names for itself and for its columns, which physical plans
    /// tell apart by name alone.
    pub fn disguise(&self, input: &Plan, label: Label) -> Result<Plan> {
        let name = self.next(label);
        let fields = input.schema().iter().enumerate();
        let renamed = fields.map(|(i, field)| {
            Expr::from(field).alias(format!(
                "{}{name}_{i}",
                field.1.name().trim_start_matches('_')
            ))
        });
        alias(project(Arc::clone(input), renamed.collect())?, &name)
    }
}

/// Ties the halves of one split aggregate together by the names of their calls, which is
/// all that a physical plan keeps.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Halves(u64);

impl Halves {
    const EARLY: &str = "__eager_partial_";
    /// What the calls of an upper half start with.
    pub const UPPER: &str = "__eager_total_";

    /// What the calls of the early aggregates start with.
    pub fn early(self) -> String {
        format!("{}{}_", Self::EARLY, self.0)
    }

    /// What those of the upper half start with, if it lets them repeat a group.
    pub fn merging(self) -> String {
        format!("{}{}_", Self::UPPER, self.0)
    }

    pub fn is_early(self, call: &str) -> bool {
        call.starts_with(&self.early())
    }

    /// The halves that `call` belongs to, if it was named by [`Self::merging`].
    pub fn merged_by(call: &str) -> Option<Self> {
        let (number, _) = call.strip_prefix(Self::UPPER)?.split_once('_')?;
        number.parse().ok().map(Self)
    }
}
