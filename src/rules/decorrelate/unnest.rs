//! Moves a dependent join through the nodes of a subquery, for all outer values at once.
//!
//! A condition on outer columns is carried up towards the join with the outer rows. An aggregate
//! or a window lets equalities pass by taking their inner sides as keys. Where that is not enough,
//! the rows are joined to the domain, which turns all their conditions into equalities.

use std::sync::Arc;

use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, Filter, Join, JoinType, LogicalPlan, Projection,
    RecursiveQuery, Union, Unnest, Window, lit,
};

use super::build::{self, Grouped, fresh};
use super::desugar;
use super::failures::{Deferred, has_lookup};
use super::grounding::Domains;
use super::references::{self, References, is_correlated, is_lateral};
use super::rows::{Rows, factored};
use super::shapes::{has_exactly_one_row, is_pinned, needs_join};
use crate::algebra::expr::{case, columns, or_else};
use crate::algebra::joins;
use crate::algebra::lineage::group_keys;
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan};
use crate::explain::Reason;

pub(super) const UNKNOWN_NODE: Reason = Reason::Unsupported("a custom node above the correlation");

pub(super) struct Unnester<'a> {
    pub domains: Domains<'a>,
    pub names: &'a Names,
}

impl Unnester<'_> {
    /// Subqueries inside `node` stay where they are, and come to refer only to the new plan.
    #[recursive::recursive]
    pub fn unnest(&self, node: &Plan) -> Result<Rows, Reason> {
        // The tables of a comma join are kept apart, so that a domain can be joined between them.
        let is_product = matches!(node.as_ref(), LogicalPlan::Join(join)
            if join.join_type == JoinType::Inner && joins::condition(join).is_empty());
        if !is_product && !is_correlated(node) {
            return Ok(Rows {
                having: has_exactly_one_row(node).then(Vec::new),
                ..Rows::of(self.names.disguise(node, Label::Subquery)?)
            });
        }
        if let Some(simpler) = desugar::simpler(node, self.names)? {
            return self.unnest(&simpler);
        }
        match node.as_ref() {
            LogicalPlan::Filter(filter) => self.filter(filter),
            LogicalPlan::Projection(projection) => self.project(projection),
            LogicalPlan::Aggregate(aggregate) => self.aggregate(aggregate),
            LogicalPlan::Window(window) => self.window(window),
            LogicalPlan::Join(join) => match join.join_type {
                JoinType::Inner if !is_lateral(join) => self.inner_join(join),
                JoinType::Full => self.full_join(join, &references::of_plan(node)),
                _ => self.lateral_join(join),
            },
            LogicalPlan::Union(union) => self.union(union, &references::of_plan(node)),
            LogicalPlan::Unnest(unnest) => self.unnest_lists(unnest),
            LogicalPlan::RecursiveQuery(query) => self.recursion(query, &references::of_plan(node)),
            _ => Err(UNKNOWN_NODE),
        }
    }

    fn filter(&self, filter: &Filter) -> Result<Rows, Reason> {
        let rows = self.unnest(&filter.input)?;
        let tests = factored(&filter.predicate);
        let tests = rows.as_columns_of(filter.input.schema()).exprs(&tests)?;
        self.restrict(rows, tests)
    }

    fn restrict(&self, rows: Rows, tests: Vec<Expr>) -> Result<Rows, Reason> {
        let is_late = |test: &Expr| needs_join(test) || rows.having.is_some() && test.is_volatile();
        let (late, plain): (Vec<_>, Vec<_>) = tests.into_iter().partition(is_late);
        let mut rows = rows.restrict(plain)?;
        if rows.is_product()? {
            rows = self.domains.with_domain_if_cheap(rows, &[])?;
        }
        if late.is_empty() {
            return Ok(rows);
        }
        rows = self.domains.knowing(rows, &late)?;
        if late.iter().any(has_lookup) {
            rows = self.domains.guarding(rows, &late)?;
        }
        rows.plan = plan::filter(Arc::clone(&rows.plan), rows.resolve(&late)?)?;
        Ok(rows)
    }

    /// A value is computed only where it is used, which is at best after the join.
    fn project(&self, projection: &Projection) -> Result<Rows, Reason> {
        let mut rows = self.unnest(&projection.input)?;
        let input = rows.as_columns_of(projection.input.schema());
        rows.values = input.exprs(&projection.expr)?;
        let pinned: Vec<_> = rows
            .values
            .iter()
            .filter(|v| is_pinned(v))
            .cloned()
            .collect();
        if !pinned.is_empty() {
            rows = self.domains.computing(rows, &pinned)?;
            let (plan, computed) =
                build::extend(Arc::clone(&rows.plan), rows.resolve(&pinned)?, self.names)?;
            let places = rows.values.iter_mut().filter(|value| is_pinned(value));
            places
                .zip(computed)
                .for_each(|(place, column)| *place = column);
            rows.plan = plan;
        }
        Ok(rows)
    }

    fn aggregate(&self, aggregate: &Aggregate) -> Result<Rows, Reason> {
        let rows = self.unnest(&aggregate.input)?;
        let input = rows.as_columns_of(aggregate.input.schema());
        let own_keys = input.exprs(&group_keys(aggregate))?;
        let mut calls = input.exprs(&aggregate.aggr_expr)?;
        let mut rows = self
            .domains
            .partitioned(rows, &[own_keys.as_slice(), &calls].concat())?;
        rows = self.domains.guarding(rows, &own_keys)?;

        let mut deferred = vec![];
        for (index, call) in calls.iter_mut().enumerate().filter(|_| !rows.is_all_used) {
            if let Some((safe, risks)) = Deferred::all_in(call, rows.plan.schema())? {
                deferred.extend(risks.into_iter().map(|risk| (index, risk)));
                *call = safe;
            }
        }
        rows = self.domains.guarding(rows, &calls)?;
        let (width, schema) = (calls.len(), Arc::clone(rows.plan.schema()));
        for (_, risk) in &deferred {
            calls.push(build::extreme(risk.culprit.clone(), false, &schema)?);
        }

        let calls = rows.resolve(&calls)?;
        let keys = rows.keys().map(|key| key.inner.clone());
        let keys = rows.resolve(&own_keys)?.into_iter().chain(keys).collect();
        let Grouped {
            mut plan,
            mut keys,
            mut results,
        } = build::group(Arc::clone(&rows.plan), keys, calls.clone(), self.names)?;
        let conditions = rows.rekeyed(keys.split_off(own_keys.len()));
        let culprits = results.split_off(width);
        if own_keys.is_empty() && !conditions.is_empty() {
            for (result, call) in results.iter_mut().zip(&calls) {
                if let Some(empty) = build::on_no_rows(call, &schema)? {
                    (plan, *result) = self.if_missing(plan, result.clone(), empty)?;
                }
            }
        }
        for ((index, risk), culprit) in deferred.iter().zip(culprits) {
            results[*index] = risk.checked(culprit, results[*index].clone());
        }
        Ok(Rows {
            plan,
            values: [keys, results].concat(),
            conditions,
            having: own_keys.is_empty().then(Vec::new),
            is_all_used: rows.is_all_used,
        })
    }

    /// The column `value` of `plan`, or `otherwise` where a join pads `plan`.
    fn if_missing(&self, plan: Plan, value: Expr, otherwise: Expr) -> Result<(Plan, Expr)> {
        if !value.nullable(plan.schema())? {
            return Ok((plan, or_else(value, otherwise)));
        }
        let (plan, marker) = build::compute(plan, lit(true), self.names)?;
        Ok((plan, case(marker.is_not_null(), value, Some(otherwise))))
    }

    fn window(&self, window: &Window) -> Result<Rows, Reason> {
        let rows = self.unnest(&window.input)?;
        let input = rows.as_columns_of(window.input.schema());
        let calls = input.exprs(&window.window_expr)?;
        let rows = self
            .domains
            .guarding(self.domains.partitioned(rows, &calls)?, &calls)?;
        let keys = rows.keys().map(|key| key.inner.clone()).collect();
        let (plan, keys) = build::extend(Arc::clone(&rows.plan), keys, self.names)?;
        let (plan, results) = build::window(plan, rows.resolve(&calls)?, &keys, self.names)?;
        Ok(Rows {
            plan,
            conditions: rows.rekeyed(keys),
            values: [rows.values, results].concat(),
            ..rows
        })
    }

    fn inner_join(&self, join: &Join) -> Result<Rows, Reason> {
        let left = self.domains.settled(self.unnest(&join.left)?)?;
        let right = self.domains.settled(self.unnest(&join.right)?)?;
        let both = Rows {
            plan: build::join(left.plan, right.plan, JoinType::Inner, vec![])?,
            values: [left.values, right.values].concat(),
            ..left
        };
        let tests: Vec<_> = joins::condition(join).iter().flat_map(factored).collect();
        let tests = both.as_columns_of(&join.schema).exprs(&tests)?;
        self.restrict(both, [right.conditions, tests].concat())
    }

    /// Makes the right input a subquery of the left rows, which have the outer values for it.
    fn lateral_join(&self, join: &Join) -> Result<Rows, Reason> {
        let left = self.unnest(&join.left)?;
        let right = desugar::partners(join)?;
        let right = left.as_columns_of(join.left.schema()).plan(&right)?;
        let uses = Expr::ScalarSubquery(references::enclose(Arc::clone(&right)));
        let left = self.domains.knowing(left, &[uses])?;
        let right = left.known().plan(&right)?;
        let right = plan::project(
            Arc::clone(&right),
            fresh(columns(right.schema()), self.names),
        )?;
        Ok(Rows {
            values: [left.values, columns(right.schema())].concat(),
            plan: build::lateral(left.plan, right, join.join_type)?,
            ..left
        })
    }

    fn full_join(&self, join: &Join, outer: &References) -> Result<Rows, Reason> {
        let side = |input: &Plan| -> Result<_, Reason> {
            let (plan, exprs) = self.domains.tagging(self.unnest(input)?, outer)?;
            let plan = plan::project(plan, fresh(exprs, self.names))?;
            let mut values = columns(plan.schema());
            let tags = values.split_off(input.schema().fields().len());
            Ok((plan, values, tags))
        };
        let (left, left_values, left_tags) = side(&join.left)?;
        let (right, right_values, right_tags) = side(&join.right)?;
        let product = build::join(
            Arc::clone(&left),
            Arc::clone(&right),
            JoinType::Inner,
            vec![],
        )?;
        let pairs = Rows {
            values: [left_values, right_values].concat(),
            ..Rows::tagged(product, outer, left_tags.clone())
        };
        let tests = pairs
            .as_columns_of(&join.schema)
            .exprs(&joins::condition(join))?;
        let tags = || left_tags.iter().cloned().zip(right_tags.iter().cloned());
        let same = tags().map(|(l, r)| joins::equal(l, r, NullEquality::NullEqualsNull));
        let tests = same.chain(pairs.resolve(&tests)?).collect();
        let plan = joins::join(left, right, JoinType::Full, tests)?;
        let either = tags().map(|(l, r)| or_else(l, r)).collect();
        let (plan, tags) = build::extend(plan, either, self.names)?;
        Ok(Rows {
            values: pairs.values,
            is_all_used: false,
            ..Rows::tagged(plan, outer, tags)
        })
    }

    fn union(&self, union: &Union, outer: &References) -> Result<Rows, Reason> {
        let branches = union
            .inputs
            .iter()
            .map(|branch| self.domains.tagging(self.unnest(branch)?, outer));
        let plan = build::union(branches.collect::<Result<_, _>>()?, self.names)?;
        Ok(Rows::with_tags(plan, outer))
    }

    /// Each row of the recursion keeps the outer values that it is for.
    fn recursion(&self, query: &RecursiveQuery, outer: &References) -> Result<Rows, Reason> {
        // A recursion from a row that no outer row selects might never end.
        let start = self.domains.settled(self.unnest(&query.static_term)?)?;
        let start = self
            .domains
            .with_domain_if_cheap(start, &references::as_exprs(outer))?;
        let (start, exprs) = self.domains.tagging(start, outer)?;
        let start = plan::project(start, fresh(exprs, self.names))?;
        Ok(Rows::with_tags(self.recurse(query, start, outer)?, outer))
    }

    /// `query` from the rows of `start`, whose last columns are tags for the `outer` ones.
    pub fn recurse(
        &self,
        query: &RecursiveQuery,
        start: Plan,
        outer: &References,
    ) -> Result<Plan, Reason> {
        let step = desugar::with_tagged_work_table(query, start.schema(), outer)?;
        let (step, exprs) = self.domains.tagging(self.unnest(&step)?, outer)?;
        let step = plan::project(step, build::under_names(exprs, start.schema()))?;
        let recursion =
            RecursiveQuery::try_new(query.name.clone(), start, step, query.is_distinct)?;
        Ok(Arc::new(LogicalPlan::RecursiveQuery(recursion)))
    }

    fn unnest_lists(&self, unnest: &Unnest) -> Result<Rows, Reason> {
        let rows = self.unnest(&unnest.input)?;
        let values = rows.values.clone();
        let rows = self.domains.computing(rows, &values)?;
        let values = rows.resolve(&values)?;
        let (plan, values) = build::unnest(unnest, rows.plan, values, self.names)?;
        Ok(Rows {
            plan,
            values,
            ..rows
        })
    }
}
