//! With `preserve_file_partitions`, folders are taken for hash partitions.
//!
//! A join then loses rows unless both or neither of its inputs are shuffled.

use datafusion::config::ConfigOptions;

/// Whether the session has that option on.
pub(super) fn are_preserved(config: &ConfigOptions) -> bool {
    config.optimizer.preserve_file_partitions > 0
}
