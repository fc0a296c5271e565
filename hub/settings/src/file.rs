//! Files of settings, in JSON, YAML or TOML.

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

    /// Decides by the first `{`, `[table]`, `key =` or `key:` outside a comment.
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

    /// Converts a session to JSON as the API would get it, without the library's lenient conversions.
    pub fn session(self, session: Value) -> Result<Json> {
        // Only the session and its sides are checked. Deeper, as in a twin, a null may be intended.
        self.check_blanks(&session, 2)?;
        if self == Self::Yaml {
            check_digits(&session)?;
        }
        session.try_deserialize().map_err(|fault| Error::invalid(fault.to_string()))
    }

    fn check_blanks(self, value: &Value, tables: usize) -> Result<()> {
        match &value.kind {
            ValueKind::Table(members) if tables > 0 => {
                members.iter().try_for_each(|(key, member)| {
                    self.check_blanks(member, tables - 1).map_err(|error| error.at(key))
                })
            }
            ValueKind::Array(items) if tables > 0 => {
                items.iter().try_for_each(|member| self.check_blanks(member, tables))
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
            .try_for_each(|(key, member)| check_digits(member).map_err(|error| error.at(key))),
        ValueKind::Array(items) => items.iter().try_for_each(check_digits),
        ValueKind::Float(number) if (i64::MAX as f64..=u64::MAX as f64).contains(number) => {
            Err(Error::invalid("this number would lose digits; put it in quotes"))
        }
        _ => Ok(()),
    }
}

/// Reads a file that holds one session.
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
