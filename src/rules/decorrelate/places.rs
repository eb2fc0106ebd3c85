//! Each place where a subquery can stand, in terms of a projection, a filter or a lateral join.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Filter, Join, JoinType, LogicalPlan, Projection};

use super::domain::{factors, supplies};
use super::outer::Outer;
use super::position::Position;
use super::references::{is_correlated, is_lateral};
use super::shapes::has_subquery;
use super::{NAME, build, desugar, kinds, ordered, stock};
use crate::algebra::expr::{self, columns, conjuncts, intern, named, subquery};
use crate::algebra::joins;
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan, any_expr, inputs, numbered, tables, with_inputs};
use crate::explain::{Reason, journal, list};
use crate::workarounds::nullability::without_truth_tests;

/// One node, whose inputs have no subqueries of ours left.
pub(super) struct Place<'a> {
    pub node: &'a Plan,
    pub names: &'a Names,
    pub config: &'a ConfigOptions,
}

impl Place<'_> {
    /// A plan with the node's columns that is a step nearer to having no subqueries of ours.
    pub fn rewrite(&self) -> Result<Option<Plan>, Reason> {
        let rewritten = match self.node.as_ref() {
            LogicalPlan::Join(join) if is_lateral(join) => self.lateral(join)?,
            LogicalPlan::Subquery(marked) if !is_correlated(&marked.subquery) => {
                return Ok(Some(Arc::clone(&marked.subquery)));
            }
            node if !any_expr(node, |expr| self.is_ours(expr)) => return Ok(None),
            LogicalPlan::Projection(projection) => return self.project(projection).map(Some),
            LogicalPlan::Filter(filter) => return self.filter(filter),
            LogicalPlan::Join(join) => self.join(join)?,
            LogicalPlan::Values(values) => desugar::values(values, self.names)?,
            LogicalPlan::Limit(limit) => ordered::limit_as_filter(limit, self.names)?,
            LogicalPlan::Aggregate(_)
            | LogicalPlan::Window(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Distinct(_) => self.hoist()?,
            _ => return Ok(None),
        };
        let values = columns(rewritten.schema());
        Ok(Some(plan::rename(rewritten, values, self.node.schema())?))
    }

    fn is_ours(&self, expr: &Expr) -> bool {
        stock::refuses_value(expr, self.node, self.config)
    }

    fn has_ours(&self, expr: &Expr) -> bool {
        expr::any(expr, |node| self.is_ours(node))
    }

    /// `expr` over the `outer` rows, which are joined to its subqueries.
    fn resolve(&self, outer: &mut Outer, expr: &Expr, at: &Position) -> Result<Expr, Reason> {
        note_subqueries(expr, |node| self.is_ours(node));
        at.rewrite(expr, &|node| self.is_ours(node), &mut |node, at| {
            kinds::value(outer, &node, at)
        })
    }

    fn project(&self, projection: &Projection) -> Result<Plan, Reason> {
        let mut outer = Outer::new(Arc::clone(&projection.input), self.names);
        let (names, mut exprs) = (NamePreserver::new(self.node), vec![]);
        for expr in &projection.expr {
            let value = self.resolve(&mut outer, expr, &Position::default())?;
            exprs.push(names.save(expr).restore(value));
        }
        Ok(plan::project(outer.plan, exprs)?)
    }

    /// The other conditions come first. They join the tables of a comma join, and
    /// keep from the subqueries the rows that do not use them.
    fn filter(&self, filter: &Filter) -> Result<Option<Plan>, Reason> {
        let (input, all) = (Arc::clone(&filter.input), conjuncts(&filter.predicate));
        let is_stocks = |test: &Expr| stock::plans_conjunct(test, input.schema());
        let (stocks, ours): (Vec<_>, Vec<_>) = all.into_iter().partition(is_stocks);
        if ours.is_empty() {
            return Ok(None);
        }
        // Rows that a volatile test has chosen cannot be read again.
        let (volatile, first): (Vec<_>, Vec<_>) = stocks.into_iter().partition(Expr::is_volatile);
        if !first.is_empty() || !volatile.is_empty() {
            let tested = plan::filter(plan::filter(input, first)?, ours)?;
            return Ok(Some(plan::filter(tested, volatile)?));
        }
        if let Some(joined) = self.as_join(&input, &ours)? {
            return Ok(Some(plan::project(joined, columns(self.node.schema()))?));
        }
        let (mut outer, mut rest) = (Outer::new(input, self.names), vec![]);
        for test in ours {
            match kinds::retain(&mut outer, &test, false)? {
                true => note_subqueries(&test, |_| true),
                false => rest.push(test),
            }
        }
        // As one condition, so that each test keeps its rejects from the errors of the next.
        if let Some(rest) = conjunction(rest) {
            let test = self.resolve(&mut outer, &rest, &Position::condition())?;
            outer.filter(test)?;
        }
        Ok(Some(plan::project(
            outer.plan,
            columns(self.node.schema()),
        )?))
    }

    /// `input` under `tests`, if one of those is all that joins some of its tables to the others.
    /// That one becomes the condition of the join, so that no subquery meets their product.
    fn as_join(&self, input: &Plan, tests: &[Expr]) -> Result<Option<Plan>> {
        for (index, test) in tests.iter().enumerate() {
            let mut subqueries = vec![];
            expr::for_each(test, |part| {
                subqueries.extend(self.is_ours(part).then(|| part.clone()))
            });
            if let Some([used, others]) = factors(input, &subqueries)?
                && subqueries.iter().all(|part| supplies(&used, part))
                && !supplies(&used, test)
            {
                let mut rest = tests.to_vec();
                let joined = joins::join(used, others, JoinType::Inner, vec![rest.remove(index)])?;
                return plan::filter(joined, rest).map(Some);
            }
        }
        Ok(None)
    }

    /// Computes the operands that have subqueries in a projection below the node.
    fn hoist(&self) -> Result<Plan> {
        let input = inputs(self.node).remove(0);
        let (prefix, mut hoisted) = (format!("{}_", self.names.next(Label::Subquery)), vec![]);
        let node = LogicalPlan::clone(self.node).map_expressions(|expr| {
            let expr = expr::replace(&expr, |part| match part {
                // An argument is used only for the rows that pass the FILTER.
                Expr::AggregateFunction(call) if self.has_ours(part) => {
                    (call.params.filter.as_ref())
                        .filter(|filter| !has_subquery(filter) && !filter.is_volatile())
                        .map(|filter| build::guarded(part, filter, input.schema()))
                        .transpose()
                }
                _ => Ok(None),
            })?;
            let expr = expr::replace(&expr, |part| {
                Ok(match part {
                    Expr::Alias(_)
                    | Expr::AggregateFunction(_)
                    | Expr::WindowFunction(_)
                    | Expr::GroupingSet(_) => None,
                    _ if !self.has_ours(part) => Some(part.clone()),
                    _ => Some(named(format!(
                        "{prefix}{}",
                        intern(&mut hoisted, part.clone())
                    ))),
                })
            });
            expr.map(Transformed::yes)
        })?;
        let hoisted = hoisted.into_iter().map(without_truth_tests);
        let hoisted = numbered(&prefix, hoisted.collect::<Result<Vec<_>>>()?);
        let (width, count) = (input.schema().fields().len(), hoisted.len());
        let exprs = [columns(input.schema()), hoisted].concat();
        let node = with_inputs(&node.data, vec![plan::project(input, exprs)?])?;
        let node = Arc::new(Arc::unwrap_or_clone(node).recompute_schema()?);
        let mut outputs = columns(node.schema());
        if matches!(node.as_ref(), LogicalPlan::Window(_) | LogicalPlan::Sort(_)) {
            outputs.drain(width..width + count);
        }
        plan::project(node, outputs)
    }

    /// An inner join's subqueries make a filter above it. Another join's are joined to the
    /// input that they use, and one that uses both makes the join a lateral one.
    fn join(&self, join: &Join) -> Result<Plan, Reason> {
        let (tests, sides) = (joins::condition(join), [&join.left, &join.right]);
        let side_of = |part: &Expr| sides.iter().position(|side| supplies(side, part));
        let spans = |part: &Expr| self.is_ours(part) && side_of(part).is_none();
        let is_spanned = tests.iter().any(|test| expr::any(test, spans));
        let mut links = tests
            .iter()
            .filter(|test| side_of(test).is_none())
            .peekable();
        let is_only_link = links.peek().is_some() && links.all(|test| self.has_ours(test));
        if join.join_type == JoinType::Inner && (is_spanned || !is_only_link) {
            let (ours, plain) = tests.into_iter().partition(|test| self.has_ours(test));
            let [left, right] = sides.map(Arc::clone);
            return Ok(plan::filter(
                joins::join(left, right, JoinType::Inner, plain)?,
                ours,
            )?);
        }
        if join.null_aware || is_spanned {
            return self.lateral(join);
        }
        let mut outers = sides.map(|side| Outer::new(Arc::clone(side), self.names));
        let (mut resolved, mut failure) = (vec![], None);
        for test in &tests {
            resolved.push(expr::replace(test, |part| {
                let side = side_of(part).filter(|_| self.is_ours(part));
                let at = match part == test {
                    true => Position::condition(),
                    false => Position::default(),
                };
                let value = side.map(|i| self.resolve(&mut outers[i], part, &at));
                Ok(value.and_then(|value| value.map_err(|reason| failure = Some(reason)).ok()))
            })?);
        }
        if let Some(reason) = failure {
            return Err(reason);
        }
        let [left, right] = outers.map(|outer| outer.plan);
        let joined = joins::join(left, right, join.join_type, resolved)?;
        let mut outputs = columns(&join.schema);
        if joins::is_mark(&joined) {
            outputs.pop();
            outputs.extend(build::last_columns(&joined, 1));
        }
        Ok(plan::project(joined, outputs)?)
    }

    fn lateral(&self, join: &Join) -> Result<Plan, Reason> {
        if let Some(simpler) = desugar::simpler_join(join)? {
            return Ok(simpler);
        }
        if join.join_type == JoinType::Full {
            return desugar::full_join(join, self.names);
        }
        note(&join.right);
        let mut outer = Outer::new(Arc::clone(&join.left), self.names);
        let subquery = outer.capture(&desugar::partners(join)?, &Position::default())?;
        let values = outer.join(&subquery, join.join_type)?;
        let values = build::fresh(values, self.names);
        Ok(plan::project(
            outer.plan,
            [columns(join.left.schema()), values].concat(),
        )?)
    }
}

fn note_subqueries(expr: &Expr, is_ours: impl Fn(&Expr) -> bool) {
    expr::for_each(expr, |node| {
        if let Some(found) = subquery(node).filter(|_| is_ours(node)) {
            note(&found.subquery);
        }
    });
}

fn note(subquery: &LogicalPlan) {
    let subject = || format!("a subquery over [{}]", list(tables(subquery)));
    journal::note(NAME, subject, None);
}
