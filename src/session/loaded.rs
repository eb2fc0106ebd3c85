//! The statistics of one query, and the scans that were planned to find them.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::LogicalPlan;

use crate::EagerOptions;
use crate::algebra::captured::{Captured, Repeat, Scan};
use crate::algebra::expr::intern;
use crate::algebra::plan::for_each_node;
use crate::algebra::sources::{address, identity};
use crate::explain::TableStatistics;
use crate::physical::observed;
use crate::rules::{Host, has_choices};
use crate::statistics::{Found, Snapshot};
use crate::workarounds::changed_rows::changes_rows;

pub(super) struct Loaded {
    pub snapshot: Snapshot,
    /// Whether the cost-based rules have waited for these statistics.
    pub awaited: bool,
    captured: Vec<Arc<Captured>>,
}

impl Loaded {
    /// Gives `None` if no rule has a use for statistics.
    pub async fn for_plan(host: &Host, plan: &LogicalPlan, session: &dyn Session) -> Option<Self> {
        host.note_memory_limit(session.runtime_env());
        let config = session.config_options();
        if !EagerOptions::of(config).enabled || !has_choices(plan) || changes_rows(plan) {
            return None;
        }
        let (snapshot, found, awaited) = host.finder(config).load(plan, session).await;
        let capture = |Found {
                           provider,
                           repeat,
                           scans,
                       }| {
            let scans = scans.into_iter().map(|(scan, lesson)| match lesson {
                Some(lesson) => Scan {
                    plan: observed(scan.plan, lesson),
                    ..scan
                },
                None => scan,
            });
            Arc::new(Captured::new(provider, repeat, scans.collect()))
        };
        let captured = found.into_iter().map(capture).collect();
        Some(Self {
            snapshot,
            awaited,
            captured,
        })
    }

    /// `plan`, reading the scans that were planned.
    pub fn attach(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        self.with_providers(plan, |table| Some(Arc::clone(table) as _))
    }

    /// `plan`, with the host's own providers for the tables that allow at `least` so much.
    pub fn detach(&self, plan: LogicalPlan, least: Repeat) -> Result<LogicalPlan> {
        self.with_providers(plan, |table| {
            (table.repeat >= least).then(|| Arc::clone(&table.provider))
        })
    }

    fn with_providers(
        &self,
        plan: LogicalPlan,
        provider: impl Fn(&Arc<Captured>) -> Option<Arc<dyn TableProvider>>,
    ) -> Result<LogicalPlan> {
        if self.captured.is_empty() {
            return Ok(plan);
        }
        let replace = |mut node| {
            if let LogicalPlan::TableScan(scan) = &mut node
                && let Some(table) = self
                    .captured
                    .iter()
                    .find(|t| address(&t.provider) == identity(scan))
                && let Some(provider) = provider(table)
            {
                scan.source = provider_as_source(provider);
                return Ok(Transformed::yes(node));
            }
            Ok(Transformed::no(node))
        };
        plan.transform_up_with_subqueries(replace).data()
    }

    /// What is known about each table of `plan`.
    pub fn tables(&self, plan: &LogicalPlan) -> Vec<TableStatistics> {
        let mut tables = vec![];
        for_each_node(plan, |node| {
            if let LogicalPlan::TableScan(scan) = node {
                let known = self
                    .snapshot
                    .table(scan)
                    .map(|table| (table.rows, table.provenance));
                intern(
                    &mut tables,
                    TableStatistics {
                        table: scan.table_name.to_string(),
                        known,
                    },
                );
            }
        });
        tables
    }
}
