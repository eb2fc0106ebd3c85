//! Builds the plan of a partial aggregate.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::functions_aggregate::count::count;
use datafusion::logical_expr::{Expr, LogicalPlan, Union, lit};

use crate::algebra::aggregate::Partial;
use crate::algebra::expr::{columns, intern, named, substitute};
use crate::algebra::lineage::Peeled;
use crate::algebra::plan::{self, Plan, numbered};
use crate::workarounds::dependencies::passes_on_dependencies;
use crate::workarounds::nullability::is_misdeclared;

const KEY: &str = "__eager_key_";
const CALL: &str = "__eager_partial_";

/// Groups `input` by `keys`, and returns the column that each key became.
///
/// Computed keys are projected first, so that the aggregate groups by plain columns,
/// which filters can be pushed through.
pub(crate) fn group_by(
    mut input: Plan,
    keys: &[Expr],
    calls: Vec<Expr>,
) -> Result<(Plan, Vec<Expr>)> {
    let mut distinct = vec![];
    let indices: Vec<_> = keys
        .iter()
        .map(|key| intern(&mut distinct, key.clone()))
        .collect();
    let hides_keys = distinct.len() > 1 && passes_on_dependencies(&input);
    let mut computed = vec![];
    for (index, key) in distinct.iter_mut().enumerate() {
        let name = format!("{KEY}{index}");
        match key {
            Expr::Column(_) if hides_keys => *key = key.clone().alias(name),
            Expr::Column(_) => {}
            _ if is_misdeclared(key, input.schema()) => *key = key.clone().alias(name),
            _ => computed.push(std::mem::replace(key, named(&name)).alias(name)),
        }
    }
    if !computed.is_empty() {
        let exprs = [columns(input.schema()), computed].concat();
        input = plan::project(input, exprs)?;
    }
    let grouped = plan::aggregate(input, distinct, calls)?;
    let outputs = columns(grouped.schema());
    Ok((
        grouped,
        indices
            .into_iter()
            .map(|index| outputs[index].clone())
            .collect(),
    ))
}

/// The plan of `partial` over `input`. `refine` may improve each aggregate node.
///
/// A union is aggregated branch by branch. Its groups need not be merged: any way of
/// cutting the rows into parts that agree on the keys is as good as any other.
pub(crate) fn place(
    partial: &Partial,
    input: &Plan,
    refine: &mut dyn FnMut(Plan) -> Plan,
) -> Result<Plan> {
    let exprs = [partial.keys.as_slice(), &partial.calls].concat();
    let mut parts = vec![];
    for (input, mut keys) in branches(input, exprs)? {
        let calls = keys.split_off(partial.keys.len());
        let (rows, keys, results) = aggregate(input, &keys, calls, refine)?;
        let outputs = [
            numbered(&partial.prefix('k'), keys),
            numbered(&partial.prefix('a'), results),
        ];
        parts.push(plan::project(rows, outputs.concat())?);
    }
    let all = match <[_; 1]>::try_from(parts) {
        Ok([only]) => only,
        Err(parts) => Arc::new(LogicalPlan::Union(Union::try_new(parts)?)),
    };
    plan::alias(all, &partial.name)
}

/// Whether [`place`] would aggregate `input` branch by branch.
pub(crate) fn is_union(input: &Plan) -> bool {
    branches(input, vec![]).is_ok_and(|branches| branches.len() > 1)
}

/// The branches of `input` if it is a union, or else itself, each with `exprs` over its columns.
fn branches(input: &Plan, exprs: Vec<Expr>) -> Result<Vec<(Plan, Vec<Expr>)>> {
    let Peeled {
        core,
        outputs,
        conditions,
    } = Peeled::new(input)?;
    let union = match core.as_ref() {
        LogicalPlan::Union(union)
            if union
                .inputs
                .iter()
                .all(|branch| has_types_of(branch, &core)) =>
        {
            union
        }
        _ => return Ok(vec![(Arc::clone(input), exprs)]),
    };
    // A filter that is still here could not be pushed into the branches.
    if !conditions.is_empty() {
        return Ok(vec![(Arc::clone(input), exprs)]);
    }
    let branch = |branch: &Plan| {
        // Plain names cannot clash with the generated ones.
        let renamed = plan::project(Arc::clone(branch), numbered("c", columns(branch.schema())))?;
        let own = columns(renamed.schema());
        let rebase = |expr| {
            substitute(
                &substitute(expr, input.schema(), &outputs)?,
                core.schema(),
                &own,
            )
        };
        Ok((renamed, exprs.iter().map(rebase).collect::<Result<_>>()?))
    };
    union.inputs.iter().map(branch).collect()
}

/// Metadata counts too: a logical and a physical union combine it differently.
fn has_types_of(branch: &LogicalPlan, union: &LogicalPlan) -> bool {
    let [own, all] = [branch, union].map(|plan| {
        plan.schema()
            .fields()
            .iter()
            .map(|f| (f.data_type(), f.metadata()))
    });
    own.eq(all) && branch.schema().metadata() == union.schema().metadata()
}

/// The aggregate of one branch, with the columns of its keys and of its results.
fn aggregate(
    input: Plan,
    keys: &[Expr],
    calls: Vec<Expr>,
    refine: &mut dyn FnMut(Plan) -> Plan,
) -> Result<(Plan, Vec<Expr>, Vec<Expr>)> {
    let mut distinct = vec![];
    let mut result = |call| named(format!("{CALL}{}", intern(&mut distinct, call)));
    let results: Vec<_> = calls.into_iter().map(&mut result).collect();
    // Without keys an aggregate gives a row even on empty input.
    let is_not_empty = keys
        .is_empty()
        .then(|| result(count(lit(1_i64))).gt(lit(0_i64)));
    let (grouped, keys) = group_by(input, keys, numbered(CALL, distinct))?;
    let rows = plan::filter(refine(grouped), is_not_empty.into_iter().collect())?;
    Ok((rows, keys, results))
}
