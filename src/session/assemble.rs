//! Where each rule goes in a session.

use std::any::Any;
use std::sync::Arc;

use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use super::list::{self, Place};
use super::planner::Planner;
use super::stand_in::StandIn;
use crate::EagerOptions;
use crate::declare::Rule;
use crate::physical::{
    AggregateOperator, BuildSides, Guarded, JoinOperator, PaddedConstants, ScanOperator,
    SharedParts, StockScans, TopRows, WindowOperator, WindowTotals,
};
use crate::rules::{Decorrelation, Host};
use crate::workarounds::function_aliases::in_order;

type PhysicalRule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// Whether nothing has replaced the query planner since the rules were installed.
pub(super) fn is_complete(state: &SessionState) -> bool {
    (state.query_planner().as_ref() as &dyn Any).is::<Planner>()
}

/// `state` with the rules. DataFusion has no way to set a query planner in place.
pub(super) fn rebuild(state: &SessionState, host: &Host) -> SessionState {
    let mut builder = SessionStateBuilder::new_from_existing(state.clone())
        .with_session_id(state.session_id().to_owned());
    *builder.scalar_functions() = Some(in_order(state.scalar_functions(), |f| {
        (f.name(), f.aliases())
    }));
    *builder.aggregate_functions() = Some(in_order(state.aggregate_functions(), |f| {
        (f.name(), f.aliases())
    }));
    *builder.window_functions() = Some(in_order(state.window_functions(), |f| {
        (f.name(), f.aliases())
    }));
    let mut rebuilt = add_to(builder, host).build();
    rebuilt.config_mut().options_mut().catalog = state.config_options().catalog.clone();
    rebuilt
}

pub(super) fn add_to(mut builder: SessionStateBuilder, host: &Host) -> SessionStateBuilder {
    let host = &host.with_planner();
    if let Some(runtime) = builder.runtime_env() {
        host.note_memory_limit(runtime);
    }

    let config = builder.config().get_or_insert_default();
    if config.options().extensions.get::<EagerOptions>().is_none() {
        config
            .options_mut()
            .extensions
            .insert(EagerOptions::default());
    }
    config.set_extension(Arc::new(host.clone()));

    let added = builder.analyzer_rules().take().unwrap_or_default();
    let rules = &mut builder.analyzer().get_or_insert_default().rules;
    rules.extend(added);
    rules.retain(|rule| rule.name() != Decorrelation::new().name());
    rules.push(Arc::new(Decorrelation::new()));

    let added = builder.optimizer_rules().take().unwrap_or_default();
    let rules = &mut builder.optimizer().get_or_insert_default().rules;
    rules.extend(added);
    add_optimizer_rules(rules, host);

    let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
    let first: [PhysicalRule; 3] = [
        Arc::new(StockScans),
        Arc::new(SharedParts),
        Arc::new(PaddedConstants),
    ];
    let last: [PhysicalRule; 6] = [
        Arc::new(ScanOperator),
        Arc::new(TopRows),
        Arc::new(WindowTotals),
        Arc::new(WindowOperator),
        Arc::new(AggregateOperator),
        Arc::new(JoinOperator),
    ];
    rules.retain(|rule| {
        first
            .iter()
            .chain(&last)
            .all(|own| own.name() != rule.name())
    });
    rules.splice(..0, first);
    rules.extend(last);
    for rule in rules {
        BuildSides::wrap(rule);
        Guarded::wrap(rule);
    }

    let inner = builder.query_planner().take();
    builder.with_query_planner(Arc::new(Planner::around(inner, host.clone())))
}

fn add_optimizer_rules(rules: &mut Vec<Rule>, host: &Host) {
    let mut ours = list::rules(host, rules);
    ours.iter_mut().for_each(|(_, rule)| StandIn::wrap(rule));
    let at = |is_there: &dyn Fn(Place) -> bool| -> Vec<Rule> {
        let there = ours.iter().filter(|(place, _)| is_there(*place));
        there.map(|(_, rule)| Arc::clone(rule)).collect()
    };
    let is_ours = |rule: &Rule| ours.iter().any(|(_, own)| own.name() == rule.name());
    if !rules.iter().any(is_ours) {
        rules.iter_mut().for_each(StandIn::wrap);
    }
    for rule in std::mem::take(rules) {
        if !is_ours(&rule) {
            rules.extend(at(
                &|place| matches!(place, Place::Before(names) if names.contains(&rule.name())),
            ));
            rules.push(rule);
        }
    }
    rules.extend(at(&|place| !matches!(place, Place::Before(_))));
}
