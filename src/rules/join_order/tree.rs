//! A way to join a set of leaves.

use std::rc::Rc;

use super::set::Set;

/// A leaf, or the join of two trees.
#[derive(Debug)]
pub(super) struct Tree {
    pub set: Set,
    pub rows: f64,
    /// The work of the joins, without that of the leaves.
    pub cost: f64,
    pub inputs: Option<[Rc<Tree>; 2]>,
}

impl Tree {
    /// Each join with its inputs, and after them.
    pub fn joins(&self) -> Vec<(&Self, [&Self; 2])> {
        let (mut joins, mut pending) = (vec![], vec![self]);
        while let Some(tree) = pending.pop() {
            if let Some([left, right]) = &tree.inputs {
                joins.push((tree, [left.as_ref(), right.as_ref()]));
                pending.extend([left.as_ref(), right.as_ref()]);
            }
        }
        joins.reverse();
        joins
    }
}
