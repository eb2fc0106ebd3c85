//! IN, EXISTS and scalar subqueries, correlated or not.
//!
//! Stock refuses a scalar subquery that is correlated by anything but equalities. Those have a
//! generator of their own, with another oracle.

use super::joins::Link;
use super::scope::{Scope, Term, Values};
use super::selects::Input;
use super::sources::Source;
use super::statement::Writer;
use super::types::Type;

#[derive(Clone, Copy)]
enum Test {
    In,
    Exists,
    CorrelatedIn,
    Comparison,
}

impl Writer<'_> {
    /// A condition on the rows of `outer` that has a subquery in it.
    pub fn subquery_test(&self, outer: &Source, scope: &Scope, depth: usize) -> String {
        use Test::{Comparison, CorrelatedIn, Exists, In};
        let tape = self.tape;
        let not = if tape.chance(0.25) { "NOT " } else { "" };
        let test = match tape.weighted(&[(6, In), (3, Exists), (1, CorrelatedIn), (5, Comparison)])
        {
            In => {
                let value = self.flat_value(scope);
                let query = self.query(depth, &[value.values.ty]);
                format!("{} {not}IN ({})", value.sql, query.sql)
            }
            Exists => {
                let operator = tape.weighted(&[(5, "="), (1, "<")]);
                let (input, _) = self.correlated(outer, operator, depth);
                format!("{not}EXISTS (SELECT 1 {})", input.sql())
            }
            CorrelatedIn => {
                let value = self.flat_value(scope);
                let (input, _) = self.correlated(outer, "=", depth);
                let output = self.value(&input.scope, value.values.ty);
                format!("{} IN (SELECT {} {})", value.sql, output.sql, input.sql())
            }
            Comparison => {
                let tests = self
                    .scalar_subqueries(outer, depth)
                    .into_iter()
                    .map(|subquery| {
                        let value = self.value(scope, subquery.values.ty);
                        format!(
                            "{} {} {}",
                            value.sql,
                            tape.pick(&["<=", ">", "<>"]),
                            subquery.sql
                        )
                    });
                tests.collect::<Vec<_>>().join(" AND ")
            }
        };
        match tape.maybe("or", 0.15, || self.condition(scope)) {
            Some(condition) => format!("({test} OR {condition})"),
            None => test,
        }
    }

    /// Aggregate subqueries over one input, which may therefore be merged.
    pub fn scalar_subqueries(&self, outer: &Source, depth: usize) -> Vec<Term> {
        let tape = self.tape;
        let (mut input, link) = match tape.chance(0.6) {
            true => self.correlated(outer, "=", depth),
            false => (self.input(depth, self.sources(depth, 1)), None),
        };
        let shared = input.conditions.len();
        tape.several("scalar", 1..=2, || {
            input.conditions.truncate(shared);
            let own = tape.maybe("where", 0.3, || self.condition(&input.scope));
            input.conditions.extend(own);
            let ty = tape.weighted(&[(6, Type::Int), (1, Type::Float)]);
            let ty = if input.scope.has(Type::Int) {
                ty
            } else {
                Type::Int
            };
            let mut sql = format!(
                "SELECT {} {}",
                self.aggregate(&input.scope, ty).sql,
                input.sql()
            );
            // The correlation leaves one value of its key, and so one group.
            if let Some(link) = &link
                && let Some(count) = tape.maybe("group", 0.2, || tape.pick(&[1, 2]))
            {
                sql += &format!(
                    " GROUP BY {}",
                    vec![link.left.sql.as_str(); count].join(", ")
                );
            }
            Term::new(format!("({sql})"), Values::of(ty))
        })
    }

    pub fn uncorrelated_scalar(&self, ty: Type) -> String {
        let query = self.query(0, &[ty]);
        format!(
            "(SELECT min({}) FROM ({}))",
            query.columns[0].name, query.sql
        )
    }

    /// The input of a subquery, and its link to `outer` if one is affordable.
    fn correlated(
        &self,
        outer: &Source,
        operator: &'static str,
        depth: usize,
    ) -> (Input, Option<Link>) {
        let mut input = self.input(0, self.sources(depth, self.tape.pick(&[0, 0, 1])));
        let inner = &input.source;
        let link = self.link(
            &Scope::qualified(&inner.columns),
            operator,
            &Scope::outer(&outer.columns, &inner.columns),
            inner.rows * outer.rows,
        );
        input.conditions.extend(link.as_ref().map(Link::sql));
        (input, link)
    }
}
