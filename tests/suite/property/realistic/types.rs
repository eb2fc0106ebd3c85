//! The types of values, their literals, and the ways in which tables store them.

use super::tape::Tape;

/// Values of one type can be compared and united, however they are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Int,
    /// Digits, or `n/a`. So `s <> 'n/a'` guards a cast to an integer.
    Text,
    Bool,
    Decimal,
    Float,
    Date,
    Stamp,
    /// An integer `a` and a text `b`.
    Struct,
    /// A list of integers.
    List,
}

impl Type {
    pub fn random(tape: &Tape) -> Self {
        tape.weighted(&[
            (6, Self::Int),
            (5, Self::Text),
            (2, Self::Bool),
            (2, Self::Decimal),
            (1, Self::Float),
            (1, Self::Date),
            (2, Self::Stamp),
            (2, Self::Struct),
            (1, Self::List),
        ])
    }

    /// Whether queries compare, group and sort by such values.
    pub fn is_flat(self) -> bool {
        !matches!(self, Self::Struct | Self::List)
    }

    /// A constant that tables are likely to hold.
    pub fn literal(self, tape: &Tape) -> String {
        let n = tape.pick(&[1, 1, 2, 2, 3, 3, 4, 0]);
        match self {
            Self::Int => n.to_string(),
            Self::Text if n == 4 => "'n/a'".to_string(),
            Self::Text => format!("'{n}'"),
            Self::Bool => (n % 2 == 1).to_string(),
            Self::Float => format!("{:?}", f64::from(n) / 4.0),
            _ => self.encode(&n.to_string()),
        }
    }

    /// The value that stands for the integer expression `n`.
    pub fn encode(self, n: &str) -> String {
        match self {
            Self::Int => n.to_string(),
            Self::Text => format!("CASE {n} WHEN 4 THEN 'n/a' ELSE CAST({n} AS VARCHAR) END"),
            Self::Bool => format!("({n} % 2 = 1)"),
            Self::Decimal => format!("CAST({n} * 1.25 AS DECIMAL(10, 2))"),
            Self::Float => format!("({n} / 4.0)"),
            Self::Date => format!("CAST(CAST(19720 + {n} AS INT) AS DATE)"),
            // Steps of five hours, across the night in which New York's clocks went forward.
            Self::Stamp => format!(
                "arrow_cast(1710028800000 + {n} * 18000000, 'Timestamp(ms, \"America/New_York\")')"
            ),
            Self::Struct => format!("named_struct('a', {n}, 'b', CAST({n} % 3 AS VARCHAR))"),
            Self::List => format!("range({n} % 3, 2 + {n} % 2)"),
        }
    }

    /// The Arrow types to which a table may cast what [`Type::encode`] gives.
    pub fn storage(self) -> &'static [&'static str] {
        match self {
            Self::Int => &["Int32", "Int16"],
            Self::Text => &[
                "Utf8",
                "Dictionary(Int32, Utf8)",
                "Dictionary(Int32, Utf8)",
                "LargeUtf8",
            ],
            Self::Decimal => &["Decimal128(20, 4)", "Decimal128(5, 2)"],
            Self::Stamp => &["Timestamp(ns, \"UTC\")", "Timestamp(us, \"+05:30\")"],
            _ => &[],
        }
    }

    /// The type in a table's declaration.
    pub fn sql(self) -> &'static str {
        match self {
            Self::Int => "BIGINT",
            Self::Text => "VARCHAR",
            Self::Bool => "BOOLEAN",
            Self::Decimal => "DECIMAL(12, 2)",
            Self::Float => "DOUBLE",
            Self::Date => "DATE",
            Self::Stamp => "TIMESTAMPTZ",
            Self::Struct => "STRUCT<a BIGINT, b VARCHAR>",
            Self::List => "BIGINT[]",
        }
    }
}
