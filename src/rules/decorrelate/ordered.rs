//! Spells the nodes that keep the first rows of an order with `row_number`.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr::Sort;
use datafusion::logical_expr::{
    Distinct, DistinctOn, Expr, FetchType, Limit, LogicalPlan, LogicalPlanBuilder, SkipType, cast,
    lit,
};

use super::build::{self, fresh, last_columns, under_names};
use super::references::is_correlated;
use crate::algebra::expr::{columns, or_else};
use crate::algebra::names::Names;
use crate::algebra::plan::{self, Plan};

/// A plan without its sorts. It has the original's columns, and those of its `order`.
pub(super) struct Ordered {
    pub plan: Plan,
    pub order: Vec<Sort>,
}

impl Ordered {
    #[recursive::recursive]
    pub fn of(node: &Plan, names: &Names) -> Result<Self> {
        let unordered = Self {
            plan: Arc::clone(node),
            order: vec![],
        };
        match node.as_ref() {
            LogicalPlan::Limit(_) if !is_correlated(node) => Ok(unordered),
            LogicalPlan::Limit(limit) => {
                let input = Self::of(&limit.input, names)?;
                input.keep(names, |number| within_limit(limit, number))
            }
            LogicalPlan::Sort(sort) => {
                let sorted = Self::by(&sort.input, &sort.expr, names)?;
                match sort.fetch {
                    Some(n) => sorted.keep(names, |number| Ok(vec![number.lt_eq(lit(n as u64))])),
                    None => Ok(sorted),
                }
            }
            LogicalPlan::Distinct(Distinct::On(distinct)) => Self::first_of_each(distinct, names),
            LogicalPlan::Filter(filter) => {
                let Self { plan, order } = Self::of(&filter.input, names)?;
                let plan = plan::filter(plan, vec![filter.predicate.clone()])?;
                Ok(Self { plan, order })
            }
            LogicalPlan::Projection(projection) => Self::of(&projection.input, names)?.project(
                projection.expr.clone(),
                node.schema(),
                names,
            ),
            LogicalPlan::SubqueryAlias(alias) => Self::of(&alias.input, names)?.project(
                columns(alias.input.schema()),
                node.schema(),
                names,
            ),
            _ => Ok(unordered),
        }
    }

    fn by(input: &Plan, order: &[Sort], names: &Names) -> Result<Self> {
        let keys = order.iter().map(|sort| sort.expr.clone().unalias());
        let (plan, keys) = build::extend(Arc::clone(input), keys.collect(), names)?;
        let order = order.iter().zip(keys).map(|(s, key)| s.with_expr(key));
        let order = order.collect();
        Ok(Self { plan, order })
    }

    fn project(self, exprs: Vec<Expr>, schema: &DFSchema, names: &Names) -> Result<Self> {
        let keys = fresh(self.order.iter().map(|sort| sort.expr.clone()), names);
        let plan = plan::project(self.plan, [under_names(exprs, schema), keys].concat())?;
        let keys = last_columns(&plan, self.order.len());
        let order = self.order.iter().zip(keys).map(|(s, key)| s.with_expr(key));
        let order = order.collect();
        Ok(Self { plan, order })
    }

    /// The rows whose number passes some `tests`.
    fn keep(self, names: &Names, tests: impl Fn(Expr) -> Result<Vec<Expr>>) -> Result<Self> {
        let (numbered, number) = build::number(self.plan, &[], self.order.clone(), names)?;
        let plan = plan::filter(numbered, tests(number)?)?;
        Ok(Self { plan, ..self })
    }

    fn first_of_each(distinct: &DistinctOn, names: &Names) -> Result<Self> {
        let order = distinct.sort_expr.as_deref().unwrap_or_default();
        let Self { plan, order } = Self::by(&distinct.input, order, names)?;
        let keys = distinct.on_expr.iter().cloned().map(Expr::unalias);
        let (plan, keys) = build::extend(plan, keys.collect(), names)?;
        let (plan, number) = build::number(plan, &keys, order.clone(), names)?;
        let plan = plan::filter(plan, vec![number.eq(lit(1_u64))])?;
        Self { plan, order }.project(distinct.select_expr.clone(), &distinct.schema, names)
    }
}

/// The tests of whether `limit` keeps the row with this `number`.
fn within_limit(limit: &Limit, number: Expr) -> Result<Vec<Expr>> {
    if let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
        (limit.get_skip_type()?, limit.get_fetch_type()?)
    {
        let after = (skip > 0).then(|| number.clone().gt(lit(skip as u64)));
        let before = fetch.map(|n| number.lt_eq(lit(skip.saturating_add(n) as u64)));
        return Ok(after.into_iter().chain(before).collect());
    }
    let bound = |expr: Option<&Expr>, otherwise: i64| match expr {
        Some(expr) => or_else(cast(expr.clone(), DataType::Int64), lit(otherwise)),
        None => lit(otherwise),
    };
    let place = cast(number, DataType::Int64) - bound(limit.skip.as_deref(), 0);
    let last = bound(limit.fetch.as_deref(), i64::MAX);
    Ok(vec![place.clone().gt(lit(0_i64)), place.lt_eq(last)])
}

/// `limit` as a filter, in which its bounds may be any expressions.
pub(super) fn limit_as_filter(limit: &Limit, names: &Names) -> Result<Plan> {
    let input = Ordered::of(&limit.input, names)?;
    let Ordered { mut plan, order } = input.keep(names, |number| within_limit(limit, number))?;
    if !order.is_empty() {
        plan = Arc::new(
            LogicalPlanBuilder::new_from_arc(plan)
                .sort(order)?
                .build()?,
        );
    }
    plan::project(plan, columns(limit.input.schema()))
}
