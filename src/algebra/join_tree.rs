//! Sees a tree of joins through the projections and aliases inside it.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{DFSchema, Result, TableReference};
use datafusion::logical_expr::{Expr, Join, LogicalPlan};

use super::expr::{self, columns, substitute};
use super::fallible::may_fail;
use super::joins::{self, Role, is_inner};
use super::names::{Label, Names, PREFIX};
use super::nulls::is_strict;
use super::plan::{self, Plan, under_layer};

/// A plan with the projections and aliases between its joins lifted out.
///
/// `root` has only joins and filters above its leaves, and no two leaves share a
/// column name, so an expression means the same anywhere in it.
#[derive(Debug, Clone)]
pub(crate) struct JoinTree {
    pub root: Plan,
    /// The columns of the original plan, as expressions over `root`.
    pub outputs: Vec<Expr>,
}

impl JoinTree {
    pub fn new(plan: &Plan, names: &Names) -> Result<Self> {
        Flattener {
            names,
            taken: Taken::default(),
        }
        .flatten(plan, false)
    }

    fn leaf(root: Plan) -> Self {
        Self {
            outputs: columns(root.schema()),
            root,
        }
    }
}

/// Whether `node`, in a [`JoinTree`], is a leaf: neither a join nor a filter on one.
pub(crate) fn is_leaf(mut node: &LogicalPlan) -> bool {
    while let LogicalPlan::Filter(filter) = node {
        node = &filter.input;
    }
    !matches!(node, LogicalPlan::Join(_))
}

/// The leaves of the tree under `node`, left to right.
pub(crate) fn leaves(node: &Plan) -> Vec<Plan> {
    let (mut leaves, mut pending) = (vec![], vec![Arc::clone(node)]);
    while let Some(node) = pending.pop() {
        match is_leaf(&node) {
            true => leaves.push(node),
            false => pending.extend(plan::inputs(&node).into_iter().rev()),
        }
    }
    leaves
}

/// Keeps `eliminate_cross_join` from rebuilding the tree under `node` left-deep.
///
/// That rule stops at a projection, and `optimize_projections` keeps one that changes
/// the order of columns. It costs nothing: a hash join takes it over.
#[recursive::recursive]
pub(crate) fn fenced(node: &Plan) -> Result<Plan> {
    let input = |input: &Plan| {
        let input = fenced(input)?;
        if !(is_inner(node) && is_inner(&input)) {
            return Ok(input);
        }
        let reversed = columns(input.schema()).into_iter().rev().collect();
        plan::project(input, reversed)
    };
    match node.as_ref() {
        _ if is_leaf(node) => Ok(Arc::clone(node)),
        LogicalPlan::Filter(filter) => {
            plan::filter(input(&filter.input)?, vec![filter.predicate.clone()])
        }
        LogicalPlan::Join(join) => {
            joins::rejoin(join, input(&join.left)?, input(&join.right)?, |e| {
                Ok(e.clone())
            })
        }
        _ => Ok(Arc::clone(node)),
    }
}

/// The first node of `plan` that is no projection, filter or plain alias.
pub(crate) fn core(mut plan: &LogicalPlan) -> &LogicalPlan {
    while let Some(input) = under_layer(plan).filter(|_| !Label::Partial.is_on(plan)) {
        plan = input;
    }
    plan
}

struct Flattener<'a> {
    names: &'a Names,
    taken: Taken,
}

impl Flattener<'_> {
    /// With `padded`, an outer join above may put NULLs in place of this plan's
    /// columns, so only expressions that safely turn NULL with them can be lifted.
    #[recursive::recursive]
    fn flatten(&mut self, plan: &Plan, padded: bool) -> Result<JoinTree> {
        if !matches!(core(plan), LogicalPlan::Join(_)) {
            return self.leaf(plan);
        }
        match plan.as_ref() {
            LogicalPlan::SubqueryAlias(alias) => self.flatten(&alias.input, padded),
            LogicalPlan::Filter(filter) => {
                let JoinTree { root, outputs } = self.flatten(&filter.input, padded)?;
                let predicate = substitute(&filter.predicate, filter.input.schema(), &outputs)?;
                Ok(JoinTree {
                    root: plan::filter(root, vec![predicate])?,
                    outputs,
                })
            }
            LogicalPlan::Projection(projection) => {
                let stays = |expr: &Expr| {
                    expr.is_volatile()
                        || (padded
                            && (!is_strict(expr) || may_fail(expr, projection.input.schema())))
                };
                if projection.expr.iter().any(stays) {
                    return self.leaf(plan);
                }
                let input = self.flatten(&projection.input, padded)?;
                let inline = |expr: &Expr| {
                    substitute(
                        &expr.clone().unalias(),
                        projection.input.schema(),
                        &input.outputs,
                    )
                };
                let outputs = projection
                    .expr
                    .iter()
                    .map(inline)
                    .collect::<Result<Vec<_>>>()?;
                if outputs.iter().any(expr::is_large) {
                    return self.leaf(plan);
                }
                Ok(JoinTree {
                    root: input.root,
                    outputs,
                })
            }
            LogicalPlan::Join(join) => {
                let [left_role, right_role] = Role::of(join.join_type);
                // The key of a null-aware join must not become a constant.
                let mut side = |input, role: Role| match role.returned {
                    true => self.flatten(input, padded || role.padded || join.null_aware),
                    false => self.leaf(input),
                };
                let (left, right) = (side(&join.left, left_role)?, side(&join.right, right_role)?);
                let root = rejoined(join, &left, &right)?;
                let mut outputs = match (left_role.returned, right_role.returned) {
                    (true, true) => [left.outputs, right.outputs].concat(),
                    (true, false) => left.outputs,
                    (false, _) => right.outputs,
                };
                if outputs.len() < join.schema.fields().len() {
                    let mark = root.schema().iter().last();
                    outputs.extend(mark.map(Expr::from));
                }
                Ok(JoinTree { root, outputs })
            }
            _ => self.leaf(plan),
        }
    }

    fn leaf(&mut self, plan: &Plan) -> Result<JoinTree> {
        let leaf = match self.taken.clashes(plan.schema()) {
            true => self.names.disguise(plan, Label::Table)?,
            false => Arc::clone(plan),
        };
        self.taken.add(leaf.schema());
        Ok(JoinTree::leaf(leaf))
    }
}

/// `join` over the flattened forms of its inputs.
fn rejoined(join: &Join, left: &JoinTree, right: &JoinTree) -> Result<Plan> {
    let mut restated = join.clone();
    for (l, r) in &mut restated.on {
        *l = substitute(l, join.left.schema(), &left.outputs)?;
        *r = substitute(r, join.right.schema(), &right.outputs)?;
    }
    if let Some(filter) = &mut restated.filter {
        *filter = joins::in_filter(join, filter, [&left.outputs, &right.outputs])?;
    }
    let (left, right) = (Arc::clone(&left.root), Arc::clone(&right.root));
    joins::rejoin(&restated, left, right, |expr| Ok(expr.clone()))
}

/// The column names of the leaves so far, each with the tables that have it.
#[derive(Default)]
struct Taken(HashMap<String, Vec<Option<String>>>);

impl Taken {
    /// An unqualified name clashes with any column of that name, and a generated one
    /// could clash with what a rule is about to generate.
    fn clashes(&self, schema: &DFSchema) -> bool {
        schema.iter().any(|(qualifier, field)| {
            let mut owners = self.0.get(field.name()).into_iter().flatten();
            match qualifier.map(TableReference::table) {
                Some(table) => {
                    owners.any(|owner| owner.as_ref().is_none_or(|owner| owner == table))
                }
                None => owners.next().is_some() || looks_generated(field.name()),
            }
        })
    }

    fn add(&mut self, schema: &DFSchema) {
        for (qualifier, field) in schema.iter() {
            let owners = self.0.entry(field.name().clone()).or_default();
            owners.push(qualifier.map(|qualifier| qualifier.table().to_owned()));
        }
    }
}

/// Whether `name` has the crate's prefix, or is like a partial aggregate's `k3_0` and `a3_0`.
fn looks_generated(name: &str) -> bool {
    let number = name.strip_prefix(['k', 'a']);
    name.starts_with(PREFIX)
        || number.is_some_and(|number| {
            number.contains('_') && number.chars().all(|c| c.is_ascii_digit() || c == '_')
        })
}
