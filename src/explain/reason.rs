//! Why a rewrite was not applied.

use std::fmt::{self, Display, Formatter};

use datafusion::error::DataFusionError;

/// Why a rewrite was not applied.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Reason {
    /// The aggregate has no join or union below it.
    NoJoinBelow,
    /// This argument could fail on rows that the query would have dropped.
    ArgumentMayFail(String),
    /// This condition could fail on rows that the query would have dropped.
    ConditionMayFail(String),
    /// This expression may give another value each time it is evaluated.
    Volatile(String),
    /// This aggregate depends on the order of its rows.
    Ordered(String),
    /// This aggregate has no state that can be merged.
    NotSplittable(String),
    /// This aggregate needs every duplicate of its rows.
    NeedsDuplicates(String),
    /// The state of this aggregate is no smaller than the rows it stands for.
    StateTooLarge(String),
    /// Values of this type cannot be multiplied by a count exactly.
    CannotScale(String),
    /// Grouping by this expression could merge values that the query tells apart.
    UnsafeKey(String),
    /// A remote database might refuse this expression, or give it another value.
    NotPortable(String),
    /// Another input holds what is aggregated, so this one is taken for a dimension,
    /// whose rows do not repeat.
    Dimension,
    /// This option turns the rewrite off.
    Disabled(&'static str),
    /// A table has no statistics.
    NoStatistics,
    /// The estimated rows per group are below `eager.min_reduction`.
    SmallReduction(f64),
    /// The rewritten plan is estimated to cost this many times the original.
    NotCheaper(f64),
    /// The rewrite could need more memory than the session's limit leaves room for.
    MemoryLimit,
    /// Keeping this many rows would take more memory than computing them again.
    LargeResult(f64),
    /// Another candidate is cheaper.
    BetterCandidate,
    /// The written join order is the best, or within the estimate's noise of it.
    WrittenOrderIsGood,
    /// A derived predicate would keep this share of the rows.
    NotSelective(f64),
    /// The plan is past the limit that this names.
    OverBudget(&'static str),
    /// The rule does not handle the shape that this describes.
    Unsupported(&'static str),
    /// The rule met this error and left the plan alone. Please report it.
    Internal(String),
    /// The aggregate is estimated to have only this many groups.
    FewGroups(f64),
}

impl Display for Reason {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoJoinBelow => write!(f, "no join below"),
            Self::ArgumentMayFail(expr) => write!(f, "argument may fail: {expr}"),
            Self::ConditionMayFail(expr) => write!(f, "condition may fail: {expr}"),
            Self::Volatile(expr) => write!(f, "volatile expression: {expr}"),
            Self::Ordered(expr) => write!(f, "{expr} depends on row order"),
            Self::NotSplittable(expr) => write!(f, "{expr} cannot be split"),
            Self::NeedsDuplicates(expr) => write!(f, "{expr} needs every duplicate row"),
            Self::StateTooLarge(expr) => {
                write!(f, "the state of {expr} is no smaller than its rows")
            }
            Self::CannotScale(name) => write!(f, "{name} cannot be scaled by a count exactly"),
            Self::UnsafeKey(expr) => write!(f, "{expr} is not safe to group by"),
            Self::NotPortable(expr) => write!(f, "{expr} cannot be sent to a remote database"),
            Self::Dimension => write!(f, "another input holds what is aggregated"),
            Self::Disabled(option) => write!(f, "eager.{option} is off"),
            Self::NoStatistics => write!(f, "no statistics"),
            Self::SmallReduction(ratio) => write!(f, "reduces rows only {ratio:.1}x"),
            Self::FewGroups(groups) => write!(f, "has only {groups:.0} groups"),
            Self::NotCheaper(ratio) => write!(f, "would cost {ratio:.2}x as much"),
            Self::MemoryLimit => write!(f, "could exceed the memory limit"),
            Self::LargeResult(rows) => write!(f, "would keep {rows:.0} rows in memory"),
            Self::BetterCandidate => write!(f, "another candidate is cheaper"),
            Self::WrittenOrderIsGood => write!(f, "the written order is as good"),
            Self::NotSelective(share) => write!(f, "would keep {:.0}% of the rows", share * 100.0),
            Self::OverBudget(limit) => write!(f, "over budget: {limit}"),
            Self::Unsupported(shape) => write!(f, "not supported: {shape}"),
            Self::Internal(error) => write!(f, "internal error: {error}"),
        }
    }
}

/// Lets a legality check use `?` on DataFusion's calls: an error is one more reason to refuse.
impl From<DataFusionError> for Reason {
    fn from(error: DataFusionError) -> Self {
        Self::Internal(error.strip_backtrace())
    }
}
