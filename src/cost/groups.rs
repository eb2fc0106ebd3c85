//! The number of groups that some keys make.

use datafusion::logical_expr::Expr;

use super::estimate::{ColumnEstimate, Estimate};

/// The values left of `distinct`, spread over `rows`, when `share` of the rows are kept.
pub(super) fn thin(distinct: f64, rows: f64, share: f64) -> f64 {
    let copies = (rows / distinct).max(1.0);
    (distinct * -(copies * (-share.min(1.0)).ln_1p()).exp_m1()).max(1.0)
}

/// The values seen when `rows` rows each draw one of `combinations`.
fn draw(combinations: f64, rows: f64) -> f64 {
    let combinations = combinations.min(super::estimate::MAX_ROWS);
    (combinations * -(-rows / combinations).exp_m1()).max(1.0)
}

/// Combines the value counts of keys that vary independently over `rows` rows.
fn combine(counts: impl IntoIterator<Item = f64>, rows: f64) -> f64 {
    let (product, largest) = counts
        .into_iter()
        .fold((1.0, 1.0), |(p, l), n| (p * n, n.max(l)));
    draw(product, rows).max(largest).min(rows)
}

impl Estimate {
    /// The distinct combinations of `keys`, which describe columns of these rows.
    ///
    /// The keys of one table are counted together on its sample. A table that a join
    /// looks up adds nothing to its key, and no more values than its parent has rows.
    pub fn groups(&self, keys: &[ColumnEstimate]) -> f64 {
        let classes: Vec<_> = keys.iter().filter_map(|key| key.class).collect();
        let mut free: Vec<&ColumnEstimate> = vec![];
        for key in keys {
            let mut lookups = self
                .ancestry(key.relation())
                .filter_map(|r| self.relations[r].lookup.as_ref());
            let is_fixed = lookups.any(|l| classes.contains(&l.key) && key.class != Some(l.key));
            let is_repeat = key.class.is_some() && free.iter().any(|old| old.class == key.class);
            if !is_fixed && !is_repeat {
                free.push(key);
            }
        }
        // Keys that fix each other leave none.
        if free.is_empty() {
            free.extend(
                keys.iter()
                    .max_by(|a, b| a.profile.distinct.total_cmp(&b.profile.distinct)),
            );
        }
        let mut roots: Vec<_> = free
            .iter()
            .filter_map(|key| self.ancestry(key.relation()).last())
            .collect();
        roots.sort_unstable();
        roots.dedup();
        let loose = free
            .iter()
            .filter(|key| key.origin.is_none())
            .map(|key| values(key));
        let tables = roots.into_iter().map(|root| {
            let (groups, rows) = (self.groups_under(root, &free), self.relations[root].rows);
            thin(groups, rows, self.rows / rows)
        });
        // A second aggregate over the same keys finds the rows that the first one left.
        let largest = free
            .iter()
            .map(|key| key.profile.distinct)
            .fold(1.0, f64::max);
        combine(loose.chain(tables), self.rows)
            .max(largest)
            .min(self.rows)
    }

    /// `relation`, the relation that looks it up, and so on.
    fn ancestry(&self, relation: Option<usize>) -> impl Iterator<Item = usize> {
        let parent = |relation: &usize| self.relations[*relation].lookup.as_ref()?.parent;
        std::iter::successors(relation, parent).take(self.relations.len())
    }

    /// The combinations of those `keys` that come from `relation` or what it looks up.
    #[recursive::recursive]
    fn groups_under(&self, relation: usize, keys: &[&ColumnEstimate]) -> f64 {
        let own: Vec<_> = keys
            .iter()
            .copied()
            .filter(|k| k.relation() == Some(relation))
            .collect();
        let mut children: Vec<_> = (keys.iter())
            .filter_map(|key| {
                let mut line = self.ancestry(key.relation());
                line.find(|r| {
                    self.relations[*r]
                        .lookup
                        .as_ref()
                        .is_some_and(|l| l.parent == Some(relation))
                })
            })
            .collect();
        children.sort_unstable();
        children.dedup();
        let scan = &self.relations[relation];
        let mut count = combine(own.iter().map(|key| values(key)), scan.rows);
        if let Some(sampled) = self.sampled(&own, true) {
            count = sampled.min(own.iter().map(|key| values(key)).product());
        }
        let children: Vec<_> = children
            .into_iter()
            .map(|child| (child, self.groups_under(child, keys)))
            .collect();
        let independent = combine(
            children.iter().map(|(_, groups)| *groups).chain([count]),
            scan.rows,
        );
        let together = self.by_foreign_keys(relation, &own, &children);
        together.map_or(independent, |together| together.min(independent))
    }

    /// Keys that all but identify the row of a looked-up table go together as the foreign
    /// keys to those tables do, and the sample of `relation` shows how those do.
    fn by_foreign_keys(
        &self,
        relation: usize,
        own: &[&ColumnEstimate],
        children: &[(usize, f64)],
    ) -> Option<f64> {
        let mut exprs: Vec<_> = own
            .iter()
            .filter_map(|key| Some(Expr::clone(&key.origin.as_ref()?.expr)))
            .collect();
        let mut kept = 1.0;
        for (child, groups) in children {
            let child =
                Some(&self.relations[*child]).filter(|child| *groups >= child.rows / 2.0)?;
            let (key, values) = child.lookup.as_ref()?.foreign_key.as_ref()?;
            exprs.push(Expr::clone(key));
            kept *= (child.rows / values).min(1.0);
        }
        let scan = &self.relations[relation];
        let is_useful = !children.is_empty()
            && exprs.len() > 1
            && exprs.iter().all(|expr| scan.table.sample.covers(expr));
        Some(
            (scan
                .selection
                .as_ref()
                .filter(|_| is_useful)?
                .distinct(&exprs)?
                * kept)
                .max(1.0),
        )
    }

    /// The combinations of columns of one relation, as its sample has them.
    pub(super) fn sampled(&self, keys: &[&ColumnEstimate], filtered: bool) -> Option<f64> {
        let relation = &self.relations[keys.first()?.relation()?];
        let sample = &relation.table.sample;
        let exprs = keys.iter().map(|key| {
            let origin = key
                .origin
                .as_ref()
                .filter(|origin| sample.covers(&origin.expr))?;
            Some(Expr::clone(&origin.expr))
        });
        let exprs = exprs.collect::<Option<Vec<_>>>()?;
        let selection = if filtered {
            relation.selection.clone()
        } else {
            sample.select(&[])
        };
        selection?.distinct(&exprs)
    }
}

/// The groups that one key makes.
fn values(key: &ColumnEstimate) -> f64 {
    key.profile.distinct + if key.profile.nulls > 0.0 { 1.0 } else { 0.0 }
}
