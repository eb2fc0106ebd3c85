//! What is expected of the rows of a plan, and where each number came from.

use std::rc::Rc;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, ExprSchemable};

use crate::algebra::expr::{self, named, position};
use crate::algebra::fallible::is_lossless;
use crate::statistics::{Profile, Selection, Table};

/// Keeps products of wild statistics finite.
pub(crate) const MAX_ROWS: f64 = 1e30;
/// Keys are seldom as independent as the formulas assume, so an anti join is not
/// believed to keep less than this.
pub(super) const MIN_UNMATCHED: f64 = 0.05;

/// The expected output and work of a plan.
#[derive(Debug, Clone)]
pub(crate) struct Estimate {
    pub rows: f64,
    /// The work of the plan and all its inputs. See [`super::work`].
    pub cost: f64,
    /// The bytes that their hash tables hold.
    pub memory: f64,
    /// Whether every table below has statistics.
    pub known: bool,
    /// One for each column of the plan's schema.
    pub columns: Vec<ColumnEstimate>,
    /// The scans that the columns come from.
    pub(super) relations: Vec<Relation>,
    /// How many numbers [`ColumnEstimate::class`] has used.
    pub(super) classes: usize,
}

#[derive(Debug, Clone)]
pub(crate) struct ColumnEstimate {
    pub profile: Profile,
    pub(super) origin: Option<Origin>,
    /// Columns that a join has made equal share a class.
    pub(super) class: Option<usize>,
}

impl From<Profile> for ColumnEstimate {
    fn from(profile: Profile) -> Self {
        Self {
            profile,
            origin: None,
            class: None,
        }
    }
}

impl ColumnEstimate {
    /// The scan that this column comes from, numbered within its estimate.
    pub fn relation(&self) -> Option<usize> {
        self.origin.as_ref().map(|origin| origin.relation)
    }
}

/// A value as an expression over the columns of one scan, so that its sample can be asked.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Origin {
    pub relation: usize,
    pub expr: Rc<Expr>,
}

/// One scan of a table, and the predicates on it so far.
#[derive(Debug, Clone)]
pub(super) struct Relation {
    pub table: Arc<Table>,
    /// The table's rows that pass `applied`.
    pub rows: f64,
    /// A predicate that comes again is not counted again.
    pub applied: Rc<Vec<Expr>>,
    /// The sample under those of `applied` that it covers.
    pub selection: Option<Arc<Selection>>,
    /// The share of the table that passes those, as the formulas guess it.
    pub guess: f64,
    /// Whether the keys of a join above can make the scan skip row groups.
    pub can_skip: bool,
    /// Set where a join looks this relation's row up by a key.
    pub lookup: Option<Lookup>,
}

#[derive(Debug, Clone)]
pub(super) struct Lookup {
    /// The class of the key.
    pub key: usize,
    /// The relation that holds the key.
    pub parent: Option<usize>,
    /// The key over the parent's columns, and its distinct values there.
    pub foreign_key: Option<(Rc<Expr>, f64)>,
}

impl Estimate {
    pub(super) fn of_rows(rows: f64) -> Self {
        Self {
            rows,
            cost: 0.0,
            memory: 0.0,
            known: true,
            columns: vec![],
            relations: vec![],
            classes: 0,
        }
    }

    pub(super) fn of_table(table: Arc<Table>) -> Self {
        let columns = table
            .schema
            .fields()
            .iter()
            .zip(&table.columns)
            .map(|(field, profile)| {
                let origin = Origin {
                    relation: 0,
                    expr: Rc::new(named(field.name())),
                };
                ColumnEstimate {
                    profile: *profile,
                    origin: Some(origin),
                    class: None,
                }
            });
        let rows = table.rows.clamp(1.0, MAX_ROWS);
        let relation = Relation {
            table: Arc::clone(&table),
            rows,
            applied: Rc::default(),
            selection: table.sample.select(&[]),
            guess: 1.0,
            can_skip: table.has_row_groups,
            lookup: None,
        };
        Self {
            columns: columns.collect(),
            relations: vec![relation],
            ..Self::of_rows(rows)
        }
    }

    /// The same rows with other columns.
    pub(super) fn with_columns(&self, columns: impl IntoIterator<Item = ColumnEstimate>) -> Self {
        Self {
            columns: columns.into_iter().collect(),
            relations: self.relations.clone(),
            ..*self
        }
    }

    /// Makes the numbers consistent, and adds the columns of `schema` that are missing.
    pub(super) fn settled(mut self, schema: &DFSchema) -> Self {
        self.rows = if self.rows >= 1.0 {
            self.rows.min(MAX_ROWS)
        } else {
            1.0
        };
        self.columns.truncate(schema.fields().len());
        for field in schema.fields().iter().skip(self.columns.len()) {
            self.columns
                .push(Profile::unknown(field.data_type(), self.rows).into());
        }
        for ColumnEstimate { profile, .. } in &mut self.columns {
            profile.distinct = profile.distinct.min(self.rows).max(1.0);
        }
        self
    }

    /// Every pair of rows of the inputs, with their columns in order.
    pub fn product<'a>(inputs: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut all = Self::of_rows(1.0);
        for input in inputs {
            let (relations, classes) = (all.relations.len(), all.classes);
            all.columns
                .extend(input.columns.iter().cloned().map(|mut column| {
                    column
                        .origin
                        .iter_mut()
                        .for_each(|origin| origin.relation += relations);
                    column.class.iter_mut().for_each(|class| *class += classes);
                    column
                }));
            all.relations
                .extend(input.relations.iter().cloned().map(|mut relation| {
                    if let Some(Lookup { key, parent, .. }) = &mut relation.lookup {
                        *key += classes;
                        parent.iter_mut().for_each(|parent| *parent += relations);
                    }
                    relation
                }));
            all.classes += input.classes;
            all.rows = (all.rows * input.rows).min(MAX_ROWS * MAX_ROWS);
            all.cost += input.cost;
            all.memory += input.memory;
            all.known &= input.known;
        }
        all
    }

    /// These rows after an outer join, whose NULLs no sample has.
    pub fn padded(mut self) -> Self {
        self.columns.iter_mut().for_each(|column| {
            column.origin = None;
            column.profile.nulls = column.profile.nulls.max(MIN_UNMATCHED);
        });
        self
    }

    /// The values of `expr` over these rows, whose columns are those of `schema`.
    #[recursive::recursive]
    pub fn column(&self, expr: &Expr, schema: &DFSchema) -> ColumnEstimate {
        if let Some(column) = self.at(expr, schema) {
            return column.clone();
        }
        let data_type = expr.get_type(schema).unwrap_or(DataType::Null);
        match expr {
            Expr::Alias(alias) => return self.column(&alias.expr, schema),
            Expr::Cast(cast)
                if cast
                    .expr
                    .get_type(schema)
                    .is_ok_and(|t| is_lossless(&t, &data_type)) =>
            {
                let mut column = self.column(&cast.expr, schema);
                column.origin = self.origin(expr, schema);
                return column;
            }
            _ => {}
        }
        // A function has at most as many values as its arguments have combinations.
        let mut arguments = vec![];
        expr::for_each(expr, |node| {
            arguments.extend(self.at(node, schema).map(|c| c.profile))
        });
        let combinations: f64 = arguments.iter().map(|profile| profile.distinct).product();
        let mut profile = Profile::unknown(&data_type, combinations.min(self.rows));
        profile.counted = arguments.iter().all(|profile| profile.counted);
        if let [argument] = arguments.as_slice()
            && data_type != DataType::Boolean
        {
            profile.domain = argument.domain;
        }
        let origin = self
            .origin(expr, schema)
            .filter(|origin| !expr::is_large(&origin.expr));
        if let Some(Origin { relation, expr }) = &origin
            && let Relation {
                table,
                selection: Some(selection),
                ..
            } = &self.relations[*relation]
            && table.sample.covers(expr)
            && let Some(distinct) = selection.distinct(std::slice::from_ref(expr))
        {
            profile.count(distinct.min(self.rows));
            profile.range = selection.range(expr);
        }
        ColumnEstimate {
            profile,
            origin,
            class: None,
        }
    }

    pub(super) fn at(&self, expr: &Expr, schema: &DFSchema) -> Option<&ColumnEstimate> {
        self.columns.get(position(expr, schema)?)
    }

    /// `expr` over the columns of a scan, if all its columns come from one.
    pub(super) fn origin(&self, expr: &Expr, schema: &DFSchema) -> Option<Origin> {
        let origin = |node: &Expr| self.at(node, schema)?.origin.as_ref();
        let mut relation = None;
        let is_foreign = |node: &Expr| {
            matches!(node, Expr::Column(_))
                && origin(node).is_none_or(|o| *relation.get_or_insert(o.relation) != o.relation)
        };
        if expr::any(expr, is_foreign) {
            return None;
        }
        let base = expr::replace(expr, |node| Ok(origin(node).map(|o| Expr::clone(&o.expr))));
        Some(Origin {
            relation: relation?,
            expr: Rc::new(base.ok()?),
        })
    }
}
