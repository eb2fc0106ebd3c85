//! The places in a join tree where an aggregate could be computed early.

use std::sync::Arc;

use datafusion::logical_expr::{Join, LogicalPlan};

use crate::algebra::aggregate::Position;
use crate::algebra::join_tree::is_leaf;
use crate::algebra::joins::{Role, is_mark};
use crate::algebra::plan::{Plan, inputs};

/// A node of a join tree, and the way to it.
#[derive(Debug, Clone)]
pub(crate) struct Site {
    pub node: Plan,
    /// The nodes above it from the root down, each with the input that leads here.
    pub path: Vec<(Plan, usize)>,
    pub position: Position,
    /// Whether it is the side of a semi or anti join that only filters. No aggregate
    /// sees its rows, so it can only be de-duplicated.
    pub filters: bool,
}

impl Site {
    /// Every site under `root`, each before those inside it.
    pub fn all(root: &Plan) -> Vec<Self> {
        let position = Position {
            preserved: true,
            padded: false,
        };
        let mut pending = vec![Self {
            node: Arc::clone(root),
            path: vec![],
            position,
            filters: false,
        }];
        let mut sites = vec![];
        while let Some(site) = pending.pop() {
            if !is_leaf(&site.node) && !site.filters {
                pending.extend(site.children().into_iter().rev());
            }
            // Above a filter is always better than below it.
            if !matches!(site.path.last(), Some((parent, _)) if matches!(**parent, LogicalPlan::Filter(_)))
            {
                sites.push(site);
            }
        }
        sites
    }

    fn children(&self) -> Vec<Self> {
        let filtered = Role {
            returned: true,
            preserved: false,
            padded: false,
        };
        let roles = match self.node.as_ref() {
            LogicalPlan::Join(join) => Role::of(join.join_type),
            _ => [filtered; 2],
        };
        let children = inputs(&self.node).into_iter().zip(roles).enumerate();
        // A mark column is named after the side that filters, which must keep its name.
        let children = children.filter(|(_, (_, role))| role.returned || !is_mark(&self.node));
        let child = |(index, (node, role)): (usize, (Plan, Role))| Self {
            node,
            path: [self.path.as_slice(), &[(Arc::clone(&self.node), index)]].concat(),
            position: Position {
                preserved: self.position.preserved && role.preserved,
                padded: role.returned && (self.position.padded || role.padded),
            },
            filters: !role.returned,
        };
        children.map(child).collect()
    }

    /// The joins above this site.
    pub fn joins(&self) -> impl Iterator<Item = (&Plan, &Join)> {
        self.path
            .iter()
            .filter_map(|(node, _)| match node.as_ref() {
                LogicalPlan::Join(join) => Some((node, join)),
                _ => None,
            })
    }
}
