//! Random tables, and random FROM clauses over them.

use std::cell::Cell;

use super::super::dice::Dice;
use super::model::{Column, Query, Row, Source, Term, truth};

pub const COLUMNS: [&str; 3] = ["id", "k", "v"];

/// The columns that an expression can use.
#[derive(Clone)]
pub struct Scope {
    pub own: Vec<Term>,
    pub outer: Vec<Term>,
    /// How many more levels of subqueries there may be.
    pub depth: usize,
}

impl Scope {
    /// The scope of a subquery that stands in this one.
    pub fn inside(&self) -> Scope {
        Scope {
            own: vec![],
            // The nearest level is named twice, to be picked more often.
            outer: [&self.own[..], &self.own, &self.outer].concat(),
            depth: self.depth.saturating_sub(1),
        }
    }

    /// This scope with other columns of its own, whose table hides any of that name further out.
    pub fn with(&self, own: Vec<Term>) -> Scope {
        let table = |term: &Term| term.sql.split('.').next().map(str::to_owned);
        let mut outer = self.outer.clone();
        outer.retain(|far| own.iter().all(|near| table(near) != table(far)));
        Scope {
            own,
            outer,
            ..*self
        }
    }
}

pub struct Generator<'a> {
    pub dice: &'a Dice,
    /// The rows of `t0`, `t1` and so on. No two rows of a table have the same `id`.
    pub tables: Vec<Vec<Row>>,
    aliases: Cell<usize>,
    /// How many more subqueries and derived tables the query may have.
    budget: Cell<usize>,
    /// The fewest levels that were left at any subquery.
    pub least_depth: Cell<usize>,
}

impl<'a> Generator<'a> {
    pub fn new(dice: &'a Dice) -> Self {
        let value = || dice.pick(&[None, Some(0), Some(1), Some(1), Some(2), Some(3)]);
        let table = |_| {
            let rows = if dice.chance(0.05) {
                0
            } else {
                dice.between(2..=5)
            };
            (0..rows as i64)
                .map(|id| vec![Some(id), value(), value()])
                .collect()
        };
        Self {
            dice,
            tables: (0..3).map(table).collect(),
            aliases: Cell::new(0),
            budget: Cell::new(dice.between(1..=5)),
            least_depth: Cell::new(usize::MAX),
        }
    }

    /// Spends one of the budget, with the given probability.
    pub fn may_branch(&self, probability: f64) -> bool {
        let may = self.budget.get() > 0 && self.dice.chance(probability);
        self.budget.set(self.budget.get() - usize::from(may));
        may
    }

    pub fn may_nest(&self, scope: &Scope, probability: f64) -> bool {
        let may = scope.depth > 0 && self.may_branch(probability);
        if may {
            self.least_depth
                .set(self.least_depth.get().min(scope.depth - 1));
        }
        may
    }

    fn alias(&self) -> String {
        format!("a{}", self.aliases.replace(self.aliases.get() + 1))
    }

    /// A table, which may go by its own name and so hide another use of itself.
    pub fn table(&self, may_hide: bool) -> Source {
        let number = self.dice.below(self.tables.len());
        let (name, rows) = (format!("t{number}"), self.tables[number].clone());
        let (sql, alias) = match may_hide && self.dice.chance(0.2) {
            true => (name.clone(), name),
            false => {
                let alias = self.alias();
                (format!("{name} {alias}"), alias)
            }
        };
        Source {
            query: Query::new(sql, move || rows.clone()),
            columns: (COLUMNS.iter().map(|c| Column::new(format!("{alias}.{c}")))).collect(),
        }
    }

    fn derived(&self, scope: &Scope) -> Source {
        let (query, alias) = (self.query(scope, 2), self.alias());
        Source {
            query: Query::new(format!("({}) {alias}", query.sql), move || query.rows()),
            columns: (0..2)
                .map(|n| Column::new(format!("{alias}.c{n}")))
                .collect(),
        }
    }

    fn item(&self, scope: &Scope, may_hide: bool) -> Source {
        match self.may_branch(if may_hide { 0.15 } else { 0.3 }) {
            true => self.derived(scope),
            false => self.table(may_hide),
        }
    }

    fn from(&self, scope: &Scope) -> Source {
        if !self.dice.sometimes(0.45) {
            return self.item(scope, true);
        }
        let left = self.item(scope, false);
        let inner = scope.with(left.terms());
        let plain = ["JOIN", "LEFT JOIN", "LEFT JOIN", ",", "CROSS JOIN"];
        let others = [
            "RIGHT JOIN",
            "FULL JOIN",
            "LEFT SEMI JOIN",
            "LEFT ANTI JOIN",
        ];
        let (kind, lateral, right) = match self.may_nest(scope, 0.35) {
            true => (
                self.dice.pick(&plain),
                "LATERAL ",
                self.derived(&inner.inside()),
            ),
            false => (
                self.dice.pick(&[&plain[..], &others].concat()),
                "",
                self.item(scope, false),
            ),
        };
        let both = scope.with([left.terms(), right.terms()].concat());
        let is_free =
            matches!(kind, "," | "CROSS JOIN") || !lateral.is_empty() && self.dice.chance(0.6);
        let mut on = Term::new("true".into(), || truth(true));
        if !is_free {
            on = self.compare(self.own(&inner), self.dice.pick(&right.terms()));
            if self.dice.chance(0.5) {
                on = on.binary(self.dice.pick(&["AND", "AND", "OR"]), self.test(&both));
            }
        }
        left.join(kind, lateral, right, on)
    }

    /// A FROM clause with its WHERE, and the scope of the clauses after them.
    pub fn source(&self, scope: &Scope) -> (Source, Scope) {
        let source = self.from(scope);
        let inner = scope.with(source.terms());
        let mut tests = vec![];
        while !inner.outer.is_empty() && self.dice.chance(if tests.is_empty() { 0.8 } else { 0.2 })
        {
            tests.push(self.correlation(&inner));
        }
        if self.dice.chance(0.45) {
            tests.push(self.test(&inner));
        }
        match tests.into_iter().reduce(|a, b| a.binary("AND", b)) {
            Some(test) => (source.filter(test), inner),
            None => (source, inner),
        }
    }
}
