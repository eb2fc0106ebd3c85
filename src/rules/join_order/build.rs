//! Turns the chosen tree into a plan.

use std::sync::Arc;

use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan};

use super::graph::Class;
use super::model::Model;
use super::set::Set;
use super::tree::Tree;
use crate::algebra::expr::columns;
use crate::algebra::joins;
use crate::algebra::names::{Label, Names};
use crate::algebra::plan::{self, Plan};
use crate::cost::work::builds_on_right;

pub(super) struct Builder<'a> {
    pub model: &'a Model<'a>,
    /// With `eager.force`: gives the first leaf an alias, which tells the next pass that
    /// the order is no longer the written one.
    pub marker: Option<&'a Names>,
    /// A set whose plan the caller wants too.
    pub watch: Option<(Set, Option<Plan>)>,
}

impl Builder<'_> {
    #[recursive::recursive]
    pub fn build(&mut self, tree: &Tree) -> Result<Plan> {
        let plan = match (&tree.inputs, tree.set.only()) {
            (Some([left, right]), _) => self.join(left, right)?,
            (None, Some(leaf)) => self.leaf(leaf)?,
            (None, None) => return internal_err!("a join without inputs"),
        };
        if let Some((_, watched)) = self.watch.as_mut().filter(|(set, _)| *set == tree.set) {
            *watched = Some(Arc::clone(&plan));
        }
        Ok(plan)
    }

    fn leaf(&self, index: usize) -> Result<Plan> {
        let leaf = &self.model.graph.leaves[index].plan;
        let Some(names) = self.marker.filter(|_| index == 0) else {
            return Ok(Arc::clone(leaf));
        };
        let marked = names.disguise(leaf, Label::Reordered)?;
        plan::rename(Arc::clone(&marked), columns(marked.schema()), leaf.schema())
    }

    fn join<'t>(&mut self, mut left: &'t Tree, mut right: &'t Tree) -> Result<Plan> {
        let Model { graph, .. } = self.model;
        let attachment = graph.attachment(left.set).or(graph.attachment(right.set));
        let swap = match attachment {
            Some(attachment) => graph
                .attachment([right, left][attachment.side].set)
                .is_some(),
            None if self.marker.is_some() => left.set.first() < right.set.first(),
            None => builds_on_right(self.model.size(left.set), self.model.size(right.set)),
        };
        if swap {
            std::mem::swap(&mut left, &mut right);
        }
        let due = graph
            .predicates
            .iter()
            .filter(|predicate| predicate.is_due(left.set, right.set));
        let due = due.map(|predicate| predicate.expr.clone());
        let (l, r) = (self.build(left)?, self.build(right)?);
        if let Some(LogicalPlan::Join(written)) =
            attachment.map(|attachment| attachment.join.as_ref())
        {
            return plan::filter(
                joins::rejoin(written, l, r, |expr| Ok(expr.clone()))?,
                due.collect(),
            );
        }
        let key = |class| {
            Some(
                self.member(class, left.set)?
                    .eq(self.member(class, right.set)?),
            )
        };
        joins::join(
            l,
            r,
            JoinType::Inner,
            graph.classes.iter().filter_map(key).chain(due).collect(),
        )
    }

    /// The member from the largest leaf, whose scan a dynamic filter can prune the most.
    fn member(&self, class: &Class, set: Set) -> Option<Expr> {
        let rows = |leaf: &usize| self.model.rows(Set::of(*leaf));
        let inside = class.members.iter().filter(|(leaf, _)| set.has(*leaf));
        inside
            .max_by(|(a, _), (b, _)| rows(a).total_cmp(&rows(b)))
            .map(|(_, value)| value.clone())
    }
}
