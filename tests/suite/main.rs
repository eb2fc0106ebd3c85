//! Black-box tests of `datafusion-eager`, in one binary so that DataFusion is linked once.

mod concurrency;
mod install;
mod limits;
mod options;
mod plans;
mod property;
mod pruning;
mod rooms;
mod scans;
mod sharing;
mod slt;
mod splits;
mod statistics;
mod subqueries;
mod support;
mod workarounds;
