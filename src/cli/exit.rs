//! Exit codes.

use std::io;
use std::process::ExitCode;

use super::advice;
use super::output::complain;
use crate::catalog::CatalogError;
use crate::code::CodeError;
use crate::config::ConfigError;
use crate::http::ProblemBody;
use crate::service::Cause;

pub const HELP: &str = "Exit codes:
  0  done
  1  any other failure
  2  bad arguments or settings
  3  no such message, symbol or device
  4  the data is too damaged, a repair is incomplete, or an audit is uncertain
  5  a token is missing or wrong
  6  the server is unreachable, busy, full or not ready, or devices are away
  7  a salvaged file has holes";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Failed = 1,
    Usage = 2,
    NotFound = 3,
    Damaged = 4,
    Denied = 5,
    Unavailable = 6,
    Salvaged = 7,
}

/// An error that knows its exit code.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub exit: Exit,
    message: String,
    /// For a refusal, the server's status.
    pub status: Option<u16>,
    /// For a refused read, what it cost.
    pub queries: Option<usize>,
}

impl Failure {
    pub fn new(exit: Exit, message: impl Into<String>) -> Self {
        Self { exit, message: message.into(), status: None, queries: None }
    }

    /// Adds the root of another error, leaving out the layers above it.
    pub fn because(self, cause: impl Into<anyhow::Error>) -> anyhow::Error {
        anyhow::anyhow!("{}", cause.into().root_cause()).context(self)
    }
}

impl From<ProblemBody> for Failure {
    fn from(ProblemBody { status, code, detail, queries, cause, .. }: ProblemBody) -> Self {
        let exit = match status {
            _ if code == "undecodable" && cause != Some(Cause::DevicesAway) => Exit::Damaged,
            400 | 413 | 416 => Exit::Usage,
            401 | 403 => Exit::Denied,
            404 => Exit::NotFound,
            503 | 507 => Exit::Unavailable,
            _ => Exit::Failed,
        };
        Self { exit, message: advice::in_flags(&detail), status: Some(status), queries }
    }
}

pub fn report(error: &anyhow::Error) -> ExitCode {
    // A reader such as `head` has all that it wants.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    complain(&format!("error: {error:#}"));
    ExitCode::from(exit_of(error) as u8)
}

fn exit_of(error: &anyhow::Error) -> Exit {
    match error.downcast_ref::<Failure>() {
        Some(failure) => failure.exit,
        None if error.is::<ConfigError>() || error.is::<CodeError>() => Exit::Usage,
        None if error.downcast_ref().is_some_and(CatalogError::is_about_settings) => Exit::Usage,
        None => Exit::Failed,
    }
}

/// The failures of a command that works through many messages, and goes on after one has failed.
#[derive(Debug, Default)]
pub struct Tally {
    failures: u64,
    first: Option<Exit>,
}

impl Tally {
    /// Reports a failure that concerns this message alone. One that would meet all the rest is passed on.
    pub fn record<T>(
        &mut self,
        id: &impl std::fmt::Display,
        result: anyhow::Result<T>,
    ) -> anyhow::Result<Option<T>> {
        let error = match result {
            Ok(value) => return Ok(Some(value)),
            Err(error) => error.context(id.to_string()),
        };
        let exit = exit_of(&error);
        if matches!(exit, Exit::Denied | Exit::Unavailable) {
            return Err(error);
        }
        complain(&format!("error: {error:#}"));
        self.failures += 1;
        self.first.get_or_insert(exit);
        Ok(None)
    }

    /// Fails as the first failure did, if there was one. `summary` follows their number.
    pub fn finish(self, summary: &str) -> anyhow::Result<()> {
        self.first
            .map_or(Ok(()), |exit| Err(Failure::new(exit, format!("{} {summary}", self.failures)).into()))
    }
}
