//! Secrets that the operator names in the settings, and that sessions refer to by that name.
//!
//! A caller of the API can name no file and no variable. It can use a secret only in a setting that
//! is never echoed, and only towards the places that the operator has granted it for.

use std::collections::BTreeMap;
use std::path::PathBuf;

use base64::Engine;
use serde::Deserialize;
use serde_json::Value as Json;
use spokewise_core::{Error, ErrorKind, Result, Secret, Settings, excerpt};
use spokewise_net::ClientTls;
use spokewise_payload::text;
use url::Url;
use utoipa::ToSchema;

const MARK: &str = "$secret";
/// The grant for what the hub checks its own consumers against, and sends nowhere.
const CONSUMERS: &str = "consumers";
/// The settings in which a spoke is told where to connect.
const DESTINATIONS: [&str; 3] = ["url", "broker", "authorityUrl"];
const LARGEST_FILE: u64 = 1 << 20;

#[derive(Debug, Clone, Default, Deserialize, ToSchema)]
pub struct Secrets(BTreeMap<String, Source>);

#[derive(Debug, Clone, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Source {
    /// The file that holds it. Give this or `env`.
    #[schema(value_type = Option<String>)]
    file: Option<PathBuf>,
    /// The variable that holds it.
    env: Option<String>,
    /// The URLs towards which callers of the API may use it, or `consumers`.
    #[serde(default)]
    to: Vec<String>,
}

/// A secret as text, or `{"$secret": name}`.
#[derive(Debug, Clone, PartialEq, serde::Serialize, Deserialize)]
#[serde(untagged, expecting = "must be a string, or {\"$secret\": name}")]
pub enum Stated {
    Text(Secret),
    Named {
        #[serde(rename = "$secret")]
        name: String,
    },
}

/// A text file without its last line end; any other file as base64.
pub fn read_file(path: &std::path::Path) -> std::io::Result<String> {
    use std::io::Read;
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(LARGEST_FILE).read_to_end(&mut bytes)?;
    Ok(match text::decode_document(&bytes, None) {
        Ok(text) => text.trim_end_matches(['\r', '\n']).to_owned(),
        Err(_) => base64::prelude::BASE64_STANDARD.encode(bytes),
    })
}

fn covers(grant: &str, destination: &str) -> bool {
    let Some((grant, own)) = Url::parse(grant).ok().zip(Url::parse(destination).ok()) else {
        return false;
    };
    let place = |url: &Url| {
        (
            url.scheme().to_owned(),
            url.host_str().map(str::to_ascii_lowercase),
            url.port_or_known_default(),
        )
    };
    let folder = |url: &Url| format!("{}/", url.path().trim_end_matches('/'));
    place(&grant) == place(&own) && folder(&own).starts_with(&folder(&grant))
}

impl Secrets {
    /// The first fault of each secret that has one.
    pub fn faults(&self) -> Vec<Error> {
        let fault = |(name, source): (&String, &Source)| match source
            .to
            .iter()
            .find(|own| *own != CONSUMERS && !covers(own, own))
        {
            Some(grant) => Some(Error::invalid(format!(
                "secrets.{name}.to: {} is neither a URL nor {CONSUMERS}",
                excerpt(grant)
            ))),
            None => self.value(name, &[], true).err(),
        };
        self.0.iter().filter_map(fault).collect()
    }

    /// It is read anew for each session, so that a changed file holds from the next one on.
    fn value(&self, name: &str, destinations: &[&str], is_operator: bool) -> Result<String> {
        let is_granted = |source: &&Source| match destinations {
            [] => source.to.iter().any(|own| own == CONSUMERS),
            all => all.iter().all(|own| source.to.iter().any(|grant| covers(grant, own))),
        };
        let source = self.0.get(name).filter(|own| is_operator || is_granted(own));
        let source = source.ok_or_else(|| {
            ErrorKind::Denied.because(format!(
                "the hub's settings grant no secret {} for this use",
                excerpt(name)
            ))
        })?;
        let value = match (&source.file, &source.env) {
            (Some(file), None) => read_file(file).map_err(|fault| fault.to_string()),
            (None, Some(variable)) => {
                std::env::var(variable).map_err(|_| "its variable is not set".to_owned())
            }
            _ => Err("give it one of file and env".to_owned()),
        };
        let value = value
            .and_then(|own| if own.is_empty() { Err("it is empty".to_owned()) } else { Ok(own) });
        value.map_err(|why| {
            ErrorKind::Unavailable.because(format!("the secret {name} cannot be read: {why}"))
        })
    }

    pub fn token(&self, stated: &Stated, is_operator: bool) -> Result<Secret> {
        match stated {
            Stated::Text(text) => Ok(text.clone()),
            Stated::Named { name } => self
                .value(name, &[], is_operator)
                .map(Secret::new)
                .map_err(|error| error.at("token")),
        }
    }

    /// The settings with their secrets filled in. `hidden` are the spoke's keys that are never
    /// echoed, and `is_operator` says that the settings come from the operator's own file.
    pub fn fill(
        &self,
        settings: &Settings,
        hidden: &[&str],
        is_operator: bool,
    ) -> Result<Settings> {
        let destinations: Vec<_> = DESTINATIONS
            .iter()
            .filter_map(|key| settings.get(*key))
            .map(|own| own.as_str().unwrap_or_default())
            .collect();
        let mut filled = settings.clone();
        for (key, value) in &mut filled {
            if ![hidden, ClientTls::SECRETS, ClientTls::PUBLIC]
                .iter()
                .any(|own| own.contains(&key.as_str()))
            {
                continue;
            }
            // Only where a spoke expects a secret, since its errors may quote anything else.
            let places: Vec<_> = match (key.as_str(), value) {
                ("users", users) => users
                    .as_array_mut()
                    .into_iter()
                    .flatten()
                    .filter_map(|own| own.get_mut("password"))
                    .collect(),
                ("headers" | "psk" | "bindTokens", all) => {
                    all.as_object_mut().into_iter().flat_map(|own| own.values_mut()).collect()
                }
                (_, whole) => vec![whole],
            };
            for place in places {
                if let Some(name) = place.get(MARK).and_then(Json::as_str) {
                    *place = self
                        .value(name, &destinations, is_operator)
                        .map_err(|error| error.at(key))?
                        .into();
                }
            }
        }
        Ok(filled)
    }
}

#[cfg(test)]
mod tests {
    use super::covers;

    #[test]
    fn a_grant_covers_its_own_scheme_host_port_and_folder_only() {
        for own in ["https://api.example/v1", "https://API.example:443/v1/things"] {
            assert!(covers("https://api.example/v1/", own), "{own}");
        }
        let others = [
            "http://api.example/v1",
            "https://api.example:444/v1",
            "https://api.example/v10",
            "https://api.example/v1/../admin",
            "https://api.example@other.example/v1",
            "https://api.example.other.example/v1",
            "",
        ];
        for other in others {
            assert!(!covers("https://api.example/v1/", other), "{other}");
        }
    }
}
