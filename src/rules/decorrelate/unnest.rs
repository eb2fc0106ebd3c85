//! Rewrites a correlated plan to give its rows for all outer values at once.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema, NullEquality, Result};
use datafusion::functions_window::row_number::row_number;
use datafusion::logical_expr::expr::Sort;
use datafusion::logical_expr::expr_rewriter::strip_outer_reference;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, ExprFunctionExt, ExprSchemable, FetchType, Join, JoinType, Limit,
    LogicalPlan, SkipType, Union, Window, lit,
};

use super::outer::{Use, factored, is_correlated};
use crate::algebra::aggregate::state::of_no_rows;
use crate::algebra::expr::{self, case, columns, intern, named, or_else, substitute};
use crate::algebra::joins::{self, Role, condition};
use crate::algebra::lineage::{Peeled, has_grouping_sets};
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan, numbered};
use crate::explain::Reason;
use crate::workarounds::dependencies::passes_on_dependencies;
use crate::workarounds::nullability::well_declared;
use crate::workarounds::repeated_sorts::drop_repeats;

/// A plan whose rows each belong to the outer values in `keys`.
pub(super) struct Keyed {
    pub plan: Plan,
    /// The columns of the correlated plan.
    pub values: Vec<Expr>,
    pub keys: Vec<Expr>,
}

pub(super) struct Unnester<'a> {
    pub names: &'a Names,
    /// The distinct outer values, unless the correlation is only equalities.
    pub domain: Option<Plan>,
    /// What the outer query compares with the keys: without a domain, the outer side of
    /// each equality met so far.
    pub outer_keys: Vec<Expr>,
    /// Conditions on outer values alone.
    pub outer_conditions: Vec<Expr>,
}

impl<'a> Unnester<'a> {
    pub fn new(names: &'a Names, domain: Option<Plan>, references: &[Column]) -> Self {
        let outer_keys = references
            .iter()
            .filter(|_| domain.is_some())
            .cloned()
            .map(Expr::Column)
            .collect();
        Self {
            names,
            domain,
            outer_keys,
            outer_conditions: vec![],
        }
    }

    /// `expr`, which was over `schema` and the outer query, over `input`.
    fn bind(&self, expr: &Expr, schema: &DFSchema, input: &Keyed) -> Result<Expr> {
        expr::replace(&substitute(expr, schema, &input.values)?, |node| {
            let Expr::OuterReferenceColumn(_, column) = node else {
                return Ok(None);
            };
            let index = self
                .outer_keys
                .iter()
                .position(|key| key.try_as_col() == Some(column));
            Ok(index.and_then(|index| input.keys.get(index)).cloned())
        })
    }

    fn bind_all(&self, exprs: &[Expr], schema: &DFSchema, input: &Keyed) -> Result<Vec<Expr>> {
        exprs
            .iter()
            .map(|expr| self.bind(&expr.clone().unalias(), schema, input))
            .collect()
    }

    /// `values` under the names of `schema`, which nested subqueries may refer to.
    fn project(
        &self,
        input: Plan,
        values: Vec<Expr>,
        keys: Vec<Expr>,
        schema: &DFSchema,
    ) -> Result<Keyed> {
        let keys = numbered(&format!("{}_k", self.names.next(Label::Subquery)), keys);
        let named = values
            .into_iter()
            .zip(schema.iter())
            .map(|(value, (qualifier, field))| {
                value.alias_qualified(qualifier.cloned(), field.name())
            });
        Ok(Keyed::split(
            plan::project(input, named.chain(keys).collect())?,
            schema.fields().len(),
        ))
    }

    fn fresh_domain(&self) -> Result<Option<Plan>> {
        self.domain
            .clone()
            .map(|domain| self.names.disguise(&domain, Label::Domain))
            .transpose()
    }

    #[recursive::recursive]
    pub fn unnest(&mut self, node: &Plan) -> Result<Keyed, Reason> {
        let schema = node.schema();
        match node.as_ref() {
            _ if !is_correlated(node) => {
                let (values, plan) = (columns(schema), Arc::clone(node));
                Ok(match self.fresh_domain()? {
                    None => Keyed {
                        plan,
                        values,
                        keys: vec![],
                    },
                    Some(domain) => {
                        let keys = columns(domain.schema());
                        Keyed {
                            plan: joins::join(domain, plan, JoinType::Inner, vec![])?,
                            values,
                            keys,
                        }
                    }
                })
            }
            LogicalPlan::Filter(filter) => {
                let mut input = self.unnest(&filter.input)?;
                let mut kept = vec![];
                for conjunct in factored(&filter.predicate) {
                    match Use::of(&conjunct, schema) {
                        Use::Equality(inner, outer) if self.domain.is_none() => {
                            input.keys.push(self.bind(inner, schema, &input)?);
                            self.outer_keys.push(strip_outer_reference(outer.clone()));
                        }
                        Use::OuterOnly if self.domain.is_none() => {
                            self.outer_conditions.push(strip_outer_reference(conjunct))
                        }
                        _ => kept.push(self.bind(&conjunct, schema, &input)?),
                    }
                }
                Ok(Keyed {
                    plan: plan::filter(input.plan, kept)?,
                    ..input
                })
            }
            LogicalPlan::Projection(projection) => {
                let input = self.unnest(&projection.input)?;
                let values = self.bind_all(&projection.expr, projection.input.schema(), &input)?;
                Ok(self.project(input.plan, values, input.keys, schema)?)
            }
            LogicalPlan::SubqueryAlias(alias) => {
                let input = self.unnest(&alias.input)?;
                Ok(self.project(input.plan, input.values, input.keys, schema)?)
            }
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => self.unnest(&sort.input),
            LogicalPlan::Distinct(Distinct::All(input)) => {
                let input = self.unnest(input)?;
                let rows = self.project(input.plan, input.values, input.keys, schema)?;
                Ok(Keyed {
                    plan: Arc::new(LogicalPlan::Distinct(Distinct::All(rows.plan))),
                    ..rows
                })
            }
            LogicalPlan::Aggregate(aggregate) if !has_grouping_sets(&aggregate.group_expr) => {
                let mut grouped = self.group(aggregate)?;
                if let Some(domain) = self
                    .fresh_domain()?
                    .filter(|_| aggregate.group_expr.is_empty())
                {
                    // Every outer value has a row, with or without input.
                    let keys = columns(domain.schema());
                    let (plan, values) = self.look_up(domain, &keys, grouped, Some(aggregate))?;
                    grouped = Keyed { plan, values, keys };
                }
                Ok(self.project(grouped.plan, grouped.values, grouped.keys, schema)?)
            }
            LogicalPlan::Join(join) => self.join(join),
            LogicalPlan::Union(union) => {
                let mut branches = vec![];
                for branch in &union.inputs {
                    let Keyed { plan, values, keys } = self.unnest(branch)?;
                    branches.push(plan::project(plan, numbered("c", [values, keys].concat()))?);
                }
                let all = Keyed::split(
                    Arc::new(LogicalPlan::Union(Union::try_new(branches)?)),
                    schema.fields().len(),
                );
                Ok(self.project(all.plan, all.values, all.keys, schema)?)
            }
            LogicalPlan::Limit(limit) => self.limit(limit),
            _ => Err(Reason::Unsupported(
                "a window, grouping set, DISTINCT ON or unnest above the correlation",
            )),
        }
    }

    /// `aggregate`, grouped by the outer values too. It has no row for one without input.
    pub fn group(&mut self, aggregate: &Aggregate) -> Result<Keyed, Reason> {
        let (input, schema) = (self.unnest(&aggregate.input)?, aggregate.input.schema());
        let prefix = self.names.next(Label::Subquery);
        // Before the optimizer runs, keys may repeat, and the schema holds each once.
        let written = grouping_set_to_exprlist(&aggregate.group_expr)?;
        let written: Vec<_> = written.into_iter().cloned().collect();
        let own = self.bind_all(&written, schema, &input)?;
        let mut distinct = vec![];
        let mut column =
            |key: &Expr| named(format!("{prefix}_g{}", intern(&mut distinct, key.clone())));
        let (mut values, keys): (Vec<_>, Vec<_>) = (
            own.iter().map(&mut column).collect(),
            input.keys.iter().map(&mut column).collect(),
        );
        let calls = numbered(
            &format!("{prefix}_a"),
            self.bind_all(&aggregate.aggr_expr, schema, &input)?,
        );
        let distinct: Vec<_> = distinct
            .into_iter()
            .map(|key| well_declared(key, input.plan.schema()))
            .collect();
        let (width, kept) = (distinct.len(), columns(input.plan.schema()));
        let hides_keys = !own.is_empty() && passes_on_dependencies(&input.plan);
        let names = format!("{prefix}_g");
        let computed = numbered(
            &if hides_keys {
                format!("{prefix}_e")
            } else {
                names.clone()
            },
            distinct,
        );
        let projected = plan::project(input.plan, [computed, kept].concat())?;
        let mut group_by: Vec<_> = columns(projected.schema())
            .into_iter()
            .take(width)
            .collect();
        if hides_keys {
            group_by = numbered(&names, group_by);
        }
        let plan = plan::aggregate(projected, group_by, calls)?;
        values.extend(columns(plan.schema()).into_iter().skip(width));
        Ok(Keyed { plan, values, keys })
    }

    /// Joins `outer` to `rows`, which has at most one row for each of its `outer_keys`,
    /// and returns the values. Without a row they are NULL, or `aggregate` of nothing.
    pub fn look_up(
        &self,
        outer: Plan,
        outer_keys: &[Expr],
        rows: Keyed,
        aggregate: Option<&Aggregate>,
    ) -> Result<(Plan, Vec<Expr>)> {
        let width = rows.values.len();
        let exprs = [
            numbered("v", rows.values),
            vec![lit(true).alias("found")],
            numbered("k", rows.keys),
        ]
        .concat();
        let inner = self
            .names
            .disguise(&plan::project(rows.plan, exprs)?, Label::Subquery)?;
        let Keyed {
            plan: inner,
            mut values,
            mut keys,
        } = Keyed::split(inner, width);
        let found = keys.remove(0);
        if let Some(aggregate) = aggregate {
            for (value, call) in values.iter_mut().zip(&aggregate.aggr_expr) {
                *value = match on_no_rows(call, aggregate.input.schema())? {
                    None => value.clone(),
                    Some(empty) if !value.nullable(inner.schema())? => {
                        or_else(value.clone(), empty)
                    }
                    Some(empty) => case(found.clone().is_not_null(), value.clone(), Some(empty)),
                };
            }
        }
        let nulls = if self.domain.is_some() {
            NullEquality::NullEqualsNull
        } else {
            NullEquality::NullEqualsNothing
        };
        let pairs = outer_keys
            .iter()
            .zip(keys)
            .map(|(outer, key)| joins::equal(outer.clone(), key, nulls));
        let condition = pairs.chain(self.outer_conditions.iter().cloned()).collect();
        Ok((
            joins::join(outer, inner, JoinType::Left, condition)?,
            values,
        ))
    }

    fn join(&mut self, join: &Join) -> Result<Keyed, Reason> {
        let (roles, sides) = (Role::of(join.join_type), [&join.left, &join.right]);
        // The keys come from an input whose rows all keep theirs, a correlated one if possible.
        let can_lead = |side: &usize| roles[*side].returned && !roles[*side].padded;
        let lead = [1, 0]
            .into_iter()
            .filter(can_lead)
            .max_by_key(|side| is_correlated(sides[*side]));
        let lead = lead
            .filter(|_| !join.null_aware)
            .ok_or(Reason::Unsupported("a full join above the correlation"))?;
        let first = self.unnest(sides[lead])?;
        let second = match is_correlated(sides[1 - lead]) {
            true => self.unnest(sides[1 - lead])?,
            false => Keyed::split(
                Arc::clone(sides[1 - lead]),
                sides[1 - lead].schema().fields().len(),
            ),
        };
        let same = first
            .keys
            .iter()
            .zip(&second.keys)
            .map(|(a, b)| joins::equal(a.clone(), b.clone(), NullEquality::NullEqualsNull));
        let mut tests: Vec<_> = same.collect();
        let keys = first.keys.clone();
        let [left, right] = if lead == 0 {
            [first, second]
        } else {
            [second, first]
        };
        let both = Keyed {
            plan: Arc::clone(&left.plan),
            values: [left.values, right.values].concat(),
            keys,
        };
        tests.extend(self.bind_all(&condition(join), &joins::both_sides(join)?, &both)?);
        let plan = joins::join(left.plan, right.plan, join.join_type, tests)?;
        Ok(Keyed {
            plan,
            values: columns(&join.schema),
            keys: both.keys,
        })
    }

    /// Numbers the rows of each outer value.
    fn limit(&mut self, limit: &Limit) -> Result<Keyed, Reason> {
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
            (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            return Err(Reason::Unsupported("a LIMIT that is not a number"));
        };
        let Ordered {
            input,
            outputs,
            order,
        } = Ordered::new(&limit.input)?;
        let rows = self.unnest(&input)?;
        let bind =
            |sort: &Sort| Ok(sort.with_expr(self.bind(&sort.expr, input.schema(), &rows)?));
        let order = order.iter().map(bind).collect::<Result<Vec<_>>>()?;
        let name = self.names.next(Label::Subquery);
        let number = row_number()
            .partition_by(rows.keys.clone())
            .order_by(order)
            .build()?
            .alias(&name);
        let numbered = Arc::new(LogicalPlan::Window(Window::try_new(
            vec![number],
            Arc::clone(&rows.plan),
        )?));
        let mut bounds = vec![named(&name).gt(lit(skip as u64))];
        bounds
            .extend(fetch.map(|fetch| named(&name).lt_eq(lit(skip.saturating_add(fetch) as u64))));
        let values = self.bind_all(&outputs, input.schema(), &rows)?;
        Ok(self.project(
            plan::filter(numbered, bounds)?,
            values,
            rows.keys,
            limit.input.schema(),
        )?)
    }
}

impl Keyed {
    /// `plan`, whose first `width` columns are the values and whose others are the keys.
    fn split(plan: Plan, width: usize) -> Self {
        let mut values = columns(plan.schema());
        let keys = values.split_off(width);
        Self { plan, values, keys }
    }
}

/// The input of a LIMIT, as `outputs` in `order` over a plan without the sort.
pub(super) struct Ordered {
    pub input: Plan,
    pub outputs: Vec<Expr>,
    pub order: Vec<Sort>,
}

impl Ordered {
    pub fn new(plan: &Plan) -> Result<Self, Reason> {
        let Peeled {
            core,
            outputs,
            conditions,
        } = Peeled::new(plan)?;
        match core.as_ref() {
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => {
                let mut order = sort.expr.clone();
                drop_repeats(&mut order);
                Ok(Self {
                    input: plan::filter(Arc::clone(&sort.input), conditions)?,
                    outputs,
                    order,
                })
            }
            _ if plan::is_sorted(plan) => Err(Reason::Unsupported(
                "a LIMIT that is apart from its ORDER BY",
            )),
            _ => Ok(Self {
                input: Arc::clone(plan),
                outputs: columns(plan.schema()),
                order: vec![],
            }),
        }
    }
}

/// The value of `call` on no rows, unless that is NULL.
fn on_no_rows(call: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let data_type = call.get_type(schema)?;
    let Expr::AggregateFunction(function) = call.clone().unalias() else {
        return Ok(None);
    };
    let typed = |arg: &Expr| match arg.as_literal() {
        Some(_) => Ok(arg.clone()),
        None => expr::null(&arg.get_type(schema)?),
    };
    let args = function
        .params
        .args
        .iter()
        .map(typed)
        .collect::<Result<Vec<_>>>()?;
    let value = of_no_rows(&function.func, &args, schema)
        .or_else(|_| function.func.default_value(&data_type))?;
    (!value.is_null())
        .then(|| value.cast_to(&data_type).map(lit))
        .transpose()
}
