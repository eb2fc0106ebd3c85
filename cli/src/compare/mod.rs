//! `eager compare`: times each query on both engines, and checks the answers.

mod measure;
mod outcome;
mod table;

use serde_json::json;

use crate::answer::{Agreement, Oracle};
use crate::args::{Format, Method, Session};
use crate::engines::{Engine, Engines};
use crate::error::{Error, Problems, Result, catch_panic, note, print};
use crate::queries::{self, Inspections, Query};
use crate::sql::Script;
use measure::Contender;
use outcome::{Outcome, Summary, Verdict};
use table::Table;

pub async fn run(
    scripts: Vec<Script>,
    session: &Session,
    method: &Method,
    format: &Format,
    problems: &mut Problems,
) -> Result<()> {
    let mut engines = Engines::start(session, problems).await?;
    if cfg!(debug_assertions) && !format.json {
        note("note: this is a debug build; use --release for times that mean something");
    }

    let table = (!format.json).then(|| Table::new(&scripts, format.memory));
    let mut outcomes = Vec::new();
    queries::for_each(
        &scripts,
        Inspections::Skip,
        &mut engines,
        problems,
        async |query, engines, problems| {
            let outcome = compare(query, engines, method).await;
            if let Some(table) = &table {
                if outcomes.is_empty() {
                    print(table.header())?;
                }
                print(table.row(&outcome))?;
            }
            report(&outcome, problems);
            outcomes.push(outcome);
            Ok(())
        },
    )
    .await?;

    let summary = Summary::of(&outcomes);
    match table {
        Some(table) => summary.map_or(Ok(()), |summary| print(table.footer(&summary))),
        None => {
            let document = json!({
                "datafusion": datafusion::DATAFUSION_VERSION,
                "eager": env!("CARGO_PKG_VERSION"),
                "debug_build": cfg!(debug_assertions),
                "partitions": engines.context(Engine::Stock).copied_config().target_partitions(),
                "in_memory": session.in_memory,
                "opaque": session.opaque,
                "host_planner": session.host_planner,
                "settings": session.settings,
                "method": method,
                "queries": outcomes,
                "summary": summary,
                "errors": problems.all(),
            });
            print(format_args!("{document:#}"))
        }
    }
}

async fn compare(query: Query, engines: &Engines, method: &Method) -> Outcome {
    let mut stock = Contender::new(Engine::Stock, &query.sql);
    let mut eager = Contender::new(Engine::Eager, &query.sql);
    let mut reference = query
        .reference
        .as_deref()
        .map(|sql| Contender::new(Engine::Stock, sql));
    if method.skip_stock && reference.is_some() {
        stock.skip();
    }

    // Taking turns spreads any drift in the machine's speed over all the contenders.
    for _ in 0..=method.runs {
        for contender in [&mut stock, &mut eager].into_iter().chain(&mut reference) {
            contender.run(engines, method).await;
        }
    }

    let judged = catch_panic(async {
        let (verdict, detail) = judge(&stock, &eager, reference.as_ref(), engines).await?;
        let frame = engines.context(Engine::Eager).sql(&query.sql).await?;
        Ok((
            verdict,
            detail,
            datafusion_eager::explain(&frame).await?.fired(),
        ))
    });
    let (verdict, detail, fired) = judged
        .await
        .unwrap_or_else(|error| (Verdict::Failed, Some(error.to_string()), Vec::new()));

    Outcome {
        rows: eager.answer().map(|answer| answer.row_count()),
        stock: stock.finish(),
        eager: eager.finish(),
        reference: reference.map(Contender::finish),
        name: query.name,
        place: query.place,
        sql: query.sql,
        fired,
        verdict,
        detail,
    }
}

async fn judge(
    stock: &Contender<'_>,
    eager: &Contender<'_>,
    reference: Option<&Contender<'_>>,
    engines: &Engines,
) -> Result<(Verdict, Option<String>)> {
    match (stock.error(), eager.error()) {
        (Some(_), Some(error)) => return Err(Error::new(error)),
        (None, Some(error)) => return Err(Error::at("fails only with the rules", error)),
        (_, None) => {}
    }
    let Some(actual) = eager.answer() else {
        return Ok((Verdict::Planned, None));
    };

    let context = engines.context(Engine::Stock);
    let agreement = if let Some(answer) = stock.answer() {
        Oracle {
            context,
            sql: stock.sql,
            answer,
        }
        .check(actual)
        .await?
    } else if let Some(reference) = reference
        && let Some(answer) = reference.answer()
    {
        Oracle {
            context,
            sql: reference.sql,
            answer,
        }
        .check_rows(actual)
        .await?
    } else {
        Agreement::Unknown("stock refuses the query, and no reference answers it".into())
    };
    Ok(match agreement {
        Agreement::Same => (Verdict::Agree, None),
        Agreement::Different(how) => (Verdict::Differ, Some(how)),
        Agreement::Unknown(why) => (Verdict::Unchecked, Some(why)),
    })
}

fn report(outcome: &Outcome, problems: &mut Problems) {
    let place = &outcome.place;
    let detail = outcome.detail.as_deref().unwrap_or_default();
    match outcome.verdict {
        Verdict::Agree | Verdict::Planned => {}
        Verdict::Unchecked => note(format_args!("note: {place}: answer not checked: {detail}")),
        Verdict::Differ => {
            problems.report(Error::at(place, format_args!("answers differ: {detail}")))
        }
        Verdict::Failed => problems.report(Error::at(place, detail)),
    }
    if let Some(Err(error)) = outcome.reference.as_ref().map(outcome::Measured::timing) {
        problems.report(Error::at(format_args!("{place}: its reference"), error));
    }
}
