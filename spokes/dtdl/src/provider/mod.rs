//! Twins as an address space: `/<twin>/Contents/Properties/<name>`.

mod commands;
mod plan;
mod preconditions;
mod session;
mod settings;
#[cfg(test)]
mod tests;
mod view;
mod writes;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde_json::json;
use session::Session;
use settings::ProviderSettings;
use spokewise_core::{
    Connector, Ending, Error, FieldKind, FormField, Health, Host, Identity, Profile, Provider,
    Result, Scope, Settings, Shape, async_trait,
};
use view::TwinsView;

use crate::azure::{self, Client, Following, Mirror, UpdateSettings};
use crate::digest::digest;
use crate::twins::{Embedded, Twins, WatchedGraph};

pub struct DtdlConnector {
    host: Arc<dyn Host>,
    sets: Arc<Sets>,
}

/// The sets that sessions have open, by their scope or by their settings for Azure.
#[derive(Default)]
struct Sets(tokio::sync::Mutex<HashMap<String, Set>>);

struct Set {
    twins: Arc<Twins>,
    backend: SetBackend,
    /// By the number of each open provider: its session, and the DTMIs of the models in its
    /// settings.
    members: HashMap<u64, (String, HashSet<String>)>,
}

enum SetBackend {
    Embedded(Arc<Embedded>),
    Azure { _following: Following },
}

/// A provider's membership in a set.
struct Membership {
    sets: Arc<Sets>,
    key: String,
    number: u64,
}

impl DtdlConnector {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self { host, sets: Arc::default() }
    }
}

#[async_trait]
impl Connector for DtdlConnector {
    async fn open(&self, settings: &Settings) -> Result<Arc<dyn Provider>> {
        self.open_for("", settings).await
    }

    async fn open_for(&self, session: &str, settings: &Settings) -> Result<Arc<dyn Provider>> {
        let mut rest = settings.clone();
        let azure = match rest.contains_key("url") {
            true => {
                Some((Client::take(&self.host, &mut rest).await?, UpdateSettings::take(&mut rest)?))
            }
            false => None,
        };
        let mut parsed = ProviderSettings::parse(&rest, azure.is_some())?;
        let bindings = parsed.bindings(&self.host, session)?;
        let shared_name = parsed.set.as_ref().map(|name| format!("dtdl/{name}"));
        let key = match (&azure, &shared_name) {
            (Some(_), _) => {
                let mut connection: Settings = settings
                    .clone()
                    .into_iter()
                    .filter(|(key, _)| !rest.contains_key(key))
                    .collect();
                connection.sort_keys();
                format!("azure/{}", digest(&serde_json::Value::Object(connection).to_string()))
            }
            (None, name) => name.clone().unwrap_or_else(|| format!("session/{session}")),
        };

        let mut sets = self.sets.0.lock().await;
        let mut set = match (sets.remove(&key), azure) {
            (Some(open), _) => open,
            (None, Some((client, updates))) => {
                let mirror = Mirror::new(client, updates.prefix.clone().unwrap_or_default());
                let twins = Twins::new(WatchedGraph::default(), mirror.clone(), Health::default());
                let backend =
                    SetBackend::Azure { _following: updates.follow(&*self.host, &mirror, &twins)? };
                Set { twins, backend, members: HashMap::new() }
            }
            (None, None) => {
                let scope = shared_name.as_deref().map_or(Scope::Session(session), Scope::Shared);
                let (backend, twins) = Embedded::load(self.host.storage(scope)?).await?;
                Set { twins, backend: SetBackend::Embedded(backend), members: HashMap::new() }
            }
        };
        let seeds = parsed.take_seeds();
        let stated = seeds
            .models
            .iter()
            .cloned()
            .flat_map(|document| document.interfaces())
            .map(|(dtmi, _)| dtmi)
            .collect();
        let join = async {
            if let SetBackend::Embedded(backend) = &set.backend {
                let may_replace = |dtmi: &str| {
                    set.members
                        .values()
                        .all(|(other, models)| other == session || !models.contains(dtmi))
                };
                backend
                    .seed(&set.twins, seeds, may_replace, |graph| {
                        settings::check_bindings(graph, &bindings)
                    })
                    .await?;
            }
            bindings.into_iter().map(|binding| set.twins.bind(binding)).collect::<Result<Vec<_>>>()
        };
        let (joined, number, twins) = (join.await, rand::random(), set.twins.clone());
        set.members.extend(joined.is_ok().then(|| (number, (session.to_owned(), stated))));
        sets.extend((!set.members.is_empty()).then(|| (key.clone(), set)));
        let view = Arc::new(TwinsView { twins, language: parsed.language, is_feed: parsed.feed });
        Ok(Session::open(view, joined?, Membership { sets: self.sets.clone(), key, number }))
    }

    async fn check(&self, session: &str, settings: &Settings) -> Result<()> {
        if !settings.contains_key("url") {
            // It is safe to open twins that the hub holds, because they use only the host's
            // storage.
            return self.open_for(session, settings).await.map(drop);
        }
        let mut rest = settings.clone();
        Client::take(&self.host, &mut rest).await?;
        UpdateSettings::take(&mut rest)?.check(&*self.host)?;
        ProviderSettings::parse(&rest, true)?.bindings(&self.host, session).map(drop)
    }

    fn shape(&self) -> Shape {
        let embedded = settings::EMBEDDED_KEYS.map(|key| json!({"required": [key]}));
        let either = json!({"oneOf": [{"required": ["url"]}, {"anyOf": embedded}]});
        Shape::from_type::<ProviderSettings>().and(azure::shape().only_with("url")).rule(either)
    }

    fn secrets(&self) -> &'static [&'static str] {
        azure::SECRETS
    }

    fn profile(&self) -> Profile {
        let json = |key, label, help| FormField::new(key, label).kind(FieldKind::Json).help(help);
        Profile::new("DTDL", "Digital twins")
            .confirmation("The twin took it.")
            .fields([azure::address_field().help("Of Azure Digital Twins.")])
            .fields(azure::credential_fields())
            .fields([
                json("models", "Or models that the hub holds", "A JSON list of DTDL documents."),
                json("twins", "Their twins", "A JSON list, in Azure's form."),
            ])
            .secret_members(&["bindTokens.*"])
    }

    fn identity(&self, settings: &Settings) -> Identity {
        let has = |key| settings.get(key).is_some_and(|value| !value.is_null());
        let copies = "Its twins will be copies, since this session's belong to no named set.";
        Identity::of(settings, &["url", "set"])
            .sending_secrets_to(settings, azure::DESTINATIONS)
            .or_label((has("models") || has("set")).then(|| "Held by the hub".to_owned()))
            .copy_warning((!has("url") && !has("set")).then_some(copies))
    }
}

impl Membership {
    /// Leaves the set. A named set outlives its sessions for as long as it has twins.
    async fn leave(&self, ending: Ending) -> Result<(), Error> {
        let mut sets = self.sets.0.lock().await;
        let is_last = sets.get_mut(&self.key).is_some_and(|set| {
            set.members.remove(&self.number).is_some() && set.members.is_empty()
        });
        match is_last.then(|| sets.remove(&self.key)).flatten() {
            Some(Set { twins, backend: SetBackend::Embedded(backend), .. })
                if ending == Ending::Deleted && twins.graph.lock().twins.is_empty() =>
            {
                backend.erase().await
            }
            _ => Ok(()),
        }
    }
}
