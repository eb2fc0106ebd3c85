//! Finds the cheapest tree: exactly within a budget, and greedily past it.

use std::rc::Rc;

use datafusion::common::{HashMap, Result, internal_datafusion_err};

use super::model::Model;
use super::set::Set;
use super::tree::Tree;

/// The best way to join `inputs`, and whether the search was exact.
pub(super) fn search(
    model: &Model,
    inputs: Vec<Rc<Tree>>,
    budget: usize,
) -> Result<(Rc<Tree>, bool)> {
    match exact(model, &inputs, budget) {
        Some(best) => Ok((best, true)),
        None => {
            let best = greedy(model, inputs)
                .ok_or_else(|| internal_datafusion_err!("no legal join order"));
            Ok((best?, false))
        }
    }
}

/// Dynamic programming over the connected pairs. Here, a set's members are positions in `inputs`.
fn exact(model: &Model, inputs: &[Rc<Tree>], budget: usize) -> Option<Rc<Tree>> {
    let mut pairs = Pairs {
        adjacent: adjacency(model, inputs),
        found: vec![],
        budget,
    };
    for start in (0..inputs.len()).rev() {
        pairs.complements(Set::of(start))?;
        pairs.grow(Set::of(start), Set::up_to(start), None)?;
    }
    pairs
        .found
        .sort_by_key(|(left, right)| (*left | *right).len());

    let singles = inputs
        .iter()
        .enumerate()
        .map(|(index, input)| (Set::of(index), Rc::clone(input)));
    let mut best: HashMap<_, _> = singles.collect();
    for (left, right) in pairs.found {
        if let (Some(l), Some(r)) = (best.get(&left), best.get(&right))
            && model.graph.can_join(l.set, r.set)
        {
            let to_beat = best.get(&(left | right)).map(|tree| tree.cost);
            if to_beat.is_none_or(|cost| l.cost + r.cost < cost) {
                let tree = model.join(l, r);
                if to_beat.is_none_or(|cost| tree.cost < cost) {
                    best.insert(left | right, Rc::new(tree));
                }
            }
        }
    }
    best.remove(&Set::up_to(inputs.len().checked_sub(1)?))
}

/// The neighbours of each input. Parts that no condition connects are linked by their
/// smallest inputs, which is where a cross product is cheapest.
fn adjacency(model: &Model, inputs: &[Rc<Tree>]) -> Vec<Set> {
    let neighbours = |input: &Rc<Tree>| {
        let leaves = model.graph.neighbours(input.set);
        (0..inputs.len())
            .filter(|other| inputs[*other].set.meets(leaves))
            .map(Set::of)
            .collect()
    };
    let mut adjacent: Vec<Set> = inputs.iter().map(neighbours).collect();
    let mut by_size: Vec<_> = (0..inputs.len())
        .filter(|i| model.graph.attachment(inputs[*i].set).is_none())
        .collect();
    by_size.sort_by(|a, b| inputs[*a].rows.total_cmp(&inputs[*b].rows));
    let (mut reached, mut previous) = (Set::default(), None);
    for input in by_size {
        if reached.has(input) {
            continue;
        }
        if let Some(previous) = previous.replace(input) {
            adjacent[input] = adjacent[input] | Set::of(previous);
            adjacent[previous] = adjacent[previous] | Set::of(input);
        }
        let mut frontier = Set::of(input);
        while !frontier.is_empty() {
            reached = reached | frontier;
            frontier = frontier
                .iter()
                .map(|member| adjacent[member])
                .collect::<Set>()
                - reached;
        }
    }
    adjacent
}

/// Lists each pair of disjoint, connected, adjacent sets once: DPccp (Moerkotte and
/// Neumann, 2006). Its methods give `None` when the budget is spent.
struct Pairs {
    adjacent: Vec<Set>,
    found: Vec<(Set, Set)>,
    budget: usize,
}

impl Pairs {
    fn neighbours(&self, set: Set, excluded: Set) -> Set {
        set.iter()
            .map(|member| self.adjacent[member])
            .collect::<Set>()
            - set
            - excluded
    }

    /// Visits the connected supersets of `set`: as complements of `partner` if there
    /// is one, and else as sets that need complements.
    fn grow(&mut self, set: Set, excluded: Set, partner: Option<Set>) -> Option<()> {
        let neighbours = self.neighbours(set, excluded);
        for added in neighbours.subsets() {
            match partner {
                Some(partner) => self.emit(partner, set | added)?,
                None => self.complements(set | added)?,
            }
        }
        neighbours
            .subsets()
            .try_for_each(|added| self.grow(set | added, excluded | neighbours, partner))
    }

    fn complements(&mut self, set: Set) -> Option<()> {
        let excluded = Set::up_to(set.first()?) | set;
        let neighbours = self.neighbours(set, excluded);
        neighbours.iter().try_for_each(|start| {
            self.emit(set, Set::of(start))?;
            self.grow(
                Set::of(start),
                excluded | (Set::up_to(start) & neighbours),
                Some(set),
            )
        })
    }

    fn emit(&mut self, left: Set, right: Set) -> Option<()> {
        (self.found.len() < self.budget).then(|| self.found.push((left, right)))
    }
}

/// Joins the pair with the smallest result until one tree is left, and takes a cross
/// product only when there is no other pair.
fn greedy(model: &Model, mut trees: Vec<Rc<Tree>>) -> Option<Rc<Tree>> {
    while trees.len() > 1 {
        let neighbours: Vec<_> = trees
            .iter()
            .map(|tree| model.graph.neighbours(tree.set))
            .collect();
        let cheapest = |connected: bool| {
            let pairs = (0..trees.len()).flat_map(|b| (0..b).map(move |a| (a, b)));
            let legal = pairs.filter(|(a, b)| {
                neighbours[*a].meets(trees[*b].set) == connected
                    && model.graph.can_join(trees[*a].set, trees[*b].set)
            });
            let scored = legal.map(|(a, b)| {
                let set = trees[a].set | trees[b].set;
                (
                    if model.avoid == Some(set) {
                        f64::MAX
                    } else {
                        model.rows(set)
                    },
                    a,
                    b,
                )
            });
            scored.min_by(|x, y| x.0.total_cmp(&y.0))
        };
        let (_, a, b) = cheapest(true).or_else(|| cheapest(false))?;
        let right = trees.remove(b);
        trees[a] = Rc::new(model.join(&trees[a], &right));
    }
    trees.pop()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(size: usize, is_edge: impl Fn(usize, usize) -> bool) -> usize {
        let neighbours = |a| {
            (0..size)
                .filter(|b| a != *b && is_edge(a, *b))
                .map(Set::of)
                .collect()
        };
        let mut pairs = Pairs {
            adjacent: (0..size).map(neighbours).collect(),
            found: vec![],
            budget: usize::MAX,
        };
        for start in (0..size).rev() {
            pairs.complements(Set::of(start));
            pairs.grow(Set::of(start), Set::up_to(start), None);
        }
        pairs.found.len()
    }

    #[test]
    fn pair_counts_match_the_closed_forms() {
        let n = 7_usize;
        assert_eq!(
            count(n, |a, b| a.abs_diff(b) == 1),
            (n.pow(3) - n) / 6,
            "chain"
        );
        assert_eq!(
            count(n, |a, b| a == 3 || b == 3),
            (n - 1) << (n - 2),
            "star"
        );
        assert_eq!(
            count(n, |_, _| true),
            (3_usize.pow(7) - (1 << (n + 1))).div_ceil(2),
            "clique"
        );
    }
}
