//! `eager explain`: the plan before and after the rules, and their reasons.

use datafusion::arrow::array::AsArray;
use datafusion::physical_plan::displayable;
use datafusion::prelude::SessionContext;

use crate::args::Explain;
use crate::engines::{Engine, Engines};
use crate::error::{Error, Problems, Result, catch_panic, print};
use crate::queries::{self, Inspections, Query};
use crate::sql;

pub async fn run(args: Explain, problems: &mut Problems) -> Result<()> {
    let scripts = sql::load(&args.input, problems);
    let mut engines = Engines::start(&args.session, problems).await?;
    queries::for_each(
        &scripts,
        Inspections::Skip,
        &mut engines,
        problems,
        async |query, engines, problems| {
            match catch_panic(explain(&query, engines, &args)).await {
                Err(Error::Message(cause)) => problems.report(Error::at(&query.place, cause)),
                other => other?,
            }
            Ok(())
        },
    )
    .await
}

async fn explain(query: &Query, engines: &Engines, args: &Explain) -> Result<()> {
    let (stock, eager) = (
        engines.context(Engine::Stock),
        engines.context(Engine::Eager),
    );
    let sql = &query.sql;
    let refused = |error| format!("stock DataFusion refuses this query: {error}");

    print(format_args!("== {} ==\n", query.name))?;
    let before = catch_panic(logical_plan(stock, sql)).await;
    section("Before", &before.unwrap_or_else(refused))?;
    let explanation = datafusion_eager::explain(&eager.sql(sql).await?).await?;
    section("After", &explanation.plan().display_indent().to_string())?;
    section("Why", &explanation.to_string())?;

    if args.physical {
        let before = catch_panic(physical_plan(stock, sql)).await;
        section("Physical plan before", &before.unwrap_or_else(refused))?;
        section("Physical plan after", &physical_plan(eager, sql).await?)?;
    }
    if args.analyze {
        section("As run with the rules", &analyzed_plan(eager, sql).await?)?;
    }
    Ok(())
}

fn section(title: &str, body: &str) -> Result<()> {
    print(format_args!(
        "{title}:\n  {}\n",
        body.trim_end().replace('\n', "\n  ")
    ))
}

async fn logical_plan(context: &SessionContext, sql: &str) -> Result<String> {
    let plan = context.sql(sql).await?.into_optimized_plan()?;
    Ok(plan.display_indent().to_string())
}

async fn physical_plan(context: &SessionContext, sql: &str) -> Result<String> {
    let plan = context.sql(sql).await?.create_physical_plan().await?;
    Ok(displayable(plan.as_ref()).indent(false).to_string())
}

async fn analyzed_plan(context: &SessionContext, sql: &str) -> Result<String> {
    let batches = context
        .sql(sql)
        .await?
        .explain(false, true)?
        .collect()
        .await?;
    let plans = batches
        .iter()
        .filter_map(|batch| batch.column_by_name("plan")?.as_string_opt::<i32>());
    Ok(plans.flatten().flatten().collect())
}
