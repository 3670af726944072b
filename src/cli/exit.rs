//! Exit codes.

use std::io;
use std::process::ExitCode;

use crate::code::CodeError;
use crate::config::ConfigError;
use crate::http::ProblemBody;

pub const HELP: &str = "Exit codes:
  0  done                       4  the data is too damaged, or a repair is incomplete
  1  any other failure          5  a token is missing or wrong
  2  bad arguments or settings  6  the server is unreachable, busy, full or not ready
  3  no such message or symbol";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Failed = 1,
    Usage = 2,
    NotFound = 3,
    Damaged = 4,
    Denied = 5,
    Unavailable = 6,
}

/// An error that knows its exit code.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub exit: Exit,
    message: String,
    /// For a refused read, what it cost.
    pub queries: Option<usize>,
}

impl Failure {
    pub fn new(exit: Exit, message: impl Into<String>) -> Self {
        Self { exit, message: message.into(), queries: None }
    }

    /// Adds the root of another error, leaving out the layers above it.
    pub fn because(self, cause: impl Into<anyhow::Error>) -> anyhow::Error {
        anyhow::anyhow!("{}", cause.into().root_cause()).context(self)
    }
}

impl From<ProblemBody> for Failure {
    fn from(ProblemBody { status, code, detail, queries, .. }: ProblemBody) -> Self {
        let exit = match status {
            _ if code == "undecodable" => Exit::Damaged,
            400 | 413 | 416 => Exit::Usage,
            401 | 403 => Exit::Denied,
            404 => Exit::NotFound,
            503 | 507 => Exit::Unavailable,
            _ => Exit::Failed,
        };
        let hint = if status == 401 { ". Give --token, or the server's --data-dir" } else { "" };
        Self { exit, message: format!("{detail}{hint}"), queries }
    }
}

pub fn report(error: &anyhow::Error) -> ExitCode {
    // A reader such as `head` has all that it wants.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    _ = io::Write::write_all(&mut io::stderr(), format!("error: {error:#}\n").as_bytes());
    let exit = match error.downcast_ref::<Failure>() {
        Some(failure) => failure.exit,
        None if error.is::<ConfigError>() || error.is::<CodeError>() => Exit::Usage,
        None => Exit::Failed,
    };
    ExitCode::from(exit as u8)
}
