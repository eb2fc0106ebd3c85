//! Takes one of DataFusion's joins apart, and decides whether to index it.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{JoinSide, JoinType};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, LambdaExpr};
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter, build_join_schema};
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::branch::{Branch, Settler};
use super::condition::{BUILD, Columns, PROBE, parts, renumber};
use crate::EagerOptions;
use crate::algebra::joins::key_operator;
use crate::explain::{Reason, journal, list};
use crate::physical::batches::{Expr, Plan, is_stable};
use crate::physical::groups::Words;
use crate::physical::scan::filters_rows;
use crate::physical::substitute::unchanged;

const OR_JOINS: &str = "eager_or_joins";
const RANGE_JOINS: &str = "eager_range_joins";

/// The most disjuncts that get an index each. A pair is tested against all earlier ones.
const MAX_DISJUNCTS: usize = 16;

/// What the session's switches and the operators above allow.
#[derive(Debug, Clone, Copy)]
pub(super) struct Allowed {
    disjuncts: bool,
    bounds: bool,
    plain_keys: bool,
    reordering: bool,
    pub force: bool,
}

impl Allowed {
    pub fn new(options: &EagerOptions, config: &ConfigOptions, is_ordered: bool) -> Self {
        Self {
            reordering: !is_ordered,
            disjuncts: options.or_joins,
            bounds: options.range_joins,
            // Only stock's operator lends its table to a Parquet scan that filters rows.
            plain_keys: options.join_operator && !config.execution.parquet.pushdown_filters,
            force: options.force,
        }
    }
}

#[derive(Debug)]
pub(super) struct Shape {
    pub kind: JoinType,
    pub inputs: [Plan; 2],
    /// Whether each partition has a build side of its own.
    pub is_partitioned: bool,
    pub is_nested_loop: bool,
    /// A pair is in the join if it passes any of these.
    pub branches: Vec<Branch>,
    /// For a hash join that was split at an OR, the one branch that it was before.
    pub unsplit: Vec<Branch>,
    pub output: Vec<ColumnIndex>,
    pub allowed: Allowed,
}

impl Shape {
    pub fn of(stock: &Plan, allowed: Allowed) -> Option<Self> {
        let hashed = unchanged::<HashJoinExec>(stock);
        let (kind, filter, projection) = match hashed {
            Some(join) if join.null_aware || join.mode == PartitionMode::Auto => return None,
            Some(join) => (join.join_type, join.filter(), &join.projection),
            None => {
                let join = unchanged::<NestedLoopJoinExec>(stock)?;
                (*join.join_type(), join.filter(), join.projection())
            }
        };
        let inputs = <[_; 2]>::try_from(stock.children()).ok()?.map(Arc::clone);
        let schemas = inputs.each_ref().map(|input| input.schema());
        let (_, mut output) = build_join_schema(&schemas[BUILD], &schemas[PROBE], &kind);
        if let Some(projection) = projection {
            output = projection
                .iter()
                .map(|index| output[*index].clone())
                .collect();
        }
        let columns = Columns::new(schemas);
        let conjuncts = conjuncts(hashed, filter, &columns)?;
        let mut shape = Self {
            kind,
            inputs,
            is_partitioned: hashed.is_some_and(|join| join.mode == PartitionMode::Partitioned),
            is_nested_loop: hashed.is_none(),
            branches: vec![Branch::new(&conjuncts, &columns, allowed.bounds)?],
            unsplit: vec![],
            output,
            allowed,
        };

        let mut is_chosen = false;
        let mut decide = |rule, verdict: Result<(), Reason>| {
            is_chosen |= verdict.is_ok();
            journal::note(
                rule,
                || format!("join on [{}]", list(&conjuncts)),
                verdict.err(),
            );
        };
        if let Some(branches) = allowed
            .disjuncts
            .then(|| shape.disjuncts(&conjuncts, &columns))
            .flatten()
        {
            let legal = |branches: Vec<Branch>| {
                shape
                    .is_legal(stock, &conjuncts, &branches)
                    .map(|()| branches)
            };
            let verdict = branches.and_then(legal);
            decide(
                OR_JOINS,
                verdict.map(|branches| {
                    let whole = std::mem::replace(&mut shape.branches, branches);
                    shape
                        .unsplit
                        .extend(whole.into_iter().filter(|_| hashed.is_some()));
                }),
            );
        }
        let legal = shape.is_legal(stock, &conjuncts, &shape.branches);
        match shape
            .branches
            .iter()
            .map(|branch| branch.bounds.len())
            .max()
        {
            Some(2) => decide(RANGE_JOINS, legal.clone()),
            Some(1) if shape.is_nested_loop && shape.branches.len() == 1 => {
                decide(RANGE_JOINS, Err(Reason::Unsupported("a single inequality")));
            }
            _ => {}
        }
        (is_chosen || (legal.is_ok() && hashed.is_some_and(|join| shape.gains_by_packing(join))))
            .then_some(shape)
    }

    /// A branch for each disjunct of an OR that has keys or bounds, with the other conjuncts.
    fn disjuncts(
        &self,
        conjuncts: &[Expr],
        columns: &Columns,
    ) -> Option<Result<Vec<Branch>, Reason>> {
        let branch = |conjuncts: &[Expr]| Branch::new(conjuncts, columns, self.allowed.bounds);
        let split = |(index, conjunct): (usize, &Expr)| {
            let disjuncts: Vec<_> = parts(conjunct, Operator::Or)
                .iter()
                .map(|part| parts(part, Operator::And))
                .collect();
            if disjuncts.len() < 2 || columns.side(conjunct).is_some() {
                return None;
            }
            let alone: Vec<_> = disjuncts
                .iter()
                .map(|own| branch(own))
                .collect::<Option<_>>()?;
            let is_filter =
                |branch: &Branch| branch.settlers.iter().all(|by| *by == Settler::Filters);
            let whole = |own: &Vec<Expr>| {
                branch(&[&conjuncts[..index], own, &conjuncts[index + 1..]].concat())
            };
            Some(
                match alone
                    .iter()
                    .all(|branch| branch.is_searchable() || is_filter(branch))
                {
                    _ if !alone.iter().any(Branch::is_searchable) => return None,
                    _ if disjuncts.len() > MAX_DISJUNCTS => {
                        Err(Reason::OverBudget("disjuncts of a join"))
                    }
                    true => Ok(disjuncts.iter().map(whole).collect::<Option<_>>()?),
                    false => Err(Reason::Unsupported(
                        "a disjunct with neither a key nor a range",
                    )),
                },
            )
        };
        conjuncts
            .iter()
            .enumerate()
            .filter_map(split)
            .min_by_key(Result::is_err)
    }

    fn is_legal(
        &self,
        stock: &Plan,
        conjuncts: &[Expr],
        branches: &[Branch],
    ) -> Result<(), Reason> {
        for conjunct in conjuncts {
            is_stable(conjunct)?;
            // Its variables are numbered after the columns of the batch that it was planned for.
            if conjunct.exists(|node| Ok(node.is::<LambdaExpr>()))? {
                return Err(Reason::Unsupported("a lambda in the condition"));
            }
        }
        match stock.output_ordering() {
            _ if stock.boundedness().is_unbounded() => {
                Err(Reason::Unsupported("an unbounded input"))
            }
            Some(_) if self.reorders(branches) && !self.allowed.reordering => {
                Err(Reason::Unsupported("a join whose order is needed above"))
            }
            _ => Ok(()),
        }
    }

    /// Whether the rows could lose an order that a hash join gives them: that of the probe side,
    /// and for each row there that of the build side.
    pub fn reorders(&self, branches: &[Branch]) -> bool {
        match (self.kind, branches) {
            (JoinType::Inner, [only]) => {
                !only.bounds.is_empty() && self.inputs[BUILD].output_ordering().is_some()
            }
            (kind, _) => matches!(kind, JoinType::Inner | JoinType::Right),
        }
    }

    /// Whether a plain hash join is faster with this operator. Only stock's can gather the
    /// keys of several partitions for a scan to skip by, or lend a scan its table to test rows in.
    fn gains_by_packing(&self, stock: &HashJoinExec) -> bool {
        let mut keys = self
            .branches
            .iter()
            .flat_map(|branch| &branch.keys)
            .map(|key| &key.data_type);
        let scan_needs_stock = !stock.dynamic_expressions_produced().is_empty()
            && (self.is_partitioned || filters_rows(stock.right()));
        self.allowed.plain_keys
            && !scan_needs_stock
            && self
                .branches
                .iter()
                .all(|branch| branch.keys.len() >= stock.on().len())
            && keys.all(|key| Words::can_hold(key) && !key.is_string())
    }
}

/// The keys and the conjuncts of the filter, in the order in which DataFusion tests them.
fn conjuncts(
    hashed: Option<&HashJoinExec>,
    filter: Option<&JoinFilter>,
    columns: &Columns,
) -> Option<Vec<Expr>> {
    let mut conjuncts: Vec<Expr> = vec![];
    if let Some(join) = hashed {
        for (build, probe) in join.on() {
            let probe = renumber(probe, |index| columns.place(PROBE, index)).ok()?;
            let equal = BinaryExpr::new(Arc::clone(build), key_operator(join.null_equality), probe);
            conjuncts.push(Arc::new(equal));
        }
    }
    if let Some(filter) = filter {
        let place = |index: usize| {
            let ColumnIndex { index, side } = filter.column_indices()[index];
            columns.place(usize::from(side == JoinSide::Right), index)
        };
        conjuncts.extend(parts(
            &renumber(filter.expression(), place).ok()?,
            Operator::And,
        ));
    }
    Some(conjuncts)
}
