//! Eager aggregation on the side of a semi, anti or mark join that only filters.

mod witnesses;

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::functions_aggregate::count::count;
use datafusion::functions_aggregate::first_last::first_value;
use datafusion::functions_aggregate::min_max::{max, min};
use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, LogicalPlan, Operator, binary_expr, lit,
};

use super::aggregation::placement::group_by;
use super::context::{Context, cost_based_rule};
use super::walk::bottom_up;
use crate::algebra::expr::{self, columns, is_within, named, uses};
use crate::algebra::fallible::may_fail;
use crate::algebra::joins::{self, Role, key_pair};
use crate::algebra::keys::is_unique;
use crate::algebra::lineage::peel;
use crate::algebra::names::Label;
use crate::algebra::plan::{self, Plan, inputs, numbered, tables};
use crate::algebra::sources::is_bounded;
use crate::explain::{Reason, journal, list};
use witnesses::Witnesses;

const NAME: &str = "eager_join_extremes";

cost_based_rule! {
    /// Reduces the side of a semi, anti or mark join that only filters to its extremes.
    ///
    /// ```text
    /// LeftAnti Join: a.type = b.type, b.price > a.price     LeftAnti Join: a.type = type, top > a.price
    ///   part a                                        =>      part a
    ///   part b                                                Aggregate: b.type; max(b.price) AS top
    ///                                                           part b
    /// ```
    ///
    /// Some value is greater than `x` just if the greatest is, and some differs from `x` just if
    /// the least or the greatest does. `> ALL` and `< ANY` also ask whether there is a NULL. That
    /// holds provided that:
    ///
    /// 1. apart from the keys, one conjunct uses that side, and just one value of it;
    /// 2. nothing in the condition may fail or is volatile;
    /// 3. a side with no keys gives no row when it is empty.
    JoinExtremes, join_extremes, rewrite
}

fn rewrite(context: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    let rewritten = bottom_up(plan, &mut |node| {
        let LogicalPlan::Join(join) = node.as_ref() else {
            return Ok(None);
        };
        let Some(candidate) = Candidate::find(join) else {
            return Ok(None);
        };
        let subject = format!(
            "extremes of [{}] for {}",
            list(tables(&candidate.input)),
            candidate.test
        );
        let reduced = candidate.reduce(context, node);
        journal::note(NAME, || subject, reduced.as_ref().err().cloned());
        Ok(reduced.ok())
    })?;
    rewritten.map(|plan| context.tidy(plan, &[])).transpose()
}

/// A join that compares one value of the input that filters.
struct Candidate<'a> {
    join: &'a Join,
    side: usize,
    input: Plan,
    /// The key of the other input, how it is compared, and the key of this one.
    keys: Vec<(Expr, Operator, Expr)>,
    test: Expr,
    witnesses: Witnesses,
    /// The conjuncts that do not use this input.
    rest: Vec<Expr>,
}

impl<'a> Candidate<'a> {
    fn find(join: &'a Join) -> Option<Self> {
        let side = Role::of(join.join_type)
            .iter()
            .position(|role| !role.returned)?;
        let (input, other) = (
            [&join.left, &join.right][side],
            [&join.left, &join.right][1 - side],
        );
        let (mut keys, mut tests, mut rest) = (vec![], vec![], vec![]);
        for conjunct in joins::condition(join) {
            let key = [Operator::Eq, Operator::IsNotDistinctFrom]
                .into_iter()
                .find_map(|op| {
                    let (theirs, own) = key_pair(&conjunct, op, other.schema(), input.schema())?;
                    Some((theirs.clone(), op, own.clone()))
                });
            match key {
                Some(key) => keys.push(key),
                None if uses(&conjunct, input.schema()) => tests.push(conjunct),
                None => rest.push(conjunct),
            }
        }
        let [test] = <[_; 1]>::try_from(tests).ok()?;
        let own: Vec<_> = keys.iter().map(|(.., own)| own.clone()).collect();
        let is_done = peel(input)
            .1
            .iter()
            .any(|layer| Label::Partial.is_on(layer))
            || is_unique(input, &own);
        let is_shared = |column: &Expr| is_within(column, other.schema());
        (!is_done && !join.null_aware && !columns(input.schema()).iter().any(is_shared))
            .then_some(())?;
        let witnesses = Witnesses::of(&test, input.schema())?;
        Some(Self {
            join,
            side,
            input: Arc::clone(input),
            keys,
            test,
            witnesses,
            rest,
        })
    }

    /// The join at `node` over the extremes, if that is legal and pays.
    fn reduce(self, context: &Context, node: &Plan) -> Result<Plan, Reason> {
        let schema = joins::both_sides(self.join)?;
        if let Some(risky) = joins::condition(self.join)
            .iter()
            .find(|test| may_fail(test, &schema))
        {
            return Err(Reason::ConditionMayFail(risky.to_string()));
        }
        if !is_bounded(&self.input) {
            return Err(Reason::Unsupported("an input that may not end"));
        }
        let reduced = self.build(&context.names.next(Label::Partial))?;
        // In place of a nested loop, one pass over the input cannot lose.
        if self.keys.is_empty() || context.options.force {
            return Ok(reduced);
        }
        let estimate = |plan: &Plan| context.estimator.estimate(plan);
        let (before, after) = (estimate(node), estimate(&reduced));
        let below: f64 = inputs(node).iter().map(|input| estimate(input).cost).sum();
        after.known.then_some(()).ok_or(Reason::NoStatistics)?;
        // The aggregate gives up the chance that the other input's keys let this one skip rows.
        context.pays(before.cost - below / 2.0, after.cost - below / 2.0)?;
        context.fits(before.memory, &after).map(|()| reduced)
    }

    fn build(&self, name: &str) -> Result<Plan, Reason> {
        let Witnesses {
            value,
            least,
            greatest,
            null,
        } = &self.witnesses;
        let value = value
            .as_ref()
            .ok_or(Reason::Unsupported("a condition that compares nothing"))?;
        let (schema, prefix) = (self.input.schema(), format!("{name}_v"));
        let mut calls = vec![];
        let mut result = |call| named(format!("{prefix}{}", expr::intern(&mut calls, call)));
        let test_on = |witness: Expr| {
            expr::replace(&self.test, |node| {
                Ok((node == value).then(|| witness.clone()))
            })
        };
        let mut tests = vec![];
        for (_, is_least) in [(least, true), (greatest, false)]
            .into_iter()
            .filter(|(is_needed, _)| **is_needed)
        {
            tests.push(test_on(result(extreme(value, is_least, schema)?))?);
        }
        if *null {
            let has_null = result(count(value.clone())).lt(result(count(lit(1_i64))));
            tests.push(has_null.and(test_on(expr::null(&value.get_type(schema)?)?)?));
        }
        let is_not_empty = self
            .keys
            .is_empty()
            .then(|| result(count(lit(1_i64))).gt(lit(0_i64)));
        let results = (0..calls.len())
            .map(|index| named(format!("{prefix}{index}")))
            .collect();
        let own: Vec<_> = self.keys.iter().map(|(.., own)| own.clone()).collect();
        let (grouped, keys) = group_by(Arc::clone(&self.input), &own, numbered(&prefix, calls))?;
        let rows = plan::filter(grouped, is_not_empty.into_iter().collect())?;
        let rows = plan::alias(
            plan::project(
                rows,
                [numbered(&format!("{name}_k"), keys), results].concat(),
            )?,
            name,
        )?;

        let equalities = self.keys.iter().zip(columns(rows.schema()));
        let mut condition: Vec<_> = equalities
            .map(|((theirs, op, _), own)| binary_expr(theirs.clone(), *op, own))
            .collect();
        let is_result = |node: &Expr| {
            node.try_as_col()
                .is_some_and(|column| column.name.starts_with(&prefix))
        };
        if let Some(test) = disjunction(tests) {
            condition.push(expr::replace(&test, |node| {
                is_result(node)
                    .then(|| expr::qualified(node, rows.schema()))
                    .transpose()
            })?);
        }
        condition.extend(self.rest.iter().cloned());
        let mut sides = [Arc::clone(&self.join.left), Arc::clone(&self.join.right)];
        sides[self.side] = rows;
        let [left, right] = sides;
        let join = joins::join(left, right, self.join.join_type, condition)?;
        // A mark is named after the side that filters.
        Ok(match joins::is_mark(&join) {
            true => plan::stand_in(Arc::clone(&join), columns(join.schema()), &self.join.schema)?,
            false => join,
        })
    }
}

/// The least or the greatest `value` of a group, in the order in which values are compared.
fn extreme(value: &Expr, is_least: bool, schema: &DFSchema) -> Result<Expr, Reason> {
    let data_type = value.get_type(schema)?;
    let is_ordered = data_type.is_numeric() || data_type.is_string() || data_type.is_temporal();
    match data_type {
        // The grouped MIN and MAX of floats depend on where a NaN comes.
        _ if data_type.is_floating() => Ok(first_value(
            value.clone(),
            vec![value.clone().sort(is_least, false)],
        )),
        _ if !is_ordered || matches!(data_type, DataType::Interval(_)) => {
            Err(Reason::NotSplittable(value.to_string()))
        }
        _ if is_least => Ok(min(value.clone())),
        _ => Ok(max(value.clone())),
    }
}
