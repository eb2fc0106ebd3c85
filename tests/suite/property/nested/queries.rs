//! Random queries, with every operator that can stand above a correlation.

use std::collections::BTreeMap;

use super::generator::{Generator, Scope};
use super::model::{
    Column, Direction, Query, Row, Source, Term, aggregate, distinct, load, truth, values,
};

const FUNCTIONS: [&str; 6] = [
    "count(",
    "count(",
    "sum(",
    "min(",
    "max(",
    "count(DISTINCT ",
];

fn select_list(items: &[Term]) -> String {
    let items = items.iter().enumerate();
    let items: Vec<_> = items
        .map(|(n, item)| format!("{} AS c{n}", item.sql))
        .collect();
    items.join(", ")
}

fn ordinals(count: usize) -> impl Iterator<Item = String> {
    (1..=count).map(|n| n.to_string())
}

impl Generator<'_> {
    pub fn query(&self, scope: &Scope, width: usize) -> Query {
        match self.dice.below(20) {
            0 | 1 => self.aggregate(scope, width, false),
            2..=4 => self.aggregate(scope, width, true),
            5..=7 => self.limited(scope, width, self.dice.pick(&[0, 1, 2, 2, 3])),
            8 | 9 => self.window(scope, width),
            10 => self.distinct_on(scope, width),
            11 => self.unnest(scope, width),
            12 | 13 if self.may_branch(1.0) => self.set_operation(scope, width),
            14 => {
                let rows = self.plain(scope, width);
                let sql = rows.sql.replacen("SELECT", "SELECT DISTINCT", 1);
                Query::new(sql, move || distinct(rows.rows()))
            }
            _ => self.plain(scope, width),
        }
    }

    fn items(&self, scope: &Scope, width: usize) -> Vec<Term> {
        (0..width).map(|_| self.number(scope)).collect()
    }

    pub fn select(&self, source: Source, items: Vec<Term>) -> Query {
        let sql = format!("SELECT {} FROM {}", select_list(&items), source.query.sql);
        Query::new(sql, move || source.map(|_| values(&items)))
    }

    fn plain(&self, scope: &Scope, width: usize) -> Query {
        let (source, inner) = self.source(scope);
        self.select(source, self.items(&inner, width))
    }

    /// A number that uses a column of the query itself, as the argument of an aggregate must.
    fn argument(&self, scope: &Scope) -> Term {
        match self.dice.chance(0.4) {
            true => self.own(scope).binary("+", self.number(scope)),
            false => self.own(scope),
        }
    }

    /// At most `fetch` rows, in an order in which only equal rows tie.
    pub fn limited(&self, scope: &Scope, width: usize, fetch: usize) -> Query {
        let (direction, skip) = (Direction(self.dice.chance(0.5)), self.dice.pick(&[0, 0, 1]));
        let (sql, rows, mut keys) = match self.dice.below(5) {
            0 => {
                let rows = self.aggregate(scope, width, true);
                (rows.sql.clone(), rows, vec![])
            }
            1 | 2 => {
                let rows = self.plain(scope, width);
                (rows.sql.clone(), rows, vec![])
            }
            _ => {
                let (source, inner) = self.source(scope);
                let (key, items) = (self.argument(&inner), self.items(&inner, width));
                let sql = self.select(source.clone(), items.clone()).sql;
                let keys = vec![key.sql.clone()];
                (sql, self.select(source, [vec![key], items].concat()), keys)
            }
        };
        let hidden = keys.len();
        keys.extend(ordinals(width));
        let sql = format!("{sql} {} LIMIT {fetch} OFFSET {skip}", direction.sql(keys));
        Query::new(sql, move || {
            let mut rows = rows.rows();
            rows.sort_by(|a, b| direction.compare(a, b));
            let kept = rows.into_iter().skip(skip).take(fetch);
            kept.map(|row| row[hidden..].to_vec()).collect()
        })
    }

    pub fn aggregate(&self, scope: &Scope, width: usize, is_grouped: bool) -> Query {
        let (source, inner) = self.source(scope);
        let mut keys = self.dice.shuffled(source.terms());
        keys.truncate(if is_grouped {
            self.dice.between(1..=2)
        } else {
            0
        });
        let names: Vec<_> = keys.iter().map(|key| key.sql.clone()).collect();
        let (all, list) = ((1 << keys.len()) - 1, names.join(", "));
        // Each grouping set has a bit for each of its keys.
        let (mut clause, sets): (String, Vec<usize>) = match self.dice.below(8) {
            _ if !is_grouped => (String::new(), vec![0]),
            0 => (
                format!("ROLLUP ({list})"),
                (0..=keys.len()).map(|n| (1 << n) - 1).collect(),
            ),
            1 => (format!("CUBE ({list})"), (0..=all).collect()),
            2 => (
                format!("GROUPING SETS (({list}), ({}))", names[0]),
                vec![all, 1],
            ),
            _ => (list, vec![all]),
        };
        let key_columns: Vec<_> = names.iter().cloned().map(Column::new).collect();
        let mut above = inner.clone();
        above.own = key_columns.iter().map(Column::term).collect();
        let mut items = vec![];
        if is_grouped && sets.len() == 1 && self.dice.chance(0.2) {
            keys.push(self.own(&inner).binary("-", self.number(&inner)));
            clause += ", 1";
            items.extend(keys.last().map(|key| Column::new(key.sql.clone())));
        }
        let key_columns = [key_columns, items.clone()].concat();

        let mut calls = vec![];
        let mut call = || {
            let (function, argument) = (self.dice.pick(&FUNCTIONS), self.argument(&inner));
            let filter = self.dice.sometimes(0.3).then(|| self.test(&inner));
            let suffix = filter
                .as_ref()
                .map(|test| format!(" FILTER (WHERE {})", test.sql));
            let result = Column::new(format!(
                "{function}{}){}",
                argument.sql,
                suffix.unwrap_or_default()
            ));
            let value = move || {
                argument
                    .value()
                    .filter(|_| filter.as_ref().is_none_or(Term::holds))
            };
            calls.push((function, Term::new(String::new(), value), result.clone()));
            result.term()
        };
        let grouping = Column::new(format!(
            "grouping({})",
            names.first().map_or("", |name| name)
        ));
        let mut items: Vec<_> = items.iter().map(Column::term).collect();
        while items.len() < width {
            items.push(match self.dice.below(6) {
                0 => call().binary("+", self.number(&above)),
                1 if sets.len() > 1 => grouping.term(),
                2 | 3 if is_grouped => self.number(&above),
                _ => call(),
            });
        }
        let having = self.dice.sometimes(0.4).then(|| {
            let test = self.compare(call(), self.number(&above));
            match self.dice.chance(0.3) {
                true => test.binary("OR", self.test(&above)),
                false => test,
            }
        });

        let mut sql = format!("SELECT {} FROM {}", select_list(&items), source.query.sql);
        sql.extend(is_grouped.then(|| format!(" GROUP BY {clause}")));
        sql.extend(having.as_ref().map(|test| format!(" HAVING {}", test.sql)));
        Query::new(sql, move || {
            let arguments = || {
                calls
                    .iter()
                    .map(|(_, argument, _)| argument.value())
                    .collect()
            };
            let input: Vec<(Row, Row)> = source.map(|_| (values(&keys), arguments()));
            let mut rows = vec![];
            for set in &sets {
                let mut groups: BTreeMap<Row, Vec<&Row>> = BTreeMap::new();
                groups.extend((*set == 0).then(|| (vec![None; keys.len()], vec![])));
                for (key, arguments) in &input {
                    let is_used = |n: usize| sets.len() == 1 || set >> n & 1 == 1;
                    let key = key
                        .iter()
                        .enumerate()
                        .map(|(n, v)| v.filter(|_| is_used(n)));
                    groups.entry(key.collect()).or_default().push(arguments);
                }
                for (key, group) in groups {
                    load(&key_columns, &key);
                    grouping.cell.set(truth(set & 1 == 0));
                    for (n, (function, _, result)) in calls.iter().enumerate() {
                        result
                            .cell
                            .set(aggregate(function, group.iter().map(|row| row[n])));
                    }
                    rows.extend(
                        having
                            .as_ref()
                            .is_none_or(Term::holds)
                            .then(|| values(&items)),
                    );
                }
            }
            rows
        })
    }

    fn window(&self, scope: &Scope, width: usize) -> Query {
        let (source, inner) = self.source(scope);
        let direction = Direction(self.dice.chance(0.5));
        let partition = self.dice.several(0..=1, || self.argument(&inner));
        let (argument, mut order) = (self.number(&inner), vec![self.argument(&inner)]);
        let function = self
            .dice
            .pick(&["row_number", "rank", "sum(", "count(", "max("]);
        let call = match function {
            "row_number" | "rank" => format!("CAST({function}() OVER (%) AS BIGINT)"),
            _ => format!("{function}{}) OVER (%)", argument.sql),
        };
        if function == "row_number" {
            order.extend(source.terms());
        }
        let mut over = String::from_iter(
            partition
                .iter()
                .map(|key| format!("PARTITION BY {} ", key.sql)),
        );
        over += &direction.sql(order.iter().map(|key| key.sql.clone()));
        let result = Column::new(call.replace('%', &over));
        let items = [vec![result.term()], self.items(&inner, width - 1)].concat();
        let sql = format!("SELECT {} FROM {}", select_list(&items), source.query.sql);
        Query::new(sql, move || {
            let mut rows = source.map(|row| {
                (
                    values(&partition),
                    values(&order),
                    argument.value(),
                    row.clone(),
                )
            });
            rows.sort_by(|a, b| direction.compare(&a.1, &b.1));
            let output = |(index, (part, key, _, row)): (usize, &(Row, Row, _, Row))| {
                let within = |count: usize| rows[..count].iter().filter(|other| other.0 == *part);
                let before = rows.partition_point(|other| direction.compare(&other.1, key).is_lt());
                let through =
                    rows.partition_point(|other| direction.compare(&other.1, key).is_le());
                result.cell.set(match function {
                    "row_number" => Some(within(index).count() as i64 + 1),
                    "rank" => Some(within(before).count() as i64 + 1),
                    _ => aggregate(function, within(through).map(|other| other.2)),
                });
                load(&source.columns, row);
                values(&items)
            };
            rows.iter().enumerate().map(output).collect()
        })
    }

    fn distinct_on(&self, scope: &Scope, width: usize) -> Query {
        let (source, inner) = self.source(scope);
        let direction = Direction(self.dice.chance(0.5));
        let (key, items) = (self.argument(&inner), self.items(&inner, width));
        let order = [vec![key.clone()], source.terms()].concat();
        let sql = format!(
            "SELECT DISTINCT ON ({}) {} FROM {} {}",
            key.sql,
            select_list(&items),
            source.query.sql,
            direction.sql(order.iter().map(|key| key.sql.clone()))
        );
        Query::new(sql, move || {
            let mut rows = source.map(|_| (values(&order), values(&items)));
            rows.sort_by(|a, b| direction.compare(&a.0, &b.0));
            rows.dedup_by_key(|(order, _)| order[0]);
            rows.into_iter().map(|(_, items)| items).collect()
        })
    }

    /// The first column takes each number below a value, of which there may be none.
    fn unnest(&self, scope: &Scope, width: usize) -> Query {
        let (source, inner) = self.source(scope);
        let mut items = self.items(&inner, width);
        items[0].sql = format!("unnest(range({}))", items[0].sql);
        let lists = self.select(source, items);
        Query::new(lists.sql.clone(), move || {
            let spread =
                |row: Row| (0..row[0].unwrap_or(0)).map(move |n| [&[Some(n)], &row[1..]].concat());
            lists.rows().into_iter().flat_map(spread).collect()
        })
    }

    fn set_operation(&self, scope: &Scope, width: usize) -> Query {
        let (left, right) = (self.query(scope, width), self.query(scope, width));
        let op = self
            .dice
            .pick(&["UNION ALL", "UNION", "INTERSECT", "EXCEPT"]);
        // The parser takes `IN ((SELECT …) UNION …)` for a list.
        let sql = format!("SELECT * FROM ({}) l {op} ({})", left.sql, right.sql);
        Query::new(sql, move || {
            let (mut left, right) = (left.rows(), right.rows());
            match op {
                "UNION ALL" => return [left, right].concat(),
                "UNION" => left.extend(right),
                _ => left.retain(|row| right.contains(row) == (op == "INTERSECT")),
            }
            distinct(left)
        })
    }
}
