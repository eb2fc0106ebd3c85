//! FROM clauses: trees of joins with derived tables and unions between them.

use std::cell::Cell;

use super::dice::Dice;
use super::expressions::{INEQUALITIES, Scope, Term};
use super::tables::Kind;

/// Something that can follow FROM.
pub struct Relation<'a> {
    pub sql: String,
    pub scope: Scope<'a>,
    is_join: bool,
}

impl Relation<'_> {
    fn as_operand(&self) -> String {
        if self.is_join {
            format!("({})", self.sql)
        } else {
            self.sql.clone()
        }
    }
}

pub struct Relations<'a> {
    dice: &'a Dice,
    /// Tables `t0` up to this number exist.
    tables: usize,
    /// How often, in ornate cases, a join is other than inner.
    other_joins: f64,
    aliases: Cell<usize>,
}

impl<'a> Relations<'a> {
    pub fn new(dice: &'a Dice, tables: usize, other_joins: f64) -> Self {
        Self {
            dice,
            tables,
            other_joins,
            aliases: Cell::new(0),
        }
    }

    fn alias(&self, prefix: &str) -> String {
        format!("{prefix}{}", self.aliases.replace(self.aliases.get() + 1))
    }

    /// A table under a new alias. Most are the next unused table; some repeat one.
    pub fn table(&self) -> Relation<'a> {
        let number = if self.dice.sometimes(0.2) {
            self.dice.below(self.tables)
        } else {
            self.aliases.get() % self.tables
        };
        let alias = self.alias("a");
        Relation {
            sql: format!("t{number} {alias}"),
            scope: Scope::of_table(self.dice, &alias),
            is_join: false,
        }
    }

    /// A join of `leaves` tables, or a single one.
    pub fn tree(&self, leaves: usize) -> Relation<'a> {
        let dice = self.dice;
        let relation = if leaves == 1 {
            self.table()
        } else {
            let bushy = dice.chance(0.3);
            let right = if bushy {
                dice.between(1..=leaves - 1)
            } else {
                1
            };
            self.join(self.tree(leaves - right), self.tree(right))
        };
        if !dice.sometimes(0.35) {
            return relation;
        }
        match dice.below(10) {
            0 | 1 => self.union(relation),
            2 => self.grouped(relation),
            _ => self.projected(relation),
        }
    }

    pub fn join(&self, left: Relation<'a>, right: Relation<'a>) -> Relation<'a> {
        const OTHER_JOINS: &[&str] = &[
            "LEFT",
            "LEFT",
            "LEFT",
            "RIGHT",
            "RIGHT",
            "FULL",
            "FULL",
            "CROSS",
            "LEFT SEMI",
            "LEFT ANTI",
            "RIGHT SEMI",
            "RIGHT ANTI",
        ];
        let other = self.dice.sometimes(self.other_joins);
        let kind = if other {
            self.dice.pick(OTHER_JOINS)
        } else {
            "INNER"
        };
        let mut sql = format!("{} {kind} JOIN {}", left.sql, right.as_operand());
        if kind != "CROSS" {
            sql += &format!(" ON {}", left.scope.condition(&right.scope));
        }
        let scope = match kind {
            "LEFT SEMI" | "LEFT ANTI" => left.scope,
            "RIGHT SEMI" | "RIGHT ANTI" => right.scope,
            _ => left.scope.and(&right.scope),
        };
        Relation {
            sql,
            scope,
            is_join: true,
        }
    }

    /// A WHERE clause with a leading space, or nothing.
    pub fn filter(&self, scope: &Scope, probability: f64) -> String {
        if !self.dice.chance(probability) {
            return String::new();
        }
        let conjunct = || {
            if self.dice.sometimes(0.3) {
                self.subquery_test(scope)
            } else {
                scope.predicate()
            }
        };
        let mut conjuncts = vec![conjunct()];
        while self.dice.sometimes(0.3) {
            conjuncts.push(conjunct());
        }
        format!(" WHERE {}", conjuncts.join(" AND "))
    }

    /// A test that becomes a semi, anti, null-aware anti or mark join.
    fn subquery_test(&self, outer: &Scope) -> String {
        let dice = self.dice;
        let Relation { sql, scope, .. } = self.table();
        let not = dice.pick(&["", "NOT "]);
        let test = if dice.chance(0.5) {
            let comparison = if dice.chance(0.8) {
                "="
            } else {
                dice.pick(INEQUALITIES)
            };
            let link = format!("{} {comparison} {}", scope.key(), outer.key());
            format!("{not}EXISTS (SELECT 1 FROM {sql} WHERE {link})")
        } else {
            let (key, filter) = (scope.key(), self.filter(&scope, 0.5));
            format!("{} {not}IN (SELECT {key} FROM {sql}{filter})", outer.key())
        };
        if dice.chance(0.35) {
            return format!("({test} OR {})", outer.predicate());
        }
        test
    }

    /// Makes a derived table of `query`, whose columns are named by [`select_list`].
    fn derived(&self, query: &str, outputs: &[Term]) -> Relation<'a> {
        let alias = self.alias("d");
        let columns = outputs.iter().enumerate().map(|(position, term)| Term {
            sql: format!("{alias}.{}", output_name(position)),
            kind: term.kind,
        });
        Relation {
            sql: format!("({query}) {alias}"),
            scope: Scope {
                dice: self.dice,
                columns: columns.collect(),
            },
            is_join: false,
        }
    }

    /// A key, and then columns and expressions of any kind.
    fn outputs(&self, scope: &Scope) -> Vec<Term> {
        let term = |sql, kind| Term { sql, kind };
        let mut outputs = vec![term(scope.key(), Kind::Key)];
        outputs.extend(self.dice.several(1..=4, || match self.dice.below(8) {
            0 | 1 => term(scope.integer(), Kind::Small),
            2 => scope.group_key(),
            3 => term("1".to_string(), Kind::Key),
            _ => scope.any_column(),
        }));
        outputs
    }

    /// A derived table with computed columns, and often a filter.
    pub fn projected(&self, input: Relation<'a>) -> Relation<'a> {
        let outputs = self.outputs(&input.scope);
        let distinct = if self.dice.sometimes(0.15) {
            "DISTINCT "
        } else {
            ""
        };
        let (list, filter) = (select_list(&outputs), self.filter(&input.scope, 0.6));
        let query = format!("SELECT {distinct}{list} FROM {}{filter}", input.sql);
        self.derived(&query, &outputs)
    }

    fn grouped(&self, input: Relation<'a>) -> Relation<'a> {
        let key = input.scope.key();
        let outputs = [
            (key.clone(), Kind::Key),
            (input.scope.integer_aggregate(), Kind::Small),
        ]
        .map(|(sql, kind)| Term { sql, kind });
        let (list, filter) = (select_list(&outputs), self.filter(&input.scope, 0.3));
        let query = format!("SELECT {list} FROM {}{filter} GROUP BY {key}", input.sql);
        self.derived(&query, &outputs)
    }

    /// `first` and one or two tables, under UNION ALL.
    pub fn union(&self, first: Relation<'a>) -> Relation<'a> {
        let outputs = self.outputs(&first.scope);
        let branch = |input: &Relation, outputs: &[Term]| {
            let filter = self.filter(&input.scope, 0.25);
            format!("SELECT {} FROM {}{filter}", select_list(outputs), input.sql)
        };
        let mut branches = vec![branch(&first, &outputs)];
        branches.extend(self.dice.several(1..=2, || {
            let table = self.table();
            let alike = outputs.iter().map(|term| table.scope.column(&[term.kind]));
            branch(&table, &alike.collect::<Vec<_>>())
        }));
        self.derived(&branches.join(" UNION ALL "), &outputs)
    }
}

/// The first column of a derived table is its `k`.
fn output_name(position: usize) -> String {
    match position {
        0 => "k".to_string(),
        _ => format!("c{position}"),
    }
}

fn select_list(outputs: &[Term]) -> String {
    let items = outputs.iter().enumerate();
    let items = items.map(|(position, term)| format!("{} AS {}", term.sql, output_name(position)));
    items.collect::<Vec<_>>().join(", ")
}
