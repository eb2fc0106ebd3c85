//! Puts the expressions of a plan in canonical form.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::OptimizerConfig;

use crate::algebra::expr::{intern, size};
use crate::algebra::plan::{any_expr, scope};
use crate::declare::{is_preparing, node_rule};
use crate::explain::{Reason, journal};
use crate::normalize;
use crate::workarounds::pinned_columns::names_a_folder;
use crate::workarounds::repeated_sorts::without_repeated_sorts;

const NAME: &str = "eager_normalization";

/// A change makes DataFusion simplify again, which takes quadratic time on a long OR.
const MAX_NODES: usize = 500;

node_rule! {
    /// Applies [`normalize`] to filters, join conditions and projections, and drops repeated
    /// sort keys from aggregate calls. Output names do not change.
    ///
    /// ```text
    /// Filter: 5 < t.b AND t.a = 1 AND t.b > 5    =>    Filter: t.a = 1 AND t.b > 5
    /// ```
    Normalization, normalization, rewrite
}

fn rewrite(plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
    if is_preparing(config) {
        return Ok(Transformed::no(plan));
    }
    let has_operator = |expr: &Expr| matches!(expr, Expr::BinaryExpr(_) | Expr::Not(_));
    let schema = match &plan {
        LogicalPlan::Aggregate(_) => return shorten_sorts(plan),
        LogicalPlan::Filter(_)
        | LogicalPlan::Projection(_)
        | LogicalPlan::Join(_)
        | LogicalPlan::TableScan(_)
            if any_expr(&plan, has_operator) =>
        {
            scope(&plan)
        }
        _ => return Ok(Transformed::no(plan)),
    };
    let Ok(schema) = schema else {
        return Ok(Transformed::no(plan));
    };
    let written = matches!(plan, LogicalPlan::TableScan(_)).then(|| plan.clone());
    let names = NamePreserver::new(&plan);
    let mut plan = plan.map_expressions(|expr| {
        if size(&expr) > MAX_NODES {
            let reason = Reason::OverBudget("an expression of more than 500 nodes");
            journal::note(NAME, || "a long expression".into(), Some(reason));
            return Ok(Transformed::no(expr));
        }
        let normal = names.save(&expr).restore(normalize(expr.clone(), &schema)?);
        let changed = normal != expr;
        Ok(Transformed::new_transformed(normal, changed))
    })?;
    if plan.transformed {
        // `push_down_filter` gives a scan each spelling of a predicate that it meets.
        if let LogicalPlan::TableScan(scan) = &mut plan.data {
            for filter in std::mem::take(&mut scan.filters) {
                intern(&mut scan.filters, filter);
            }
        }
        if let Some(written) = written.filter(|_| names_a_folder(&plan.data)) {
            return Ok(Transformed::no(written));
        }
        journal::note(NAME, || "the query's expressions".into(), None);
    }
    Ok(plan)
}

fn shorten_sorts(aggregate: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let sorts_twice = |expr: &Expr| matches!(expr, Expr::AggregateFunction(call) if call.params.order_by.len() > 1);
    if !any_expr(&aggregate, sorts_twice) {
        return Ok(Transformed::no(aggregate));
    }
    let names = NamePreserver::new(&aggregate);
    let shortened = aggregate.map_expressions(|expr| {
        let name = names.save(&expr);
        Ok(without_repeated_sorts(expr)?.update_data(|expr| name.restore(expr)))
    })?;
    if shortened.transformed {
        journal::note(NAME, || "an aggregate's sort keys".into(), None);
    }
    Ok(shortened)
}
