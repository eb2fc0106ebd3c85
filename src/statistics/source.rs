//! How a host supplies what it knows about its tables.

use std::fmt::Debug;

use datafusion::catalog::TableProvider;
use datafusion::common::{Statistics, TableReference};

/// Lets a host supply its own statistics. See [`Eager::with_statistics`](crate::Eager::with_statistics).
///
/// Statistics steer cost only: a wrong number never changes an answer.
pub trait StatisticsSource: Debug + Send + Sync {
    /// The statistics of a whole table, with one entry for each column of its schema,
    /// or `None` to let the crate find its own. Called during planning, so it must not block.
    fn statistics(&self, name: &TableReference, provider: &dyn TableProvider)
    -> Option<Statistics>;

    /// Whether the table may be scanned again, and gives the same rows with no other effect.
    /// The crate then samples it, and may read it twice in one query.
    ///
    /// A table whose scan reads files or memory needs no such word. Unlike a wrong statistic,
    /// a wrong `true` can change an answer.
    fn is_repeatable(&self, name: &TableReference, provider: &dyn TableProvider) -> bool {
        let _ = (name, provider);
        false
    }
}
