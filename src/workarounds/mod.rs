//! The faults of DataFusion's that the crate steers around, one file each.
//!
//! Each file opens with its fault. `tests/suite/workarounds` has a test of the same name that
//! shows the fault on stock DataFusion. When an upgrade fails that test, delete the file.

pub(crate) mod aggregate_bounds;
pub(crate) mod boolean_case;
pub(crate) mod changed_rows;
pub(crate) mod computed_keys;
pub(crate) mod constant_filters;
pub(crate) mod dependencies;
pub(crate) mod dictionary_casts;
mod distinct_xor;
mod file_partitions;
pub(crate) mod filtered_totals;
pub(crate) mod function_aliases;
pub(crate) mod hazards;
pub(crate) mod leaf_projections;
pub(crate) mod loop_join_guards;
pub(crate) mod merge_join_filters;
pub(crate) mod namesakes;
pub(crate) mod nan_bounds;
pub(crate) mod null_safe_joins;
pub(crate) mod nullability;
pub(crate) mod piecewise_join;
pub(crate) mod pinned_columns;
pub(crate) mod prepared_plans;
pub(crate) mod repeated_sorts;
mod scan_functions;
pub(crate) mod short_circuits;
pub(crate) mod sorted_grouping_sets;
pub(crate) mod sunk_projections;
pub(crate) mod union_filters;
mod union_metadata;
pub(crate) mod window_keys;
pub(crate) mod zoned_bounds;
pub(crate) mod zoned_constants;
