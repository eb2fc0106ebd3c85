//! Gives the rows of a subquery what its next node needs of the outer rows, by joining them to
//! the domain where their equalities are not enough.

use datafusion::common::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, JoinType, Operator};

use super::build;
use super::domain;
use super::failures::{has_lookup, is_risky};
use super::references::{self, Bindings, References};
use super::rows::Rows;
use crate::algebra::expr::{children, columns};
use crate::algebra::names::{Label, Names};
use crate::algebra::nulls::is_strict;
use crate::algebra::plan::{self, Plan};
use crate::algebra::sources::can_rescan_all;
use crate::explain::Reason;

/// The subquery needs a domain, and none can be had.
pub(super) const NO_DOMAIN: Reason = Reason::Unsupported("outer rows that can be read only once");

pub(super) struct Domains<'a> {
    /// The outer rows, if they may be read again.
    pub outer: Option<&'a Plan>,
    /// The outer columns, as expressions over the outer rows.
    pub bindings: &'a Bindings,
    pub names: &'a Names,
}

impl Domains<'_> {
    /// The distinct values of the `wanted` outer columns, each for the outer rows that have it.
    fn domain(&self, wanted: &References) -> Result<Rows, Reason> {
        let values = wanted
            .keys()
            .map(|column| self.bindings.get(column).cloned());
        let values = values.collect::<Option<Vec<_>>>().ok_or(NO_DOMAIN)?;
        let domain = domain::of(self.outer.ok_or(NO_DOMAIN)?, &values)?.ok_or(NO_DOMAIN)?;
        let domain = self.names.disguise(&domain, Label::Domain)?;
        let tags = columns(domain.schema());
        Ok(Rows::tagged(domain, wanted, tags))
    }

    /// Joins `rows` to the domain of their conditions and of `exprs`.
    fn with_domain(&self, rows: Rows, exprs: &[Expr]) -> Result<Rows, Reason> {
        let wanted = rows.outer_columns(rows.conditions.iter().chain(exprs));
        if wanted.is_empty() {
            // Only a volatile test is a condition without an outer column.
            let plan = plan::filter(rows.plan, rows.conditions)?;
            return Ok(Rows {
                values: rows.values,
                ..Rows::of(plan)
            });
        }
        let mut domain = self.domain(&wanted)?;
        let tests = domain.resolve(&rows.conditions)?;
        let kind = match rows.having {
            Some(_) => JoinType::Left,
            None => JoinType::Inner,
        };
        for (condition, tag) in domain.conditions.iter_mut().zip(&domain.values) {
            if let Expr::BinaryExpr(BinaryExpr { op, .. }) = condition
                && kind == JoinType::Inner
                && tests.iter().any(|test| rejects_null(test, tag))
            {
                *op = Operator::Eq;
            }
        }
        Ok(Rows {
            plan: build::join(domain.plan, rows.plan, kind, tests)?,
            values: rows.values,
            ..domain
        })
    }

    /// [`Self::with_domain`] for rows that can do without, if reading the outer rows again is plain.
    pub fn with_domain_if_cheap(&self, rows: Rows, exprs: &[Expr]) -> Result<Rows, Reason> {
        if rows.having.is_some() || self.outer.is_some_and(|outer| !can_rescan_all(outer)) {
            return Ok(rows);
        }
        match self.with_domain(rows.clone(), exprs) {
            Err(reason) if reason == NO_DOMAIN && self.outer.is_some() => Ok(rows),
            result => result,
        }
    }

    /// `rows` with a real row for each outer value, where they rely on a row of NULLs.
    pub fn settled(&self, mut rows: Rows) -> Result<Rows, Reason> {
        let Some(having) = rows.having.clone() else {
            return Ok(rows);
        };
        if !rows.conditions.is_empty() {
            let later = [rows.values.as_slice(), &having].concat();
            rows = self.with_domain(rows, &later)?;
        }
        rows.having = None;
        Ok(rows.restrict(having)?)
    }

    /// `rows`, on which `exprs` can be [resolved](Rows::resolve).
    pub fn knowing(&self, rows: Rows, exprs: &[Expr]) -> Result<Rows, Reason> {
        let rows = self.settled(rows)?;
        match rows.knows(&rows.outer_columns(exprs)) {
            true => Ok(rows),
            false => self.with_domain(rows, exprs),
        }
    }

    /// [`Self::knowing`], with conditions that a node can pass on by partitioning its rows.
    pub fn partitioned(&self, rows: Rows, exprs: &[Expr]) -> Result<Rows, Reason> {
        let rows = self.knowing(rows, exprs)?;
        match rows.is_partitioned() {
            true => Ok(rows),
            false => self.with_domain(rows, exprs),
        }
    }

    /// `rows` without those that no outer row selects, if `exprs` could fail on them.
    pub fn guarding(&self, rows: Rows, exprs: &[Expr]) -> Result<Rows, Reason> {
        if rows.is_all_used || !exprs.iter().any(|e| is_risky(e, rows.plan.schema())) {
            Ok(rows)
        } else if exprs.iter().any(has_lookup) {
            self.with_domain(rows, exprs)
        } else {
            self.with_domain_if_cheap(rows, exprs)
        }
    }

    /// `rows`, on all of which `exprs` can be computed.
    pub fn computing(&self, rows: Rows, exprs: &[Expr]) -> Result<Rows, Reason> {
        self.guarding(self.knowing(rows, exprs)?, exprs)
    }

    /// A plan without conditions, and over it the values of `rows` followed by those of the
    /// `outer` columns that each row is for.
    pub fn tagging(&self, rows: Rows, outer: &References) -> Result<(Plan, Vec<Expr>), Reason> {
        let exprs = [rows.values.clone(), references::as_exprs(outer)].concat();
        let rows = self.computing(rows, &exprs)?;
        let mut tests = rows.resolve(&rows.conditions)?;
        for test in &mut tests {
            // A key that gave an outer column its value is now compared with itself.
            if let Expr::BinaryExpr(BinaryExpr { left, op, right }) = test
                && left == right
                && *op == Operator::Eq
            {
                *test = Expr::clone(left).is_not_null();
            }
        }
        let is_trivial = |test: &Expr| matches!(test, Expr::BinaryExpr(b) if b.op == Operator::IsNotDistinctFrom && b.left == b.right);
        tests.retain(|test| !is_trivial(test));
        let exprs = rows.resolve(&exprs)?;
        Ok((plan::filter(rows.plan, tests)?, exprs))
    }
}

/// Whether `test` cannot hold where `column` is NULL.
fn rejects_null(test: &Expr, column: &Expr) -> bool {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    let follows = |side: &Expr| {
        is_strict(side)
            && side
                .column_refs()
                .into_iter()
                .all(|c| Some(c) == column.try_as_col())
    };
    matches!(test, Expr::BinaryExpr(b) if matches!(b.op, Eq | NotEq | Lt | LtEq | Gt | GtEq))
        && children(test).into_iter().any(follows)
}
