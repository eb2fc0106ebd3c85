//! Errors, each told in one line.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::task::Poll;

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;

/// Some of DataFusion's messages quote a whole plan; the cause comes first.
const LONGEST_MESSAGE: usize = 400;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Error {
    Message(String),
    /// Standard output could not be written.
    Output(io::Error),
}

impl Error {
    pub fn new(message: impl Display) -> Self {
        Self::Message(message.to_string())
    }

    /// An error that names what it is about: a file, a statement or an option.
    pub fn at(subject: impl Display, cause: impl Display) -> Self {
        Self::Message(format!("{subject}: {cause}"))
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Message(message) => f.write_str(message),
            Self::Output(error) => write!(f, "cannot write the output: {error}"),
        }
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        let text = match error.find_root() {
            DataFusionError::SQL(cause, _) => cause.to_string(),
            _ => error.strip_backtrace().replace("\ncaused by\n", ": "),
        };
        Self::Message(abbreviate(&text, LONGEST_MESSAGE))
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

/// `text` on one line, cut after `longest` characters.
pub fn abbreviate(text: &str, longest: usize) -> String {
    let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    match line.char_indices().nth(longest) {
        Some((end, _)) => format!("{}...", &line[..end]),
        None => line,
    }
}

/// Writes to standard output. Unlike `print!`, it does not panic when the reader has gone.
pub fn print(text: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{text}").map_err(Error::Output)
}

/// Writes a remark to standard error.
pub fn note(text: impl Display) {
    // With standard error gone there is nowhere left to complain.
    let _ = writeln!(io::stderr(), "{text}");
}

/// Turns a panic into an error, so that it costs one query and not the whole run.
pub async fn catch_panic<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut work = pin!(work);
    std::future::poll_fn(|context| {
        catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context)))
            .unwrap_or_else(|_| Poll::Ready(Err(Error::new("the engine panicked"))))
    })
    .await
}

/// What went wrong without stopping the run. Any problem makes the exit status non-zero.
#[derive(Default)]
pub struct Problems(Vec<String>);

impl Problems {
    pub fn report(&mut self, error: Error) {
        note(format_args!("error: {error}"));
        self.0.push(error.to_string());
    }

    pub fn all(&self) -> &[String] {
        &self.0
    }
}
