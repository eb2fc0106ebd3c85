//! The rows and cost of any set of a graph's leaves, by the shared cost model.
//!
//! The rows of a set do not depend on the order in which it is joined, so trees
//! compare fairly, and a second run agrees with the first.

use std::cell::RefCell;
use std::rc::Rc;

use datafusion::common::{HashMap, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::graph::Graph;
use super::set::Set;
use super::tree::Tree;
use crate::algebra::expr::columns;
use crate::algebra::expr::side_by_side;
use crate::algebra::joins::condition;
use crate::algebra::plan::inputs;
use crate::cost::join::{KeySide, composite_bonus, equal_keys};
use crate::cost::work::{self, Input};
use crate::cost::{ColumnEstimate, Estimate, Estimator};

/// A column that costs something to carry, until it has met all the leaves it is tested with.
struct Carried {
    leaf: usize,
    width: f64,
    is_output: bool,
    partners: Set,
}

pub(super) struct Model<'a> {
    pub graph: &'a Graph,
    /// Whether every table has statistics.
    pub known: bool,
    /// A set that the search is to join only if it must.
    pub avoid: Option<Set>,
    leaves: Vec<Rc<Estimate>>,
    /// What each leaf multiplies the rows of a set by.
    factors: Vec<f64>,
    /// The members of each class, described.
    keys: Vec<Vec<(usize, ColumnEstimate)>>,
    /// Pairs of leaves that are joined on several columns, largest bonus first.
    composites: Vec<([usize; 2], f64)>,
    selectivities: Vec<f64>,
    carried: Vec<Carried>,
    sizes: RefCell<HashMap<Set, Input>>,
}

impl<'a> Model<'a> {
    pub fn new(graph: &'a Graph, estimator: &Estimator, outputs: &[Expr]) -> Result<Self> {
        let leaves: Vec<_> = graph
            .leaves
            .iter()
            .map(|leaf| estimator.estimate(&leaf.plan))
            .collect();
        let factors =
            graph
                .leaves
                .iter()
                .zip(&leaves)
                .map(|(leaf, estimate)| match &leaf.attachment {
                    None => estimate.rows,
                    Some(attachment) => {
                        let outer = &inputs(&attachment.join)[1 - attachment.side];
                        estimator.estimate(&attachment.join).rows / estimator.estimate(outer).rows
                    }
                });
        let describe = |(leaf, value): &(usize, Expr)| {
            (
                *leaf,
                leaves[*leaf].column(value, graph.leaves[*leaf].plan.schema()),
            )
        };
        let keys: Vec<Vec<_>> = graph
            .classes
            .iter()
            .map(|c| c.members.iter().map(describe).collect())
            .collect();

        let mut selectivities = vec![];
        for predicate in &graph.predicates {
            let schema = side_by_side(
                predicate
                    .needs
                    .iter()
                    .map(|leaf| graph.leaves[leaf].plan.schema().as_ref()),
            )?;
            let mut rows =
                Estimate::product(predicate.needs.iter().map(|leaf| leaves[leaf].as_ref()));
            if predicate
                .needs
                .iter()
                .any(|leaf| graph.leaves[leaf].attachment.is_some())
            {
                rows = rows.padded();
            }
            selectivities.push(rows.selectivity(&predicate.expr, &schema));
        }
        Ok(Self {
            graph,
            known: leaves.iter().all(|leaf| leaf.known),
            avoid: None,
            factors: factors.collect(),
            composites: composites(&leaves, &keys),
            carried: carried(graph, &leaves, outputs),
            leaves,
            keys,
            selectivities,
            sizes: RefCell::default(),
        })
    }

    pub fn leaves(&self, set: Set) -> Vec<Rc<Tree>> {
        let leaf = |leaf| {
            Rc::new(Tree {
                set: Set::of(leaf),
                rows: self.leaves[leaf].rows,
                cost: 0.0,
                inputs: None,
            })
        };
        set.iter().map(leaf).collect()
    }

    pub fn rows(&self, set: Set) -> f64 {
        self.size(set).rows
    }

    pub fn size(&self, set: Set) -> Input {
        *self.sizes.borrow_mut().entry(set).or_insert_with(|| {
            let is_open = |leaves: Set| leaves.meets(set) && !leaves.is_within(set);
            let carried = self
                .carried
                .iter()
                .filter(|c| set.has(c.leaf) && (c.is_output || is_open(c.partners)));
            let keys = self
                .graph
                .classes
                .iter()
                .filter(|class| is_open(class.leaves))
                .count();
            Input {
                rows: set
                    .only()
                    .map_or_else(|| self.count(set), |leaf| self.leaves[leaf].rows),
                width: carried.map(|column| column.width).sum::<f64>() + keys as f64,
            }
        })
    }

    /// Works in logarithms, since the product of a hundred tables overflows.
    fn count(&self, set: Set) -> f64 {
        let mut rows: f64 = set.iter().map(|leaf| self.factors[leaf].ln()).sum();
        for (class, members) in self.graph.classes.iter().zip(&self.keys) {
            if (class.leaves & set).len() > 1 {
                let inside = members.iter().filter(|(leaf, _)| set.has(*leaf));
                rows += equal_keys(inside.map(|(_, key)| &key.profile));
            }
        }
        // Three tables on one composite key have two joins, and so two bonuses.
        let mut linked: Vec<Set> = vec![];
        for (pair, bonus) in &self.composites {
            let pair = Set::of(pair[0]) | Set::of(pair[1]);
            if pair.is_within(set) && !linked.iter().any(|group| pair.is_within(*group)) {
                let group = linked
                    .extract_if(.., |group| group.meets(pair))
                    .collect::<Set>();
                linked.push(group | pair);
                rows += bonus.ln();
            }
        }
        let predicates = self.graph.predicates.iter().zip(&self.selectivities);
        rows += predicates
            .filter(|(p, _)| p.needs.is_within(set))
            .map(|(_, share)| share.ln())
            .sum::<f64>();
        rows.exp().clamp(1.0, crate::cost::MAX_ROWS)
    }

    /// The hash keys of the join of two sets, and the share of pairs that its filter keeps.
    fn condition(&self, left: Set, right: Set) -> (usize, Option<f64>) {
        if let Some(attachment) = self.graph.attachment(left).or(self.graph.attachment(right))
            && let LogicalPlan::Join(join) = attachment.join.as_ref()
        {
            // An equality that is not a key yet will be one after the next pass.
            let keys = if join.on.is_empty() {
                condition(join).iter().filter(|c| is_equality(c)).count()
            } else {
                join.on.len()
            };
            return (keys, None);
        }
        let classes = self.graph.classes.iter();
        let mut keys = classes
            .filter(|class| class.leaves.meets(left) && class.leaves.meets(right))
            .count();
        let mut passing = None;
        for (predicate, share) in self.graph.predicates.iter().zip(&self.selectivities) {
            match predicate.is_due(left, right) {
                true if predicate.is_key(left, right) => keys += 1,
                true => *passing.get_or_insert(1.0) *= share,
                false => {}
            }
        }
        (keys, passing)
    }

    /// The work of the join of two sets, without that of its inputs.
    pub fn work(&self, left: Set, right: Set) -> f64 {
        let (keys, passing) = self.condition(left, right);
        let (l, r, output) = (self.size(left), self.size(right), self.size(left | right));
        let checked = passing.map_or(0.0, |share| (output.rows / share).min(l.rows * r.rows));
        let penalty = if self.avoid == Some(left | right) {
            f64::MAX.sqrt()
        } else {
            0.0
        };
        work::join(l, r, keys, checked, output) + penalty
    }

    pub fn join(&self, left: &Rc<Tree>, right: &Rc<Tree>) -> Tree {
        let set = left.set | right.set;
        let cost = left.cost + right.cost + self.work(left.set, right.set);
        Tree {
            set,
            rows: self.rows(set),
            cost,
            inputs: Some([Rc::clone(left), Rc::clone(right)]),
        }
    }

    pub fn written_cost(&self) -> f64 {
        let cost = |join: &super::graph::WrittenJoin| match join.has_condition {
            true => self.work(join.left, join.right),
            // A written cross join does not use the equalities that are implied for it.
            false => {
                let (l, r) = (self.size(join.left), self.size(join.right));
                let output = Input {
                    rows: l.rows * r.rows,
                    ..self.size(join.left | join.right)
                };
                work::join(l, r, 0, 0.0, output)
            }
        };
        self.graph.written.iter().map(cost).sum()
    }
}

fn is_equality(conjunct: &Expr) -> bool {
    use datafusion::logical_expr::Operator::{Eq, IsNotDistinctFrom};
    matches!(conjunct, Expr::BinaryExpr(binary) if matches!(binary.op, Eq | IsNotDistinctFrom))
}

fn composites(
    leaves: &[Rc<Estimate>],
    keys: &[Vec<(usize, ColumnEstimate)>],
) -> Vec<([usize; 2], f64)> {
    let mut shared = std::collections::BTreeMap::<[usize; 2], [Vec<&ColumnEstimate>; 2]>::new();
    for members in keys {
        for ((a, left), (b, right)) in members
            .iter()
            .flat_map(|a| members.iter().map(move |b| (a, b)))
        {
            if a < b {
                let [of_a, of_b] = shared.entry([*a, *b]).or_default();
                of_a.push(left);
                of_b.push(right);
            }
        }
    }
    let bonus = |([a, b], [left, right]): ([usize; 2], [Vec<&ColumnEstimate>; 2])| {
        let (left, right) = (
            KeySide {
                estimate: &leaves[a],
                keys: left,
            },
            KeySide {
                estimate: &leaves[b],
                keys: right,
            },
        );
        ([a, b], composite_bonus(&left, &right))
    };
    let mut found: Vec<_> = shared
        .into_iter()
        .filter(|(_, [keys, _])| keys.len() > 1)
        .map(bonus)
        .collect();
    found.sort_by(|a, b| b.1.total_cmp(&a.1));
    found
}

fn carried(graph: &Graph, leaves: &[Rc<Estimate>], outputs: &[Expr]) -> Vec<Carried> {
    let mut partners = HashMap::<_, Set>::default();
    let mut tests: Vec<_> = graph
        .predicates
        .iter()
        .map(|p| (p.expr.clone(), p.needs))
        .collect();
    for (index, leaf) in graph.leaves.iter().enumerate() {
        if let Some(attachment) = &leaf.attachment {
            tests.extend(
                attachment
                    .join
                    .expressions()
                    .into_iter()
                    .map(|e| (e, attachment.needs | Set::of(index))),
            );
        }
    }
    for (test, needs) in &tests {
        for column in test.column_refs() {
            let all = partners.entry(column.clone()).or_default();
            *all = *all | *needs;
        }
    }
    let outputs: std::collections::HashSet<_> =
        outputs.iter().flat_map(Expr::column_refs).collect();
    let mut carried = vec![];
    for (leaf, estimate) in leaves.iter().enumerate() {
        for (column, described) in columns(graph.leaves[leaf].plan.schema())
            .iter()
            .zip(&estimate.columns)
        {
            let is_output = column
                .try_as_col()
                .is_some_and(|column| outputs.contains(column));
            let partners = column
                .try_as_col()
                .and_then(|column| partners.get(column))
                .copied()
                .unwrap_or_default();
            if is_output || !partners.is_empty() {
                carried.push(Carried {
                    leaf,
                    width: work::width(described),
                    is_output,
                    partners,
                });
            }
        }
    }
    carried
}
