//! Aggregates a subquery for outer rows that can be read only once.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::functions_window::row_number::row_number;
use datafusion::logical_expr::expr_rewriter::strip_outer_reference;
use datafusion::logical_expr::{Aggregate, Expr, JoinType, LogicalPlan, Window, lit};

use super::outer::is_correlated;
use crate::algebra::expr::{self, columns, named, substitute};
use crate::algebra::fallible::may_fail;
use crate::algebra::joins;
use crate::algebra::lineage::Peeled;
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan, numbered};
use crate::workarounds::boolean_case::Guard;

/// Numbers the rows of `outer`, left joins the input of the ungrouped `aggregate`, and groups
/// by the number. Gives the outer rows and the results, or `None` if that input is correlated
/// by more than its filters and projections.
pub(super) fn aggregate(
    outer: &Plan,
    aggregate: &Aggregate,
    names: &Names,
) -> Result<Option<(Plan, Vec<Expr>)>> {
    let input = Peeled::new(&aggregate.input)?;
    if is_correlated(&input.core) {
        return Ok(None);
    }
    let mut marked = columns(input.core.schema());
    marked.push(lit(true).alias(names.next(Label::Subquery)));
    let marked = plan::project(Arc::clone(&input.core), marked)?;
    let inner = names.disguise(&marked, Label::Subquery)?;
    let mut values = columns(inner.schema());
    let found = values.remove(values.len() - 1).is_not_null();
    let bind = |e: &Expr| substitute(e, input.core.schema(), &values).map(strip_outer_reference);

    let number = names.next(Label::Subquery);
    let window = Window::try_new(vec![row_number().alias(&number)], Arc::clone(outer))?;
    let rows = Arc::new(LogicalPlan::Window(window));
    let conditions = input.conditions.iter().map(bind).collect::<Result<_>>()?;
    let pairs = joins::join(rows, inner, JoinType::Left, conditions)?;

    let carried = columns(outer.schema()).into_iter();
    let mut calls: Vec<_> = carried.map(|column| first_value(column, vec![])).collect();
    for call in &aggregate.aggr_expr {
        let call = bind(&expr::inline(
            call,
            aggregate.input.schema(),
            &input.outputs,
        )?)?;
        let guard = |operand: &Expr| match may_fail(operand, pairs.schema()) {
            true => Guard::new(operand, pairs.schema()).case(found.clone(), operand.clone(), None),
            false => operand.clone(),
        };
        let operands = expr::children(&call).into_iter().map(guard).collect();
        let Expr::AggregateFunction(mut call) = expr::with_operands(&call, operands)? else {
            return Ok(None);
        };
        let filter = call.params.filter.take().into_iter();
        call.params.filter = Some(Box::new(filter.fold(found.clone(), |a, b| a.and(*b))));
        calls.push(Expr::AggregateFunction(call));
    }
    let calls = numbered(&format!("{number}_a"), calls);
    let grouped = plan::aggregate(pairs, vec![named(&number)], calls)?;

    let mut carried = columns(grouped.schema()).split_off(1);
    let results = carried.split_off(outer.schema().fields().len());
    let restored = carried.into_iter().zip(outer.schema().iter());
    let restored =
        restored.map(|(value, (table, field))| value.alias_qualified(table.cloned(), field.name()));
    let exprs = restored.chain(results.iter().cloned()).collect();
    Ok(Some((plan::project(grouped, exprs)?, results)))
}
