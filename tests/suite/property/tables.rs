//! Small tables full of awkward values.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, StringArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Constraint, Constraints, Result};
use datafusion::datasource::MemTable;

use super::dice::Dice;

/// What a column is good for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A small integer that often equals others of its kind.
    Key,
    /// A small integer.
    Small,
    /// An integer near the ends of its type, whose sum as doubles is accurate in any order.
    Large,
    /// A `BIGINT` of either sign. Its sum as doubles cancels, so it is never averaged.
    Extreme,
    Decimal,
    /// A decimal with 28 digits or more, whose sum has no digits to spare.
    WideDecimal,
    /// A multiple of a quarter, or negative zero.
    Float,
    /// A float that may be NaN. Stock's `min` and `max` of it depend on row order.
    FloatKey,
    Text,
    Boolean,
    Date,
    Duration,
    /// An integer that is zero only in rows whose `k` matches nothing in other tables.
    Divisor,
    /// Text that is a number except in rows whose `k` matches nothing in other tables.
    Numeral,
}

#[derive(Debug)]
pub struct Definition {
    pub name: &'static str,
    pub kind: Kind,
    sql_type: &'static str,
    arrow_type: &'static str,
    /// The values, separated by spaces. The column is NOT NULL unless one of them is `NULL`.
    values: &'static str,
}

const fn column(
    name: &'static str,
    kind: Kind,
    sql_type: &'static str,
    arrow_type: &'static str,
    values: &'static str,
) -> Definition {
    Definition {
        name,
        kind,
        sql_type,
        arrow_type,
        values,
    }
}

/// The columns of every table. Sharing their names tests that rules keep qualifiers apart.
#[rustfmt::skip]
pub static COLUMNS: [Definition; 23] = [
    column("k", Kind::Key, "INT", "Int32", "1 1 1 2 2 0 NULL"),
    column("j", Kind::Key, "INT", "Int32", "0 1 1 2 NULL"),
    column("id", Kind::Key, "INT", "Int32", "0 1 2 3"),
    column("un", Kind::Key, "INT", "Int32", "0 1 2 NULL"),
    column("bk", Kind::Key, "BIGINT", "Int64", "1 1 2 2 0 4294967297 NULL"),
    column("v", Kind::Small, "INT", "Int32", "-3 0 1 2 5 5 7 NULL"),
    column("n", Kind::Small, "SMALLINT", "Int16", "-1 0 1 2 3 10"),
    column("ti", Kind::Large, "TINYINT", "Int8", "127 -128 100 3 NULL"),
    column("x", Kind::Large, "INT", "Int32", "2147483647 -2147483648 65536 3 NULL"),
    column("g", Kind::Large, "BIGINT", "Int64", "9223372036854775807 9007199254740993 4 NULL"),
    column("u", Kind::Large, "BIGINT UNSIGNED", "UInt64", "18446744073709551615 9223372036854775808 0 7 NULL"),
    column("w", Kind::Extreme, "BIGINT", "Int64", "9223372036854775807 -9223372036854775808 -1 2 NULL"),
    column("d", Kind::Decimal, "DECIMAL(10,2)", "Decimal128(10, 2)", "99999999.99 -0.01 0.10 1.00 -33.33 NULL"),
    column("e", Kind::WideDecimal, "DECIMAL(28,9)", "Decimal128(28, 9)", "9999999999999999999.999999999 -0.000000001 2.5 NULL"),
    column("h", Kind::WideDecimal, "DECIMAL(38,4)", "Decimal128(38, 4)", "9999999999999999999999999999999999.9999 -4000000000000000000000000000000000 12345678901234567890123456.7891 0.0001 -7 1 NULL"),
    column("f", Kind::Float, "DOUBLE", "Float64", "0.0 -0.0 0.5 -1.25 1024.75 NULL"),
    column("z", Kind::FloatKey, "DOUBLE", "Float64", "0.0 -0.0 1.0 NaN NULL"),
    column("s", Kind::Text, "VARCHAR", "Utf8View", "a a b longer_than_an_inline_view NULL"),
    column("p", Kind::Boolean, "BOOLEAN", "Boolean", "true true false NULL"),
    column("dt", Kind::Date, "DATE", "Date32", "2023-12-31 2024-01-01 2024-02-29 NULL"),
    column("du", Kind::Duration, "BIGINT", "Int64", "1 -7 1000 86400001 NULL"),
    column("q", Kind::Divisor, "INT", "Int32", "1 2 -5 NULL"),
    column("m", Kind::Numeral, "VARCHAR", "Utf8View", "1 20 -3 NULL"),
];

/// SQL has no name for this type, so it is made from the column's `BIGINT` values.
const DURATION: &str = "Duration(ms)";

impl Definition {
    fn is_nullable(&self) -> bool {
        self.values.ends_with("NULL")
    }

    fn draw(&self, dice: &Dice) -> String {
        let values: Vec<_> = self.values.split(' ').collect();
        dice.pick(&values).to_string()
    }

    /// `value` as it is written in an INSERT.
    fn literal(&self, value: &str) -> String {
        let plain = matches!(self.kind, Kind::Key | Kind::Small | Kind::Divisor);
        if plain || value == "NULL" {
            value.to_string()
        } else {
            format!("'{value}'")
        }
    }
}

#[derive(Clone, Debug)]
pub struct Table {
    pub name: String,
    /// Indices into [`COLUMNS`] of the columns that the table has.
    columns: Vec<usize>,
    /// A value for each of [`COLUMNS`].
    pub rows: Vec<Vec<String>>,
    primary_key: bool,
    unique: bool,
    /// Whether the oracle quotes these rows, so that none may be removed to shorten a failure.
    pub quoted: bool,
}

impl Table {
    /// Tables `t0`, `t1` and so on. Now and then one is empty.
    pub fn several(dice: &Dice, count: usize, most_rows: usize) -> Vec<Table> {
        let table = |number| {
            let empty = dice.sometimes(0.08);
            let rows = if empty {
                0
            } else {
                dice.between(2..=most_rows)
            };
            Table::new(dice, number, rows)
        };
        (0..count).map(table).collect()
    }

    pub fn new(dice: &Dice, number: usize, rows: usize) -> Table {
        let (primary_key, unique) = (dice.chance(0.4), dice.chance(0.3));
        let row = |position: usize| {
            let unmatched = dice.chance(0.12);
            let value = |column: &Definition| match column.name {
                "id" if primary_key => position.to_string(),
                "un" if unique && dice.chance(0.4) => "NULL".to_string(),
                "un" if unique => position.to_string(),
                "k" if unmatched => (90 + number).to_string(),
                "q" if unmatched => "0".to_string(),
                "m" if unmatched => "oops".to_string(),
                _ => column.draw(dice),
            };
            COLUMNS.iter().map(value).collect()
        };
        Table {
            name: format!("t{number}"),
            columns: (0..COLUMNS.len()).collect(),
            rows: (0..rows).map(row).collect(),
            primary_key,
            unique,
            quoted: false,
        }
    }

    /// Drops the columns that `wanted` refuses, but never `k`.
    pub fn retain_columns(&mut self, wanted: impl Fn(&str) -> bool) {
        self.columns.retain(|&c| c == 0 || wanted(COLUMNS[c].name));
    }

    pub fn without_constraints(&self) -> Table {
        Table {
            primary_key: false,
            unique: false,
            ..self.clone()
        }
    }

    /// One value as a SQL expression of its column's type.
    pub fn typed_literal(&self, row: usize, name: &str) -> String {
        let index = COLUMNS.iter().position(|column| column.name == name);
        let index = index.expect("a column of every table");
        let literal = COLUMNS[index].literal(&self.rows[row][index]);
        format!("CAST({literal} AS {})", COLUMNS[index].sql_type)
    }

    /// The position of the column `name`, if the table has it and `declared` holds.
    fn constrained(&self, name: &str, declared: bool) -> Option<usize> {
        let position = self.columns.iter().position(|&c| COLUMNS[c].name == name);
        position.filter(|_| declared)
    }

    pub fn provider(&self, partitions: usize) -> Result<MemTable> {
        let strict = CastOptions {
            safe: false,
            ..CastOptions::default()
        };
        let (mut fields, mut arrays) = (Vec::new(), Vec::new());
        for &index in &self.columns {
            let column = &COLUMNS[index];
            let values = self.rows.iter().map(|row| row[index].as_str());
            let text: StringArray = values.map(|v| (v != "NULL").then_some(v)).collect();
            let mut array = cast_with_options(&text, &column.arrow_type.parse()?, &strict)?;
            if column.kind == Kind::Duration {
                array = cast_with_options(&array, &DURATION.parse::<DataType>()?, &strict)?;
            }
            let data_type = array.data_type().clone();
            fields.push(Field::new(column.name, data_type, column.is_nullable()));
            arrays.push(array);
        }
        let schema = Arc::new(Schema::new(fields));
        let options = RecordBatchOptions::new().with_row_count(Some(self.rows.len()));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&schema), arrays, &options)?;
        let boundary = |part: usize| part * self.rows.len() / partitions;
        let slice = |part| vec![batch.slice(boundary(part), boundary(part + 1) - boundary(part))];

        let key = self.constrained("id", self.primary_key);
        let unique = self.constrained("un", self.unique);
        let constraints = (key.map(|c| Constraint::PrimaryKey(vec![c])).into_iter())
            .chain(unique.map(|c| Constraint::Unique(vec![c])));
        let table = MemTable::try_new(schema, (0..partitions).map(slice).collect())?;
        Ok(table.with_constraints(Constraints::new_unverified(constraints.collect())))
    }

    /// The statements that create and fill the table.
    pub fn script(&self) -> String {
        let key = self.constrained("id", self.primary_key);
        let unique = self.constrained("un", self.unique);
        let constraints: Vec<_> = (key.map(|_| "PRIMARY KEY (id)").into_iter())
            .chain(unique.map(|_| "UNIQUE (un)"))
            .collect();
        let name = &self.name;
        if self.constrained("du", true).is_none() {
            return self.create_and_insert(name, &constraints);
        }
        let constraints = match constraints.join(", ") {
            list if list.is_empty() => list,
            list => format!(" ({list})"),
        };
        format!(
            "{}CREATE TABLE {name}{constraints} AS \
             SELECT * REPLACE (arrow_cast(du, '{DURATION}') AS du) FROM {name}_rows;\n",
            self.create_and_insert(&format!("{name}_rows"), &[])
        )
    }

    fn create_and_insert(&self, name: &str, constraints: &[&str]) -> String {
        let definitions = self.columns.iter().map(|&index| {
            let column = &COLUMNS[index];
            let null = if column.is_nullable() {
                ""
            } else {
                " NOT NULL"
            };
            format!("{} {}{null}", column.name, column.sql_type)
        });
        let parts: Vec<_> = definitions
            .chain(constraints.iter().map(ToString::to_string))
            .collect();
        let mut script = format!("CREATE TABLE {name} ({});\n", parts.join(", "));
        let tuple = |row: &Vec<String>| {
            let values = self.columns.iter().map(|&c| COLUMNS[c].literal(&row[c]));
            format!("({})", values.collect::<Vec<_>>().join(", "))
        };
        let tuples: Vec<_> = self.rows.iter().map(tuple).collect();
        if !tuples.is_empty() {
            script += &format!("INSERT INTO {name} VALUES {};\n", tuples.join(", "));
        }
        script
    }
}
