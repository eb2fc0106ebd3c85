//! Queries and tables as varied as users' own, compared with stock by default and forced.
//!
//! A run of seeds shares one [`database`], and each seed writes one [`statement`] over it. Both
//! take their random choices from a [`tape`], which is what [`shrink`] edits. A failure is printed
//! as a SQL script, in which `DIR` stands for an empty folder.
//!
//! Every query has one right answer: floats are multiples of a quarter, so their sums are exact,
//! and whatever depends on order sorts by all of its columns.

mod campaign;
mod check;
mod database;
mod expressions;
mod grouping;
mod joins;
mod queries;
mod run;
mod scope;
mod selects;
mod shrink;
mod sources;
mod statement;
mod stock_faults;
mod subqueries;
mod tables;
mod tape;
mod types;

#[test]
fn realistic_queries_agree_with_stock() {
    super::campaign::judge_on_large_stack(|| campaign::run(50));
}
