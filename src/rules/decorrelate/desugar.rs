//! Spells a node with simpler ones, so that few have to be taught to a dependent join.
//!
//! Each result has the node's columns in their order, perhaps under other names.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::expr::Exists;
use datafusion::logical_expr::utils::{disjunction, powerset};
use datafusion::logical_expr::{
    Aggregate, Case, Distinct, Expr, Filter, GroupingSet, Join, JoinType, LogicalPlan,
    LogicalPlanBuilder, RecursiveQuery, Union, Values, lit,
};

use super::build::{self, fresh, last_columns, under_names};
use super::ordered::Ordered;
use super::position::only_if;
use super::references::{
    References, defines, enclose, equated, from_inside, is_correlated, is_lateral,
};
use super::rows::factored;
use super::shapes::{first_rows, has_at_most_one_row, is_volatile, needs_join};
use crate::algebra::expr::{self, cast_to, columns, conjuncts};
use crate::algebra::joins;
use crate::algebra::names::Names;
use crate::algebra::plan::{self, Plan, inputs};
use crate::explain::Reason;

/// `node` in terms of filters, projections, plain aggregates, windows, unions, unnests and
/// inner, left or full joins, unless it is one of those.
pub(super) fn simpler(node: &Plan, names: &Names) -> Result<Option<Plan>, Reason> {
    Ok(match node.as_ref() {
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Subquery(_) | LogicalPlan::Repartition(_) => {
            inputs(node).pop()
        }
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => Some(Arc::clone(&sort.input)),
        LogicalPlan::Limit(limit)
            if first_rows(node).is_some_and(|rows| rows > 0)
                && has_at_most_one_row(&limit.input) =>
        {
            Some(Arc::clone(&limit.input))
        }
        LogicalPlan::Sort(_) | LogicalPlan::Limit(_) | LogicalPlan::Distinct(Distinct::On(_)) => {
            let rows = Ordered::of(node, names)?.plan;
            Some(plan::project(rows, columns(node.schema()))?)
        }
        LogicalPlan::Distinct(Distinct::All(input)) => Some(plan::aggregate(
            Arc::clone(input),
            columns(input.schema()),
            vec![],
        )?),
        LogicalPlan::Aggregate(aggregate) => match aggregate.group_expr.as_slice() {
            [Expr::GroupingSet(sets)] => Some(grouping_sets(aggregate, sets, names)?),
            _ => None,
        },
        LogicalPlan::Values(rows) => Some(values_by_number(rows, names)?),
        LogicalPlan::Join(join) => simpler_join(join)?,
        _ => None,
    })
}

/// Repeats each row for each set, and groups by the set and by the keys that it has.
fn grouping_sets(aggregate: &Aggregate, written: &GroupingSet, names: &Names) -> Result<Plan> {
    let keys = written.distinct_expr();
    let sets: Vec<Vec<&Expr>> = match written {
        GroupingSet::Rollup(all) => (0..=all.len()).map(|n| keys[..n].to_vec()).collect(),
        GroupingSet::Cube(all) => powerset(all)?,
        GroupingSet::GroupingSets(sets) => sets.iter().map(|set| set.iter().collect()).collect(),
    };
    // DataFusion's id has a bit for each missing key, and above those counts the set's repeats.
    let missing = |set: &Vec<&Expr>| {
        (keys.iter()).fold(0_u64, |bits, key| bits << 1 | u64::from(!set.contains(key)))
    };
    let id_type = aggregate.schema.field(keys.len()).data_type();
    let id_of = |(index, set)| {
        let repeats = sets[..index].iter().filter(|s| missing(s) == missing(set));
        let repeats = (repeats.count() as u64).checked_shl(keys.len() as u32);
        let id = ScalarValue::from(missing(set) | repeats.unwrap_or(0));
        id.cast_to(id_type).map(lit)
    };
    let ids: Vec<_> = sets.iter().enumerate().map(id_of).collect::<Result<_>>()?;
    let (table, id) = build::table_of(ids.clone(), names)?;
    let is_set_that = |test: &dyn Fn(&[&Expr]) -> bool| {
        let chosen = ids.iter().zip(&sets).filter(|(_, set)| test(set));
        disjunction(chosen.map(|(own, _)| id.clone().eq(own.clone())))
    };

    let (input, mut calls) = (Arc::clone(&aggregate.input), aggregate.aggr_expr.clone());
    let rows = match is_set_that(&|set| set.is_empty()) {
        None => build::join(input, table, JoinType::Inner, vec![])?,
        // A set without keys has a group even if there are no rows.
        Some(is_total) => {
            let (input, marker) = build::compute(input, lit(true), names)?;
            let rows = build::join(table, input, JoinType::Left, vec![])?;
            let found = marker.is_not_null();
            for call in &mut calls {
                *call = build::filtered(call, &found, rows.schema())?;
            }
            plan::filter(rows, vec![found.or(is_total)])?
        }
    };
    let in_its_sets = |key: &&Expr| {
        let is_used = is_set_that(&|set| set.contains(key)).unwrap_or(lit(false));
        only_if(is_used, Expr::clone(key).unalias(), rows.schema())
    };
    let group_by = fresh(keys.iter().map(in_its_sets).chain([id.clone()]), names);
    plan::aggregate(rows, group_by, fresh(calls, names))
}

/// `VALUES` as a union of single rows.
pub(super) fn values(rows: &Values, names: &Names) -> Result<Plan> {
    let nothing = Arc::new(LogicalPlanBuilder::empty(true).build()?);
    let branch = |row: &Vec<Expr>| {
        let typed = row.iter().zip(rows.schema.fields());
        let typed = typed.map(|(e, field)| cast_to(e.clone(), field.data_type(), nothing.schema()));
        Ok((Arc::clone(&nothing), typed.collect::<Result<_>>()?))
    };
    build::union(
        rows.values.iter().map(branch).collect::<Result<_>>()?,
        names,
    )
}

/// `VALUES` as a table of row numbers, and a choice by that number for each column. Unlike the
/// branches of a union, those choices can wait for the outer row, and so take no domain.
fn values_by_number(rows: &Values, names: &Names) -> Result<Plan> {
    let numbers: Vec<_> = (0..rows.values.len() as u64).map(lit).collect();
    let (table, number) = build::table_of(numbers.clone(), names)?;
    let mut choices = vec![];
    for (index, field) in rows.schema.fields().iter().enumerate() {
        let mut arms = vec![];
        for (own, row) in numbers.iter().zip(&rows.values) {
            let value = cast_to(row[index].clone(), field.data_type(), table.schema())?;
            arms.push((Box::new(own.clone()), Box::new(value)));
        }
        choices.push(match arms.pop().map(|(_, last)| last) {
            Some(only) if arms.is_empty() => *only,
            last => Expr::Case(Case::new(Some(Box::new(number.clone())), arms, last)),
        });
    }
    plan::project(table, fresh(choices, names))
}

/// `join` as a left join or an `EXISTS`, unless it is an inner, left or full join.
pub(super) fn simpler_join(join: &Join) -> Result<Option<Plan>, Reason> {
    use JoinType::*;
    let exists = |negated| {
        let partners = enclose(partners(join)?);
        Result::<_>::Ok(Expr::Exists(Exists::new(partners, negated)))
    };
    let left = Arc::clone(&join.left);
    Ok(match join.join_type {
        _ if join.null_aware => return Err(Reason::Unsupported("a correlated null-aware join")),
        Inner | Left => None,
        LeftSemi => Some(plan::filter(left, vec![exists(false)?])?),
        LeftAnti => Some(plan::filter(left, vec![exists(true)?])?),
        LeftMark => {
            let exprs = [columns(left.schema()), vec![exists(false)?]].concat();
            Some(plan::rename(left, exprs, &join.schema)?)
        }
        _ if is_lateral(join) => {
            return Err(Reason::Unsupported("LATERAL in a right or full join"));
        }
        Full => None,
        Right | RightSemi | RightAnti | RightMark => Some(swapped(join)?),
    })
}

/// `join` with its inputs exchanged.
pub(super) fn swapped(join: &Join) -> Result<Plan> {
    let mut swapped = join.clone();
    std::mem::swap(&mut swapped.left, &mut swapped.right);
    swapped.on = swapped.on.into_iter().map(|(l, r)| (r, l)).collect();
    swapped.join_type = join.join_type.swap();
    let swapped = Arc::new(LogicalPlan::Join(swapped).recompute_schema()?);
    plan::project(swapped, columns(&join.schema))
}

/// The rows of the right input of `join` that match a left row, as a subquery of that row.
pub(super) fn partners(join: &Join) -> Result<Plan> {
    let (left, right) = (join.left.schema(), join.right.schema());
    let mut tests = vec![];
    for (l, r) in &join.on {
        tests.push(joins::equal(
            from_inside(l, left)?,
            r.clone(),
            join.null_equality,
        ));
    }
    for test in join.filter.iter().flat_map(conjuncts) {
        tests.push(expr::replace(&test, |node| match node {
            Expr::Column(c) if !defines(right, c) && left.is_column_from_schema(c) => {
                from_inside(node, left).map(Some)
            }
            _ => Ok(None),
        })?);
    }
    tests.retain(|test| *test != lit(true));
    plan::filter(Arc::clone(&join.right), tests)
}

/// A full join as a left join and the right rows without a partner. It reads its inputs twice.
pub(super) fn full_join(join: &Join, names: &Names) -> Result<Plan, Reason> {
    if is_volatile(&LogicalPlan::Join(join.clone())) {
        return Err(Reason::Unsupported(
            "a volatile full join that would run twice",
        ));
    }
    let as_kind = |join_type| {
        let join = LogicalPlan::Join(Join {
            join_type,
            ..join.clone()
        });
        join.recompute_schema().map(Arc::new)
    };
    let padding = join.left.schema().fields().iter();
    let padding = padding.map(|field| expr::null(field.data_type()));
    let padded = [
        padding.collect::<Result<_>>()?,
        columns(join.right.schema()),
    ]
    .concat();
    let branches = vec![
        (as_kind(JoinType::Left)?, columns(&join.schema)),
        (as_kind(JoinType::RightAnti)?, padded),
    ];
    Ok(build::union(branches, names)?)
}

/// A union as a chain of left joins, in which each branch matches only its own number.
pub(super) fn union(union: &Union, names: &Names) -> Result<Plan> {
    let numbers: Vec<_> = (0..union.inputs.len() as u64).map(lit).collect();
    let (mut rows, number) = build::table_of(numbers.clone(), names)?;
    let (mut arms, mut tests) = (vec![vec![]; union.schema.fields().len()], vec![]);
    for (branch, own) in union.inputs.iter().zip(numbers) {
        let (branch, values, found) = build::marked(Arc::clone(branch), names)?;
        let is_own = number.clone().eq(own.clone());
        rows = build::join(rows, branch, JoinType::Left, vec![is_own])?;
        for (arms, value) in arms.iter_mut().zip(values) {
            arms.push((Box::new(own.clone()), Box::new(value)));
        }
        tests.push(found);
    }
    let choose = |arms| Expr::Case(Case::new(Some(Box::new(number.clone())), arms, None));
    let rows = plan::filter(rows, Vec::from_iter(disjunction(tests)))?;
    plan::project(rows, fresh(arms.into_iter().map(choose), names))
}

/// The recursive term of `query` over a work table with the columns of `schema`. The last of
/// those are tags for the `outer` columns, and each outer row sees only its own rows.
pub(super) fn with_tagged_work_table(
    query: &RecursiveQuery,
    schema: &DFSchema,
    outer: &References,
) -> Result<Plan> {
    let fields = schema
        .fields()
        .iter()
        .map(|field| Field::clone(field).with_nullable(true));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let table = provider_as_source(Arc::new(CteWorkTable::new(&query.name, schema)));
    let step = LogicalPlan::clone(&query.recursive_term).transform_up(|node| {
        let LogicalPlan::TableScan(scan) = &node else {
            return Ok(Transformed::no(node));
        };
        let is_own = |p: Arc<dyn TableProvider>| {
            p.downcast_ref::<CteWorkTable>()
                .is_some_and(|t| t.name() == query.name)
        };
        if !source_as_provider(&scan.source).is_ok_and(is_own) {
            return Ok(Transformed::no(node));
        }
        let wide = LogicalPlanBuilder::scan(scan.table_name.clone(), Arc::clone(&table), None)?;
        let wide = Arc::new(wide.build()?);
        let (values, tags) = (columns(wide.schema()), last_columns(&wide, outer.len()));
        let own = plan::project(
            plan::filter(wide, equated(tags, outer))?,
            under_names(values, node.schema()),
        )?;
        Ok(Transformed::yes(Arc::unwrap_or_clone(own)))
    });
    Ok(Arc::new(step?.data))
}

/// `filter` as two, if only some of its tests have subqueries. The others can be join keys.
pub(super) fn subqueries_last(filter: &Filter) -> Result<Option<Plan>> {
    let (late, plain): (Vec<_>, Vec<_>) = factored(&filter.predicate)
        .into_iter()
        .partition(needs_join);
    if late.is_empty() || plain.is_empty() {
        return Ok(None);
    }
    plan::filter(plan::filter(Arc::clone(&filter.input), plain)?, late).map(Some)
}

/// Whether the left input of `join` would be paired with every outer row for no reason.
pub(super) fn is_better_swapped(join: &Join) -> bool {
    join.join_type == JoinType::Inner
        && !is_correlated(&join.left)
        && is_correlated(&join.right)
        && !is_lateral(join)
}
