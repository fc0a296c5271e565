//! From a file, variables and flags to the settings. Each key is read by itself, so that every
//! fault is found, with its place.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use config::{Map, Value};
use serde::Deserialize;
use serde_json::Value as Json;
use spokewise_core::{Error, Result, Secret, excerpt, parse_settings, without_value};
use spokewise_sessions::{Spec, guards, secrets};

use super::Settings;
use super::file::{self, Format};
use super::flags::Flags;
use super::yaml::{Misread, Step};

/// A file with more is not read to its end.
const MAX_FAULTS: usize = 1000;
/// The settings whose absence opens something.
const GUARDS: [&str; 6] =
    ["token", "tokenFile", "tlsCertificate", "tlsClientCa", "allowProviders", "strictTrust"];

/// The settings that a variable can give: `coapListen` is `SPOKEWISE_COAP_LISTEN`.
pub const KEYS: &[&str] = &[
    "listen",
    "coapListen",
    "dataDir",
    "token",
    "tokenFile",
    "tlsCertificate",
    "tlsKey",
    "tlsPassword",
    "tlsClientCa",
    "coapsListen",
    "auditWrites",
    "insecure",
    "publicHost",
    "hosts",
    "allowProviders",
    "strictTrust",
    "requestTimeout",
    "maxBody",
    "maxSessions",
    "maxWatchers",
    "maxSessionWatchers",
    "maxDepth",
    "maxRate",
    "maxPending",
    "maxTransfers",
    "nats",
    "natsUser",
    "natsPassword",
    "natsReplicas",
    "logLevel",
    "logFormat",
];

pub struct Fault {
    /// The setting at the top, such as `sessions`.
    key: String,
    pub place: String,
    pub detail: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.place, self.detail)
    }
}

/// The valid settings, with defaults in place of the invalid ones.
#[derive(Default)]
pub struct Gathered {
    pub settings: Settings,
    pub faults: Vec<Fault>,
    pub file: Option<PathBuf>,
    /// Whether the file has no key at all.
    pub is_file_blank: bool,
    /// Where each of `settings.sessions` was given.
    pub session_places: Vec<String>,
    /// The variable or flag that gave a setting, by key.
    overrides: HashMap<&'static str, String>,
}

impl Gathered {
    /// Fails only if the file cannot be read or parsed at all.
    pub fn from(flags: &Flags) -> anyhow::Result<Self> {
        Self::from_sources(flags, &variable)
    }

    fn from_sources(
        flags: &Flags,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> anyhow::Result<Self> {
        let file = flags.config.clone().or_else(|| variable("SPOKEWISE_CONFIG").map(PathBuf::from));
        let mut this = Self { file: file.clone(), ..Self::default() };
        let (mut table, sessions) = match &file {
            Some(file) => this.read(file).with_context(|| file.display().to_string())?,
            None => Default::default(),
        };
        // Only known names are looked for: platforms such as Kubernetes set others with this prefix.
        let variables = KEYS.iter().map(|&key| {
            let name = variable_name(key);
            (key, variable(&name), name)
        });
        let flags = [
            ("listen", flags.listen.clone(), "--listen".to_owned()),
            ("coapListen", flags.coap_listen.clone(), "--coap-listen".to_owned()),
            ("dataDir", flags.data_dir.clone(), "--data-dir".to_owned()),
        ];
        for (key, text, source) in variables.chain(flags) {
            let Some(text) = text else { continue };
            this.overrides.insert(key, source);
            if text.contains(char::REPLACEMENT_CHARACTER) {
                this.note::<()>(key, Err(Error::invalid("is not UTF-8")));
            } else if text == "null" && GUARDS.contains(&key) {
                // This is what `jq` prints for a member that is missing.
                this.note::<()>(key, Err(guards::null_guard()));
            } else {
                table.insert(key.to_owned(), text.into());
            }
        }
        table.retain(|key, value| {
            let alone = Map::from_iter([(key.clone(), value.clone())]);
            let read = Value::from(alone).try_deserialize::<Settings>();
            this.note(key, read.map_err(refusal)).is_some()
        });
        this.settings = Value::from(table).try_deserialize()?;
        (this.settings.sessions, this.settings.has_file) = (sessions, file.is_some());
        this.complete();
        Ok(this)
    }

    /// Returns the settings, unless one whose key `matters` is invalid.
    pub fn relying_on(self, matters: impl Fn(&str) -> bool) -> anyhow::Result<Settings> {
        let faults = self.faults.iter().filter(|fault| matters(&fault.key));
        let faults: Vec<_> = faults.map(ToString::to_string).collect();
        ensure!(faults.is_empty(), "{}", faults.join("\n"));
        Ok(self.settings)
    }

    /// Says where a setting was given, or where it could be given.
    pub fn place(&self, key: &str) -> String {
        let source = self.overrides.get(key).cloned();
        match source.or_else(|| self.file.as_ref().map(|file| file.display().to_string())) {
            Some(source) => format!("{source}: {key}"),
            None => key.to_owned(),
        }
    }

    /// Keeps an error as a fault of this setting.
    pub fn note<T>(&mut self, key: &str, outcome: Result<T>) -> Option<T> {
        self.note_at(key, self.place(key), outcome)
    }

    pub fn note_at<T>(&mut self, key: &str, place: String, outcome: Result<T>) -> Option<T> {
        let error = match outcome {
            Ok(valid) => return Some(valid),
            Err(error) => error.to_string(),
        };
        let detail = error.strip_prefix(&format!("{key}: ")).unwrap_or(&error);
        let detail = detail.strip_suffix(&format!(" for key `{key}`")).unwrap_or(detail);
        self.faults.push(Fault { key: key.to_owned(), place, detail: detail.to_owned() });
        None
    }

    fn read(&mut self, file: &std::path::Path) -> anyhow::Result<(Map<String, Value>, Vec<Spec>)> {
        let format = Format::of(file).context("the name must end in .toml, .yaml or .json")?;
        let bytes = file::read(std::fs::File::open(file)?)?;
        let (members, misread) = match format.parse(&file::decode(&bytes)?)? {
            (Json::Object(members), misread) => (members, misread),
            (Json::Null, _) if format == Format::Yaml => Default::default(),
            _ => bail!("it must hold keys with values; in YAML, a space follows each colon"),
        };
        self.is_file_blank = members.is_empty();
        let (mut table, mut sessions) = (Map::new(), Vec::new());
        for (key, value) in members {
            ensure!(
                self.faults.len() < MAX_FAULTS,
                "it has {MAX_FAULTS} faults or more, such as {}",
                self.faults[0]
            );
            let value = match value {
                Json::Array(listed) if key == "sessions" => {
                    sessions = self.read_sessions(format, listed, &misread);
                    continue;
                }
                other => other,
            };
            let checked = check_read(&misread, &[Step::Key(key.clone())]);
            if key == "$schema" || key.starts_with("x-") {
                self.note(&key, checked);
                continue;
            }
            let checked = checked.and_then(|()| format.check_blanks(&value, 0));
            let setting = self.note(&key, checked.and_then(|()| setting(&key, value)));
            table.extend(setting.map(|value| (key, value)));
        }
        Ok((table, sessions))
    }

    fn read_sessions(
        &mut self,
        format: Format,
        listed: Vec<Json>,
        misread: &[Misread],
    ) -> Vec<Spec> {
        let mut sessions = Vec::new();
        for (index, session) in listed.into_iter().enumerate() {
            if self.faults.len() >= MAX_FAULTS {
                break;
            }
            let checked = check_read(misread, &[Step::Key("sessions".into()), Step::Index(index)])
                .and_then(|()| format.check_session(&session));
            let id = session["id"].as_str().filter(|_| checked.is_ok());
            let id = id.map(|id| format!(" {}", excerpt(id))).unwrap_or_default();
            let place = format!("{}[{index}]{id}", self.place("sessions"));
            let spec = checked.and_then(|()| Spec::from_document(session));
            if let Some(spec) = self.note_at("sessions", place.clone(), spec) {
                sessions.push(spec);
                self.session_places.push(place);
            }
        }
        sessions
    }

    /// Reads what the settings refer to, and checks what their types cannot.
    fn complete(&mut self) {
        if let Some(file) = self.settings.token_file.clone() {
            let token = match self.settings.token {
                Some(_) => Err(Error::invalid("give token or tokenFile, not both")),
                None => secrets::read_file(&file)
                    .map_err(|fault| Error::invalid(format!("{}: {fault}", file.display()))),
            };
            // Windows' `echo` leaves a space at the end, which no header could carry.
            let token = self.note("tokenFile", token).map(|text| Secret::new(text.trim()));
            self.settings.token = self.settings.token.take().or(token);
        }
        if self.settings.token.as_ref().is_some_and(|token| token.reveal().is_empty()) {
            let key = if self.settings.token_file.is_some() { "tokenFile" } else { "token" };
            self.note::<()>(key, Err(Error::invalid("the token must not be empty")));
        }
        for error in self.settings.secrets.faults() {
            self.note::<()>("secrets", Err(error));
        }
        self.note("maxDepth", spokewise_payload::set_max_depth(self.settings.max_depth));
    }
}

fn refusal(fault: config::ConfigError) -> Error {
    Error::invalid(without_value(&fault.to_string()))
}

/// Fails if a scalar at or beneath this path was misread.
fn check_read(misread: &[Misread], path: &[Step]) -> Result<()> {
    let first = misread.iter().find(|scalar| scalar.path.starts_with(path));
    first.map_or(Ok(()), |scalar| Err(scalar.beneath(path.len())))
}

/// Checks one setting of the file, and converts it for the library.
fn setting(key: &str, value: Json) -> Result<Value> {
    check_secrets(key, &value)?;
    let value = match value {
        _ if key == "sessions" => {
            return Err(Error::invalid("must be a list; in TOML, start each with [[sessions]]"));
        }
        Json::Null if GUARDS.contains(&key) => return Err(guards::null_guard()),
        // Text is accepted for any setting, as in a variable.
        Json::Null | Json::String(_) => value,
        other => check_kind(key, other)?,
    };
    if let ("arrowhead", Json::Object(table)) = (key, &value) {
        guards::check_nulls(table)?;
    }
    Value::deserialize(value).map_err(|fault| Error::invalid(without_value(&fault.to_string())))
}

/// Names the cure for a secret that is given in place of a table.
fn check_secrets(key: &str, value: &Json) -> Result<()> {
    let is_misplaced = |value: &Json| !value.is_object() && !value.is_null();
    match (key, value) {
        ("secrets" | "coapsKeys", _) if is_misplaced(value) => {
            Err(Error::invalid("must be a table, with an entry for each"))
        }
        ("secrets", Json::Object(all)) => match all.iter().find(|entry| is_misplaced(entry.1)) {
            Some((name, _)) => Err(Error::invalid("must be a table with file or env").at(name)),
            None => Ok(()),
        },
        _ => Ok(()),
    }
}

/// Refuses a value of the wrong type. The library would round 1.5, take 7 for true, and turn the
/// token `7` into text.
fn check_kind(key: &str, value: Json) -> Result<Json> {
    let whole = value.as_f64().filter(|number| value.is_f64() && *number as i64 as f64 == *number);
    let value = whole.map_or(value, |number| (number as i64).into());
    let mut alone = spokewise_core::Settings::from_iter([(key.to_owned(), value)]);
    parse_settings::<Settings>(&alone)?;
    Ok(alone.shift_remove(key).unwrap_or_default())
}

/// Reads a variable. An empty one counts as unset. One that is not UTF-8 counts as set, because it
/// may be a security setting.
pub fn variable(name: &str) -> Option<String> {
    // A line end comes from a file that was saved on Windows, or from a secret made with `echo`.
    let text = std::env::var_os(name)?.to_string_lossy().trim_end_matches(['\r', '\n']).to_owned();
    Some(text).filter(|text| !text.is_empty())
}

pub fn variable_name(key: &str) -> String {
    let letters = key.chars().flat_map(|letter| {
        letter.is_uppercase().then_some('_').into_iter().chain(letter.to_uppercase())
    });
    format!("SPOKEWISE_{}", letters.collect::<String>())
}

#[cfg(test)]
mod tests;
