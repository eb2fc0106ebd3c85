//! The one list of optimizer rules, each with its place among the session's.

use std::sync::Arc;

use super::Eager;
use crate::declare::Rule;
use crate::physical::name_errors;
use crate::rules::*;

use datafusion::optimizer::OptimizerRule;

/// The name of datafusion-federation's optimizer rule.
const FEDERATION: &str = "federation_optimizer_rule";

/// Where a rule goes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    /// Directly before each of the session's rules that has one of these names.
    Before(&'static [&'static str]),
    /// After the session's rules.
    Last,
    /// After those. It waits for the query planner where statistics take I/O.
    CostBased,
}

/// The rules for a session that has the rules `others`, in the order in which they run.
pub(super) fn rules(host: &Host, others: &[Rule]) -> Vec<(Place, Rule)> {
    let joins = Place::Before(&["extract_equijoin_predicate", "eliminate_cross_join"]);
    let mut rules: Vec<(Place, Rule)> = vec![
        (
            Place::Before(&["simplify_expressions"]),
            Arc::new(CaseGuards::new()),
        ),
        (joins, Arc::new(NullSafeJoins::new())),
        (Place::Last, Arc::new(Normalization::new())),
    ];
    rules.extend(cost_based(host).map(|rule| (Place::CostBased, rule)));
    match others.iter().find_map(RemoteScans::before) {
        Some(rule) => rules.push((Place::Before(&[FEDERATION]), Arc::new(rule))),
        None => rules.retain(|(_, rule)| rule.name() != ShardAggregation::new().name()),
    }
    rules
}

impl RemoteScans {
    /// The rule that goes before `rule`, if that is datafusion-federation's.
    pub fn before(rule: &Arc<dyn OptimizerRule + Send + Sync>) -> Option<Self> {
        let federation = Federation {
            rule: Arc::clone(rule),
            name_errors,
        };
        (rule.name() == FEDERATION).then_some(Self { federation })
    }
}

macro_rules! cost_based {
    ($($rule:ident),+ $(,)?) => {
        fn cost_based(host: &Host) -> impl Iterator<Item = Rule> {
            [$(Arc::new($rule(host.clone())) as Rule),+].into_iter()
        }

        $(impl From<&Eager> for $rule {
            fn from(eager: &Eager) -> Self {
                Self(eager.0.clone())
            }
        })+
    };
}

cost_based![
    SubqueryMerging,
    InnerJoins,
    PredicateMovement,
    JoinExtremes,
    JoinOrder,
    TopBeforeJoins,
    GroupRestriction,
    ShardAggregation,
    EagerAggregation,
    DistinctGroups,
];
