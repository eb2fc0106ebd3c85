//! The canonical form of expressions.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, Operator, binary_expr};
use datafusion::prelude::{SessionContext, col, lit};
use datafusion_eager::normalize;

use super::campaign::seeds;
use super::dice::Dice;

const DEFAULT_CASES: u64 = 300;

#[test]
fn the_canonical_form_has_the_same_value_under_three_valued_logic() -> Result<()> {
    let (ctx, (batch, schema)) = (SessionContext::new(), rows()?);
    let evaluate = |expr: &Expr| {
        let physical = ctx.create_physical_expr(expr.clone(), &schema)?;
        physical.evaluate(&batch)?.into_array(batch.num_rows())
    };
    let (mut cases, mut changed) = (0, 0);
    for seed in seeds(DEFAULT_CASES) {
        let written = condition(&Dice::new(seed), 3);
        let canonical = normalize(written.clone(), &schema)?;
        assert!(
            evaluate(&written)? == evaluate(&canonical)?,
            "EAGER_SEED={seed}: {written} became {canonical}"
        );
        cases += 1;
        changed += usize::from(canonical != written);
    }
    assert!(
        cases < 20 || changed * 2 > cases,
        "{changed} of {cases} changed"
    );
    Ok(())
}

#[test]
fn the_canonical_form_is_its_own_canonical_form() -> Result<()> {
    let (_, schema) = rows()?;
    for seed in seeds(DEFAULT_CASES) {
        let once = normalize(condition(&Dice::new(seed), 3), &schema)?;
        let twice = normalize(once.clone(), &schema)?;
        assert!(once == twice, "EAGER_SEED={seed}: {once} became {twice}");
    }
    Ok(())
}

#[test]
fn every_spelling_has_one_canonical_form() -> Result<()> {
    let (_, schema) = rows()?;
    for seed in seeds(DEFAULT_CASES) {
        let dice = Dice::new(seed);
        let written = condition(&dice, 3);
        let respelled = respell(&dice, written.clone());
        let a = normalize(written.clone(), &schema)?;
        let b = normalize(respelled.clone(), &schema)?;
        assert!(
            a == b,
            "EAGER_SEED={seed}:\n{written}\n  became {a}\n{respelled}\n  became {b}"
        );
    }
    Ok(())
}

/// Mixtures of NULL, integers that overflow, and floats whose sum depends on its grouping.
fn rows() -> Result<(RecordBatch, DFSchema)> {
    fn draw<T: Clone>(dice: &Dice, values: &[Option<T>]) -> Vec<Option<T>> {
        dice.several(400..=400, || dice.pick(values))
    }
    let dice = Dice::new(0);
    let integers = [None, Some(0), Some(1), Some(2), Some(-1), Some(i64::MAX)];
    let floats = [None, Some(1e17), Some(-1e17), Some(1.0), Some(-0.0)];
    let booleans = [None, Some(true), Some(false)];
    let mut columns: Vec<(&str, ArrayRef, bool)> = Vec::new();
    for (integer, float, boolean) in [("a", "x", "p"), ("b", "y", "q"), ("c", "z", "r")] {
        columns.push((
            integer,
            Arc::new(Int64Array::from(draw(&dice, &integers))),
            true,
        ));
        columns.push((
            float,
            Arc::new(Float64Array::from(draw(&dice, &floats))),
            true,
        ));
        columns.push((
            boolean,
            Arc::new(BooleanArray::from(draw(&dice, &booleans))),
            true,
        ));
    }
    let batch = RecordBatch::try_from_iter_with_nullable(columns)?;
    let schema = DFSchema::try_from(batch.schema())?;
    Ok((batch, schema))
}

fn condition(dice: &Dice, depth: usize) -> Expr {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    let deeper = || condition(dice, depth - 1);
    match if depth == 0 {
        dice.between(6..=9)
    } else {
        dice.below(8)
    } {
        0 | 1 => deeper().and(deeper()),
        2 | 3 => deeper().or(deeper()),
        4 => !deeper(),
        5 => deeper().is_null(),
        9 => col(dice.pick(&["p", "q", "r"])),
        _ => {
            let float = dice.chance(0.3);
            let comparison = [
                Eq,
                NotEq,
                Lt,
                LtEq,
                Gt,
                GtEq,
                IsDistinctFrom,
                IsNotDistinctFrom,
            ];
            binary_expr(
                number(dice, float, 2),
                dice.pick(&comparison),
                number(dice, float, 1),
            )
        }
    }
}

fn number(dice: &Dice, float: bool, depth: usize) -> Expr {
    use Operator::{Minus, Multiply, Plus};
    if depth > 0 && dice.chance(0.45) {
        let operand = || number(dice, float, depth - 1);
        return binary_expr(
            operand(),
            dice.pick(&[Plus, Plus, Multiply, Minus]),
            operand(),
        );
    }
    match (float, dice.chance(0.3)) {
        (true, true) => lit(dice.pick(&[0.5, 1.0])),
        (true, false) => col(dice.pick(&["x", "y", "z"])),
        (false, true) => lit(dice.pick(&[0_i64, 1, 2])),
        (false, false) => col(dice.pick(&["a", "b", "c"])),
    }
}

/// The same expression with chains shuffled, regrouped and padded, and operands exchanged.
fn respell(dice: &Dice, expr: Expr) -> Expr {
    match expr {
        Expr::BinaryExpr(ref chain) if matches!(chain.op, Operator::And | Operator::Or) => {
            let op = chain.op;
            let mut terms = flatten(expr, op);
            if dice.chance(0.3) {
                terms.push(dice.pick(&terms));
            }
            let respell_term = |term| match dice.chance(0.15) {
                true => !!respell(dice, term),
                false => respell(dice, term),
            };
            let mut terms = dice.shuffled(terms.into_iter().map(respell_term).collect());
            while terms.len() > 1 {
                let at = dice.below(terms.len() - 1);
                let (left, right) = (terms.remove(at), terms.remove(at));
                terms.insert(at, binary_expr(left, op, right));
            }
            terms.remove(0)
        }
        Expr::BinaryExpr(binary) => {
            let (left, right) = (respell(dice, *binary.left), respell(dice, *binary.right));
            let mirrored = match binary.op {
                Operator::Minus => None,
                Operator::Plus | Operator::Multiply => Some(binary.op),
                comparison => comparison.swap(),
            };
            match mirrored.filter(|_| dice.chance(0.5)) {
                Some(op) => binary_expr(right, op, left),
                None => binary_expr(left, binary.op, right),
            }
        }
        Expr::Not(inner) => Expr::Not(Box::new(respell(dice, *inner))),
        Expr::IsNull(inner) => respell(dice, *inner).is_null(),
        leaf => leaf,
    }
}

fn flatten(expr: Expr, op: Operator) -> Vec<Expr> {
    match expr {
        Expr::BinaryExpr(binary) if binary.op == op => {
            [flatten(*binary.left, op), flatten(*binary.right, op)].concat()
        }
        term => vec![term],
    }
}
