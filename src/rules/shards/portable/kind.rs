//! What a column's Arrow type leaves unsaid about its type in PostgreSQL.

use datafusion::arrow::datatypes::{DataType, Field};

/// How a column in PostgreSQL differs from the one that its driver presents.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// It has the same values, and they compare alike.
    Plain,
    /// Text, whose collation may take different bytes for equal. Drivers do not report it.
    Collated,
    /// A `timestamp(p) with time zone`, which the driver presents as UTC with no zone.
    HiddenZone,
    /// Any other, such as `uuid`, `char(n)` or `citext` seen as text, or `money` as an integer.
    Opaque,
}

impl Kind {
    /// The kind of a table's `column`. With no recorded type, the host has vouched for it.
    pub fn of(column: &Field) -> Self {
        let own = column.data_type();
        if !is_plain_type(own) {
            return Self::Opaque;
        }
        let Some(name) = source_type(column) else {
            return Self::Plain;
        };
        let has_zone = matches!(own, DataType::Timestamp(_, Some(_)));
        match without_modifier(name).as_str() {
            "text" | "character varying" => Self::Collated,
            "timestamp with time zone" if has_zone => Self::Plain,
            "timestamp with time zone" => Self::HiddenZone,
            "timestamp without time zone" if !has_zone => Self::Plain,
            "bigint" | "boolean" | "date" | "double precision" | "integer" | "numeric" | "real"
            | "smallint" => Self::Plain,
            _ => Self::Opaque,
        }
    }
}

/// The type of `column` in PostgreSQL's words, as datafusion-table-providers records it.
pub(super) fn source_type(column: &Field) -> Option<&str> {
    column.metadata().get("source_type").map(String::as_str)
}

/// The `name` of a type without its length or precision, which may stand in the middle.
fn without_modifier(name: &str) -> String {
    match (name.split_once('('), name.split_once(')')) {
        (Some((before, _)), Some((_, after))) => format!("{before}{after}"),
        _ => name.to_owned(),
    }
}

/// Whether PostgreSQL has a type with the values of `data_type`.
pub(super) fn is_plain_type(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Boolean | Int16 | Int32 | Int64 | Float32 | Float64 | Date32 | Timestamp(..) => true,
        Decimal128(_, scale) | Decimal256(_, scale) => *scale >= 0,
        _ => data_type.is_string(),
    }
}
