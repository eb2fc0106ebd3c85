//! Finds the parts of a plan that have the same operators over the same tables.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;

use crate::algebra::lineage::peel;
use crate::algebra::plan::{Plan, inputs, own_subqueries};
use crate::algebra::sources::identity;

/// Lists of joins, aggregates, windows and unions that look alike. Larger ones come first.
pub(super) fn find(plan: &Plan) -> Vec<Vec<Plan>> {
    let mut search = Search::default();
    search.visit(plan, false);
    search.alike.retain(|(_, parts)| parts.len() > 1);
    search
        .alike
        .sort_by_key(|(shape, _)| std::cmp::Reverse(shape.nodes));
    search.alike.into_iter().map(|(_, parts)| parts).collect()
}

/// What is left of a plan without its expressions, projections, filters and aliases.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Shape {
    hash: u64,
    nodes: usize,
}

#[derive(Default)]
struct Search {
    alike: Vec<(Shape, Vec<Plan>)>,
    positions: HashMap<Shape, usize>,
}

impl Search {
    /// With `is_cut_short`, a LIMIT above may stop `plan` before it has read all its input.
    #[recursive::recursive]
    fn visit(&mut self, plan: &Plan, is_cut_short: bool) -> Option<Shape> {
        let (core, layers) = peel(plan);
        for subquery in layers
            .into_iter()
            .chain([core])
            .flat_map(|node| own_subqueries(node))
        {
            self.visit(&subquery, false);
        }
        let mut hasher = DefaultHasher::new();
        std::mem::discriminant(core.as_ref()).hash(&mut hasher);
        let (is_part, below) = match core.as_ref() {
            LogicalPlan::TableScan(scan) => {
                identity(scan).hash(&mut hasher);
                let hash = hasher.finish();
                return Some(Shape { hash, nodes: 1 });
            }
            LogicalPlan::RecursiveQuery(_) | LogicalPlan::Extension(_) => return None,
            LogicalPlan::Join(join) => {
                join.join_type.hash(&mut hasher);
                (true, is_cut_short)
            }
            LogicalPlan::Window(_) | LogicalPlan::Union(_) => (true, is_cut_short),
            // A DISTINCT stops when it has enough rows.
            LogicalPlan::Aggregate(node) => (true, is_cut_short && node.aggr_expr.is_empty()),
            LogicalPlan::Sort(_) => (false, false),
            LogicalPlan::Limit(_) => (false, true),
            _ => (false, is_cut_short),
        };
        let shapes: Vec<_> = inputs(core)
            .iter()
            .map(|input| self.visit(input, below))
            .collect();
        let shapes = shapes
            .into_iter()
            .collect::<Option<Vec<_>>>()
            .filter(|_| is_part)?;
        shapes.hash(&mut hasher);
        let shape = Shape {
            hash: hasher.finish(),
            nodes: 1 + shapes.iter().map(|shape| shape.nodes).sum::<usize>(),
        };
        if !below {
            let position = *self.positions.entry(shape).or_insert(self.alike.len());
            if position == self.alike.len() {
                self.alike.push((shape, vec![]));
            }
            self.alike[position].1.push(Arc::clone(core));
        }
        Some(shape)
    }
}

/// The nodes that sharing has taken out of a plan, by their addresses.
#[derive(Default)]
pub(super) struct Gone(HashSet<usize>);

impl Gone {
    #[recursive::recursive]
    pub fn add(&mut self, plan: &Plan) {
        self.0.insert(Arc::as_ptr(plan).addr());
        inputs(plan).iter().for_each(|input| self.add(input));
    }

    pub fn has(&self, plan: &Plan) -> bool {
        self.0.contains(&Arc::as_ptr(plan).addr())
    }
}
