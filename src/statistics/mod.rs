//! Facts about tables: where they come from, their budget, and how they are cached.
//!
//! A host's [`StatisticsSource`] comes first, and then a provider's `statistics()`. Any other
//! table is judged by the plans of its scans. If those read files or memory, it is sampled.
//! Otherwise it has their statistics, or what an earlier query has learned of it.

mod arrays;
mod cache;
mod deadline;
mod demand;
mod distinct;
mod files;
mod finder;
mod first_rows;
mod frequency;
mod inspect;
mod ipc;
mod layout;
mod lesson;
mod memory;
mod parquet;
mod partners;
mod pieces;
mod profile;
mod reach;
mod sample;
mod snapshot;
mod source;
mod table;

pub(crate) use finder::{Finder, Found, Store};
pub(crate) use lesson::Lesson;
pub(crate) use profile::{Profile, as_number};
pub(crate) use sample::Selection;
pub(crate) use snapshot::{Partners, Snapshot};
pub use source::StatisticsSource;
pub(crate) use table::Table;
