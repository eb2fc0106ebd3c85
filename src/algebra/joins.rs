//! Small tools for reading and building joins.

use std::sync::Arc;

use datafusion::common::{DFSchema, NullEquality, Result};
use datafusion::logical_expr::utils::{can_hash, conjunction};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, JoinConstraint, JoinType, LogicalPlan, Operator, binary_expr,
};

use super::expr::{self, conjuncts, operands, side_by_side};
use super::expr::{is_within, qualified};
use super::plan::Plan;

/// The conjuncts of a join's condition, its keys included, with their columns [`qualified`].
pub(crate) fn condition(join: &Join) -> Vec<Expr> {
    let pairs = keys(join).into_iter();
    let equalities = pairs.map(|[left, right]| equal(left, right, join.null_equality));
    equalities.chain(residual(join)).collect()
}

/// The left and right key of each pair, with their columns [`qualified`].
pub(crate) fn keys(join: &Join) -> Vec<[Expr; 2]> {
    let over =
        |key: &Expr, input: &Plan| qualified(key, input.schema()).unwrap_or_else(|_| key.clone());
    let pairs = join.on.iter();
    pairs
        .map(|(l, r)| [over(l, &join.left), over(r, &join.right)])
        .collect()
}

/// The conjuncts of a join's filter, with their columns [`qualified`].
pub(crate) fn residual(join: &Join) -> Vec<Expr> {
    let Some(filter) = &join.filter else {
        return vec![];
    };
    let own = [&join.left, &join.right].map(|input| expr::columns(input.schema()));
    conjuncts(&in_filter(join, filter, [&own[0], &own[1]]).unwrap_or_else(|_| filter.clone()))
}

/// `filter`, which is over both inputs of `join`, with each column replaced by the expression
/// at its position in the `values` of its input. The inputs of a semi join may have namesakes,
/// so a column belongs to the one that names it exactly, if either does.
pub(crate) fn in_filter(join: &Join, filter: &Expr, values: [&[Expr]; 2]) -> Result<Expr> {
    let schemas = [join.left.schema(), join.right.schema()];
    expr::replace(filter, |node| {
        let has = |side: &usize| expr::position(node, schemas[*side]).is_some();
        let exact = (0..2)
            .filter(has)
            .find(|side| is_within(node, schemas[*side]));
        let side = exact.or_else(|| (0..2).find(has));
        Ok(side.and_then(|side| {
            values[side]
                .get(expr::position(node, schemas[side])?)
                .cloned()
        }))
    })
}

/// The input that column `index` of a join's output comes from, and its position there.
/// A mark comes from neither.
pub(crate) fn source_of(join: &Join, index: usize) -> Option<(usize, usize)> {
    let (roles, mut rest) = (Role::of(join.join_type), index);
    for (side, input) in [&join.left, &join.right].into_iter().enumerate() {
        let width = if roles[side].returned {
            input.schema().fields().len()
        } else {
            0
        };
        match rest.checked_sub(width) {
            None => return Some((side, rest)),
            Some(after) => rest = after,
        }
    }
    None
}

/// `expr`, which is over a join's output, over input `side`, if all its columns come from there.
pub(crate) fn on_side(join: &Join, expr: &Expr, side: usize) -> Option<Expr> {
    let input = [&join.left, &join.right][side].schema();
    let mut is_foreign = !expr.any_column_refs();
    let lowered = expr::replace(expr, |node| {
        let source = expr::position(node, &join.schema).and_then(|index| source_of(join, index));
        let own = source.filter(|(from, _)| *from == side);
        is_foreign |=
            own.is_none() && matches!(node, Expr::Column(_) | Expr::OuterReferenceColumn(..));
        Ok(own.map(|(_, index)| Expr::from(input.qualified_field(index))))
    });
    lowered.ok().filter(|_| !is_foreign)
}

pub(crate) fn is_inner(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Join(join) if join.join_type == JoinType::Inner)
}

/// Whether `plan` is a join that adds a column to say which rows found a partner.
pub(crate) fn is_mark(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Join(join) if matches!(join.join_type, JoinType::LeftMark | JoinType::RightMark))
}

/// The test that a join with these `nulls` applies to a pair of keys.
pub(crate) fn equal(left: Expr, right: Expr, nulls: NullEquality) -> Expr {
    binary_expr(left, key_operator(nulls), right)
}

pub(crate) fn key_operator(nulls: NullEquality) -> Operator {
    match nulls {
        NullEquality::NullEqualsNothing => Operator::Eq,
        NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
    }
}

/// The columns that a join's condition can use.
pub(crate) fn both_sides(join: &Join) -> Result<DFSchema> {
    side_by_side([join.left.schema().as_ref(), join.right.schema().as_ref()])
}

/// The left and right key, if `conjunct` applies `equals` to one value from each side.
pub(crate) fn key_pair<'a>(
    conjunct: &'a Expr,
    equals: Operator,
    left: &DFSchema,
    right: &DFSchema,
) -> Option<(&'a Expr, &'a Expr)> {
    let (a, b) = operands(conjunct, equals)?;
    let mut pairs = [(a, b), (b, a)].into_iter();
    let (l, r) = pairs.find(|(l, r)| is_within(l, left) && is_within(r, right))?;
    let data_type = l.get_type(left).ok()?;
    (can_hash(&data_type) && data_type == r.get_type(right).ok()?).then_some((l, r))
}

/// Joins on `condition`. Its equalities become hash keys: the plain ones if there
/// are any, since a join has one way to compare NULLs, and else the null-safe ones.
pub(crate) fn join(left: Plan, right: Plan, kind: JoinType, condition: Vec<Expr>) -> Result<Plan> {
    let pair = |conjunct: &Expr, nulls| {
        let (l, r) = key_pair(conjunct, key_operator(nulls), left.schema(), right.schema())?;
        Some((l.clone(), r.clone()))
    };
    let nulls = [
        NullEquality::NullEqualsNothing,
        NullEquality::NullEqualsNull,
    ]
    .into_iter()
    .find(|nulls| {
        condition
            .iter()
            .any(|conjunct| pair(conjunct, *nulls).is_some())
    })
    .unwrap_or(NullEquality::NullEqualsNothing);
    let (mut on, mut rest) = (vec![], vec![]);
    for conjunct in condition {
        match pair(&conjunct, nulls) {
            Some(keys) => drop(expr::intern(&mut on, keys)),
            None => rest.push(conjunct),
        }
    }
    let rest = conjunction(rest);
    let join = Join::try_new(
        left,
        right,
        on,
        rest,
        kind,
        JoinConstraint::On,
        nulls,
        false,
    )?;
    Ok(Arc::new(LogicalPlan::Join(join)))
}

/// A join like `original` over other inputs, with `rewrite` applied to its condition.
pub(crate) fn rejoin(
    original: &Join,
    left: Plan,
    right: Plan,
    mut rewrite: impl FnMut(&Expr) -> Result<Expr>,
) -> Result<Plan> {
    let (mut on, mut rest) = (vec![], vec![]);
    for (l, r) in &original.on {
        let (l, r) = (rewrite(l)?, rewrite(r)?);
        // `eliminate_cross_join` would drop a key that has no column.
        match original.null_aware || (l.any_column_refs() && r.any_column_refs()) {
            true => on.push((l, r)),
            false => rest.push(equal(l, r, original.null_equality)),
        }
    }
    rest.extend(original.filter.as_ref().map(rewrite).transpose()?);
    Ok(Arc::new(LogicalPlan::Join(Join::try_new(
        left,
        right,
        on,
        conjunction(rest),
        original.join_type,
        JoinConstraint::On,
        original.null_equality,
        original.null_aware,
    )?)))
}

/// What a join does with the rows of one input.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Role {
    /// Its columns are in the output. Otherwise it only filters the other input.
    pub returned: bool,
    /// Each of its rows is in the output at least once.
    pub preserved: bool,
    /// The output may have NULLs in place of one of its rows.
    pub padded: bool,
}

impl Role {
    /// The roles of the left and the right input.
    pub fn of(kind: JoinType) -> [Self; 2] {
        use JoinType::*;
        [kind, kind.swap()].map(|kind| Self {
            returned: !matches!(kind, RightSemi | RightAnti | RightMark),
            preserved: matches!(kind, Left | Full | LeftMark),
            padded: matches!(kind, Right | Full),
        })
    }
}

/// Whether the rows of input `side` that find no partner have no effect on the join.
pub(crate) fn ignores_unmatched(join: &Join, side: usize) -> bool {
    let role = Role::of(join.join_type)[side];
    let is_anti = matches!(join.join_type, JoinType::LeftAnti | JoinType::RightAnti);
    // A NULL on either side of a null-aware join matters although it matches nothing.
    !(role.preserved || (is_anti && role.returned) || join.null_aware)
}
