//! SQLite databases in memory, as sources of datafusion-federation.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, new_empty_array};
use datafusion::arrow::compute::{cast, concat};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, ScalarValue, TableReference, exec_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::PhysicalExpr;
use datafusion::physical_plan::memory::MemoryStream;
use datafusion::sql::unparser::dialect::{Dialect, SqliteDialect};
use datafusion_federation::FederatedTableProviderAdaptor;
use datafusion_federation::sql::{SQLExecutor, SQLFederationProvider, SQLTableSource};
use rusqlite::Connection;
use rusqlite::types::Value;

use crate::Error;

/// One database. Federation takes each for a source of its own.
#[derive(Clone)]
pub struct Sqlite {
    id: usize,
    connection: Arc<Mutex<Connection>>,
}

impl Sqlite {
    /// A new database, on which `statements` have been run.
    pub fn with(statements: &str) -> Result<Self, Error> {
        static NEXT_ID: AtomicUsize = AtomicUsize::new(0);
        let connection = Connection::open_in_memory()?;
        connection.execute_batch(statements)?;
        Ok(Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            connection: Arc::new(Mutex::new(connection)),
        })
    }

    /// The database's table `name`, as a federated table.
    pub async fn table(&self, name: &str) -> Result<Arc<dyn TableProvider>, Error> {
        let schema = self.get_table_schema(name).await?;
        let provider = Arc::new(SQLFederationProvider::new(Arc::new(self.clone())));
        let name = TableReference::bare(name).into();
        let source = Arc::new(SQLTableSource::new_with_schema(provider, name, schema));
        Ok(Arc::new(FederatedTableProviderAdaptor::new(source)))
    }

    fn rows(&self, sql: &str) -> Result<Vec<Vec<Value>>> {
        let connection = self.connection.lock();
        let connection = connection.map_err(|error| exec_datafusion_err!("{error}"))?;
        let rows = connection.prepare(sql).and_then(|mut statement| {
            let width = statement.column_count();
            let rows = statement.query_map([], |row| (0..width).map(|i| row.get(i)).collect());
            rows?.collect()
        });
        rows.map_err(|error| exec_datafusion_err!("{error} in {sql}"))
    }
}

/// The Arrow type for the first word of a `declared` type. SQLite takes a column's affinity
/// from all the words, so a `LONG TEXT` column has integers that are stored as text.
fn arrow_type(declared: &str) -> DataType {
    match declared.split(' ').next().unwrap_or(declared) {
        "BIGINT" | "INTEGER" | "LONG" => DataType::Int64,
        "INT" => DataType::Int32,
        "REAL" => DataType::Float64,
        "DECIMAL" => DataType::Decimal128(20, 2),
        "BOOLEAN" => DataType::Boolean,
        "DATE" => DataType::Date32,
        "TIMESTAMP" => DataType::Timestamp(TimeUnit::Nanosecond, None),
        _ => DataType::Utf8,
    }
}

/// The `values` cast as federation casts them, which gives NULL for those that do not fit.
fn column<'a>(values: impl Iterator<Item = &'a Value>, to: &DataType) -> Result<ArrayRef> {
    let mut cells = vec![new_empty_array(to)];
    for value in values {
        let value = match value.clone() {
            Value::Null => ScalarValue::Null,
            Value::Integer(number) => number.into(),
            Value::Real(number) => number.into(),
            Value::Text(text) => text.into(),
            Value::Blob(bytes) => ScalarValue::Binary(Some(bytes)),
        };
        cells.push(cast(&value.to_array()?, to)?);
    }
    Ok(concat(
        &cells.iter().map(AsRef::as_ref).collect::<Vec<_>>(),
    )?)
}

#[async_trait]
impl SQLExecutor for Sqlite {
    fn name(&self) -> &str {
        "sqlite"
    }

    fn compute_context(&self) -> Option<String> {
        Some(self.id.to_string())
    }

    fn dialect(&self) -> Arc<dyn Dialect> {
        Arc::new(SqliteDialect {})
    }

    fn execute(
        &self,
        query: &str,
        schema: SchemaRef,
        _: &[Arc<dyn PhysicalExpr>],
    ) -> Result<SendableRecordBatchStream> {
        let rows = self.rows(query)?;
        let columns = (schema.fields().iter().enumerate())
            .map(|(i, field)| column(rows.iter().map(|row| &row[i]), field.data_type()));
        let batch = RecordBatch::try_new(Arc::clone(&schema), columns.collect::<Result<_>>()?)?;
        Ok(Box::pin(MemoryStream::try_new(vec![batch], schema, None)?))
    }

    async fn table_names(&self) -> Result<Vec<String>> {
        datafusion::common::not_impl_err!("listing the tables of SQLite")
    }

    async fn get_table_schema(&self, table: &str) -> Result<SchemaRef> {
        let sql = format!(r#"SELECT name, type, "notnull" FROM pragma_table_info('{table}')"#);
        let field = |row: Vec<Value>| match &row[..] {
            [
                Value::Text(name),
                Value::Text(declared),
                Value::Integer(required),
            ] => Ok(Field::new(name, arrow_type(declared), *required == 0)),
            _ => Err(exec_datafusion_err!("{row:?} describes no column")),
        };
        let fields = self.rows(&sql)?.into_iter().map(field);
        Ok(Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?)))
    }
}
