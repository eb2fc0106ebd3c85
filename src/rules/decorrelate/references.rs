//! Finds and replaces references to outer queries.
//!
//! A reference names a column of the nearest query around it that has one. DataFusion's own list
//! for a subquery leaves out the references of the subqueries inside it, so it is not used here.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, LogicalPlan, Operator, Subquery, binary_expr,
};

use crate::algebra::expr::{self, children, subquery, substitute, with_operands};
use crate::algebra::plan::{Plan, any_expr, inputs, with_inputs};

/// Outer columns, in a fixed order.
pub(super) type References = BTreeMap<Column, FieldRef>;

/// What to put in place of each outer column.
pub(super) type Bindings = BTreeMap<Column, Expr>;

/// Whether `schema` has `column`. A bare name does not match a namesake that has a table.
pub(super) fn defines(schema: &DFSchema, column: &Column) -> bool {
    schema.iter().any(|(table, field)| {
        *field.name() == column.name
            && match (table, &column.relation) {
                (Some(own), Some(named)) => own.resolved_eq(named),
                (own, named) => own.is_none() && named.is_none(),
            }
    })
}

/// Whether the subqueries of `node` find `column` in its inputs.
fn is_in_scope(node: &LogicalPlan, column: &Column) -> bool {
    (node.inputs().iter()).any(|input| defines(input.schema(), column))
}

/// The columns that `plan` takes from queries around it.
#[recursive::recursive]
pub(super) fn of_plan(plan: &LogicalPlan) -> References {
    let mut found = References::new();
    any_expr(plan, |expr| {
        if let Expr::OuterReferenceColumn(field, column) = expr {
            found.insert(column.clone(), Arc::clone(field));
        } else if let Some(nested) = subquery(expr) {
            let nested = of_plan(&nested.subquery).into_iter();
            found.extend(nested.filter(|(column, _)| !is_in_scope(plan, column)));
        }
        false
    });
    for (index, input) in plan.inputs().into_iter().enumerate() {
        let below = of_plan(input).into_iter();
        found.extend(below.filter(|(column, _)| !is_lateral_in(plan, index, column)));
    }
    found
}

/// The outer columns in `exprs`, and the columns that their subqueries refer to.
pub(super) fn of_exprs<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> References {
    let mut found = References::new();
    for expr in exprs {
        expr::for_each(expr, |node| {
            if let Expr::OuterReferenceColumn(field, column) = node {
                found.insert(column.clone(), Arc::clone(field));
            } else if let Some(nested) = subquery(node) {
                found.extend(of_plan(&nested.subquery));
            }
        });
    }
    found
}

/// The columns that `expr` uses, itself or through its subqueries.
pub(super) fn used_columns(expr: &Expr) -> Vec<Column> {
    let own = expr.column_refs().into_iter().cloned();
    own.chain(of_exprs([expr]).into_keys()).collect()
}

pub(super) fn is_correlated(plan: &LogicalPlan) -> bool {
    !of_plan(plan).is_empty()
}

/// Whether the right input of `join` refers to the left one.
pub(super) fn is_lateral(join: &Join) -> bool {
    let mut references = of_plan(&join.right).into_keys();
    references.any(|column| sees_left(join, &column))
}

/// Whether input `index` of `node` finds `column` in the input beside it.
fn is_lateral_in(node: &LogicalPlan, index: usize, column: &Column) -> bool {
    matches!(node, LogicalPlan::Join(join) if index == 1 && sees_left(join, column))
}

/// The SQL planner marks a `LATERAL` input, unless only subqueries inside it refer outwards.
fn sees_left(join: &Join, column: &Column) -> bool {
    defines(join.left.schema(), column)
        && (is_marked(&join.right) || join.right.all_out_ref_exprs().is_empty())
}

#[recursive::recursive]
fn is_marked(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Subquery(_) => true,
        LogicalPlan::Join(_) | LogicalPlan::SubqueryAlias(_) => {
            plan.inputs().into_iter().any(is_marked)
        }
        _ => false,
    }
}

pub(super) fn as_exprs(references: &References) -> Vec<Expr> {
    let references = references.clone().into_iter();
    references
        .map(|(column, field)| Expr::OuterReferenceColumn(field, column))
        .collect()
}

/// The tests that `tags` are the values of the `outer` columns, even where those are NULL.
pub(super) fn equated(tags: Vec<Expr>, outer: &References) -> Vec<Expr> {
    let pairs = tags.into_iter().zip(as_exprs(outer)).zip(outer.values());
    let equate = |((tag, column), field): ((Expr, Expr), &FieldRef)| match field.is_nullable() {
        true => binary_expr(tag, Operator::IsNotDistinctFrom, column),
        false => tag.eq(column),
    };
    pairs.map(equate).collect()
}

/// `plan` as a subquery, for an expression or a `LATERAL` input.
pub(super) fn enclose(plan: Plan) -> Subquery {
    Subquery {
        outer_ref_columns: as_exprs(&of_plan(&plan)),
        subquery: plan,
        spans: Default::default(),
    }
}

/// `expr` with `rewrite` applied to the plan of each of its subqueries.
pub(super) fn map_subqueries(
    expr: Expr,
    mut rewrite: impl FnMut(&Expr, &Plan) -> Result<Option<Plan>>,
) -> Result<Transformed<Expr>> {
    expr.transform_up(|mut node| {
        let new = match subquery(&node) {
            Some(old) => rewrite(&node, &old.subquery)?.map(enclose),
            None => None,
        };
        match (&mut node, new) {
            (Expr::ScalarSubquery(old), Some(new)) => *old = new,
            (Expr::Exists(test), Some(new)) => test.subquery = new,
            (Expr::InSubquery(test), Some(new)) => test.subquery = new,
            (Expr::SetComparison(test), Some(new)) => test.subquery = new,
            _ => return Ok(Transformed::no(node)),
        }
        Ok(Transformed::yes(node))
    })
}

/// `expr`, which is over `schema`, as a subquery would write it.
pub(super) fn from_inside(expr: &Expr, schema: &DFSchema) -> Result<Expr> {
    expr::replace(expr, |node| {
        let Expr::Column(column) = node else {
            return Ok(None);
        };
        let field = node.to_field(schema)?.1;
        Ok(Some(Expr::OuterReferenceColumn(field, column.clone())))
    })
}

/// `plan` with its outer columns replaced by expressions of other outer columns. Every
/// node keeps its names.
#[recursive::recursive]
pub(super) fn rebind(plan: &Plan, bindings: &Bindings) -> Result<Plan> {
    if !of_plan(plan).keys().any(|c| bindings.contains_key(c)) {
        return Ok(Arc::clone(plan));
    }
    let without = |is_hidden: &dyn Fn(&Column) -> bool| {
        let mut visible = bindings.clone();
        visible.retain(|column, _| !is_hidden(column));
        visible
    };
    let below = inputs(plan)
        .into_iter()
        .enumerate()
        .map(|(index, input)| rebind(&input, &without(&|c| is_lateral_in(plan, index, c))));
    let node = with_inputs(plan, below.collect::<Result<_>>()?)?;
    let nested = without(&|column| is_in_scope(plan, column));
    map_exprs(&node, |expr| replace(expr, bindings, &nested))
}

/// The node `plan` with `rewrite` applied to its expressions, which keep their names.
pub(super) fn map_exprs(plan: &Plan, rewrite: impl Fn(&Expr) -> Result<Expr>) -> Result<Plan> {
    let names = NamePreserver::new(plan);
    let is_output = !matches!(plan.as_ref(), LogicalPlan::Sort(_) | LogicalPlan::Values(_));
    let named = |expr: &Expr| {
        let new = rewrite(expr)?;
        Ok(match is_output {
            true => names.save(expr).restore(new),
            false => new,
        })
    };
    let mapped = LogicalPlan::clone(plan).map_expressions(|expr| {
        let new = match expr {
            Expr::GroupingSet(_) => {
                let keys = children(&expr).into_iter().map(named);
                with_operands(&expr, keys.collect::<Result<_>>()?)?
            }
            _ => named(&expr)?,
        };
        Ok(Transformed::yes(new))
    })?;
    Ok(Arc::new(mapped.data))
}

/// `expr` with `own` bindings for its outer columns, and `nested` ones for its subqueries'.
pub(super) fn replace(expr: &Expr, own: &Bindings, nested: &Bindings) -> Result<Expr> {
    let rebound = map_subqueries(expr.clone(), |_, plan| rebind(plan, nested).map(Some))?;
    expr::replace(&rebound.data, |node| match node {
        Expr::OuterReferenceColumn(_, column) => Ok(own.get(column).cloned()),
        _ => Ok(None),
    })
}

/// Columns as subqueries name them, and the values over `schema` that they now are.
pub(super) struct Renaming<'a> {
    pub bindings: Bindings,
    pub schema: &'a DFSchema,
}

impl Renaming<'_> {
    /// The bindings of the `wanted` columns, as a subquery would write them.
    fn for_subqueries(&self, wanted: &References) -> Result<Bindings> {
        let found = wanted.keys().filter_map(|c| self.bindings.get_key_value(c));
        found
            .map(|(column, value)| Ok((column.clone(), from_inside(value, self.schema)?)))
            .collect()
    }

    /// `expr` with the values in place of its outer columns.
    pub fn expr(&self, expr: &Expr) -> Result<Expr> {
        let nested = self.for_subqueries(&of_exprs([expr]))?;
        replace(expr, &self.bindings, &nested)
    }

    /// The subquery `plan`, referring to the values.
    pub fn plan(&self, plan: &Plan) -> Result<Plan> {
        rebind(plan, &self.for_subqueries(&of_plan(plan))?)
    }
}

/// The columns of `old` as `values`, which are over `new`.
pub(super) struct Substitution<'a> {
    pub old: &'a DFSchema,
    pub values: &'a [Expr],
    pub new: &'a DFSchema,
}

impl Substitution<'_> {
    fn renaming(&self, wanted: References) -> Renaming<'_> {
        let bind = |column: Column| {
            let index = self.old.maybe_index_of_column(&column)?;
            let value = self.values.get(index)?.clone();
            defines(self.old, &column).then_some((column, value))
        };
        Renaming {
            bindings: wanted.into_keys().filter_map(bind).collect(),
            schema: self.new,
        }
    }

    /// `expr` over the new columns, without its aliases.
    pub fn expr(&self, expr: &Expr) -> Result<Expr> {
        let bare = expr.clone().unalias().unalias_nested().data;
        let rebound = map_subqueries(bare, |_, plan| self.plan(plan).map(Some))?;
        substitute(&rebound.data, self.old, self.values)
    }

    pub fn exprs<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    /// The subquery `plan`, referring to the new columns.
    pub fn plan(&self, plan: &Plan) -> Result<Plan> {
        self.renaming(of_plan(plan)).plan(plan)
    }
}
