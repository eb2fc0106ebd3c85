//! `eager`: stock DataFusion beside `datafusion-eager`, on your own files.

mod answer;
mod args;
mod compare;
mod demo;
mod engines;
mod error;
mod explain;
mod host;
mod queries;
mod run;
mod sql;
mod tables;
mod text;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;

use args::{Args, Command};
use error::{Error, Problems, Result};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The status that a shell reports for a process ended by `SIGPIPE`.
const CLOSED_PIPE: u8 = 141;

#[tokio::main]
async fn main() -> ExitCode {
    let mut problems = Problems::default();
    match dispatch(Args::parse().command, &mut problems).await {
        Ok(()) if problems.all().is_empty() => ExitCode::SUCCESS,
        Ok(()) => ExitCode::FAILURE,
        Err(Error::Output(error)) if error.kind() == ErrorKind::BrokenPipe => CLOSED_PIPE.into(),
        Err(error) => {
            problems.report(error);
            ExitCode::from(2)
        }
    }
}

async fn dispatch(command: Command, problems: &mut Problems) -> Result<()> {
    match command {
        Command::Demo(args) => demo::run(args, problems).await,
        Command::Compare(args) => {
            let scripts = sql::load(&args.input, problems);
            compare::run(scripts, &args.session, &args.method, &args.format, problems).await
        }
        Command::Run(args) => run::run(args, problems).await,
        Command::Explain(args) => explain::run(args, problems).await,
    }
}
