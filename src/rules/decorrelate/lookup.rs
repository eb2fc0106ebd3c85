//! Gives each kind of subquery expression a value that is looked up by a join.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::functions_aggregate::expr_fn::{bool_or, count, first_value};
use datafusion::logical_expr::expr_rewriter::strip_outer_reference;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, FetchType, LogicalPlan, Operator, SkipType, Subquery,
    binary_expr, cast, lit,
};

use super::outer::{self, computes_fallibly, is_correlated, is_equality_only, refers};
use super::unnest::{Keyed, Ordered, Unnester};
use crate::algebra::expr::{self, case, columns, substitute};
use crate::algebra::keys::is_unique;
use crate::algebra::lineage::Peeled;
use crate::algebra::names::Names;
use crate::algebra::plan::{self, Plan, numbered};
use crate::explain::Reason;
use crate::workarounds::boolean_case::Guard;

/// The outer rows, and the subqueries joined to them so far.
pub(super) struct Lookups<'a> {
    outer: Plan,
    joined: Plan,
    names: &'a Names,
    /// Whether the subqueries are in a filter, where DataFusion can use a semi join.
    in_filter: bool,
}

impl<'a> Lookups<'a> {
    pub fn new(outer: Plan, names: &'a Names, in_filter: bool) -> Self {
        Self {
            joined: Arc::clone(&outer),
            outer,
            names,
            in_filter,
        }
    }

    pub fn finish(self) -> Plan {
        self.joined
    }

    /// What to use in place of `expr`, which holds `subquery`, or `None` to leave it to DataFusion.
    pub fn value(
        &mut self,
        expr: &Expr,
        subquery: &Subquery,
        config: &ConfigOptions,
    ) -> Result<Option<Expr>, Reason> {
        let plan = &outer::retyped(&subquery.subquery, self.outer.schema(), config)?;
        let is_aggregate = |node: &LogicalPlan| matches!(node, LogicalPlan::Aggregate(_));
        let is_limit = |node: &LogicalPlan| matches!(node, LogicalPlan::Limit(_));
        let aggregates = above_correlation(plan, &is_aggregate) || single_row(plan)?.is_some();
        let limits = above_correlation(plan, &is_limit);
        let is_semi_join = self.in_filter && outer::suits_semi_join(plan);
        let negate = |value: Expr, negated| if negated { !value } else { value };
        Ok(Some(match expr {
            Expr::ScalarSubquery(_) if aggregates || limits => self.scalar(plan)?,
            Expr::Exists(exists) if aggregates && !is_semi_join => {
                negate(self.exists(plan)?, exists.negated)
            }
            Expr::InSubquery(test) if (aggregates || limits) && (test.negated || !is_semi_join) => {
                negate(self.contains(plan, &test.expr)?, test.negated)
            }
            _ => return Ok(None),
        }))
    }

    fn scalar(&mut self, plan: &Plan) -> Result<Expr, Reason> {
        if let Some(row) = single_row(plan)? {
            let (mut values, having) = self.row(&row)?;
            return Ok(self.only_if(having, values.remove(0), None));
        }
        let Peeled {
            core,
            outputs,
            conditions,
        } = Peeled::new(plan)?;
        if let LogicalPlan::Limit(limit) = core.as_ref()
            && conditions.is_empty()
            && outputs == columns(core.schema())
            && matches!(
                (limit.get_skip_type()?, limit.get_fetch_type()?),
                (SkipType::Literal(0), FetchType::Literal(Some(1)))
            )
        {
            let Ordered {
                input,
                mut outputs,
                order,
            } = Ordered::new(&limit.input)?;
            return Ok(self
                .aggregate(input, vec![first_value(outputs.remove(0), order)])?
                .remove(0));
        }
        let mut unnester = self.unnester(plan, |guarded| is_equality_only(plan, guarded))?;
        let rows = unnester.unnest(plan)?;
        if is_unique(&rows.plan, &rows.keys) {
            return Ok(self.join(&unnester, rows, None)?.remove(0));
        }
        let value = columns(plan.schema()).remove(0);
        let mut values = self.aggregate(
            Arc::clone(plan),
            vec![first_value(value, vec![]), count(lit(1_i64))],
        )?;
        let (rows, value) = (values.remove(1), values.remove(0));
        // A failing cast is the one way to raise an error that any worker understands.
        let message = lit("A scalar subquery returned more than one row: ");
        let error = cast(
            binary_expr(
                message,
                Operator::StringConcat,
                cast(rows.clone(), DataType::Utf8),
            ),
            DataType::Boolean,
        );
        Ok(case(
            case(rows.gt(lit(1_i64)), error, Some(lit(true))),
            value,
            None,
        ))
    }

    fn only_if(&self, having: Option<Expr>, value: Expr, otherwise: Option<Expr>) -> Expr {
        match having {
            Some(having) => Guard::new(&value, self.joined.schema()).case(having, value, otherwise),
            None => value,
        }
    }

    fn exists(&mut self, plan: &Plan) -> Result<Expr, Reason> {
        match single_row(plan)? {
            Some(row) if row.conditions.is_empty() => Ok(lit(true)),
            Some(row) => {
                let having = self.row(&row)?.1.unwrap_or(lit(true));
                Ok(binary_expr(having, Operator::IsNotDistinctFrom, lit(true)))
            }
            None => Ok(self
                .aggregate(Arc::clone(plan), vec![count(lit(1_i64))])?
                .remove(0)
                .gt(lit(0_i64))),
        }
    }

    /// `needle IN (plan)`: true on a match, else NULL if a comparison was, else false.
    fn contains(&mut self, plan: &Plan, needle: &Expr) -> Result<Expr, Reason> {
        if let Some(row) = single_row(plan)? {
            let (mut values, having) = self.row(&row)?;
            let test = needle.clone().eq(values.remove(0));
            return Ok(self.only_if(having, test, Some(lit(false))));
        }
        if needle.is_volatile() || expr::any(needle, |node| expr::subquery(node).is_some()) {
            return Err(Reason::Unsupported("IN on a volatile value or a subquery"));
        }
        let needle = expr::replace(needle, |node| match node {
            Expr::Column(column) => Ok(Some(Expr::OuterReferenceColumn(
                node.to_field(self.joined.schema())?.1,
                column.clone(),
            ))),
            _ => Ok(None),
        })?;
        let test = needle.eq(columns(plan.schema()).remove(0));
        let mut values = self.aggregate(
            Arc::clone(plan),
            vec![bool_or(test.clone()), bool_or(test.is_null())],
        )?;
        let unknown = case(
            values.remove(1),
            lit(ScalarValue::Boolean(None)),
            Some(lit(false)),
        );
        Ok(case(values.remove(0), lit(true), Some(unknown)))
    }

    /// The columns and the HAVING condition of an ungrouped aggregate, for each outer row.
    fn row(&mut self, row: &Peeled) -> Result<(Vec<Expr>, Option<Expr>), Reason> {
        let values = self.look_up(&row.core)?;
        let bind =
            |expr: &Expr| substitute(expr, row.core.schema(), &values).map(strip_outer_reference);
        let outputs = row.outputs.iter().map(bind).collect::<Result<_>>()?;
        Ok((
            outputs,
            conjunction(
                row.conditions
                    .iter()
                    .map(bind)
                    .collect::<Result<Vec<_>>>()?,
            ),
        ))
    }

    fn aggregate(&mut self, input: Plan, calls: Vec<Expr>) -> Result<Vec<Expr>, Reason> {
        self.look_up(&plan::aggregate(
            input,
            vec![],
            numbered("__eager_value_", calls),
        )?)
    }

    /// The results of the ungrouped aggregate `node`, for each outer row.
    fn look_up(&mut self, node: &Plan) -> Result<Vec<Expr>, Reason> {
        let LogicalPlan::Aggregate(aggregate) = node.as_ref() else {
            return Err(Reason::Unsupported("a subquery without an aggregate"));
        };
        let lifts = |guarded| {
            !is_correlated(node)
                || !(refers(node) || (guarded && computes_fallibly(node)))
                    && is_equality_only(&aggregate.input, guarded)
        };
        let references = outer::references(node, self.outer.schema())?;
        if !lifts(false)
            && outer::domain(&self.outer, &references, false).is_err()
            && let Some((joined, values)) =
                super::numbered::aggregate(&self.joined, aggregate, self.names)?
        {
            self.joined = joined;
            return Ok(values);
        }
        let mut unnester = self.unnester(node, lifts)?;
        let rows = unnester.group(aggregate)?;
        self.join(&unnester, rows, Some(aggregate))
    }

    /// `lifts` says whether `plan` can do without a domain, with or without regard to errors.
    fn unnester(
        &self,
        plan: &LogicalPlan,
        lifts: impl Fn(bool) -> bool,
    ) -> Result<Unnester<'a>, Reason> {
        let references = outer::references(plan, self.outer.schema())?;
        let find = |last_resort| outer::domain(&self.outer, &references, last_resort);
        let domain = match (lifts(true), lifts(false)) {
            (true, _) => None,
            (_, true) => find(false)
                .ok()
                .filter(|found| outer::is_plain_domain(found)),
            _ => Some(find(false).or_else(|_| find(true))?),
        };
        Ok(Unnester::new(self.names, domain, &references))
    }

    fn join(
        &mut self,
        unnester: &Unnester,
        rows: Keyed,
        aggregate: Option<&Aggregate>,
    ) -> Result<Vec<Expr>, Reason> {
        let (joined, values) = unnester.look_up(
            Arc::clone(&self.joined),
            &unnester.outer_keys,
            rows,
            aggregate,
        )?;
        self.joined = joined;
        Ok(values)
    }
}

/// `plan` as expressions over an aggregate without GROUP BY, if it is that.
fn single_row(plan: &Plan) -> Result<Option<Peeled>> {
    let peeled = Peeled::new(plan)?;
    Ok(
        matches!(peeled.core.as_ref(), LogicalPlan::Aggregate(a) if a.group_expr.is_empty())
            .then_some(peeled),
    )
}

/// Whether a node that passes `test` depends on the outer query.
#[recursive::recursive]
fn above_correlation(plan: &LogicalPlan, test: &dyn Fn(&LogicalPlan) -> bool) -> bool {
    is_correlated(plan)
        && (test(plan)
            || plan
                .inputs()
                .into_iter()
                .any(|input| above_correlation(input, test)))
}
