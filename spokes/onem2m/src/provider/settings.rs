//! The provider's settings, except those for reaching the CSE.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{Error, Result, Settings, Span, excerpt, parse_settings};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ProviderSettings {
    /// Paths or resource identifiers, each with what lies beneath it. Absent means all.
    pub expose: Option<Vec<String>>,
    /// With `direct`, every read goes to the CSE.
    #[serde(default)]
    #[schemars(extend("default" = "cache"))]
    pub mode: Mode,
    /// Answers a write at once, before the CSE has confirmed it.
    #[serde(default)]
    pub defer_writes: bool,
    /// How often resources are discovered and compared.
    #[serde(default = "default_reconcile")]
    pub reconcile: Span,
    /// Content instances kept for each container.
    #[serde(default = "default_max_instances")]
    #[schemars(range(min = 1, max = 100_000))]
    pub max_instances: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Cache,
    Direct,
}

fn default_reconcile() -> Span {
    Span(Duration::from_secs(15))
}

fn default_max_instances() -> usize {
    1000
}

impl ProviderSettings {
    pub fn parse(settings: &Settings) -> Result<Self> {
        let parsed: Self = parse_settings(settings)?;
        if parsed.defer_writes && parsed.mode == Mode::Direct {
            return Err(Error::invalid("deferWrites: needs the mode \"cache\""));
        }
        if !(1..=100_000).contains(&parsed.max_instances) {
            return Err(Error::invalid("maxInstances: must be from 1 to 100000"));
        }
        let is_faulty = |path: &&String| {
            path.split('/').any(|name| matches!(name, "." | "..")) || path.contains(['?', '#'])
        };
        parsed.expose.iter().flatten().find(is_faulty).map_or(Ok(()), |path| {
            Err(Error::invalid(format!("expose: {} is not a resource's path", excerpt(path))))
        })?;
        Ok(parsed)
    }
}
