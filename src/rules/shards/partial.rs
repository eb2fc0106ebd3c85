//! Divides the partial aggregate of one remote table between its source and the coordinator.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result, internal_datafusion_err};
use datafusion::functions_aggregate::count::count;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit};

use super::calls::RemoteCall;
use super::remote::Remote;
use crate::algebra::aggregate::is_idempotent;
use crate::algebra::expr::{
    case, cast_to, children, columns, inline, intern, is_comparison, named, with_operands,
};
use crate::algebra::fallible::may_fail;
use crate::algebra::lineage::Peeled;
use crate::algebra::names::Names;
use crate::algebra::plan::{self, Plan, numbered};
use crate::explain::Reason;

/// A plan that has a source compute `partial`, or `None` if that is no aggregate of a
/// remote table. It may give several rows for one group, as a partial aggregate is free to.
pub(super) fn send(partial: &Plan, names: &Names) -> Result<Option<Plan>, Reason> {
    let LogicalPlan::Aggregate(aggregate) = partial.as_ref() else {
        return Ok(None);
    };
    let input = Peeled::new(&aggregate.input)?;
    let (LogicalPlan::TableScan(scan), Some(remote)) =
        (input.core.as_ref(), Remote::behind(&input.core))
    else {
        return Ok(None);
    };
    if remote.is_grouped() || scan.fetch.is_some() {
        return Ok(None);
    }
    let remote = remote.filtered(&scan.filters)?;
    let over_scan = |expr: &Expr| inline(expr, aggregate.input.schema(), &input.outputs);

    let mut request = Request {
        remote: &remote,
        schema: input.core.schema(),
        keys: vec![],
        calls: vec![],
    };
    let (mut conditions, mut values) = (vec![], vec![]);
    for condition in &input.conditions {
        conditions.push(request.lift(condition, false)?);
    }
    for key in &aggregate.group_expr {
        values.push(request.lift(&over_scan(key)?, true)?);
    }
    for call in &aggregate.aggr_expr {
        values.push(request.call(&over_scan(call)?)?);
    }
    // Without keys a source gives a row even when it has none.
    if request.keys.is_empty() && !(aggregate.group_expr.is_empty() && conditions.is_empty()) {
        conditions.insert(0, request.call(&count(lit(1_i64)))?.gt(lit(0_i64)));
    }

    let rows = request.plan(names)?;
    // A condition that may fail is tested only on the rows that pass those before it.
    let filter = |rows, condition| plan::filter(rows, vec![condition]);
    let rows = conditions.into_iter().try_fold(rows, filter)?;
    Ok(Some(plan::stand_in(rows, values, &aggregate.schema)?))
}

/// What a source is asked for. On the coordinator these are `k0`, `k1`… and `a0`, `a1`…
struct Request<'a> {
    remote: &'a Remote,
    /// The columns of its scan.
    schema: &'a DFSchema,
    /// Each key as it is sent, and the type that it has here.
    keys: Vec<(Expr, DataType)>,
    calls: Vec<RemoteCall>,
}

impl Request<'_> {
    /// `expr` over keys, which are its largest portable parts. Grouping merges `0.0`
    /// with `-0.0`, so a float is a key only where it is just `compared`.
    #[recursive::recursive]
    fn lift(&mut self, expr: &Expr, compared: bool) -> Result<Expr, Reason> {
        if !expr.any_column_refs() {
            return Ok(expr.clone());
        }
        let (own, there) = (expr.get_type(self.schema)?, self.remote.inline(expr)?);
        let is_safe = there.any_column_refs() && (compared || !own.is_floating());
        if let Some(sent) = self.remote.portable().key(&there).filter(|_| is_safe) {
            return Ok(named(format!("k{}", intern(&mut self.keys, (sent, own)))));
        }
        if matches!(expr, Expr::Column(_)) {
            return Err(Reason::NotPortable(there.to_string()));
        }
        let compares = matches!(expr, Expr::BinaryExpr(binary) if is_comparison(binary.op));
        let operands = children(expr).into_iter().map(|e| self.lift(e, compares));
        let operands = operands.collect::<Result<_, _>>()?;
        Ok(with_operands(expr, operands)?)
    }

    /// The value of `call` on one of the source's groups.
    fn call(&mut self, call: &Expr) -> Result<Expr, Reason> {
        let there = self.remote.inline(call)?;
        if let Some(sent) = RemoteCall::new(&there, self.remote.portable()) {
            return Ok(named(format!("a{}", intern(&mut self.calls, sent))));
        }
        // The MIN of a group that has one value is that value.
        if let Expr::AggregateFunction(AggregateFunction { func, params }) = call
            && let ([arg], true) = (params.args.as_slice(), is_idempotent(func))
            && (params.filter.is_none() || !may_fail(arg, self.schema))
        {
            let value = cast_to(arg.clone(), &call.get_type(self.schema)?, self.schema)?;
            let value = self.lift(&value, false)?;
            return Ok(match &params.filter {
                Some(filter) => case(self.lift(filter, false)?, value, None),
                None => value,
            });
        }
        Err(Reason::NotPortable(there.to_string()))
    }

    /// The source's groups, with DataFusion's types and values.
    fn plan(&self, names: &Names) -> Result<Plan> {
        let keys = self.keys.iter().map(|(sent, _)| sent.clone()).collect();
        let (owners, calls): (Vec<_>, _) = (self.calls.iter())
            .flat_map(|sent| sent.parts.iter().map(move |part| (sent, part.clone())))
            .unzip();
        let encode = |index: usize, result| owners[index].encode(result);
        let scan = self.remote.grouped(keys, calls, encode)?.into_scan(names)?;

        let mut returned = columns(scan.schema()).into_iter();
        let keys = self.keys.iter().zip(&mut returned);
        let keys = keys.map(|((_, own), value)| cast_to(value, own, scan.schema()));
        let keys = numbered("k", keys.collect::<Result<Vec<_>>>()?);
        let results = self.calls.iter().map(|sent| sent.decode(&mut returned));
        let results = results.collect::<Option<Vec<_>>>();
        let results = results.ok_or_else(|| internal_datafusion_err!("a result is missing"))?;
        let results = numbered("a", results);
        plan::project(Arc::clone(&scan), [keys, results].concat())
    }
}
