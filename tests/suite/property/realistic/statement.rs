//! One generated query, with its views or CTEs and the way in which it is submitted.

use std::cell::Cell;

use super::database::Database;
use super::queries::Query;
use super::sources::{Origin, Relation};
use super::tape::Tape;

/// The names of views and CTEs.
const DEFINITIONS: [&str; 2] = ["v", "w"];

/// The name of a table that is created from the query.
const RESULT: &str = "result";

/// Writes SQL. The modules for the different clauses each add their methods.
pub struct Writer<'a> {
    pub tape: &'a Tape,
    pub relations: Vec<Relation>,
    /// Whether integer constants may be written `$1`.
    pub has_parameter: bool,
    /// How many more joins, branches and subqueries the statement may get.
    room: Cell<usize>,
}

impl Writer<'_> {
    /// How many levels of queries lie below the outermost, at most.
    pub const DEPTH: usize = 2;

    /// Perhaps a part that reads one more table. Planning time limits how many there are.
    pub fn grow<T>(
        &self,
        label: &'static str,
        probability: f64,
        make: impl FnOnce() -> T,
    ) -> Option<T> {
        let room = self.room.get();
        let probability = if room > 0 { probability } else { 0.0 };
        self.tape.maybe(label, probability, || {
            self.room.set(room.saturating_sub(1));
            make()
        })
    }

    /// Writes a query that later ones can read by name, and returns both.
    fn define(&mut self) -> (&'static str, String) {
        let is_taken = |name: &str| self.relations.iter().any(|relation| relation.name == name);
        let name = self.tape.unused(&DEFINITIONS, is_taken);
        let Query {
            sql, columns, rows, ..
        } = self.query(self.tape.pick(&[0, 0, 0, 1]), &[]);
        self.relations.push(Relation {
            name,
            columns,
            rows,
            origin: Origin::Query,
        });
        (name, sql)
    }

    /// A query over the unbounded table, if there is one. It cannot sort or aggregate that table.
    fn streaming(&self) -> Option<Query> {
        let stream = self.relations.iter().find(|r| r.origin == Origin::Stream)?;
        let mut source = self.named(stream, &[]);
        if self.tape.chance(0.5) {
            source = self.join(source, 1, 0, &[]);
        }
        let input = self.input(1, (source, vec![]));
        let mut outputs = self
            .tape
            .several("output", 1..=3, || self.flat_value(&input.scope));
        let subqueries = || self.scalar_subqueries(&input.source, 0);
        outputs.extend(self.grow("subqueries", 0.5, subqueries).unwrap_or_default());
        let (list, columns) = self.select_list(&outputs);
        Some(Query::new(
            format!("SELECT {list} {}", input.sql()),
            columns,
            input.source.rows,
        ))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Plain,
    Prepared,
    CreateTable,
}

#[derive(Clone)]
pub struct Statement {
    /// The statements that come first, such as `CREATE VIEW` and `PREPARE`.
    pub preamble: String,
    /// The statement that returns the rows.
    pub last: String,
    /// A statement with the plan of the query, which can be explained after the preamble.
    pub explainable: String,
    /// Whether the order of the rows is part of the answer.
    pub is_ordered: bool,
}

impl Statement {
    pub fn generate(tape: &Tape, database: &Database) -> Self {
        let mut writer = Writer {
            tape,
            relations: database
                .tables
                .iter()
                .map(|table| table.relation.clone())
                .collect(),
            has_parameter: false,
            room: Cell::new(tape.pick(&[2, 3, 3, 4, 4, 5, 8])),
        };
        let form = tape.weighted(&[
            (16, Form::Plain),
            (2, Form::Prepared),
            (1, Form::CreateTable),
        ]);
        let (mut preamble, mut ctes) = (String::new(), Vec::new());
        for probability in [0.2, 0.03] {
            tape.maybe("definition", probability, || {
                // A view can read neither a CTE nor a parameter.
                let is_view = tape.chance(0.4) && ctes.is_empty();
                writer.has_parameter = form == Form::Prepared && !is_view;
                let (name, sql) = writer.define();
                match is_view {
                    true => preamble += &format!("CREATE VIEW {name} AS {sql};\n"),
                    false => ctes.push(format!("{name} AS ({sql})")),
                }
            });
        }

        writer.has_parameter = form == Form::Prepared;
        let streaming = tape
            .maybe("streaming", 0.08, || writer.streaming())
            .flatten();
        let query = streaming.unwrap_or_else(|| writer.query(Writer::DEPTH, &[]));
        let sql = match ctes.is_empty() {
            true => query.sql,
            false => format!("WITH {} {}", ctes.join(", "), query.sql),
        };

        let last = match form {
            Form::Plain => sql.clone(),
            Form::Prepared => {
                let (types, values) = match sql.contains("$1") {
                    true => ("(BIGINT)", "(3)"),
                    false => ("", ""),
                };
                preamble += &format!("PREPARE prepared{types} AS {sql};\n");
                format!("EXECUTE prepared{values}")
            }
            Form::CreateTable => {
                preamble += &format!("CREATE TABLE {RESULT} AS {sql};\n");
                format!("SELECT * FROM {RESULT}")
            }
        };
        Self {
            explainable: if form == Form::CreateTable {
                sql
            } else {
                last.clone()
            },
            is_ordered: query.is_ordered && form != Form::CreateTable,
            preamble,
            last,
        }
    }

    /// The same query without `PREPARE`, if it has that.
    pub fn unprepared(&self) -> Option<Self> {
        let (views, prepare) = self.preamble.split_once("PREPARE prepared")?;
        let sql = prepare.split_once(" AS ")?.1.trim_end_matches(";\n");
        Some(Self {
            preamble: views.to_owned(),
            last: sql.replace("$1", "3"),
            ..self.clone()
        })
    }

    /// The names that any statement may leave in the catalog.
    pub fn leftovers() -> impl Iterator<Item = &'static str> {
        DEFINITIONS.into_iter().chain([RESULT])
    }

    pub fn script(&self) -> String {
        format!("{}{};", self.preamble, self.last)
    }
}
