//! The share of rows that a predicate keeps.
//!
//! A predicate on one table is run on its sample. Formulas stand in where there is
//! none, and decide where the sample is in doubt.

use std::rc::Rc;

use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::utils::{split_binary, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::estimate::{Estimate, Origin};
use crate::algebra::expr::position;
use crate::statistics::{Profile, as_number};

/// System R's guesses, for want of anything better.
const UNKNOWN_EQUALITY: f64 = 0.1;
const UNKNOWN_RANGE: f64 = 1.0 / 3.0;
const UNKNOWN_PREDICATE: f64 = 0.25;
/// The alternatives of a longer OR across tables are not run on the samples one by one.
const MAX_SAMPLED_ALTERNATIVES: usize = 8;

impl Estimate {
    /// The share of these rows that pass `predicate`.
    pub fn selectivity(&self, predicate: &Expr, schema: &DFSchema) -> f64 {
        let conjuncts: Vec<_> = split_conjunction(predicate).into_iter().cloned().collect();
        self.filtered(&conjuncts, schema).rows / self.rows
    }

    /// These rows under `conjuncts`.
    pub(super) fn filtered(&self, conjuncts: &[Expr], schema: &DFSchema) -> Self {
        let mut output = self.clone();
        for conjunct in conjuncts {
            output.apply(conjunct, schema);
        }
        output
    }

    /// The share of a table that a scan reads when `filters` skip row groups.
    pub(super) fn unpruned(&self, filters: &[Expr], schema: &DFSchema) -> f64 {
        let Some(sample) = self
            .relations
            .first()
            .map(|relation| &relation.table.sample)
        else {
            return 1.0;
        };
        let prunes = |filter: &&Expr| {
            let mut columns = filter.column_refs().into_iter();
            columns.all(|column| sample.is_clustered(&column.name))
        };
        let pruning: Vec<_> = filters.iter().filter(prunes).cloned().collect();
        // Each alternative may lie in a row group of its own.
        let alternatives = pruning
            .iter()
            .map(|filter| split_binary(filter, Operator::Or).len());
        let slack = super::work::ROW_GROUP * alternatives.min().unwrap_or(0) as f64;
        ((self.filtered(&pruning, schema).rows + slack) / self.rows).min(1.0)
    }

    #[recursive::recursive]
    fn apply(&mut self, conjunct: &Expr, schema: &DFSchema) {
        // An outer join may have added NULLs that the sample lacks.
        let origin = self
            .origin(conjunct, schema)
            .filter(|_| !matches!(conjunct, Expr::IsNull(_)));
        if origin
            .as_ref()
            .is_some_and(|o| self.relations[o.relation].applied.contains(&o.expr))
        {
            return;
        }
        let mut share = self.guess(conjunct, schema).clamp(0.0, 1.0);
        if let Some(origin) = &origin {
            share = self.measure(origin, share);
        }
        self.narrow(
            conjunct,
            schema,
            share,
            origin.map(|origin| origin.relation),
        );
        self.rows *= share;
    }

    /// Adds a predicate to its relation, and corrects the `guess` by the sample.
    fn measure(&mut self, predicate: &Origin, guess: f64) -> f64 {
        let relation = &mut self.relations[predicate.relation];
        let sample = &relation.table.sample;
        Rc::make_mut(&mut relation.applied).push(Expr::clone(&predicate.expr));
        let mut share = guess;
        if let Some(old) = relation
            .selection
            .as_ref()
            .filter(|_| sample.covers(&predicate.expr))
        {
            let covered = relation
                .applied
                .iter()
                .filter(|applied| sample.covers(applied));
            if let Some(new) = sample.select(&covered.cloned().collect::<Vec<_>>()) {
                let one_row = 1.0 / relation.table.rows.max(1.0);
                let before = old.share(relation.guess).max(one_row);
                relation.guess *= guess;
                share = new.share(relation.guess).max(one_row) / before;
                relation.selection = Some(new);
            }
        }
        // A share of nothing would hide every difference between the plans above.
        share = share.max(1.0 / relation.rows).min(1.0);
        relation.rows *= share;
        share
    }

    /// Updates the columns for a conjunct that keeps `share` of the rows.
    fn narrow(&mut self, conjunct: &Expr, schema: &DFSchema, share: f64, relation: Option<usize>) {
        let tested = conjunct.column_refs();
        let only = tested.iter().next().filter(|_| tested.len() == 1);
        let only = only.and_then(|column| position(&Expr::Column(Column::clone(column)), schema));
        for (index, column) in self.columns.iter_mut().enumerate() {
            let profile = &mut column.profile;
            if only == Some(index) {
                let values = match conjunct {
                    Expr::IsNotNull(_) => 1.0,
                    _ => (share / (1.0 - profile.nulls).max(share)).min(1.0),
                };
                profile.distinct = (profile.distinct * values).max(1.0);
                profile.domain = (profile.domain * values).max(1.0);
                profile.nulls = if matches!(conjunct, Expr::IsNull(_)) {
                    1.0
                } else {
                    0.0
                };
                if let Some((_, op, value)) = bound(conjunct) {
                    profile.range = profile.range.map(|range| clip(range, op, value));
                }
                continue;
            }
            profile.distinct = super::groups::thin(profile.distinct, self.rows, share);
            // A filter on a calendar's year also bounds its key.
            if let Some(origin) = column
                .origin
                .as_ref()
                .filter(|o| Some(o.relation) == relation)
                && let Some(selection) = &self.relations[origin.relation].selection
                && selection.is_exact()
                && let Some((low, high)) = selection.range(&origin.expr)
            {
                profile.restrict((low, high));
            }
        }
    }

    #[recursive::recursive]
    fn guess(&self, predicate: &Expr, schema: &DFSchema) -> f64 {
        let profile = |expr: &Expr| self.column(expr, schema).profile;
        match predicate {
            Expr::Literal(value, _) => f64::from(u8::from(*value == true.into())),
            Expr::Not(inner) | Expr::IsNotTrue(inner) => 1.0 - self.guess(inner, schema),
            Expr::IsTrue(inner) => self.guess(inner, schema),
            Expr::IsNull(inner) => match profile(inner) {
                Profile {
                    counted: false,
                    nulls: 0.0,
                    ..
                } => UNKNOWN_EQUALITY,
                known => known.nulls,
            },
            Expr::IsNotNull(inner) => 1.0 - profile(inner).nulls,
            Expr::InList(test) => {
                let share = (equality(&profile(&test.expr)) * test.list.len() as f64).min(1.0);
                if test.negated { 1.0 - share } else { share }
            }
            Expr::Like(like) if like.negated => 1.0 - UNKNOWN_EQUALITY,
            Expr::Like(_) => UNKNOWN_EQUALITY,
            Expr::Column(_) => 0.5,
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Operator::And => self.selectivity(predicate, schema),
                Operator::Or => {
                    // On one table, one run on the sample will answer for the whole.
                    let parts = split_binary(predicate, Operator::Or);
                    let is_guessed = parts.len() > MAX_SAMPLED_ALTERNATIVES
                        || self.origin(predicate, schema).is_some();
                    let misses = parts.into_iter().map(|part| {
                        let share = match is_guessed {
                            true => split_conjunction(part)
                                .iter()
                                .map(|c| self.guess(c, schema))
                                .product(),
                            false => self.selectivity(part, schema),
                        };
                        1.0 - share.clamp(0.0, 1.0)
                    });
                    1.0 - misses.product::<f64>()
                }
                Operator::Eq | Operator::IsNotDistinctFrom => self.equal(left, right, schema),
                Operator::NotEq | Operator::IsDistinctFrom => 1.0 - self.equal(left, right, schema),
                Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq => {
                    let share = bound(predicate).and_then(|(tested, op, value)| {
                        let profile = profile(tested);
                        Some(
                            profile.share_in(clip(profile.range?, op, value))
                                * (1.0 - profile.nulls),
                        )
                    });
                    share.unwrap_or(UNKNOWN_RANGE)
                }
                _ => UNKNOWN_PREDICATE,
            },
            _ => UNKNOWN_PREDICATE,
        }
    }

    fn equal(&self, left: &Expr, right: &Expr, schema: &DFSchema) -> f64 {
        let sides = [left, right]
            .into_iter()
            .filter(|side| side.any_column_refs());
        sides
            .map(|side| equality(&self.column(side, schema).profile))
            .fold(1.0, f64::min)
    }
}

/// The share of rows that hold one given value.
fn equality(profile: &Profile) -> f64 {
    match profile.counted {
        true => (1.0 - profile.nulls) / profile.distinct,
        false => UNKNOWN_EQUALITY.max(1.0 / profile.distinct),
    }
}

/// Reads `expression <op> number`.
fn bound(predicate: &Expr) -> Option<(&Expr, Operator, f64)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = predicate else {
        return None;
    };
    match (left.as_literal(), right.as_literal()) {
        (_, Some(value)) => Some((left, *op, as_number(value)?)),
        (Some(value), _) => Some((right, op.swap()?, as_number(value)?)),
        _ => None,
    }
}

fn clip((low, high): (f64, f64), op: Operator, value: f64) -> (f64, f64) {
    let value = value.max(low).min(high);
    match op {
        Operator::Eq => (value, value),
        Operator::Lt | Operator::LtEq => (low, value),
        Operator::Gt | Operator::GtEq => (value, high),
        _ => (low, high),
    }
}
