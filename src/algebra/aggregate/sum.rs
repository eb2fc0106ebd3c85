//! SUM and COUNT, as sums of products.
//!
//! The factors of a product that come from one input are summed there, and the sum
//! takes their place. A product with no such factor gains the input's row count. So
//! `sum(l * r)` becomes `sum(sum(l) * r)`, and `sum(r)` becomes `sum(r * count(*))`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result, ScalarValue, internal_err};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::{
    BinaryExpr, Case, Expr, ExprSchemable, Operator, binary_expr, cast, lit,
};

use super::call::{Call, guarded};
use super::decimal::{self, Width};
use super::partial::Partial;
use crate::algebra::expr::{case, cast_to, is_within, or_else, size};
use crate::algebra::fallible::{is_lossless, may_fail};
use crate::explain::Reason;

/// Multiplying out sums and CASEs is exponential. Past these, a factor's columns become keys.
const MAX_TERMS: usize = 16;
const MAX_EXPANDED_NODES: usize = 32;

/// The total of some terms over a group's rows, or NULL if no term has a value.
#[derive(Debug, Clone)]
pub(crate) struct Sum {
    terms: Vec<Term>,
    numbers: Numbers,
    result: DataType,
}

/// A product that counts on the rows that pass the guards, tested in order.
#[derive(Debug, Clone)]
struct Term {
    guards: Vec<Expr>,
    factors: Vec<Expr>,
}

/// The arithmetic of a sum, which decides the rewrites that are exact.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Numbers {
    /// Row counts. A total of 0 is as good as NULL.
    Counts,
    /// 64-bit integers, which wrap, and so obey the distributive law.
    Signed,
    Unsigned,
    /// Doubles may be added in another order, but `sum(a) - sum(b)` loses digits that `sum(a - b)` keeps.
    Float,
    Decimal(Width),
    /// Values that can only be added.
    Other,
}

impl Sum {
    pub(super) fn new(
        arg: Expr,
        guards: Vec<Expr>,
        result: &DataType,
        schema: &DFSchema,
    ) -> Result<Self> {
        let (arg, numbers) = match result {
            DataType::Int64 => (arg, Numbers::Signed),
            DataType::Duration(_) => (cast(arg, DataType::Int64), Numbers::Signed),
            DataType::UInt64 => (arg, Numbers::Unsigned),
            DataType::Float64 => (arg, Numbers::Float),
            _ => {
                let width = Width::for_sum(&arg, schema);
                (arg, width.map_or(Numbers::Other, Numbers::Decimal))
            }
        };
        Ok(Self {
            terms: vec![Term {
                guards,
                factors: vec![arg],
            }],
            numbers,
            result: result.clone(),
        })
    }

    /// The number of rows that pass `guards` and on which no argument is NULL.
    pub(super) fn count(args: &[Expr], mut guards: Vec<Expr>, schema: &DFSchema) -> Self {
        for mut arg in args {
            while let Expr::Cast(cast) = arg
                && !may_fail(arg, schema)
            {
                arg = &cast.expr;
            }
            if may_fail(arg, schema) || arg.nullable(schema).unwrap_or(true) {
                guards.push(arg.clone().is_not_null());
            }
        }
        Self {
            terms: vec![Term {
                guards,
                factors: vec![],
            }],
            numbers: Numbers::Counts,
            result: DataType::Int64,
        }
    }

    pub(super) fn factors(&self) -> impl Iterator<Item = &Expr> {
        self.terms.iter().flat_map(|term| &term.factors)
    }

    pub(super) fn guards(&self) -> impl Iterator<Item = &Expr> {
        self.terms.iter().flat_map(|term| &term.guards)
    }

    pub(super) fn push(&self, partial: &mut Partial, schema: &DFSchema) -> Result<Self, Reason> {
        let (mut pending, mut terms) = (self.terms.clone(), vec![]);
        pending.reverse();
        while let Some(term) = pending.pop() {
            partial.note_spanning(&term.factors);
            let room = MAX_TERMS.saturating_sub(terms.len() + pending.len());
            match self
                .expand(&term, partial, schema)
                .filter(|parts| parts.len() <= room)
            {
                Some(parts) => pending.extend(parts.into_iter().rev()),
                None => terms.push(self.push_term(&term, partial, schema)?),
            }
        }
        Ok(Self {
            terms,
            numbers: self.numbers,
            result: self.result.clone(),
        })
    }

    /// Takes apart the first factor or guard that uses the input together with another.
    fn expand(&self, term: &Term, partial: &Partial, schema: &DFSchema) -> Option<Vec<Term>> {
        let by_factor = term.factors.iter().enumerate().find_map(|(index, factor)| {
            let parts = self.parts(partial.is_spanning(factor).then_some(factor)?, schema)?;
            let others = [&term.factors[..index], &term.factors[index + 1..]].concat();
            let combine = |part: Term| Term {
                guards: [term.guards.clone(), part.guards].concat(),
                factors: [others.clone(), part.factors].concat(),
            };
            Some(parts.into_iter().map(combine).collect())
        });
        by_factor.or_else(|| {
            term.guards.iter().enumerate().find_map(|(index, guard)| {
                let is_safe = partial.is_spanning(guard) && !may_fail(guard, schema);
                let mut term = term.clone();
                term.guards
                    .splice(index..=index, guard_parts(is_safe.then_some(guard)?)?);
                Some(vec![term])
            })
        })
    }

    /// Terms whose total is exactly `factor`.
    fn parts(&self, factor: &Expr, schema: &DFSchema) -> Option<Vec<Term>> {
        let term = |guards, factors| Term { guards, factors };
        let own = factor.get_type(schema).ok()?;
        let is_decimal = matches!(own, DataType::Decimal128(..));
        let distributes = match self.numbers {
            Numbers::Signed | Numbers::Unsigned => true,
            Numbers::Decimal(_) => is_decimal,
            Numbers::Counts | Numbers::Float | Numbers::Other => false,
        };
        match factor {
            Expr::Case(case) => branches(case, schema, |value| value),
            Expr::Cast(outer) => match outer.expr.as_ref() {
                Expr::Case(case) => branches(case, schema, |value| cast(value, own.clone())),
                inner => {
                    let from = inner.get_type(schema).ok()?;
                    let widens =
                        matches!(from, DataType::Decimal128(..)) && is_lossless(&from, &own);
                    (is_decimal && widens).then(|| vec![term(vec![], vec![inner.clone()])])
                }
            },
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let is_plain = |operand: &Expr| {
                    let fits = |t: DataType| t == own || (is_decimal && t.is_decimal());
                    operand.get_type(schema).is_ok_and(fits) && !may_fail(operand, schema)
                };
                let (l, r) = (Expr::clone(left), Expr::clone(right));
                let signs = match op {
                    _ if !distributes || size(factor) > MAX_EXPANDED_NODES => return None,
                    _ if !is_plain(left) || !is_plain(right) => return None,
                    Operator::Multiply => {
                        return Some(vec![term(vec![], vec![l, r])]);
                    }
                    Operator::Plus => vec![],
                    Operator::Minus if self.numbers != Numbers::Unsigned => {
                        vec![lit(-1_i64)]
                    }
                    _ => return None,
                };
                // `l + r` is NULL if either is.
                Some(vec![
                    term(vec![r.clone().is_not_null()], vec![l.clone()]),
                    term(vec![l.is_not_null()], [vec![r], signs].concat()),
                ])
            }
            _ => None,
        }
    }

    fn push_term(
        &self,
        term: &Term,
        partial: &mut Partial,
        schema: &DFSchema,
    ) -> Result<Term, Reason> {
        let (local_guards, mut guards) = partial.divide(&term.guards)?;
        let (local, others): (Vec<_>, Vec<_>) = term
            .factors
            .iter()
            .cloned()
            .partition(|factor| is_within(factor, partial.input()));
        partial.check_arguments(&local, &term.guards)?;
        let mut factors = partial.lift_all(&others)?;
        if self.numbers == Numbers::Other && !factors.is_empty() {
            return Err(Reason::CannotScale(self.result.to_string()));
        }

        let value = self.product(&local, partial.input())?;
        let result = match local.is_empty() {
            true => partial.count(local_guards.clone()),
            false => {
                let (args, guards) = (vec![value.clone()], local_guards.clone());
                partial.aggregate(
                    Call {
                        function: sum_udaf(),
                        args,
                        guards,
                    }
                    .into_expr(),
                )
            }
        };
        let total = partial.or_padded(
            result,
            &local_guards,
            &local.iter().collect::<Vec<_>>(),
            value,
        )?;

        // Where no row passed the guards, the term must stay NULL and unevaluated.
        let is_fragile = others
            .iter()
            .chain(&term.guards)
            .any(|expr| may_fail(expr, schema));
        match (local_guards.is_empty(), local.is_empty()) {
            (false, true) if is_fragile || self.numbers != Numbers::Counts => {
                guards.insert(0, total.clone().gt(lit(0_i64)));
            }
            (false, false) if is_fragile => guards.insert(0, total.clone().is_not_null()),
            _ => {}
        }
        factors.push(total);
        Ok(Term { guards, factors })
    }

    fn product(&self, factors: &[Expr], schema: &DFSchema) -> Result<Expr> {
        if let [only] = factors {
            return Ok(only.clone());
        }
        let operand = |factor: &Expr| match self.numbers {
            Numbers::Counts | Numbers::Signed => cast_to(factor.clone(), &DataType::Int64, schema),
            Numbers::Unsigned => cast_to(factor.clone(), &DataType::UInt64, schema),
            Numbers::Float => cast_to(factor.clone(), &DataType::Float64, schema),
            Numbers::Decimal(width) => width.operand(factor.clone(), schema),
            Numbers::Other => internal_err!("{} cannot be multiplied", self.result),
        };
        let operands = factors.iter().map(operand).collect::<Result<Vec<_>>>()?;
        Ok(operands
            .into_iter()
            .reduce(|a, b| a * b)
            .unwrap_or(lit(1_i64)))
    }

    /// The total over a group, or without `aggregate` over a single row.
    pub(super) fn finish(
        &self,
        schema: &DFSchema,
        mut aggregate: Option<&mut dyn FnMut(Expr) -> Expr>,
    ) -> Result<Expr> {
        let mut totals = vec![];
        for Term { guards, factors } in &self.terms {
            let in_turn = guards.iter().any(|guard| may_fail(guard, schema));
            let value = guarded(self.product(factors, schema)?, guards, in_turn);
            let Some(aggregate) = &mut aggregate else {
                totals.push((value.get_type(schema)?, value));
                continue;
            };
            let function = if factors.is_empty() {
                count_udaf()
            } else {
                sum_udaf()
            };
            let call = Call {
                function,
                args: vec![value],
                guards: vec![],
            }
            .into_expr();
            totals.push((call.get_type(schema)?, aggregate(call)));
        }
        let (data_type, total) = match <[_; 1]>::try_from(totals) {
            Ok([only]) => only,
            Err(totals) => self.add_up(totals)?,
        };
        Ok(match (&data_type, &self.result) {
            (DataType::Decimal256(..), DataType::Decimal128(..)) => {
                decimal::wrap(total, &self.result)
            }
            (own, result) if own == result => total,
            (_, result) => cast(total, result.clone()),
        })
    }

    fn add_up(&self, totals: Vec<(DataType, Expr)>) -> Result<(DataType, Expr)> {
        let common = match (self.numbers, &self.result) {
            (Numbers::Decimal(width), result) => width.widest(result),
            (_, DataType::Duration(_)) => DataType::Int64,
            (_, result) => result.clone(),
        };
        let zero = lit(ScalarValue::new_zero(&common)?);
        let any = totals
            .iter()
            .map(|(_, total)| total.clone().is_not_null())
            .reduce(Expr::or);
        let addends = totals.into_iter().map(|(own, total)| match own == common {
            true => or_else(total, zero.clone()),
            false => or_else(cast(total, common.clone()), zero.clone()),
        });
        let sum = addends.reduce(|a, b| a + b).unwrap_or(zero.clone());
        Ok((common, case(any.unwrap_or(lit(false)), sum, None)))
    }
}

/// One term for each branch of a CASE that is not NULL.
fn branches(case: &Case, schema: &DFSchema, wrap: impl Fn(Expr) -> Expr) -> Option<Vec<Term>> {
    let (mut terms, mut passed_over) = (vec![], vec![]);
    let mut add = |guards, value: &Expr| {
        if !value.as_literal().is_some_and(ScalarValue::is_null) {
            terms.push(Term {
                guards,
                factors: vec![wrap(value.clone())],
            });
        }
    };
    for (when, then) in &case.when_then_expr {
        let test = match &case.expr {
            Some(operand) => Expr::clone(operand).eq(Expr::clone(when)),
            None => Expr::clone(when),
        };
        if may_fail(&test, schema) || !test.get_type(schema).is_ok_and(|t| t == DataType::Boolean) {
            return None;
        }
        add([passed_over.clone(), vec![test.clone()]].concat(), then);
        passed_over.push(binary_expr(test, Operator::IsDistinctFrom, lit(true)));
    }
    case.else_expr
        .iter()
        .for_each(|otherwise| add(passed_over.clone(), otherwise));
    (!terms.is_empty()).then_some(terms)
}

/// Guards that together hold exactly where `guard` does.
fn guard_parts(guard: &Expr) -> Option<Vec<Expr>> {
    use Operator::*;
    match guard {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: And,
            right,
        }) => Some(vec![*left.clone(), *right.clone()]),
        Expr::IsNotNull(value) => match value.as_ref() {
            Expr::Cast(cast) => Some(vec![cast.expr.clone().is_not_null()]),
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: Plus | Minus | Multiply,
                right,
            }) => Some(vec![
                left.clone().is_not_null(),
                right.clone().is_not_null(),
            ]),
            _ => None,
        },
        _ => None,
    }
}
