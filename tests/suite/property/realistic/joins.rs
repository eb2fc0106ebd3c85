//! FROM clauses: joins of every type, on conditions that keep their results small.

use super::scope::{Scope, Term, mark_notable};
use super::sources::Source;
use super::statement::Writer;
use super::types::Type;

/// No join is written whose result is estimated to be larger.
const MOST_ROWS: usize = 12_000;

const JOIN_TYPES: [(usize, &str); 8] = [
    (14, "JOIN"),
    (6, "LEFT JOIN"),
    (2, "RIGHT JOIN"),
    (2, "FULL JOIN"),
    (1, "LEFT SEMI JOIN"),
    (1, "LEFT ANTI JOIN"),
    (1, "RIGHT SEMI JOIN"),
    (1, "RIGHT ANTI JOIN"),
];

/// A condition between two inputs.
pub struct Link {
    pub left: Term,
    pub operator: &'static str,
    pub right: Term,
    /// About how many pairs of rows meet it.
    pub pairs: usize,
}

impl Link {
    pub fn sql(&self) -> String {
        format!("({} {} {})", self.left.sql, self.operator, self.right.sql)
    }
}

impl Writer<'_> {
    /// A FROM clause, and the conditions that its commas leave to WHERE.
    pub fn sources(&self, depth: usize, joins: usize) -> (Source, Vec<String>) {
        let mut source = self.tree(depth, joins, &[], true);
        let mut conditions = Vec::new();
        self.grow("commas", 0.12, || {
            self.tape.several("comma", 1..=depth.max(1), || {
                let next = self.tree(depth, 0, &source.qualifiers, false);
                if let Some(link) = self.link_sources(&source, &next) {
                    conditions.push(link.sql());
                    source.sql += &format!(", {}", next.sql);
                    source.columns.extend(next.columns);
                    source.qualifiers.extend(next.qualifiers);
                    source.rows = link.pairs;
                }
            })
        });
        (source, conditions)
    }

    /// Items with up to `joins` joins between them.
    fn tree(&self, depth: usize, joins: usize, taken: &[&str], is_alone: bool) -> Source {
        self.tape.part("source", || {
            let probability = [0.0, 0.3, 0.35, 0.75][joins];
            let join = self.grow("join", probability, || {
                let rest = joins.saturating_sub(1);
                let on_right = self.tape.weighted(&[(5, 0), (1, 1)]).min(rest);
                let left = self.tree(depth, rest - on_right, taken, false);
                self.join(left, depth, on_right, taken)
            });
            join.unwrap_or_else(|| self.item(depth, taken, self.tape.chance(0.1) || is_alone))
        })
    }

    /// `left` joined to more items, or alone if no condition would keep the result small.
    pub fn join(&self, left: Source, depth: usize, joins: usize, taken: &[&str]) -> Source {
        let right = self.tree(depth, joins, &[taken, &left.qualifiers].concat(), false);
        let Some(link) = self.link_sources(&left, &right) else {
            return left;
        };
        let mut both = [left.columns.as_slice(), &right.columns].concat();
        mark_notable(&mut both, &link.left);
        mark_notable(&mut both, &link.right);
        let mut on = link.sql();
        let more = self
            .tape
            .maybe("second key", 0.12, || self.link_sources(&left, &right));
        let filter = self
            .tape
            .maybe("on", 0.15, || self.condition(&Scope::qualified(&both)));
        for condition in more
            .flatten()
            .map(|link| link.sql())
            .into_iter()
            .chain(filter)
        {
            on += &format!(" AND {condition}");
        }
        let right_sql = match right.is_join() {
            true => format!("({})", right.sql),
            false => right.sql,
        };
        let kind = self.tape.weighted(&JOIN_TYPES);
        let pairs = left.rows * right.rows;
        let (sql, columns, rows) = if self.tape.chance(0.08) && pairs <= MOST_ROWS {
            (format!("{} CROSS JOIN {right_sql}", left.sql), both, pairs)
        } else {
            let (columns, rows) = match kind {
                "LEFT SEMI JOIN" | "LEFT ANTI JOIN" => (left.columns, left.rows),
                "RIGHT SEMI JOIN" | "RIGHT ANTI JOIN" => (right.columns, right.rows),
                "JOIN" => (both, link.pairs),
                _ => (both, link.pairs.max(left.rows).max(right.rows)),
            };
            (
                format!("{} {kind} {right_sql} ON {on}", left.sql),
                columns,
                rows,
            )
        };
        Source {
            sql,
            columns,
            rows,
            qualifiers: [left.qualifiers, right.qualifiers].concat(),
        }
    }

    fn link_sources(&self, left: &Source, right: &Source) -> Option<Link> {
        if left.clashes_with(right) {
            return None;
        }
        let scopes = [left, right].map(|source| Scope::qualified(&source.columns));
        let operator =
            self.tape
                .weighted(&[(24, "="), (1, "IS NOT DISTINCT FROM"), (2, "<"), (1, "<>")]);
        self.link(&scopes[0], operator, &scopes[1], left.rows * right.rows)
    }

    /// A condition that leaves few enough of all the `pairs` of rows, if there is one.
    ///
    /// It is an equality where the `operator` that was asked for would leave too many.
    pub fn link(
        &self,
        left: &Scope,
        operator: &'static str,
        right: &Scope,
        pairs: usize,
    ) -> Option<Link> {
        let operator = if pairs <= MOST_ROWS { operator } else { "=" };
        let kept = |a: &Term, b: &Term| match operator {
            "=" => pairs / a.values.distinct.max(b.values.distinct).unwrap_or(2),
            _ => pairs,
        };
        let fit = |a: &Term, b: &Term| {
            a.values.ty == b.values.ty && a.values.ty.is_flat() && kept(a, b) <= MOST_ROWS
        };
        self.tape.part("link", || {
            let left = left.pick(self.tape, |a| right.0.iter().any(|b| fit(a, b)))?;
            let mut right = right.pick(self.tape, |b| fit(&left, b))?;
            let pairs = kept(&left, &right).max(1);
            if self.tape.chance(0.08) && right.values.ty == Type::Int {
                right.sql = format!("({} + 1)", right.sql);
            }
            Some(Link {
                left,
                operator,
                right,
                pairs,
            })
        })
    }
}
