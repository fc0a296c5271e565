//! Secrets that the operator names in the settings, and that sessions refer to by that name.
//!
//! A caller of the API can name no file and no variable. It can use a secret only in a setting that
//! is never echoed, and only towards the places that the operator has granted it for.

use std::collections::BTreeMap;
use std::path::PathBuf;

use base64::Engine;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value as Json;
use spokewise_core::{Error, ErrorKind, Result, Secret, Settings, excerpt};
use spokewise_net::ClientTls;
use spokewise_payload::text;
use url::Url;

pub(crate) const MARK: &str = "$secret";
/// The grant for what the hub checks its own consumers against, and sends nowhere.
const CONSUMERS: &str = "consumers";
const MAX_FILE_SIZE: u64 = 1 << 20;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
pub struct Secrets(BTreeMap<String, Source>);

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Source {
    /// The file that holds it. Give this or `env`.
    #[schemars(with = "Option<String>")]
    file: Option<PathBuf>,
    /// The variable that holds it.
    env: Option<String>,
    /// The URLs towards which callers of the API may use it, or `consumers`.
    #[serde(default)]
    #[schemars(skip_serializing_if = "Vec::is_empty")]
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
    /// Stands for the secret that a session has now. The hub puts that in before it stores anything.
    Kept {
        #[serde(rename = "$keep")]
        keep: bool,
    },
}

/// Where one side's settings may name secrets, and who would get them.
#[derive(Default)]
pub struct SecretUse {
    /// The settings that are never echoed.
    pub keys: &'static [&'static str],
    /// As `Profile::secret_members`.
    pub members: &'static [&'static str],
    /// With none, the secrets are only compared with what consumers present.
    pub destinations: Vec<String>,
}

impl SecretUse {
    /// Where the secrets lie in this setting, if it holds several.
    pub(crate) fn pattern(&self, key: &str) -> Option<&'static str> {
        self.members.iter().find_map(|pattern| pattern.strip_prefix(key)?.strip_prefix('.'))
    }

    pub(crate) fn is_secret(&self, key: &str) -> bool {
        self.keys.contains(&key) || ClientTls::SECRETS.contains(&key)
    }

    /// A secret goes only where the spoke expects one, since its errors may quote anything else.
    fn may_name(&self, key: &str) -> bool {
        self.is_secret(key) || ClientTls::PUBLIC.contains(&key)
    }

    /// Each place where the settings may name a secret, with its setting.
    fn places<'a>(&self, settings: &'a mut Settings) -> Vec<(&'a String, &'a mut Json)> {
        let listed = settings.iter_mut().filter(|(key, _)| self.may_name(key));
        let places = listed.flat_map(|(key, value)| {
            select(value, self.pattern(key)).into_iter().map(move |place| (key, place))
        });
        places.collect()
    }

    /// The secrets that these settings name.
    pub(crate) fn references(&self, settings: &Settings) -> Vec<Mention> {
        let mut mentions = Vec::new();
        for (key, value) in settings.iter().filter(|(key, _)| self.may_name(key)) {
            let mut value = value.clone();
            let places = select_with_paths(&mut value, self.pattern(key)).into_iter();
            mentions.extend(places.filter_map(|(member, place)| {
                let name = place.get(MARK)?.as_str()?.to_owned();
                Some(Mention { key: key.clone(), member, name })
            }));
        }
        mentions
    }
}

/// A secret's name, and where it stands in a side's settings.
#[derive(PartialEq)]
pub(crate) struct Mention {
    pub key: String,
    /// The path within a setting that holds several secrets.
    member: Vec<Json>,
    pub name: String,
}

/// Reads a text file without its last line end, and any other file as base64.
pub fn read_file(path: &std::path::Path) -> std::io::Result<String> {
    use std::io::Read;
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(std::io::Error::other("it is larger than 1 MiB"));
    }
    match text::decode_document(&bytes, None) {
        Ok(text) => Ok(text.trim_end_matches(['\r', '\n']).to_owned()),
        Err(_) if is_line_of_text(&bytes) => {
            Err(std::io::Error::other("it is text, but not in UTF-8; save it as UTF-8"))
        }
        Err(_) => Ok(base64::prelude::BASE64_STANDARD.encode(bytes)),
    }
}

/// Whether this is a password in a charset such as Windows-1252, which as base64 would be wrong.
fn is_line_of_text(bytes: &[u8]) -> bool {
    let line = bytes.trim_ascii_end();
    bytes.ends_with(b"\n")
        && !line.iter().any(u8::is_ascii_control)
        && line.iter().filter(|byte| byte.is_ascii()).count() * 2 > line.len()
}

pub(crate) fn covers(grant: &str, destination: &str) -> bool {
    let Some((grant, wanted)) = Url::parse(grant).ok().zip(Url::parse(destination).ok()) else {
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
    place(&grant) == place(&wanted) && folder(&wanted).starts_with(&folder(&grant))
}

impl Secrets {
    /// The first fault of each secret that has one.
    pub fn faults(&self) -> Vec<Error> {
        let fault = |(name, source): (&String, &Source)| match source
            .to
            .iter()
            .find(|grant| *grant != CONSUMERS && !covers(grant, grant))
        {
            Some(grant) => Some(Error::invalid(format!(
                "secrets.{name}.to: {} is neither a URL nor {CONSUMERS}",
                excerpt(grant)
            ))),
            None => self.value(name, &[], true).err(),
        };
        self.0.iter().filter_map(fault).collect()
    }

    /// It is read anew for each session, so that a changed file applies from the next one on.
    pub(crate) fn value(
        &self,
        name: &str,
        destinations: &[String],
        is_operator: bool,
    ) -> Result<String> {
        let is_granted = |source: &&Source| match destinations {
            [] => source.to.iter().any(|grant| grant == CONSUMERS),
            all => all.iter().all(|url| source.to.iter().any(|grant| covers(grant, url))),
        };
        let source = self.0.get(name).filter(|source| is_operator || is_granted(source));
        let source = source.ok_or_else(|| {
            ErrorKind::Denied.because(format!(
                "the hub's settings grant no secret {} for this use",
                excerpt(name)
            ))
        })?;
        let value = match (&source.file, &source.env) {
            (Some(file), None) => read_file(file).map_err(|fault| fault.to_string()),
            (None, Some(variable)) => {
                let text =
                    std::env::var(variable).map_err(|_| "its variable is not set".to_owned());
                text.map(|text| text.trim_end_matches(['\r', '\n']).to_owned())
            }
            _ => Err("give it one of file and env".to_owned()),
        };
        let value =
            value.and_then(
                |text| if text.is_empty() { Err("it is empty".to_owned()) } else { Ok(text) },
            );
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
            Stated::Kept { .. } => Err(Error::invalid("token: there is no secret to keep")),
        }
    }

    /// Returns the settings with their secrets filled in. `is_operator` says that the settings come
    /// from the operator's own file.
    pub fn fill(
        &self,
        mut settings: Settings,
        usage: &SecretUse,
        is_operator: bool,
    ) -> Result<Settings> {
        for (key, place) in usage.places(&mut settings) {
            if let Some(name) = place.get(MARK).and_then(Json::as_str) {
                let secret = self.value(name, &usage.destinations, is_operator);
                *place = secret.map_err(|error| error.at(key))?.into();
            }
        }
        Ok(settings)
    }

    /// Does work that may read secrets' files, where that holds up no other task.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.0.values().all(|source| source.file.is_none()) {
            return work(self);
        }
        let secrets = self.clone();
        spokewise_net::off_runtime(move || work(&secrets)).await
    }
}

/// The parts of a value that a pattern such as `*.password` leads to. No pattern means the whole.
pub(crate) fn select<'a>(value: &'a mut Json, pattern: Option<&str>) -> Vec<&'a mut Json> {
    select_with_paths(value, pattern).into_iter().map(|(_, part)| part).collect()
}

/// An item of a list is known by its `name`, if it has one, since users may change places.
fn select_with_paths<'a>(
    value: &'a mut Json,
    pattern: Option<&str>,
) -> Vec<(Vec<Json>, &'a mut Json)> {
    let Some(pattern) = pattern else { return vec![(Vec::new(), value)] };
    let (step, rest) =
        pattern.split_once('.').map_or((pattern, None), |(step, rest)| (step, Some(rest)));
    let parts: Vec<(Json, &mut Json)> = match (step, value) {
        ("*", Json::Array(items)) => {
            let items = items.iter_mut().enumerate();
            items.map(|(at, item)| (item.get("name").cloned().unwrap_or(at.into()), item)).collect()
        }
        ("*", Json::Object(members)) => {
            members.iter_mut().map(|(name, member)| (name.as_str().into(), member)).collect()
        }
        (name, value) => {
            value.get_mut(name).map(|member| (name.into(), member)).into_iter().collect()
        }
    };
    let mut selected = Vec::new();
    for (step, part) in parts {
        for (mut path, part) in select_with_paths(part, rest) {
            path.insert(0, step.clone());
            selected.push((path, part));
        }
    }
    selected
}

#[cfg(test)]
mod tests {
    use super::covers;

    #[test]
    fn a_grant_covers_its_own_scheme_host_port_and_folder_only() {
        for url in ["https://api.example/v1", "https://API.example:443/v1/things"] {
            assert!(covers("https://api.example/v1/", url), "{url}");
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
