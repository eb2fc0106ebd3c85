//! The rules, for hosts that assemble their own optimizer.
//!
//! [`install`](crate::install) adds them all in the right places. A rule made with
//! `new` has the statistics that need no I/O: those of memory tables and of
//! providers. One made `from` an [`Eager`](crate::Eager) shares that one's statistics.
//!
//! Subplan sharing, the choice of build sides, the operators and the guards on DataFusion's own
//! rules need more than an optimizer, and come only with `install` or [`Eager::apply`](crate::Eager::apply).

mod aggregation;
mod context;
mod decorrelate;
mod distinct;
mod extremes;
mod host;
mod inner;
mod join_order;
mod merge;
mod normalize;
mod predicates;
mod restrict;
mod shards;
mod sharing;
mod top;
mod walk;

pub use crate::workarounds::boolean_case::CaseGuards;
pub use crate::workarounds::null_safe_joins::NullSafeJoins;
pub use aggregation::EagerAggregation;
pub(crate) use context::{has_choices, with_statistics};
pub use decorrelate::Decorrelation;
pub(crate) use decorrelate::{checks_rows, several_rows_in};
pub(crate) use distinct::DistinctGroups;
pub use extremes::JoinExtremes;
pub(crate) use host::Host;
pub use inner::InnerJoins;
pub use join_order::JoinOrder;
pub use merge::SubqueryMerging;
pub use normalize::Normalization;
pub use predicates::PredicateMovement;
pub use restrict::GroupRestriction;
pub(crate) use shards::Federation;
pub use shards::{RemoteScans, ShardAggregation};
pub(crate) use sharing::SubplanSharing;
pub use top::TopBeforeJoins;
