//! A correlated plan, taken apart into an ordinary plan and what ties it to an outer row.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::utils::{conjunction, disjunction, split_binary, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, JoinType, Operator, binary_expr, lit,
};

use super::build;
use super::domain::factors;
use super::failures::is_risky;
use super::position::{is_true, only_if};
use super::references::{self, Bindings, References, Renaming, Substitution, defines};
use crate::algebra::expr::{self, columns, conjuncts, intern, operands};
use crate::algebra::keys::is_unique;
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan, numbered};

/// For any outer row, the subquery gives the `values` of the rows of `plan` that pass
/// the `conditions`. Those may use outer columns, and `plan` does not.
#[derive(Clone)]
pub(super) struct Rows {
    pub plan: Plan,
    pub values: Vec<Expr>,
    pub conditions: Vec<Expr>,
    /// For an aggregate without keys. At most one row passes the conditions, and a row of NULLs
    /// stands in if none does. The subquery gives that row if it passes these tests.
    pub having: Option<Vec<Expr>>,
    /// Whether each row of `plan` passes the conditions for some outer row.
    pub is_all_used: bool,
}

/// A condition that equates an expression of the subquery's columns with one of outer columns.
pub(super) struct Key<'a> {
    pub inner: &'a Expr,
    op: Operator,
    outer: &'a Expr,
}

impl<'a> Key<'a> {
    pub fn of(condition: &'a Expr) -> Option<Self> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else {
            return None;
        };
        let is_inner = |e: &Expr| e.any_column_refs() && !e.contains_outer();
        let is_outer = |e: &Expr| e.contains_outer() && !e.any_column_refs();
        let mut sides = [(left, right), (right, left)].into_iter();
        let (inner, outer) = sides.find(|(a, b)| is_inner(a) && is_outer(b))?;
        (matches!(op, Operator::Eq | Operator::IsNotDistinctFrom) && !condition.is_volatile())
            .then_some(Self {
                inner,
                op: *op,
                outer,
            })
    }
}

impl Rows {
    /// All the rows of `plan`, for every outer row.
    pub fn of(plan: Plan) -> Self {
        Self {
            values: columns(plan.schema()),
            plan,
            conditions: vec![],
            having: None,
            is_all_used: true,
        }
    }

    /// The rows of `plan`, each for the outer rows whose `outer` columns equal its `tags`.
    pub fn tagged(plan: Plan, outer: &References, tags: Vec<Expr>) -> Self {
        Self {
            conditions: references::equated(tags, outer),
            ..Self::of(plan)
        }
    }

    /// The rows of `plan`, whose last columns are tags for the `outer` ones.
    pub fn with_tags(plan: Plan, outer: &References) -> Self {
        let mut values = columns(plan.schema());
        let tags = values.split_off(values.len().saturating_sub(outer.len()));
        Self {
            values,
            is_all_used: false,
            ..Self::tagged(plan, outer, tags)
        }
    }

    /// Puts the values in place of the columns of `schema`, which the subquery's next node uses.
    pub fn as_columns_of<'a>(&'a self, schema: &'a DFSchema) -> Substitution<'a> {
        Substitution {
            old: schema,
            values: &self.values,
            new: self.plan.schema(),
        }
    }

    /// The outer columns that `exprs` use, themselves or in their subqueries.
    pub fn outer_columns<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>) -> References {
        let mut found = references::of_exprs(exprs);
        found.retain(|column, _| !defines(self.plan.schema(), column));
        found
    }

    /// The outer columns that a key equates with an expression that can stand in for them.
    pub fn known(&self) -> Renaming<'_> {
        let (schema, mut bindings) = (self.plan.schema(), Bindings::new());
        for key in self.keys() {
            if let Expr::OuterReferenceColumn(field, column) = key.outer
                && key
                    .inner
                    .get_type(schema)
                    .is_ok_and(|t| t == *field.data_type())
            {
                bindings
                    .entry(column.clone())
                    .or_insert_with(|| key.inner.clone());
            }
        }
        Renaming { bindings, schema }
    }

    pub fn knows(&self, wanted: &References) -> bool {
        let known = self.known().bindings;
        wanted.keys().all(|column| known.contains_key(column))
    }

    /// `exprs` without their outer columns, which must be [known](Self::known).
    pub fn resolve(&self, exprs: &[Expr]) -> Result<Vec<Expr>> {
        let known = self.known();
        exprs.iter().map(|expr| known.expr(expr)).collect()
    }

    pub fn keys(&self) -> impl Iterator<Item = Key<'_>> {
        self.conditions.iter().filter_map(Key::of)
    }

    /// Whether an outer row takes either all or none of the rows that agree on the keys.
    pub fn is_partitioned(&self) -> bool {
        let is_outer = |test: &Expr| !test.any_column_refs() && !test.is_volatile();
        (self.conditions.iter()).all(|test| is_outer(test) || Key::of(test).is_some())
    }

    /// The conditions, with the given `inner` sides for the keys.
    pub fn rekeyed(&self, inner: Vec<Expr>) -> Vec<Expr> {
        let mut inner = inner.into_iter();
        let mut rekey = |test: &Expr| {
            let key = Key::of(test)?;
            Some(binary_expr(inner.next()?, key.op, key.outer.clone()))
        };
        (self.conditions.iter())
            .map(|test| rekey(test).unwrap_or_else(|| test.clone()))
            .collect()
    }

    /// Whether no outer row has more than one of the rows.
    pub fn is_single(&self) -> bool {
        let keys: Vec<_> = self.keys().map(|key| key.inner.clone()).collect();
        self.having.is_some() || is_unique(&self.plan, &keys)
    }

    /// Whether the plan has tables that nothing but the outer row connects.
    pub fn is_product(&self) -> Result<bool> {
        let used: Vec<_> = self.conditions.iter().flat_map(Expr::column_refs).collect();
        let first = used
            .iter()
            .min()
            .map(|column| Expr::Column(Column::clone(column)));
        let factors = factors(&self.plan, first.as_slice())?;
        Ok(factors.is_some_and(|[_, others]| used.iter().any(|c| defines(others.schema(), c))))
    }

    /// The rows that pass `tests`. A test stays a condition only if it needs an outer row.
    pub fn restrict(mut self, mut tests: Vec<Expr>) -> Result<Self> {
        if let Some(having) = &mut self.having {
            having.extend(tests);
            return Ok(self);
        }
        tests.sort_by_key(|test| Key::of(test).is_none());
        let mut local = vec![];
        for test in tests {
            if self.knows(&self.outer_columns([&test])) {
                local.push(self.known().expr(&test)?);
            } else {
                self.conditions.push(test);
                self.is_all_used = false;
            }
        }
        self.plan = plan::filter(self.plan, local)?;
        Ok(self)
    }

    /// The same rows from a plan with an alias of its own, and with only the columns in use.
    fn aliased(self, names: &Names) -> Result<Self> {
        let mut used = vec![];
        let having = self.having.iter().flatten();
        for expr in self.values.iter().chain(&self.conditions).chain(having) {
            expr::for_each(expr, |node| {
                if matches!(node, Expr::Column(_)) {
                    intern(&mut used, node.clone());
                }
            });
        }
        let name = names.next(Label::Subquery);
        let narrow = plan::project(Arc::clone(&self.plan), used.clone())?;
        // The last column tells a row from padding, and gives the mark of a join its table.
        let exprs = used.into_iter().chain([lit(true)]);
        let plan = plan::project(self.plan, numbered(&format!("{name}_"), exprs))?;
        let plan = plan::alias(plan, &name)?;
        let renamed = Substitution {
            old: narrow.schema(),
            values: &columns(plan.schema()),
            new: plan.schema(),
        };
        Ok(Self {
            values: renamed.exprs(&self.values)?,
            conditions: renamed.exprs(&self.conditions)?,
            having: self.having.map(|tests| renamed.exprs(&tests)).transpose()?,
            plan: Arc::clone(&plan),
            is_all_used: self.is_all_used,
        })
    }

    /// Joins `outer`, whose expressions `bindings` has for the outer columns, to the rows.
    ///
    /// After a left join, the values are those of the subquery only where `found` holds.
    pub fn join_to(
        mut self,
        outer: Plan,
        bindings: &Bindings,
        kind: JoinType,
        names: &Names,
    ) -> Result<Joined> {
        let is_padded = kind == JoinType::Left && self.having.is_none();
        if is_padded {
            // A value that is computed before the join is padded by it.
            for index in 0..self.values.len() {
                let value = self.values[index].clone();
                if !value.contains_outer() && !is_risky(&value, self.plan.schema()) {
                    (self.plan, self.values[index]) = build::compute(self.plan, value, names)?;
                }
            }
        }
        let rows = self.aliased(names)?;
        let schema = Arc::clone(outer.schema());
        let renaming = Renaming {
            bindings: bindings.clone(),
            schema: &schema,
        };
        let bind = |exprs: &[Expr]| {
            exprs
                .iter()
                .map(|e| renaming.expr(e))
                .collect::<Result<Vec<_>>>()
        };
        let (values, conditions) = (bind(&rows.values)?, bind(&rows.conditions)?);
        let Some(having) = &rows.having else {
            let marker = build::last_columns(&rows.plan, 1).remove(0);
            let is_column = |value: &Expr| matches!(value, Expr::Column(_));
            return Ok(Joined {
                plan: build::join(outer, rows.plan, kind, conditions)?,
                is_padded: rows.values.iter().map(is_column).collect(),
                values,
                found: if is_padded {
                    marker.is_not_null()
                } else {
                    lit(true)
                },
            });
        };
        let plan = if !rows.values.iter().chain(having).any(Expr::any_column_refs) {
            outer
        } else if conditions.is_empty() {
            build::join(rows.plan, outer, JoinType::Inner, vec![])?
        } else {
            build::join(outer, rows.plan, JoinType::Left, conditions)?
        };
        let tests = bind(having)?.into_iter().rev();
        let passes = tests.reduce(|later, test| match is_risky(&later, plan.schema()) {
            true => only_if(test, later, plan.schema()),
            false => test.and(later),
        });
        Ok(Joined {
            is_padded: vec![false; values.len()],
            values,
            found: passes.unwrap_or(lit(true)),
            plan,
        })
    }
}

/// Outer rows, each beside the rows of its subquery.
pub(super) struct Joined {
    pub plan: Plan,
    pub values: Vec<Expr>,
    /// For each value, whether it is NULL by itself in a row that only stands for an outer row.
    pub is_padded: Vec<bool>,
    /// What tells the rows of the subquery from those. NULL counts as false.
    pub found: Expr,
}

impl Joined {
    /// The values, which are NULL where there is no row.
    pub fn padded_values(&self) -> Vec<Expr> {
        let pad = |(value, is_padded): (&Expr, &bool)| match is_padded {
            true => value.clone(),
            false => only_if(self.found.clone(), value.clone(), self.plan.schema()),
        };
        self.values.iter().zip(&self.is_padded).map(pad).collect()
    }

    /// `found` as true or false.
    pub fn is_found(&self) -> Expr {
        match &self.found {
            Expr::IsNotNull(_) => self.found.clone(),
            found if *found == lit(true) => lit(true),
            found => is_true(found.clone()),
        }
    }
}

/// The conjuncts of `predicate`, with those that all alternatives of a correlated OR
/// share taken out of it: `k = o.k AND a OR k = o.k AND b` has an equality.
pub(super) fn factored(predicate: &Expr) -> Vec<Expr> {
    let mut found = vec![];
    for conjunct in split_conjunction(predicate) {
        if let Some(key) = null_safe_key(conjunct) {
            found.push(key);
            continue;
        }
        let alternatives = split_binary(conjunct, Operator::Or).into_iter();
        let mut alternatives: Vec<_> = alternatives.map(conjuncts).collect();
        let mut shared = alternatives[0].clone();
        shared.retain(|part| {
            part.contains_outer()
                && !part.is_volatile()
                && alternatives.iter().all(|parts| parts.contains(part))
        });
        for parts in &mut alternatives {
            parts.retain(|part| !shared.contains(part));
        }
        let rest: Option<Vec<_>> = alternatives.into_iter().map(conjunction).collect();
        found.extend(shared.into_iter().chain(rest.and_then(disjunction)));
    }
    found
}

/// The condition `a = b OR a IS NULL AND b IS NULL` as a key, if it is one. That is how ORMs
/// and BI tools write `IS NOT DISTINCT FROM`.
fn null_safe_key(condition: &Expr) -> Option<Expr> {
    let (first, second) = operands(condition, Operator::Or)?;
    let mut orders = [(first, second), (second, first)].into_iter();
    orders.find_map(|(equality, nulls)| {
        let (a, b) = operands(equality, Operator::Eq)?;
        let (Expr::IsNull(x), Expr::IsNull(y)) = operands(nulls, Operator::And)? else {
            return None;
        };
        // Type coercion has put its casts on the equality alone.
        let is = |side: &Expr, tested: &Expr| {
            side == tested || matches!(side, Expr::Cast(cast) if *cast.expr == *tested)
        };
        let is_same = is(a, x) && is(b, y) || is(a, y) && is(b, x);
        (is_same && Key::of(equality).is_some())
            .then(|| binary_expr(a.clone(), Operator::IsNotDistinctFrom, b.clone()))
    })
}
