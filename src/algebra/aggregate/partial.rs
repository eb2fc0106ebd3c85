//! The early aggregate of one input, as it is put together.

use std::collections::HashMap;

use datafusion::common::types::NativeType;
use datafusion::common::{Column, DFSchema, DFSchemaRef, Result, TableReference};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::utils::can_hash;
use datafusion::logical_expr::{Expr, ExprSchemable, lit};

use super::call::{Call, guarded};
use crate::algebra::expr::{self, case, cast_to, intern, is_within, null, uses};
use crate::algebra::fallible::may_fail;
use crate::algebra::nulls::is_strict;
use crate::explain::Reason;

/// What happens to the rows of an input on their way to the final aggregate.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Position {
    /// Every row arrives at least once.
    pub preserved: bool,
    /// An outer join may add rows in which the input's columns are NULL. Such a row
    /// stands for one row of NULLs, although its partial results are NULL too.
    pub padded: bool,
}

/// Keys and aggregate calls over one input. Above it, they are the columns
/// `k3_0`, `k3_1`… and `a3_0`, `a3_1`… of the relation `name`, where 3 is its number.
#[derive(Debug, Clone)]
pub(crate) struct Partial {
    input: DFSchemaRef,
    position: Position,
    pub name: String,
    pub keys: Vec<Expr>,
    pub calls: Vec<Expr>,
    /// Whether an argument uses this input together with another.
    pub spans: bool,
    /// The call with the largest state, and the rows that take up as much room.
    pub largest_state: Option<(String, f64)>,
}

impl Partial {
    pub fn new(input: DFSchemaRef, position: Position, name: String) -> Self {
        Self {
            input,
            position,
            name,
            keys: vec![],
            calls: vec![],
            spans: false,
            largest_state: None,
        }
    }

    pub(super) fn input(&self) -> &DFSchema {
        &self.input
    }

    pub(super) fn is_padded(&self) -> bool {
        self.position.padded
    }

    /// What the names of the keys (`k`) or the results (`a`) start with. Physical plans
    /// drop relation names, and two partial aggregates must not be confused there.
    pub fn prefix(&self, kind: char) -> String {
        format!(
            "{kind}{}_",
            self.name.rsplit('_').next().unwrap_or_default()
        )
    }

    fn column(&self, kind: char, index: usize) -> Expr {
        let relation = TableReference::bare(self.name.as_str());
        Expr::Column(Column::new(
            Some(relation),
            format!("{}{index}", self.prefix(kind)),
        ))
    }

    /// Computes `call` early, and returns its result.
    pub(super) fn aggregate(&mut self, call: Expr) -> Expr {
        let index = intern(&mut self.calls, call);
        self.column('a', index)
    }

    /// The number of rows that pass `guards`.
    pub(super) fn count(&mut self, guards: Vec<Expr>) -> Expr {
        let (arg, guards) = match guards.as_slice() {
            [Expr::IsNotNull(arg)] => (Expr::clone(arg), vec![]),
            _ => (lit(1_i64), guards),
        };
        self.aggregate(
            Call {
                function: count_udaf(),
                args: vec![arg],
                guards,
            }
            .into_expr(),
        )
    }

    /// Rewrites `expr`, which is evaluated above, to take what it needs of the input
    /// from keys. With `is_group_key`, its value is only grouped by.
    #[recursive::recursive]
    pub fn lift(&mut self, expr: &Expr, is_group_key: bool) -> Result<Expr, Reason> {
        if !uses(expr, &self.input) {
            return Ok(expr.clone());
        }
        if self.can_be_key(expr, is_group_key) {
            let index = intern(&mut self.keys, expr.clone());
            return Ok(self.column('k', index));
        }
        if matches!(expr, Expr::Column(_)) {
            return Err(Reason::UnsafeKey(expr.to_string()));
        }
        if expr::is_large(expr) {
            // A key for each test of a long OR would cost more than its columns do.
            let mut lifted = HashMap::new();
            for column in expr::columns(&self.input)
                .into_iter()
                .filter(|column| expr::any(expr, |node| node == column))
            {
                lifted.insert(column.clone(), self.lift(&column, false)?);
            }
            return Ok(expr::replace(expr, |node| {
                Ok(node.try_as_col().and_then(|_| lifted.get(node)).cloned())
            })?);
        }
        let operands = expr::children(expr)
            .into_iter()
            .map(|operand| self.lift(operand, false));
        Ok(expr::with_operands(
            expr,
            operands.collect::<Result<_, _>>()?,
        )?)
    }

    /// A key is evaluated on every row of the input, before any padding. Grouping
    /// merges `0.0` with `-0.0`, which anything but grouping, a join too, may tell apart.
    fn can_be_key(&self, expr: &Expr, is_group_key: bool) -> bool {
        is_within(expr, &self.input)
            && !may_fail(expr, &self.input)
            && (!self.position.padded || is_strict(expr))
            && expr.get_type(self.input()).is_ok_and(|data_type| {
                can_hash(&data_type)
                    && !data_type.is_nested()
                    && (is_group_key || !NativeType::from(&data_type).is_float())
            })
    }

    pub(super) fn lift_all(&mut self, exprs: &[Expr]) -> Result<Vec<Expr>, Reason> {
        exprs.iter().map(|expr| self.lift(expr, false)).collect()
    }

    pub(super) fn lift_call(&mut self, call: &Call) -> Result<Call, Reason> {
        self.note_spanning(&call.args);
        let (args, guards) = (self.lift_all(&call.args)?, self.lift_all(&call.guards)?);
        Ok(Call {
            args,
            guards,
            ..call.clone()
        })
    }

    pub(super) fn lift_function(
        &mut self,
        function: &AggregateFunction,
    ) -> Result<AggregateFunction, Reason> {
        let mut lifted = function.clone();
        let params = &mut lifted.params;
        self.note_spanning(&params.args);
        params.args = self.lift_all(&params.args)?;
        let sorts = params.order_by.iter_mut().map(|sort| &mut sort.expr);
        for expr in sorts.chain(params.filter.as_deref_mut()) {
            *expr = self.lift(expr, false)?;
        }
        Ok(lifted)
    }

    pub(super) fn is_spanning(&self, expr: &Expr) -> bool {
        uses(expr, &self.input) && !is_within(expr, &self.input)
    }

    pub(super) fn note_spanning(&mut self, args: &[Expr]) {
        self.spans |= args.iter().any(|arg| self.is_spanning(arg));
    }

    /// Divides guards into those tested early and, lifted, those tested above.
    pub(super) fn divide(&mut self, guards: &[Expr]) -> Result<(Vec<Expr>, Vec<Expr>), Reason> {
        let (local, rest): (Vec<_>, Vec<_>) = guards
            .iter()
            .cloned()
            .partition(|guard| is_within(guard, &self.input));
        self.check_arguments(&local, &guards[..guards.len().saturating_sub(1)])?;
        Ok((local, self.lift_all(&rest)?))
    }

    /// Arguments are evaluated early on every row of the input. That is safe if they
    /// cannot fail, or if the query would have evaluated them on every row too.
    pub(super) fn check_arguments(&self, args: &[Expr], guards: &[Expr]) -> Result<(), Reason> {
        let is_unconditional =
            self.position.preserved && !self.position.padded && guards.is_empty();
        match args
            .iter()
            .find(|arg| !is_unconditional && may_fail(arg, &self.input))
        {
            Some(arg) => Err(Reason::ArgumentMayFail(arg.to_string())),
            None => Ok(()),
        }
    }

    /// `expr` on a padded row.
    pub(super) fn on_nulls(&self, expr: &Expr) -> Result<Expr> {
        expr::replace(expr, |node| match expr::position(node, &self.input) {
            Some(index) => null(self.input.field(index).data_type()).map(Some),
            None => Ok(None),
        })
    }

    /// The partial `result`, or on a padded row what one row of NULLs would have
    /// given: `value`, which is made of `args`, if it passes `guards`.
    pub(super) fn or_padded(
        &mut self,
        result: Expr,
        guards: &[Expr],
        args: &[&Expr],
        value: Expr,
    ) -> Result<Expr> {
        let rejects = |guard: &Expr| match guard {
            Expr::IsNotNull(tested) => is_strict(tested),
            _ => is_strict(guard),
        };
        if !self.position.padded
            || guards.iter().any(rejects)
            || args.iter().any(|arg| is_strict(arg))
        {
            return Ok(result);
        }
        let index = (0..self.calls.len()).find(|index| self.column('a', *index) == result);
        let mut padding = self.on_nulls(&guarded(value, guards, false))?;
        if let Some(call) = index.map(|index| &self.calls[index]) {
            padding = cast_to(padding, &call.get_type(self.input())?, &self.input)?;
        }
        Ok(case(
            self.count(vec![]).is_not_null(),
            result,
            Some(padding),
        ))
    }
}
