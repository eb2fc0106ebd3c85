//! The join graph: which orders are legal. Reads no statistic.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Operator};

use super::set::Set;
use super::tree::Tree;
use crate::algebra::expr::{conjuncts, operands};
use crate::algebra::fallible::may_fail;
use crate::algebra::join_tree::is_leaf;
use crate::algebra::joins::{Role, both_sides, condition, is_mark, key_pair};
use crate::algebra::plan::{self, Plan, any_node, inputs, with_inputs};
use crate::explain::Reason;

/// Why the join or filter `node` must see exactly the rows that it sees now.
pub(super) fn obstacle(node: &LogicalPlan) -> Option<Reason> {
    let risky = match node {
        LogicalPlan::Join(join) if join.join_type == JoinType::Full => {
            return Some(Reason::Unsupported("moving a full join"));
        }
        LogicalPlan::Join(join) => {
            let keys = join
                .on
                .iter()
                .flat_map(|(l, r)| [(l, &join.left), (r, &join.right)]);
            let mut risky = keys
                .filter(|(key, input)| may_fail(key, input.schema()))
                .map(|(key, _)| key);
            let is_risky = |filter: &&Expr| {
                both_sides(join)
                    .ok()
                    .is_none_or(|schema| may_fail(filter, &schema))
            };
            risky
                .next()
                .or_else(|| join.filter.as_ref().filter(is_risky))
        }
        LogicalPlan::Filter(filter) => {
            Some(&filter.predicate).filter(|p| may_fail(p, node.schema()))
        }
        _ => None,
    };
    risky.map(|expr| match expr.is_volatile() {
        true => Reason::Volatile(expr.to_string()),
        false => Reason::ConditionMayFail(expr.to_string()),
    })
}

pub(super) struct Leaf {
    pub plan: Plan,
    pub attachment: Option<Attachment>,
    /// The leaves that a condition connects it to.
    pub neighbours: Set,
}

/// The outer, semi, anti or mark join by which a leaf comes in.
pub(super) struct Attachment {
    /// The join as it was written.
    pub join: Plan,
    /// Which input of that join the leaf is.
    pub side: usize,
    /// The leaves that must be joined first.
    pub needs: Set,
}

/// A conjunct that is in no class.
pub(super) struct Predicate {
    pub expr: Expr,
    pub needs: Set,
    /// For an equality, the leaves of each operand.
    pub operands: Option<[Set; 2]>,
}

impl Predicate {
    /// Whether joining `left` and `right` is the first chance to test this.
    pub fn is_due(&self, left: Set, right: Set) -> bool {
        // An attached leaf is tested after its join, which may pad it.
        let is_done = |side: Set| self.needs.is_within(side) && side.only().is_none();
        self.needs.is_within(left | right) && !is_done(left) && !is_done(right)
    }

    pub fn is_key(&self, left: Set, right: Set) -> bool {
        let splits = |a: Set, b: Set| a.is_within(left) && b.is_within(right);
        self.operands
            .is_some_and(|[a, b]| splits(a, b) || splits(b, a))
    }
}

/// Values that are all equal, at most one from each leaf.
#[derive(Default)]
pub(super) struct Class {
    pub members: Vec<(usize, Expr)>,
    pub leaves: Set,
}

pub(super) struct WrittenJoin {
    pub left: Set,
    pub right: Set,
    pub has_condition: bool,
}

#[derive(Default)]
pub(super) struct Graph {
    /// The tree as it was written, over the new leaves.
    pub root: Plan,
    pub leaves: Vec<Leaf>,
    pub predicates: Vec<Predicate>,
    pub classes: Vec<Class>,
    /// The written joins, each after its inputs.
    pub written: Vec<WrittenJoin>,
    owners: HashMap<Column, usize>,
}

type Refine<'a> = &'a mut dyn FnMut(&Plan) -> Result<Option<Plan>>;

impl Graph {
    /// The graph of the join tree under `root`. `refine` may replace each leaf.
    pub fn new(root: &Plan, refine: Refine) -> Result<Self> {
        let (mut graph, mut conjuncts) = (Self::default(), vec![]);
        graph.root = graph
            .collect(root, Set::CAPACITY, &mut conjuncts, refine)?
            .1;
        let mut classes: Vec<Vec<(usize, Expr)>> = vec![];
        for conjunct in conjuncts {
            let pair = graph.equal_members(&conjunct);
            let Some(pair) = pair.filter(|pair| graph.can_merge(&classes, pair)) else {
                graph.add_predicate(conjunct)?;
                continue;
            };
            let mut merged = vec![];
            for member in pair {
                match classes.iter().position(|class| class.contains(&member)) {
                    Some(index) => merged.extend(classes.remove(index)),
                    None if !merged.contains(&member) => merged.push(member),
                    None => {}
                }
            }
            classes.push(merged);
        }
        classes
            .into_iter()
            .try_for_each(|members| graph.add_class(members))?;
        Ok(graph)
    }

    /// Adds the tree under `node` as at most `room` leaves.
    #[recursive::recursive]
    fn collect(
        &mut self,
        node: &Plan,
        room: usize,
        found: &mut Vec<Expr>,
        refine: Refine,
    ) -> Result<(Set, Plan)> {
        let below = inputs(node);
        let (set, new) = match node.as_ref() {
            _ if room < 2 || is_leaf(node) || obstacle(node).is_some() => {
                return self.add_leaf(node, refine);
            }
            LogicalPlan::Filter(filter) => {
                let (set, input) = self.collect(&filter.input, room, found, refine)?;
                found.extend(conjuncts(&filter.predicate));
                (set, vec![input])
            }
            LogicalPlan::Join(join) => {
                let attached = Role::of(join.join_type)
                    .iter()
                    .position(|role| role.padded || !role.returned);
                let side = attached.unwrap_or(1);
                let (outer, first) = self.collect(&below[1 - side], room - 1, found, refine)?;
                let (inner, second) = match attached {
                    Some(_) => self.attach(node, side, outer, refine)?,
                    None => self.collect(&below[side], room - outer.len(), found, refine)?,
                };
                let condition = condition(join);
                self.written.push(WrittenJoin {
                    left: outer,
                    right: inner,
                    has_condition: attached.is_some() || !condition.is_empty(),
                });
                found.extend(condition.into_iter().filter(|_| attached.is_none()));
                (
                    outer | inner,
                    if side == 1 {
                        vec![first, second]
                    } else {
                        vec![second, first]
                    },
                )
            }
            _ => return self.add_leaf(node, refine),
        };
        match new
            .iter()
            .zip(&below)
            .all(|(new, old)| Arc::ptr_eq(new, old))
        {
            true => Ok((set, Arc::clone(node))),
            false => Ok((set, with_inputs(node, new)?)),
        }
    }

    fn add_leaf(&mut self, node: &Plan, refine: Refine) -> Result<(Set, Plan)> {
        let plan = refine(node)?.unwrap_or_else(|| Arc::clone(node));
        let index = self.leaves.len();
        self.owners.extend(
            plan.schema()
                .columns()
                .into_iter()
                .map(|column| (column, index)),
        );
        self.leaves.push(Leaf {
            plan: Arc::clone(&plan),
            attachment: None,
            neighbours: Set::default(),
        });
        Ok((Set::of(index), plan))
    }

    fn attach(
        &mut self,
        join: &Plan,
        side: usize,
        outer: Set,
        refine: Refine,
    ) -> Result<(Set, Plan)> {
        let index = self.leaves.len();
        let (set, plan) = self.add_leaf(&inputs(join)[side], refine)?;
        if is_mark(join) {
            self.owners
                .extend(join.schema().columns().pop().map(|mark| (mark, index)));
        }
        let mut needs = join
            .expressions()
            .iter()
            .map(|expr| self.needs(expr))
            .collect::<Set>()
            - set;
        if needs.is_empty() {
            needs = outer.first().map(Set::of).unwrap_or_default();
        }
        self.leaves[index].attachment = Some(Attachment {
            join: Arc::clone(join),
            side,
            needs,
        });
        self.connect(needs | set);
        Ok((set, plan))
    }

    /// The leaves whose columns `expr` uses.
    pub fn needs(&self, expr: &Expr) -> Set {
        let owners = expr
            .column_refs()
            .into_iter()
            .filter_map(|column| self.owners.get(column));
        owners.map(|leaf| Set::of(*leaf)).collect()
    }

    /// The leaf that `expr` comes from, if it is one that an inner join brings in.
    fn inner_leaf(&self, expr: &Expr) -> Option<usize> {
        self.needs(expr)
            .only()
            .filter(|leaf| self.leaves[*leaf].attachment.is_none())
    }

    fn equal_members(&self, conjunct: &Expr) -> Option<[(usize, Expr); 2]> {
        let (a, b) = operands(conjunct, Operator::Eq)?;
        let (left, right) = (self.inner_leaf(a)?, self.inner_leaf(b)?);
        let [l, r] = [left, right].map(|leaf| self.leaves[leaf].plan.schema());
        key_pair(conjunct, Operator::Eq, l, r).filter(|_| left != right)?;
        Some([(left, a.clone()), (right, b.clone())])
    }

    fn add_predicate(&mut self, expr: Expr) -> Result<()> {
        if let Some(leaf) = self.inner_leaf(&expr) {
            self.leaves[leaf].plan = plan::filter(Arc::clone(&self.leaves[leaf].plan), vec![expr])?;
            return Ok(());
        }
        let needs = self.needs(&expr);
        self.connect(needs);
        let equality =
            operands(&expr, Operator::Eq).or(operands(&expr, Operator::IsNotDistinctFrom));
        let operands = equality.map(|(a, b)| [self.needs(a), self.needs(b)]);
        self.predicates.push(Predicate {
            operands: operands.filter(|sides| sides.iter().all(|side| !side.is_empty())),
            needs: if needs.is_empty() { self.all() } else { needs },
            expr,
        });
        Ok(())
    }

    /// Whether the classes of `pair` may become one. Two members from one leaf give a filter that
    /// the query never had, and `push_down_filter` may take it past the guard of a division or cast.
    fn can_merge(&self, classes: &[Vec<(usize, Expr)>], pair: &[(usize, Expr); 2]) -> bool {
        let [left, right] = pair.each_ref().map(|member| {
            let class = classes.iter().find(|class| class.contains(member));
            class.map_or(std::slice::from_ref(member), Vec::as_slice)
        });
        let can_fail = |node: &LogicalPlan| {
            let (outputs, input) = match node {
                LogicalPlan::Projection(node) => (&node.expr, &node.input),
                LogicalPlan::Aggregate(node) => (&node.group_expr, &node.input),
                _ => return false,
            };
            outputs.iter().any(|expr| may_fail(expr, input.schema()))
        };
        !left.iter().any(|(leaf, value)| {
            right
                .iter()
                .any(|(other, own)| other == leaf && own != value)
                && any_node(&self.leaves[*leaf].plan, can_fail)
        })
    }

    fn add_class(&mut self, members: Vec<(usize, Expr)>) -> Result<()> {
        let mut class = Class::default();
        for (leaf, value) in members {
            match class.members.iter().find(|(other, _)| *other == leaf) {
                Some((_, first)) => self.add_predicate(first.clone().eq(value))?,
                None => class.members.push((leaf, value)),
            }
            class.leaves = class.leaves | Set::of(leaf);
        }
        self.connect(class.leaves);
        self.classes.push(class);
        Ok(())
    }

    fn connect(&mut self, leaves: Set) {
        for leaf in leaves.iter() {
            let neighbours = &mut self.leaves[leaf].neighbours;
            *neighbours = *neighbours | (leaves - Set::of(leaf));
        }
    }

    pub fn all(&self) -> Set {
        (0..self.leaves.len()).map(Set::of).collect()
    }

    pub fn neighbours(&self, set: Set) -> Set {
        set.iter()
            .map(|leaf| self.leaves[leaf].neighbours)
            .collect::<Set>()
            - set
    }

    /// The attachment of `set`, if it is one leaf that is still to be attached.
    pub fn attachment(&self, set: Set) -> Option<&Attachment> {
        self.leaves[set.only()?].attachment.as_ref()
    }

    pub fn can_join(&self, left: Set, right: Set) -> bool {
        match (self.attachment(left), self.attachment(right)) {
            (None, None) => true,
            (None, Some(attachment)) => attachment.needs.is_within(left),
            (Some(attachment), None) => attachment.needs.is_within(right),
            (Some(_), Some(_)) => false,
        }
    }

    /// Whether `set` can be joined without the other leaves and without a cross product.
    pub fn can_stand_alone(&self, set: Set) -> bool {
        let mut reached = set.first().map(Set::of).unwrap_or_default();
        while self.neighbours(reached).meets(set) {
            reached = reached | (self.neighbours(reached) & set);
        }
        let mut attachments = set
            .iter()
            .filter_map(|leaf| self.leaves[leaf].attachment.as_ref());
        !set.is_empty()
            && reached == set
            && attachments.all(|attachment| attachment.needs.is_within(set))
    }

    /// Whether `tree` has the written joins, whichever side of each its inputs are on.
    pub fn is_written(&self, tree: &Tree) -> bool {
        let mut joins = tree.joins().into_iter();
        joins.all(|(tree, _)| {
            self.written
                .iter()
                .any(|join| join.left | join.right == tree.set)
        })
    }
}
