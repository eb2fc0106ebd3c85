//! Windows, DISTINCT aggregates and grouping sets over `a`.

use super::tables::Kind;
use crate::property::dice::Dice;

fn keys(dice: &Dice) -> &'static str {
    dice.pick(&["k", "k", "s", "k, s", "k % 2", "z", "id"])
}

fn order(dice: &Dice, columns: &[&str]) -> String {
    let key = |column| {
        format!(
            "{column} {}",
            dice.pick(&["ASC", "DESC", "ASC NULLS FIRST", "DESC NULLS LAST"])
        )
    };
    columns.iter().map(key).collect::<Vec<_>>().join(", ")
}

pub fn top_rows(dice: &Dice, _: &Kind) -> String {
    let function = dice.pick(&["row_number", "rank", "dense_rank"]);
    let mut columns = dice.pick(&[vec!["x"], vec!["v", "x"], vec!["x", "y"]]);
    if dice.chance(0.2) {
        let (keys, order) = (
            dice.pick(&["k", "k, s"]),
            order(dice, &[columns, vec!["id"]].concat()),
        );
        return format!("SELECT DISTINCT ON ({keys}) id, s, x FROM a ORDER BY {keys}, {order}");
    }
    columns.extend((function == "row_number").then_some("id"));
    let partition = if dice.chance(0.85) {
        format!("PARTITION BY {}", keys(dice))
    } else {
        String::new()
    };
    let call = format!(
        "{function}() OVER ({partition} ORDER BY {})",
        order(dice, &columns)
    );
    let limit = dice.pick(&[
        "= 1",
        "= 2",
        "<= 3",
        "< 3",
        "BETWEEN 2 AND 4",
        "<= 3 AND v > 0",
    ]);
    match dice.chance(0.3) {
        true => format!("SELECT id, s FROM a QUALIFY {call} {limit}"),
        false => format!("SELECT id, r FROM (SELECT *, {call} AS r FROM a) WHERE r {limit}"),
    }
}

const PLAIN: [&str; 8] = [
    "count(*)",
    "count(x)",
    "sum(v)",
    "avg(v)",
    "min(s)",
    "max(id)",
    "sum(CAST(v AS DECIMAL(9, 2)))",
    "avg(CAST(v AS DECIMAL(9, 2)))",
];

pub fn window_totals(dice: &Dice, _: &Kind) -> String {
    let keys = keys(dice);
    let call = |(index, call)| {
        let filter = if dice.chance(0.02) {
            "FILTER (WHERE v > 1)"
        } else {
            ""
        };
        format!("{call} {filter} OVER (PARTITION BY {keys}) AS c{index}")
    };
    let calls = dice
        .shuffled(PLAIN.to_vec())
        .into_iter()
        .take(dice.between(1..=3))
        .enumerate()
        .map(call);
    let rows = format!(
        "SELECT id, k, {} FROM a",
        calls.collect::<Vec<_>>().join(", ")
    );
    match dice.below(10) {
        0 => format!("SELECT k, count(c0) FROM ({rows}) GROUP BY k"),
        1 => format!("SELECT k FROM ({rows}) WHERE c0 IS NOT NULL ORDER BY k LIMIT 7"),
        4 => format!(
            "SELECT first_value(k ORDER BY k), last_value(k ORDER BY k) FROM ({rows}) WHERE c0 IS NOT NULL"
        ),
        2 | 3 => format!("{rows} ORDER BY id"),
        _ => rows,
    }
}

pub fn running_windows(dice: &Dice, _: &Kind) -> String {
    let partition = dice.pick(&["", "PARTITION BY k", "PARTITION BY k, s"]);
    // Only a total order settles a row's number, and the end of a frame of rows.
    let (last, frame, own) = dice.pick(&[
        (vec!["id"], "ROWS UNBOUNDED PRECEDING", "row_number()"),
        (vec![], "", "rank()"),
    ]);
    let order = order(
        dice,
        &[dice.pick(&[vec!["v"], vec!["s", "v"], vec!["z"]]), last].concat(),
    );
    let calls = [
        own,
        "dense_rank()",
        "count(*)",
        "count(x)",
        "sum(v)",
        "min(v)",
        "max(x)",
        "sum(CAST(v AS DECIMAL(9, 2)))",
        "sum(v / 2.0)",
    ];
    let calls = dice.shuffled(calls.to_vec())[..dice.between(1..=3)].join(" OVER w, ");
    format!("SELECT id, {calls} OVER w FROM a WINDOW w AS ({partition} ORDER BY {order} {frame})")
}

pub fn distinct_groups(dice: &Dice, _: &Kind) -> String {
    let distinct = [
        "count(DISTINCT x)",
        "count(DISTINCT s)",
        "sum(DISTINCT v)",
        "avg(DISTINCT v)",
        "count(DISTINCT k)",
        "count(DISTINCT y) FILTER (WHERE v > 1)",
    ];
    let mut calls = dice.shuffled(distinct.to_vec())[..dice.between(2..=3)].to_vec();
    calls.extend(&dice.shuffled(PLAIN.to_vec())[..dice.between(0..=2)]);
    let keys = keys(dice);
    let from = dice.pick(&["a", "a", "(SELECT * FROM a ORDER BY k, id LIMIT 50)"]);
    format!(
        "SELECT {keys}, {} FROM {from} GROUP BY {keys}",
        dice.shuffled(calls).join(", ")
    )
}

pub fn grouping_sets(dice: &Dice, _: &Kind) -> String {
    let sets = dice.pick(&[
        "ROLLUP (k, s, x)",
        "CUBE (k, s, x)",
        "k, ROLLUP (s, x)",
        "GROUPING SETS ((k), (s, x), (k), ())",
    ]);
    let calls = dice.shuffled(PLAIN.to_vec())[..dice.between(1..=3)].join(", ");
    format!("SELECT k, s, x, grouping(s), {calls} FROM a GROUP BY {sets}")
}
