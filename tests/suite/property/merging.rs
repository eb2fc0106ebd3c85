//! Uncorrelated aggregate subqueries over one input, and near misses that must stay apart.

use super::campaign::Campaign;
use super::case::Case;
use super::dice::Dice;
use super::expressions::Scope;
use super::tables::Table;

const AS_JOINS: &str = "datafusion.optimizer.enable_physical_uncorrelated_scalar_subquery = false";

#[test]
fn merged_subqueries_agree_with_stock() {
    Campaign {
        generate,
        default_cases: 36,
        rules: &["eager_subquery_merging"],
    }
    .run();
}

fn generate(dice: &Dice) -> Case {
    let tables = Table::several(dice, 3, 8);
    let input = Input::new(dice);
    let count = dice.pick(&[2, 2, 3, 4]);
    let numbered = |make: &dyn Fn(usize) -> String| (0..count).map(make).collect::<Vec<_>>();
    let scalar = |number| format!("({})", input.subquery(number, |scope| scope.aggregate()));
    let integer = |number| format!("({})", input.subquery(number, around_aggregate));
    let query = match dice.below(8) {
        0..=2 => {
            let outputs = numbered(&|n| format!("{} AS r{n}", scalar(n)));
            let from = dice.pick(&["", "", " FROM t2"]);
            format!("SELECT {}{from}", outputs.join(", "))
        }
        3 => {
            let tests = numbered(&|n| format!("o.v {} {}", dice.pick(&["<", ">="]), integer(n)));
            let tests = tests.join(dice.pick(&[" AND ", " OR "]));
            format!("SELECT o.k, o.v FROM t2 o WHERE {tests}")
        }
        4 => format!(
            "SELECT o.k, CASE WHEN {} > o.k THEN {} ELSE {} END AS r FROM t2 o",
            integer(0),
            integer(1),
            integer(2)
        ),
        _ => {
            let mut items = numbered(&|n| {
                let list = |scope: &Scope| {
                    let (first, second) = (scope.aggregate(), around_aggregate(scope));
                    format!("{first} AS r0, {second} AS r1")
                };
                let having = if dice.sometimes(0.1) {
                    " HAVING count(*) > 1"
                } else {
                    ""
                };
                format!("({}{having}) s{n}", input.subquery(n, list))
            });
            if dice.sometimes(0.3) {
                items.push("(SELECT k FROM t2) o".to_string());
            }
            let filter = if dice.sometimes(0.3) {
                " WHERE s0.r1 <= s1.r1"
            } else {
                ""
            };
            format!("SELECT * FROM {}{filter}", dice.shuffled(items).join(", "))
        }
    };
    // Without keys, stock's `corr` of a constant is NULL or noise, depending on row order.
    let query = query.replace("corr(", "covar_pop(");
    Case::new(dice, tables, &query).maybe_set(dice, 0.4, AS_JOINS)
}

/// An integer aggregate, often inside an expression that is not NULL over no rows.
pub fn around_aggregate(scope: &Scope) -> String {
    let call = scope.integer_aggregate();
    match if scope.dice.sometimes(0.6) {
        scope.dice.below(3)
    } else {
        3
    } {
        0 => format!("coalesce({call}, -1)"),
        1 => format!("{call} + count(*)"),
        2 => format!("CASE WHEN {call} > 2 THEN 1 ELSE 0 END"),
        _ => call,
    }
}

/// The input that the subqueries share, over the placeholder aliases `@a` and `@b`.
struct Input<'a> {
    dice: &'a Dice,
    scope: Scope<'a>,
    /// The join's type and condition, if the input has a second table.
    join: Option<(&'static str, String)>,
    common: Vec<String>,
}

impl<'a> Input<'a> {
    fn new(dice: &'a Dice) -> Self {
        let (a, b) = (Scope::of_table(dice, "@a"), Scope::of_table(dice, "@b"));
        let kind = dice.pick(&["INNER", "INNER", "INNER", "LEFT", "FULL"]);
        let join = dice.chance(0.4).then(|| (kind, a.condition(&b)));
        let scope = if join.is_some() { a.and(&b) } else { a };
        let common = dice.several(0..=dice.pick(&[0, 2]), || scope.predicate());
        Self {
            dice,
            scope,
            join,
            common,
        }
    }

    /// A subquery with its own aliases, FROM order and conditions.
    fn subquery(&self, number: usize, list: impl Fn(&Scope) -> String) -> String {
        let dice = self.dice;
        let mut conjuncts = self.common.clone();
        conjuncts.extend(dice.several(0..=dice.pick(&[1, 2]), || self.scope.predicate()));
        let list = list(&self.scope);
        // Excludes the rows on which an argument fails, which a sibling may still want.
        for alias in ["@a", "@b"] {
            if list.contains(&format!("{alias}.q")) || list.contains(&format!("{alias}.m")) {
                conjuncts.push(format!("{alias}.k < 90"));
            }
        }
        let first = if dice.sometimes(0.1) {
            "t2 @a"
        } else {
            "t0 @a"
        };
        let from = match &self.join {
            None => first.to_string(),
            Some((kind, condition)) => {
                let swapped = dice.chance(if *kind == "INNER" { 0.5 } else { 0.15 });
                let (left, right) = if swapped {
                    ("t1 @b", first)
                } else {
                    (first, "t1 @b")
                };
                if *kind == "INNER" && dice.chance(0.5) {
                    conjuncts.push(condition.clone());
                    format!("{left}, {right}")
                } else {
                    format!("{left} {kind} JOIN {right} ON {condition}")
                }
            }
        };
        let mut sql = format!("SELECT {list} FROM {from}");
        if !conjuncts.is_empty() {
            sql += &format!(" WHERE {}", dice.shuffled(conjuncts).join(" AND "));
        }
        let (a, b) = match dice.below(4) {
            0 => ("a".to_string(), "b".to_string()),
            1 => ("b".to_string(), "a".to_string()),
            _ => (format!("a{number}"), format!("b{number}")),
        };
        sql.replace("@a", &a).replace("@b", &b)
    }
}
