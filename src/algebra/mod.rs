//! Facts about expressions and plans that hold whatever the data: the ground for
//! every legality check. Nothing here reads a statistic.

pub(crate) mod aggregate;
pub(crate) mod captured;
pub(crate) mod expr;
pub(crate) mod fallible;
pub(crate) mod join_tree;
pub(crate) mod joins;
pub(crate) mod keys;
pub(crate) mod lineage;
pub(crate) mod names;
pub(crate) mod normalize;
pub(crate) mod nulls;
pub(crate) mod plan;
pub(crate) mod risks;
pub(crate) mod shared;
pub(crate) mod sources;
