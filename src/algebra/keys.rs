//! Proves that columns tell the rows of a plan apart.
//!
//! DataFusion's functional dependencies count a nullable UNIQUE column as a key,
//! though it may hold many NULLs, so they are not used here.

use datafusion::common::Constraint;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, TableScan};

use super::expr::position;
use super::joins::Role;
use super::lineage::{group_keys, has_grouping_sets};

/// A join is tried in both directions, so the proof is cut off after this many nodes.
const MAX_STEPS: usize = 500;

/// Whether no two rows of `plan` agree on all of `keys`, with NULL equal to NULL.
pub(crate) fn is_unique(plan: &LogicalPlan, keys: &[Expr]) -> bool {
    let keys: Vec<_> = keys
        .iter()
        .filter_map(|key| position(key, plan.schema()))
        .collect();
    Prover { steps: 0 }.unique(plan, &keys)
}

struct Prover {
    steps: usize,
}

impl Prover {
    #[recursive::recursive]
    fn unique(&mut self, plan: &LogicalPlan, keys: &[usize]) -> bool {
        self.steps += 1;
        match plan {
            _ if self.steps > MAX_STEPS => false,
            LogicalPlan::TableScan(scan) => covers_constraint(scan, keys),
            LogicalPlan::Filter(filter) => self.unique(&filter.input, keys),
            LogicalPlan::SubqueryAlias(alias) => self.unique(&alias.input, keys),
            LogicalPlan::Projection(projection) => {
                let source = |key: &usize| {
                    let expr = projection.expr.get(*key)?.clone().unalias();
                    position(&expr, projection.input.schema())
                };
                self.unique(
                    &projection.input,
                    &keys.iter().filter_map(source).collect::<Vec<_>>(),
                )
            }
            LogicalPlan::Aggregate(aggregate) => {
                !has_grouping_sets(&aggregate.group_expr)
                    && (0..group_keys(aggregate).len()).all(|key| keys.contains(&key))
            }
            LogicalPlan::Join(join) => self.join(join, keys),
            _ => false,
        }
    }

    /// The keys must pin a row of one input, whose join keys then help to pin a row
    /// of the other. The first input must not be one that the join pads.
    fn join(&mut self, join: &Join, keys: &[usize]) -> bool {
        let roles = Role::of(join.join_type);
        let inputs = [&join.left, &join.right];
        if let Some(filtering) = roles.iter().position(|role| !role.returned) {
            return self.unique(inputs[1 - filtering], keys);
        }
        let width = join.left.schema().fields().len();
        let own: [Vec<usize>; 2] = [
            keys.iter().copied().filter(|key| *key < width).collect(),
            keys.iter()
                .filter_map(|key| key.checked_sub(width))
                .collect(),
        ];
        let pairs: Vec<[Option<usize>; 2]> = (join.on.iter())
            .map(|(l, r)| {
                [
                    position(l, join.left.schema()),
                    position(r, join.right.schema()),
                ]
            })
            .collect();
        [(0, 1), (1, 0)].into_iter().any(|(first, second)| {
            let (mut first_keys, mut second_keys) = (own[first].clone(), own[second].clone());
            for pair in &pairs {
                let is_key = pair[second].is_some_and(|key| own[second].contains(&key));
                if is_key && join.join_type == JoinType::Inner {
                    first_keys.extend(pair[first]);
                }
                second_keys.extend(pair[second]);
            }
            !roles[first].padded
                && self.unique(inputs[first], &first_keys)
                && self.unique(inputs[second], &second_keys)
        })
    }
}

fn covers_constraint(scan: &TableScan, keys: &[usize]) -> bool {
    let schema = scan.source.schema();
    let is_key = |column: &usize| match &scan.projection {
        Some(projection) => keys.iter().any(|key| projection.get(*key) == Some(column)),
        None => keys.contains(column),
    };
    // DataFusion does not stop NULLs in a primary key that lacks NOT NULL.
    let not_null = |column: &usize| {
        schema
            .fields()
            .get(*column)
            .is_some_and(|f| !f.is_nullable())
    };
    let mut constraints = scan
        .source
        .constraints()
        .into_iter()
        .flat_map(|all| all.iter());
    constraints.any(
        |(Constraint::PrimaryKey(columns) | Constraint::Unique(columns))| {
            columns
                .iter()
                .all(|column| is_key(column) && not_null(column))
        },
    )
}
