//! The rules, for hosts that assemble their own optimizer.
//!
//! [`install`](crate::install) adds them all in the right places. A rule made with
//! `new` has the statistics that need no I/O: those of memory tables and of
//! providers. One made `from` an [`Eager`](crate::Eager) shares that one's statistics.
//!
//! Subplan sharing, the choice of build sides and the guards on physical filters need
//! more than an optimizer, and come only with `install` or [`Eager::apply`](crate::Eager::apply).

mod aggregation;
mod case_guards;
mod context;
mod decorrelate;
mod hazards;
mod join_order;
mod merge;
mod normalize;
mod null_safe;
mod predicates;
mod restrict;
mod shards;
mod sharing;

pub use aggregation::EagerAggregation;
pub use case_guards::CaseGuards;
pub(crate) use context::{has_choices, with_statistics};
pub use decorrelate::Decorrelation;
pub(crate) use hazards::hazard;
pub use join_order::JoinOrder;
pub use merge::SubqueryMerging;
pub use normalize::Normalization;
pub use null_safe::NullSafeJoins;
pub use predicates::PredicateMovement;
pub use restrict::GroupRestriction;
pub use shards::{RemoteScans, ShardAggregation};
pub(crate) use sharing::{SharedPlanner, SubplanSharing};

/// The rules that ask the cost model.
pub(crate) const COST_BASED: [&str; 6] = [
    merge::NAME,
    predicates::NAME,
    restrict::NAME,
    join_order::NAME,
    shards::NAME,
    aggregation::NAME,
];
