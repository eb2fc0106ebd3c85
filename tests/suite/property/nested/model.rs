//! Pieces of SQL that can also compute their own value, one row at a time and with no optimizer.

use std::cell::Cell;
use std::cmp::Ordering;
use std::rc::Rc;

/// A number, a truth value as 0 or 1, or NULL.
pub type Value = Option<i64>;
pub type Row = Vec<Value>;

/// An expression. Its columns read the row that their source has loaded last.
#[derive(Clone)]
pub struct Term {
    pub sql: String,
    compute: Rc<dyn Fn() -> Value>,
}

impl Term {
    pub fn new(sql: String, compute: impl Fn() -> Value + 'static) -> Self {
        let compute = Rc::new(compute);
        Self { sql, compute }
    }

    pub fn value(&self) -> Value {
        (self.compute)()
    }

    pub fn holds(&self) -> bool {
        self.value() == Some(1)
    }

    pub fn binary(self, op: &'static str, other: Term) -> Term {
        let sql = format!("({} {op} {})", self.sql, other.sql);
        Term::new(sql, move || apply(self.value(), op, other.value()))
    }
}

pub fn truth(holds: bool) -> Value {
    Some(holds.into())
}

pub fn apply(a: Value, op: &str, b: Value) -> Value {
    match op {
        "AND" if a == Some(0) || b == Some(0) => Some(0),
        "OR" if a == Some(1) || b == Some(1) => Some(1),
        "AND" | "OR" => a.and(b),
        "IS NOT DISTINCT FROM" => truth(a == b),
        "+" => Some(a? + b?),
        "-" => Some(a? - b?),
        "=" => truth(a? == b?),
        "<>" => truth(a? != b?),
        "<" => truth(a? < b?),
        "<=" => truth(a? <= b?),
        ">" => truth(a? > b?),
        ">=" => truth(a? >= b?),
        _ => panic!("unknown operator {op}"),
    }
}

pub fn aggregate(function: &str, values: impl Iterator<Item = Value>) -> Value {
    let mut values: Vec<_> = values.flatten().collect();
    match function {
        "count(" => Some(values.len() as i64),
        "count(DISTINCT " => {
            values.sort();
            values.dedup();
            Some(values.len() as i64)
        }
        "sum(" => values.into_iter().reduce(|a, b| a + b),
        "min(" => values.into_iter().min(),
        "max(" => values.into_iter().max(),
        _ => panic!("unknown aggregate {function}"),
    }
}

pub fn values(terms: &[Term]) -> Row {
    terms.iter().map(Term::value).collect()
}

pub fn distinct(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort();
    rows.dedup();
    rows
}

/// The direction of all the keys of an ORDER BY. NULL is the least value in both.
#[derive(Clone, Copy)]
pub struct Direction(pub bool);

impl Direction {
    pub fn sql(self, keys: impl IntoIterator<Item = String>) -> String {
        let suffix = if self.0 {
            "NULLS FIRST"
        } else {
            "DESC NULLS LAST"
        };
        let keys: Vec<_> = keys
            .into_iter()
            .map(|key| format!("{key} {suffix}"))
            .collect();
        format!("ORDER BY {}", keys.join(", "))
    }

    pub fn compare(self, a: &Row, b: &Row) -> Ordering {
        if self.0 { a.cmp(b) } else { b.cmp(a) }
    }
}

/// A query, whose columns are named `c0`, `c1` and so on.
#[derive(Clone)]
pub struct Query {
    pub sql: String,
    compute: Rc<dyn Fn() -> Vec<Row>>,
}

impl Query {
    pub fn new(sql: String, compute: impl Fn() -> Vec<Row> + 'static) -> Self {
        let compute = Rc::new(compute);
        Self { sql, compute }
    }

    pub fn rows(&self) -> Vec<Row> {
        (self.compute)()
    }
}

/// A named place for one value of the current row.
#[derive(Clone)]
pub struct Column {
    pub sql: String,
    pub cell: Rc<Cell<Value>>,
}

impl Column {
    pub fn new(sql: String) -> Self {
        let cell = Rc::default();
        Self { sql, cell }
    }

    pub fn term(&self) -> Term {
        let cell = Rc::clone(&self.cell);
        Term::new(self.sql.clone(), move || cell.get())
    }
}

pub fn load(columns: &[Column], row: &[Value]) {
    for (column, value) in columns.iter().zip(row) {
        column.cell.set(*value);
    }
}

/// A FROM clause, perhaps with its WHERE.
#[derive(Clone)]
pub struct Source {
    pub query: Query,
    pub columns: Vec<Column>,
}

impl Source {
    pub fn terms(&self) -> Vec<Term> {
        self.columns.iter().map(Column::term).collect()
    }

    /// What `compute` gives with each row loaded in turn.
    pub fn map<T>(&self, compute: impl Fn(&Row) -> T) -> Vec<T> {
        let loaded = |row: &Row| {
            load(&self.columns, row);
            compute(row)
        };
        self.query.rows().iter().map(loaded).collect()
    }

    pub fn filter(self, test: Term) -> Source {
        let sql = format!("{} WHERE {}", self.query.sql, test.sql);
        let columns = self.columns.clone();
        let kept = move || self.map(|row| test.holds().then(|| row.clone()));
        let query = Query::new(sql, move || kept().into_iter().flatten().collect());
        Source { query, columns }
    }

    /// The right rows are computed for each left row, so they may depend on it.
    pub fn join(self, kind: &'static str, lateral: &str, right: Source, on: Term) -> Source {
        let (left_sql, right_sql) = (&self.query.sql, &right.query.sql);
        let sql = match kind {
            "," | "CROSS JOIN" => format!("{left_sql} {kind} {lateral}{right_sql}"),
            _ => format!("{left_sql} {kind} {lateral}{right_sql} ON {}", on.sql),
        };
        let mut columns = self.columns.clone();
        if !kind.contains("SEMI") && !kind.contains("ANTI") {
            columns.extend(right.columns.clone());
        }
        let pair = |l: &[Value], r: &[Value]| [l, r].concat();
        let compute = move || {
            let for_left_row = |l: &Row| {
                let partners = right.map(|r| on.holds().then(|| pair(l, r)));
                let partners: Vec<_> = partners.into_iter().flatten().collect();
                match (kind, partners.is_empty()) {
                    ("LEFT JOIN" | "FULL JOIN", true) => {
                        vec![pair(l, &vec![None; right.columns.len()])]
                    }
                    ("LEFT SEMI JOIN", false) | ("LEFT ANTI JOIN", true) => vec![l.clone()],
                    ("LEFT ANTI JOIN", false) => vec![],
                    _ => partners,
                }
            };
            let mut rows = self.map(for_left_row).concat();
            if matches!(kind, "RIGHT JOIN" | "FULL JOIN") {
                let is_alone = || !self.map(|_| on.holds()).contains(&true);
                let padded =
                    right.map(|r| is_alone().then(|| pair(&vec![None; self.columns.len()], r)));
                rows.extend(padded.into_iter().flatten());
            }
            rows
        };
        let query = Query::new(sql, compute);
        Source { query, columns }
    }
}
