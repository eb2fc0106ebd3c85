//! An aggregate over a join tree, and the legal ways to push it. Reads no statistic.

use std::sync::Arc;

use datafusion::common::{DFSchemaRef, Result, internal_datafusion_err};
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Aggregate, Expr, GroupingSet, JoinType, LogicalPlan};

use super::placement::group_by;
use super::site::Site;
use crate::EagerOptions;
use crate::algebra::aggregate::{Classifier, Measure, Partial, placeholder};
use crate::algebra::expr::{self, columns, intern, named};
use crate::algebra::join_tree::{self, JoinTree};
use crate::algebra::joins;
use crate::algebra::keys::is_unique;
use crate::algebra::lineage::has_grouping_sets;
use crate::algebra::plan::{self, Plan, inputs};
use crate::explain::Reason;
use crate::options::runs_on_cluster;
use crate::rules::context::Context;
use crate::workarounds::nullability::{well_declared, without_truth_tests};
use crate::workarounds::repeated_sorts::without_repeated_sorts;
use crate::workarounds::short_circuits::is_fragile;

/// An aggregate node, taken apart.
#[derive(Debug, Clone)]
pub(crate) struct Query {
    /// The root of a [`JoinTree`].
    pub root: Plan,
    pub keys: Vec<Expr>,
    pub measures: Vec<Measure>,
    original: Arc<Original>,
}

/// What pushing does not change.
#[derive(Debug)]
struct Original {
    schema: DFSchemaRef,
    /// The grouping sets, over the keys as they were written.
    sets: Option<(Expr, Vec<Expr>)>,
    /// The aggregate calls, over the placeholders of the measures.
    results: Vec<Expr>,
}

/// A legal push.
#[derive(Debug, Clone)]
pub(crate) struct Candidate {
    pub site: Site,
    pub partial: Partial,
    /// How many of the partial's keys, counted from the first, the conditions need.
    pub join_keys: usize,
    keys: Vec<Expr>,
    measures: Vec<Measure>,
    original: Arc<Original>,
}

impl Query {
    pub fn new(aggregate: &Aggregate, context: &Context) -> Result<Self, Reason> {
        match join_tree::core(&aggregate.input) {
            LogicalPlan::Join(_) | LogicalPlan::Union(_) => {}
            _ if has_grouping_sets(&aggregate.group_expr) => {}
            _ => return Err(Reason::NoJoinBelow),
        }
        Self::over_any_input(aggregate, !aggregate.group_expr.is_empty(), context)
    }

    /// With `grouped`, calls are split as those under a GROUP BY are.
    pub fn over_any_input(
        aggregate: &Aggregate,
        grouped: bool,
        context: &Context,
    ) -> Result<Self, Reason> {
        let sets = aggregate
            .group_expr
            .first()
            .filter(|key| matches!(key, Expr::GroupingSet(_)));
        if let Some(expr) = aggregate
            .group_expr
            .iter()
            .chain(&aggregate.aggr_expr)
            .find(|e| e.is_volatile())
        {
            return Err(Reason::Volatile(expr.to_string()));
        }
        if let Some(call) = aggregate
            .aggr_expr
            .iter()
            .find(|call| is_fragile(call, aggregate.input.schema()))
        {
            return Err(Reason::ArgumentMayFail(call.to_string()));
        }
        let JoinTree { root, outputs } = JoinTree::new(&aggregate.input, &context.names)?;
        let inline = |expr: &Expr| expr::inline(expr, aggregate.input.schema(), &outputs);
        let written = grouping_set_to_exprlist(&aggregate.group_expr)?;
        let keys = written.iter().copied().map(inline).collect::<Result<_>>()?;

        let mut options = context.options.clone();
        options.state_aggregates &= !runs_on_cluster(&context.config.options());
        let mut classifier = Classifier {
            schema: root.schema(),
            grouped,
            options: &options,
            splits: &context.host.splits,
            measures: vec![],
        };
        let results = aggregate.aggr_expr.iter().map(|call| {
            let call = without_repeated_sorts(inline(call)?)?.data;
            classifier.add(&without_truth_tests(call)?)
        });
        let original = Arc::new(Original {
            results: results.collect::<Result<_>>()?,
            schema: Arc::clone(&aggregate.schema),
            sets: sets.map(|sets| (sets.clone(), written.into_iter().cloned().collect())),
        });
        Ok(Self {
            measures: classifier.measures,
            root,
            keys,
            original,
        })
    }

    pub fn has_grouping_sets(&self) -> bool {
        self.original.sets.is_some()
    }

    /// The same aggregate over another order of the same joins.
    pub fn over(&self, root: Plan) -> Self {
        Self {
            root,
            ..self.clone()
        }
    }

    /// The push to `site`, whose results will be the relation `name`, if it is legal.
    pub fn candidate(
        &self,
        site: &Site,
        name: &str,
        options: &EagerOptions,
    ) -> Result<Candidate, Reason> {
        let is_outer = |kind| matches!(kind, JoinType::Left | JoinType::Right | JoinType::Full);
        if !options.outer_joins && site.joins().any(|(_, join)| is_outer(join.join_type)) {
            return Err(Reason::Disabled("outer_joins"));
        }
        let mut partial = Partial::new(
            Arc::clone(site.node.schema()),
            site.position,
            name.to_owned(),
        );
        for (node, _) in site.path.iter().rev() {
            for condition in node.expressions() {
                if condition.is_volatile() {
                    return Err(Reason::Volatile(condition.to_string()));
                }
                if is_fragile(&condition, node.schema()) {
                    return Err(Reason::ConditionMayFail(condition.to_string()));
                }
                partial.lift(&condition, false)?;
            }
        }
        let join_keys = partial.keys.len();
        let (mut keys, mut measures) = (self.keys.clone(), self.measures.clone());
        if !site.filters {
            for key in &mut keys {
                *key = partial.lift(key, true)?;
            }
            for measure in &mut measures {
                *measure = measure.push(&mut partial, self.root.schema())?;
            }
        }
        if partial.spans && !options.spanning_arguments {
            return Err(Reason::Disabled("spanning_arguments"));
        }
        if partial.keys.is_empty() && partial.calls.is_empty() {
            return Err(Reason::Unsupported("an input of which nothing is used"));
        }
        Ok(Candidate {
            site: site.clone(),
            partial,
            join_keys,
            keys,
            measures,
            original: Arc::clone(&self.original),
        })
    }

    /// The plan, with the columns of the original aggregate.
    pub fn build(&self) -> Result<Plan> {
        let Original {
            schema,
            sets,
            results,
        } = self.original.as_ref();
        let root = join_tree::fenced(&self.root)?;
        let single: Option<Vec<_>> =
            (sets.is_none() && !self.keys.is_empty() && is_unique(&self.root, &self.keys))
                .then(|| {
                    self.measures
                        .iter()
                        .map(|measure| measure.of_one_row(root.schema()))
                        .collect()
                })
                .flatten();
        let (input, mut outputs, values) = match single {
            Some(values) => (root, self.keys.clone(), values),
            None => self.aggregate(root)?,
        };
        let placeholders: Vec<_> = (0..values.len()).map(placeholder).collect();
        for result in results {
            outputs.push(expr::replace(result, |node| {
                Ok(placeholders
                    .iter()
                    .position(|p| p == node)
                    .map(|index| values[index].clone()))
            })?);
        }
        plan::stand_in(input, outputs, schema)
    }

    /// The upper aggregate, its key columns, and the values of the measures.
    fn aggregate(&self, root: Plan) -> Result<(Plan, Vec<Expr>, Vec<Expr>)> {
        let mut calls = vec![];
        let mut result = |call| named(format!("{CALL}{}", intern(&mut calls, call)));
        let values = self
            .measures
            .iter()
            .map(|measure| measure.finish(root.schema(), &mut result));
        let values = values.collect::<Result<Vec<_>>>()?;
        let calls = plan::numbered(CALL, calls);
        let Some((sets, written)) = &self.original.sets else {
            let (plan, keys) = group_by(root, &self.keys, calls)?;
            return Ok((plan, keys, values));
        };
        // Each key gets a column of its own, so that no two become one and `grouping()` holds.
        let keys = plan::numbered(
            KEY,
            self.keys
                .iter()
                .map(|key| well_declared(key.clone(), root.schema())),
        );
        let input = plan::project(Arc::clone(&root), [columns(root.schema()), keys].concat())?;
        let rename = |key: &Expr| {
            let index = written.iter().position(|old| old == key);
            index.map_or_else(|| key.clone(), |index| named(format!("{KEY}{index}")))
        };
        let rename = |keys: &Vec<Expr>| keys.iter().map(rename).collect();
        let sets = Expr::GroupingSet(match sets {
            Expr::GroupingSet(GroupingSet::Rollup(keys)) => GroupingSet::Rollup(rename(keys)),
            Expr::GroupingSet(GroupingSet::Cube(keys)) => GroupingSet::Cube(rename(keys)),
            Expr::GroupingSet(GroupingSet::GroupingSets(sets)) => {
                GroupingSet::GroupingSets(sets.iter().map(rename).collect())
            }
            _ => GroupingSet::GroupingSets(vec![]),
        });
        let plan = plan::aggregate(input, vec![sets], calls)?;
        let keys = columns(plan.schema())
            .into_iter()
            .take(written.len() + 1)
            .collect();
        Ok((plan, keys, values))
    }
}

const KEY: &str = "__eager_set_key_";
const CALL: &str = "__eager_total_";

impl Candidate {
    /// The query with `early`, the plan of the partial aggregate, in place of the site.
    pub fn apply(&self, early: Plan) -> Result<Query> {
        let (mut root, mut partial) = (early, self.partial.clone());
        let mut lift = |condition: &Expr| {
            partial
                .lift(condition, false)
                .map_err(|reason| internal_datafusion_err!("{reason}"))
        };
        for (node, index) in self.site.path.iter().rev() {
            let mut below = inputs(node);
            below[*index] = root;
            root = match (node.as_ref(), below.as_slice()) {
                (LogicalPlan::Join(join), [left, right]) => {
                    joins::rejoin(join, Arc::clone(left), Arc::clone(right), &mut lift)?
                }
                _ => plan::filter(
                    below.remove(0),
                    node.expressions()
                        .iter()
                        .map(&mut lift)
                        .collect::<Result<_>>()?,
                )?,
            };
        }
        Ok(Query {
            root,
            keys: self.keys.clone(),
            measures: self.measures.clone(),
            original: Arc::clone(&self.original),
        })
    }
}
