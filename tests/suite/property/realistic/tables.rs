//! Tables in memory, in Parquet files and behind a stream, as the SQL that makes them.

use std::ops::Range;

use super::scope::{COLUMN_NAMES, Column, Values};
use super::sources::{Origin, Relation};
use super::tape::Tape;
use super::types::Type;

/// The rules fire by default on the large tables, and the small ones make joins selective.
const SIZES: [usize; 10] = [1, 5, 12, 12, 30, 30, 100, 400, 2000, 3000];

pub struct Table {
    pub relation: Relation,
    /// The statements that write its files under `DIR`.
    pub files: String,
    /// The statement that adds it to a session.
    pub definition: String,
}

/// A column, and the expression that computes it from the row number `value`.
#[derive(Clone)]
struct Field {
    column: Column,
    formula: String,
}

impl Field {
    fn id(rows: usize) -> Self {
        let values = Values {
            ty: Type::Int,
            distinct: Some(rows.max(1)),
            weight: 2,
        };
        Self {
            column: Column::new("id", values),
            formula: "value".to_string(),
        }
    }

    fn new(tape: &Tape, name: &'static str, ty: Type, rows: usize) -> Self {
        let distinct = tape.pick(&[5, 7, 12, 12, 30]);
        let number = tape.pick(&["value", "value", "value / 2", "value * 11"]);
        let mut formula = ty.encode(&format!("({number} % {distinct})"));
        if tape.chance(0.4) {
            formula = with_nulls(&formula);
        }
        if !ty.storage().is_empty() && tape.chance(0.5) {
            formula = format!("arrow_cast({formula}, '{}')", tape.pick(ty.storage()));
        }
        let distinct = if ty == Type::Bool { 2 } else { distinct };
        let values = Values {
            ty,
            distinct: Some(rows.clamp(1, distinct)),
            weight: if name == "k" { 6 } else { 3 },
        };
        let column = Column::new(name, values);
        Self { column, formula }
    }
}

/// A table's contents, before it is decided where they are kept.
struct Contents {
    name: &'static str,
    rows: usize,
    /// The integers `k` and `id` come first.
    fields: Vec<Field>,
}

impl Table {
    pub fn bounded(tape: &Tape, name: &'static str) -> Self {
        let rows = tape.number(|dice| dice.pick(&SIZES));
        let mut fields = vec![
            tape.part("key", || Field::new(tape, "k", Type::Int, rows)),
            Field::id(rows),
        ];
        tape.several("field", 2..=5, || {
            let is_taken = |name: &str| fields.iter().any(|field| field.column.name == name);
            let name = tape.unused(&COLUMN_NAMES, is_taken);
            fields.push(Field::new(tape, name, Type::random(tape), rows));
        });
        let contents = Contents { name, rows, fields };
        tape.maybe("parquet", 0.55, || contents.in_parquet(tape))
            .unwrap_or_else(|| contents.in_memory(tape))
    }

    /// A table that is declared to have no end. Its file has one, so queries over it finish.
    pub fn unbounded(tape: &Tape, name: &'static str) -> Self {
        let rows = 20;
        let fields = vec![Field::new(tape, "k", Type::Int, rows), Field::id(rows)];
        let (query, columns) = (select(&fields, 0..rows), declaration(&fields));
        let location = format!("'DIR/{name}.csv' OPTIONS ('format.has_header' 'false')");
        Self {
            relation: relation(name, &fields, rows, Origin::Stream),
            files: format!("COPY ({query}) TO {location};\n"),
            definition: format!(
                "CREATE UNBOUNDED EXTERNAL TABLE {name} ({columns}) STORED AS CSV LOCATION {location};\n"
            ),
        }
    }
}

impl Contents {
    fn in_memory(&self, tape: &Tape) -> Table {
        let Self { name, rows, fields } = self;
        let columns = match tape.chance(0.2) {
            true => format!(" ({}, PRIMARY KEY (id))", declaration(fields)),
            false => String::new(),
        };
        let query = select(fields, 0..*rows);
        Table {
            relation: relation(name, fields, *rows, Origin::Memory),
            files: String::new(),
            definition: format!("CREATE TABLE {name}{columns} AS {query};\n"),
        }
    }

    fn in_parquet(&self, tape: &Tape) -> Table {
        let Self { name, rows, .. } = *self;
        let mut fields = self.fields.clone();
        let file_count = tape.pick(&[1, 2, 3, 4]).min(rows.max(1));
        let folder_digits = tape.maybe("folders", 0.35, || tape.pick(&[1, 2]));
        let is_declared = tape.chance(0.3) || folder_digits.is_some();
        let order = tape.maybe("order", 0.35, || match folder_digits {
            Some(_) => "id",
            None => tape.pick(&["id", "k, id", "k DESC"]),
        });
        let has_drift = tape.chance(0.35);
        if has_drift && let Some(newest) = fields.last_mut() {
            // A column that one file lacks must be nullable in the others.
            newest.formula = with_nulls(&newest.formula);
        }
        let options = tape.pick(&["", " OPTIONS ('format.max_row_group_size' '250')"]);

        let mut files = String::new();
        for file in 0..file_count {
            let mut stored = fields.clone();
            if has_drift && file == 1 {
                drift(&mut stored, is_declared);
            }
            let mut folder = format!("DIR/{name}");
            if let Some(digits) = folder_digits {
                stored.retain(|field| field.column.name != "k");
                folder += &format!("/k={:0digits$}", file + 1);
            }
            let mut query = select(
                &stored,
                file * rows / file_count..(file + 1) * rows / file_count,
            );
            if let Some(order) = order {
                query += &format!(" ORDER BY {order}");
            }
            files += &format!("COPY ({query}) TO '{folder}/{file}.parquet'{options};\n");
        }

        let mut definition = format!("CREATE EXTERNAL TABLE {name}");
        if is_declared {
            definition += &format!(" ({})", declaration(&fields));
        }
        definition += " STORED AS PARQUET";
        if folder_digits.is_some() {
            definition += " PARTITIONED BY (k)";
            let key = &mut fields[0].column.values;
            key.distinct = Some(file_count);
            *key = key.notable();
        }
        if let Some(order) = order {
            definition += &format!(" WITH ORDER ({order})");
        }
        definition += &format!(" LOCATION 'DIR/{name}/';\n");
        Table {
            relation: relation(name, &fields, rows, Origin::Parquet),
            files,
            definition,
        }
    }
}

/// Gives a file an older schema: a column fewer, another order, and perhaps a narrower type.
fn drift(fields: &mut Vec<Field>, is_declared: bool) {
    // DataFusion infers no schema from files that disagree on a type.
    if is_declared {
        fields[1].formula = "CAST(value AS INT)".to_string();
    }
    fields.pop();
    fields.reverse();
}

fn with_nulls(formula: &str) -> String {
    format!("CASE WHEN value % 13 <> 3 THEN {formula} END")
}

fn select(fields: &[Field], rows: Range<usize>) -> String {
    let output = |field: &Field| format!("{} AS {}", field.formula, field.column.name);
    let outputs: Vec<_> = fields.iter().map(output).collect();
    let Range { start, end } = rows;
    format!("SELECT {} FROM range({start}, {end})", outputs.join(", "))
}

fn declaration(fields: &[Field]) -> String {
    let declare =
        |Field { column, .. }: &Field| format!("{} {}", column.name, column.values.ty.sql());
    fields.iter().map(declare).collect::<Vec<_>>().join(", ")
}

fn relation(name: &'static str, fields: &[Field], rows: usize, origin: Origin) -> Relation {
    let columns = fields.iter().map(|field| field.column.clone()).collect();
    Relation {
        name,
        columns,
        rows,
        origin,
    }
}
