//! The rows of a join whose keys have a few very common values.
//!
//! Each such value is matched on its own. The formulas for even keys cover the rest.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;

use super::estimate::{ColumnEstimate, Estimate, Origin, Relation};
use crate::algebra::expr::intern;

/// For each of some keys that are to be equal, the share of its rows that has each common value.
pub(crate) struct Skew(Vec<Vec<f64>>);

impl Skew {
    /// Gives `None` if no key has common values. Each is a column of its estimate.
    pub fn of<'a>(
        keys: impl Iterator<Item = (&'a Estimate, &'a ColumnEstimate)> + Clone,
    ) -> Option<Self> {
        let mut values = vec![];
        for (scan, key) in keys.clone().filter_map(|(rows, key)| source(rows, key)) {
            for value in scan.table.sample.common(key).iter() {
                intern(&mut values, value.clone());
            }
        }
        let shares = |(rows, key): (&Estimate, &ColumnEstimate)| {
            let even = (1.0 - key.profile.nulls) / key.profile.domain;
            let known = source(rows, key).and_then(|(scan, key)| shares(scan, key, &values));
            let known = known.unwrap_or_else(|| vec![None; values.len()]);
            known
                .into_iter()
                .map(|share| share.unwrap_or(even))
                .collect()
        };
        (!values.is_empty()).then(|| Self(keys.map(shares).collect()))
    }

    /// The share of all combinations of rows in which the keys at `members` are equal, given
    /// the share that `even` keys would have.
    pub fn equal(&self, members: impl Iterator<Item = usize> + Clone, even: f64) -> f64 {
        let keys = members.map(|member| &self.0[member]);
        let values = 0..self.0.first().map_or(0, Vec::len);
        let common = values.map(|value| keys.clone().map(|key| key[value]).product::<f64>());
        let others = keys
            .clone()
            .map(|key| (1.0 - key.iter().sum::<f64>()).max(0.0));
        (common.sum::<f64>() + others.product::<f64>() * even).clamp(f64::MIN_POSITIVE, 1.0)
    }
}

/// The scan that `key` comes from, and the key over its columns, unless grouping has since
/// made every value as common as the next.
fn source<'a>(rows: &'a Estimate, key: &'a ColumnEstimate) -> Option<(&'a Relation, &'a Expr)> {
    let Origin { relation, expr } = key.origin.as_ref()?;
    Some((
        rows.relations
            .get(*relation)
            .filter(|scan| !scan.is_grouped)?,
        expr,
    ))
}

/// The share of the rows of `scan` that has each of `values`, where that was seen.
fn shares(scan: &Relation, key: &Expr, values: &[ScalarValue]) -> Option<Vec<Option<f64>>> {
    let (sample, selection) = (&scan.table.sample, scan.selection.as_ref()?);
    // Of the rows that the sample's predicates keep. The others are taken to be blind to the key.
    let rows = (scan.table.rows * selection.share(scan.guess)).max(1.0);
    let seen = |counts: Vec<f64>, is_seen: &dyn Fn(&ScalarValue) -> bool| {
        let counts = counts.into_iter().zip(values);
        counts
            .map(|(count, value)| is_seen(value).then_some((count / rows).min(1.0)))
            .collect()
    };
    let own = sample.common(key);
    if sample.covers(key) && (selection.is_exact() || !own.is_empty()) {
        let is_seen = |value: &ScalarValue| selection.is_exact() || own.contains(value);
        return Some(seen(selection.counts(key, values)?, &is_seen));
    }
    let is_key = |name: &str| key.column_refs().iter().all(|column| column.name == name);
    let partners = scan
        .partners
        .iter()
        .find(|partners| is_key(&partners.column))?;
    let fetched = &partners.rows.sample;
    let applied = scan.applied.iter().filter(|test| fetched.covers(test));
    let counts = fetched
        .select(&applied.cloned().collect::<Vec<_>>())?
        .counts(key, values)?;
    let is_fetched = |value: &ScalarValue| {
        let mut fetched = partners.values.iter();
        fetched.any(|own| {
            own.cast_to(&value.data_type())
                .is_ok_and(|own| own == *value)
        })
    };
    Some(seen(counts, &is_fetched))
}
