//! Drops, before they are shuffled and sorted, the rows that cannot be among the first of their group.
//!
//! ```text
//! FilterExec: rank <= 3                 FilterExec: rank <= 3
//!   BoundedWindowAggExec: rank            BoundedWindowAggExec: rank
//!     SortExec                    =>        SortExec
//!       RepartitionExec: Hash                 RepartitionExec: Hash
//!         DataSourceExec                        EagerTopRowsExec: limit=3
//!                                                 DataSourceExec
//! ```
//!
//! The window and its filter stay. They give the same rows, since:
//!
//! 1. a row is dropped only if enough rows of its group sort strictly before it;
//! 2. every function of the window depends only on the rows before the current one;
//! 3. no key is volatile.
//!
//! `DISTINCT ON` is an aggregate of `first_value` calls, which is the same with a limit of one.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::functions_aggregate::first_last::{FirstValue, LastValue};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, Literal};
use datafusion::physical_expr::{PhysicalSortExpr, split_conjunction};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::{EmissionType, replace_children_if_necessary};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::windows::BoundedWindowAggExec;
use datafusion::physical_plan::{
    ExecutionPlanProperties, InputOrderMode, PlanProperties, WindowExpr,
};

use super::best::{Best, Ranking};
use super::calls::{Numbering, share_window};
use super::{can_group, is_plain, unsorted};
use crate::EagerOptions;
use crate::algebra::aggregate::is;
use crate::explain::{Reason, journal, list};
use crate::physical::batches::{Expr, Plan, is_stable};
use crate::physical::substitute::{Substitute, SubstituteExec, Task, operator_rule, unchanged};

const NAME: &str = "eager_top_rows";

/// A new row moves up to this many keys of its group along.
const MAX_LIMIT: u64 = 1000;

operator_rule! {
    /// Puts the operator below each window or `DISTINCT ON` that keeps a few rows of each group.
    TopRows, "eager_top_rows", rewrite
}

fn rewrite(plan: Plan, options: &EagerOptions, _: &ConfigOptions) -> Result<Plan> {
    if !options.top_rows {
        return Ok(plan);
    }
    let rewrite = |node: Plan| {
        let Some(found) = ranked(&node).or_else(|| distinct_on(&node)) else {
            return Ok(Transformed::no(node));
        };
        let subject = format!(
            "first {} by [{}] of each [{}]",
            found.limit,
            list(&found.order),
            list(&found.keys)
        );
        let rewritten = found.apply();
        journal::note(NAME, || subject, rewritten.as_ref().err().cloned());
        Ok(rewritten.map_or(Transformed::no(node), Transformed::yes))
    };
    plan.transform_up(rewrite).data()
}

/// An operator that needs only the first rows of each group.
struct Found {
    /// The nodes from it down to the one whose input is to shrink.
    path: Vec<Plan>,
    keys: Vec<Expr>,
    order: Vec<PhysicalSortExpr>,
    limit: u64,
    is_dense: bool,
    verdict: Result<(), Reason>,
}

impl Found {
    fn apply(self) -> Result<Plan, Reason> {
        self.verdict?;
        let input = self.path.last().and_then(|node| node.children().pop());
        let input =
            input.filter(|input| input.name() != OPERATOR && !input.boundedness().is_unbounded());
        let input =
            Arc::clone(input.ok_or(Reason::Unsupported("an input that is unbounded, or done"))?);
        can_group(&self.keys, &input.schema())?;
        if self.limit > MAX_LIMIT {
            return Err(Reason::OverBudget("rows kept for each group"));
        }
        // The first keys of the order are enough to tell that a row comes later.
        let mut order = vec![];
        for key in self
            .order
            .into_iter()
            .filter(|key| !self.keys.contains(&key.expr))
        {
            is_stable(&key.expr)?;
            let data_type = key.expr.data_type(&input.schema())?;
            order.extend((is_plain(&data_type) || data_type.is_floating()).then_some(key));
            if !is_plain(&data_type) {
                break;
            }
        }
        if order.is_empty() {
            return Err(Reason::Unsupported("no order, or one by a nested value"));
        }
        let ranking = Ranking {
            keys: self.keys,
            order,
            limit: self.limit.max(1) as usize,
            is_dense: self.is_dense,
        };
        let top = SubstituteExec::plan(
            Top(Arc::new(ranking)),
            Arc::new(CooperativeExec::new(input)),
        );
        let mut above = self.path.into_iter().rev();
        Ok(above.try_fold(top, |input, node| {
            replace_children_if_necessary(node, vec![input])
        })?)
    }
}

/// `node`, if it is a filter that limits a rank.
fn ranked(node: &Plan) -> Option<Found> {
    let conjuncts = split_conjunction(unchanged::<FilterExec>(node)?.predicate());
    conjuncts.into_iter().find_map(|conjunct| {
        let test = conjunct.downcast_ref::<BinaryExpr>()?;
        let ScalarValue::UInt64(Some(bound)) = test.right().downcast_ref::<Literal>()?.value()
        else {
            return None;
        };
        let limit = match test.op() {
            Operator::Eq | Operator::LtEq => *bound,
            Operator::Lt => bound.saturating_sub(1),
            _ => return None,
        };
        window_below(vec![Arc::clone(node)], test.left(), limit)
    })
}

/// Follows `rank`, a column of the input of the last node of `path`, down to its window.
fn window_below(mut path: Vec<Plan>, rank: &Expr, limit: u64) -> Option<Found> {
    let node = Arc::clone(path.last()?.children().pop()?);
    let index = rank.downcast_ref::<Column>()?.index();
    path.push(Arc::clone(&node));
    if let Some(projection) = unchanged::<ProjectionExec>(&node) {
        return window_below(path, &projection.expr().get(index)?.expr, limit);
    }
    if node.is::<RepartitionExec>() {
        return window_below(path, rank, limit);
    }
    let window = unchanged::<BoundedWindowAggExec>(&node)?;
    let call = window
        .window_expr()
        .get(index.checked_sub(window.input().schema().fields().len())?)?;
    let is_alike = |other: &Arc<dyn WindowExpr>| {
        Numbering::of(other.as_ref()).is_some() && share_window(other.as_ref(), call.as_ref())
    };
    let mut input = window.input();
    if let Some(merge) =
        unchanged::<SortPreservingMergeExec>(input).filter(|_| input.fetch().is_none())
    {
        path.push(Arc::clone(std::mem::replace(&mut input, merge.input())));
    }
    let verdict = match unsorted(input) {
        _ if !window.window_expr().iter().all(is_alike) => {
            Err(Reason::Unsupported("another function in the same window"))
        }
        None => Err(Reason::Unsupported("rows that are sorted already")),
        Some(below) => {
            let is_exchange = (below.is::<RepartitionExec>()
                || below.is::<CoalescePartitionsExec>())
                && below.fetch().is_none();
            path.extend(
                [Some(input), is_exchange.then_some(below)]
                    .into_iter()
                    .flatten()
                    .cloned(),
            );
            Ok(())
        }
    };
    Some(Found {
        keys: call.partition_by().to_vec(),
        order: call.order_by().to_vec(),
        is_dense: Numbering::of(call.as_ref())? == Numbering::DenseRank,
        path,
        limit,
        verdict,
    })
}

/// `node`, if it is the first step of an aggregate whose calls all take one row of each group.
fn distinct_on(node: &Plan) -> Option<Found> {
    let aggregate = unchanged::<AggregateExec>(node)?;
    let mut orders = aggregate
        .aggr_expr()
        .iter()
        .map(|call| match call.order_bys() {
            _ if call.ignore_nulls() => None,
            order if is::<FirstValue>(call.fun()) => Some(order.to_vec()),
            order if is::<LastValue>(call.fun()) => {
                Some(order.iter().map(PhysicalSortExpr::reverse).collect())
            }
            _ => None,
        });
    let order = orders.next()??;
    let applies = !order.is_empty()
        && orders.all(|other| other.as_ref() == Some(&order))
        && aggregate.filter_expr().iter().all(Option::is_none)
        && aggregate.mode().input_mode() == AggregateInputMode::Raw
        && *aggregate.input_order_mode() == InputOrderMode::Linear
        && !aggregate.group_expr().is_empty()
        && !aggregate.group_expr().has_grouping_set();
    applies.then(|| Found {
        path: vec![Arc::clone(node)],
        keys: aggregate.group_expr().input_exprs(),
        order,
        limit: 1,
        is_dense: false,
        verdict: Ok(()),
    })
}

const OPERATOR: &str = "EagerTopRowsExec";

/// Stands in for an operator that changes no row.
#[derive(Debug, Clone)]
struct Top(Arc<Ranking>);

impl Substitute for Top {
    fn name(&self) -> &'static str {
        OPERATOR
    }

    fn describe(&self, _: String) -> String {
        let Ranking {
            keys, order, limit, ..
        } = self.0.as_ref();
        format!(
            "{OPERATOR}: limit={limit}, groups=[{}], order=[{}]",
            list(keys),
            list(order)
        )
    }

    fn properties(&self, stock: &Plan) -> Arc<PlanProperties> {
        Arc::new(PlanProperties::clone(stock.properties()).with_emission_type(EmissionType::Final))
    }

    fn again(&self, _: &Plan) -> Option<Self> {
        Some(self.clone())
    }

    fn run(&self, task: Task) -> Result<SendableRecordBatchStream> {
        Best::stream(Arc::clone(&self.0), task)
    }
}
