//! The tables and options that a run of queries shares, and the sessions that hold them.

use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use tempfile::TempDir;

use super::tables::Table;
use super::tape::Tape;
use crate::support::{Mode, execute};

const TABLE_NAMES: [&str; 6] = ["t1", "t2", "t3", "t4", "t5", "t6"];

/// Options of DataFusion's: how often each is set, and to what.
const OPTIONS: [(f64, &str, &[&str]); 12] = [
    (0.6, "execution.target_partitions", &["1", "3", "4"]),
    (0.4, "execution.batch_size", &["1000", "100", "17"]),
    (0.25, "optimizer.prefer_hash_join", &["false"]),
    (0.4, "execution.parquet.pushdown_filters", &["true"]),
    (0.15, "execution.parquet.reorder_filters", &["true"]),
    (
        0.15,
        "optimizer.hash_join_single_partition_threshold_rows",
        &["10"],
    ),
    (0.1, "optimizer.repartition_joins", &["false"]),
    (0.1, "optimizer.repartition_file_min_size", &["1"]),
    (0.1, "optimizer.prefer_existing_sort", &["true"]),
    (0.1, "optimizer.enable_dynamic_filter_pushdown", &["false"]),
    (0.2, "optimizer.enable_leaf_expression_pushdown", &["false"]),
    (0.15, "runtime.memory_limit", &["'256M'", "'64M'"]),
];

pub struct Database {
    pub tables: Vec<Table>,
    settings: String,
}

impl Database {
    pub fn generate(tape: &Tape) -> Self {
        let mut tables: Vec<Table> = Vec::new();
        tape.several("table", 5..=6, || {
            let is_taken = |name: &str| tables.iter().any(|table| table.relation.name == name);
            let name = tape.unused(&TABLE_NAMES, is_taken);
            tables.push(Table::bounded(tape, name));
        });
        tables.extend(tape.maybe("stream", 0.5, || Table::unbounded(tape, "feed")));
        let settings = OPTIONS.iter().filter_map(|&(probability, option, values)| {
            let set = || format!("SET datafusion.{option} = {};\n", tape.pick(values));
            tape.maybe(option, probability, set)
        });
        let settings = settings.collect();
        Self { tables, settings }
    }

    /// The statements that write the files, which all sessions then read.
    fn files(&self) -> String {
        self.tables
            .iter()
            .map(|table| table.files.as_str())
            .collect()
    }

    /// The statements that each session runs.
    fn definitions(&self) -> String {
        let tables = self.tables.iter().map(|table| table.definition.as_str());
        tables.chain([self.settings.as_str()]).collect()
    }

    /// The SQL that turns a new session into one like those of [`Database::open`].
    pub fn script(&self) -> String {
        let partitions = "SET datafusion.execution.target_partitions = 2;\n";
        format!("{partitions}{}{}", self.files(), self.definitions())
    }

    pub async fn open(&self) -> Result<Sessions> {
        let folder = tempfile::tempdir()?;
        let path = folder.path().to_string_lossy();
        let session = async |mode: Mode, script: String| -> Result<_> {
            let ctx = mode.session().await?;
            execute(&ctx, &script.replace("DIR", &path)).await?;
            Ok(ctx)
        };
        Ok(Sessions {
            stock: session(Mode::Stock, self.files() + &self.definitions()).await?,
            default: session(Mode::Default, self.definitions()).await?,
            forced: session(Mode::Forced, self.definitions()).await?,
            _folder: folder,
        })
    }
}

pub struct Sessions {
    stock: SessionContext,
    default: SessionContext,
    forced: SessionContext,
    _folder: TempDir,
}

impl Sessions {
    /// A copy of the session, which shares its tables but not its options or prepared statements.
    pub fn get(&self, mode: Mode) -> SessionContext {
        let ctx = match mode {
            Mode::Stock => &self.stock,
            Mode::Default => &self.default,
            Mode::Forced => &self.forced,
        };
        SessionContext::new_with_state(ctx.state())
    }
}
