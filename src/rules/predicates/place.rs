//! Takes a derived predicate to its final place. Reads no statistic.
//!
//! The query never tested the predicate, so it may go only where it can neither fail nor
//! vary. A filter that is left anywhere else would be moved on by `push_down_filter`, which
//! knows no such limits. So it goes all the way to a scan, or to a node that this rule of
//! DataFusion's is seen not to pass, or it is not added at all.

use std::sync::Arc;

use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    EmptyRelation, Expr, ExprSchemable, Join, LogicalPlan, TableScan, Window, lit,
};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::facts::{Facts, implies};
use crate::algebra::expr::{self, columns, conjuncts, position, qualified, substitute};
use crate::algebra::fallible::may_fail;
use crate::algebra::joins::{self, Role};
use crate::algebra::lineage::{group_keys, has_grouping_sets, lower};
use crate::algebra::normalize::normalize;
use crate::algebra::plan::{self, Plan, inputs, with_inputs};
use crate::algebra::sources::is_stream;
use crate::explain::Reason;
use crate::workarounds::leaf_projections::is_leaf_expression;
use crate::workarounds::pinned_columns::{spells_a_folder, unpinned};

/// The plan with the predicate in place, or `None` if it tests as much already.
type Placed = Result<Option<Plan>, Reason>;

#[derive(Clone, Copy)]
pub(super) struct Placer<'a> {
    pub config: &'a dyn OptimizerConfig,
    pub facts: &'a Facts,
    /// Whether a node above may put NULLs in place of the plan's columns.
    pub is_padded: bool,
}

impl Placer<'_> {
    /// `predicate` as DataFusion's simplifier and the normalization rule would leave it.
    pub fn canonical(self, predicate: Expr, schema: &DFSchemaRef) -> Result<Expr, Reason> {
        let text = || Reason::ConditionMayFail(predicate.to_string());
        if may_fail(&predicate, schema) {
            return Err(text());
        }
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(schema))
            .with_config_options(self.config.options());
        let simple = ExprSimplifier::new(context.build()).simplify(qualified(&predicate, schema)?);
        let normal = simple.and_then(|simple| normalize(simple, schema));
        normal
            .ok()
            .filter(|normal| !may_fail(normal, schema))
            .ok_or_else(text)
    }

    /// Places each conjunct of `predicate`, which is [canonical](Self::canonical) for `plan`.
    pub fn place(self, plan: &Plan, predicate: &Expr) -> Placed {
        let mut outcome = Outcome::default();
        let mut current = Arc::clone(plan);
        for conjunct in conjuncts(predicate) {
            outcome.apply(self.conjunct(&current, &conjunct), &mut current);
        }
        outcome.finish(|| Ok(current))
    }

    #[recursive::recursive]
    fn conjunct(self, plan: &Plan, test: &Expr) -> Placed {
        let states = |filter: &Expr| {
            let (parts, weaker) = (conjuncts(filter), unpinned(test));
            let implied = |test| parts.iter().any(|part| implies(part, test, plan.schema()));
            implied(test) || implied(&weaker)
        };
        match plan.as_ref() {
            LogicalPlan::EmptyRelation(_) => Ok(None),
            _ if *test == lit(true) => Ok(None),
            _ if test.as_literal().is_some() => Ok(Some(no_rows(plan))),
            _ if !test.any_column_refs() => Err(Reason::Unsupported("a constant predicate")),
            LogicalPlan::TableScan(scan) if scan.filters.iter().any(states) => Ok(None),
            LogicalPlan::TableScan(scan) => self.on_scan(plan, scan, test),
            LogicalPlan::Filter(filter) if states(&filter.predicate) => Ok(None),
            LogicalPlan::Filter(filter) => match self.conjunct(&filter.input, test)? {
                // The new filter may have come to rest directly below this one.
                Some(input) => Ok(Some(match input.as_ref() {
                    LogicalPlan::Filter(new) => plan::filter(
                        Arc::clone(&new.input),
                        vec![filter.predicate.clone(), new.predicate.clone()],
                    )?,
                    _ => with_inputs(plan, vec![input])?,
                })),
                None => Ok(None),
            },
            LogicalPlan::Join(join) if join.filter.iter().any(states) && joins::is_inner(plan) => {
                Ok(None)
            }
            LogicalPlan::Join(join) => self.below_join(plan, join, test),
            LogicalPlan::Union(_) => self.in_branches(plan, test),
            _ if passes(plan, test) => self.through(plan, test),
            _ => self.on_top(plan, test),
        }
    }

    fn through(self, node: &Plan, test: &Expr) -> Placed {
        let lowered = lower(node, std::slice::from_ref(test)).and_then(|mut all| all.pop());
        let (Some(lowered), Some(input)) = (lowered, inputs(node).pop()) else {
            return Err(Reason::Unsupported(
                "a predicate on a volatile or very long expression",
            ));
        };
        if expr::any(&lowered, is_leaf_expression) {
            return self.on_top(node, test);
        }
        let is_renamed = matches!(
            node.as_ref(),
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Sort(_)
        );
        let placed = match is_renamed {
            true => self.conjunct(&input, &lowered)?,
            false => self.place(&input, &self.canonical(lowered, input.schema())?)?,
        };
        Ok(placed
            .map(|input| with_inputs(node, vec![input]))
            .transpose()?)
    }

    fn below_join(self, node: &Plan, join: &Join, test: &Expr) -> Placed {
        let roles = Role::of(join.join_type);
        let sides = (0..2).filter(|side| !roles[*side].padded);
        let mut lowered = sides.filter_map(|side| Some((side, joins::on_side(join, test, side)?)));
        let Some((side, test)) = lowered.next() else {
            return Err(Reason::Unsupported(
                "a predicate on a padded input, or on two inputs",
            ));
        };
        let mut below = inputs(node);
        let Some(placed) = self.conjunct(&below[side], &test)? else {
            return Ok(None);
        };
        below[side] = placed;
        Ok(Some(with_inputs(node, below)?))
    }

    /// A branch that cannot take the predicate does without it.
    fn in_branches(self, union: &Plan, test: &Expr) -> Placed {
        let (mut branches, mut outcome) = (inputs(union), Outcome::default());
        for branch in &mut branches {
            let own = substitute(test, union.schema(), &columns(branch.schema()))?;
            let own = self.canonical(own, branch.schema());
            outcome.apply(own.and_then(|own| self.place(branch, &own)), branch);
        }
        outcome.finish(|| with_inputs(union, branches))
    }

    fn on_scan(self, plan: &Plan, scan: &TableScan, test: &Expr) -> Placed {
        // A filter holds rows back until it has a batch of them.
        if is_stream(scan) {
            return Err(Reason::Unsupported("a filter on a stream"));
        }
        let test = match self.is_padded || spells_a_folder(test, scan) {
            true => unpinned(test),
            false => test.clone(),
        };
        Ok(Some(Arc::new(self.pushed(plan, test)?)))
    }

    fn on_top(self, node: &Plan, test: &Expr) -> Placed {
        if self.facts.imply(node, test) {
            return Ok(None);
        }
        let test = if self.is_padded {
            unpinned(test)
        } else {
            test.clone()
        };
        match self.pushed(node, test)? {
            LogicalPlan::Filter(filter) if filter.input == *node => Ok(Some(plan::filter(
                Arc::clone(node),
                vec![filter.predicate],
            )?)),
            _ => Err(Reason::Unsupported(
                "a predicate that DataFusion would move further",
            )),
        }
    }

    /// What one step of `push_down_filter` makes of `test` on `node`.
    fn pushed(self, node: &Plan, test: Expr) -> Result<LogicalPlan> {
        let filtered = Arc::unwrap_or_clone(plan::filter(Arc::clone(node), vec![test])?);
        Ok(PushDownFilter::new().rewrite(filtered, self.config)?.data)
    }
}

/// Whether dropping the input rows of `node` that fail `test` drops just the output rows that do.
fn passes(node: &LogicalPlan, test: &Expr) -> bool {
    let tested = test.column_refs().into_iter().cloned().map(Expr::Column);
    // Grouping merges `0.0` with `-0.0`, which a test may tell apart.
    let is_exact = |column: &Expr| {
        column
            .get_type(node.schema())
            .is_ok_and(|t| !t.is_floating())
    };
    match node {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => true,
        LogicalPlan::Sort(sort) => sort.fetch.is_none(),
        LogicalPlan::Aggregate(aggregate) if !has_grouping_sets(&aggregate.group_expr) => {
            let keys = group_keys(aggregate).len();
            let is_key = |column: &Expr| position(column, node.schema()).is_some_and(|i| i < keys);
            tested
                .into_iter()
                .all(|column| is_key(&column) && is_exact(&column))
        }
        LogicalPlan::Window(window) => tested
            .into_iter()
            .all(|column| partitions_by(window, &column) && is_exact(&column)),
        _ => false,
    }
}

fn partitions_by(window: &Window, column: &Expr) -> bool {
    window.window_expr.iter().all(|call| {
        matches!(call.clone().unalias(), Expr::WindowFunction(f) if f.params.partition_by.contains(column))
    })
}

fn no_rows(plan: &LogicalPlan) -> Plan {
    Arc::new(LogicalPlan::EmptyRelation(EmptyRelation {
        produce_one_row: false,
        schema: Arc::clone(plan.schema()),
    }))
}

/// Sums up several placings, of which any may be left out.
#[derive(Default)]
struct Outcome {
    is_changed: bool,
    refusal: Option<Reason>,
}

impl Outcome {
    fn apply(&mut self, placed: Placed, plan: &mut Plan) {
        match placed {
            Ok(Some(new)) => (*plan, self.is_changed) = (new, true),
            Ok(None) => {}
            Err(reason) => self.refusal = Some(reason),
        }
    }

    fn finish(self, build: impl FnOnce() -> Result<Plan>) -> Placed {
        match (self.is_changed, self.refusal) {
            (_, Some(reason @ Reason::Internal(_))) | (false, Some(reason)) => Err(reason),
            (true, _) => Ok(Some(build()?)),
            (false, None) => Ok(None),
        }
    }
}
