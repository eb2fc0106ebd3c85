//! Columns, and the terms by which expressions refer to them.

use super::tape::Tape;
use super::types::Type;

/// All the names that columns have. They are few, so that they collide.
pub const COLUMN_NAMES: [&str; 9] = ["a", "b", "c", "x", "y", "z", "n", "k", "id"];

/// What is known of the values of a column or an expression.
#[derive(Clone, Copy, Debug)]
pub struct Values {
    pub ty: Type,
    /// About how many different ones there are, which keeps joins from growing too large.
    pub distinct: Option<usize>,
    /// How eagerly other clauses use them. Faults need several clauses to meet on one column.
    pub weight: usize,
}

impl Values {
    /// The weight of a column that is filtered, guarded, sorted or otherwise special.
    pub const NOTABLE: usize = 12;

    pub fn of(ty: Type) -> Self {
        Self {
            ty,
            distinct: None,
            weight: 3,
        }
    }

    pub fn notable(self) -> Self {
        Self {
            weight: Self::NOTABLE,
            ..self
        }
    }
}

#[derive(Clone, Debug)]
pub struct Column {
    /// A derived table without an alias gives its columns none.
    pub qualifier: Option<&'static str>,
    pub name: &'static str,
    pub values: Values,
}

impl Column {
    pub fn new(name: &'static str, values: Values) -> Self {
        Self {
            qualifier: None,
            name,
            values,
        }
    }

    pub fn term(&self, is_qualified: bool) -> Term {
        let sql = match &self.qualifier {
            Some(qualifier) if is_qualified => format!("{qualifier}.{}", self.name),
            _ => self.name.to_string(),
        };
        Term {
            sql,
            name: Some(self.name),
            values: self.values,
        }
    }
}

/// An expression that needs no further parentheses.
#[derive(Clone, Debug)]
pub struct Term {
    pub sql: String,
    /// The name that it has without an alias, if it is a column.
    pub name: Option<&'static str>,
    pub values: Values,
}

impl Term {
    pub fn new(sql: String, values: Values) -> Self {
        Self {
            sql,
            name: None,
            values,
        }
    }
}

/// The SQL of `terms`, separated by commas.
pub fn list<'a>(terms: impl IntoIterator<Item = &'a Term>) -> String {
    let terms: Vec<_> = terms.into_iter().map(|term| term.sql.as_str()).collect();
    terms.join(", ")
}

/// The terms that expressions are built from.
#[derive(Clone, Debug, Default)]
pub struct Scope(pub Vec<Term>);

impl Scope {
    pub fn qualified(columns: &[Column]) -> Self {
        Self::with_fields(columns.iter().map(|column| column.term(true)))
    }

    /// Qualifies only the names that would be ambiguous.
    pub fn bare(columns: &[Column]) -> Self {
        let term = |column: &Column| column.term(count_named(columns, column.name) > 1);
        Self::with_fields(columns.iter().map(term))
    }

    /// Those of the `outer` columns that the `inner` ones of a subquery do not hide.
    pub fn outer(outer: &[Column], inner: &[Column]) -> Self {
        Self::with_fields(outer.iter().filter_map(|column| {
            let is_hidden = inner.iter().any(|own| own.qualifier == column.qualifier);
            if column.qualifier.is_some() && !is_hidden {
                return Some(column.term(true));
            }
            let namesakes = count_named(outer, column.name) + count_named(inner, column.name);
            (namesakes == 1).then(|| column.term(false))
        }))
    }

    fn with_fields(columns: impl Iterator<Item = Term>) -> Self {
        let mut terms = Vec::new();
        for column in columns {
            if column.values.ty == Type::Struct {
                let field =
                    |name, ty| Term::new(format!("{}['{name}']", column.sql), Values::of(ty));
                terms.extend([field("a", Type::Int), field("b", Type::Text)]);
            }
            terms.push(column);
        }
        Self(terms)
    }

    pub fn has(&self, ty: Type) -> bool {
        self.0.iter().any(|term| term.values.ty == ty)
    }

    pub fn pick(&self, tape: &Tape, accept: impl Fn(&Term) -> bool) -> Option<Term> {
        let terms = self.0.iter().filter(|term| accept(term));
        tape.named(terms, |term| (term.values.weight, &term.sql))
            .cloned()
    }

    pub fn pick_typed(&self, tape: &Tape, ty: Type) -> Option<Term> {
        self.pick(tape, |term| term.values.ty == ty)
    }

    pub fn pick_flat(&self, tape: &Tape) -> Option<Term> {
        self.pick(tape, |term| term.values.ty.is_flat())
    }
}

/// Makes notable the column among `columns` that `term` refers to, if it refers to one.
pub fn mark_notable(columns: &mut [Column], term: &Term) {
    for column in columns
        .iter_mut()
        .filter(|column| column.term(true).sql == term.sql)
    {
        column.values = column.values.notable();
    }
}

pub fn count_named(columns: &[Column], name: &str) -> usize {
    columns.iter().filter(|column| column.name == name).count()
}
