//! Moves a dependent join through the nodes of a subquery, for outer rows that are read only once.
//!
//! The outer rows are numbered and themselves pass through the subquery, so no node may lose
//! one. A row that a node would drop stays as a filler, and aggregates and windows keep the
//! rows of each number apart.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, Join, JoinType, LogicalPlan, RecursiveQuery, Unnest, lit,
};

use super::build::{self, fresh, under_names};
use super::desugar;
use super::failures::is_risky;
use super::grounding::{Domains, NO_DOMAIN};
use super::position::{is_true, only_if};
use super::references::{
    self, Bindings, References, Renaming, Substitution, from_inside, is_lateral,
};
use super::rows::Joined;
use super::shapes::has_at_most_one_row;
use super::unnest::{UNKNOWN_NODE, Unnester};
use crate::algebra::expr::{case, columns};
use crate::algebra::lineage::group_keys;
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan};
use crate::explain::Reason;

/// The inner or left join of `outer`, whose expressions `bindings` has for the outer
/// columns, to `subquery`.
pub(super) fn join(
    outer: &Plan,
    bindings: &Bindings,
    subquery: &Plan,
    kind: JoinType,
    names: &Names,
) -> Result<Joined, Reason> {
    let references = references::of_plan(subquery);
    let values = references.keys().filter_map(|column| bindings.get(column));
    let carried = values.cloned().chain(columns(outer.schema()));
    let renamed = plan::project(Arc::clone(outer), fresh(carried, names))?;
    let carried = columns(renamed.schema());
    let (plan, number) = build::number(renamed, &[], vec![], names)?;
    let start = Stream {
        plan,
        number,
        carried,
        values: vec![],
        is_real: lit(true),
        is_single: true,
    };
    let walk = Walk { references, names };
    let mut rows = walk.through(start, subquery, kind == JoinType::Left)?;
    if kind == JoinType::Left && !rows.is_single {
        let real_first = vec![rows.is_real.clone().sort(false, false)];
        let (plan, place) = build::number(rows.plan, &[rows.number.clone()], real_first, names)?;
        let is_needed = rows.is_real.clone().or(place.eq(lit(1_u64)));
        rows.plan = plan::filter(plan, vec![is_needed])?;
    }
    let restored = rows.carried.split_off(walk.references.len());
    let results = fresh(rows.values.into_iter().chain([rows.is_real.clone()]), names);
    let count = results.len();
    let exprs = [under_names(restored, outer.schema()), results].concat();
    let plan = plan::project(rows.plan, exprs)?;
    let mut values = build::last_columns(&plan, count);
    let found = values.remove(count - 1);
    Ok(Joined {
        is_padded: vec![false; values.len()],
        found: if rows.is_real == lit(true) {
            lit(true)
        } else {
            found
        },
        plan,
        values,
    })
}

/// The outer rows, part of the way through the subquery.
struct Stream {
    plan: Plan,
    number: Expr,
    /// The values that the subquery refers to, and then the columns of the outer row.
    carried: Vec<Expr>,
    /// The columns of the subquery's latest node.
    values: Vec<Expr>,
    /// Whether a row is one of that node's, and no filler. It is never NULL.
    is_real: Expr,
    /// Whether each number has just one row.
    is_single: bool,
}

struct Walk<'a> {
    references: References,
    names: &'a Names,
}

impl Walk<'_> {
    /// Takes the outer `rows` through `node`. Without `keeps_all`, the result may lose some.
    #[recursive::recursive]
    fn through(&self, rows: Stream, node: &Plan, keeps_all: bool) -> Result<Stream, Reason> {
        if let Some(joined) = self.join_whole(&rows, node)? {
            let is_real = joined.is_found();
            let rows = Stream {
                plan: joined.plan,
                is_single: has_at_most_one_row(node),
                ..rows
            };
            return Ok(self.compute(self.keep(rows, is_real)?, joined.values)?);
        }
        let simpler = match node.as_ref() {
            LogicalPlan::Filter(filter) => desugar::subqueries_last(filter)?,
            LogicalPlan::Union(union) => Some(desugar::union(union, self.names)?),
            LogicalPlan::Join(join) if join.join_type == JoinType::Full && !is_lateral(join) => {
                Some(desugar::full_join(join, self.names)?)
            }
            LogicalPlan::Join(join) if desugar::is_better_swapped(join) => {
                Some(desugar::swapped(join)?)
            }
            _ => desugar::simpler(node, self.names)?,
        };
        if let Some(simpler) = simpler {
            return self.through(rows, &simpler, keeps_all);
        }
        let input = plan::inputs(node).into_iter().next().ok_or(UNKNOWN_NODE)?;
        let is_total =
            matches!(node.as_ref(), LogicalPlan::Aggregate(a) if a.group_expr.is_empty());
        let rows = self.through(rows, &input, keeps_all || is_total)?;
        let bind = |exprs: &[Expr]| self.bind(&rows, input.schema(), exprs);
        Ok(match node.as_ref() {
            LogicalPlan::Filter(filter) => {
                let test = bind(std::slice::from_ref(&filter.predicate))?.remove(0);
                let test = is_true(rows.guard(test));
                self.keep(rows, test)?
            }
            LogicalPlan::Projection(projection) => {
                let values = bind(&projection.expr)?;
                self.compute(rows, values)?
            }
            LogicalPlan::Window(window) => {
                let guard = |call: &Expr| build::guarded(call, &rows.is_real, rows.plan.schema());
                let calls = bind(&window.window_expr)?
                    .iter()
                    .map(guard)
                    .collect::<Result<_>>()?;
                let keys = rows.partition();
                let (plan, results) = build::window(rows.plan, calls, &keys, self.names)?;
                let values = [rows.values, results].concat();
                Stream {
                    plan,
                    values,
                    ..rows
                }
            }
            LogicalPlan::Aggregate(aggregate) => self.aggregate(rows, aggregate)?,
            LogicalPlan::Join(join) => self.join(rows, join)?,
            LogicalPlan::Unnest(unnest) => self.unnest(rows, unnest, keeps_all)?,
            LogicalPlan::RecursiveQuery(query) => self.recursion(rows, query)?,
            _ => return Err(UNKNOWN_NODE),
        })
    }

    fn outer_columns<'a>(&self, rows: &'a Stream) -> Renaming<'a> {
        let columns = self.references.keys().cloned();
        Renaming {
            bindings: columns.zip(rows.carried.iter().cloned()).collect(),
            schema: rows.plan.schema(),
        }
    }

    /// `exprs`, which are over `schema` and the outer columns, over `rows`.
    fn bind(&self, rows: &Stream, schema: &DFSchema, exprs: &[Expr]) -> Result<Vec<Expr>> {
        let (own, outer) = (rows.as_columns_of(schema), self.outer_columns(rows));
        exprs
            .iter()
            .map(|expr| outer.expr(&own.expr(expr)?))
            .collect()
    }

    /// The left join to `node`, if that needs no domain.
    fn join_whole(&self, rows: &Stream, node: &Plan) -> Result<Option<Joined>, Reason> {
        let (bindings, names) = (&self.outer_columns(rows).bindings, self.names);
        let domains = Domains {
            outer: None,
            bindings,
            names,
        };
        match (Unnester { domains, names }).unnest(node) {
            Ok(found) => {
                let outer = Arc::clone(&rows.plan);
                Ok(Some(found.join_to(
                    outer,
                    bindings,
                    JoinType::Left,
                    names,
                )?))
            }
            Err(reason) if reason == NO_DOMAIN => Ok(None),
            Err(reason) => Err(reason),
        }
    }

    /// Makes fillers of the rows that fail `test`, which is never NULL.
    fn keep(&self, rows: Stream, test: Expr) -> Result<Stream> {
        let tests = [rows.is_real.clone(), test].into_iter();
        let Some(test) = conjunction(tests.filter(|test| *test != lit(true))) else {
            return Ok(rows);
        };
        let (plan, is_real) = build::compute(rows.plan, test, self.names)?;
        Ok(Stream {
            plan,
            is_real,
            ..rows
        })
    }

    fn compute(&self, rows: Stream, values: Vec<Expr>) -> Result<Stream> {
        let values = values.into_iter().map(|value| rows.guard(value)).collect();
        let (plan, values) = build::extend(rows.plan, values, self.names)?;
        Ok(Stream {
            plan,
            values,
            ..rows
        })
    }

    fn aggregate(&self, rows: Stream, aggregate: &Aggregate) -> Result<Stream> {
        let (input, schema) = (aggregate.input.schema(), rows.plan.schema());
        let own = self.bind(&rows, input, &group_keys(aggregate))?;
        let is_total = own.is_empty();
        let partition = match is_total {
            true => vec![rows.number.clone()],
            false => rows.partition(),
        };
        let width = partition.len();
        let keys = partition
            .into_iter()
            .chain(own.into_iter().map(|key| rows.guard(key)));

        let mut calls = vec![];
        for column in &rows.carried {
            calls.push(build::only_value(column.clone(), schema)?);
        }
        for call in self.bind(&rows, input, &aggregate.aggr_expr)? {
            calls.push(build::filtered(&call, &rows.is_real, schema)?);
        }
        let mut grouped = build::group(Arc::clone(&rows.plan), keys.collect(), calls, self.names)?;
        let results = grouped.results.split_off(rows.carried.len());
        let own = grouped.keys.split_off(width);
        Ok(Stream {
            plan: grouped.plan,
            number: grouped.keys.remove(0),
            carried: grouped.results,
            values: [own, results].concat(),
            is_real: grouped.keys.pop().unwrap_or(lit(true)),
            is_single: is_total,
        })
    }

    /// Makes the right input a subquery of the left `rows`.
    fn join(&self, rows: Stream, join: &Join) -> Result<Stream> {
        let right = rows
            .as_columns_of(join.left.schema())
            .plan(&desugar::partners(join)?)?;
        let right = self.outer_columns(&rows).plan(&right)?;
        let is_wanted = from_inside(&rows.is_real, rows.plan.schema())?;
        let (right, values, found) =
            build::marked(plan::filter(right, vec![is_wanted])?, self.names)?;
        let rows = Stream {
            plan: build::lateral(rows.plan, right, JoinType::Left)?,
            values: [rows.values, values].concat(),
            is_single: false,
            ..rows
        };
        match join.join_type {
            JoinType::Inner => self.keep(rows, found),
            _ => Ok(rows),
        }
    }

    /// All that a row has of its outer row goes round the recursion with it. Fillers take no step.
    fn recursion(&self, rows: Stream, query: &RecursiveQuery) -> Result<Stream, Reason> {
        let state = [rows.carried, vec![rows.number, rows.is_real]].concat();
        let more =
            std::iter::repeat_with(|| Column::new_unqualified(self.names.next(Label::Subquery)));
        let tags: Vec<_> = self
            .references
            .keys()
            .cloned()
            .chain(more)
            .take(state.len())
            .collect();
        let field = |value: &Expr| Ok(value.to_field(rows.plan.schema())?.1);
        let fields = state.iter().map(field).collect::<Result<Vec<_>>>()?;
        let outer: References = tags.iter().cloned().zip(fields).collect();
        let state: Bindings = tags.iter().cloned().zip(state).collect();

        let is_real = tags
            .last()
            .map(|tag| Expr::OuterReferenceColumn(Arc::clone(&outer[tag]), tag.clone()));
        let mut query = query.clone();
        query.recursive_term = plan::filter(query.recursive_term, Vec::from_iter(is_real))?;
        let exprs = rows.values.into_iter().chain(state.into_values());
        let start = plan::project(rows.plan, fresh(exprs, self.names))?;
        let (bindings, names) = (&Bindings::new(), self.names);
        let domains = Domains {
            outer: Some(&start),
            bindings,
            names,
        };
        let plan = Unnester { domains, names }.recurse(&query, Arc::clone(&start), &outer)?;

        let mut values = columns(plan.schema());
        let state = values.split_off(query.schema.fields().len());
        let state: Bindings = outer.into_keys().zip(state).collect();
        let mut carried: Vec<_> = tags.iter().map(|tag| state[tag].clone()).collect();
        let (number, is_real) = (
            carried.remove(tags.len() - 2),
            carried.remove(tags.len() - 2),
        );
        Ok(Stream {
            plan,
            number,
            carried,
            values,
            is_real: is_true(is_real),
            is_single: false,
        })
    }

    /// An empty list would lose its row, so a copy of each row goes through as a filler.
    fn unnest(&self, mut rows: Stream, unnest: &Unnest, keeps_all: bool) -> Result<Stream> {
        if keeps_all {
            let (copies, is_original) = build::table_of(vec![lit(true), lit(false)], self.names)?;
            rows.plan = build::join(copies, rows.plan, JoinType::Inner, vec![])?;
            rows = self.keep(rows, is_true(is_original))?;
            for (index, _) in &unnest.list_type_columns {
                let list = rows.values[*index].clone();
                let filler = lit(build::one_element(&list.get_type(rows.plan.schema())?)?);
                rows.values[*index] = case(rows.is_real.clone(), list, Some(filler));
            }
        }
        let (plan, values) = build::unnest(unnest, rows.plan, rows.values, self.names)?;
        Ok(Stream {
            plan,
            values,
            is_single: false,
            ..rows
        })
    }
}

impl Stream {
    fn as_columns_of<'a>(&'a self, schema: &'a DFSchema) -> Substitution<'a> {
        Substitution {
            old: schema,
            values: &self.values,
            new: self.plan.schema(),
        }
    }

    /// The keys that keep the real rows of each outer row to themselves.
    fn partition(&self) -> Vec<Expr> {
        let keys = [&self.number, &self.is_real].into_iter();
        keys.filter(|key| key.any_column_refs()).cloned().collect()
    }

    /// `value`, which is not evaluated on fillers if it could fail there.
    fn guard(&self, value: Expr) -> Expr {
        match is_risky(&value, self.plan.schema()) {
            true => only_if(self.is_real.clone(), value, self.plan.schema()),
            false => value,
        }
    }
}
