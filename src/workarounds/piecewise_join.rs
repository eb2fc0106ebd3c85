//! With its inputs exchanged, the piecewise merge join claims an order that its rows lack.

use datafusion::config::ConfigOptions;

/// Whether the session may plan that operator, so that joins must keep their sides.
pub(crate) fn is_enabled(config: &ConfigOptions) -> bool {
    config.optimizer.enable_piecewise_merge_join
}
