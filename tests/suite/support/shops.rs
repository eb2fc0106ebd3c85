//! A star schema just large enough that an early aggregate pays with default options.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringViewArray};
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::SessionContext;

use super::Mode;
use super::answer::Answer;

pub const SALES: i64 = 100_000;
pub const SHOPS: i64 = 50;

pub const REVENUE: &str = "SELECT name, sum(amount) AS revenue, count(*) AS sold \
                           FROM sales JOIN shops ON shop = id GROUP BY name";

pub fn integers(values: impl Iterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

/// `sales(sale, shop, amount)`, spread evenly over this many shops.
pub fn sales(rows: i64, shops: i64) -> RecordBatch {
    let columns = [
        ("sale", integers(0..rows)),
        ("shop", integers((0..rows).map(|row| row % shops))),
        ("amount", integers((0..rows).map(|row| row % 7))),
    ];
    RecordBatch::try_from_iter(columns).expect("columns of one length")
}

/// `shops(id, name)`. Each name is long, and belongs to two shops.
pub fn shops(rows: i64) -> RecordBatch {
    let names = (0..rows).map(|row| format!("The corner shop on street number {}", row / 2));
    let names: ArrayRef = Arc::new(StringViewArray::from_iter_values(names));
    let columns = [("id", integers(0..rows)), ("name", names)];
    RecordBatch::try_from_iter(columns).expect("columns of one length")
}

/// The rows in batches of the usual size.
pub fn memory_table(rows: &RecordBatch) -> Arc<MemTable> {
    let batch = |start: usize| rows.slice(start, (rows.num_rows() - start).min(8192));
    let batches = (0..rows.num_rows()).step_by(8192).map(batch).collect();
    Arc::new(MemTable::try_new(rows.schema(), vec![batches]).expect("one schema"))
}

/// The rows as a Parquet file with several row groups.
pub fn parquet(rows: &RecordBatch) -> Result<Vec<u8>> {
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(30_000));
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties.build()))?;
    writer.write(rows)?;
    Ok(writer.into_inner()?)
}

/// Registers `sales` and `shops` as memory tables.
pub fn register(ctx: &SessionContext) -> Result<()> {
    ctx.register_table("sales", memory_table(&sales(SALES, SHOPS)))?;
    ctx.register_table("shops", memory_table(&shops(SHOPS)))?;
    Ok(())
}

/// A session with `sales` and `shops` as memory tables.
pub async fn session(mode: Mode) -> Result<SessionContext> {
    let ctx = mode.session().await?;
    register(&ctx)?;
    Ok(ctx)
}

/// Stock's answer to a query over `sales` and `shops`.
pub async fn expected(sql: &str) -> Result<Answer> {
    Answer::of(&session(Mode::Stock).await?, sql).await
}
