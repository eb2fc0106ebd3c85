//! What works on physical plans: build sides, guards on DataFusion's rules, and operators.

mod build_sides;
mod guarded;
mod padding;
mod relay;
mod remote;
mod shared;
mod shared_run;

pub(crate) use build_sides::{BuildSides, Choices};
pub(crate) use guarded::Guarded;
pub(crate) use padding::PaddedConstants;
pub(crate) use remote::name_errors;
pub(crate) use shared::SharedPlanner;
