//! Seeded random queries, compared with stock DataFusion.
//!
//! | variable | meaning |
//! |---|---|
//! | `EAGER_CASES` | the number of cases for each test |
//! | `EAGER_SEED` | the seed of the first case; the others follow it |
//!
//! A failure names its seed, so `EAGER_SEED=N EAGER_CASES=1` runs that case alone. Separate
//! processes with distant seeds share out a long run.

mod aggregates;
mod campaign;
mod case;
mod check;
mod cliffs;
mod correlated;
mod dice;
mod expressions;
mod joins;
mod merging;
mod nested;
mod normalization;
mod operator;
mod realistic;
mod relations;
mod scans;
mod sharing;
mod tables;
