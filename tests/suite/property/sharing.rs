//! A CTE that is used several times, with other columns and filters in each use.

use super::campaign::Campaign;
use super::case::Case;
use super::dice::Dice;
use super::expressions::{Scope, Term};
use super::relations::Relations;
use super::tables::{Kind, Table};

/// Forced, the other rules make the uses differ, which leaves less to share.
const ALONE: [&str; 3] = [
    "eager.aggregation = false",
    "eager.join_order = false",
    "eager.group_restriction = false",
];

#[test]
fn shared_subplans_agree_with_stock() {
    Campaign {
        generate,
        default_cases: 36,
        rules: &["eager_subplan_sharing"],
    }
    .run();
}

fn generate(dice: &Dice) -> Case {
    let tables = Table::several(dice, 3, 7);
    let relations = Relations::new(dice, 3, 0.6);
    let from = relations.join(relations.table(), relations.tree(dice.pick(&[1, 1, 2])));
    let source = format!("{}{}", from.sql, relations.filter(&from.scope, 0.3));
    let [k, v, w] = [from.scope.key(), from.scope.small(), from.scope.integer()];
    let body = match dice.below(6) {
        5 => {
            let branch =
                |k, v| format!("SELECT ({k}) + 0 AS k, ({v}) + 0 AS v, {w} AS w FROM {source}");
            let union = dice.pick(&["UNION", "UNION ALL"]);
            format!("{} {union} {}", branch(&k, &v), branch(&v, &k))
        }
        0 | 1 => format!("SELECT {k} AS k, {v} AS v, {w} AS w FROM {source}"),
        2 => format!(
            "SELECT {k} AS k, {v} AS v, rank() OVER (PARTITION BY {k} ORDER BY {v}) AS w FROM {source}"
        ),
        _ => {
            let total = from.scope.integer_aggregate();
            format!(
                "SELECT k0 AS k, v0 AS v, w FROM (SELECT {k} AS k0, ({v}) + 0 AS v0, {total} AS w FROM {source} GROUP BY 1, 2)"
            )
        }
    };
    let scope = |alias: &str| {
        let term = |(name, kind)| Term {
            sql: format!("{alias}.{name}"),
            kind,
        };
        let columns = [("k", Kind::Key), ("v", Kind::Small), ("w", Kind::Small)].map(term);
        Scope {
            dice,
            columns: columns.to_vec(),
        }
    };
    let part = |list: &str| {
        let filter = relations.filter(&scope("c"), 0.5);
        format!("SELECT {list} FROM c{filter}")
    };
    let query = match dice.below(4) {
        0 => {
            let branch = || part(dice.pick(&["c.k, c.v", "c.k, c.w", "c.v, c.w + 1"]));
            dice.several(2..=3, branch).join(" UNION ALL ")
        }
        1 => {
            let kind = dice.pick(&["INNER", "LEFT", "FULL"]);
            let (x, y, on) = (part("*"), part("*"), scope("x").condition(&scope("y")));
            format!("SELECT x.k, x.v, y.w FROM ({x}) x {kind} JOIN ({y}) y ON {on}")
        }
        2 => format!("SELECT k, v FROM c WHERE w <= ({})", part("max(c.w)")),
        _ => {
            let test = dice.pick(&["IN", "NOT IN"]);
            format!(
                "SELECT k, w FROM ({}) x WHERE v {test} ({})",
                part("*"),
                part("c.k")
            )
        }
    };
    let case = Case::new(dice, tables, &format!("WITH c AS ({body}) {query}"));
    let case = case.maybe_set(dice, 0.2, "eager.shared_result_bytes = 200");
    ALONE
        .iter()
        .fold(case, |case, setting| case.maybe_set(dice, 0.85, setting))
}
