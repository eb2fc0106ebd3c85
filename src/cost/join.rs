//! The rows of a join.

use std::rc::Rc;

use datafusion::logical_expr::{Expr, Join, JoinType, Operator};

use super::estimate::{ColumnEstimate, Estimate, Lookup, MIN_UNMATCHED};
use super::groups::thin;
use super::work::{self, Input};
use crate::algebra::expr::position;
use crate::algebra::joins::{Role, both_sides, condition, ignores_unmatched, key_pair};
use crate::statistics::Profile;

/// A side counts as unique on its key from this ratio of values to rows.
const NEARLY_UNIQUE: f64 = 0.9;

/// The logarithm of the share of all combinations of rows in which these keys are equal.
///
/// Only values in the range that all keys share can match. Within it, each key's
/// domain is taken to contain the smaller ones.
pub(crate) fn equal_keys<'a>(keys: impl Iterator<Item = &'a Profile> + Clone) -> f64 {
    let shared = shared_range(keys.clone());
    // A key that was not counted is taken to refer to the smallest of the others.
    let referred = keys.clone().map(|key| key.domain).fold(f64::MAX, f64::min);
    let (mut share, mut smallest) = (0.0, f64::MAX);
    for key in keys {
        let inside = shared.map_or(1.0, |range| key.share_in(range));
        let domain = if key.counted {
            (key.domain * inside).max(1.0)
        } else {
            referred
        };
        share += (inside * (1.0 - key.nulls).max(f64::EPSILON) / domain).ln();
        smallest = smallest.min(domain);
    }
    (share + smallest.ln()).min(0.0)
}

fn shared_range<'a>(keys: impl Iterator<Item = &'a Profile>) -> Option<(f64, f64)> {
    let ranges = keys.filter_map(|key| key.range);
    ranges
        .reduce(|a, b| (a.0.max(b.0), a.1.min(b.1)))
        .map(|(low, high)| (low, high.max(low)))
}

/// One input of a join, with some of its keys.
pub(crate) struct KeySide<'a> {
    pub estimate: &'a Estimate,
    pub keys: Vec<&'a ColumnEstimate>,
}

/// How many more rows match on a key of several columns than if those were
/// independent: the tables hold only some of the combinations of their values.
pub(crate) fn composite_bonus(left: &KeySide, right: &KeySide) -> f64 {
    let pairs = left.keys.iter().zip(&right.keys);
    let domains = pairs.map(|(l, r)| l.profile.domain.max(r.profile.domain));
    let (product, largest) = domains.fold((1.0, 1.0), |(p, l), domain| (p * domain, domain.max(l)));
    let held = combinations(left).max(combinations(right));
    (product / held.max(largest)).clamp(1.0, super::estimate::MAX_ROWS)
}

fn combinations(KeySide { estimate, keys }: &KeySide) -> f64 {
    let mut relations: Vec<_> = keys.iter().map(|key| key.relation()).collect();
    relations.sort_unstable();
    relations.dedup();
    let count = |relation: Option<usize>| {
        let keys: Vec<_> = keys
            .iter()
            .copied()
            .filter(|key| key.relation() == relation)
            .collect();
        let possible: f64 = keys.iter().map(|key| key.profile.domain).product();
        let rows = relation.map_or(estimate.rows, |r| estimate.relations[r].table.rows);
        estimate.sampled(&keys, false).unwrap_or(rows).min(possible)
    };
    relations.into_iter().map(count).product()
}

pub(super) fn estimate(join: &Join, left: &Estimate, right: &Estimate) -> Estimate {
    let mut pairs = Estimate::product([left, right]);
    let Ok(schema) = both_sides(join) else {
        return Estimate {
            known: false,
            ..pairs
        };
    };
    let (mut keys, mut residual) = (vec![], vec![]);
    for conjunct in condition(join) {
        let pair = |op| key_pair(&conjunct, op, join.left.schema(), join.right.schema());
        match pair(Operator::Eq).or_else(|| pair(Operator::IsNotDistinctFrom)) {
            Some((l, r)) => keys.push([l.clone(), r.clone()]),
            None => residual.push(conjunct),
        }
    }
    let described: Vec<_> = keys
        .iter()
        .map(|pair| pair.each_ref().map(|key| pairs.column(key, &schema)))
        .collect();
    // Each input's rows, with the tables numbered as in `pairs`.
    let numbered = [left, right].map(|input| Estimate {
        rows: input.rows,
        ..pairs.with_columns([])
    });
    let sides = [0, 1].map(|index| KeySide {
        estimate: &numbered[index],
        keys: described.iter().map(|pair| &pair[index]).collect(),
    });
    let mut share: f64 = described
        .iter()
        .map(|[l, r]| equal_keys([&l.profile, &r.profile].into_iter()).exp())
        .product();
    if described.len() > 1 {
        share *= composite_bonus(&sides[0], &sides[1]);
    }
    let inputs = [left, right];
    let distinct = [0, 1].map(|index| {
        let keys: Vec<_> = sides[index].keys.iter().copied().cloned().collect();
        match keys.as_slice() {
            [key] => key.profile.distinct,
            _ => numbered[index].groups(&keys),
        }
    });
    let candidates = pairs.rows * share.min(1.0);
    let passing = pairs.filtered(&residual, &schema).rows / pairs.rows;
    let matches = (candidates * passing).max(1.0);

    // The share of each side's rows that find a partner.
    let matched = [0, 1].map(|index| {
        let copies = (inputs[1 - index].rows / distinct[1 - index]).max(1.0);
        let with_key = (candidates / copies / inputs[index].rows).min(1.0);
        with_key * (1.0 - (1.0 - passing.min(1.0)).powf(copies))
    });
    let unmatched = [0, 1].map(|index| inputs[index].rows * (1.0 - matched[index]));
    let roles = Role::of(join.join_type);
    let kept = usize::from(!roles[0].returned);
    let rows = match join.join_type {
        JoinType::Inner => matches,
        JoinType::Left => (matches + unmatched[0]).max(left.rows),
        JoinType::Right => (matches + unmatched[1]).max(right.rows),
        JoinType::Full => matches + unmatched[0] + unmatched[1],
        JoinType::LeftSemi | JoinType::RightSemi => inputs[kept].rows * matched[kept],
        JoinType::LeftAnti | JoinType::RightAnti => {
            unmatched[kept].max(inputs[kept].rows * MIN_UNMATCHED)
        }
        JoinType::LeftMark | JoinType::RightMark => inputs[kept].rows,
    };

    let is_semi = matches!(join.join_type, JoinType::LeftSemi | JoinType::RightSemi);
    let split = left.columns.len();
    for (index, column) in pairs.columns.iter_mut().enumerate() {
        let side = usize::from(index >= split);
        let profile = &mut column.profile;
        if !roles[side].preserved {
            let share = if roles[1 - side].returned {
                matched[side]
            } else {
                rows / inputs[side].rows
            };
            profile.distinct = thin(profile.distinct, inputs[side].rows, share);
        }
        if roles[side].padded {
            profile.nulls = profile
                .nulls
                .max((unmatched[1 - side] / rows).clamp(MIN_UNMATCHED, 1.0));
        }
    }
    for (exprs, described) in keys.iter().zip(&described) {
        let positions = exprs.each_ref().map(|key: &Expr| position(key, &schema));
        let narrows = roles
            .map(|role| is_semi || (!role.preserved && roles[0].returned && roles[1].returned));
        let class = equate(&mut pairs, positions, described, narrows);
        let unique = [1, 0]
            .into_iter()
            .find(|i| distinct[*i] >= NEARLY_UNIQUE * inputs[*i].rows);
        if let (Some(child), 1, true) = (unique, keys.len(), roles[0].returned && roles[1].returned)
        {
            let lookup = Lookup {
                key: class,
                parent: described[1 - child].relation(),
                foreign_key: described[1 - child].origin.as_ref().map(|origin| {
                    (
                        Rc::clone(&origin.expr),
                        described[1 - child].profile.distinct,
                    )
                }),
            };
            let (of_left, of_right) = pairs.relations.split_at_mut(left.relations.len());
            for relation in if child == 0 { of_left } else { of_right } {
                relation.lookup.get_or_insert_with(|| lookup.clone());
            }
        }
    }

    match roles.map(|role| role.returned) {
        [true, false] => pairs.columns.truncate(split),
        [false, true] => drop(pairs.columns.drain(..split)),
        _ => {}
    }
    let [l, r] = inputs.map(|input| Input {
        rows: input.rows,
        width: input.width(),
    });
    let is_filtering = !(roles[0].returned && roles[1].returned);
    let checked = if residual.is_empty() { 0.0 } else { candidates };
    let produced = if is_filtering {
        rows
    } else {
        rows.max(matches)
    };
    let (mut read, probe) = ([l, r], usize::from(!work::builds_on_right(l, r)));
    if ignores_unmatched(join, probe) {
        let unread = described
            .iter()
            .map(|keys| skipped(&pairs, &keys[probe], &keys[1 - probe]));
        let scanned: f64 = inputs[probe]
            .relations
            .iter()
            .map(|scan| scan.table.rows)
            .sum();
        let share = unread.fold(0.0, f64::max) / scanned.max(1.0);
        pairs.cost -= inputs[probe].cost * share;
        read[probe].rows *= 1.0 - share;
    }
    let output = Input {
        rows: produced,
        width: pairs.width(),
    };
    pairs.cost += work::join(read[0], read[1], keys.len(), checked, output);
    pairs.memory += work::build_bytes(l, r);
    Estimate { rows, ..pairs }
}

/// The rows of the table behind the `probe` key that are in row groups outside the range of
/// the `build` key. A hash join passes that range down to the scan.
fn skipped(pairs: &Estimate, probe: &ColumnEstimate, build: &ColumnEstimate) -> f64 {
    let Some((origin, range)) = probe.origin.as_ref().zip(build.profile.range) else {
        return 0.0;
    };
    let scan = &pairs.relations[origin.relation];
    let column = origin.expr.try_as_col().filter(|_| scan.can_skip);
    match column.is_some_and(|column| scan.table.sample.is_clustered(&column.name)) {
        true => {
            (scan.table.rows * (1.0 - probe.profile.share_in(range)) - work::ROW_GROUP).max(0.0)
        }
        false => 0.0,
    }
}

/// Puts two key columns in one class, and returns it. A column that `narrows` loses
/// the values that the other lacks.
fn equate(
    pairs: &mut Estimate,
    positions: [Option<usize>; 2],
    keys: &[ColumnEstimate; 2],
    narrows: [bool; 2],
) -> usize {
    let old = positions.map(|position| pairs.columns.get(position?)?.class);
    let class = pairs.classes;
    pairs.classes += 1;
    let is_merged = |other: Option<usize>| other.is_some() && old.contains(&other);
    for lookup in pairs
        .relations
        .iter_mut()
        .filter_map(|relation| relation.lookup.as_mut())
    {
        if is_merged(Some(lookup.key)) {
            lookup.key = class;
        }
    }
    let shared = shared_range(keys.iter().map(|key| &key.profile));
    let [mut a, mut b] = keys.each_ref().map(|key| key.profile);
    shared
        .into_iter()
        .for_each(|range| [&mut a, &mut b].into_iter().for_each(|p| p.restrict(range)));
    for (index, column) in pairs.columns.iter_mut().enumerate() {
        let side = positions
            .iter()
            .position(|position| *position == Some(index));
        if side.is_some() || is_merged(column.class) {
            column.class = Some(class);
        }
        if side.is_some_and(|side| narrows[side]) {
            let profile = &mut column.profile;
            profile.distinct = a.distinct.min(b.distinct);
            profile.domain = a.domain.min(b.domain);
            profile.counted = a.counted || b.counted;
            profile.range = shared;
            if narrows == [true, true] {
                profile.nulls = 0.0;
            }
        }
    }
    class
}
