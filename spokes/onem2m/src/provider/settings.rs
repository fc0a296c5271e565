use std::time::Duration;

use serde::Deserialize;
use spokewise_core::{Error, Result, Settings, Span, excerpt, parse_settings};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ProviderSettings {
    /// `None` exposes all.
    pub expose: Option<Vec<String>>,
    #[serde(default)]
    pub mode: Mode,
    #[serde(default)]
    pub defer_writes: bool,
    #[serde(default = "usual_reconcile")]
    pub reconcile: Span,
    #[serde(default = "usual_instances")]
    pub max_instances: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Cache,
    Direct,
}

fn usual_reconcile() -> Span {
    Span(Duration::from_secs(15))
}

fn usual_instances() -> usize {
    1000
}

impl ProviderSettings {
    pub fn parse(settings: &Settings) -> Result<Self> {
        let own: Self = parse_settings(settings)?;
        if own.defer_writes && own.mode == Mode::Direct {
            return Err(Error::invalid("deferWrites: needs the mode \"cache\""));
        }
        if !(1..=100_000).contains(&own.max_instances) {
            return Err(Error::invalid("maxInstances: must be from 1 to 100000"));
        }
        let is_faulty = |path: &&String| {
            path.split('/').any(|name| matches!(name, "." | "..")) || path.contains(['?', '#'])
        };
        own.expose.iter().flatten().find(is_faulty).map_or(Ok(()), |path| {
            Err(Error::invalid(format!("expose: {} is not a resource's path", excerpt(path))))
        })?;
        Ok(own)
    }
}
