//! Why a command failed, and the exit code that says so.

use std::process::ExitCode;

use spokewise_core::{Error, ErrorKind};

use super::text::counted;

pub const EXIT_CODES: &str = "Exit codes:
  0    Done
  1    Invalid input: a setting, session, model, map, path or value. Or the hub cannot start
  2    Bad usage, or a file that cannot be read or written
  3    Not found
  4    Denied, or not trusted
  5    Unreachable, not ready, or no answer in time. Nothing was changed
  6    A change was sent and not confirmed: it may or may not have happened
  7    It exists already, or is in use
  8    The device or the hub reports a fault, or a value is not good
  130  Interrupted
browse, read, write and watch give 1 for all but 0, 6 and arguments that cannot be parsed,
unless they are given --detailed-exit-codes.";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Exit {
    Invalid = 1,
    Usage = 2,
    NotFound = 3,
    Denied = 4,
    Unreachable = 5,
    Unconfirmed = 6,
    Conflict = 7,
    Fault = 8,
    Interrupted = 130,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        (exit as u8).into()
    }
}

impl From<ErrorKind> for Exit {
    fn from(kind: ErrorKind) -> Self {
        use ErrorKind::*;
        match kind {
            Invalid | Unsupported | NotAcceptable | TooLarge | UnsupportedMedia => Self::Invalid,
            NotFound => Self::NotFound,
            Unauthenticated | Denied => Self::Denied,
            Overloaded | Unavailable | Timeout => Self::Unreachable,
            Unconfirmed => Self::Unconfirmed,
            Conflict => Self::Conflict,
            Failed | Internal => Self::Fault,
        }
    }
}

pub type Done<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub struct Failure {
    pub exit: Exit,
    pub error: Error,
}

impl Failure {
    pub fn usage(detail: impl Into<String>) -> Self {
        Self { exit: Exit::Usage, error: Error::invalid(detail) }
    }

    pub fn unreadable(file: &std::path::Path, fault: impl std::fmt::Display) -> Self {
        Self::usage(format!("cannot read {}: {fault}", file.display()))
    }

    /// Invalid input with several faults, each given with its place.
    pub fn of_faults(subject: &str, faults: impl Iterator<Item = (String, Error)>) -> Self {
        let parts = faults.enumerate();
        let parts =
            parts.map(|(index, (name, error))| spokewise_core::Failure { index, name, error });
        let failures: Vec<_> = parts.collect();
        let detail = format!("{subject} has {}", counted(failures.len(), "fault"));
        Error { failures, ..Error::invalid(detail) }.into()
    }

    pub fn interrupted() -> Self {
        Self { exit: Exit::Interrupted, error: ErrorKind::Unavailable.because("interrupted") }
    }

    pub fn cannot_start(cause: anyhow::Error) -> Self {
        Self { exit: Exit::Invalid, ..cause.into() }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        // A script must not repeat a change if any part of it may have been made.
        let is_in_doubt =
            error.failures.iter().any(|part| part.error.kind == ErrorKind::Unconfirmed);
        Self { exit: if is_in_doubt { Exit::Unconfirmed } else { error.kind.into() }, error }
    }
}

impl From<anyhow::Error> for Failure {
    fn from(cause: anyhow::Error) -> Self {
        let detail = format!("{cause:#}");
        match cause.downcast_ref::<Error>() {
            Some(error) => error.kind.because(detail).into(),
            None if cause.is::<std::io::Error>() => Self::usage(detail),
            None => Error::invalid(detail).into(),
        }
    }
}

pub fn read_file(file: &std::path::Path) -> Done<Vec<u8>> {
    std::fs::read(file).map_err(|fault| Failure::unreadable(file, fault))
}
