//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand, ValueEnum, value_parser};

/// Compare stock DataFusion with datafusion-eager on your own files
#[derive(Parser)]
#[command(name = "eager", version)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Generate TPC-H data and compare a few queries on it
    Demo(Demo),
    /// Time queries on stock DataFusion and with the rules, and check that the answers agree
    Compare(Compare),
    /// Show each query's plan before and after the rules, and why they did what they did
    Explain(Explain),
    /// Run queries with the rules, and print their rows
    Run(Run),
}

#[derive(clap::Args)]
pub struct Demo {
    /// TPC-H scale factor; 1 is six million line items
    #[arg(long, default_value_t = 1.0, value_parser = scale_factor)]
    pub scale: f64,
    /// Keep the data in DIR/tpch-sfSCALE [default: the user's cache folder]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Timed runs of each query
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    pub runs: u32,
}

#[derive(clap::Args)]
pub struct Compare {
    #[command(flatten)]
    pub input: Input,
    #[command(flatten)]
    pub session: Session,
    #[command(flatten)]
    pub method: Method,
    #[command(flatten)]
    pub format: Format,
}

#[derive(clap::Args)]
pub struct Explain {
    #[command(flatten)]
    pub input: Input,
    #[command(flatten)]
    pub session: Session,
    /// Also print both physical plans
    #[arg(long)]
    pub physical: bool,
    /// Also run the query with the rules and print its EXPLAIN ANALYZE
    #[arg(long)]
    pub analyze: bool,
}

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    pub input: Input,
    #[command(flatten)]
    pub session: Session,
    /// How to print the rows
    #[arg(long, value_enum, ignore_case = true, default_value = "table")]
    pub format: RowFormat,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum RowFormat {
    Table,
    Csv,
    Json,
}

/// Where the SQL comes from.
#[derive(clap::Args)]
pub struct Input {
    /// SQL files, or folders of .sql files
    #[arg(value_name = "FILE_OR_DIR", required_unless_present = "command")]
    pub paths: Vec<PathBuf>,
    /// SQL to run after the files
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true)]
    pub command: Option<String>,
}

/// The tables and options that both engines start with.
#[derive(clap::Args, Default)]
pub struct Session {
    /// Register each Parquet, CSV, JSON or Arrow file or folder in DIR as a table, or one FILE
    #[arg(long, value_name = "DIR_OR_FILE")]
    pub data: Option<PathBuf>,
    /// Load the tables of --data into memory first
    #[arg(long, requires = "data")]
    pub in_memory: bool,
    /// Put each table of --data behind a provider that has no statistics(), as Delta and Lance do
    #[arg(long, requires = "data")]
    pub opaque: bool,
    /// Give both engines a query planner of the host's own, before the rules are installed
    #[arg(long)]
    pub host_planner: bool,
    /// Set an option: eager.* for the rules, any other for both engines
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = setting)]
    pub settings: Vec<(String, String)>,
}

/// How a query is timed.
#[derive(clap::Args, serde::Serialize)]
pub struct Method {
    /// Timed runs of each query, after one untimed run; the median is shown
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    pub runs: u32,
    /// Make every run the first query of a new context, statistics included
    #[arg(long)]
    pub cold: bool,
    /// Time planning alone, and run no query
    #[arg(long)]
    pub plan_only: bool,
    /// Do not run a query on stock if it has a reference to be checked against
    #[arg(long)]
    pub skip_stock: bool,
}

/// How the results are printed.
#[derive(clap::Args, Default)]
pub struct Format {
    /// Print one JSON document in place of the table
    #[arg(long)]
    pub json: bool,
    /// Add each engine's peak reserved memory to the table
    #[arg(long)]
    pub memory: bool,
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text
        .split_once('=')
        .ok_or("expected KEY=VALUE, such as eager.force=true")?;
    Ok((key.trim().to_lowercase(), value.trim().to_owned()))
}

fn scale_factor(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|scale| (0.001..=1000.0).contains(scale))
        .ok_or("expected a number from 0.001 to 1000")
}
