//! Runs DataFusion's own sqllogictest files with the rules forced.
//!
//! Each record that passes on stock must pass with the rules, apart from plan text, option
//! listings, row order that SQL leaves open, and the records in `exceptions.txt`.
//!
//! ```text
//! cargo test --workspace --test upstream -- [PART_OF_A_FILE_NAME]...
//! ```

mod engine;
mod exceptions;
mod file;
mod package;

use std::error::Error;
use std::process::ExitCode;
use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use exceptions::Exceptions;
use file::Report;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// Some files nest expressions deeply, and unoptimized builds have large stack frames.
const STACK_BYTES: usize = 64 << 20;

fn main() -> ExitCode {
    let filters: Vec<_> = std::env::args().skip(1).collect();
    match run(&filters) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Runs the files that match a filter, or all without one, and tells whether they pass.
fn run(filters: &[String]) -> Result<bool> {
    let exceptions = Exceptions::parse(include_str!("../exceptions.txt"))?;
    let scratch = tempfile::tempdir()?;
    // The files name their data by relative paths.
    std::env::set_current_dir(package::copy_into(scratch.path())?)?;

    let mut names = package::test_files()?;
    names.retain(|name| filters.is_empty() || filters.iter().any(|part| name.contains(part)));
    if names.is_empty() {
        return Err(format!("no file name contains any of {filters:?}").into());
    }
    let mut total = run_files(&names, &exceptions)?;
    for entry in exceptions.unused() {
        if filters.is_empty() || total.files.contains(entry.file()) {
            println!("FAILED exceptions.txt: {} is stale", entry.place);
            total.failures.push(entry.place.clone());
        }
    }
    println!(
        "{} rewritten by a rule, {} fail on stock too, {} listed as exceptions",
        total.rewritten, total.failing_on_stock, total.excepted
    );
    println!("{} passed, {} failed", total.passed, total.failures.len());
    Ok(total.failures.is_empty())
}

/// Runs the files on every core, and prints each report as it is ready.
fn run_files(names: &[String], exceptions: &Exceptions) -> Result<Report> {
    let queue = Mutex::new(names.iter());
    let next = || queue.lock().ok()?.next();
    let work = || {
        let mut total = Report::default();
        while let Some(name) = next() {
            let start = Instant::now();
            let report = file::run(name, exceptions).map_err(|e| format!("{name}: {e}"))?;
            for failure in &report.failures {
                println!("FAILED {failure}\n");
            }
            let seconds = start.elapsed().as_secs_f64();
            println!("{name}: {} passed in {seconds:.1} s", report.passed);
            total.add(report);
        }
        Result::Ok(total)
    };
    thread::scope(|scope| {
        let spawn = |_| {
            let thread = thread::Builder::new().stack_size(STACK_BYTES);
            thread.spawn_scoped(scope, work)
        };
        let workers: Vec<_> = (0..thread::available_parallelism()?.get())
            .map(spawn)
            .collect();
        let mut total = Report::default();
        for worker in workers {
            total.add(worker?.join().map_err(|_| "a worker panicked")??);
        }
        Ok(total)
    })
}
