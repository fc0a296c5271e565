//! Files of settings, in JSON, YAML or TOML.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

use config::{FileFormat, Format as _};
use serde_json::Value as Json;
use spokewise_core::{Error, ErrorKind, Result, Settings as Members};
use spokewise_payload::{DEPTHS, json, text};

use crate::yaml::{self, Misread};

const MAX_BYTES: u64 = 256 << 20;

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

    /// Decides by the first `{`, `[table]`, `key =` or `key:` outside a comment.
    fn guess(text: &str) -> Self {
        let mut lines = text.lines().map(str::trim).filter(|line| !line.starts_with('#'));
        match lines.find_map(|line| line.chars().find(|sign| "{[=:".contains(*sign))) {
            Some('{') => Self::Json,
            Some('[' | '=') => Self::Toml,
            _ => Self::Yaml,
        }
    }

    /// Returns the document, and the scalars in it that could not be read as they were written.
    pub(crate) fn parse(self, text: &str) -> Result<(Json, Vec<Misread>)> {
        match self {
            Self::Json => Ok((json::tree(text, *DEPTHS.end())?, Vec::new())),
            Self::Yaml => yaml::parse(text),
            Self::Toml => Ok((parse_toml(text)?, Vec::new())),
        }
    }

    /// In YAML, `allow:` with its entries commented out would read as absent, and so allow
    /// everything. This looks into as many levels of `tables`.
    pub(crate) fn check_blanks(self, value: &Json, tables: usize) -> Result<()> {
        match value {
            Json::Object(members) if tables > 0 => members.iter().try_for_each(|(key, member)| {
                self.check_blanks(member, tables - 1).map_err(|error| error.at(key))
            }),
            Json::Array(items) if tables > 0 => {
                items.iter().try_for_each(|member| self.check_blanks(member, tables))
            }
            Json::Null if self == Self::Yaml => {
                Err(Error::invalid("has no value; give it one, or leave the key out"))
            }
            _ => Ok(()),
        }
    }

    /// Only the session and its sides are checked. Deeper, as in a twin, a null may be intended.
    pub(crate) fn check_session(self, session: &Json) -> Result<()> {
        self.check_blanks(session, 2)
    }
}

fn parse_toml(text: &str) -> Result<Json> {
    // The parser keeps every token. Settings have one for every two or three bytes.
    if toml_parser::Source::new(text).lex().count() > 100_000 + text.len() / 3 * 2 {
        return Err(ErrorKind::TooLarge.because("it has too many items for its size; use JSON"));
    }
    let table = FileFormat::Toml.parse(None, text).map_err(|fault| {
        // The parser quotes the line, which may hold a secret.
        let is_quotation = |line: &&str| {
            line.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ').starts_with('|')
        };
        let fault = fault.to_string();
        let lines: Vec<_> = fault.lines().filter(|line| !is_quotation(line)).collect();
        Error::invalid(lines.join(": "))
    })?;
    config::Value::from(table).try_deserialize().map_err(|fault| Error::invalid(fault.to_string()))
}

/// Reads a file of settings or a session to its end.
pub fn read(input: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match input.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        true => Err(std::io::Error::other("it is larger than 256 MiB")),
        false => Ok(bytes),
    }
}

/// The text of a file, in whichever encoding and with whichever line ends it was saved.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let text = text::decode_document(bytes, None)?;
    Ok(if text.contains('\n') { text } else { text.replace('\r', "\n").into() })
}

/// Reads a file that holds one session.
pub fn session(bytes: &[u8], format: Option<Format>) -> Result<Members> {
    let text = decode(bytes)?;
    let format = format.unwrap_or_else(|| Format::guess(&text));
    let (session, misread) = format.parse(&text)?;
    if let Some(first) = misread.first() {
        return Err(first.beneath(0));
    }
    if session.is_object() {
        format.check_session(&session)?;
    }
    match session {
        Json::Object(members) if !members.is_empty() => Ok(members),
        _ => Err(Error::invalid("a session is an object with a consumer and a provider")),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(text: &str) -> Result<Json> {
        session(text.as_bytes(), None).map(Json::from)
    }

    #[test]
    fn the_format_is_recognised_from_the_text() {
        for text in [r#"{"a": {"b": 1}}"#, "# note: x\n[a]\nb = 1", "# x = 1\na:\n  b: 1"] {
            assert_eq!(read(text).unwrap(), json!({"a": {"b": 1}}), "{text}");
        }
    }

    #[test]
    fn a_blank_yaml_key_is_refused_except_deep_in_a_side() {
        assert!(read("allow:\n# - /a").unwrap_err().to_string().contains("allow: has no value"));
        assert!(read("provider:\n  url:").is_err());
        assert!(read("provider:\n  twins:\n    - speed:").is_ok());
    }

    #[test]
    fn a_yaml_number_that_would_be_rounded_is_refused() {
        let error = read("value: 18446744073709551615").unwrap_err();
        assert!(error.to_string().contains("would lose digits"));
    }

    #[test]
    fn a_toml_error_does_not_quote_the_line() {
        let error = read("token = s3cret").unwrap_err().to_string();
        assert!(error.contains("line 1") && !error.contains("s3cret"), "{error}");
    }

    #[test]
    fn a_repeated_json_key_is_refused() {
        assert!(read(r#"{"readOnly": true, "readOnly": false}"#).is_err());
    }
}
