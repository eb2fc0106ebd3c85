//! Small tools for expressions.

use std::any::{Any, TypeId};
use std::collections::HashSet;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result, ScalarValue};
use datafusion::functions::all_default_functions;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Case, Expr, ExprSchemable, Operator, ScalarUDF, Subquery, cast, lit,
};

/// Whether `test` holds for `expr` or any expression inside it.
pub(crate) fn any(expr: &Expr, mut test: impl FnMut(&Expr) -> bool) -> bool {
    expr.exists(|node| Ok(test(node))).unwrap_or(true)
}

/// Calls `visit` on `expr` and each expression inside it, parents first.
pub(crate) fn for_each<'a>(expr: &'a Expr, mut visit: impl FnMut(&'a Expr)) {
    let _ = expr.apply(|node| {
        visit(node);
        Ok(TreeNodeRecursion::Continue)
    });
}

/// Whether `expr` is too large to inline. A chain of projections can double it at each step.
pub(crate) fn is_large(expr: &Expr) -> bool {
    size(expr) > 200
}

/// The number of nodes in `expr`.
pub(crate) fn size(expr: &Expr) -> usize {
    let mut nodes = 0;
    for_each(expr, |_| nodes += 1);
    nodes
}

/// The operands of `expr`.
pub(crate) fn children(expr: &Expr) -> Vec<&Expr> {
    let mut children = vec![];
    let _ = expr.apply_children(|child| {
        children.push(child);
        Ok(TreeNodeRecursion::Continue)
    });
    children
}

/// The top operator of `expr` over other `operands`, given in the order of [`children`].
pub(crate) fn with_operands(expr: &Expr, operands: Vec<Expr>) -> Result<Expr> {
    let mut operands = operands.into_iter();
    let swap = |old| Ok(Transformed::yes(operands.next().unwrap_or(old)));
    Ok(expr.clone().map_children(swap)?.data)
}

/// Replaces the outermost expressions for which `with` gives a value.
pub(crate) fn replace(
    expr: &Expr,
    mut with: impl FnMut(&Expr) -> Result<Option<Expr>>,
) -> Result<Expr> {
    let replaced = expr.clone().transform_down(|node| {
        Ok(match with(&node)? {
            Some(new) => Transformed::new(new, true, TreeNodeRecursion::Jump),
            None => Transformed::no(node),
        })
    })?;
    Ok(replaced.data)
}

/// Replaces each column of `schema` by the expression at its position in `values`.
pub(crate) fn substitute(expr: &Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    replace(expr, |node| {
        let index = position(node, schema);
        Ok(index.and_then(|index| values.get(index)).cloned())
    })
}

/// [`substitute`] for an expression that a node outputs, which loses its aliases.
pub(crate) fn inline(expr: &Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    substitute(
        &expr.clone().unalias().unalias_nested().data,
        schema,
        values,
    )
}

/// Where `expr` stands in `schema`, if it is one of its columns. `schema` must be all that
/// `expr` can refer to, since a bare name also finds the only qualified column of that name.
pub(crate) fn position(expr: &Expr, schema: &DFSchema) -> Option<usize> {
    let column = expr.try_as_col()?;
    exact_position(column, schema).or_else(|| {
        let fields = schema.fields().iter().enumerate();
        let mut namesakes = fields.filter(|(_, field)| *field.name() == column.name);
        let (index, _) = namesakes.next()?;
        (column.relation.is_none() && namesakes.next().is_none()).then_some(index)
    })
}

/// The column of `schema` that has both the name and the table, or the lack of one, of `column`.
fn exact_position(column: &Column, schema: &DFSchema) -> Option<usize> {
    match column.relation {
        Some(_) => schema.maybe_index_of_column(column),
        None => (schema.iter()).position(|(table, f)| table.is_none() && *f.name() == column.name),
    }
}

/// `expr`, which is over `schema`, with each column named just as `schema` names it.
pub(crate) fn qualified(expr: &Expr, schema: &DFSchema) -> Result<Expr> {
    replace(expr, |node| {
        Ok(position(node, schema).map(|index| Expr::from(schema.qualified_field(index))))
    })
}

/// Every column of `schema`, as an expression.
pub(crate) fn columns(schema: &DFSchema) -> Vec<Expr> {
    schema.iter().map(Expr::from).collect()
}

/// The columns of several schemas, in order.
pub(crate) fn side_by_side<'a>(
    schemas: impl IntoIterator<Item = &'a DFSchema>,
) -> Result<DFSchema> {
    let fields = schemas.into_iter().flat_map(DFSchema::iter);
    let fields = fields.map(|(qualifier, field)| (qualifier.cloned(), Arc::clone(field)));
    DFSchema::new_with_metadata(fields.collect(), Default::default())
}

/// An unqualified column whose name is taken as it is, not parsed.
pub(crate) fn named(name: impl Into<String>) -> Expr {
    Expr::Column(Column::new_unqualified(name))
}

/// Whether `expr` could use any column of `schema`.
pub(crate) fn uses(expr: &Expr, schema: &DFSchema) -> bool {
    any(expr, |node| position(node, schema).is_some())
}

/// Whether `expr` surely uses columns of `schema`, and no others. A bare name does not
/// count for a qualified column, since it may mean a column of another input.
pub(crate) fn is_within(expr: &Expr, schema: &DFSchema) -> bool {
    let foreign = |node: &Expr| match node {
        Expr::Column(column) => exact_position(column, schema).is_none(),
        Expr::OuterReferenceColumn(..) => true,
        _ => false,
    };
    expr.any_column_refs() && !any(expr, foreign)
}

/// The subquery that `expr` itself is or tests.
pub(crate) fn subquery(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::ScalarSubquery(subquery) => Some(subquery),
        Expr::Exists(exists) => Some(&exists.subquery),
        Expr::InSubquery(test) => Some(&test.subquery),
        Expr::SetComparison(test) => Some(&test.subquery),
        _ => None,
    }
}

/// The conjuncts of a predicate.
pub(crate) fn conjuncts(predicate: &Expr) -> Vec<Expr> {
    split_conjunction(predicate).into_iter().cloned().collect()
}

/// The two sides of `expr`, if it applies `operator`.
pub(crate) fn operands(expr: &Expr, operator: Operator) -> Option<(&Expr, &Expr)> {
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if *op == operator => Some((left, right)),
        _ => None,
    }
}

/// Whether `op` compares two values.
pub(crate) fn is_comparison(op: Operator) -> bool {
    use Operator::*;
    matches!(
        op,
        Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom
    )
}

/// `CASE WHEN condition THEN then ELSE otherwise END`.
pub(crate) fn case(condition: Expr, then: Expr, otherwise: Option<Expr>) -> Expr {
    let arms = vec![(Box::new(condition), Box::new(then))];
    Expr::Case(Case::new(None, arms, otherwise.map(Box::new)))
}

/// `coalesce(value, fallback)`, in the form that DataFusion executes.
pub(crate) fn or_else(value: Expr, fallback: Expr) -> Expr {
    case(value.clone().is_not_null(), value, Some(fallback))
}

/// A NULL of the given type.
pub(crate) fn null(data_type: &DataType) -> Result<Expr> {
    ScalarValue::try_from(data_type).map(lit)
}

/// `expr` as a value of type `to`.
pub(crate) fn cast_to(expr: Expr, to: &DataType, schema: &DFSchema) -> Result<Expr> {
    Ok(match expr.get_type(schema)? == *to {
        true => expr,
        false => cast(expr, to.clone()),
    })
}

/// The position of `item` in `items`, where it is added if it is new.
pub(crate) fn intern<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items
        .iter()
        .position(|old| *old == item)
        .unwrap_or_else(|| {
            items.push(item);
            items.len() - 1
        })
}

/// Whether `function` is one of DataFusion's own, judged by its implementation.
pub(crate) fn is_builtin(function: &ScalarUDF) -> bool {
    fn implementation(function: &ScalarUDF) -> TypeId {
        (function.inner().as_ref() as &dyn Any).type_id()
    }
    static BUILTIN: LazyLock<HashSet<TypeId>> = LazyLock::new(|| {
        all_default_functions()
            .iter()
            .map(|f| implementation(f))
            .collect()
    });
    BUILTIN.contains(&implementation(function))
}
