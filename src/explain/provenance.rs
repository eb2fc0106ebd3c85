//! Where the numbers in an explanation came from.

use std::fmt::{self, Display, Formatter};

/// What was known about one table of a query.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct TableStatistics {
    /// The table's name in the query.
    pub table: String,
    /// Its rows, and where the statistics came from, if it has any.
    pub known: Option<(f64, Provenance)>,
}

/// Where a table's statistics came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Provenance {
    /// One of the host's [`StatisticsSource`](crate::StatisticsSource)s.
    Host,
    /// The provider's `statistics()`.
    Provider,
    /// The plan that the provider's `scan()` returned, such as the footers of its files.
    Scan,
    /// A sample of its rows.
    Sample,
    /// The rows that it gave an earlier query.
    EarlierQuery,
}

impl Display for TableStatistics {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Some((rows, provenance)) = self.known else {
            return write!(f, "{}: nothing is known", self.table);
        };
        let source = match provenance {
            Provenance::Host => "the host",
            Provenance::Provider => "its provider",
            Provenance::Scan => "the plan of its scan",
            Provenance::Sample => "a sample",
            Provenance::EarlierQuery => "an earlier query",
        };
        write!(
            f,
            "{}: {rows:.0} rows, with statistics from {source}",
            self.table
        )
    }
}
