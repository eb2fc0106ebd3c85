//! Any aggregate over any join.

use super::campaign::Campaign;
use super::case::Case;
use super::dice::Dice;
use super::expressions::Scope;
use super::relations::Relations;
use super::tables::Table;

#[test]
fn aggregates_over_joins_agree_with_stock() {
    Campaign {
        generate,
        default_cases: 100,
        rules: &["eager_aggregation"],
    }
    .run();
}

fn generate(dice: &Dice) -> Case {
    let count = dice.pick(&[2, 2, 2, 2, 3, 3, 3, 4, 5]);
    let tables = Table::several(dice, count, 7);
    let relations = Relations::new(dice, count, 0.9);
    let left = dice.between(1..=count - 1);
    let mut from = relations.join(relations.tree(left), relations.tree(count - left));
    if dice.sometimes(0.15) {
        from = relations.union(from);
    } else if dice.sometimes(0.2) {
        from = relations.projected(from);
    }
    let source = format!("{}{}", from.sql, relations.filter(&from.scope, 0.3));
    let query = if dice.sometimes(0.12) {
        let keys = group_keys(&from.scope, dice.between(1..=3)).join(", ");
        format!("SELECT DISTINCT {keys} FROM {source}")
    } else {
        aggregation(&from.scope, &source)
    };
    Case::new(dice, tables, &query)
        .maybe_set(dice, 0.3, "eager.join_order = false")
        .maybe_set(dice, 0.1, "eager.decompose_avg = false")
        .maybe_set(dice, 0.2, "eager.min_reduction = 1")
}

/// Up to `count` different keys.
fn group_keys(scope: &Scope, count: usize) -> Vec<String> {
    let mut keys = Vec::new();
    for _ in 0..count {
        let key = scope.group_key().sql;
        if !keys.contains(&key) {
            keys.push(key);
        }
    }
    keys
}

fn aggregation(scope: &Scope, source: &str) -> String {
    let dice = scope.dice;
    let keys = group_keys(scope, dice.pick(&[0, 1, 1, 1, 2, 2, 3]));
    let mut outputs = keys.clone();
    if dice.sometimes(0.2) {
        outputs.pop();
    }
    let key_list = keys.join(", ");
    let group_by = match keys.first() {
        None => String::new(),
        Some(first) if dice.sometimes(0.25) => {
            if dice.chance(0.6) {
                outputs.push(format!("grouping({first}) AS level"));
            }
            match dice.below(4) {
                0 => format!(" GROUP BY ROLLUP ({key_list})"),
                1 => format!(" GROUP BY CUBE ({key_list})"),
                2 => format!(" GROUP BY GROUPING SETS (({key_list}), ({first}))"),
                _ => format!(" GROUP BY GROUPING SETS (({key_list}), ())"),
            }
        }
        Some(_) => format!(" GROUP BY {key_list}"),
    };
    for position in 0..dice.pick(&[1, 1, 2, 2, 3, 4]) {
        let mut call = scope.aggregate();
        // Without keys, stock's `corr` of a constant is NULL or noise, depending on row order.
        if keys.is_empty() {
            call = call.replace("corr(", "covar_pop(");
        }
        if dice.sometimes(0.15) {
            call = format!("coalesce({}, -1) + count(*)", scope.integer_aggregate());
        }
        // The first call has no alias, so that generated column names are compared too.
        outputs.push(match position {
            0 => call,
            _ => format!("{call} AS r{position}"),
        });
    }
    let having = if dice.sometimes(0.25) {
        let comparison = dice.pick(&["> 1", "<= 5", "IS NOT NULL"]);
        format!(" HAVING {} {comparison}", scope.integer_aggregate())
    } else {
        String::new()
    };
    let outputs = outputs.join(", ");
    format!("SELECT {outputs} FROM {source}{group_by}{having}")
}
