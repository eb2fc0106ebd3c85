//! Tells each Parquet scan which of its rows the filters and joins above it will drop.
//!
//! ```text
//! HashJoinExec: d.id = s.day                HashJoinExec: d.id = s.day
//!   FilterExec: d.year = 2000                 EagerKeysExec: keys=[id]
//!     DataSourceExec: d                         FilterExec: d.year = 2000
//!   AggregateExec: s.day; sum(x)      =>          EagerDataSourceExec: d, checks=[year = 2000]
//!     DataSourceExec: s                       AggregateExec: s.day; sum(x)
//!                                               EagerDataSourceExec: s, checks=[day IN keys(id)]
//! ```
//!
//! A [`Check`] tests one column, and a scan may apply it or not. The filter or join that it
//! comes from stays. So the answer is the same, provided that:
//!
//! 1. a row that fails it would have been dropped by that operator;
//! 2. it passes only operators in which such a row has no effect on the others: no limit, no
//!    window, nothing volatile, no AND or OR that guards an error, and an aggregate only by a key;
//! 3. a join's keys are used only once its whole build side has been seen.

mod check;
mod route;
mod sieve;
mod tap;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{NullEquality, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::limit::GlobalLimitExec;

use super::batches::{Expr, Plan};
use super::scan::{self, Checked};
use super::substitute::{SubstituteExec, operator_rule, unchanged};
use crate::EagerOptions;
pub(super) use check::Check;
use check::is_plain;
use route::{ignores_unmatched, is_sensitive, lowered};
use sieve::{Sieve, is_exact};
use tap::Tap;

/// The most checks that go down to one input. The nearest come first.
const MAX_CHECKS: usize = 24;

operator_rule! {
    /// Swaps in the scan operator, with its checks.
    ScanOperator, "eager_scan_operator", rewrite
}

operator_rule! {
    /// Swaps DataFusion's scans back in where a provider has optimized the plan that it returns,
    /// so that the query's filters, limits and partitions still reach them.
    StockScans, "eager_stock_scans", restore
}

fn restore(plan: Plan, _: &EagerOptions, _: &ConfigOptions) -> Result<Plan> {
    let restore = |node: Plan| {
        let tapped = SubstituteExec::<Tap>::stock(&node).and_then(|tap| tap.children().pop());
        Ok(match tapped.or(SubstituteExec::<Checked>::stock(&node)) {
            Some(stock) => Transformed::yes(Arc::clone(stock)),
            None => Transformed::no(node),
        })
    };
    plan.transform_up(restore).data()
}

fn rewrite(plan: Plan, options: &EagerOptions, _: &ConfigOptions) -> Result<Plan> {
    match options.scan_operator {
        true => walk(plan, &[], false, options),
        false => Ok(plan),
    }
}

/// With `is_cut_short`, a limit above may want just the first rows of `node`, or its best row
/// groups first, which DataFusion's scan sees to.
#[recursive::recursive]
fn walk(node: Plan, checks: &[Check], is_cut_short: bool, options: &EagerOptions) -> Result<Plan> {
    if node.children().is_empty() {
        let checked = (!is_cut_short).then(|| scan::with_checks(&node, checks));
        return Ok(checked.flatten().unwrap_or(node));
    }
    let (mut below, mut keys) = (lowered(&node, checks), vec![]);
    let (filter, join) = (
        unchanged::<FilterExec>(&node),
        unchanged::<HashJoinExec>(&node),
    );
    if let Some(filter) = filter.filter(|_| !is_sensitive(&node)) {
        below[0].splice(..0, Check::implied_by(filter.predicate()));
    }
    if let Some(join) = join.filter(|join| options.sideways_filters && ignores_unmatched(join)) {
        for (key, sieve, check) in sieves(join) {
            below[1].insert(0, check);
            keys.push((key, sieve));
        }
    }
    let groups_all = |aggregate: &AggregateExec| aggregate.limit_options().is_none();
    let reads_all = join.is_some() || unchanged(&node).is_some_and(groups_all);
    let is_limit = node.fetch().is_some() || node.is::<GlobalLimitExec>();
    let is_cut_short = (is_cut_short || is_limit) && !reads_all;
    let mut inputs = vec![];
    for (input, mut checks) in node.children().into_iter().zip(below) {
        checks.truncate(MAX_CHECKS);
        inputs.push(walk(Arc::clone(input), &checks, is_cut_short, options)?);
    }
    // By now only the scans hold checks.
    keys.retain(|(_, sieve)| Arc::strong_count(sieve) > 1);
    if !keys.is_empty() {
        inputs[0] = Tap::plan(Arc::clone(&inputs[0]), keys);
    }
    replace_children_if_necessary(node, inputs)
}

/// For each key of `join` that can have one: its value on the build side, a sieve for that, and
/// the check of the probe side.
fn sieves(join: &HashJoinExec) -> impl Iterator<Item = (Expr, Arc<Sieve>, Check)> {
    join.on().iter().filter_map(|(build, probe)| {
        let data_type = build.data_type(&join.left().schema()).ok();
        let data_type = data_type.filter(|key| is_exact(key) && is_plain(build))?;
        let nulls_match = join.null_equality == NullEquality::NullEqualsNull;
        let sieve = Arc::new(Sieve::new(build.to_string(), data_type, nulls_match));
        let check = Check::among(probe, &sieve)?;
        Some((Arc::clone(build), sieve, check))
    })
}
