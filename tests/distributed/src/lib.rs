//! Set-ups for running the rules on shards and on clusters, shared by the
//! tests and the example. Every server is on loopback.

pub mod clusters;
pub mod postgres;
pub mod sqlite;

/// Any error.
pub type Error = Box<dyn std::error::Error + Send + Sync>;
