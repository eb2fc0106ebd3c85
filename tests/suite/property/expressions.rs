//! Scalar expressions, predicates and aggregate calls over the columns in scope.

use super::case::null_safe;
use super::dice::Dice;
use super::tables::{COLUMNS, Kind};

/// The kinds that `sum` accepts.
const SUMMABLE: &[Kind] = &[
    Kind::Small,
    Kind::Large,
    Kind::Extreme,
    Kind::Decimal,
    Kind::WideDecimal,
    Kind::Float,
    Kind::Duration,
];
const COMPARISONS: &[&str] = &["=", "<>", "<", "<=", ">", ">="];
pub const INEQUALITIES: &[&str] = &["<", "<=", ">", ">="];

/// A column or an expression, as SQL.
#[derive(Clone, Debug)]
pub struct Term {
    pub sql: String,
    pub kind: Kind,
}

/// The columns that an expression may use. At least one is a [`Kind::Key`].
#[derive(Clone)]
pub struct Scope<'a> {
    pub dice: &'a Dice,
    pub columns: Vec<Term>,
}

impl<'a> Scope<'a> {
    /// The columns of a base table under `alias`.
    pub fn of_table(dice: &'a Dice, alias: &str) -> Self {
        let columns = COLUMNS.iter().map(|column| Term {
            sql: format!("{alias}.{}", column.name),
            kind: column.kind,
        });
        let columns = columns.collect();
        Self { dice, columns }
    }

    pub fn and(&self, other: &Scope) -> Self {
        let columns = [self.columns.as_slice(), &other.columns].concat();
        Self { columns, ..*self }
    }

    fn find(&self, wanted: impl Fn(&Term) -> bool) -> Option<Term> {
        let found: Vec<_> = self.columns.iter().filter(|c| wanted(c)).collect();
        (!found.is_empty()).then(|| self.dice.pick(&found).clone())
    }

    fn of_kind(&self, kind: Kind) -> Option<String> {
        self.find(|column| column.kind == kind).map(|c| c.sql)
    }

    /// A column of one of these kinds, or else a key.
    pub fn column(&self, kinds: &[Kind]) -> Term {
        self.find(|column| kinds.contains(&column.kind))
            .or_else(|| self.find(|column| column.kind == Kind::Key))
            .expect("a key in every scope")
    }

    pub fn any_column(&self) -> Term {
        self.dice.pick(&self.columns)
    }

    /// A key, most often `k`, on which joins drop the rows that make arguments fail.
    pub fn key(&self) -> String {
        let k = self.find(|column| column.sql.ends_with(".k"));
        let k = k.filter(|_| self.dice.chance(0.55));
        k.unwrap_or_else(|| self.column(&[Kind::Key])).sql
    }

    pub fn small(&self) -> String {
        self.column(&[Kind::Small]).sql
    }

    /// A condition that cannot fail.
    pub fn predicate(&self) -> String {
        let dice = self.dice;
        if dice.sometimes(0.25) {
            let (a, b) = (self.predicate(), self.predicate());
            return match dice.below(5) {
                0 => format!("NOT ({a} AND {b})"),
                1 => format!("(({a} AND {b}) OR {})", self.predicate()),
                2 => format!("(({a}) IS NOT TRUE)"),
                _ => format!("({a} OR {b})"),
            };
        }
        let (key, small, comparison) = (self.key(), self.small(), dice.pick(COMPARISONS));
        let typed = |kind, test: &str| self.of_kind(kind).map(|column| column + test);
        let special = match dice.below(20) {
            0 => Some(format!("({} IS NULL)", self.any_column().sql)),
            1 => Some(format!("({} IS NOT NULL)", self.any_column().sql)),
            2 => Some(format!("{key} IN (1, {})", dice.pick(&["0", "2", "NULL"]))),
            3 => Some(format!("{small} BETWEEN 0 AND 5")),
            4 => Some(format!("coalesce({key}, 1) {comparison} 1")),
            5 | 6 => Some(format!("{small} {comparison} {key}")),
            7 => Some(format!("2 {comparison} {small} + {key}")),
            8 => typed(Kind::Text, dice.pick(&[" = 'a'", " <> 'b'", " LIKE '%a%'"])),
            9 => typed(Kind::Boolean, ""),
            10 => typed(Kind::Float, dice.pick(&[" >= 0", " = 0", " < 1"])),
            11 => typed(Kind::Date, " >= DATE '2024-01-01'"),
            12 => (self.of_kind(Kind::Divisor))
                .map(|q| format!("CASE WHEN {q} <> 0 THEN 10 / {q} > 1 ELSE true END")),
            13..=15 => Some(format!("{small} {comparison} {}", dice.below(4))),
            _ => None,
        };
        special.unwrap_or_else(|| format!("{key} {comparison} {}", dice.pick(&[1, 1, 2])))
    }

    /// A join condition between these columns and those of `other`.
    pub fn condition(&self, other: &Scope) -> String {
        let dice = self.dice;
        let mut conjuncts = vec![self.link(other)];
        while dice.sometimes(0.35) {
            conjuncts.push(match dice.below(8) {
                0 | 1 => self.predicate(),
                2 | 3 => other.predicate(),
                4 => self.and(other).predicate(),
                _ => self.link(other),
            });
        }
        conjuncts.join(" AND ")
    }

    fn link(&self, other: &Scope) -> String {
        let dice = self.dice;
        let (a, b) = (self.key(), other.key());
        if !dice.sometimes(0.7) {
            return format!("{a} = {b}");
        }
        let alike = |kind| Some((self.of_kind(kind)?, other.of_kind(kind)?));
        let equal = |kind| alike(kind).map(|(a, b)| format!("{a} = {b}"));
        let special = match dice.below(16) {
            0..=2 => Some(format!("{a} {} {b}", dice.pick(INEQUALITIES))),
            3..=5 => Some(null_safe(&a, &b)),
            6 => Some(format!("({a} = {b} OR {})", self.link(other))),
            7 => Some(format!("{a} + 1 = {b}")),
            8 => Some(format!("coalesce({a}, 1) = coalesce({b}, 1)")),
            9 => Some(format!("CAST({a} AS BIGINT) = {b}")),
            10 => Some(format!("{a} BETWEEN {b} - 1 AND {b}")),
            11 => Some(format!("{a} <> {b}")),
            12 => Some(format!("{a} + {b} = {}", self.key())),
            13 => equal(dice.pick(&[Kind::Float, Kind::FloatKey])),
            14 => alike(Kind::Text).map(|(a, b)| null_safe(&a, &b)),
            _ => equal(dice.pick(&[Kind::Text, Kind::Date, Kind::Decimal])),
        };
        special.unwrap_or_else(|| format!("{b} = {a}"))
    }

    /// An expression that fails on rows whose `k` matches nothing.
    pub fn fallible(&self) -> String {
        let expression = match self.dice.below(3) {
            0 => self
                .of_kind(Kind::Numeral)
                .map(|m| format!("CAST({m} AS INT)")),
            1 => self.of_kind(Kind::Divisor).map(|q| format!("7 % {q}")),
            _ => self.of_kind(Kind::Divisor).map(|q| format!("100 / {q}")),
        };
        expression.unwrap_or_else(|| self.small())
    }

    /// An integer of modest size. Many of these are not NULL on a null-padded row.
    pub fn integer(&self) -> String {
        let (dice, small) = (self.dice, self.small());
        if !dice.sometimes(0.7) {
            return small;
        }
        match dice.below(9) {
            0 => format!("coalesce({small}, 5)"),
            1 => format!("{small} + 1"),
            2 => format!("{small} * {}", self.small()),
            3 => format!("{small} - {}", self.key()),
            4 => format!("CASE WHEN {} THEN {small} END", self.predicate()),
            5 => format!("CASE WHEN {} THEN 1 ELSE 0 END", self.predicate()),
            6 => format!("CASE WHEN {small} IS NULL THEN 100 ELSE {} END", self.key()),
            7 => format!("nullif({small}, 5)"),
            _ => self.fallible(),
        }
    }

    /// An argument for `sum`. Its columns often come from different sides of a join.
    fn summand(&self) -> String {
        let dice = self.dice;
        let column = self.column(SUMMABLE).sql;
        if dice.chance(0.35) {
            return column;
        }
        if !dice.sometimes(0.9) {
            return self.integer();
        }
        let operator = dice.pick(&["*", "*", "+", "-"]);
        let arithmetic = |kinds: &[Kind]| {
            let (a, b) = (self.column(kinds).sql, self.column(kinds).sql);
            format!("{a} {operator} {b}")
        };
        match dice.below(9) {
            0 => arithmetic(&[Kind::Small, Kind::Large]),
            1 => arithmetic(&[Kind::Small, Kind::Extreme]),
            2 => arithmetic(&[Kind::Small, Kind::Decimal]),
            3 => arithmetic(&[Kind::Small, Kind::Float]),
            4 => format!(
                "CAST({} AS BIGINT) {operator} {}",
                self.small(),
                self.small()
            ),
            5 => format!("CASE WHEN {} THEN {column} END", self.predicate()),
            6 => format!(
                "CASE WHEN {} THEN {} WHEN {} THEN {} ELSE {} END",
                self.predicate(),
                self.integer(),
                self.predicate(),
                self.small(),
                dice.pick(&["0", "100", "NULL"])
            ),
            7 => "3".to_string(),
            _ => self.fallible(),
        }
    }

    /// A column or an expression with few values.
    pub fn group_key(&self) -> Term {
        let dice = self.dice;
        if !dice.sometimes(0.6) {
            return self.column(&[Kind::Key, Kind::Text]);
        }
        let (sql, kind) = match dice.below(7) {
            0 => (format!("{} % 2", self.key()), Kind::Key),
            1 => (format!("coalesce({}, 1)", self.key()), Kind::Key),
            2 => (format!("{} + {}", self.key(), self.key()), Kind::Key),
            3 => (format!("({} IS NULL)", self.key()), Kind::Boolean),
            4 => return self.column(&[Kind::Float, Kind::FloatKey]),
            _ => return self.any_column(),
        };
        Term { sql, kind }
    }

    /// An aggregate call whose value is an integer, whatever the order of its rows.
    pub fn integer_aggregate(&self) -> String {
        match self.dice.below(8) {
            0 | 1 => "count(*)".to_string(),
            2 => format!("count({})", self.any_column().sql),
            3 => format!("{}({})", self.dice.pick(&["min", "max"]), self.integer()),
            _ => format!("sum({})", self.integer()),
        }
    }

    /// An aggregate call of any kind, with or without a FILTER.
    pub fn aggregate(&self) -> String {
        let call = if self.dice.sometimes(0.45) {
            self.unusual_aggregate()
        } else {
            self.common_aggregate()
        };
        if self.dice.sometimes(0.25) {
            return format!("{call} FILTER (WHERE {})", self.predicate());
        }
        call
    }

    fn common_aggregate(&self) -> String {
        let dice = self.dice;
        let except = |kind| self.find(|column| column.kind != kind).expect("a key").sql;
        match dice.below(10) {
            0..=3 => format!("sum({})", self.summand()),
            4 | 5 => {
                let kinds = SUMMABLE.iter().copied().filter(|k| *k != Kind::Extreme);
                format!("avg({})", self.column(&kinds.collect::<Vec<_>>()).sql)
            }
            6 => format!("{}({})", dice.pick(&["min", "max"]), except(Kind::FloatKey)),
            7 => format!("{}({})", dice.pick(&["avg", "count"]), self.integer()),
            _ => self.integer_aggregate(),
        }
    }

    fn unusual_aggregate(&self) -> String {
        let (dice, integer) = (self.dice, self.integer());
        let call = |names: &[&str], arguments: &str| format!("{}({arguments})", dice.pick(names));
        match dice.below(12) {
            0 | 1 => call(&["count"], &format!("DISTINCT {}", self.group_key().sql)),
            2 => call(
                &["sum", "avg", "max", "bit_xor"],
                &format!("DISTINCT {integer}"),
            ),
            3 => call(&["bool_and", "bool_or"], &self.predicate()),
            4 => {
                let bits = self.column(&[Kind::Small, Kind::Large, Kind::Extreme]);
                call(&["bit_and", "bit_or", "bit_xor"], &bits.sql)
            }
            5 | 6 => call(&["stddev", "stddev_pop", "var", "var_pop"], &integer),
            7 => call(
                &["covar_pop", "covar_samp", "regr_count", "regr_avgx", "corr"],
                &format!("{integer}, {}", self.small()),
            ),
            8 => call(&["approx_distinct", "median"], &integer),
            9 => {
                let small = self.small();
                let ordered = format!("{small} ORDER BY {}, {small}", self.key());
                call(&["first_value", "last_value", "array_agg"], &ordered)
            }
            _ => call(&["sum_of_squares"], &integer),
        }
    }
}
