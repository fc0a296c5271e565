//! Results go to standard output, and all else to standard error, as text or as JSON.
//!
//! Nothing from a device or a file can steer the terminal, and a reader may leave at any time.

use std::fmt::Display;
use std::io::{ErrorKind::BrokenPipe, Write};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;
use spokewise_payload::{document, json};

use super::arguments::When;
use super::failure::{Done, Failure};
use super::progress::Progress;

pub struct Output {
    pub is_json: bool,
    pub progress: Progress,
    is_unread: AtomicBool,
}

impl Output {
    pub fn new(is_json: bool, progress: When) -> Self {
        Self { is_json, progress: Progress::new(progress, is_json), is_unread: false.into() }
    }

    /// Whether a reader such as `head` has left. That is no failure, and hides none.
    pub fn is_unread(&self) -> bool {
        self.is_unread.load(Relaxed)
    }

    pub fn text(&self, text: &str) -> Done {
        self.print(&shown(text))
    }

    /// `document` must display as JSON.
    pub fn json(&self, document: impl Display) -> Done {
        self.print(&harmless_json(&document.to_string()))
    }

    pub fn report(&self, document: &serde_json::Value, text: &str) -> Done {
        if self.is_json { self.json(document) } else { self.text(text) }
    }

    /// A file's content, which must stay as it is.
    pub fn document(&self, content: &str) -> Done {
        self.print(content.trim_end())
    }

    /// For a person alone. JSON has the same in its result.
    pub fn remark(&self, text: &str) {
        if !self.is_json {
            self.tell(&shown(text));
        }
    }

    pub fn warn(&self, warning: &str) {
        match self.is_json {
            true => self.tell(&harmless_json(&json!({"warning": warning}).to_string())),
            false => self.tell(&format!("warning: {}", on_one_line(warning))),
        }
    }

    pub fn fail(&self, failure: &Failure) -> ExitCode {
        for part in &failure.error.failures {
            self.remark(&on_one_line(&format!("{}: {}", part.name, part.error)));
        }
        match self.is_json {
            true => self.tell(&harmless_json(&json::encode(&document::problem(&failure.error)))),
            false => self.tell(&format!("spokewise: {}", shown(&failure.error.to_string()))),
        }
        failure.exit.into()
    }

    fn print(&self, line: &str) -> Done {
        self.progress.erase();
        match writeln!(std::io::stdout(), "{line}") {
            Err(fault) if fault.kind() == BrokenPipe => self.is_unread.store(true, Relaxed),
            Err(fault) => Err(Failure::usage(format!("the output cannot be written: {fault}")))?,
            Ok(()) => {}
        }
        Ok(())
    }

    fn tell(&self, line: &str) {
        self.progress.erase();
        // There is nowhere left to say that this failed.
        let _ = writeln!(std::io::stderr(), "{line}");
    }
}

fn escaped(text: &str, spell: impl Fn(char) -> Option<String>) -> String {
    text.chars().fold(String::with_capacity(text.len()), |mut all, letter| {
        match spell(letter) {
            Some(escape) => all.push_str(&escape),
            None => all.push(letter),
        }
        all
    })
}

fn shown(text: &str) -> String {
    escaped(text, |letter| {
        (letter.is_control() && !matches!(letter, '\n' | '\t'))
            .then(|| letter.escape_default().to_string())
    })
}

/// For a name in a row, which must neither start another row nor turn its own around.
pub fn on_one_line(text: &str) -> String {
    escaped(text, |letter| {
        let moves_text = matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        (letter.is_control() || moves_text).then(|| letter.escape_default().to_string())
    })
}

/// JSON need not escape DEL and the C1 controls, some of which start a terminal's commands.
pub fn harmless_json(json: &str) -> String {
    escaped(json, |letter| {
        matches!(letter, '\u{7f}'..='\u{9f}').then(|| format!("\\u{:04x}", u32::from(letter)))
    })
}

/// `1 fault`, `2 faults`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
