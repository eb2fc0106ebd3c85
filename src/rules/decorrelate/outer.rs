//! The dependent join: outer rows, joined to the rows that a subquery gives for each of them.

use std::sync::Arc;

use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, JoinType, lit};

use super::build::{self, count_rows};
use super::failures::has_risky_operator;
use super::grounding::{Domains, NO_DOMAIN};
use super::numbered;
use super::position::Position;
use super::references::{self, Bindings, Renaming, rebind};
use super::rows::{Joined, Rows};
use super::shapes::is_volatile;
use super::unnest::Unnester;
use crate::algebra::expr::columns;
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan};
use crate::explain::Reason;

/// The outer rows, with the subqueries that were joined to them so far.
pub(super) struct Outer<'a> {
    pub plan: Plan,
    pub names: &'a Names,
    /// The values that subqueries refer to, by names that no query inside them can hide.
    bindings: Bindings,
}

impl<'a> Outer<'a> {
    pub fn new(plan: Plan, names: &'a Names) -> Self {
        let bindings = Bindings::new();
        Self {
            plan,
            names,
            bindings,
        }
    }

    /// How a [captured](Self::capture) subquery refers to `value`, which is over the outer rows.
    pub fn reference(&mut self, value: Expr) -> Result<Expr> {
        let field = value.to_field(self.plan.schema())?.1;
        let old = self.bindings.iter().find(|(_, old)| **old == value);
        let column = match old {
            Some((column, _)) => column.clone(),
            None => Column::new_unqualified(self.names.next(Label::Subquery)),
        };
        self.bindings.insert(column.clone(), value);
        Ok(Expr::OuterReferenceColumn(field, column))
    }

    /// `subquery` in the form that the joins take. If it could fail, the outer rows that
    /// do not get to its `position` give it NULLs.
    pub fn capture(&mut self, subquery: &Plan, position: &Position) -> Result<Plan, Reason> {
        let (schema, mut renamed) = (Arc::clone(self.plan.schema()), Bindings::new());
        let is_risky = has_risky_operator(subquery);
        for column in references::of_plan(subquery).into_keys() {
            let Ok(field) = schema.qualified_field_from_column(&column) else {
                return Err(Reason::Unsupported(
                    "a reference to a column that is out of reach",
                ));
            };
            let value = match is_risky {
                true => position.only_here(Expr::from(field), &schema),
                false => Expr::from(field),
            };
            renamed.insert(column, self.reference(value)?);
        }
        Ok(rebind(subquery, &renamed)?)
    }

    /// `expr`, which a captured subquery computes, over the outer rows.
    pub fn release(&self, expr: &Expr) -> Result<Expr> {
        let (bindings, schema) = (self.bindings.clone(), self.plan.schema());
        Renaming { bindings, schema }.expr(expr)
    }

    /// The rows of `subquery` for all outer rows, unless those must go through it themselves.
    fn rows(&self, subquery: &Plan) -> Result<Option<Rows>, Reason> {
        let (bindings, names) = (&self.bindings, self.names);
        // Outer rows with the same values would share the result of a volatile function.
        let outer = (!is_volatile(subquery)).then_some(&self.plan);
        let domains = Domains {
            outer,
            bindings,
            names,
        };
        match (Unnester { domains, names }).unnest(subquery) {
            Err(reason) if reason == NO_DOMAIN => Ok(None),
            rows => rows.map(Some),
        }
    }

    fn join_rows(&mut self, rows: Rows, kind: JoinType) -> Result<Joined> {
        let joined = rows.join_to(Arc::clone(&self.plan), &self.bindings, kind, self.names)?;
        self.plan = Arc::clone(&joined.plan);
        Ok(joined)
    }

    /// Makes an inner or a left join to `subquery`, and gives its columns.
    pub fn join(&mut self, subquery: &Plan, kind: JoinType) -> Result<Vec<Expr>, Reason> {
        let joined = match self.rows(subquery)? {
            Some(rows) => self.join_rows(rows, kind)?,
            None => numbered::join(&self.plan, &self.bindings, subquery, kind, self.names)?,
        };
        self.plan = Arc::clone(&joined.plan);
        if kind == JoinType::Left {
            return Ok(joined.padded_values());
        }
        self.filter(joined.found)?;
        Ok(joined.values)
    }

    /// Makes a left join to `subquery` if keys show that it has at most one row.
    pub fn join_if_single(&mut self, subquery: &Plan) -> Result<Option<Vec<Expr>>, Reason> {
        Ok(match self.rows(subquery)?.filter(Rows::is_single) {
            Some(rows) => Some(self.join_rows(rows, JoinType::Left)?.padded_values()),
            None => None,
        })
    }

    /// The results of the aggregate `calls` over `subquery`.
    pub fn aggregate(&mut self, subquery: &Plan, calls: Vec<Expr>) -> Result<Vec<Expr>, Reason> {
        let calls = build::fresh(calls, self.names);
        let row = plan::aggregate(Arc::clone(subquery), vec![], calls)?;
        self.join(&row, JoinType::Left)
    }

    /// Whether `subquery` has a row.
    pub fn exists(&mut self, subquery: &Plan) -> Result<Expr, Reason> {
        let Some(mut rows) = self.rows(subquery)? else {
            let count = self.aggregate(subquery, vec![count_rows()])?.remove(0);
            return Ok(count.gt(lit(0_i64)));
        };
        rows.values.clear();
        let is_single = rows.having.is_some();
        let joined = self.join_rows(rows, JoinType::LeftMark)?;
        if is_single {
            return Ok(joined.is_found());
        }
        // Every mark has the same name, which is all that a physical plan keeps.
        let mut exprs = columns(self.plan.schema());
        let mark = build::fresh(exprs.pop(), self.names);
        self.plan = plan::project(joined.plan, [exprs, mark].concat())?;
        Ok(build::last_columns(&self.plan, 1).remove(0))
    }

    /// Keeps the outer rows for which `subquery` has a row, or with `negated` those for which not.
    pub fn retain(&mut self, subquery: &Plan, negated: bool) -> Result<(), Reason> {
        match self.rows(subquery)?.filter(|rows| rows.having.is_none()) {
            Some(mut rows) => {
                rows.values.clear();
                let kind = if negated {
                    JoinType::LeftAnti
                } else {
                    JoinType::LeftSemi
                };
                self.join_rows(rows, kind)?;
            }
            None => {
                let exists = self.exists(subquery)?;
                self.filter(if negated { !exists } else { exists })?;
            }
        }
        Ok(())
    }

    pub fn filter(&mut self, test: Expr) -> Result<()> {
        if test != lit(true) {
            self.plan = plan::filter(Arc::clone(&self.plan), vec![test])?;
        }
        Ok(())
    }
}
