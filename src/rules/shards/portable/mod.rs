//! Which expressions a remote database evaluates as DataFusion does, and in what form.
//!
//! There are two allow lists: one for [PostgreSQL](postgres), and a far shorter one for
//! [any other database](common). Nothing on either can fail.

mod common;
mod function;
mod kind;
mod origins;
mod postgres;

use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::algebra::plan::any_node;
pub(super) use common::Common;
use kind::{Kind, source_type};
pub(super) use postgres::{EXACT, Postgres, exact_literal, narrow};

/// What is known about the database behind a source.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Database {
    Postgres,
    Unknown,
}

impl Database {
    /// The database that holds the tables of `part`. Federation does not tell, but
    /// PostgreSQL's provider, and no other, records the source's type for every column.
    pub fn of(part: &LogicalPlan, assume_postgres: bool) -> Self {
        let is_untyped = |node: &LogicalPlan| match node {
            LogicalPlan::TableScan(scan) => {
                let columns = scan.source.schema();
                let mut types = columns.fields().iter().map(|field| source_type(field));
                types.any(|name| name.is_none())
            }
            _ => false,
        };
        match assume_postgres || !any_node(part, is_untyped) {
            true => Self::Postgres,
            false => Self::Unknown,
        }
    }
}

/// The columns of a FROM clause, as its database has them.
#[derive(Debug, Clone)]
pub(super) struct Columns {
    pub database: Database,
    kinds: Vec<Kind>,
}

impl Columns {
    pub fn of(from: &LogicalPlan, database: Database) -> Self {
        let kinds = match database {
            Database::Postgres => origins::kinds(from),
            Database::Unknown => vec![],
        };
        Self { database, kinds }
    }

    /// Translates expressions over these columns, whose names and types are in `schema`.
    pub fn portable<'a>(&'a self, schema: &'a DFSchema) -> Portable<'a> {
        match self.database {
            Database::Postgres => Portable::Postgres(Postgres::new(schema, &self.kinds)),
            Database::Unknown => Portable::Common(Common(schema)),
        }
    }
}

/// Translates expressions for one source.
#[derive(Clone, Copy)]
pub(super) enum Portable<'a> {
    Postgres(Postgres<'a>),
    Common(Common<'a>),
}

impl Portable<'_> {
    /// What to send for `condition`, if anything keeps the same rows.
    pub fn condition(self, condition: &Expr) -> Option<Expr> {
        match self {
            Self::Postgres(postgres) => postgres.expr(condition),
            Self::Common(common) => common.condition(condition),
        }
    }

    /// What to group by for `key`, if anything keeps its values apart and returns them
    /// intact. It may have a wider type.
    pub fn key(self, key: &Expr) -> Option<Expr> {
        match self {
            Self::Postgres(postgres) => postgres.value(key),
            Self::Common(common) => common.key(key),
        }
    }
}
