//! Joins of `a` and `b`, of every type.

use super::tables::Kind;
use crate::property::dice::Dice;

fn sides(dice: &Dice) -> [&'static str; 2] {
    dice.pick(&[["a", "b"], ["b", "a"]])
}

fn less(dice: &Dice) -> &'static str {
    dice.pick(&["<", "<="])
}

fn key(dice: &Dice) -> String {
    let column = dice.pick(&["k", "v", "s", "x", "y", "id"]);
    match dice.sometimes(0.25) {
        true => format!("(a.{column} IS NOT DISTINCT FROM b.{column})"),
        false => format!("a.{column} = b.{column}"),
    }
}

fn extra(dice: &Dice) -> &'static str {
    dice.pick(&[
        "a.v + b.v < 4",
        "a.id <> b.id",
        "a.k > 0",
        "b.v IS NOT NULL",
        "a.s || b.s <> '11'",
        "CASE WHEN b.v <> 0 THEN a.k / b.v < 9 END",
    ])
}

fn range(dice: &Dice, kind: &Kind) -> String {
    let ([p, q], [one, two]) = (sides(dice), [less(dice), less(dice)]);
    let is_number = kind.data_type.is_numeric();
    match (dice.below(9), kind.step) {
        (0 | 1, Some(step)) => format!("{p}.x BETWEEN {q}.x - {step} AND {q}.x + {step}"),
        (2, Some(step)) if is_number => format!(
            "abs({p}.x - {q}.x) {one} {}",
            dice.pick(&[step, "a.z", "b.z"])
        ),
        (3, Some(step)) if !kind.data_type.is_string() => {
            format!("{p}.x - {q}.x {one} {step} AND {q}.x {two} {p}.x")
        }
        (4, Some(step)) if is_number => format!("{p}.x - {q}.x BETWEEN -{step} AND {step}"),
        (5, _) => format!("{p}.x {one} {q}.y AND {q}.x {two} {p}.y"),
        (6, _) => format!("{q}.x {one} {p}.x AND ({q}.y IS NULL OR {p}.x {two} {q}.y)"),
        (7, _) => format!("{p}.x {one} {q}.x AND {p}.y {two} {q}.y"),
        _ => format!("{q}.x {one} {p}.x AND {p}.x {two} {q}.y"),
    }
}

/// `core`, at times with a key or other conjuncts beside it.
fn query(dice: &Dice, core: String) -> String {
    let mut conjuncts = vec![core];
    conjuncts.extend(dice.chance(0.3).then(|| key(dice)));
    conjuncts.extend(dice.chance(0.3).then(|| extra(dice).to_owned()));
    let on = dice.shuffled(conjuncts).join(" AND ");
    let list = dice.pick(&["a.id, b.id", "a.id, a.s, b.x, b.s", "count(*)", "b.id"]);
    match dice.below(8) {
        0 => format!("SELECT id, s FROM a WHERE EXISTS (SELECT 1 FROM b WHERE {on})"),
        1 => format!("SELECT id, x FROM a WHERE NOT EXISTS (SELECT 1 FROM b WHERE {on})"),
        2 => format!("SELECT id FROM a WHERE v = 1 OR EXISTS (SELECT 1 FROM b WHERE {on})"),
        3 => format!("SELECT count(*) FROM (SELECT a.id FROM a JOIN b ON {on} LIMIT 9)"),
        _ => format!(
            "SELECT {list} FROM a {} JOIN b ON {on}",
            dice.pick(&["INNER", "LEFT", "RIGHT", "FULL"])
        ),
    }
}

pub fn on_or(dice: &Dice, kind: &Kind) -> String {
    let disjunct = || match dice.below(7) {
        0 => format!("{} AND {}", key(dice), extra(dice)),
        1 => format!("{} AND {}", key(dice), key(dice)),
        2 => range(dice, kind),
        3 => dice
            .pick(&["a.x IS NULL", "b.x IS NULL", "a.k IS NULL AND b.k IS NULL"])
            .to_owned(),
        _ => key(dice),
    };
    let core = match dice.chance(0.15) {
        true => "a.x IN (b.x, b.y, b.z)".to_owned(),
        false => format!(
            "({} OR {})",
            key(dice),
            dice.several(1..=3, disjunct).join(" OR ")
        ),
    };
    query(dice, core)
}

pub fn on_range(dice: &Dice, kind: &Kind) -> String {
    query(dice, range(dice, kind))
}

pub fn on_keys(dice: &Dice, kind: &Kind) -> String {
    let own = if kind.data_type.is_integer() || kind.data_type.is_temporal() {
        "x"
    } else {
        "k"
    };
    let equals = dice.pick(&["=", "=", "IS NOT DISTINCT FROM"]);
    let pair = || {
        format!(
            "(a.{0} {equals} b.{0})",
            dice.pick(&["k", "v", "id", own, own])
        )
    };
    let mut keys = dice.several(1..=3, pair);
    keys.extend(dice.chance(0.2).then(|| "a.y < b.y".to_owned()));
    query(dice, keys.join(" AND "))
}

pub fn on_inequality(dice: &Dice, _: &Kind) -> String {
    let op = dice.pick(&["<", "<=", ">", ">=", "<>"]);
    let keys = dice.pick(&[
        "true",
        "a.k = b.k",
        "a.k = b.k AND a.s = b.s",
        "(a.k IS NOT DISTINCT FROM b.k)",
    ]);
    let test = match dice.below(5) {
        0 => format!("(a.x {op} b.x OR b.x IS NULL)"),
        1 => format!("(a.x {op} b.x) IS NOT FALSE"),
        _ => format!("a.x {op} b.x"),
    };
    let (not, or) = (dice.pick(&["", "NOT"]), dice.pick(&["", "", "v = 1 OR"]));
    match dice.chance(0.25) && op != "<>" {
        true => format!(
            "SELECT id FROM a WHERE {or} {not} (x {op} {} (SELECT x FROM b))",
            dice.pick(&["ALL", "ANY"])
        ),
        false => format!(
            "SELECT id, x FROM a WHERE {or} {not} EXISTS (SELECT 1 FROM b WHERE {keys} AND {test})"
        ),
    }
}

pub fn under_limit(dice: &Dice, kind: &Kind) -> String {
    // Under a limit, stock orders the two zeros by which it meets first.
    let x = if kind.data_type.is_floating() {
        "a.x + 0"
    } else {
        "a.x"
    };
    let order = format!("{x} {}, a.id", dice.pick(&["", "DESC", "NULLS FIRST"]));
    let from = dice.pick(&[
        "a LEFT JOIN b ON a.k = b.id",
        "b RIGHT JOIN a ON a.k = b.k",
        "a LEFT JOIN b ON a.k = b.k AND a.v < b.v LEFT JOIN b c ON b.v = c.id",
    ]);
    // Which of a row's partners a limit cuts off is open, so they show only if there is one.
    let list = if from.ends_with("= b.id") {
        "a.id, a.x, b.s"
    } else {
        "a.id, a.x"
    };
    format!(
        "SELECT {list} FROM {from} ORDER BY {order} LIMIT {} OFFSET {}",
        dice.pick(&[1, 5, 20]),
        dice.pick(&[0, 0, 3])
    )
}
