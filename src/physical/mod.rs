//! What works on physical plans: build sides, guards on DataFusion's rules, and operators.

mod aggregate;
mod batches;
mod build_sides;
mod groups;
mod guarded;
mod join;
mod observed;
mod order;
mod padding;
mod relay;
mod remote;
mod scan;
mod several_rows;
mod shared;
mod shared_marks;
mod shared_run;
mod sideways;
mod substitute;
mod windows;

pub(crate) use aggregate::AggregateOperator;
pub(crate) use build_sides::{BuildSides, Choices};
pub(crate) use guarded::Guarded;
pub(crate) use join::JoinOperator;
pub(crate) use observed::observed;
pub(crate) use order::with_order_of;
pub(crate) use padding::PaddedConstants;
pub(crate) use remote::name_errors;
pub(crate) use several_rows::with_plain_errors;
pub(crate) use shared_marks::{SharedParts, mark_shared};
pub(crate) use sideways::{ScanOperator, StockScans};
pub(crate) use windows::{TopRows, WindowOperator, WindowTotals};
