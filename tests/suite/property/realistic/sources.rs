//! The items of a FROM clause: tables, views and derived tables.

use super::queries::Query;
use super::scope::{COLUMN_NAMES, Column, Scope, Values, count_named, mark_notable};
use super::statement::Writer;
use super::types::Type;

const ALIASES: [&str; 16] = [
    "d", "e", "f", "g", "h", "i", "j", "l", "m", "o", "p", "q", "r", "s", "t", "u",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Memory,
    Parquet,
    Stream,
    /// A view or a CTE.
    Query,
}

/// Anything that a query can read by name.
#[derive(Clone)]
pub struct Relation {
    pub name: &'static str,
    pub columns: Vec<Column>,
    pub rows: usize,
    pub origin: Origin,
}

/// A FROM clause, or a part of one.
pub struct Source {
    pub sql: String,
    pub columns: Vec<Column>,
    /// About how many rows it has, if no filter drops any.
    pub rows: usize,
    /// The qualifiers that it uses up, those on the hidden side of a semi join included.
    pub qualifiers: Vec<&'static str>,
}

impl Source {
    fn new(
        sql: String,
        mut columns: Vec<Column>,
        rows: usize,
        qualifier: Option<&'static str>,
    ) -> Self {
        for column in &mut columns {
            column.qualifier = qualifier;
        }
        Self {
            sql,
            columns,
            rows,
            qualifiers: qualifier.into_iter().collect(),
        }
    }

    pub fn is_join(&self) -> bool {
        self.qualifiers.len() > 1
    }

    /// Whether a name that has no qualifier in one of the two is also in the other.
    pub fn clashes_with(&self, other: &Source) -> bool {
        let hides = |a: &Source, b: &Source| {
            let mut bare = a.columns.iter().filter(|column| column.qualifier.is_none());
            bare.any(|column| count_named(&b.columns, column.name) > 0)
        };
        hides(self, other) || hides(other, self)
    }
}

impl Writer<'_> {
    /// One item, whose qualifier is none of those that are `taken`.
    pub fn item(&self, depth: usize, taken: &[&str], may_lack_alias: bool) -> Source {
        let derived = [0.0, 0.15, 0.35][depth];
        let query = (self.tape.maybe("derived", derived, || {
            self.query(depth.saturating_sub(1), &[])
        }))
        .or_else(|| {
            self.tape
                .maybe("filtered", 0.3, || self.filtered(self.relation()))
        });
        let Some(Query {
            sql, columns, rows, ..
        }) = query
        else {
            return self.named(self.relation(), taken);
        };
        if self.tape.chance(0.5) && may_lack_alias {
            return Source::new(format!("({sql})"), columns, rows, None);
        }
        let alias = self.alias(taken);
        Source::new(format!("({sql}) {alias}"), columns, rows, Some(alias))
    }

    /// A relation under its own name or an alias.
    pub fn named(&self, relation: &Relation, taken: &[&str]) -> Source {
        let Relation { name, rows, .. } = *relation;
        let (alias, columns) = (self.alias(taken), relation.columns.clone());
        match self.tape.chance(0.3) && !taken.contains(&name) {
            true => Source::new(name.to_string(), columns, rows, Some(name)),
            false => Source::new(format!("{name} {alias}"), columns, rows, Some(alias)),
        }
    }

    fn alias(&self, taken: &[&str]) -> &'static str {
        self.tape.part("alias", || {
            self.tape.unused(&ALIASES, |alias| taken.contains(&alias))
        })
    }

    /// A bounded relation. Views and CTEs are favoured, so that they repeat.
    fn relation(&self) -> &Relation {
        let bounded = self.relations.iter().filter(|r| r.origin != Origin::Stream);
        let relation = self.tape.named(bounded, |relation| match relation.origin {
            Origin::Query => (8, relation.name),
            _ => (1, relation.name),
        });
        relation.expect("a table")
    }

    /// All the columns of `relation`, under a filter that a join above may carry elsewhere.
    fn filtered(&self, relation: &Relation) -> Query {
        let mut columns = relation.columns.clone();
        let mut filter = String::new();
        if self.tape.chance(0.85)
            && let Some(term) = Scope::bare(&columns).pick_flat(self.tape)
        {
            filter = format!(" WHERE {}", self.restriction(&term));
            mark_notable(&mut columns, &term);
        }
        let mut outputs = "*".to_string();
        if relation.origin == Origin::Parquet && filter.is_empty() {
            let name = self
                .tape
                .unused(&COLUMN_NAMES, |name| count_named(&columns, name) > 0);
            outputs += &format!(", file_row_index() AS {name}");
            columns.push(Column::new(name, Values::of(Type::Int).notable()));
        } else if self.tape.chance(0.25) {
            let terms: Vec<_> = columns.iter().map(|column| column.term(false)).collect();
            (outputs, columns) = self.select_list(&terms);
        }
        let sql = format!("SELECT {outputs} FROM {}{filter}", relation.name);
        Query::new(sql, columns, relation.rows)
    }
}
