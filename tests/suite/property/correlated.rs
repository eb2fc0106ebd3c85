//! Correlated subqueries. Stock refuses many and gets others wrong, so the oracle runs each
//! subquery once for every outer row, with that row's values as literals.

use super::campaign::Campaign;
use super::case::{Case, null_safe};
use super::dice::Dice;
use super::expressions::{INEQUALITIES, Scope};
use super::merging::around_aggregate;
use super::tables::Table;

/// The outer columns that a subquery may use, written `$k` and so on until they are bound.
const OUTER: [&str; 4] = ["k", "j", "v", "dt"];

#[test]
fn correlated_subqueries_agree_with_running_them_row_by_row() {
    Campaign {
        generate,
        default_cases: 36,
        rules: &[
            "eager_decorrelation",
            "eager_subquery_merging",
            "eager_group_restriction",
        ],
    }
    .run();
}

fn generate(dice: &Dice) -> Case {
    let mut tables = Table::several(dice, 3, 8);
    tables[0] = Table::new(dice, 0, dice.between(2..=4));
    tables[0].quoted = true;
    let mut input = Input::new(dice);
    let mut subqueries = Vec::new();
    for _ in 0..dice.pick(&[1, 1, 1, 2, 2, 3]) {
        subqueries.push(input.subquery());
        if dice.sometimes(0.3) {
            input = Input::new(dice);
        }
    }
    let outer = Outer::new(dice, &subqueries);

    let correlated = subqueries.iter().map(|subquery| match subquery {
        Subquery::Scalar(sql) => format!("({})", sql.replace('$', "o.")),
        Subquery::Exists(sql) => format!("EXISTS ({})", sql.replace('$', "o.")),
    });
    let query = outer.query("t0", &correlated.collect::<Vec<_>>(), "");

    let results: Vec<_> = (0..subqueries.len()).map(|n| format!("o.c{n}")).collect();
    let result_list = format!(", {}", results.join(", "));
    let oracle = outer.query(&row_by_row(&tables[0], &subqueries), &results, &result_list);
    Case::with_oracle(dice, tables, &query, &oracle)
}

/// The outer table, with the result of each subquery as a further column `c0`, `c1` and so on.
fn row_by_row(outer: &Table, subqueries: &[Subquery]) -> String {
    let row = |row| {
        let literal = |name| outer.typed_literal(row, name);
        let bind = |sql: &String| {
            let bind_one = |sql: String, name| sql.replace(&format!("${name}"), &literal(name));
            OUTER.into_iter().fold(sql.clone(), bind_one)
        };
        let values = OUTER.map(|name| format!("{} AS {name}", literal(name)));
        let results = subqueries
            .iter()
            .enumerate()
            .map(|(n, subquery)| match subquery {
                // Without `max`, stock takes a subquery of a NOT NULL column never to be NULL.
                Subquery::Scalar(sql) => {
                    format!("(SELECT max(x) FROM ({}) s(x)) AS c{n}", bind(sql))
                }
                Subquery::Exists(sql) => {
                    format!("(SELECT count(*) FROM ({})) > 0 AS c{n}", bind(sql))
                }
            });
        let outputs: Vec<_> = values.into_iter().chain(results).collect();
        format!("SELECT {}", outputs.join(", "))
    };
    let rows: Vec<_> = (0..outer.rows.len()).map(row).collect();
    format!("({})", rows.join(" UNION ALL "))
}

enum Subquery {
    /// A query with at most one row, of one number.
    Scalar(String),
    Exists(String),
}

#[derive(Clone, Copy)]
enum Position {
    Select,
    /// In SELECT, over the distinct values of the outer columns.
    SelectOverGroups,
    Where,
    Having,
    OrderBy,
}

/// The query around the subqueries.
struct Outer {
    position: Position,
    /// For each subquery, the text before and after it that makes it a condition.
    tests: Vec<(&'static str, &'static str)>,
    connective: &'static str,
    filter: &'static str,
}

impl Outer {
    fn new(dice: &Dice, subqueries: &[Subquery]) -> Self {
        use Position::{Having, OrderBy, Select, SelectOverGroups, Where};
        let test = |subquery: &Subquery| match subquery {
            Subquery::Exists(_) => (dice.pick(&["", "NOT "]), ""),
            Subquery::Scalar(_) => dice.pick(&[
                ("o.v < ", ""),
                ("", " >= 1"),
                ("", " = 0"),
                ("", " IS NULL"),
            ]),
        };
        let positions = [
            Select,
            Select,
            SelectOverGroups,
            Where,
            Where,
            Having,
            OrderBy,
        ];
        Self {
            position: dice.pick(&positions),
            tests: subqueries.iter().map(test).collect(),
            connective: dice.pick(&[" AND ", " OR "]),
            filter: dice.pick(&["", "", "", " WHERE o.j = 1", " WHERE o.k > 1"]),
        }
    }

    /// The query over `table`. Any grouping keeps the columns in `carried` as well.
    fn query(&self, table: &str, subqueries: &[String], carried: &str) -> String {
        let columns = OUTER.map(|name| format!("o.{name}")).join(", ");
        let from = format!("FROM {table} o{}", self.filter);
        let outputs = subqueries.iter().enumerate();
        let outputs: String = outputs.map(|(n, sql)| format!(", {sql} AS r{n}")).collect();
        let tests = subqueries.iter().zip(&self.tests);
        let tests = tests.map(|(sql, (before, after))| format!("({before}{sql}{after})"));
        let tests = tests.collect::<Vec<_>>().join(self.connective);
        match self.position {
            Position::Select => format!("SELECT {columns}{outputs} {from}"),
            Position::SelectOverGroups => {
                format!(
                    "SELECT {columns}{outputs} FROM (SELECT DISTINCT {columns}{carried} {from}) o"
                )
            }
            Position::Where => format!("SELECT {columns} FROM {table} o WHERE {tests}"),
            Position::Having => format!(
                "SELECT {columns}, count(*) AS copies {from} GROUP BY {columns}{carried} HAVING {tests}"
            ),
            Position::OrderBy => {
                let keys = subqueries.join(", ");
                format!("SELECT {columns} {from} ORDER BY {keys}, {columns} LIMIT 2")
            }
        }
    }
}

/// The FROM clause and the correlation, which sibling subqueries often share.
struct Input<'a> {
    scope: Scope<'a>,
    from: String,
    correlation: String,
}

impl<'a> Input<'a> {
    fn new(dice: &'a Dice) -> Self {
        let mut scope = Scope::of_table(dice, "i");
        let mut from = format!("{} i", dice.pick(&["t0", "t1", "t1"]));
        if dice.sometimes(0.25) {
            let kind = dice.pick(&["INNER", "LEFT"]);
            from += &format!(" {kind} JOIN t2 i2 ON i.k = i2.k");
            scope = scope.and(&Scope::of_table(dice, "i2"));
        }
        let mut correlation = correlation(&scope);
        if dice.sometimes(0.4) {
            correlation += &format!(" AND {}", self::correlation(&scope));
        }
        Self {
            scope,
            from,
            correlation,
        }
    }

    fn subquery(&self) -> Subquery {
        let (scope, dice) = (&self.scope, self.scope.dice);
        let mut source = format!("FROM {} WHERE {}", self.from, self.correlation);
        if dice.sometimes(0.4) {
            source += &format!(" AND {}", scope.predicate());
        }
        let (small, key) = (scope.small(), scope.key());
        let scalar = |output: &str| Subquery::Scalar(format!("SELECT {output} {source}"));
        match dice.below(14) {
            0 => scalar(&format!("sum({small} * $v)")),
            1 => scalar(&format!("count(CASE WHEN {small} > $v THEN 1 END)")),
            2 => scalar(&format!("{} + $j", scope.integer_aggregate())),
            3 => {
                let start = dice.pick(&["avg(", "sum_of_squares(", "count(DISTINCT ", "median("]);
                scalar(&format!("{start}{small})"))
            }
            4..=6 => {
                let direction = dice.pick(&["", " DESC", " NULLS FIRST", " DESC NULLS LAST"]);
                let order = format!("{key}{direction}, {small}{direction}");
                Subquery::Scalar(format!("SELECT {small} {source} ORDER BY {order} LIMIT 1"))
            }
            7 => Subquery::Scalar(format!(
                "SELECT {} {source} HAVING count(*) {}",
                scope.integer_aggregate(),
                dice.pick(&["> 1", "< 2"])
            )),
            8 | 9 => {
                let group_by = dice.pick(&["", "", " GROUP BY i.s"]);
                let having = dice.pick(&["", " HAVING count(*) = 0", " HAVING sum(i.v) > 1"]);
                Subquery::Exists(format!("SELECT count(*) {source}{group_by}{having}"))
            }
            _ => scalar(&around_aggregate(scope)),
        }
    }
}

fn correlation(scope: &Scope) -> String {
    let dice = scope.dice;
    let (inner, outer) = (scope.key(), dice.pick(&["$k", "$k", "$j"]));
    match dice.below(13) {
        0..=2 => format!("{inner} {} {outer}", dice.pick(INEQUALITIES)),
        3 => format!("{inner} BETWEEN {outer} - 1 AND {outer}"),
        4 => format!("({inner} = {outer} OR {} > $v)", scope.small()),
        5 => "extract(year FROM i.dt) = extract(year FROM $dt)".to_string(),
        6 => format!("{inner} % 2 = {outer}"),
        7 => null_safe(&inner, outer),
        8 => format!("{inner} <> coalesce({outer}, 1)"),
        _ => format!("{inner} = {outer}"),
    }
}
