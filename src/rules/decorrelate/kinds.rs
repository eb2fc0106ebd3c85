//! Each kind of subquery expression, in terms of the dependent join.

use std::sync::Arc;

use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::expr_fn::{bool_or, count, first_value};
use datafusion::logical_expr::expr::SetQuantifier;
use datafusion::logical_expr::{
    Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, lit,
};

use super::build::{self, count_rows, extreme, only_value};
use super::failures::{is_risky, single_row_check};
use super::ordered::Ordered;
use super::outer::Outer;
use super::position::{Position, is_true, only_if};
use super::references::{enclose, is_correlated};
use super::shapes::{
    depth, first_rows, for_existence, for_membership, has_at_most_one_row, has_subquery,
    is_plain_scan, is_volatile, reads_once, under_projections,
};
use crate::algebra::expr::{self, columns, intern, position};
use crate::algebra::nulls::is_strict;
use crate::algebra::plan::{self, Plan, any_expr, any_node, inputs};
use crate::explain::Reason;

/// What to compute over the `outer` rows in place of the subquery expression `expr`.
pub(super) fn value(outer: &mut Outer, expr: &Expr, at: &Position) -> Result<Expr, Reason> {
    match expr {
        Expr::ScalarSubquery(found) => {
            let subquery = outer.capture(&found.subquery, at)?;
            scalar(outer, &subquery, at)
        }
        Expr::Exists(test) => {
            let subquery = outer.capture(&for_existence(&test.subquery.subquery), at)?;
            Ok(negate(exists(outer, &subquery)?, test.negated))
        }
        _ => Any::of(outer, expr, at)?.value(outer, at),
    }
}

/// Keeps the `outer` rows that pass `test` by a semi or anti join, and says whether it could.
pub(super) fn retain(outer: &mut Outer, test: &Expr, negated: bool) -> Result<bool, Reason> {
    let at = Position::condition();
    match test {
        Expr::Not(inner) => return retain(outer, inner, !negated),
        Expr::Exists(test) => {
            let subquery = outer.capture(&for_existence(&test.subquery.subquery), &at)?;
            outer.retain(&subquery, negated != test.negated)?;
        }
        Expr::InSubquery(_) | Expr::SetComparison(_)
            if !expr::children(test).into_iter().any(has_subquery) =>
        {
            let mut any = Any::of(outer, test, &at)?;
            any.negated ^= negated;
            any.retain(outer)?;
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn negate(test: Expr, negated: bool) -> Expr {
    if negated { !test } else { test }
}

fn scalar(outer: &mut Outer, subquery: &Plan, at: &Position) -> Result<Expr, Reason> {
    let (core, outputs) = under_projections(subquery)?;
    let Ok([output]) = <[Expr; 1]>::try_from(outputs) else {
        return Err(Reason::Unsupported(
            "a scalar subquery with several columns",
        ));
    };
    let mut used = vec![];
    expr::for_each(&output, |node| {
        if let Some(index) = position(node, core.schema()) {
            intern(&mut used, index);
        }
    });
    let output_of = |outer: &Outer, results: Vec<Expr>| {
        let mut values = columns(core.schema());
        used.iter()
            .zip(results)
            .for_each(|(index, result)| values[*index] = result);
        outer.release(&expr::substitute(&output, core.schema(), &values)?)
    };

    // The first row in an order needs no sort.
    if let ([index], Some(1), Some(input)) = (&used[..], first_rows(&core), inputs(&core).pop())
        && is_strict(&output)
        && !has_at_most_one_row(&input)
    {
        let Ordered { plan, order } = Ordered::of(&input, outer.names)?;
        let column = columns(input.schema()).remove(*index);
        let results = outer.aggregate(&plan, vec![first_value(column, order)])?;
        return Ok(output_of(outer, results)?);
    }
    if has_at_most_one_row(subquery) {
        return Ok(outer.join(subquery, JoinType::Left)?.remove(0));
    }
    if let Some(mut values) = outer.join_if_single(subquery)? {
        return Ok(values.remove(0));
    }

    let mut calls = vec![count_rows()];
    for index in &used {
        let column = Expr::from(core.schema().qualified_field(*index));
        calls.push(only_value(column, core.schema())?);
    }
    let mut results = outer.aggregate(&core, calls)?;
    let count = results.remove(0);
    let (mut value, schema) = (output_of(outer, results)?, outer.plan.schema());
    if !matches!(output, Expr::Column(_)) {
        value = only_if(count.clone().eq(lit(1_i64)), value, schema);
    }
    let has_several = at.only_here(count.clone().gt(lit(1_i64)), schema);
    Ok(only_if(single_row_check(has_several, count), value, schema))
}

fn exists(outer: &mut Outer, subquery: &Plan) -> Result<Expr, Reason> {
    if is_correlated(subquery) {
        return outer.exists(subquery);
    }
    let first = LogicalPlanBuilder::new_from_arc(Arc::clone(subquery)).limit(0, Some(1))?;
    let calls = build::fresh([count_rows()], outer.names);
    let count = plan::aggregate(Arc::new(first.build()?), vec![], calls)?;
    Ok(Expr::ScalarSubquery(enclose(count)).gt(lit(0_i64)))
}

/// `needle op ANY (subquery)`, perhaps negated, which is what `IN` and `ALL` are too.
///
/// It is true if a comparison is, else NULL if one is, and else false.
struct Any {
    /// The value over the outer rows, and as the subquery refers to it.
    needle: Expr,
    reference: Expr,
    op: Operator,
    subquery: Plan,
    item: Expr,
    negated: bool,
}

impl Any {
    fn of(outer: &mut Outer, expr: &Expr, at: &Position) -> Result<Self, Reason> {
        let (needle, op, found, negated) = match expr {
            Expr::InSubquery(test) => {
                (&test.expr, Some(Operator::Eq), &test.subquery, test.negated)
            }
            Expr::SetComparison(test) if test.quantifier == SetQuantifier::Any => {
                (&test.expr, Some(test.op), &test.subquery, false)
            }
            Expr::SetComparison(test) => (&test.expr, test.op.negate(), &test.subquery, true),
            _ => return Err(Reason::Unsupported("this kind of subquery")),
        };
        let subquery = outer.capture(for_membership(&found.subquery), at)?;
        let (Some(op), Ok([item])) = (op, <[Expr; 1]>::try_from(columns(subquery.schema()))) else {
            return Err(Reason::Unsupported("this comparison with a subquery"));
        };
        let mut needle = Expr::clone(needle);
        if is_risky(&needle, outer.plan.schema()) {
            needle = at.only_here(needle, outer.plan.schema());
        }
        // The needle is used several times.
        if needle.is_volatile() || expr::is_large(&needle) || has_subquery(&needle) {
            (outer.plan, needle) = build::compute(Arc::clone(&outer.plan), needle, outer.names)?;
        }
        let reference = outer.reference(needle.clone())?;
        Ok(Self {
            needle,
            reference,
            op,
            subquery,
            item,
            negated,
        })
    }

    fn comparison(&self) -> Expr {
        binary_expr(self.reference.clone(), self.op, self.item.clone())
    }

    /// The rows of the subquery for which the comparison is true.
    fn matches(&self) -> Result<Plan> {
        plan::filter(Arc::clone(&self.subquery), vec![self.comparison()])
    }

    /// Whether no comparison is NULL. The schema of the subquery may be wrong about a value
    /// that comes from an outer column or from another subquery.
    fn has_two_values(&self, outer: &Outer) -> Result<bool> {
        let is_doubtful = |node: &LogicalPlan| {
            !matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_))
                && any_expr(node, |e| {
                    matches!(e, Expr::OuterReferenceColumn(..)) || expr::subquery(e).is_some()
                })
        };
        Ok(!self.needle.nullable(outer.plan.schema())?
            && !self.item.nullable(self.subquery.schema())?
            && !any_node(&self.subquery, is_doubtful))
    }

    /// Whether the subquery may run once for a hash join and again to count its NULLs. If
    /// each of many levels did, the plan would double with each.
    fn can_run_twice(&self) -> bool {
        depth(&self.subquery) < 2
            && !has_at_most_one_row(&self.subquery)
            && !is_volatile(&self.subquery)
            && !reads_once(&self.subquery)
    }

    /// Whether the subquery has rows, and whether it has a NULL, and the results of `calls`.
    fn count(&self, outer: &mut Outer, calls: Vec<Expr>) -> Result<([Expr; 2], Vec<Expr>), Reason> {
        let calls = [vec![count_rows(), count(self.item.clone())], calls].concat();
        let mut results = outer.aggregate(&self.subquery, calls)?;
        let (rows, values) = (results.remove(0), results.remove(0));
        Ok(([rows.clone().gt(lit(0_i64)), rows.gt(values)], results))
    }

    /// Whether some comparison is NULL.
    fn is_unknown(&self, outer: &mut Outer) -> Result<Expr, Reason> {
        let [has_rows, has_null] = if is_plain_scan(&self.subquery) {
            // Each search stops at its first row, and a file's statistics can rule out a NULL.
            let is_null = self.item.clone().is_null();
            let nulls = plan::filter(Arc::clone(&self.subquery), vec![is_null])?;
            [exists(outer, &self.subquery)?, exists(outer, &nulls)?]
        } else {
            self.count(outer, vec![])?.0
        };
        Ok(has_null.or(has_rows.and(self.needle.clone().is_null())))
    }

    fn value(&self, outer: &mut Outer, at: &Position) -> Result<Expr, Reason> {
        use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
        let null_if = |test: Expr| test.and(lit(ScalarValue::Boolean(None)));
        let value = match self.op {
            Eq if at.is_condition && !self.negated || self.has_two_values(outer)? => {
                outer.exists(&self.matches()?)?
            }
            Eq if self.can_run_twice() => {
                let is_match = outer.exists(&self.matches()?)?;
                is_match.or(null_if(self.is_unknown(outer)?))
            }
            // If any value passes, then the least or the greatest does.
            Gt | GtEq | Lt | LtEq | NotEq => self.by_extremes(outer)?,
            Eq if has_at_most_one_row(&self.subquery) => self.by_extremes(outer)?,
            _ => {
                let calls = vec![
                    bool_or(self.comparison()),
                    bool_or(self.comparison().is_null()),
                ];
                let mut results = outer.aggregate(&self.subquery, calls)?;
                is_true(results.remove(0)).or(null_if(is_true(results.remove(0))))
            }
        };
        Ok(negate(value, self.negated))
    }

    fn by_extremes(&self, outer: &mut Outer) -> Result<Expr, Reason> {
        let ends: &[bool] = match self.op {
            Operator::NotEq => &[true, false],
            Operator::Gt | Operator::GtEq => &[true],
            _ => &[false],
        };
        let call = |is_least: &bool| extreme(self.item.clone(), *is_least, self.subquery.schema());
        let calls = ends.iter().map(call).collect::<Result<_>>()?;
        let ([has_rows, has_null], extremes) = self.count(outer, calls)?;
        let unknown = has_null.and(lit(ScalarValue::Boolean(None)));
        let compare = |end| binary_expr(self.needle.clone(), self.op, end);
        Ok(has_rows.and(extremes.into_iter().map(compare).fold(unknown, Expr::or)))
    }

    fn retain(&self, outer: &mut Outer) -> Result<(), Reason> {
        let is_enough = !self.negated || self.has_two_values(outer)?;
        if self.op != Operator::Eq || !(is_enough || self.can_run_twice()) {
            let test = self.value(outer, &Position::condition())?;
            return Ok(outer.filter(test)?);
        }
        outer.retain(&self.matches()?, self.negated)?;
        if !is_enough {
            let is_unknown = self.is_unknown(outer)?;
            outer.filter(!is_unknown)?;
        }
        Ok(())
    }
}
