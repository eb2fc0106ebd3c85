//! Follows the columns of a PostgreSQL query back to its tables, to learn their kinds.
//!
//! The query is sent as it was written, so what it computes has PostgreSQL's type and not
//! DataFusion's: `date_trunc` of a date has a zone there, and a quotient has more digits.

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::TableReference;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};

use super::kind::Kind;
use super::postgres::Postgres;
use crate::algebra::aggregate::is;
use crate::algebra::expr::any;

/// The kind of each column of `plan`.
#[recursive::recursive]
pub(super) fn kinds(plan: &LogicalPlan) -> Vec<Kind> {
    let inputs = plan.inputs();
    let below: Vec<_> = inputs.iter().map(|input| kinds(input)).collect();
    let over_input = |expr: &Expr| match (inputs.first(), below.first()) {
        (Some(input), Some(kinds)) => computed(expr, Postgres::new(input.schema(), kinds)),
        _ => None,
    };
    let passed_on = |table: Option<&TableReference>, field: &FieldRef| {
        let columns = inputs.iter().flat_map(|input| input.schema().iter());
        let mut columns = columns.zip(below.iter().flatten());
        let found = columns.find(|((from, old), _)| *from == table && old.name() == field.name());
        found.map(|(_, kind)| *kind)
    };
    let kind = |(index, (table, field)): (usize, (Option<&TableReference>, &FieldRef))| match plan {
        LogicalPlan::TableScan(_) => Some(Kind::of(field)),
        LogicalPlan::Projection(projection) => over_input(projection.expr.get(index)?),
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {
            let mut branches = below.iter().map(|kinds| kinds.get(index).copied());
            let first = branches.next()?;
            first.filter(|_| branches.all(|kind| kind == first))
        }
        LogicalPlan::Aggregate(aggregate) => {
            let name = (table.cloned(), field.name().clone());
            let mut exprs = aggregate.group_expr.iter().chain(&aggregate.aggr_expr);
            match exprs.find(|expr| expr.qualified_name() == name) {
                Some(expr) => over_input(expr),
                None => passed_on(table, field),
            }
        }
        LogicalPlan::Distinct(Distinct::All(_))
        | LogicalPlan::Filter(_)
        | LogicalPlan::Join(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Window(_) => passed_on(table, field),
        _ => None,
    };
    let known = plan.schema().iter().enumerate().map(kind);
    known.map(|kind| kind.unwrap_or(Kind::Opaque)).collect()
}

/// The kind of `expr`, if that is known.
#[recursive::recursive]
fn computed(expr: &Expr, input: Postgres) -> Option<Kind> {
    let uses = |kind| any(expr, |node| input.kind(node) == Some(kind));
    match expr {
        Expr::Alias(alias) => computed(&alias.expr, input),
        Expr::Column(_) => input.kind(expr),
        Expr::AggregateFunction(AggregateFunction { func, params }) => {
            match is::<Min>(func) || is::<Max>(func) || is::<Sum>(func) {
                true => computed(params.args.first()?, input),
                false => is::<Count>(func).then_some(Kind::Plain),
            }
        }
        _ => match input.type_of(expr)? {
            DataType::Boolean => Some(Kind::Plain),
            DataType::Timestamp(..) => None,
            _ if uses(Kind::Opaque) => None,
            own if own.is_string() && uses(Kind::Collated) => Some(Kind::Collated),
            _ => input.expr(expr).map(|_| Kind::Plain),
        },
    }
}
