//! The rules that move struct fields towards the scans break some valid plans.
//!
//! They compare columns by bare name, and so can drop a projection such as `k + 1 AS k`, give
//! one a generated column twice, or leave a node with the schema that it had before. That
//! depends on the shape of the plan, and on how often they have run.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, ExpressionPlacement, LogicalPlan};
use datafusion::optimizer::OptimizerConfig;

use super::nullability::refresh;
use crate::algebra::expr::is_within;
use crate::algebra::plan::{any_expr, any_node, for_each_node};
use crate::declare::Rule;

/// What the names of the columns that those rules make start with.
pub(crate) const EXTRACTED: &str = "__datafusion_extracted";

/// Whether `expr` itself is something that those rules move, such as a struct's field.
pub(crate) fn is_leaf_expression(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(_))
        && expr.placement() == ExpressionPlacement::MoveTowardsLeafNodes
}

/// Runs one of those rules, and keeps only the results that are sound.
pub(crate) fn keep_sound_moves(
    rule: &Rule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let may_move = match rule.apply_order() {
        None => any_node(&plan, |node| any_expr(node, is_leaf_expression)),
        Some(_) => any_expr(&plan, |expr| is_leaf_expression(expr) || is_extracted(expr)),
    };
    if !may_move {
        return rule.rewrite(plan, config);
    }
    Ok(match rule.rewrite(plan.clone(), config) {
        Ok(moved) if !moved.transformed || is_faithful(&moved.data, &plan) => moved,
        _ => Transformed::no(plan),
    })
}

/// Runs the `rule` that prunes columns by their positions, on schemas that are up to date. A move
/// may reorder the columns of a node, and in a plan with subqueries its parent is not told.
pub(crate) fn on_fresh_schemas(
    rule: &Rule,
    mut plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let has_moved = |node: &LogicalPlan| matches!(node, LogicalPlan::Projection(own) if own.expr.iter().any(is_extracted));
    if any_node(&plan, has_moved) && any_node(&plan, is_broken) {
        plan =
            (plan.transform_up_with_subqueries(|node| refresh(node).map(Transformed::yes)))?.data;
    }
    rule.rewrite(plan, config)
}

fn is_extracted(expr: &Expr) -> bool {
    matches!(expr, Expr::Alias(alias) if alias.name.starts_with(EXTRACTED))
}

/// Whether `new` is a valid plan that has the columns of `old` in their order, and computes all
/// that it did.
fn is_faithful(new: &LogicalPlan, old: &LogicalPlan) -> bool {
    let is_kept = |column: &Column| match column.name.starts_with(EXTRACTED) {
        true => new.schema().has_column_with_unqualified_name(&column.name),
        false => is_within(&Expr::Column(column.clone()), new.schema()),
    };
    // A union above goes by position.
    let order = |of: &LogicalPlan, among: &LogicalPlan| {
        let mut columns = of.schema().columns();
        columns.retain(|own| !own.name.starts_with(EXTRACTED) && among.schema().has_column(own));
        columns
    };
    old.schema().columns().iter().all(is_kept)
        && order(old, new) == order(new, old)
        && computed_columns(new) >= computed_columns(old)
        && !any_node(new, is_broken)
}

/// How many columns the projections of `plan` compute or rename, other than struct fields
/// that were extracted.
fn computed_columns(plan: &LogicalPlan) -> usize {
    let mut count = 0;
    for_each_node(plan, |node| {
        if let LogicalPlan::Projection(projection) = node {
            let is_computed =
                |expr: &&Expr| !matches!(expr, Expr::Column(_)) && !is_extracted(expr);
            count += projection.expr.iter().filter(is_computed).count();
        }
    });
    count
}

/// Whether `node` declares other columns than its inputs give it.
fn is_broken(node: &LogicalPlan) -> bool {
    let LogicalPlan::Union(union) = node else {
        let rebuilt = node.clone().recompute_schema();
        return !rebuilt.is_ok_and(|new| new.schema().field_names() == node.schema().field_names());
    };
    // A union goes by position, and a move may have reordered the columns of one branch.
    let extracted = |plan: &LogicalPlan| -> Vec<_> {
        let names = plan.schema().fields().iter().map(|field| field.name());
        names
            .map(|name| name.starts_with(EXTRACTED).then(|| name.clone()))
            .collect()
    };
    let has_moved = |input: &LogicalPlan| {
        let (own, names) = (input.schema().fields(), union.schema.fields());
        (own.iter().zip(names)).any(|(field, named)| {
            field.name() != named.name()
                && names.find(field.name()).is_some()
                && own.find(named.name()).is_some()
        })
    };
    (union.inputs.iter()).any(|input| extracted(input) != extracted(node) || has_moved(input))
}
