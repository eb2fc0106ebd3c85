//! Carries what is known of one input of a join over to the other, through its condition.

use datafusion::common::DFSchema;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Join, Operator, binary_expr, try_cast,
};

use crate::algebra::expr::{self, is_within};
use crate::algebra::fallible::{is_lossless, may_fail};
use crate::algebra::joins::{both_sides, key_operator, keys, residual};

/// What the facts `known` of one input say about its partners in the input `target`.
pub(super) fn restate(join: &Join, target: usize, known: &[Expr]) -> Vec<Expr> {
    let inputs = [&join.left, &join.right];
    if known.is_empty() {
        return vec![];
    }
    let (from, to) = (inputs[1 - target].schema(), inputs[target].schema());
    let key = |pair: [Expr; 2]| {
        Link::new(
            &pair[target],
            key_operator(join.null_equality),
            &pair[1 - target],
            from,
            to,
        )
    };
    let mut links: Vec<_> = keys(join).into_iter().filter_map(key).collect();
    // Inputs that share a column name leave it unclear whose column a filter means.
    if both_sides(join).is_ok() {
        links.extend(
            residual(join)
                .iter()
                .filter_map(|c| Link::of_conjunct(c, from, to)),
        );
    }
    let mut equal = vec![];
    for link in links
        .iter()
        .filter(|l| matches!(l.op, Operator::Eq | Operator::IsNotDistinctFrom))
    {
        equal.push((link.from.clone(), link.to.clone()));
        // A value that equals a widened one fits the narrow type.
        if let Some(narrow) = before_cast(&link.from, from)
            && let Ok(data_type) = narrow.get_type(from)
        {
            equal.push((narrow.clone(), try_cast(link.to.clone(), data_type)));
        }
    }
    let mut derived = vec![];
    // The join drops NULL keys at less cost than a filter would.
    for fact in known
        .iter()
        .filter(|fact| !matches!(fact, Expr::IsNotNull(_)))
    {
        // A fact that was narrowed once would gain two more casts on each trip across the joins.
        let is_narrowing = |expr: &Expr| matches!(expr, Expr::TryCast(_));
        let (was_narrowed, mut is_complete) = (expr::any(fact, is_narrowing), true);
        let restated = expr::replace(fact, |node| {
            let found = equal
                .iter()
                .find(|(old, new)| old == node && !(was_narrowed && is_narrowing(new)));
            is_complete &= found.is_some() || !matches!(node, Expr::Column(_));
            Ok(found.map(|(_, new)| new.clone()))
        });
        derived.extend(restated.ok().filter(|_| is_complete));
        derived.extend(links.iter().filter_map(|link| link.chain(fact, from)));
    }
    derived
}

/// A conjunct `to <op> from` that compares a value of each input.
struct Link {
    to: Expr,
    op: Operator,
    from: Expr,
}

impl Link {
    fn of_conjunct(conjunct: &Expr, from: &DFSchema, to: &DFSchema) -> Option<Self> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = conjunct else {
            return None;
        };
        Self::new(left, *op, right, from, to)
            .or_else(|| Self::new(right, op.swap()?, left, from, to))
    }

    fn new(
        target: &Expr,
        op: Operator,
        source: &Expr,
        from: &DFSchema,
        to: &DFSchema,
    ) -> Option<Self> {
        let data_type = target.get_type(to).ok()?;
        let is_exact = !data_type.is_floating()
            && !data_type.is_nested()
            && data_type == source.get_type(from).ok()?;
        (is_exact && is_within(target, to) && is_within(source, from) && !may_fail(target, to))
            .then(|| Self {
                to: target.clone(),
                op,
                from: source.clone(),
            })
    }

    /// From `to < from` and `from < 10`, `to < 10`.
    fn chain(&self, fact: &Expr, schema: &DFSchema) -> Option<Expr> {
        use Operator::*;
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = fact else {
            return None;
        };
        let is_about = **left == self.from || before_cast(&self.from, schema) == Some(left);
        let bound = right.as_literal().filter(|_| is_about)?;
        let op = match (self.op, op) {
            (LtEq, LtEq | Eq) => LtEq,
            (Lt | LtEq, Lt | LtEq | Eq) => Lt,
            (GtEq, GtEq | Eq) => GtEq,
            (Gt | GtEq, Gt | GtEq | Eq) => Gt,
            _ => return None,
        };
        let bound = bound.cast_to(&self.from.get_type(schema).ok()?).ok()?;
        Some(binary_expr(self.to.clone(), op, Expr::Literal(bound, None)))
    }
}

/// The operand of `expr`, if that is a lossless cast.
fn before_cast<'a>(expr: &'a Expr, schema: &DFSchema) -> Option<&'a Expr> {
    let Expr::Cast(cast) = expr else {
        return None;
    };
    is_lossless(&cast.expr.get_type(schema).ok()?, cast.field.data_type()).then_some(&cast.expr)
}
