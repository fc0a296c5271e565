//! Files of settings, as people save them.

use std::path::Path;

use config::{FileFormat, Format as _, Map, Value, ValueKind};
use serde_json::Value as Json;
use spokewise_core::{Error, Result, Settings as Members};
use spokewise_payload::{json, text};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Json,
    Yaml,
    Toml,
}

impl Format {
    pub fn of(file: &Path) -> Option<Self> {
        match file.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "toml" => Some(Self::Toml),
            "yaml" | "yml" => Some(Self::Yaml),
            "json" => Some(Self::Json),
            _ => None,
        }
    }

    /// By the first line that says anything: `{`, `[table]`, `key =` or `key:`.
    fn guess(text: &str) -> Self {
        let mut lines = text.lines().map(str::trim).filter(|line| !line.starts_with('#'));
        match lines.find_map(|line| line.chars().find(|sign| "{[=:".contains(*sign))) {
            Some('{') => Self::Json,
            Some('[' | '=') => Self::Toml,
            _ => Self::Yaml,
        }
    }

    pub fn parse(self, text: &str) -> Result<Map<String, Value>> {
        let format = match self {
            Self::Json => json::check(text).map(|()| FileFormat::Json)?,
            Self::Yaml => FileFormat::Yaml,
            Self::Toml => FileFormat::Toml,
        };
        format.parse(None, text).map_err(|fault| {
            // The TOML parser quotes the line, which may hold a secret.
            let is_quotation = |line: &&str| {
                line.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ').starts_with('|')
            };
            let fault = fault.to_string();
            let lines: Vec<_> = fault.lines().filter(|line| !is_quotation(line)).collect();
            Error::invalid(lines.join(": "))
        })
    }

    /// In YAML, `allow:` with its entries commented out would read as absent, and so allow everything.
    pub fn check_blank(self, value: &Value) -> Result<()> {
        match self == Self::Yaml && matches!(value.kind, ValueKind::Nil) {
            true => Err(Error::invalid("has no value; give it one, or leave the key out")),
            false => Ok(()),
        }
    }

    /// As the API would get it, without the library's lenient conversions.
    pub fn session(self, session: Value) -> Result<Json> {
        // Its own keys and its sides'. Deeper down, as in a twin, a null may be meant.
        self.check_blanks(&session, 2)?;
        if self == Self::Yaml {
            check_digits(&session)?;
        }
        session.try_deserialize().map_err(|fault| Error::invalid(fault.to_string()))
    }

    fn check_blanks(self, value: &Value, tables: usize) -> Result<()> {
        match &value.kind {
            ValueKind::Table(members) if tables > 0 => members.iter().try_for_each(|(key, own)| {
                self.check_blanks(own, tables - 1).map_err(|error| error.at(key))
            }),
            ValueKind::Array(items) if tables > 0 => {
                items.iter().try_for_each(|own| self.check_blanks(own, tables))
            }
            _ => self.check_blank(value),
        }
    }
}

/// The YAML parser reads an integer that needs all 64 bits as a float, and so rounds it.
fn check_digits(value: &Value) -> Result<()> {
    match &value.kind {
        ValueKind::Table(members) => members
            .iter()
            .try_for_each(|(key, own)| check_digits(own).map_err(|error| error.at(key))),
        ValueKind::Array(items) => items.iter().try_for_each(check_digits),
        ValueKind::Float(number) if (i64::MAX as f64..=u64::MAX as f64).contains(number) => {
            Err(Error::invalid("this number would lose digits; put it in quotes"))
        }
        _ => Ok(()),
    }
}

/// A file that holds one session.
pub fn session(bytes: &[u8], format: Option<Format>) -> Result<Members> {
    let text = text::decode_document(bytes, None)?;
    let format = format.unwrap_or_else(|| Format::guess(&text));
    let session = match format {
        Format::Json => json::check(&text).map(|()| serde_json::from_str(&text).ok())?,
        _ => Some(format.session(format.parse(&text)?.into())?),
    };
    match session {
        Some(Json::Object(members)) if !members.is_empty() => Ok(members),
        _ => Err(Error::invalid("a session is an object with a consumer and a provider")),
    }
}
