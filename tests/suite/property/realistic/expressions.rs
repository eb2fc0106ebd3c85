//! Typed expressions and aggregate calls, filled in from weighted templates.
//!
//! | hole | what fills it |
//! |---|---|
//! | `{int}`, `{text}` and so on | a value of that type |
//! | `{own}` | a value of the type of the whole expression |
//! | `{any}` | a value of any type that can be compared |
//! | `{same}` | the previous value again |
//! | `{peer}`, `{literal}` | another value, or a constant, of the previous value's type |

use super::scope::{Scope, Term, Values};
use super::statement::Writer;
use super::types::Type;

type Templates = &'static [(usize, &'static str)];

const OF_ANY_TYPE: Templates = &[
    (3, "coalesce({own}, {literal})"),
    (2, "CASE WHEN {bool} THEN {own} ELSE {peer} END"),
    (2, "CASE WHEN {bool} THEN {own} END"),
    (1, "nullif({own}, {literal})"),
];

const COMPARISONS: Templates = &[
    (16, "{any} = {literal}"),
    (24, "{any} <= {literal}"),
    (20, "{any} > {literal}"),
    (20, "{any} <> {literal}"),
];

const CONDITIONS: Templates = &[
    (10, "{any} IN ({literal}, {literal}, {literal})"),
    (2, "{any} NOT IN ({literal}, {literal})"),
    (2, "{int} BETWEEN 1 AND {literal}"),
    (1, "{any} IS NULL"),
    (6, "{any} IS NOT NULL"),
    (6, "{any} <= {peer}"),
    (1, "{any} = {peer}"),
    (1, "{any} IS DISTINCT FROM {peer}"),
    (8, "{bool} OR {bool}"),
    (4, "({bool} AND {bool}) OR ({bool} AND {bool})"),
    (1, "NOT {bool}"),
    (2, "{bool} IS TRUE"),
    (1, "{bool} IS NOT FALSE"),
    (2, "{text} LIKE '1%'"),
    (2, "array_has({list}, 1)"),
    (1, "{int} <> 0 AND 12 / {same} > 2"),
    (1, "CASE WHEN {int} <> 0 THEN 12 / {same} > 2 ELSE true END"),
    (1, "{bool} AND random() < 2"),
];

fn expressions(ty: Type) -> Templates {
    match ty {
        Type::Int => &[
            (5, "{int} + {literal}"),
            (3, "{int} - {int}"),
            (3, "{int} * {int}"),
            (5, "{int} % 3"),
            (2, "CAST({int} AS INT)"),
            (3, "12 / nullif({int}, 0)"),
            (3, "CASE WHEN {int} <> 0 THEN 12 / {same} END"),
            (
                3,
                "CASE WHEN {text} <> 'n/a' THEN CAST({same} AS BIGINT) END",
            ),
            (2, "TRY_CAST({text} AS BIGINT)"),
            // These two fail unless a join, a filter or a limit happens to guard them.
            (1, "100 / ({int} - 11)"),
            (1, "CAST({text} AS BIGINT)"),
            (1, "length({text})"),
            (3, "date_part('hour', {stamp})"),
            (2, "date_part('year', {date})"),
            (3, "{list}[1]"),
        ],
        Type::Text => &[
            (3, "lower({text})"),
            (2, "substr({text}, 1, 3)"),
            (2, "CAST({int} AS VARCHAR)"),
        ],
        Type::Bool => CONDITIONS,
        Type::Decimal => &[
            (3, "{decimal} + {decimal}"),
            (3, "{decimal} * {int}"),
            (1, "CAST({int} AS DECIMAL(20, 2))"),
        ],
        Type::Float => &[(3, "{float} + {float}"), (2, "CAST({int} AS DOUBLE)")],
        Type::Date => &[
            (3, "{date} + INTERVAL '1 day'"),
            (3, "CAST({stamp} AS DATE)"),
        ],
        Type::Stamp => &[
            (4, "date_trunc('day', {stamp})"),
            (2, "{stamp} + INTERVAL '5 hours'"),
        ],
        Type::Struct => &[(1, "named_struct('a', {int}, 'b', {text})")],
        Type::List => &[(1, "make_array({int}, {int})")],
    }
}

const EXTREMES: Templates = &[
    (3, "min({own})"),
    (3, "max({own})"),
    (1, "max({own}) FILTER (WHERE {bool})"),
];

fn aggregates(ty: Type) -> Templates {
    match ty {
        Type::Int => &[
            (8, "count(*)"),
            (12, "sum({int})"),
            (4, "count({any})"),
            (2, "count(DISTINCT {any})"),
            (1, "sum(DISTINCT {int})"),
            (2, "sum({int}) FILTER (WHERE {bool})"),
            (1, "count(*) FILTER (WHERE {bool})"),
            (1, "bit_or({int})"),
            (2, "(count(*) % 3)"),
            (1, "(100 / count(*))"),
            (1, "coalesce(sum({int}), 0)"),
        ],
        Type::Bool => &[
            (4, "bool_or({bool})"),
            (4, "bool_and({bool})"),
            (2, "(count(*) > 2)"),
        ],
        Type::Decimal => &[(10, "sum({decimal})"), (4, "avg({decimal})")],
        Type::Float => &[
            (6, "sum({float})"),
            (3, "floor(avg({float}))"),
            (6, "floor(avg({int}))"),
        ],
        _ => &[],
    }
}

/// The type that a hole names, if it names one.
fn type_of_hole(hole: &str, own: Type) -> Option<Type> {
    Some(match hole {
        "own" => own,
        "int" => Type::Int,
        "text" => Type::Text,
        "bool" => Type::Bool,
        "decimal" => Type::Decimal,
        "float" => Type::Float,
        "date" => Type::Date,
        "stamp" => Type::Stamp,
        "list" => Type::List,
        _ => return None,
    })
}

/// The text before the first hole, and then each hole with the text after it.
fn split(template: &str) -> (&str, impl Iterator<Item = (&str, &str)>) {
    let mut pieces = template.split('{');
    let start = pieces.next().unwrap_or_default();
    (start, pieces.filter_map(|piece| piece.split_once('}')))
}

/// How deeply templates nest.
const NESTING: usize = 2;

impl Writer<'_> {
    /// A value of type `ty`, which is most often just a column.
    pub fn value(&self, scope: &Scope, ty: Type) -> Term {
        self.nested_value(scope, Some(ty), NESTING)
    }

    /// A value of any type that can be compared.
    pub fn flat_value(&self, scope: &Scope) -> Term {
        self.nested_value(scope, None, NESTING)
    }

    pub fn condition(&self, scope: &Scope) -> String {
        self.value(scope, Type::Bool).sql
    }

    /// A comparison of `term` with constants.
    pub fn restriction(&self, term: &Term) -> String {
        let literal = || self.literal(term.values.ty);
        match self.tape.pick(&["=", "=", "=", "<=", ">", "IN"]) {
            "IN" => format!("{} IN ({}, {})", term.sql, literal(), literal()),
            operator => format!("{} {operator} {}", term.sql, literal()),
        }
    }

    /// An aggregate call of type `ty`, or a constant if `scope` has nothing to compute one from.
    pub fn aggregate(&self, scope: &Scope, ty: Type) -> Term {
        let extremes = if ty.is_flat() { EXTREMES } else { &[] };
        let call = || self.fill([aggregates(ty), extremes], scope, ty, NESTING);
        match self.tape.part("call", call) {
            Some(sql) => Term::new(sql, Values::of(ty)),
            None => self.constant(ty),
        }
    }

    pub fn constant(&self, ty: Type) -> Term {
        let sql = match ty {
            // In GROUP BY and ORDER BY, a bare integer would be a position.
            Type::Int => format!("CAST({} AS BIGINT)", self.literal(ty)),
            _ => self.literal(ty),
        };
        Term::new(sql, Values::of(ty))
    }

    fn literal(&self, ty: Type) -> String {
        let literal = ty.literal(self.tape);
        match ty == Type::Int && self.tape.chance(0.4) && self.has_parameter {
            true => "$1".to_string(),
            false => literal,
        }
    }

    fn nested_value(&self, scope: &Scope, wanted: Option<Type>, nesting: usize) -> Term {
        self.tape.part("value", || {
            let column = match wanted {
                Some(ty) => scope.pick_typed(self.tape, ty),
                None => scope.pick_flat(self.tape),
            };
            let ty = wanted.or(column.as_ref().map(|column| column.values.ty));
            let ty = ty.unwrap_or(Type::Int);
            let probability = match (nesting, &column, wanted) {
                (0, Some(_), _) => 0.0,
                (_, None, _) => 1.0,
                (_, _, Some(Type::Bool)) => 0.8,
                _ => 0.2,
            };
            let computed = self.tape.maybe("template", probability, || {
                let templates = match (nesting, ty) {
                    (0, Type::Bool) => [COMPARISONS, &[]],
                    (0, _) => return None,
                    (_, Type::Bool) => [COMPARISONS, expressions(ty)],
                    _ if ty.is_flat() => [expressions(ty), OF_ANY_TYPE],
                    _ => [expressions(ty), &[]],
                };
                self.fill(templates, scope, ty, nesting.saturating_sub(1))
            });
            match computed.flatten() {
                Some(sql) => Term::new(format!("({sql})"), Values::of(ty)),
                None => column.unwrap_or_else(|| self.constant(ty)),
            }
        })
    }

    /// Fills in one of the `templates`, unless all need a type that `scope` lacks.
    fn fill(
        &self,
        templates: [Templates; 2],
        scope: &Scope,
        own: Type,
        nesting: usize,
    ) -> Option<String> {
        let can_fill = |(_, template): &&(usize, &str)| {
            let mut types = split(template)
                .1
                .filter_map(|(hole, _)| type_of_hole(hole, own));
            types.all(|ty| ty == Type::Bool || scope.has(ty))
        };
        let templates = templates.into_iter().flatten().filter(can_fill);
        let (_, template) = self
            .tape
            .named(templates, |&(weight, text)| (weight, text))?;

        let (start, holes) = split(template);
        let mut sql = start.to_string();
        let mut previous: Option<Term> = None;
        for (hole, after) in holes {
            let term = match (hole, previous) {
                ("same", Some(term)) => term,
                ("peer", Some(term)) => self.nested_value(scope, Some(term.values.ty), nesting),
                ("literal", Some(term)) => Term::new(self.literal(term.values.ty), term.values),
                _ => self.nested_value(scope, type_of_hole(hole, own), nesting),
            };
            sql += &term.sql;
            sql += after;
            previous = Some(term);
        }
        Some(sql)
    }
}
