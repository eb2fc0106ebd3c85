//! One SELECT: its WHERE clause, and outputs that are computed row by row.

use super::queries::Query;
use super::scope::{COLUMN_NAMES, Column, Scope, Term, Values, count_named, list};
use super::sources::Source;
use super::statement::Writer;
use super::types::Type;

/// The rows that a SELECT computes its outputs from.
pub struct Input {
    pub source: Source,
    pub conditions: Vec<String>,
    pub scope: Scope,
}

impl Input {
    /// The FROM and WHERE clauses.
    pub fn sql(&self) -> String {
        match self.conditions.is_empty() {
            true => format!("FROM {}", self.source.sql),
            false => format!(
                "FROM {} WHERE {}",
                self.source.sql,
                self.conditions.join(" AND ")
            ),
        }
    }
}

impl Writer<'_> {
    pub fn select(&self, depth: usize, wanted: &[Type]) -> Query {
        self.tape.part("select", || {
            let input = self.input(depth, self.sources(depth, depth + 1));
            let probability = if depth == Self::DEPTH { 0.55 } else { 0.35 };
            let grouped = || self.grouped(&input, wanted);
            (self.tape.maybe("grouped", probability, grouped))
                .unwrap_or_else(|| self.ungrouped(&input, depth, wanted))
        })
    }

    /// Adds a WHERE clause to a FROM clause and the conditions that it needs.
    pub fn input(&self, depth: usize, (source, mut conditions): (Source, Vec<String>)) -> Input {
        let tape = self.tape;
        let mut scope = match tape.chance(0.4) {
            true => Scope::bare(&source.columns),
            false => Scope::qualified(&source.columns),
        };
        let filters = || tape.several("condition", 1..=2, || self.condition(&scope));
        conditions.extend(tape.maybe("where", 0.25, filters).into_iter().flatten());
        if depth > 0 {
            let test = || self.subquery_test(&source, &scope, depth - 1);
            conditions.extend(self.grow("subquery test", 0.28, test));
        }
        if let Some((guard, term)) = tape.maybe("guard", 0.12, || self.guarded(&scope)).flatten() {
            conditions.push(guard);
            scope.0.push(term);
        }
        Input {
            source,
            conditions,
            scope,
        }
    }

    /// A condition, and an expression that fails on the rows that do not meet it.
    fn guarded(&self, scope: &Scope) -> Option<(String, Term)> {
        let can_fail = |term: &Term| matches!(term.values.ty, Type::Int | Type::Text);
        let Term { sql, values, .. } = scope.pick(self.tape, can_fail)?;
        let (guard, term) = match values.ty {
            Type::Text => (format!("{sql} <> 'n/a'"), format!("CAST({sql} AS BIGINT)")),
            _ => (format!("{sql} <> 0"), format!("(12 / {sql})")),
        };
        Some((guard, Term::new(term, Values::of(Type::Int).notable())))
    }

    fn ungrouped(&self, input: &Input, depth: usize, wanted: &[Type]) -> Query {
        let (tape, scope) = (self.tape, &input.scope);

        let mut outputs;
        if wanted.is_empty() {
            outputs = tape.several("output", 2..=4, || self.output(scope));
            if depth > 0 {
                let subqueries = || self.scalar_subqueries(&input.source, depth - 1);
                outputs.extend(
                    self.grow("subqueries", 0.25, subqueries)
                        .into_iter()
                        .flatten(),
                );
            }
            outputs.extend(tape.maybe("window", 0.1, || self.window(scope, &outputs)));
        } else {
            let output = |&ty: &Type| {
                tape.part("output", || match tape.chance(0.15) {
                    true => self.constant(ty),
                    false => self.value(scope, ty),
                })
            };
            outputs = wanted.iter().map(output).collect();
        }
        let is_flat = outputs.iter().all(|term| term.values.ty.is_flat());
        let distinct = if tape.chance(0.1) && is_flat {
            "DISTINCT "
        } else {
            ""
        };
        let (list, columns) = self.select_list(&outputs);
        Query::new(
            format!("SELECT {distinct}{list} {}", input.sql()),
            columns,
            input.source.rows,
        )
    }

    fn output(&self, scope: &Scope) -> Term {
        let nested = || scope.pick(self.tape, |term| !term.values.ty.is_flat());
        (self.tape.maybe("nested", 0.15, nested).flatten()).unwrap_or_else(|| self.key(scope))
    }

    /// A value to output or group by. Conditions are rare among columns, so some are added.
    pub fn key(&self, scope: &Scope) -> Term {
        let flag = self.tape.maybe("flag", 0.04, || {
            let sql = format!("({} IS TRUE)", self.condition(scope));
            Term::new(sql, Values::of(Type::Bool).notable())
        });
        flag.unwrap_or_else(|| self.flat_value(scope))
    }

    /// A window function whose result does not depend on the order of tied rows.
    fn window(&self, scope: &Scope, outputs: &[Term]) -> Term {
        let tape = self.tape;
        let can_sort = |term: &Term| term.values.ty.is_flat() && !term.sql.contains("SELECT");
        let (call, partition, order) = if tape.chance(0.4) && outputs.iter().all(can_sort) {
            // Rows that tie on all the other outputs cannot be told apart in the result.
            let partition = &outputs[..tape.pick(&[0, 1]).min(outputs.len() - 1)];
            let order = &outputs[partition.len()..];
            (
                "row_number()".to_string(),
                partition.to_vec(),
                order.to_vec(),
            )
        } else {
            let call = match tape.pick(&["rank()", "dense_rank()", "count(*)", "sum", "max"]) {
                name @ ("sum" | "max") => format!("{name}({})", self.value(scope, Type::Int).sql),
                call => call.to_string(),
            };
            let partition = tape.several("partition", 0..=1, || self.flat_value(scope));
            (
                call,
                partition,
                tape.several("sort", 0..=1, || self.flat_value(scope)),
            )
        };
        let mut clauses = Vec::new();
        if !partition.is_empty() {
            clauses.push(format!("PARTITION BY {}", list(&partition)));
        }
        if !order.is_empty() {
            let keys = order.into_iter().map(|term| term.sql).collect();
            clauses.push(format!("ORDER BY {}", self.directed(keys)));
        }
        let sql = format!("CAST({call} OVER ({}) AS BIGINT)", clauses.join(" "));
        Term::new(sql, Values::of(Type::Int))
    }

    /// The outputs under names that differ from each other, and the columns that they become.
    pub fn select_list(&self, outputs: &[Term]) -> (String, Vec<Column>) {
        let mut columns: Vec<Column> = Vec::new();
        let mut list = Vec::new();
        for term in outputs {
            let is_taken = |name: &str| count_named(&columns, name) > 0;
            let name = self.tape.part("name", || {
                let own = term
                    .name
                    .filter(|name| !self.tape.chance(0.3) && !is_taken(name));
                own.unwrap_or_else(|| self.tape.unused(&COLUMN_NAMES, is_taken))
            });
            list.push(match term.name == Some(name) {
                true => term.sql.clone(),
                false => format!("{} AS {name}", term.sql),
            });
            columns.push(Column::new(name, term.values));
        }
        (list.join(", "), columns)
    }
}
