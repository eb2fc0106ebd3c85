//! Turns correlated aggregate subqueries into joins.

mod lookup;
mod numbered;
mod outer;
mod unnest;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::optimizer::AnalyzerRule;

use crate::EagerOptions;
use crate::algebra::expr::{self, columns, named, subquery};
use crate::algebra::lineage::has_grouping_sets;
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan, any_expr, any_node, inputs, tables, with_inputs};
use crate::explain::{journal, list};
use crate::workarounds::changed_rows::changes_rows;
use crate::workarounds::nullability::refresh;
use lookup::Lookups;

const NAME: &str = "eager_decorrelation";

/// Computes each correlated aggregate subquery once, for all outer rows together.
///
/// ```text
/// SELECT d, (SELECT sum(price) FROM orders WHERE day <= d) FROM days
///
/// Left Join: days.d IS NOT DISTINCT FROM domain.d
///   days
///   Aggregate: domain.d; sum(price)
///     Join: orders.day <= domain.d
///       Aggregate: days.d; AS domain
///       orders
/// ```
///
/// The subquery is joined to the distinct outer values and grouped by them (Neumann and
/// Kemper, "Unnesting Arbitrary Queries"). Where the correlation is only equalities, the
/// inner side of those is grouped by instead, and the outer rows are read once.
///
/// 1. Each outer row finds at most one row, so none is lost or repeated.
/// 2. One that finds none gets each aggregate's value on no rows.
/// 3. An argument that may fail meets only rows that some outer row selects.
/// 4. A scalar subquery that gives several rows is still an error.
///
/// This is an analyzer rule, since DataFusion rejects some of these plans before it
/// optimizes. It must run after type coercion. Other subqueries are left to DataFusion.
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
        if !(options.enabled && options.decorrelation && any_node(&plan, has_correlated_subquery)) {
            return Ok(plan);
        }
        if changes_rows(&plan) {
            return Ok(plan);
        }
        let names = Names::new_to(&plan);
        let mut is_changed = false;
        let rewritten = plan.clone().transform_up_with_subqueries(|node| {
            // A subquery's value may be NULL although its schema said otherwise.
            let node = if is_changed { refresh(node)? } else { node };
            let Some(new) = decorrelate(&node, &names, config)? else {
                return Ok(Transformed::new_transformed(node, is_changed));
            };
            is_changed = true;
            Ok(Transformed::yes(Arc::unwrap_or_clone(new)))
        });
        Ok(rewritten.map_or_else(
            |error| {
                journal::note(NAME, || "the query".into(), Some(error.into()));
                plan
            },
            |rewritten| rewritten.data,
        ))
    }
}

fn has_correlated_subquery(node: &LogicalPlan) -> bool {
    any_expr(node, |expr| {
        subquery(expr).is_some_and(|s| !s.outer_ref_columns.is_empty())
    })
}

/// Joins the input of `node` to its subqueries, and uses their columns in their place.
fn decorrelate(node: &LogicalPlan, names: &Names, config: &ConfigOptions) -> Result<Option<Plan>> {
    if !has_correlated_subquery(node) {
        return Ok(None);
    }
    let node = &outer::with_plain_conditions_first(node)?;
    let input = match node {
        LogicalPlan::Aggregate(aggregate)
            if has_grouping_sets(&aggregate.group_expr)
                && expr::any(&aggregate.group_expr[0], |e| subquery(e).is_some()) =>
        {
            return Ok(None);
        }
        LogicalPlan::Sort(sort) => outer::with_missing_columns(&sort.input, node)?,
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::Aggregate(_) => {
            inputs(node).remove(0)
        }
        _ => return Ok(None),
    };
    let mut lookups = Lookups::new(input, names, matches!(node, LogicalPlan::Filter(_)));
    let preserver = NamePreserver::new(node);
    let rewritten = node.clone().map_expressions(|expr| {
        let name = preserver.save(&expr);
        let replaced = expr.transform_up(|expr| {
            let Some(found) = subquery(&expr).filter(|s| !s.outer_ref_columns.is_empty()) else {
                return Ok(Transformed::no(expr));
            };
            let value = lookups.value(&expr, found, config);
            if !matches!(value, Ok(None)) {
                let subject = || {
                    format!(
                        "a correlated subquery over [{}]",
                        list(tables(&found.subquery))
                    )
                };
                journal::note(NAME, subject, value.as_ref().err().cloned());
            }
            Ok(value
                .ok()
                .flatten()
                .map_or(Transformed::no(expr), Transformed::yes))
        })?;
        Ok(replaced.update_data(|expr| {
            if matches!(node, LogicalPlan::Sort(_)) {
                expr
            } else {
                name.restore(expr)
            }
        }))
    })?;
    if !rewritten.transformed {
        return Ok(None);
    }
    let (mut rewritten, mut input) = (rewritten.data, lookups.finish());
    if let LogicalPlan::Sort(sort) = &mut rewritten {
        // DataFusion loses track of an order by expressions when it pushes a limit into it.
        let (prefix, mut exprs) = (names.next(Label::Subquery), columns(input.schema()));
        for (index, key) in sort.expr.iter_mut().enumerate() {
            let name = format!("{prefix}_s{index}");
            exprs.push(std::mem::replace(&mut key.expr, named(&name)).alias(name));
        }
        input = plan::project(input, exprs)?;
    }
    let joined = with_inputs(&rewritten, vec![input])?;
    let joined = Arc::new(Arc::unwrap_or_clone(joined).recompute_schema()?);
    match node {
        LogicalPlan::Filter(_) | LogicalPlan::Sort(_) => {
            plan::project(joined, columns(node.schema())).map(Some)
        }
        _ => Ok(Some(joined)),
    }
}
