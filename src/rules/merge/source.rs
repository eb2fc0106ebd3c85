//! The input of an aggregate, in a form that does not depend on how it was written.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema, Result, TableReference};
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Operator};

use crate::algebra::expr::side_by_side;
use crate::algebra::expr::{self, conjuncts, intern, operands, substitute};
use crate::algebra::joins::{both_sides, condition};
use crate::algebra::lineage::Peeled;
use crate::algebra::plan::{self, Plan, for_each_node, whole_table};
use crate::algebra::sources::{identity, is_repeatable};
use crate::normalize;
use crate::workarounds::nullability::without_truth_tests;

/// The most ways that are tried to pair up the tables of a self-join.
const MAX_PAIRINGS: usize = 24;

/// A filtered product of tables. Table `i` is the relation `t{i}` in all its expressions.
#[derive(Debug, Clone, Default)]
pub(super) struct Source {
    /// Whole tables, and whatever else cannot be taken apart.
    tables: Vec<Plan>,
    pub conjuncts: Vec<Expr>,
}

fn relation(index: usize) -> String {
    format!("t{index}")
}

fn index_of(column: &Column) -> Option<usize> {
    column
        .relation
        .as_ref()?
        .table()
        .strip_prefix('t')?
        .parse()
        .ok()
}

/// The tables that `expr` uses.
pub(super) fn tables_of(expr: &Expr) -> Vec<usize> {
    let mut tables: Vec<_> = expr
        .column_refs()
        .into_iter()
        .filter_map(index_of)
        .collect();
    tables.sort_unstable();
    tables.dedup();
    tables
}

/// `expr` with table `i` renumbered to `pairing[i]`.
pub(super) fn renumber(expr: &Expr, pairing: &[usize]) -> Result<Expr> {
    expr::replace(expr, |node| {
        let moved = node
            .try_as_col()
            .and_then(|column| Some((column, pairing.get(index_of(column)?)?)));
        Ok(moved.map(|(column, to)| {
            Expr::Column(column.with_relation(TableReference::bare(relation(*to))))
        }))
    })
}

impl Source {
    /// Adds `plan`, and returns its columns.
    #[recursive::recursive]
    pub fn add(&mut self, plan: &Plan) -> Result<Vec<Expr>> {
        let Peeled {
            core,
            outputs,
            conditions,
        } = Peeled::new(plan)?;
        let values = match core.as_ref() {
            LogicalPlan::Join(join) if join.join_type == JoinType::Inner => {
                let values = [self.add(&join.left)?, self.add(&join.right)?].concat();
                self.add_conjuncts(&condition(join), &both_sides(join)?, &values)?;
                values
            }
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
                let whole = whole_table(scan)?;
                let schema = Arc::clone(whole.schema());
                let values = self.add_table(whole)?;
                self.add_conjuncts(&scan.filters, &schema, &values)?;
                let projected = expr::columns(core.schema());
                projected
                    .iter()
                    .map(|column| substitute(column, &schema, &values))
                    .collect::<Result<_>>()?
            }
            _ => self.add_table(Arc::clone(&core))?,
        };
        self.add_conjuncts(&conditions, core.schema(), &values)?;
        outputs
            .iter()
            .map(|output| substitute(output, core.schema(), &values))
            .collect()
    }

    fn add_table(&mut self, table: Plan) -> Result<Vec<Expr>> {
        self.tables.push(table);
        Ok(expr::columns(self.table(self.tables.len() - 1)?.schema()))
    }

    fn add_conjuncts(
        &mut self,
        predicates: &[Expr],
        schema: &DFSchema,
        values: &[Expr],
    ) -> Result<()> {
        for conjunct in predicates.iter().flat_map(conjuncts) {
            intern(
                &mut self.conjuncts,
                without_truth_tests(substitute(&conjunct, schema, values)?)?,
            );
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.tables.len()
    }

    /// Table `index` under its relation name.
    pub fn table(&self, index: usize) -> Result<Plan> {
        plan::alias(Arc::clone(&self.tables[index]), &relation(index))
    }

    pub fn schema(&self) -> Result<DFSchema> {
        let tables = (0..self.len())
            .map(|index| self.table(index))
            .collect::<Result<Vec<_>>>()?;
        side_by_side(tables.iter().map(|table| table.schema().as_ref()))
    }

    /// The ways to match each of these tables with an equal one of `other`.
    pub fn pairings(&self, other: &Self) -> Vec<Vec<usize>> {
        let mut pairings = vec![vec![]];
        for table in self.tables.iter().filter(|_| self.len() == other.len()) {
            let equal: Vec<_> = (0..other.len())
                .filter(|i| is_same(table, &other.tables[*i]))
                .collect();
            let extended = pairings.iter().flat_map(|pairing: &Vec<usize>| {
                let free = equal.iter().filter(|index| !pairing.contains(index));
                free.map(|index| [pairing.as_slice(), &[*index]].concat())
            });
            pairings = extended.take(MAX_PAIRINGS).collect();
        }
        pairings.retain(|pairing| pairing.len() == other.len());
        pairings
    }

    /// The conjuncts, renumbered and in canonical form over `schema`.
    pub fn canonical(&self, pairing: &[usize], schema: &DFSchema) -> Result<Vec<Expr>> {
        let mut canonical = vec![];
        for conjunct in &self.conjuncts {
            intern(
                &mut canonical,
                normalize(renumber(conjunct, pairing)?, schema)?,
            );
        }
        Ok(canonical)
    }
}

/// Whether `conjunct` is an equality between tables: a part of what the input is.
pub(super) fn is_join_key(conjunct: &Expr) -> bool {
    let sides =
        operands(conjunct, Operator::Eq).or(operands(conjunct, Operator::IsNotDistinctFrom));
    sides.is_some_and(|(l, r)| l.any_column_refs() && r.any_column_refs())
        && tables_of(conjunct).len() > 1
}

/// Plans compare equal whatever their providers, so those are compared too.
fn is_same(a: &LogicalPlan, b: &LogicalPlan) -> bool {
    let providers = |plan| {
        let mut found = vec![];
        for_each_node(plan, |node| {
            if let LogicalPlan::TableScan(scan) = node {
                found.push(identity(scan));
            }
        });
        found
    };
    let are_whole = [a, b]
        .iter()
        .all(|plan| matches!(plan, LogicalPlan::TableScan(scan) if scan.fetch.is_none()));
    providers(a) == providers(b) && (are_whole || (a == b && is_repeatable(a)))
}
