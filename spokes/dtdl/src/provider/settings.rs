//! The provider's settings, less those for Azure.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{Error, Host, Query, Result, Secret, Settings, parse_settings};
use spokewise_payload::json;

use crate::graph::{Binding, Graph, Key};
use crate::language::{Class, Document};
use crate::twins::Seeds;

const MAX_BINDINGS: usize = 20_000;
/// Up to so many models with no `@id` are left to the parser, which says more about each.
const MAX_NAMELESS: usize = 100;
/// The keys for twins that the hub holds.
pub const EMBEDDED_KEYS: [&str; 4] = ["set", "models", "twins", "relationships"];

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ProviderSettings {
    /// Sessions that give the same name share their twins.
    #[schemars(length(min = 1, max = 64))]
    pub set: Option<String>,
    /// DTDL documents, for twins that the hub holds.
    #[serde(default)]
    #[schemars(skip_serializing_if = "Vec::is_empty", extend("items" = {}))]
    models: Vec<serde_json::Value>,
    /// Documents in Azure's form. Each is made once.
    #[serde(default)]
    #[schemars(skip_serializing_if = "Vec::is_empty", extend("items" = {}))]
    twins: Vec<serde_json::Value>,
    /// Documents in Azure's form. Each is made once.
    #[serde(default)]
    #[schemars(skip_serializing_if = "Vec::is_empty", extend("items" = {}))]
    relationships: Vec<serde_json::Value>,
    /// Of display names and descriptions.
    #[serde(default = "english")]
    pub language: String,
    /// Lets this session write Properties that are not `writable`, as a device does.
    #[serde(default)]
    pub feed: bool,
    /// Ties twins' contents to other sessions' nodes.
    #[serde(default)]
    bind: Vec<BindingSettings>,
    /// The tokens of the sessions that `bind` names, by their ids.
    #[serde(default)]
    #[schemars(skip_serializing_if = "HashMap::is_empty")]
    bind_tokens: HashMap<String, Secret>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct BindingSettings {
    /// The twin's id.
    twin: String,
    /// The twin's Property, Telemetry or Command.
    name: String,
    /// The other session's id.
    session: String,
    /// The node's path in the other session.
    path: String,
}

fn listed(json: &serde_json::Value) -> &[serde_json::Value] {
    json.as_array().map_or(std::slice::from_ref(json), Vec::as_slice)
}

fn english() -> String {
    "en".to_owned()
}

impl ProviderSettings {
    pub fn parse(settings: &Settings, is_azure: bool) -> Result<Self> {
        // Each entry is copied and named several times before it is judged.
        let models = settings.get("models").map(listed).unwrap_or_default().iter().flat_map(listed);
        if models.filter(|model| !model["@id"].is_string()).count() > MAX_NAMELESS {
            return Err(Error::invalid("models: each must be an Interface with an @id"));
        }
        let parsed: Self = parse_settings(settings)?;
        let embedded = EMBEDDED_KEYS.into_iter().find(|key| settings.contains_key(*key));
        match (is_azure, embedded) {
            (true, Some(key)) => Err(Error::invalid(format!(
                "{key}: is for twins that the hub holds, and url for those in Azure"
            ))),
            (false, None) => Err(Error::invalid(
                "give models and twins for the hub to hold, the name of a set, or the url of Azure Digital Twins",
            )),
            _ if parsed.set.as_ref().is_some_and(|name| {
                !(1..=64).contains(&name.len()) || name.contains(char::is_control)
            }) =>
            {
                Err(Error::invalid("set: must be a name of 1 to 64 characters"))
            }
            _ if parsed.bind.len() > MAX_BINDINGS => {
                Err(Error::invalid(format!("bind: takes at most {MAX_BINDINGS}")))
            }
            _ => Ok(parsed),
        }
    }

    pub fn take_seeds(&mut self) -> Seeds {
        // A document that nests too deeply becomes null here, and is refused later because it is no
        // twin.
        let documents = |all: &[serde_json::Value]| {
            all.iter()
                .map(|document| json::decode(&document.to_string()).unwrap_or_default())
                .collect()
        };
        let models = self
            .models
            .drain(..)
            .enumerate()
            .map(|(index, json)| Document { file: format!("models[{index}]"), json });
        Seeds {
            models: models.collect(),
            twins: documents(&self.twins),
            links: documents(&self.relationships),
        }
    }

    pub fn bindings(&self, host: &Arc<dyn Host>, owner: &str) -> Result<Vec<Binding>> {
        let mut seen = HashSet::new();
        let mut binding = |BindingSettings { twin, name, session, path }: &BindingSettings| {
            let ((path, query), key) = (Query::split(path)?, Key::parse(name));
            if session == owner || !seen.insert((twin.clone(), key.clone())) {
                return Err(Error::invalid("each content is bound once, and to another session"));
            }
            let (host, id) = (host.clone(), session.clone());
            Ok(Binding {
                twin: twin.clone(),
                key,
                owner: owner.to_owned(),
                source: Arc::new(move || {
                    // A missing session counts as an outage, because the twin's own path still
                    // exists.
                    host.session(&id).map_err(|error| {
                        spokewise_core::ErrorKind::Unavailable.because(error.detail)
                    })
                }),
                path,
                query,
                is_spooled: false,
                token: self.bind_tokens.get(session).cloned(),
                value_path: Default::default(),
                device_unit: Default::default(),
                status_key: None,
                outcome_key: None,
                writes: Default::default(),
            })
        };
        self.bind
            .iter()
            .enumerate()
            .map(|(index, entry)| {
                binding(entry).map_err(|error| error.at(format_args!("bind[{index}]")))
            })
            .collect()
    }
}

/// Checks the bindings of the twins that exist. A missing twin is no error, as it may be created
/// later.
pub fn check_bindings(graph: &Graph, bindings: &[Binding]) -> Result<()> {
    for (index, binding) in
        bindings.iter().enumerate().filter(|(_, binding)| graph.twins.contains_key(&binding.twin))
    {
        let class = graph
            .content(&binding.twin, &binding.key)
            .map(|element| graph.mapped.model[element].class);
        if !matches!(class, Ok(Class::Property | Class::Telemetry | Class::Command)) {
            let name = spokewise_core::excerpt(&binding.key.to_string());
            return Err(Error::invalid(format!(
                "bind[{index}]: the twin has no Property, Telemetry or Command {name}"
            )));
        }
    }
    Ok(())
}
