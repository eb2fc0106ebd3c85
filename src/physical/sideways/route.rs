//! Follows a check from the output of an operator to its inputs.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinSide, JoinType};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::joins::utils::{ColumnIndex, build_join_schema};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};

use super::check::Check;
use super::sieve::is_exact;
use crate::algebra::joins::Role;
use crate::physical::batches::Plan;
use crate::physical::padding::NO_CONSTANTS;
use crate::physical::substitute::unchanged;
use crate::workarounds::short_circuits::needs_all_rows;

/// For each input of `node`, checks whose failures there lead only to rows that fail `checks`.
pub(super) fn lowered(node: &Plan, checks: &[Check]) -> Vec<Vec<Check>> {
    let inputs = node.children().len();
    let each = |lower: &dyn Fn(&Check) -> Option<Check>| {
        vec![checks.iter().filter_map(lower).collect(); inputs]
    };
    if checks.is_empty() || node.fetch().is_some() || is_sensitive(node) {
        each(&|_| None)
    } else if let Some(projection) = unchanged::<ProjectionExec>(node) {
        each(&|check| check.through(&projection.expr().get(check.column)?.expr))
    } else if let Some(filter) = unchanged::<FilterExec>(node) {
        each(&|check| Some(check.on(unprojected(filter.projection(), check.column)?)))
    } else if let Some(aggregate) = unchanged::<AggregateExec>(node) {
        each(&|check| below_aggregate(aggregate, check))
    } else if let Some(join) = unchanged::<HashJoinExec>(node) {
        below_join(join, checks).into()
    } else {
        each(&|check| keeps_rows(node).then(|| check.clone()))
    }
}

/// Whether `node` gives the rows of its inputs as they are.
fn keeps_rows(node: &Plan) -> bool {
    node.name() == NO_CONSTANTS
        || unchanged::<CooperativeExec>(node).is_some()
        || unchanged::<RepartitionExec>(node).is_some()
        || unchanged::<CoalescePartitionsExec>(node).is_some()
        || unchanged::<UnionExec>(node).is_some()
        || unchanged::<InterleaveExec>(node).is_some()
        || unchanged::<SortExec>(node).is_some()
        || unchanged::<SortPreservingMergeExec>(node).is_some()
}

/// Whether what `node` makes of a row depends on which other rows it gets.
pub(super) fn is_sensitive(node: &Plan) -> bool {
    let walked = node.apply_expressions(&mut |expr| match is_volatile(expr) {
        true => Ok(TreeNodeRecursion::Stop),
        false => Ok(TreeNodeRecursion::Continue),
    });
    !matches!(walked, Ok(TreeNodeRecursion::Continue)) || needs_all_rows(node.as_ref())
}

fn unprojected(projection: &Option<impl AsRef<[usize]>>, column: usize) -> Option<usize> {
    match projection {
        Some(columns) => columns.as_ref().get(column).copied(),
        None => Some(column),
    }
}

/// A check on a key drops whole groups.
fn below_aggregate(aggregate: &AggregateExec, check: &Check) -> Option<Check> {
    let (keys, schema) = (aggregate.group_expr(), aggregate.schema());
    let (key, _) = keys.expr().get(check.column)?;
    let is_plain = !keys.has_grouping_set() && aggregate.limit_options().is_none();
    (check.through(key)).filter(|_| is_plain && is_exact(schema.field(check.column).data_type()))
}

/// A check goes to the input that has its column, unless the join pads that. If the column is
/// a key, the other input's rows that fail could only be partners of rows that do.
fn below_join(join: &HashJoinExec, checks: &[Check]) -> [Vec<Check>; 2] {
    let (mut below, roles) = ([vec![], vec![]], Role::of(join.join_type));
    let schemas = [join.left(), join.right()].map(|input| input.schema());
    let (_, sources) = build_join_schema(&schemas[0], &schemas[1], &join.join_type);
    for check in checks.iter().filter(|_| !join.null_aware) {
        let source = unprojected(&join.projection, check.column).and_then(|i| sources.get(i));
        let (side, column) = match source {
            Some(ColumnIndex { index, side }) if *side != JoinSide::None => {
                (usize::from(*side == JoinSide::Right), *index)
            }
            _ => continue,
        };
        if roles[side].padded {
            continue;
        }
        below[side].push(check.on(column));
        let data_type = schemas[side].field(column).data_type();
        let partner = join.on().iter().find_map(|(left, right)| {
            let (own, other) = ([left, right][side], [right, left][side]);
            let is_same = own.downcast_ref::<Column>()?.index() == column
                && other.data_type(&schemas[1 - side]).ok()? == *data_type;
            check.through(other).filter(|_| is_same)
        });
        below[1 - side].extend(partner.filter(|_| is_exact(data_type)));
    }
    below
}

/// Whether a probe row without a partner makes no difference to `join`.
pub(super) fn ignores_unmatched(join: &HashJoinExec) -> bool {
    use JoinType::*;
    let kind = join.join_type;
    !join.null_aware
        && matches!(
            kind,
            Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi
        )
}
