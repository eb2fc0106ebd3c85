//! Join order, predicate movement, and outer joins that become inner ones.

use super::campaign::Campaign;
use super::case::Case;
use super::dice::Dice;
use super::expressions::{INEQUALITIES, Scope};
use super::relations::Relations;
use super::tables::Table;

#[test]
fn reordered_joins_agree_with_stock() {
    Campaign {
        generate: many_joins,
        default_cases: 36,
        rules: &["eager_join_order"],
    }
    .run();
}

#[test]
fn moved_predicates_agree_with_stock() {
    Campaign {
        generate: movable_predicates,
        default_cases: 36,
        rules: &["eager_predicate_movement"],
    }
    .run();
}

#[test]
fn narrowed_outer_joins_agree_with_stock() {
    Campaign {
        generate: keys_of_padded_rows,
        default_cases: 24,
        rules: &["eager_inner_joins"],
    }
    .run();
}

/// An outer join, and a join above it whose key comes from the padded side.
fn keys_of_padded_rows(dice: &Dice) -> Case {
    let tables = Table::several(dice, 3, 7);
    let pair = dice.pick(&[
        "t0 LEFT JOIN t1 ON t0.k = t1.j",
        "t1 RIGHT JOIN t0 ON t0.k = t1.k AND t0.v > 0",
        "t0 FULL JOIN t1 ON t0.j = t1.k",
    ]);
    let key = match dice.sometimes(0.15) {
        true => dice.pick(&["coalesce(t1.k, 1)", "t0.k", "t1.k + t0.j"]),
        false => dice.pick(&["t1.k", "t1.j", "t1.n", "t1.k + 1"]),
    };
    let padded = format!("(SELECT {key} AS k, t0.v AS a, t1.v AS b FROM {pair}) p");
    let link = match dice.sometimes(0.1) {
        true => super::case::null_safe("p.k", "t2.k"),
        false => "p.k = t2.k".to_string(),
    };
    let kind = match dice.sometimes(0.15) {
        true => dice.pick(&["LEFT", "FULL", "LEFT ANTI"]),
        false => dice.pick(&["INNER", "RIGHT", "LEFT SEMI"]),
    };
    let query = format!("SELECT p.k, a, b FROM {padded} {kind} JOIN t2 ON {link}");
    Case::new(dice, tables, &query)
}

fn many_joins(dice: &Dice) -> Case {
    let count = dice.pick(&[3, 3, 3, 4, 4, 4, 5, 5, 6, 7, 8]);
    let tables = Table::several(dice, count, if count > 5 { 4 } else { 6 });
    let relations = Relations::new(dice, count, 0.55);
    let query = if dice.chance(0.25) {
        comma_joins(dice, &relations, count)
    } else {
        let from = relations.tree(count);
        let (list, filter) = (outputs(&from.scope), relations.filter(&from.scope, 0.5));
        format!("SELECT {list} FROM {}{filter}", from.sql)
    };
    // Nothing forces the greedy search, and a handful of pairs runs out part of the way.
    let budget = format!("eager.join_search_budget = {}", dice.pick(&[0, 0, 5, 20]));
    Case::new(dice, tables, &query).maybe_set(dice, 0.5, &budget)
}

/// `FROM a, b, c WHERE …`, with the tables and the conditions in any order.
fn comma_joins(dice: &Dice, relations: &Relations, count: usize) -> String {
    let first = relations.tree(1);
    let (mut items, mut scope) = (vec![first.sql], first.scope);
    let mut conjuncts = Vec::new();
    for _ in 1..count {
        let next = relations.tree(1);
        conjuncts.push(scope.condition(&next.scope));
        scope = scope.and(&next.scope);
        items.push(next.sql);
    }
    format!(
        "SELECT {} FROM {} WHERE {}",
        outputs(&scope),
        dice.shuffled(items).join(", "),
        dice.shuffled(conjuncts).join(" AND ")
    )
}

fn outputs(scope: &Scope) -> String {
    let output = |position| match scope.dice.sometimes(0.2) {
        true => format!("{} AS r{position}", scope.integer()),
        false => format!("{} AS r{position}", scope.any_column().sql),
    };
    let outputs: Vec<_> = (0..scope.dice.between(1..=4)).map(output).collect();
    format!("{}, {}", scope.key(), outputs.join(", "))
}

/// A chain of joins on keys, one of which has a predicate that others could inherit.
fn movable_predicates(dice: &Dice) -> Case {
    let count = dice.pick(&[2, 2, 3, 3, 4]);
    let tables = Table::several(dice, count, 7);
    let mut from = restricted_table(dice, 0, true);
    let mut outputs = vec!["d0.k AS k0, d0.c AS c0".to_string()];
    for number in 1..count {
        let (earlier, next) = (format!("d{}.k", dice.below(number)), format!("d{number}.k"));
        let link = match dice.below(12) {
            0..=2 => format!("{earlier} {} {next}", dice.pick(INEQUALITIES)),
            3 => format!("CAST({earlier} AS BIGINT) = CAST({next} AS BIGINT)"),
            4 => format!("TRY_CAST({earlier} AS TINYINT) = {next}"),
            5 => format!("CAST({earlier} AS REAL) = {next}"),
            6 => super::case::null_safe(&earlier, &next),
            _ => format!("{earlier} = {next}"),
        };
        let kind = match dice.sometimes(0.6) {
            true => dice.pick(&["LEFT", "LEFT", "RIGHT", "FULL"]),
            false => "INNER",
        };
        let table = restricted_table(dice, number, dice.chance(0.4));
        if number + 1 == count && dice.sometimes(0.3) {
            let kind = dice.pick(&["SEMI", "ANTI"]);
            from += &format!(" LEFT {kind} JOIN {table} ON {link}");
        } else {
            from += &format!(" {kind} JOIN {table} ON {link}");
            outputs.push(format!("{next} AS k{number}"));
        }
    }
    let filter = match dice.below(6) {
        0 => format!(" WHERE {}", key_test(dice, "d0.k")),
        1 => " WHERE (d0.k = 1 AND d0.c > 0) OR (d0.k = 2 AND d0.c < 3)".to_string(),
        _ => String::new(),
    };
    let query = format!("SELECT {} FROM {from}{filter}", outputs.join(", "));
    Case::new(dice, tables, &query).maybe_set(dice, 0.5, "eager.join_order = false")
}

/// A derived table `d{number}(k, c)`, perhaps with a predicate on the column that becomes `k`.
fn restricted_table(dice: &Dice, number: usize, restricted: bool) -> String {
    let key = dice.pick(&["k", "k", "j", "bk", "n"]);
    let filter = match restricted {
        true => format!(" WHERE {}", key_test(dice, key)),
        false => String::new(),
    };
    let source = format!("FROM t{number}{filter}");
    let query = match if dice.sometimes(0.8) {
        dice.below(7)
    } else {
        7
    } {
        0 | 1 => format!("SELECT {key} AS k, sum(v) AS c {source} GROUP BY {key}"),
        2 => format!("SELECT {key} AS k, count(*) AS c {source} GROUP BY ROLLUP ({key})"),
        3 => format!("SELECT {key} + 1 AS k, v AS c {source}"),
        4 => format!("SELECT {key} AS k, v AS c {source} UNION ALL SELECT j, v FROM t0"),
        5 => format!("SELECT {key} AS k, count(*) OVER () AS c {source}"),
        6 => format!("SELECT {key} AS k, v AS c {source} ORDER BY 1, 2 LIMIT 3"),
        _ => format!("SELECT {key} AS k, v AS c {source}"),
    };
    format!("({query}) d{number}")
}

fn key_test(dice: &Dice, key: &str) -> String {
    match dice.below(10) {
        0 | 1 => format!("{key} = {}", dice.between(1..=2)),
        2 => format!("{key} IN (0, 2, 3, 90, 4294967297)"),
        3 => format!("{key} BETWEEN 1 AND 2"),
        4 => format!("({key} = 1 OR {key} IS NULL)"),
        5 => format!("{key} <> 1"),
        6 => format!("{key} % 2 = 1"),
        _ => format!("{key} {} {}", dice.pick(INEQUALITIES), dice.between(1..=2)),
    }
}
