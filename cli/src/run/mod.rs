//! `eager run`: the rows of each query, with the rules.

mod csv;
mod json;

use std::io::{self, Write};
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::arrow::util::display::FormatOptions;
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
use datafusion::common::DFSchema;
use datafusion::prelude::SessionContext;
use futures::{Stream, StreamExt, TryStreamExt};

use crate::args::{RowFormat, Run};
use crate::engines::{Engine, Engines};
use crate::error::{Error, Problems, Result, catch_panic, print};
use crate::queries::{self, Inspections};
use crate::sql;

pub async fn run(mut args: Run, problems: &mut Problems) -> Result<()> {
    let scripts = sql::load(&args.input, problems);
    // `SHOW` needs the information schema.
    let show = (
        "datafusion.catalog.information_schema".into(),
        "true".into(),
    );
    args.session.settings.insert(0, show);
    let mut engines = Engines::start(&args.session, problems).await?;
    let mut is_first = true;
    queries::for_each(
        &scripts,
        Inspections::Visit,
        &mut engines,
        problems,
        async |query, engines, problems| {
            let context = engines.context(Engine::Eager);
            match catch_panic(show_rows(context, &query.sql, args.format, &mut is_first)).await {
                Err(Error::Message(cause)) => problems.report(Error::at(&query.place, cause)),
                other => other?,
            }
            Ok(())
        },
    )
    .await
}

async fn show_rows(
    context: &SessionContext,
    sql: &str,
    format: RowFormat,
    is_first: &mut bool,
) -> Result<()> {
    let frame = context.sql(sql).await?;
    let names = names(frame.schema());
    let mut stream = frame.execute_stream().await?;
    // Nothing is printed for a query that fails before its first rows.
    let first = stream.try_next().await?;
    let schema = first.as_ref().map_or(stream.schema(), RecordBatch::schema);
    let schema = renamed(&schema, &names);
    let batches = futures::stream::iter(first.map(Ok))
        .chain(stream)
        .map(|batch| {
            let batch = batch?;
            let schema = renamed(&batch.schema(), &names);
            let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            Ok(RecordBatch::try_new_with_options(
                schema,
                batch.columns().to_vec(),
                &rows,
            )?)
        });

    if !std::mem::take(is_first) {
        print("")?;
    }
    match format {
        RowFormat::Table => print_table(schema, batches).await,
        RowFormat::Csv => csv::print(&schema, batches).await,
        RowFormat::Json => json::print(batches).await,
    }
}

/// The columns' names, with the table's in front where two would be the same, as in a join. A
/// JSON object cannot have a key twice.
fn names(schema: &DFSchema) -> Vec<String> {
    let name = |(table, field): (Option<_>, &Arc<Field>)| match table {
        Some(table) if schema.fields_with_unqualified_name(field.name()).len() > 1 => {
            format!("{table}.{}", field.name())
        }
        _ => field.name().clone(),
    };
    schema.iter().map(name).collect()
}

fn renamed(schema: &Schema, names: &[String]) -> SchemaRef {
    let fields = schema.fields().iter().zip(names);
    let fields = fields.map(|(field, name)| Field::clone(field).with_name(name));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

async fn print_table(
    schema: SchemaRef,
    batches: impl Stream<Item = Result<RecordBatch>>,
) -> Result<()> {
    let mut batches: Vec<_> = batches.try_collect().await?;
    let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
    // The names are printed even if there are no rows.
    batches.push(RecordBatch::new_empty(schema));
    let options = FormatOptions::new().with_null("NULL");
    print(pretty_format_batches_with_options(&batches, &options)?)?;
    print(format_args!(
        "{rows} row{}",
        if rows == 1 { "" } else { "s" }
    ))
}

fn write(bytes: &[u8]) -> Result<()> {
    io::stdout().write_all(bytes).map_err(Error::Output)
}
