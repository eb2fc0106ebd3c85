//! A SELECT that aggregates.

use super::queries::Query;
use super::scope::{Scope, Term, list};
use super::selects::Input;
use super::statement::Writer;
use super::types::Type;

impl Writer<'_> {
    pub fn grouped(&self, input: &Input, wanted: &[Type]) -> Query {
        let (tape, scope) = (self.tape, &input.scope);
        let mut keys = Vec::new();
        let outputs = if wanted.is_empty() {
            let some_keys = || tape.several("key", 1..=2, || self.key(scope));
            keys = tape.maybe("keys", 0.8, some_keys).unwrap_or_default();
            let shown = keys.iter().filter(|_| !tape.chance(0.1)).cloned();
            let shown: Vec<_> = shown.collect();
            [
                shown,
                tape.several("aggregate", 1..=3, || self.any_aggregate(scope)),
            ]
            .concat()
        } else {
            let output = |&ty: &Type| {
                tape.part("output", || {
                    if tape.chance(0.2) {
                        self.constant(ty)
                    } else if tape.chance(0.4) && ty.is_flat() {
                        let key = self.value(scope, ty);
                        keys.push(key.clone());
                        key
                    } else {
                        self.aggregate(scope, ty)
                    }
                })
            };
            wanted.iter().map(output).collect()
        };

        let (list, columns) = self.select_list(&outputs);
        let mut sql = format!("SELECT {list} {}{}", input.sql(), self.group_by(&keys));
        if let Some(having) = tape.maybe("having", 0.2, || self.having(scope, &keys)) {
            sql += &format!(" HAVING {having}");
        }
        let rows = input.source.rows.max(1);
        let groups = keys.iter().map(|key| key.values.distinct.unwrap_or(rows));
        let groups = groups.fold(1, |groups, values| rows.min(groups * values));
        Query::new(sql, columns, groups)
    }

    fn any_aggregate(&self, scope: &Scope) -> Term {
        let other = self.tape.maybe("type", 0.45, || scope.pick_flat(self.tape));
        let ty = other.flatten().map_or(Type::Int, |term| term.values.ty);
        let is_average = self.tape.chance(0.08) && scope.has(Type::Int);
        self.aggregate(scope, if is_average { Type::Float } else { ty })
    }

    fn group_by(&self, keys: &[Term]) -> String {
        let Some(first) = keys.first() else {
            return String::new();
        };
        let (first, all) = (&first.sql, list(keys));
        let forms = [
            (24, all.clone()),
            (3, format!("{first}, {all}")),
            (1, format!("ROLLUP ({all})")),
            (1, format!("GROUPING SETS (({all}), ({first}), ())")),
        ];
        format!(" GROUP BY {}", self.tape.weighted(&forms))
    }

    fn having(&self, scope: &Scope, keys: &[Term]) -> String {
        let total = self.aggregate(scope, Type::Int);
        let subquery = || self.uncorrelated_scalar(Type::Int);
        match self.grow("subquery", 0.15, subquery) {
            Some(subquery) => format!("{} >= {subquery}", total.sql),
            None => self.condition(&Scope([keys, &[total]].concat())),
        }
    }
}
