//! Results go to standard output, and all else to standard error, as text or as JSON.
//!
//! Control characters are escaped, and the reader may close the pipe at any time.

use std::fmt::Display;
use std::io::{ErrorKind::BrokenPipe, Write};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;
use spokewise_payload::{document, json};

use super::failure::{Done, Failure};
use super::progress::{Progress, When};
use super::text::{on_one_line, printable, printable_json};

pub struct Output {
    pub is_json: bool,
    pub progress: Progress,
    is_closed: AtomicBool,
}

impl Output {
    pub fn new(is_json: bool, progress: When) -> Self {
        Self { is_json, progress: Progress::new(progress, is_json), is_closed: false.into() }
    }

    /// Whether a reader such as `head` has closed the pipe. That does not change the exit code.
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    pub fn text(&self, text: &str) -> Done {
        self.print(&printable(text))
    }

    /// `document` must display as JSON.
    pub fn json(&self, document: impl Display) -> Done {
        self.print(&printable_json(&document.to_string()))
    }

    pub fn report(&self, document: &serde_json::Value, text: &str) -> Done {
        if self.is_json { self.json(document) } else { self.text(text) }
    }

    /// Prints a file's content, without escaping it.
    pub fn document(&self, content: &str) -> Done {
        self.print(content.trim_end())
    }

    /// Prints nothing with `--json`, where the result has the same information.
    pub fn remark(&self, text: &str) {
        if !self.is_json {
            self.print_to_stderr(&printable(text));
        }
    }

    pub fn warn(&self, warning: &str) {
        match self.is_json {
            true => self.print_to_stderr(&printable_json(&json!({"warning": warning}).to_string())),
            false => self.print_to_stderr(&format!("warning: {}", on_one_line(warning))),
        }
    }

    pub fn fail(&self, failure: &Failure) -> ExitCode {
        for part in &failure.error.failures {
            self.remark(&on_one_line(&format!("{}: {}", part.name, part.error)));
        }
        match self.is_json {
            true => self.print_to_stderr(&printable_json(&json::encode(&document::problem(
                &failure.error,
            )))),
            false => self
                .print_to_stderr(&format!("spokewise: {}", printable(&failure.error.to_string()))),
        }
        failure.exit.into()
    }

    fn print(&self, line: &str) -> Done {
        self.progress.erase();
        match writeln!(std::io::stdout(), "{line}") {
            Err(fault) if fault.kind() == BrokenPipe => self.is_closed.store(true, Relaxed),
            Err(fault) => Err(Failure::usage(format!("the output cannot be written: {fault}")))?,
            Ok(()) => {}
        }
        Ok(())
    }

    fn print_to_stderr(&self, line: &str) {
        self.progress.erase();
        // There is nowhere left to say that this failed.
        let _ = writeln!(std::io::stderr(), "{line}");
    }
}
