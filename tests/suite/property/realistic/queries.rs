//! Whole queries: a SELECT or a set operation, perhaps under unnest, DISTINCT ON or ORDER BY.

use super::scope::{COLUMN_NAMES, Column, Scope, Values, count_named};
use super::statement::Writer;
use super::types::Type;

const SET_OPERATORS: [(usize, &str); 4] = [
    (10, "UNION ALL"),
    (2, "UNION"),
    (1, "INTERSECT"),
    (1, "EXCEPT"),
];

const DIRECTIONS: [&str; 3] = [" DESC", " NULLS FIRST", " DESC NULLS LAST"];

pub struct Query {
    pub sql: String,
    pub columns: Vec<Column>,
    /// About how many rows it has, if no filter drops any.
    pub rows: usize,
    /// Whether it ends in an ORDER BY of all its columns.
    pub is_ordered: bool,
}

impl Query {
    pub fn new(sql: String, columns: Vec<Column>, rows: usize) -> Self {
        Self {
            sql,
            columns,
            rows,
            is_ordered: false,
        }
    }

    fn types(&self) -> Vec<Type> {
        self.columns.iter().map(|column| column.values.ty).collect()
    }

    fn is_flat(&self) -> bool {
        self.types().into_iter().all(Type::is_flat)
    }
}

impl Writer<'_> {
    /// A query with `depth` levels of queries below it at most.
    ///
    /// Its columns have the `wanted` types, or any types if none are wanted.
    pub fn query(&self, depth: usize, wanted: &[Type]) -> Query {
        let tape = self.tape;
        tape.part("query", || {
            let is_outermost = depth == Self::DEPTH;
            let mut query = self.select(depth, wanted);
            self.grow("branches", if is_outermost { 0.08 } else { 0.25 }, || {
                tape.several("branch", 1..=2, || self.add_branch(&mut query, depth))
            });
            if wanted.is_empty() {
                let probability = if query.types().contains(&Type::List) {
                    0.6
                } else {
                    0.03
                };
                tape.maybe("unnest", probability, || self.unnest(&mut query));
            }
            if query.is_flat() {
                // Stock panics when it prepares a DISTINCT ON.
                let probability = if self.has_parameter { 0.0 } else { 0.04 };
                tape.maybe("distinct on", probability, || {
                    self.keep_first_rows(&mut query)
                });
                let probability = if is_outermost { 0.35 } else { 0.08 };
                tape.maybe("order", probability, || self.sort(&mut query));
            }
            query
        })
    }

    fn add_branch(&self, query: &mut Query, depth: usize) {
        let branch = self.select(depth.saturating_sub(1), &query.types());
        let operator = match query.is_flat() {
            true => self.tape.weighted(&SET_OPERATORS),
            false => "UNION ALL",
        };
        query.sql += &format!(" {operator} {}", branch.sql);
        query.rows += branch.rows;
        for (column, other) in query.columns.iter_mut().zip(branch.columns) {
            column.values.distinct = column.values.distinct.min(other.values.distinct);
        }
    }

    fn unnest(&self, query: &mut Query) {
        let list = self.value(&Scope::bare(&query.columns), Type::List).sql;
        let name = self
            .tape
            .unused(&COLUMN_NAMES, |name| count_named(&query.columns, name) > 0);
        query.sql = format!("SELECT *, unnest({list}) AS {name} FROM ({})", query.sql);
        query.columns.push(Column::new(name, Values::of(Type::Int)));
        query.rows *= 2;
    }

    fn keep_first_rows(&self, query: &mut Query) {
        let names = query.columns.iter().map(|column| column.name.to_string());
        let names: Vec<_> = names.collect();
        let (key, outputs) = (&names[0], names.join(", "));
        let order = self.directed(names.clone());
        query.sql = format!(
            "SELECT * FROM (SELECT DISTINCT ON ({key}) {outputs} FROM ({}) ORDER BY {order})",
            query.sql
        );
    }

    fn sort(&self, query: &mut Query) {
        let mut positions: Vec<_> = (1..=query.columns.len()).collect();
        let first = self.tape.pick(&positions);
        positions.rotate_left(first - 1);
        let order = self.directed(positions.iter().map(usize::to_string).collect());
        query.sql += &format!(" ORDER BY {order}");
        query.is_ordered = true;
        self.tape.maybe("limit", 0.75, || {
            let limit = self.tape.pick(&[3, 1, 10, 40]);
            query.sql += &format!(
                " LIMIT {limit}{}",
                self.tape.pick(&["", "", "", " OFFSET 2"])
            );
            query.rows = query.rows.min(limit);
        });
    }

    /// Sort keys, each with a direction.
    pub fn directed(&self, keys: Vec<String>) -> String {
        let direction = || {
            self.tape
                .maybe("direction", 0.4, || self.tape.pick(&DIRECTIONS))
        };
        let keys = keys
            .into_iter()
            .map(|key| key + direction().unwrap_or_default());
        keys.collect::<Vec<_>>().join(", ")
    }
}
