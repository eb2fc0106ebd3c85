//! Set-ups for running the rules on PostgreSQL shards and on clusters, shared by the
//! tests and the example. Every server is on loopback.

pub mod clusters;
pub mod postgres;

/// Any error.
pub type Error = Box<dyn std::error::Error + Send + Sync>;
