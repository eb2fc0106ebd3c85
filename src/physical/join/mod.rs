//! A join operator that finds each row's partners in an index of the other input.
//!
//! | condition | index | in place of |
//! |---|---|---|
//! | `a.x = b.x OR a.y = b.y` | a hash table for each disjunct | a nested loop |
//! | `a.x BETWEEN b.low AND b.high` | the rows, sorted and searched | a nested loop, or a filter on all pairs of a key |
//! | `a.x = b.x AND a.y = b.y` on whole numbers | the keys packed into one | a hash of each key, and a comparison |
//!
//! The answer is DataFusion's, for every join type, since:
//!
//! 1. an index finds every pair that passes its part of the condition, and perhaps more;
//! 2. those pairs are tested with each conjunct that the index does not settle, in order;
//! 3. a pair of one disjunct is dropped if it passes an earlier one;
//! 4. where a key or bound fails on some row, the condition is tested on all pairs instead.
//!
//! The cost test is made on the real rows: DataFusion's operator takes over if the build side
//! is a handful of rows, or if the index does not fit in memory.

mod bounds;
mod branch;
mod build;
mod condition;
mod directory;
mod index;
mod output;
mod probe;
mod pruning;
mod ranks;
mod shape;
mod sorted;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::PlanProperties;

use super::batches::{Plan, later};
use super::order::{rewrite_down, unordered};
use super::substitute::{Substitute, SubstituteExec, Task, operator_rule};
use crate::EagerOptions;
use build::{Build, SharedBuild};
use probe::Prober;
use shape::{Allowed, Shape};

operator_rule! {
    /// Swaps the operator in.
    JoinOperator, "eager_join_operator", rewrite
}

fn rewrite(plan: Plan, options: &EagerOptions, config: &ConfigOptions) -> Result<Plan> {
    rewrite_down(plan, &|node, is_ordered| match IndexedJoin::new(
        &node,
        Allowed::new(options, config, is_ordered),
    ) {
        Some(join) => SubstituteExec::plan(join, node),
        None => node,
    })
}

#[derive(Debug)]
struct IndexedJoin {
    shape: Arc<Shape>,
    build: Arc<SharedBuild>,
}

impl IndexedJoin {
    fn new(stock: &Plan, allowed: Allowed) -> Option<Self> {
        Some(Self {
            shape: Arc::new(Shape::of(stock, allowed)?),
            build: Arc::default(),
        })
    }
}

impl Substitute for IndexedJoin {
    fn name(&self) -> &'static str {
        match self
            .shape
            .branches
            .iter()
            .any(|branch| !branch.keys.is_empty())
        {
            true => "EagerHashJoinExec",
            false => "EagerRangeJoinExec",
        }
    }

    fn describe(&self, text: String) -> String {
        let indexes: Vec<_> = self
            .shape
            .branches
            .iter()
            .map(ToString::to_string)
            .collect();
        format!("{text}, index=[{}]", indexes.join(" OR "))
    }

    fn properties(&self, stock: &Plan) -> Arc<PlanProperties> {
        match self.shape.reorders(&self.shape.branches) {
            true => unordered(stock),
            false => Arc::clone(stock.properties()),
        }
    }

    fn again(&self, stock: &Plan) -> Option<Self> {
        Self::new(stock, self.shape.allowed)
    }

    fn run(&self, task: Task) -> Result<SendableRecordBatchStream> {
        let (shape, shared) = (Arc::clone(&self.shape), Arc::clone(&self.build));
        Ok(later(task.stock.schema(), async move {
            match shared.get(&shape, &task).await? {
                Build::Indexed(rows) => Prober::stream(shape, rows, task),
                Build::Stock(join) if shape.is_partitioned => join.execute(0, task.context),
                Build::Stock(join) => join.execute(task.partition, task.context),
            }
        }))
    }
}
