//! A subquery or derived table that is one aggregation, and how the query uses it.

use std::sync::Arc;

use datafusion::common::{DFSchema, DFSchemaRef, NullEquality, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, Join, JoinType, LogicalPlan, lit};

use super::source::Source;
use crate::algebra::expr::{self, columns, position, substitute};
use crate::algebra::fallible::is_lossless;
use crate::algebra::joins::{self, condition, key_pair};
use crate::algebra::lineage::group_keys;
use crate::algebra::lineage::{Peeled, has_grouping_sets};
use crate::algebra::plan::Plan;
use crate::workarounds::repeated_sorts::without_repeated_sorts;

#[derive(Debug, Clone)]
pub(super) struct Block {
    pub plan: Plan,
    pub source: Source,
    /// The group keys and the aggregate calls, over the source.
    pub keys: Vec<Expr>,
    pub calls: Vec<Expr>,
    /// The keys and calls as columns, which `having` and `outputs` are over.
    pub results: DFSchemaRef,
    pub having: Vec<Expr>,
    pub outputs: Vec<Expr>,
}

impl Block {
    pub fn new(plan: &Plan) -> Result<Option<Self>> {
        let Peeled {
            core,
            outputs,
            conditions,
        } = Peeled::new(plan)?;
        let LogicalPlan::Aggregate(aggregate) = core.as_ref() else {
            return Ok(None);
        };
        let mut source = Source::default();
        let values = source.add(&aggregate.input)?;
        let inline = |exprs: &[Expr]| {
            let inline = |e: &Expr| {
                let inlined = expr::inline(e, aggregate.input.schema(), &values)?;
                Ok(without_repeated_sorts(inlined)?.data)
            };
            exprs.iter().map(inline).collect::<Result<Vec<_>>>()
        };
        let (keys, calls) = (
            inline(&group_keys(aggregate))?,
            inline(&aggregate.aggr_expr)?,
        );
        if has_grouping_sets(&aggregate.group_expr)
            || !calls
                .iter()
                .all(|call| matches!(call, Expr::AggregateFunction(_)))
        {
            return Ok(None);
        }
        let results = Arc::clone(&aggregate.schema);
        Ok(Some(Self {
            plan: Arc::clone(plan),
            source,
            keys,
            calls,
            results,
            having: conditions,
            outputs,
        }))
    }

    /// The group key that `value`, which is over the block's columns, is or widens.
    fn key(&self, value: &Expr) -> Option<usize> {
        let mut value = substitute(value, self.plan.schema(), &self.outputs).ok()?;
        if let Expr::Cast(cast) = &value
            && is_lossless(
                &cast.expr.get_type(&self.results).ok()?,
                cast.field.data_type(),
            )
        {
            value = Expr::clone(&cast.expr);
        }
        position(&value, &self.results).filter(|index| *index < self.keys.len())
    }
}

/// How the outer rows find their row of a block.
#[derive(Debug, Clone)]
pub(super) struct Link {
    /// For each group key, the outer value that looks it up.
    pub lookups: Vec<Expr>,
    pub nulls: NullEquality,
    pub kind: Kind,
    /// The rest of an inner join's condition.
    pub residual: Vec<Expr>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// The block's rows are the outer rows.
    Anchor,
    /// An outer row without a partner is dropped.
    Required,
    /// An outer row without a partner gets NULLs.
    Optional,
}

impl Link {
    fn new(kind: Kind, lookups: Vec<Expr>) -> Self {
        Self {
            lookups,
            nulls: NullEquality::NullEqualsNothing,
            kind,
            residual: vec![],
        }
    }

    pub fn scalar() -> Self {
        Self::new(Kind::Optional, vec![])
    }

    /// An anchor looks itself up by those of its columns that are its keys.
    pub fn anchor(block: &Block) -> Option<Self> {
        let columns = columns(block.plan.schema());
        let is_key = |key: usize, column: &&Expr| {
            let value = substitute(column, block.plan.schema(), &block.outputs);
            value.is_ok_and(|value| position(&value, &block.results) == Some(key))
        };
        let lookups = (0..block.keys.len())
            .map(|key| columns.iter().find(|column| is_key(key, column)).cloned());
        Some(Self::new(Kind::Anchor, lookups.collect::<Option<_>>()?))
    }

    /// The link of a join whose right input is `block`, if each outer row finds at most one row.
    pub fn of_join(join: &Join, block: &Block) -> Option<Self> {
        let kind = match join.join_type {
            JoinType::Inner => Kind::Required,
            JoinType::Left => Kind::Optional,
            _ => return None,
        };
        let conjuncts: Vec<_> = condition(join)
            .into_iter()
            .filter(|conjunct| *conjunct != lit(true))
            .collect();
        let (outer, inner): (&DFSchema, &DFSchema) = (join.left.schema(), join.right.schema());
        [
            NullEquality::NullEqualsNothing,
            NullEquality::NullEqualsNull,
        ]
        .into_iter()
        .find_map(|nulls| {
            let (mut lookups, mut residual) = (vec![None; block.keys.len()], vec![]);
            for conjunct in &conjuncts {
                let pair = key_pair(conjunct, joins::key_operator(nulls), outer, inner);
                match pair.and_then(|(value, key)| Some((value, block.key(key)?))) {
                    Some((value, key)) if lookups[key].is_none() && !value.is_volatile() => {
                        lookups[key] = Some(value.clone())
                    }
                    _ => residual.push(conjunct.clone()),
                }
            }
            let lookups = lookups.into_iter().collect::<Option<_>>()?;
            (residual.is_empty() || kind == Kind::Required).then_some(Self {
                lookups,
                nulls,
                kind,
                residual,
            })
        })
    }
}
