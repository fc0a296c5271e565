//! What a spoke says about itself, so that the hub and the console need not know its settings.

use serde::Serialize;

use crate::Settings;

/// How a face or a connector presents itself. Start from [`Profile::new`].
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Profile {
    /// The protocol's name as people write it: `OPC UA`.
    pub title: &'static str,
    /// A few words that help a user to choose it.
    pub about: &'static str,
    /// The URL schemes that select this connector on the command line.
    #[serde(skip)]
    pub schemes: &'static [&'static str],
    /// The settings that have a field of their own in the console's form.
    pub fields: Vec<FormField>,
    /// Where the secrets lie in a setting that holds several: `headers.*` or `users.*.password`.
    #[serde(skip)]
    pub secret_members: &'static [&'static str],
    /// The setting that lists which of the provider's [candidates](crate::Candidate) it exposes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exposes_by: Option<&'static str>,
    /// What a confirmed write shows, if it is not the device that confirms it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub confirmation: Option<&'static str>,
    /// The provider's resources hold payloads, so a method takes one payload and no list of arguments.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_payloads: bool,
    /// The provider passes a consumer's `Accept` on to the device.
    #[serde(skip)]
    pub forwards_accept: bool,
    /// The provider writes an enumeration in a structure with its name, as in `Auto_4`.
    #[serde(skip)]
    pub names_enumerations: bool,
}

impl Profile {
    pub fn new(title: &'static str, about: &'static str) -> Self {
        Self { title, about, ..Self::default() }
    }

    /// For a spoke that does not describe itself. It has no title, and the usual places for secrets.
    pub fn unknown() -> Self {
        Self::default().secret_members(&["users.*.password", "headers.*", "psk.*", "bindTokens.*"])
    }

    pub fn schemes(self, schemes: &'static [&'static str]) -> Self {
        Self { schemes, ..self }
    }

    pub fn fields(mut self, fields: impl IntoIterator<Item = FormField>) -> Self {
        self.fields.extend(fields);
        self
    }

    pub fn secret_members(self, secret_members: &'static [&'static str]) -> Self {
        Self { secret_members, ..self }
    }

    pub fn exposes_by(self, key: &'static str) -> Self {
        Self { exposes_by: Some(key), ..self }
    }

    pub fn confirmation(self, meaning: &'static str) -> Self {
        Self { confirmation: Some(meaning), ..self }
    }

    pub fn with_payloads(self) -> Self {
        Self { has_payloads: true, ..self }
    }

    pub fn forwarding_accept(self) -> Self {
        Self { forwards_accept: true, ..self }
    }

    pub fn naming_enumerations(self) -> Self {
        Self { names_enumerations: true, ..self }
    }
}

/// One input of the console's form.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct FormField {
    /// The setting's name. Dots lead into objects.
    pub key: &'static str,
    pub label: &'static str,
    /// A line of text, if this is `None`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<FieldKind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub example: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub help: Option<&'static str>,
    /// The console puts this before an address that has no scheme.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheme: Option<&'static str>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum FieldKind {
    Secret,
    Number,
    /// A list of texts, one on each line.
    List,
    /// One text of several lines.
    Lines,
    /// A list of `{"path": ...}`, one on each line.
    Paths,
    Json,
}

impl FormField {
    pub fn new(key: &'static str, label: &'static str) -> Self {
        Self { key, label, kind: None, example: None, help: None, scheme: None }
    }

    /// The setting `url`. `example` is what follows the scheme.
    pub fn address(scheme: &'static str, example: &str) -> Self {
        let field = Self::new("url", "Address").example(format!("{scheme}://{example}"));
        Self { scheme: Some(scheme), ..field }
    }

    /// The settings `username` and `password`.
    pub fn login() -> [Self; 2] {
        [
            Self::new("username", "User").help("Leave it empty if none is needed."),
            Self::new("password", "Password").kind(FieldKind::Secret),
        ]
    }

    /// The setting `publish` of a face that pushes.
    pub fn publish() -> Self {
        Self::new("publish", "Paths to publish")
            .kind(FieldKind::List)
            .example("/2/Pump")
            .help("One on each line. Browse shows each node's path, and you can add them later.")
    }

    /// The setting `listen` of a face that can also share the hub's port.
    pub fn own_port() -> Self {
        Self::new("listen", "Port of its own")
            .example("127.0.0.1:9000")
            .help("Leave it empty to share the hub's port.")
    }

    pub fn named(self, key: &'static str, label: &'static str) -> Self {
        Self { key, label, ..self }
    }

    pub fn kind(self, kind: FieldKind) -> Self {
        Self { kind: Some(kind), ..self }
    }

    pub fn example(self, example: impl Into<String>) -> Self {
        Self { example: Some(example.into()), ..self }
    }

    pub fn help(self, help: &'static str) -> Self {
        Self { help: Some(help), ..self }
    }
}

/// Which device, or which place for consumers, one side's settings mean.
///
/// It is made from settings that may be invalid, and whose secrets are not filled in.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Identity {
    /// While these settings stay the same, a path means the same place. Stored writes are sent
    /// only to the identity that they were accepted for, so a released spoke must not add a key
    /// that its users already set.
    pub settings: Settings,
    /// Further settings that decide where a path leads, such as a register map. A stored write is
    /// held back when they change, unless its [`mapping`](crate::Provider::mapping) stays.
    pub addressing: Settings,
    /// The URLs that get this side's secrets. A named secret must be granted for each of them.
    pub destinations: Vec<String>,
    /// What a list of sessions shows for it: the device's URL, or a few words.
    pub label: Option<String>,
    /// Each hub of a cluster can run its own copy, since it keeps nothing and does nothing unasked.
    pub runs_on_every_hub: bool,
    /// The provider looks for devices or resources, and lists them as candidates.
    pub discovers: bool,
    /// What to tell a user if a second session with these settings would not reach the same data.
    pub copy_warning: Option<&'static str>,
}

impl Identity {
    /// `keys` identify the side. Its `url`, if it has one, is its label and gets its secrets.
    pub fn of(settings: &Settings, keys: &[&str]) -> Self {
        let present = keys.iter().filter_map(|key| settings.get_key_value(*key));
        Self {
            settings: present.map(|(key, value)| (key.clone(), value.clone())).collect(),
            label: settings.get("url").and_then(|url| url.as_str()).map(str::to_owned),
            ..Self::default()
        }
        .sending_secrets_to(settings, &["url"])
    }

    /// Replaces the destinations. One that is not text stays as an empty one, which no grant covers.
    pub fn sending_secrets_to(self, settings: &Settings, keys: &[&str]) -> Self {
        let urls = keys.iter().filter_map(|key| settings.get(*key));
        let destinations = urls.map(|url| url.as_str().unwrap_or_default().to_owned()).collect();
        Self { destinations, ..self }
    }

    pub fn addressed_by(self, settings: &Settings, keys: &[&str]) -> Self {
        Self { addressing: Self::of(settings, keys).settings, ..self }
    }

    /// The label for settings without a URL.
    pub fn or_label(self, label: Option<String>) -> Self {
        Self { label: self.label.or(label), ..self }
    }

    pub fn on_every_hub(self, runs_on_every_hub: bool) -> Self {
        Self { runs_on_every_hub, ..self }
    }

    pub fn discovering(self, discovers: bool) -> Self {
        Self { discovers, ..self }
    }

    pub fn copy_warning(self, copy_warning: Option<&'static str>) -> Self {
        Self { copy_warning, ..self }
    }

    /// For a connector that does not describe itself, the settings that are usual for the purpose.
    pub fn of_any_provider(settings: &Settings) -> Self {
        Self::of(settings, &["url", "set", "unitId", "devices"])
            .sending_secrets_to(settings, USUAL_DESTINATIONS)
    }

    /// Like [`Self::of_any_provider`], for a face.
    pub fn of_any_face(settings: &Settings) -> Self {
        Self::of(settings, &["url", "originator", "broker", "prefix", "clientId", "listen"])
            .sending_secrets_to(settings, USUAL_DESTINATIONS)
    }
}

const USUAL_DESTINATIONS: &[&str] = &["url", "broker", "authorityUrl"];
