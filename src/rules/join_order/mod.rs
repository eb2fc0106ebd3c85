//! Cost-based join order.

mod build;
mod graph;
mod model;
mod search;
mod set;
mod tree;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::context::{Context, cost_based_rule};
use crate::algebra::expr::{columns, intern, uses};
use crate::algebra::join_tree::{JoinTree, fenced, is_leaf};
use crate::algebra::names::Label;
use crate::algebra::plan::{self, Plan, tables};
use crate::explain::{Decision, JoinStep, Order, Reason, journal, list};
use crate::rules::walk::map_inputs;
use crate::workarounds::leaf_projections::EXTRACTED;
use crate::workarounds::piecewise_join;
use graph::{Graph, obstacle};
use model::Model;
use search::search;
use set::Set;
use tree::Tree;

const NAME: &str = "eager_join_order";

cost_based_rule! {
    /// Joins tables in the order that is estimated to cost least.
    ///
    /// ```text
    /// SELECT … FROM lineitem JOIN orders ON … JOIN supplier ON … WHERE s_name = 'x'
    ///
    /// Join                              Join
    ///   Join                              Join
    ///     lineitem              =>          Filter: s_name = 'x', supplier
    ///     orders                            lineitem
    ///   Filter: s_name = 'x', supplier    orders
    /// ```
    ///
    /// 1. Inner and cross joins move freely, and equalities imply each other.
    /// 2. A left, semi, anti or mark join works on each row of its outer input alone, so
    ///    it can come at any point after the tables that its condition uses.
    /// 3. A full join, and a condition that is volatile or may fail, stay where they
    ///    are. The joins below and above them are ordered separately.
    ///
    /// Bushy trees are searched exactly within `eager.join_search_budget`, and greedily
    /// past it. The written order stays unless another is clearly cheaper.
    JoinOrder, join_order, rewrite
}

pub(super) fn rewrite(context: &Context, plan: &Plan) -> Result<Option<LogicalPlan>> {
    if piecewise_join::is_enabled(&context.config.options()) {
        let reason = Reason::Unsupported("datafusion.optimizer.enable_piecewise_merge_join");
        journal::note(NAME, || subject(plan), Some(reason));
        return Ok(None);
    }
    if context.options.force && Label::Reordered.is_in(plan) {
        return Ok(None);
    }
    walk(context, plan)?
        .map(|plan| context.tidy(plan, &[]))
        .transpose()
}

#[recursive::recursive]
fn walk(context: &Context, plan: &Plan) -> Result<Option<Plan>> {
    if !is_leaf(plan) {
        let tree = JoinTree::new(plan, &context.names)?;
        match obstacle(&tree.root) {
            None => return reorder(context, plan, tree),
            Some(reason) => journal::note(NAME, || subject(plan), Some(reason)),
        }
    }
    map_inputs(plan, |input| walk(context, input))
}

fn reorder(context: &Context, original: &Plan, tree: JoinTree) -> Result<Option<Plan>> {
    let graph = Graph::new(&tree.root, &mut |leaf| walk(context, leaf))?;
    let root = match choose(context, &graph, &tree.outputs)? {
        Some(root) => root,
        None if Arc::ptr_eq(&graph.root, &tree.root) => return Ok(None),
        None => Arc::clone(&graph.root),
    };
    plan::stand_in(fenced(&root)?, tree.outputs, original.schema()).map(Some)
}

fn choose(context: &Context, graph: &Graph, outputs: &[Expr]) -> Result<Option<Plan>> {
    let force = context.options.force;
    if graph.leaves.len() < 3 && !force {
        return Ok(None);
    }
    // The marker of a forced order renames columns, and DataFusion knows these by name.
    let mut marked = graph
        .leaves
        .iter()
        .take(1)
        .flat_map(|leaf| leaf.plan.schema().fields());
    if force && marked.any(|field| field.name().starts_with(EXTRACTED)) {
        return Ok(None);
    }
    let mut model = Model::new(graph, &context.estimator, outputs)?;
    if !model.known && !force {
        journal::note(NAME, || subject(&graph.root), Some(Reason::NoStatistics));
        return Ok(None);
    }
    model.avoid = graph
        .written
        .first()
        .filter(|_| force)
        .map(|join| join.left | join.right);
    let (best, exact) = search(
        &model,
        model.leaves(graph.all()),
        context.options.join_search_budget,
    )?;
    let is_new = !graph.is_written(&best)
        || (force
            && graph
                .leaves
                .iter()
                .skip(1)
                .any(|leaf| leaf.attachment.is_none()));
    let is_better = match force {
        true => is_new,
        false => context.pays(model.written_cost(), best.cost).is_ok(),
    };
    let mut builder = build::Builder {
        model: &model,
        marker: force.then_some(&context.names),
        watch: None,
    };
    let verdict = match is_better.then(|| builder.build(&best)).transpose()? {
        None => Err(Reason::WrittenOrderIsGood),
        Some(plan) if context.host.memory_limit().is_none() => Ok(plan),
        Some(plan) => {
            let [before, after] = [&graph.root, &plan].map(|plan| context.estimator.estimate(plan));
            context.fits(before.memory, &after).map(|()| plan)
        }
    };
    journal::record(|| {
        Decision::new(NAME, subject(&graph.root), verdict.clone().err())
            .with_order(describe(graph, &best, exact))
    });
    Ok(verdict.ok())
}

/// A table that is joined late may shrink the result by at most this factor.
const NOT_SELECTIVE: f64 = 1.5;
/// Each alternative needs a search of its own.
const MAX_TABLES_FOR_ALTERNATIVES: usize = 10;

/// Orders of the tree under `root` that are only good if a core of tables is aggregated
/// before the others join it. Each comes with its core, which has the columns of `summed`.
pub(super) fn alternatives(
    context: &Context,
    root: &Plan,
    summed: &[&Expr],
) -> Result<Vec<(Plan, Plan)>> {
    if is_leaf(root) || obstacle(root).is_some() {
        return Ok(vec![]);
    }
    let graph = Graph::new(root, &mut |_| Ok(None))?;
    if !(3..=MAX_TABLES_FOR_ALTERNATIVES).contains(&graph.leaves.len()) {
        return Ok(vec![]);
    }
    let model = Model::new(&graph, &context.estimator, &columns(root.schema()))?;
    let without = |core: Set, leaf: usize| {
        let rest = core - Set::of(leaf);
        let is_summed = summed
            .iter()
            .any(|arg| uses(arg, graph.leaves[leaf].plan.schema()));
        (!is_summed
            && graph.can_stand_alone(rest)
            && model.rows(rest) <= NOT_SELECTIVE * model.rows(core))
        .then_some(rest)
    };
    let mut cores: Vec<_> = graph
        .all()
        .iter()
        .filter_map(|leaf| without(graph.all(), leaf))
        .collect();
    let mut smallest = graph.all();
    while let Some(rest) = smallest
        .iter()
        .filter_map(|leaf| without(smallest, leaf))
        .max_by(|a, b| model.rows(*a).total_cmp(&model.rows(*b)))
    {
        smallest = rest;
        intern(&mut cores, rest);
    }
    cores.retain(|core| {
        core.len() > 1
            && !graph
                .written
                .iter()
                .any(|join| join.left | join.right == *core)
    });

    let budget = context.options.join_search_budget / MAX_TABLES_FOR_ALTERNATIVES;
    let mut found = vec![];
    for core in cores {
        let mut inputs = model.leaves(graph.all() - core);
        inputs.insert(0, search(&model, model.leaves(core), budget)?.0);
        let mut builder = build::Builder {
            model: &model,
            marker: None,
            watch: Some((core, None)),
        };
        let root = builder.build(&search(&model, inputs, budget)?.0)?;
        found.extend(
            builder
                .watch
                .and_then(|(_, core)| core)
                .map(|core| (root, core)),
        );
    }
    Ok(found)
}

fn subject(plan: &LogicalPlan) -> String {
    let mut names = tables(plan);
    names.sort();
    format!("joins of [{}]", list(names))
}

fn describe(graph: &Graph, best: &Tree, exact: bool) -> Order {
    let names = |tree: &Tree| {
        tree.set
            .iter()
            .flat_map(|leaf| tables(&graph.leaves[leaf].plan))
            .collect()
    };
    let step = |(tree, [left, right]): (&Tree, [&Tree; 2])| JoinStep {
        left: names(left),
        right: names(right),
        rows: tree.rows,
    };
    Order {
        joins: best.joins().into_iter().map(step).collect(),
        exact,
    }
}
