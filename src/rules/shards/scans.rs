//! Finds the parts of a plan that lie in one federated source.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::remote::{Federation, Remote};
use crate::EagerOptions;
use crate::algebra::expr::columns;
use crate::algebra::names::Names;
use crate::algebra::plan::{self, Plan, any_expr, any_node};
use crate::explain::journal;
use crate::rules::walk::map_inputs;

const NAME: &str = "eager_remote_scans";

/// The name of datafusion-federation's optimizer rule.
pub(crate) const FEDERATION: &str = "federation_optimizer_rule";

/// Lets filters, projections and limits reach the SQL of federated sources, and makes
/// a source's errors name it.
///
/// Each largest part of the plan that lies in one source becomes a scan of a table that
/// stands for it. DataFusion pushes into that table as into any other, and only then
/// does datafusion-federation get the part. The table accepts a filter only if a remote
/// database gives it the value that DataFusion would.
///
/// A query that lies wholly in one source is left out: federation sends all of it.
///
/// Place this rule directly before federation's. `eager.shard_aggregation` is its switch.
#[derive(Debug)]
pub struct RemoteScans {
    federation: Federation,
}

impl RemoteScans {
    /// The rule that goes before `rule`, if that is datafusion-federation's.
    pub fn before(rule: &Arc<dyn OptimizerRule + Send + Sync>) -> Option<Self> {
        (rule.name() == FEDERATION).then(|| Self {
            federation: Arc::clone(rule),
        })
    }
}

impl OptimizerRule for RemoteScans {
    fn name(&self) -> &str {
        NAME
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let options = EagerOptions::of(&config.options());
        if !options.enabled || !options.shard_aggregation {
            return Ok(Transformed::no(plan));
        }
        let search = Search {
            federation: &self.federation,
            config,
            names: Names::new_to(&plan),
        };
        let plan = Arc::new(plan);
        let rewritten = search.query(&plan).unwrap_or_else(|error| {
            journal::note(NAME, || "the query".into(), Some(error.into()));
            None
        });
        Ok(match rewritten {
            Some(rewritten) => {
                journal::note(NAME, || "tables in several sources".into(), None);
                Transformed::yes(Arc::unwrap_or_clone(rewritten))
            }
            None => Transformed::no(Arc::unwrap_or_clone(plan)),
        })
    }
}

/// Where the tables of a plan are.
#[derive(PartialEq)]
enum Location {
    Local,
    OneSource,
    Mixed,
}

struct Search<'a> {
    federation: &'a Federation,
    config: &'a dyn OptimizerConfig,
    names: Names,
}

impl Search<'_> {
    fn query(&self, plan: &Plan) -> Result<Option<Plan>> {
        match plan.as_ref() {
            LogicalPlan::Analyze(_) => map_inputs(plan, |input| self.query(input)),
            _ if self.locate(plan)? == Location::Mixed => {
                map_inputs(plan, |input| self.part(input))
            }
            _ => Ok(None),
        }
    }

    #[recursive::recursive]
    fn part(&self, plan: &Plan) -> Result<Option<Plan>> {
        match self.locate(plan)? {
            Location::Local => Ok(None),
            Location::OneSource if !has_placeholders(plan) => {
                Remote::stand_in(plan, self.federation, &self.names).map(Some)
            }
            _ => map_inputs(plan, |input| self.part(input)),
        }
    }

    /// Only federation knows its tables, so this asks what it would do with `plan`.
    fn locate(&self, plan: &Plan) -> Result<Location> {
        // It passes over a scan with nothing on top.
        let probe = match plan.as_ref() {
            LogicalPlan::TableScan(_) => plan::project(Arc::clone(plan), columns(plan.schema()))?,
            _ => Arc::clone(plan),
        };
        let probe = Arc::unwrap_or_clone(probe);
        Ok(match self.federation.rewrite(probe, self.config)? {
            sealed if !sealed.transformed => Location::Local,
            sealed if is_sealed(&sealed.data) => Location::OneSource,
            _ => Location::Mixed,
        })
    }
}

fn is_sealed(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Extension(extension) if extension.node.name() == "Federated")
}

/// Parameters must stay in sight until they are given their values.
fn has_placeholders(plan: &LogicalPlan) -> bool {
    any_node(plan, |node| {
        any_expr(node, |expr| matches!(expr, Expr::Placeholder(_)))
    })
}
