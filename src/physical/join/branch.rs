//! One way in which a pair can pass a join's condition, and what an index can do for it.

use std::fmt::{self, Display, Formatter};

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Operator;

use super::bounds::Bound;
use super::condition::{Columns, Test, binary};
use crate::physical::batches::Expr;

/// An equality of a value from each input.
#[derive(Debug, Clone)]
pub(super) struct Key {
    pub values: [Expr; 2],
    pub data_type: DataType,
    pub nulls_match: bool,
}

impl Key {
    pub fn of(conjunct: &Expr, columns: &Columns) -> Option<Self> {
        let (a, op @ (Operator::Eq | Operator::IsNotDistinctFrom), b) = binary(conjunct)? else {
            return None;
        };
        let data_type = columns
            .type_of(a)
            .filter(|key| !key.is_nested() && !key.is_null())?;
        Some(Self {
            values: columns.facing(a, b)?.0,
            data_type,
            nulls_match: op == Operator::IsNotDistinctFrom,
        })
    }
}

/// What of an index can make the test of a conjunct needless.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Settler {
    Keys,
    Bounds,
    Filters,
    Nothing,
}

/// A conjunction.
#[derive(Debug, Default)]
pub(super) struct Branch {
    pub keys: Vec<Key>,
    /// At most two.
    pub bounds: Vec<Bound>,
    /// With nothing else to search by, the conjuncts that need just one input.
    pub filters: [Vec<Expr>; 2],
    /// Every conjunct, in order.
    pub tests: Vec<Test>,
    pub settlers: Vec<Settler>,
}

impl Branch {
    pub fn new(conjuncts: &[Expr], columns: &Columns, with_bounds: bool) -> Option<Self> {
        let (mut branch, mut bounds) = (Self::default(), vec![]);
        for (index, conjunct) in conjuncts.iter().enumerate() {
            let key = Key::of(conjunct, columns);
            branch.settlers.push(if key.is_some() {
                Settler::Keys
            } else {
                Settler::Nothing
            });
            branch.keys.extend(key);
            branch.tests.push(columns.test(conjunct)?);
            if with_bounds {
                bounds.extend(
                    Bound::of(conjunct, columns)
                        .into_iter()
                        .map(|bound| (index, bound)),
                );
            }
        }
        for (index, bound) in tightest(bounds) {
            if bound.is_exact {
                branch.settlers[index] = Settler::Bounds;
            }
            branch.bounds.push(bound);
        }
        if !branch.is_searchable() {
            for (conjunct, settler) in conjuncts.iter().zip(&mut branch.settlers) {
                if let Some((side, filter)) = columns.side(conjunct) {
                    branch.filters[side].push(filter);
                    *settler = Settler::Filters;
                }
            }
        }
        Some(branch)
    }

    /// Whether an index spares a row most of the other input. One bound spares it half.
    pub fn is_searchable(&self) -> bool {
        !self.keys.is_empty() || self.bounds.len() > 1
    }
}

/// Two bounds around one value if there are such, or else two that face each other, or any two.
fn tightest(mut bounds: Vec<(usize, Bound)>) -> Vec<(usize, Bound)> {
    let pairs = (0..bounds.len()).flat_map(|b| (0..b).map(move |a| [a, b]));
    let best = pairs.min_by_key(|pair| {
        let [a, b] = pair.map(|index| &bounds[index].1);
        (!a.encloses_with(b), a.lower == b.lower)
    });
    if let Some([a, b]) = best {
        bounds = vec![bounds[a].clone(), bounds[b].clone()];
    }
    bounds
}

impl Display for Branch {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let keys = self.keys.iter().map(|key| format!("key {}", key.values[0]));
        let bounds = self
            .bounds
            .iter()
            .map(|bound| format!("bound {}", bound.terms[0].value()));
        let filters = self
            .filters
            .iter()
            .flatten()
            .map(|filter| format!("filter {filter}"));
        f.write_str(
            &keys
                .chain(bounds)
                .chain(filters)
                .collect::<Vec<_>>()
                .join(", "),
        )
    }
}
