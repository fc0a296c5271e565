//! The configuration file, as people save it.

use std::path::Path;

use anyhow::{anyhow, bail, ensure};
use config::{Config, File, FileFormat, Format, Map, Value, ValueKind};
use spokewise_core::{excerpt, parse_settings};
use spokewise_payload::{json, text};

use crate::settings::Settings;

pub fn read(file: &Path) -> anyhow::Result<Config> {
    let format = match file
        .extension()
        .and_then(|ending| ending.to_str())
        .map(str::to_ascii_lowercase)
        .as_deref()
    {
        Some("toml") => FileFormat::Toml,
        Some("yaml" | "yml") => FileFormat::Yaml,
        Some("json") => FileFormat::Json,
        _ => bail!("the name must end in .toml, .yaml or .json"),
    };
    let text = text::decode_document(&std::fs::read(file)?, None)?.into_owned();
    if format == FileFormat::Json {
        json::check(&text)?;
    }
    let table = format.parse(None, &text).map_err(|fault| {
        // The TOML parser quotes the line, which may hold a secret.
        let is_quotation = |line: &&str| {
            line.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ').starts_with('|')
        };
        let fault = fault.to_string();
        anyhow!(
            "{}",
            fault.lines().filter(|line| !is_quotation(line)).collect::<Vec<_>>().join(": ")
        )
    })?;
    if format == FileFormat::Yaml {
        check_blanks(&table, "")?;
    }
    table.into_iter().try_for_each(|(key, value)| check_setting(key, value))?;
    Ok(Config::builder().add_source(File::from_str(&text, format)).build()?)
}

/// Text may spell any setting, as in a variable. No other kind may stand for another, though the
/// library would round 1.5, take 7 for true, and make the token `007` into `7`.
fn check_setting(key: String, value: Value) -> anyhow::Result<()> {
    // The library would follow it as a path, and allocate whatever an index asks for.
    ensure!(!key.contains(['.', '[']), "the key {} is unknown", excerpt(&key));
    let single = match value.kind {
        ValueKind::Nil | ValueKind::String(_) | ValueKind::Array(_) | ValueKind::Table(_) => {
            return Ok(());
        }
        ValueKind::Float(number) if number as i64 as f64 == number => (number as i64).into(),
        _ => value.try_deserialize()?,
    };
    parse_settings::<Settings>(&[(key, single)].into_iter().collect())?;
    Ok(())
}

/// In YAML, `allow:` with its entries commented out would read as absent, and so allow everything.
fn check_blanks(table: &Map<String, Value>, place: &str) -> anyhow::Result<()> {
    for (key, value) in table {
        match &value.kind {
            ValueKind::Nil => {
                bail!("{place}{key}: has no value; give it one, or leave the key out")
            }
            ValueKind::Array(sessions) if key == "sessions" => {
                for (index, session) in sessions.iter().enumerate() {
                    if let ValueKind::Table(own) = &session.kind {
                        check_blanks(own, &format!("sessions[{index}]: "))?;
                    }
                }
            }
            _ => {}
        }
    }
    Ok(())
}
