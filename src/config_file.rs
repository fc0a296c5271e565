//! The configuration file, as people save it.

use std::path::Path;

use anyhow::{anyhow, bail};
use config::{Config, File, FileFormat};
use spokewise_payload::text;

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
    Config::builder().add_source(File::from_str(&text, format)).build().map_err(|fault| {
        // The TOML parser quotes the line, which may hold a secret.
        let is_quotation = |line: &&str| {
            line.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ').starts_with('|')
        };
        let fault = fault.to_string();
        anyhow!(
            "{}",
            fault.lines().filter(|line| !is_quotation(line)).collect::<Vec<_>>().join(": ")
        )
    })
}
