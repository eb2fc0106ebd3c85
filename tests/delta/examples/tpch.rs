//! Times queries on Delta tables under Delta's planner, on stock DataFusion and with the rules.
//!
//! ```sh
//! cargo run --release -p datafusion-eager-delta-tests --example tpch -- PARQUET_DIR QUERY_DIR [RUNS]
//! ```
//!
//! Each `.parquet` file is first written to a Delta table in a temporary folder.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use datafusion::prelude::{ParquetReadOptions, SessionConfig, SessionContext};
use datafusion_eager_delta_tests::{Engines, Error, open};
use deltalake_core::DeltaTable;
use deltalake_core::delta_datafusion::create_session;

#[allow(dead_code)]
#[path = "../../suite/support/answer.rs"]
mod answer;

use answer::Answer;

/// The allocator of the `eager` command, so that the times compare.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const USAGE: &str = "usage: tpch PARQUET_DIR QUERY_DIR [RUNS]";
const DEFAULT_RUNS: usize = 5;

#[tokio::main]
async fn main() -> Result<(), Error> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let (data, queries, runs) = match &args[..] {
        [data, queries] => (data, queries, DEFAULT_RUNS),
        [data, queries, runs] => (data, queries, runs.parse().map_err(|_| USAGE)?),
        _ => return Err(USAGE.into()),
    };
    let (tables, queries) = (files(data, "parquet")?, files(queries, "sql")?);
    let (engines, folder) = (Engines::new()?, tempfile::tempdir()?);
    for (name, file) in tables {
        let table = convert(&file, &folder.path().join(&name)).await?;
        engines.register(&name, &table).await?;
    }

    println!(
        "{:<24}{:>10}{:>10}{:>10}",
        "query", "stock ms", "eager ms", "speed-up"
    );
    let (mut stock_total, mut eager_total) = (0.0, 0.0);
    for (name, file) in queries {
        let sql = std::fs::read_to_string(file)?;
        let compared = compare(&engines, &sql, runs.max(1)).await;
        let (stock, eager) = compared.map_err(|error| format!("{name}: {error}"))?;
        print_line(&name, stock, eager);
        stock_total += stock;
        eager_total += eager;
    }
    print_line("total", stock_total, eager_total);
    Ok(())
}

/// The stem and the path of each file in `folder` that has this extension, by name.
fn files(folder: &str, extension: &str) -> Result<Vec<(String, PathBuf)>, Error> {
    let mut files = vec![];
    for entry in std::fs::read_dir(folder).map_err(|error| format!("{folder}: {error}"))? {
        let path = entry?.path();
        if path.extension().is_some_and(|own| own == extension)
            && let Some(stem) = path.file_stem()
        {
            files.push((stem.to_string_lossy().into_owned(), path));
        }
    }
    files.sort();
    match files.is_empty() {
        true => Err(format!("{folder} holds no .{extension} file").into()),
        false => Ok(files),
    }
}

async fn convert(file: &Path, folder: &Path) -> Result<DeltaTable, Error> {
    // One partition keeps the rows in their order.
    let config = SessionConfig::new().with_target_partitions(1);
    let reader = SessionContext::new_with_config(config);
    let path = file.to_str().ok_or("a path is not valid Unicode")?;
    let rows = reader.read_parquet(path, ParquetReadOptions::default());
    let mut state = create_session().state();
    state.config_mut().options_mut().execution.target_partitions = 1;
    let write = open(folder).await?.write([]);
    let write = write.with_input_plan(rows.await?.into_unoptimized_plan());
    Ok(write.with_session_state(Arc::new(state)).await?)
}

/// The median milliseconds of each engine, which take turns after one untimed run.
async fn compare(engines: &Engines, sql: &str, runs: usize) -> Result<(f64, f64), Error> {
    let expected = Answer::of(&engines.stock, sql).await?;
    let found = Answer::of(&engines.eager, sql).await?;
    if expected.difference(&found).is_some() {
        return Err(format!("expected {expected}\nbut got {found}").into());
    }
    let mut times = [vec![], vec![]];
    for _ in 0..runs {
        for (ctx, times) in [&engines.stock, &engines.eager].into_iter().zip(&mut times) {
            let start = Instant::now();
            ctx.sql(sql).await?.collect().await?;
            times.push(start.elapsed().as_secs_f64() * 1e3);
        }
    }
    let median = |mut times: Vec<f64>| {
        times.sort_by(f64::total_cmp);
        (times[runs / 2] + times[(runs - 1) / 2]) / 2.0
    };
    Ok(times.map(median).into())
}

fn print_line(name: &str, stock: f64, eager: f64) {
    println!(
        "{name:<24}{stock:>10.1}{eager:>10.1}{:>9.2}x",
        stock / eager
    );
}
