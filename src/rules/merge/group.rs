//! Sorts blocks into groups that can share a pass, and builds that pass.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema, NullEquality, Result, TableReference};
use datafusion::functions_aggregate::count::count;
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{Expr, JoinType, lit};
use datafusion::optimizer::push_down_filter::PushDownFilter;

use super::NAME;
use super::block::{Block, Kind, Link};
use super::source::{Source, is_join_key, renumber, tables_of};
use crate::algebra::aggregate::ignores_nulls;
use crate::algebra::expr::{columns, intern, named, substitute};
use crate::algebra::fallible::may_fail;
use crate::algebra::joins;
use crate::algebra::names::Label;
use crate::algebra::plan::{self, Plan, numbered, tables};
use crate::explain::{Reason, journal, list};
use crate::normalize;
use crate::rules::context::Context;
use crate::workarounds::boolean_case::Guard;
use crate::workarounds::nullability::well_declared;
use crate::workarounds::short_circuits::is_fragile;
use crate::workarounds::zoned_constants::has_zoned_constant;

/// The OR of the members' conditions is tested early only if it keeps less than this.
const WORTH_FILTERING: f64 = 0.85;
/// If all members together do not pay, those this much cheaper than the dearest stay out.
const NEGLIGIBLE: f64 = 0.2;

const FLAG: &str = "__eager_flag_";
const KEY: &str = "__eager_group_";
const CALL: &str = "__eager_call_";

/// A block that could be merged.
pub(super) struct Member {
    /// The caller's number for it.
    pub id: usize,
    pub block: Block,
    pub link: Link,
    /// The names that its columns are to have in the merged plan.
    pub names: Vec<Column>,
}

/// One pass that serves several members.
pub(super) struct Merged {
    /// The members' columns, and the group keys.
    pub plan: Plan,
    pub ids: Vec<usize>,
    /// The group keys, in the order of the first member's lookups.
    pub keys: Vec<Expr>,
}

/// A member over its group's source and keys.
struct Aligned {
    member: Member,
    conjuncts: Vec<Expr>,
    /// For each of the member's keys, the group's key.
    keys: Vec<usize>,
    calls: Vec<Expr>,
}

struct Group {
    source: Source,
    schema: DFSchema,
    keys: Vec<Expr>,
    members: Vec<Aligned>,
}

/// Merges what can be merged and pays, given the `overhead` of using each result.
pub(super) fn merge(context: &Context, members: Vec<Member>, overhead: f64) -> Result<Vec<Merged>> {
    let mut groups: Vec<Group> = vec![];
    let is_alone = members.len() < 2;
    'members: for mut member in members.into_iter().filter(|_| !is_alone) {
        let schema = member.block.source.schema()?;
        if let Some(reason) = obstacle(&member.block, &schema) {
            journal::note(
                NAME,
                || format!("a subquery over [{}]", list(tables(&member.block.plan))),
                Some(reason),
            );
            continue;
        }
        for group in &mut groups {
            match group.admit(member)? {
                Some(refused) => member = refused,
                None => continue 'members,
            }
        }
        let keys = member
            .block
            .keys
            .iter()
            .map(|key| normalize(key.clone(), &schema))
            .collect::<Result<_>>()?;
        let mut group = Group {
            source: member.block.source.clone(),
            schema,
            keys,
            members: vec![],
        };
        if group.admit(member)?.is_none() {
            groups.push(group);
        }
    }
    let chosen = groups
        .into_iter()
        .filter_map(|group| group.choose(context, overhead).transpose());
    chosen.collect()
}

fn obstacle(block: &Block, schema: &DFSchema) -> Option<Reason> {
    let mut everywhere = block.source.conjuncts.iter().chain(&block.keys);
    if let Some(expr) = everywhere
        .clone()
        .chain(&block.calls)
        .find(|expr| expr.is_volatile())
    {
        return Some(Reason::Volatile(expr.to_string()));
    }
    if everywhere
        .clone()
        .chain(&block.calls)
        .any(has_zoned_constant)
    {
        return Some(Reason::Unsupported("a timestamp constant with a time zone"));
    }
    // One aggregate node can sort its input only one way.
    let needs_sort = |call: &&Expr| matches!(call, Expr::AggregateFunction(f) if !f.params.order_by.is_empty() && f.func.order_sensitivity().hard_requires());
    if let Some(call) = block.calls.iter().find(needs_sort) {
        return Some(Reason::Ordered(call.to_string()));
    }
    if let Some(call) = block.calls.iter().find(|call| is_fragile(call, schema)) {
        return Some(Reason::ArgumentMayFail(call.to_string()));
    }
    everywhere
        .find(|expr| may_fail(expr, schema))
        .map(|expr| Reason::ConditionMayFail(expr.to_string()))
}

impl Group {
    /// Adds `member` if it has the same input and lookups, and else gives it back.
    fn admit(&mut self, member: Member) -> Result<Option<Member>> {
        let Member { block, link, .. } = &member;
        let first = self.members.first();
        let same_nulls = |other: &Aligned| {
            other.member.link.kind == Kind::Anchor || other.member.link.nulls == link.nulls
        };
        if block.keys.len() != self.keys.len() || !self.members.iter().all(same_nulls) {
            return Ok(Some(member));
        }
        for pairing in block.source.pairings(&self.source) {
            let conjuncts = block.source.canonical(&pairing, &self.schema)?;
            let covers =
                |a: &[Expr], b: &[Expr]| a.iter().all(|c| !is_join_key(c) || b.contains(c));
            if first.is_some_and(|first| {
                !covers(&conjuncts, &first.conjuncts) || !covers(&first.conjuncts, &conjuncts)
            }) {
                continue;
            }
            let mut keys = vec![];
            for (key, lookup) in block.keys.iter().zip(&link.lookups) {
                let key = normalize(renumber(key, &pairing)?, &self.schema)?;
                let is_it = |i: &usize| {
                    self.keys[*i] == key
                        && !keys.contains(i)
                        && first.is_none_or(|f| f.member.link.lookups[*i] == *lookup)
                };
                keys.extend((0..self.keys.len()).find(is_it));
            }
            if keys.len() == self.keys.len() {
                let calls = block
                    .calls
                    .iter()
                    .map(|call| renumber(call, &pairing))
                    .collect::<Result<_>>()?;
                self.members.push(Aligned {
                    member,
                    conjuncts,
                    keys,
                    calls,
                });
                return Ok(None);
            }
        }
        Ok(Some(member))
    }

    fn choose(mut self, context: &Context, overhead: f64) -> Result<Option<Merged>> {
        let cost = |aligned: &Aligned| context.estimator.estimate(&aligned.member.block.plan).cost;
        while self.members.len() > 1 {
            let merged = self.build(context)?;
            let after = context.estimator.estimate(&merged.plan);
            let verdict = match after.known || context.options.force {
                true => context.pays(self.members.iter().map(cost).sum(), after.cost + overhead),
                // Without statistics, one pass is a sure gain only if some member reads it all anyway.
                false
                    if self
                        .members
                        .iter()
                        .any(|aligned| self.own_conjuncts(aligned).is_empty()) =>
                {
                    Ok(())
                }
                false => Err(Reason::NoStatistics),
            };
            let memory = self.members.iter().map(|aligned| {
                context
                    .estimator
                    .estimate(&aligned.member.block.plan)
                    .memory
            });
            let verdict = verdict.and_then(|()| context.fits(memory.sum(), &after));
            let subject = || {
                format!(
                    "{} subqueries over [{}]",
                    self.members.len(),
                    list(tables(&merged.plan))
                )
            };
            journal::note(NAME, subject, verdict.clone().err());
            if verdict.is_ok() {
                return Ok(Some(merged));
            }
            // The first member stays: it gives the keys their order and the join its place.
            let (dearest, before) = (
                self.members.iter().map(cost).fold(0.0, f64::max),
                self.members.len(),
            );
            let mut is_first = !self.keys.is_empty();
            self.members.retain(|aligned| {
                std::mem::take(&mut is_first) || cost(aligned) > NEGLIGIBLE * dearest
            });
            if self.members.len() == before {
                break;
            }
        }
        Ok(None)
    }

    /// The conjuncts of `aligned` that some other member lacks.
    fn own_conjuncts(&self, aligned: &Aligned) -> Vec<Expr> {
        let is_common = |conjunct: &Expr| {
            self.members
                .iter()
                .all(|other| other.conjuncts.contains(conjunct))
        };
        aligned
            .conjuncts
            .iter()
            .filter(|conjunct| !is_common(conjunct))
            .cloned()
            .collect()
    }

    /// The rows that any member needs.
    fn input(&self, context: &Context, own: &[Vec<Expr>]) -> Result<Plan> {
        let mut common = self.members[0].conjuncts.clone();
        common.retain(|conjunct| !own[0].contains(conjunct));
        let mut pending = vec![];
        for index in 0..self.source.len() {
            let is_local = |conjunct: &Expr| tables_of(conjunct) == [index];
            let table = plan::filter(
                self.source.table(index)?,
                common.extract_if(.., |c| is_local(c)).collect(),
            )?;
            let mut branches = vec![];
            for conjuncts in own {
                intern(
                    &mut branches,
                    conjunction(conjuncts.iter().filter(|c| is_local(c)).cloned()),
                );
            }
            let either = branches
                .into_iter()
                .collect::<Option<Vec<_>>>()
                .and_then(disjunction)
                .filter(|either| {
                    let rows = context.estimator.estimate(&table);
                    context.options.force
                        || !rows.known
                        || rows.selectivity(either, table.schema()) < WORTH_FILTERING
                });
            pending.push((index, plan::filter(table, either.into_iter().collect())?));
        }
        let (first, mut input) = pending.remove(0);
        let mut joined = vec![first];
        while !pending.is_empty() {
            let is_due = |conjunct: &Expr, next: usize| {
                tables_of(conjunct)
                    .iter()
                    .all(|t| *t == next || joined.contains(t))
            };
            let connects = |(next, _): &(usize, Plan)| {
                common.iter().any(|c| is_join_key(c) && is_due(c, *next))
            };
            let (next, table) = pending.remove(pending.iter().position(connects).unwrap_or(0));
            let condition = common
                .extract_if(.., |conjunct| is_due(conjunct, next))
                .collect();
            input = joins::join(input, table, JoinType::Inner, condition)?;
            joined.push(next);
        }
        plan::filter(input, common)
    }

    fn build(&self, context: &Context) -> Result<Merged> {
        let own: Vec<_> = self
            .members
            .iter()
            .map(|aligned| self.own_conjuncts(aligned))
            .collect();
        let keys: Vec<_> = (0..self.keys.len())
            .map(|index| named(format!("{KEY}{index}")))
            .collect();
        let (mut flags, mut calls) = (vec![], vec![]);
        let (mut required, mut outputs) = (vec![], vec![]);
        let has_anchor = self
            .members
            .iter()
            .any(|aligned| aligned.member.link.kind == Kind::Anchor);
        for (
            Aligned {
                member,
                keys: key_order,
                calls: own_calls,
                ..
            },
            own,
        ) in self.members.iter().zip(&own)
        {
            let Member {
                block, link, names, ..
            } = member;
            let flag = conjunction(own.iter().cloned())
                .map(|test| named(format!("{FLAG}{}", intern(&mut flags, test))));
            let mut result = |call: &Expr| {
                named(format!(
                    "{CALL}{}",
                    intern(&mut calls, self.restrict(call, flag.as_ref()))
                ))
            };
            let mut results: Vec<_> = key_order.iter().map(|index| keys[*index].clone()).collect();
            results.extend(own_calls.iter().map(&mut result));

            // In turn, since HAVING may fail on a group that the member does not have.
            let mut present = vec![];
            if flag.is_some() && !keys.is_empty() {
                present.push(result(&count(lit(1_i64))).gt(lit(0_i64)));
            }
            if has_anchor
                && link.kind != Kind::Anchor
                && link.nulls == NullEquality::NullEqualsNothing
            {
                present.extend(keys.iter().cloned().map(Expr::is_not_null));
            }
            let rebase = |exprs: &[Expr]| {
                exprs
                    .iter()
                    .map(|e| substitute(e, &block.results, &results))
                    .collect::<Result<Vec<_>>>()
            };
            let present = match (conjunction(present), conjunction(rebase(&block.having)?)) {
                (Some(exists), Some(having)) => {
                    let guard = Guard::new(
                        &conjunction(block.having.clone()).unwrap_or_default(),
                        &block.results,
                    );
                    Some(guard.case(exists, having, Some(lit(false))))
                }
                (exists, having) => exists.or(having),
            };
            let guards = block
                .outputs
                .iter()
                .map(|output| Guard::new(output, &block.results));
            for ((value, name), guard) in rebase(&block.outputs)?.into_iter().zip(names).zip(guards)
            {
                let value = match (&present, link.kind) {
                    (Some(present), Kind::Optional) => guard.case(present.clone(), value, None),
                    _ => value,
                };
                outputs.push(value.alias_qualified(name.relation.clone(), &name.name));
            }
            required.extend(present.filter(|_| link.kind != Kind::Optional));
        }

        let input = self.input(context, &own)?;
        let computed = [
            columns(input.schema()),
            numbered(KEY, self.keys.clone()),
            numbered(
                FLAG,
                flags
                    .into_iter()
                    .map(|flag| well_declared(flag, input.schema())),
            ),
        ]
        .concat();
        let grouped = plan::aggregate(
            plan::project(input, computed)?,
            keys.clone(),
            numbered(CALL, calls),
        )?;
        let relation = TableReference::bare(context.names.next(Label::Merged));
        let names: Vec<_> = (0..keys.len())
            .map(|i| Column::new(Some(relation.clone()), format!("{}_k{i}", relation.table())))
            .collect();
        outputs.extend(
            keys.into_iter()
                .zip(&names)
                .map(|(key, name)| key.alias_qualified(name.relation.clone(), &name.name)),
        );
        let plan = plan::project(plan::filter(grouped, required)?, outputs)?;
        Ok(Merged {
            plan: Arc::new(context.tidy(plan, &[&PushDownFilter::new()])?),
            ids: self
                .members
                .iter()
                .map(|aligned| aligned.member.id)
                .collect(),
            keys: names.into_iter().map(Expr::Column).collect(),
        })
    }

    /// `call` over the rows that have `flag`. A grouped FILTER does not keep arguments
    /// from being evaluated, so those that may fail get a CASE as well.
    fn restrict(&self, call: &Expr, flag: Option<&Expr>) -> Expr {
        let Expr::AggregateFunction(mut call) = call.clone() else {
            return call.clone();
        };
        // An argument that two calls share would be computed ahead of their own FILTERs.
        if let Some(own) = call
            .params
            .filter
            .as_deref()
            .filter(|_| self.keys.is_empty())
        {
            for arg in call
                .params
                .args
                .iter_mut()
                .filter(|arg| may_fail(arg, &self.schema))
            {
                *arg = Guard::new(arg, &self.schema).case(own.clone(), std::mem::take(arg), None);
            }
        }
        let Some(flag) = flag else {
            return Expr::AggregateFunction(call);
        };
        // Without GROUP BY, each FILTER copies every column of its rows. Making the
        // argument NULL instead takes little more than half as long.
        if self.keys.is_empty()
            && ignores_nulls(&call.func)
            && let (None, [arg]) = (&call.params.filter, call.params.args.as_mut_slice())
        {
            *arg = Guard::new(arg, &self.schema).case(flag.clone(), std::mem::take(arg), None);
            return Expr::AggregateFunction(call);
        }
        let params = &mut call.params;
        let sorts = params.order_by.iter_mut().map(|sort| &mut sort.expr);
        for expr in params
            .args
            .iter_mut()
            .chain(sorts)
            .chain(params.filter.as_deref_mut())
        {
            if expr.any_column_refs() && may_fail(expr, &self.schema) {
                *expr =
                    Guard::new(expr, &self.schema).case(flag.clone(), std::mem::take(expr), None);
            }
        }
        params.filter = Some(Box::new(
            params
                .filter
                .take()
                .map_or(flag.clone(), |own| flag.clone().and(*own)),
        ));
        Expr::AggregateFunction(call)
    }
}
