//! Small tools for reading and building plans.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, internal_err};
use datafusion::logical_expr::expr::Alias;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, Filter, LogicalPlan, Projection, SubqueryAlias, TableProviderFilterPushDown,
    TableScan, TableScanBuilder,
};

use super::expr::{self, side_by_side};
use super::shared::Shared;

/// A shared plan.
pub(crate) type Plan = Arc<LogicalPlan>;

/// Remembers a value for each shared plan, by its address.
pub(crate) struct PerPlan<T> {
    /// The plan is held so that no other can take its address.
    values: RefCell<HashMap<usize, (Plan, Rc<T>)>>,
}

impl<T> PerPlan<T> {
    pub fn new() -> Self {
        Self {
            values: RefCell::default(),
        }
    }

    pub fn get(&self, plan: &Plan, compute: impl FnOnce() -> T) -> Rc<T> {
        let address = Arc::as_ptr(plan).addr();
        if let Some((_, value)) = self.values.borrow().get(&address) {
            return Rc::clone(value);
        }
        let value = Rc::new(compute());
        self.values
            .borrow_mut()
            .insert(address, (Arc::clone(plan), Rc::clone(&value)));
        value
    }
}

/// Calls `visit` on each node of `plan`, those of its subqueries too.
pub(crate) fn for_each_node(plan: &LogicalPlan, mut visit: impl FnMut(&LogicalPlan)) {
    any_node(plan, |node| {
        visit(node);
        false
    });
}

/// Whether `test` holds for any node of `plan`, those of its subqueries too.
pub(crate) fn any_node(plan: &LogicalPlan, mut test: impl FnMut(&LogicalPlan) -> bool) -> bool {
    let walked = plan.apply_with_subqueries(|node| Ok(stop_if(test(node))));
    !matches!(walked, Ok(TreeNodeRecursion::Continue))
}

/// Whether `test` holds for any expression, at any depth, of the node `plan`.
pub(crate) fn any_expr(plan: &LogicalPlan, mut test: impl FnMut(&Expr) -> bool) -> bool {
    let walked = plan.apply_expressions(|expr| Ok(stop_if(expr::any(expr, &mut test))));
    !matches!(walked, Ok(TreeNodeRecursion::Continue))
}

fn stop_if(found: bool) -> TreeNodeRecursion {
    match found {
        true => TreeNodeRecursion::Stop,
        false => TreeNodeRecursion::Continue,
    }
}

/// The inputs of a relational node, as the pointers that estimates are cached by.
pub(crate) fn inputs(plan: &LogicalPlan) -> Vec<Plan> {
    match plan {
        LogicalPlan::Projection(Projection { input, .. })
        | LogicalPlan::Filter(Filter { input, .. })
        | LogicalPlan::Aggregate(Aggregate { input, .. })
        | LogicalPlan::SubqueryAlias(SubqueryAlias { input, .. }) => vec![Arc::clone(input)],
        LogicalPlan::Window(window) => vec![Arc::clone(&window.input)],
        LogicalPlan::Sort(sort) => vec![Arc::clone(&sort.input)],
        LogicalPlan::Limit(limit) => vec![Arc::clone(&limit.input)],
        LogicalPlan::Join(join) => vec![Arc::clone(&join.left), Arc::clone(&join.right)],
        LogicalPlan::Union(union) => union.inputs.clone(),

        _ => match Shared::of(plan) {
            Some(shared) => vec![Arc::clone(&shared.input)],
            None => plan.inputs().into_iter().cloned().map(Arc::new).collect(),
        },
    }
}

/// The input of the node `plan`, if that is a projection, a filter or an alias.
pub(crate) fn under_layer(plan: &LogicalPlan) -> Option<&Plan> {
    match plan {
        LogicalPlan::Projection(Projection { input, .. })
        | LogicalPlan::Filter(Filter { input, .. })
        | LogicalPlan::SubqueryAlias(SubqueryAlias { input, .. }) => Some(input),
        _ => None,
    }
}

/// The subqueries in the expressions of the node `plan`.
pub(crate) fn own_subqueries(plan: &LogicalPlan) -> Vec<Plan> {
    let mut found = vec![];
    any_expr(plan, |expr| {
        found.extend(expr::subquery(expr).map(|subquery| Arc::clone(&subquery.subquery)));
        false
    });
    found
}

/// The subqueries of `plan`, at any depth.
pub(crate) fn subqueries(plan: &LogicalPlan) -> Vec<Plan> {
    let mut found = vec![];
    for_each_node(plan, |node| found.extend(own_subqueries(node)));
    found
}

/// The filters that `scan` applies itself. A Filter above it applies the others.
pub(crate) fn exact_filters(scan: &TableScan) -> impl Iterator<Item = &Expr> {
    scan.filters.iter().filter(|filter| {
        let support = scan.source.supports_filters_pushdown(&[filter]);
        support.is_ok_and(|support| support == [TableProviderFilterPushDown::Exact])
    })
}

/// A scan of all the rows and columns of the table that `scan` reads.
pub(crate) fn whole_table(scan: &TableScan) -> Result<Plan> {
    let whole = TableScanBuilder::new(scan.table_name.clone(), Arc::clone(&scan.source));
    Ok(Arc::new(LogicalPlan::TableScan(whole.build()?)))
}

/// The columns that the expressions of the node `plan` are over.
pub(crate) fn scope(plan: &LogicalPlan) -> Result<DFSchema> {
    match plan {
        LogicalPlan::TableScan(scan) => {
            DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())
        }
        _ => side_by_side(
            plan.inputs()
                .into_iter()
                .map(|input| input.schema().as_ref()),
        ),
    }
}

/// The node `plan` over other inputs that have the same columns. They keep their addresses.
pub(crate) fn with_inputs(plan: &LogicalPlan, inputs: Vec<Plan>) -> Result<Plan> {
    let mut node = plan.clone();
    let slots = match &mut node {
        LogicalPlan::Projection(Projection { input, .. })
        | LogicalPlan::Filter(Filter { input, .. })
        | LogicalPlan::Aggregate(Aggregate { input, .. })
        | LogicalPlan::SubqueryAlias(SubqueryAlias { input, .. }) => vec![input],
        LogicalPlan::Window(window) => vec![&mut window.input],
        LogicalPlan::Sort(sort) => vec![&mut sort.input],
        LogicalPlan::Limit(limit) => vec![&mut limit.input],
        LogicalPlan::Join(join) => vec![&mut join.left, &mut join.right],
        LogicalPlan::Union(union) => union.inputs.iter_mut().collect(),
        _ => {
            let mut inputs = inputs.into_iter().map(Arc::unwrap_or_clone);
            let swap = |old| Ok(Transformed::yes(inputs.next().unwrap_or(old)));
            return Ok(Arc::new(node.map_children(swap)?.data));
        }
    };
    slots
        .into_iter()
        .zip(inputs)
        .for_each(|(slot, input)| *slot = input);
    Ok(Arc::new(node))
}

/// The names of the tables that `plan` reads, for explanations.
pub(crate) fn tables(plan: &LogicalPlan) -> Vec<String> {
    let mut names = vec![];
    for_each_node(plan, |node| {
        if let LogicalPlan::TableScan(scan) = node {
            names.push(scan.table_name.to_string());
        }
    });
    names
}

/// Whether the rows of `plan` come in an order that a join on top would lose.
pub(crate) fn is_sorted(mut plan: &LogicalPlan) -> bool {
    loop {
        plan = match (plan, under_layer(plan)) {
            (_, Some(input)) => input,
            (LogicalPlan::Limit(limit), _) => &limit.input,
            _ => return matches!(plan, LogicalPlan::Sort(_)),
        }
    }
}

pub(crate) fn project(input: Plan, exprs: Vec<Expr>) -> Result<Plan> {
    Ok(Arc::new(LogicalPlan::Projection(Projection::try_new(
        exprs, input,
    )?)))
}

/// `input` under all of `predicates`, of which there may be none.
pub(crate) fn filter(input: Plan, predicates: Vec<Expr>) -> Result<Plan> {
    Ok(match conjunction(predicates) {
        Some(predicate) => Arc::new(LogicalPlan::Filter(Filter::try_new(predicate, input)?)),
        None => input,
    })
}

pub(crate) fn aggregate(input: Plan, keys: Vec<Expr>, calls: Vec<Expr>) -> Result<Plan> {
    Ok(Arc::new(LogicalPlan::Aggregate(Aggregate::try_new(
        input, keys, calls,
    )?)))
}

pub(crate) fn alias(input: Plan, name: &str) -> Result<Plan> {
    Ok(Arc::new(LogicalPlan::SubqueryAlias(
        SubqueryAlias::try_new(input, name)?,
    )))
}

/// `exprs` named `{prefix}0`, `{prefix}1` and so on.
pub(crate) fn numbered(prefix: &str, exprs: impl IntoIterator<Item = Expr>) -> Vec<Expr> {
    let exprs = exprs.into_iter().enumerate();
    exprs
        .map(|(i, expr)| expr.unalias().alias(format!("{prefix}{i}")))
        .collect()
}

/// Projects `exprs` under the names of `schema`.
pub(crate) fn rename(input: Plan, exprs: Vec<Expr>, schema: &DFSchema) -> Result<Plan> {
    let exprs = exprs
        .into_iter()
        .zip(schema.iter())
        .map(|(expr, (qualifier, field))| match expr.unalias() {
            Expr::Column(c) if c.relation.as_ref() == qualifier && c.name == *field.name() => {
                Expr::Column(c)
            }
            expr => Expr::Alias(Alias::new(expr, qualifier.cloned(), field.name())),
        });
    project(input, exprs.collect())
}

/// Projects `exprs` so that the result can stand in for the plan that had `schema`.
/// Fails if a type changed or a column became nullable, which would make the
/// schemas of that plan's parents untrue.
pub(crate) fn stand_in(input: Plan, exprs: Vec<Expr>, schema: &DFSchema) -> Result<Plan> {
    let plan = rename(input, exprs, schema)?;
    let (new, old) = (plan.schema().fields(), schema.fields());
    let pairs = || new.iter().zip(old);
    if new.len() != old.len() || pairs().any(|(new, old)| new.data_type() != old.data_type()) {
        return internal_err!("a rewrite changed the schema from {old:?} to {new:?}");
    }
    match pairs().find(|(new, old)| new.is_nullable() && !old.is_nullable()) {
        Some((field, _)) => internal_err!("{MADE_NULLABLE} {}", field.name()),
        None => Ok(plan),
    }
}

/// What [`stand_in`] says of a plan that had the right types.
pub(crate) const MADE_NULLABLE: &str = "a rewrite allowed NULLs in";
