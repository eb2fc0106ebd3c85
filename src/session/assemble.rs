//! Where each rule goes in a session.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::optimizer::{AnalyzerRule, OptimizerRule};

use super::Eager;
use super::build_sides::BuildSides;
use super::planner::Planner;
use super::pushdown::SafePushdown;
use crate::EagerOptions;
use crate::rules::*;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// Whether nothing has replaced the query planner since the rules were installed.
pub(super) fn is_complete(state: &SessionState) -> bool {
    (state.query_planner().as_ref() as &dyn Any).is::<Planner>()
}

/// `state` with the rules. DataFusion has no way to set a query planner in place.
pub(super) fn rebuild(state: &SessionState, eager: &Eager) -> SessionState {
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
    let mut rebuilt = add_to(builder, eager).build();
    rebuilt.config_mut().options_mut().catalog = state.config_options().catalog.clone();
    rebuilt
}

/// The builder registers each function under all its names, in no fixed order. A
/// built-in that survives under an alias must come before the function that replaced it.
fn in_order<F>(
    functions: &HashMap<String, Arc<F>>,
    names: impl Fn(&F) -> (&str, &[String]),
) -> Vec<Arc<F>> {
    let mut ordered: Vec<_> = functions.values().cloned().collect();
    ordered.sort_by_cached_key(|function| {
        let (name, aliases) = names(function);
        let mut names = aliases.iter().map(String::as_str).chain([name]);
        names.all(|name| {
            functions
                .get(name)
                .is_some_and(|owner| Arc::ptr_eq(owner, function))
        })
    });
    ordered
}

pub(super) fn add_to(mut builder: SessionStateBuilder, eager: &Eager) -> SessionStateBuilder {
    let eager = &Eager {
        memory_limit: Some(Arc::default()),
        ..eager.clone()
    };
    if let Some(runtime) = builder.runtime_env() {
        eager.note_memory_limit(runtime);
    }

    let config = builder.config().get_or_insert_default();
    if config.options().extensions.get::<EagerOptions>().is_none() {
        config
            .options_mut()
            .extensions
            .insert(EagerOptions::default());
    }
    config.set_extension(Arc::new(eager.clone()));

    let added = builder.analyzer_rules().take().unwrap_or_default();
    let rules = &mut builder.analyzer().get_or_insert_default().rules;
    rules.extend(added);
    rules.retain(|rule| rule.name() != Decorrelation::new().name());
    rules.push(Arc::new(Decorrelation::new()));

    let added = builder.optimizer_rules().take().unwrap_or_default();
    let rules = &mut builder.optimizer().get_or_insert_default().rules;
    rules.extend(added);
    add_optimizer_rules(rules, eager);

    for rule in &mut builder.physical_optimizers().get_or_insert_default().rules {
        BuildSides::wrap(rule);
        SafePushdown::wrap(rule);
    }

    let inner = builder.query_planner().take();
    builder.with_query_planner(Arc::new(Planner::around(inner, eager.clone())))
}

fn add_optimizer_rules(rules: &mut Vec<Rule>, eager: &Eager) {
    let null_safe: Rule = Arc::new(NullSafeJoins::new());
    let case_guards: Rule = Arc::new(CaseGuards::new());
    let remote = rules.iter().find_map(RemoteScans::before);
    let remote = remote.map(|rule| Arc::new(rule) as Rule);
    let mut last: Vec<Rule> = vec![
        Arc::new(Normalization::new()),
        Arc::new(SubqueryMerging::from(eager)),
        Arc::new(PredicateMovement::from(eager)),
        Arc::new(JoinOrder::from(eager)),
        Arc::new(GroupRestriction::from(eager)),
    ];
    if remote.is_some() {
        last.push(Arc::new(ShardAggregation::from(eager)));
    }
    last.push(Arc::new(EagerAggregation::from(eager)));
    let is_ours = |rule: &Rule| {
        last.iter()
            .chain([&null_safe, &case_guards])
            .chain(&remote)
            .any(|ours| ours.name() == rule.name())
    };
    for rule in std::mem::take(rules)
        .into_iter()
        .filter(|rule| !is_ours(rule))
    {
        match rule.name() {
            "extract_equijoin_predicate" | "eliminate_cross_join" => {
                rules.push(Arc::clone(&null_safe))
            }
            "simplify_expressions" => rules.push(Arc::clone(&case_guards)),
            _ => {}
        }
        if RemoteScans::before(&rule).is_some() {
            rules.extend(remote.clone());
        }
        rules.push(rule);
    }
    rules.extend(last);
}
