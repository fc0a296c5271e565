//! From a file, variables and flags to the settings. Each key is read by itself, so that every
//! fault is found, with its place.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use config::{Map, Value, ValueKind};
use spokewise_core::{Error, Result, Secret, excerpt, parse_settings};
use spokewise_payload::text;
use spokewise_sessions::{Spec, secrets};

use super::Settings;
use super::file::Format;
use super::flags::Flags;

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
            } else {
                table.insert(key.to_owned(), text.into());
            }
        }
        table.retain(|key, value| {
            let alone = Map::from_iter([(key.clone(), value.clone())]);
            let read = Value::from(alone).try_deserialize::<Settings>();
            this.note(key, read.map_err(|fault| Error::invalid(fault.to_string()))).is_some()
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
        let mut table = format.parse(&text::decode_document(&std::fs::read(file)?, None)?)?;
        table.shift_remove("$schema");
        table.retain(|key, value| {
            let checked = format.check_blank(value).and_then(|()| check_secrets(key, value));
            self.note(key, checked.and_then(|()| check_kind(key, value))).is_some()
        });
        let listed = table.shift_remove("sessions").map(|value| match value.kind {
            ValueKind::Array(listed) => Ok(listed),
            _ => Err(Error::invalid("must be a list; in TOML, start each with [[sessions]]")),
        });
        let listed = listed.and_then(|listed| self.note("sessions", listed)).unwrap_or_default();
        let mut sessions = Vec::new();
        for (index, session) in listed.into_iter().enumerate() {
            let document = format.session(session);
            let id = document.as_ref().ok().and_then(|document| document["id"].as_str());
            let id = id.map(|id| format!(" {}", excerpt(id))).unwrap_or_default();
            let place = format!("{}[{index}]{id}", self.place("sessions"));
            let spec = document.and_then(Spec::from_document);
            if let Some(spec) = self.note_at("sessions", place.clone(), spec) {
                sessions.push(spec);
                self.session_places.push(place);
            }
        }
        Ok((table, sessions))
    }

    /// Reads what the settings refer to, and checks what their types cannot.
    fn complete(&mut self) {
        if let Some(file) = self.settings.token_file.clone() {
            let token = match self.settings.token {
                Some(_) => Err(Error::invalid("give token or tokenFile, not both")),
                None => secrets::read_file(&file)
                    .map_err(|fault| Error::invalid(format!("{}: {fault}", file.display()))),
            };
            let token = self.note("tokenFile", token).map(Secret::new);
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

/// Refuses a secret that is given in place of a table. The library's message would quote it.
fn check_secrets(key: &str, value: &Value) -> Result<()> {
    let is_misplaced = |value: &Value| !matches!(value.kind, ValueKind::Table(_) | ValueKind::Nil);
    match (key, &value.kind) {
        ("secrets" | "coapsKeys", _) if is_misplaced(value) => {
            Err(Error::invalid("must be a table, with an entry for each"))
        }
        ("secrets", ValueKind::Table(all)) => {
            match all.iter().find(|entry| is_misplaced(entry.1)) {
                Some((name, _)) => Err(Error::invalid("must be a table with file or env").at(name)),
                None => Ok(()),
            }
        }
        _ => Ok(()),
    }
}

/// Refuses a number or a boolean of the wrong type. The library would round 1.5, take 7 for true,
/// and turn the token `007` into `7`. Text is accepted for any setting, as in a variable.
fn check_kind(key: &str, value: &Value) -> Result<()> {
    let single = match value.kind {
        ValueKind::Nil | ValueKind::String(_) | ValueKind::Array(_) | ValueKind::Table(_) => {
            return Ok(());
        }
        ValueKind::Float(number) if number as i64 as f64 == number => (number as i64).into(),
        _ => value.clone().try_deserialize().map_err(|fault| Error::invalid(fault.to_string()))?,
    };
    parse_settings::<Settings>(&[(key.to_owned(), single)].into_iter().collect()).map(drop)
}

/// Reads a variable. An empty one counts as unset. One that is not UTF-8 counts as set, because it
/// may be a security setting.
pub fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name).filter(|value| !value.is_empty())?;
    Some(value.to_string_lossy().into_owned())
}

pub fn variable_name(key: &str) -> String {
    let letters = key.chars().flat_map(|letter| {
        letter.is_uppercase().then_some('_').into_iter().chain(letter.to_uppercase())
    });
    format!("SPOKEWISE_{}", letters.collect::<String>())
}

#[cfg(test)]
mod tests;
