//! Cost-based optimizer rules for Apache DataFusion that shrink data early.
//!
//! [`install`] adds them to a session, [`explain()`] says what they did to a query, and
//! [`EagerOptions`] lists the settings. The [`rules`] can also be used one by one.
//!
//! ```
//! let ctx = datafusion::prelude::SessionContext::new();
//! datafusion_eager::install(&ctx)?;
//! # Ok::<(), datafusion::error::DataFusionError>(())
//! ```

#![warn(missing_docs)]

mod algebra;
mod cost;
mod declare;
mod explain;
mod options;
mod physical;
pub mod rules;
mod session;
mod statistics;
mod workarounds;

pub use algebra::aggregate::{AggregateSplit, Split};
pub use algebra::normalize::normalize;
pub use explain::{Decision, Explanation, JoinStep, Order, Push, Reason};
pub use options::EagerOptions;
pub use session::{Eager, analyze, explain, install};
pub use statistics::StatisticsSource;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
