//! Turns subqueries into joins.
//!
//! From the top down: [`places`] brings a subquery into a projection, a filter or a lateral join,
//! [`kinds`] says what to ask of its rows, and [`outer`] joins them to the outer rows. That join is
//! moved through the subquery by [`unnest`], or by [`numbered`] if the outer rows are read once.

mod build;
mod desugar;
mod domain;
mod failures;
mod grounding;
mod kinds;
mod numbered;
mod ordered;
mod outer;
mod places;
mod position;
mod references;
mod repair;
mod rows;
mod shapes;
mod sink;
mod stock;
mod unnest;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;

use crate::EagerOptions;
use crate::algebra::names::Names;
use crate::algebra::plan::{PerPlan, Plan, any_node, inputs, own_subqueries, with_inputs};
use crate::explain::{Reason, journal};
use crate::workarounds::changed_rows::changes_rows;
use crate::workarounds::nullability::refresh;
pub(crate) use failures::{checks_rows, several_rows_in};
use places::Place;

const NAME: &str = "eager_decorrelation";

/// Computes each subquery once, for all outer rows together.
///
/// ```text
/// SELECT d, (SELECT sum(price) FROM orders WHERE day <= d) FROM days
///
/// Left Join: days.d = domain.d
///   days
///   Aggregate: domain.d; sum(price)
///     Join: orders.day <= domain.d
///       Aggregate: days.d; AS domain
///       orders
/// ```
///
/// A subquery is a join whose right input depends on the left row. That join is moved down
/// through the subquery's nodes until nothing below it is correlated (Neumann and Kemper,
/// "Unnesting Arbitrary Queries"). Equalities become keys of the nodes on the way. Anything else
/// takes a join to the domain: the distinct outer values. Outer subqueries go first, so that an
/// inner one takes its domain from rows that have the outer values already (Neumann, "Improving
/// Unnesting of Complex Queries").
///
/// 1. No outer row is lost or repeated, except by a `LATERAL` join.
/// 2. An aggregate without keys has its value on no rows for an outer row that selects none.
/// 3. `IN`, `ANY` and `ALL` have three values wherever NULL and false differ.
/// 4. A scalar subquery with several rows is an error for the outer rows that use its value.
/// 5. A domain is read only from rows that are the same on a second run. Other outer
///    rows are numbered, and go through the subquery themselves.
///
/// DataFusion keeps the subqueries that it plans well: constants, and plain `EXISTS` and `IN`
/// in a filter. This is an analyzer rule, since DataFusion rejects many of the others before it
/// optimizes. It must run after type coercion.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Decorrelation;

impl Decorrelation {
    /// The rule on its own.
    pub fn new() -> Self {
        Self
    }
}

impl AnalyzerRule for Decorrelation {
    fn name(&self) -> &str {
        NAME
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let options = EagerOptions::of(config);
        Ok(match options.enabled && options.decorrelation {
            true => decorrelate(&plan, config).unwrap_or(plan),
            false => plan,
        })
    }
}

fn has_subqueries(plan: &LogicalPlan) -> bool {
    any_node(plan, |node| matches!(node, LogicalPlan::Subquery(_)))
}

/// `plan` without the subqueries that are ours, or `None` to leave all of it to DataFusion.
fn decorrelate(plan: &LogicalPlan, config: &ConfigOptions) -> Option<LogicalPlan> {
    if !has_subqueries(plan) || changes_rows(plan) {
        return None;
    }
    let walk = Walk {
        names: Names::new_to(plan),
        config,
        done: PerPlan::new(),
    };
    let (rewritten, decisions) = journal::draft(|| {
        let plan = Arc::new(repair::outer_columns(plan.clone(), &walk.names, config)?);
        Ok(walk.rewrite(&plan)?.unwrap_or(plan))
    });
    match rewritten {
        Ok(rewritten) => {
            journal::keep(decisions);
            Some(Arc::unwrap_or_clone(rewritten))
        }
        Err(reason) => {
            journal::note(NAME, || "the query".into(), Some(reason));
            None
        }
    }
}

struct Walk<'a> {
    names: Names,
    config: &'a ConfigOptions,
    /// Each step is followed by a walk over its result, most of which has been seen.
    done: PerPlan<Result<Option<Plan>, Reason>>,
}

impl Walk<'_> {
    /// `plan` without the subqueries that are ours, or `None` if it has none.
    #[recursive::recursive]
    fn rewrite(&self, plan: &Plan) -> Result<Option<Plan>, Reason> {
        let rewritten = self.done.get(plan, || {
            let mut changed = None;
            while let Some(next) = self.step(changed.as_ref().unwrap_or(plan))? {
                changed = Some(next);
            }
            Ok(changed)
        });
        Result::clone(&rewritten)
    }

    /// The first change that the node `plan` is due: to its inputs, to itself, or inside the
    /// subqueries that it leaves to DataFusion.
    fn step(&self, node: &Plan) -> Result<Option<Plan>, Reason> {
        if let Some(sunk) = sink::conditions(node)? {
            return Ok(Some(sunk));
        }
        let is_lateral = matches!(node.as_ref(), LogicalPlan::Join(j) if references::is_lateral(j));
        let (mut below, mut is_changed) = (inputs(node), false);
        for input in below
            .iter_mut()
            .take(if is_lateral { 1 } else { usize::MAX })
        {
            if let Some(new) = self.rewrite(input)? {
                (*input, is_changed) = (new, true);
            }
        }
        if is_changed {
            // A subquery's value may be NULL although its schema said otherwise.
            let node = Arc::unwrap_or_clone(with_inputs(node, below)?);
            return Ok(Some(Arc::new(refresh(node)?)));
        }
        let (names, config) = (&self.names, self.config);
        match (Place {
            node,
            names,
            config,
        })
        .rewrite()?
        {
            None => self.inside_subqueries(node),
            rewritten => Ok(rewritten),
        }
    }

    fn inside_subqueries(&self, node: &Plan) -> Result<Option<Plan>, Reason> {
        let subqueries = own_subqueries(node);
        if subqueries.is_empty() {
            return Ok(None);
        }
        // Equal subqueries must stay equal, as in the keys and the order of a `DISTINCT ON`.
        let rewrite =
            |plan: &Plan| self.rewrite(subqueries.iter().find(|s| *s == plan).unwrap_or(plan));
        for subquery in &subqueries {
            rewrite(subquery)?;
        }
        let mapped = LogicalPlan::clone(node).map_expressions(|expr| {
            references::map_subqueries(expr, |user, plan| match rewrite(plan) {
                Ok(None) if matches!(user, Expr::ScalarSubquery(_)) => repair::nullable(plan),
                rewritten => Ok(rewritten.ok().flatten()),
            })
        })?;
        Ok(match mapped {
            Transformed {
                transformed: true,
                data,
                ..
            } => Some(Arc::new(refresh(data)?)),
            _ => None,
        })
    }
}
