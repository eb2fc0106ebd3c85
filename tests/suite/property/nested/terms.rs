//! Random expressions, with subqueries of every kind.

use super::generator::{Generator, Scope};
use super::model::{Query, Term, Value, apply, truth};

const COMPARISONS: [&str; 8] = ["=", "=", "=", "<>", "<", "<=", ">", ">="];

impl Generator<'_> {
    pub fn constant(&self) -> Term {
        let value = self.dice.below(4) as i64;
        Term::new(value.to_string(), move || Some(value))
    }

    /// A column of the query itself, or a constant if it has none.
    pub fn own(&self, scope: &Scope) -> Term {
        match scope.own.is_empty() {
            true => self.constant(),
            false => self.dice.pick(&scope.own),
        }
    }

    /// A column of a query at any level further out.
    pub fn outer(&self, scope: &Scope) -> Term {
        match scope.outer.is_empty() {
            true => self.constant(),
            false => self.dice.pick(&scope.outer),
        }
    }

    fn atom(&self, scope: &Scope) -> Term {
        match self.dice.below(10) {
            0 => self.constant(),
            1 | 2 => self.outer(scope),
            _ => self.own(scope),
        }
    }

    pub fn number(&self, scope: &Scope) -> Term {
        if self.may_nest(scope, 0.4) {
            return match self.dice.chance(0.6) {
                true => self.scalar(scope),
                false => {
                    let test = self.subquery_test(scope);
                    Term::new(format!("CAST({} AS INT)", test.sql), move || test.value())
                }
            };
        }
        match self.dice.below(14) {
            0 | 1 => (self.atom(scope)).binary(self.dice.pick(&["+", "-"]), self.number(scope)),
            2 => {
                let (a, b) = (self.atom(scope), self.number(scope));
                let sql = format!("coalesce({}, {})", a.sql, b.sql);
                Term::new(sql, move || a.value().or_else(|| b.value()))
            }
            3 => case(self.test(scope), self.number(scope), self.atom(scope)),
            _ => self.atom(scope),
        }
    }

    pub fn test(&self, scope: &Scope) -> Term {
        if self.may_nest(scope, 0.6) {
            return match self.dice.chance(0.7) {
                true => self.subquery_test(scope),
                false => self.compare(self.atom(scope), self.scalar(scope)),
            };
        }
        match self.dice.below(12) {
            0 | 1 => {
                (self.test(scope)).binary(self.dice.pick(&["AND", "OR", "OR"]), self.test(scope))
            }
            2 => not(self.test(scope)),
            3 => {
                let value = self.number(scope);
                let sql = format!("({} IS NULL)", value.sql);
                Term::new(sql, move || truth(value.value().is_none()))
            }
            _ => self.compare(self.own(scope), self.atom(scope)),
        }
    }

    pub fn compare(&self, a: Term, b: Term) -> Term {
        match self.dice.chance(0.08) {
            true => a.binary("IS NOT DISTINCT FROM", b),
            false => a.binary(self.dice.pick(&COMPARISONS), b),
        }
    }

    /// A test that ties the query to one further out.
    pub fn correlation(&self, scope: &Scope) -> Term {
        let (own, outer) = (self.own(scope), self.outer(scope));
        match self.dice.below(10) {
            0..=4 => own.binary("=", outer),
            5 => own.binary("+", self.constant()).binary("=", outer),
            6 => own.binary("=", outer).binary("OR", self.test(scope)),
            7 => {
                let (a, b) = (own.sql.clone(), outer.sql.clone());
                let same = own.binary("IS NOT DISTINCT FROM", outer);
                // As a conjunct of a WHERE, this differs from it in no row.
                let sql = format!("({a} = {b} OR {a} IS NULL AND {b} IS NULL)");
                Term::new(sql, move || same.value())
            }
            _ => self.compare(own, outer),
        }
    }

    /// A scalar subquery that never has several rows.
    fn scalar(&self, scope: &Scope) -> Term {
        let inside = scope.inside();
        let query = match self.dice.below(7) {
            0..=2 => self.aggregate(&inside, 1, false),
            3 | 4 => self.lookup(&inside, 0),
            _ => self.limited(&inside, 1, 1),
        };
        Term::new(format!("({})", query.sql), move || {
            let rows = query.rows();
            assert!(rows.len() < 2, "{}", query.sql);
            rows.first()?[0]
        })
    }

    /// The rows of a table whose column number `key` equals an outer value.
    pub fn lookup(&self, scope: &Scope, key: usize) -> Query {
        let table = self.table(false);
        let inner = scope.with(table.terms());
        let mut test = inner.own[key].clone().binary("=", self.outer(scope));
        if self.dice.sometimes(0.4) {
            test = test.binary("AND", self.test(&inner));
        }
        self.select(table.filter(test), vec![self.number(&inner)])
    }

    fn subquery_test(&self, scope: &Scope) -> Term {
        let query = self.query(&scope.inside(), 1);
        let kind = self.dice.below(7);
        if kind < 3 {
            let sql = format!("(EXISTS ({}))", query.sql);
            let exists = Term::new(sql, move || truth(!query.rows().is_empty()));
            return if kind == 0 { not(exists) } else { exists };
        }
        let (needle, any_op) = (self.number(scope), self.dice.pick(&COMPARISONS));
        let (words, op, connective, start): (String, _, _, Value) = match kind {
            3 => ("IN".into(), "=", "OR", Some(0)),
            4 => ("NOT IN".into(), "<>", "AND", Some(1)),
            5 => (format!("{any_op} ANY"), any_op, "OR", Some(0)),
            _ => (format!("{any_op} ALL"), any_op, "AND", Some(1)),
        };
        Term::new(
            format!("({} {words} ({}))", needle.sql, query.sql),
            move || {
                let needle = needle.value();
                let comparisons = query
                    .rows()
                    .into_iter()
                    .map(|row| apply(needle, op, row[0]));
                comparisons.fold(start, |all, next| apply(all, connective, next))
            },
        )
    }
}

fn not(test: Term) -> Term {
    Term::new(format!("(NOT {})", test.sql), move || {
        Some(1 - test.value()?)
    })
}

pub fn case(test: Term, then: Term, otherwise: Term) -> Term {
    let sql = format!(
        "CASE WHEN {} THEN {} ELSE {} END",
        test.sql, then.sql, otherwise.sql
    );
    Term::new(sql, move || {
        if test.holds() { &then } else { &otherwise }.value()
    })
}
