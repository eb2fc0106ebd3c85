//! The options under the `eager.` prefix.

use std::any::Any;

use datafusion::common::{Result, config_datafusion_err};
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};

/// A type that an option can have.
trait Value: Sized {
    const RANGE: &'static str;
    fn parse(text: &str) -> Option<Self>;
}

impl Value for bool {
    const RANGE: &'static str = "true or false";
    fn parse(text: &str) -> Option<Self> {
        text.to_ascii_lowercase().parse().ok()
    }
}

impl Value for usize {
    const RANGE: &'static str = "a whole number, 0 or more";
    fn parse(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl Value for f64 {
    const RANGE: &'static str = "a finite number, at least 1";
    fn parse(text: &str) -> Option<Self> {
        text.parse()
            .ok()
            .filter(|ratio: &f64| ratio.is_finite() && *ratio >= 1.0)
    }
}

/// DataFusion's `extensions_options!` lists keys without their prefix, which
/// breaks `SHOW`, and its errors name neither the option nor its range.
macro_rules! options {
    ($($(#[doc = $doc:literal])+ $name:ident: $type:ty = $default:expr,)+) => {
        /// The crate's options. In SQL each has the prefix `eager.`.
        ///
        /// ```
        /// use datafusion::prelude::{SessionConfig, SessionContext};
        /// use datafusion_eager::EagerOptions;
        ///
        /// let mut options = EagerOptions::default();
        /// options.min_reduction = 8.0;
        /// let config = SessionConfig::new().with_option_extension(options);
        /// datafusion_eager::install(&SessionContext::new_with_config(config))?;
        /// # Ok::<(), datafusion::error::DataFusionError>(())
        /// ```
        #[derive(Debug, Clone, PartialEq)]
        #[non_exhaustive]
        pub struct EagerOptions {
            $($(#[doc = $doc])+ pub $name: $type,)+
        }

        impl Default for EagerOptions {
            fn default() -> Self {
                Self { $($name: $default,)+ }
            }
        }

        impl ExtensionOptions for EagerOptions {
            fn as_any(&self) -> &dyn Any {
                self
            }

            fn as_any_mut(&mut self) -> &mut dyn Any {
                self
            }

            fn cloned(&self) -> Box<dyn ExtensionOptions> {
                Box::new(self.clone())
            }

            fn set(&mut self, key: &str, value: &str) -> Result<()> {
                match key {
                    $(stringify!($name) => self.$name = parse(key, value)?,)+
                    _ => return Err(config_datafusion_err!(
                        "there is no option eager.{key}; the options are {}",
                        [$(stringify!($name)),+].join(", ")
                    )),
                }
                Ok(())
            }

            fn entries(&self) -> Vec<ConfigEntry> {
                vec![$(ConfigEntry {
                    key: concat!("eager.", stringify!($name)).to_owned(),
                    value: Some(self.$name.to_string()),
                    description: concat!($($doc),+).trim_start(),
                }),+]
            }
        }
    };
}

options! {
    /// Run the rules. When false, plans are stock DataFusion's.
    enabled: bool = true,
    /// Skip the cost test and apply every legal rewrite. For testing.
    force: bool = false,
    /// Aggregate below joins and unions.
    aggregation: bool = true,
    /// Run early aggregates, and others whose keys are numbers or short text, with the
    /// crate's own operator.
    aggregate_operator: bool = true,
    /// Run hash joins on whole numbers and dates with the crate's own operator.
    join_operator: bool = true,
    /// Read Parquet with the crate's own operator, which drops rows before it decodes them.
    scan_operator: bool = true,
    /// Have that operator drop the rows whose keys the other side of a join lacks.
    sideways_filters: bool = true,
    /// Run ranks and running aggregates with the crate's own operator.
    window_operator: bool = true,
    /// Run a join on OR with a hash table for each disjunct.
    or_joins: bool = true,
    /// Run a join on a range by sorting one input and searching it.
    range_joins: bool = true,
    /// Reduce the other side of a semi, anti or mark join on an inequality to its MIN and MAX.
    join_extremes: bool = true,
    /// Compute DISTINCT aggregates over many groups as aggregates of aggregates.
    distinct_groups: bool = true,
    /// Sort only the first rows of each group for a limited rank or DISTINCT ON.
    top_rows: bool = true,
    /// Compute aggregates over whole window partitions without a sort.
    window_totals: bool = true,
    /// Apply ORDER BY … LIMIT before the outer joins that only describe its rows.
    top_before_joins: bool = true,
    /// Make an inner join of an outer one whose padded rows a join above would drop.
    inner_joins: bool = true,
    /// Choose join order and build sides by cost.
    join_order: bool = true,
    /// Derive predicates for the other inputs of joins.
    predicate_movement: bool = true,
    /// Put expressions in a canonical form.
    normalization: bool = true,
    /// Merge aggregate subqueries over the same input.
    subquery_merging: bool = true,
    /// Aggregate only the groups that a join looks up.
    group_restriction: bool = true,
    /// Compute a repeated part of a query, such as a CTE, once.
    subplan_sharing: bool = true,
    /// Turn the subqueries that DataFusion refuses or gets wrong into joins.
    decorrelation: bool = true,
    /// Keep DataFusion's rules from mixing up null-safe and plain join keys.
    null_safe_joins: bool = true,
    /// Keep DataFusion's simplifier from breaking a CASE that guards a division or cast.
    case_guards: bool = true,
    /// Have federated sources aggregate their own rows.
    shard_aggregation: bool = true,
    /// Take every federated source to compute as PostgreSQL does. When false, one
    /// that is not known to be PostgreSQL gets only what all databases compute alike.
    assume_postgres: bool = false,
    /// The fewest estimated rows per group that are worth an early aggregate.
    min_reduction: f64 = 4.0,
    /// Push AVG as SUM and COUNT.
    decompose_avg: bool = true,
    /// Aggregate early only where every table has statistics. When false, a
    /// cautious rule stands in for missing statistics.
    require_statistics: bool = true,
    /// Aggregate below outer joins.
    outer_joins: bool = true,
    /// Aggregate below many-to-many joins, and on both sides of a join.
    many_to_many: bool = true,
    /// Aggregate early in queries that have DISTINCT aggregates.
    distinct_aggregates: bool = true,
    /// Aggregate early where an argument uses both sides of a join.
    spanning_arguments: bool = true,
    /// Push other aggregates through their state. Such plans call functions that
    /// datafusion-proto cannot decode.
    state_aggregates: bool = true,
    /// The most pairs of inputs that the exact join search may try. Larger
    /// problems are ordered greedily.
    join_search_budget: usize = 30_000,
    /// The most memory, in bytes, for the rows of one shared part. Past it, each
    /// use computes the part for itself.
    shared_result_bytes: usize = 256 << 20,
    /// Read a sample of each table's rows. When false, estimates rest on footers and row counts.
    sampling: bool = true,
    /// The longest that planning waits for one table's sample, in milliseconds.
    sampling_timeout_ms: usize = 5000,
    /// Keep the row count and some rows of a scan that has no other statistics, for later queries.
    learning: bool = true,
    /// The most memory, in bytes, that cached statistics may hold.
    statistics_cache_bytes: usize = 128 << 20,
}

fn parse<T: Value>(key: &str, value: &str) -> Result<T> {
    T::parse(value.trim())
        .ok_or_else(|| config_datafusion_err!("eager.{key} must be {}, not '{value}'", T::RANGE))
}

impl ConfigExtension for EagerOptions {
    const PREFIX: &'static str = "eager";
}

impl EagerOptions {
    /// A preset for cautious hosts: at least 10 rows a group; no outer joins,
    /// many-to-many joins, DISTINCT aggregates or arguments that span tables;
    /// statistics not required.
    pub fn conservative() -> Self {
        Self {
            min_reduction: 10.0,
            decompose_avg: true,
            outer_joins: false,
            many_to_many: false,
            distinct_aggregates: false,
            spanning_arguments: false,
            require_statistics: false,
            ..Self::default()
        }
    }

    /// The options in `config`, or the defaults where a rule is used alone.
    pub(crate) fn of(config: &ConfigOptions) -> Self {
        config.extensions.get().cloned().unwrap_or_default()
    }
}

/// Whether the session sends its plans to workers, which know only DataFusion's
/// own functions. Ballista and datafusion-distributed each register options.
pub(crate) fn runs_on_cluster(config: &ConfigOptions) -> bool {
    let mut prefixes = config.extensions.iter().map(|(prefix, _)| prefix);
    prefixes.any(|prefix| matches!(prefix, "ballista" | "distributed"))
}
