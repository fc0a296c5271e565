//! Twins as an address space: `/<twin>/Contents/Properties/<name>`.

mod commands;
mod plan;
mod session;
mod settings;
mod writes;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde_json::json;
use session::{Access, Session};
use settings::ProviderSettings;
use spokewise_core::{
    Connector, Ending, Error, Health, Host, Provider, Result, Scope, Settings, Shape, async_trait,
};

use crate::azure::{self, Client, Following, Mirror, Updates};
use crate::generate::digest;
use crate::twins::{Embedded, Graph, Twins};

pub struct DtdlConnector {
    host: Arc<dyn Host>,
    sets: Arc<Sets>,
}

/// The sets that sessions have open, by their scope or their settings for Azure.
#[derive(Default)]
struct Sets(tokio::sync::Mutex<HashMap<String, Set>>);

struct Set {
    twins: Arc<Twins>,
    keeper: Kept,
    /// Each open provider's number, its session, and the models that its settings state.
    users: HashMap<u64, (String, HashSet<String>)>,
}

enum Kept {
    Here(Arc<Embedded>),
    InAzure { _following: Following },
}

/// A provider's share of a set.
struct Share {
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
        let mut own = settings.clone();
        let azure = match own.contains_key("url") {
            true => Some((Client::take(&self.host, &mut own).await?, Updates::take(&mut own)?)),
            false => None,
        };
        let mut parsed = ProviderSettings::parse(&own, azure.is_some())?;
        let ties = parsed.ties(&self.host, session)?;
        let shared_name = parsed.set.as_ref().map(|name| format!("dtdl/{name}"));
        let key = match (&azure, &shared_name) {
            (Some(_), _) => {
                let mut connection: Settings = settings
                    .clone()
                    .into_iter()
                    .filter(|(key, _)| !own.contains_key(key))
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
                let twins = Twins::new(Graph::default(), mirror.clone(), Health::default());
                let keeper =
                    Kept::InAzure { _following: updates.follow(&*self.host, &mirror, &twins)? };
                Set { twins, keeper, users: HashMap::new() }
            }
            (None, None) => {
                let scope = shared_name.as_deref().map_or(Scope::Session(session), Scope::Shared);
                let (keeper, twins) = Embedded::load(self.host.storage(scope)?).await?;
                Set { twins, keeper: Kept::Here(keeper), users: HashMap::new() }
            }
        };
        let seeds = parsed.take_seeds();
        let stated = seeds
            .models
            .iter()
            .cloned()
            .flat_map(|own| own.interfaces())
            .map(|own| own.0)
            .collect();
        let join = async {
            if let Kept::Here(keeper) = &set.keeper {
                let may_replace = |dtmi: &str| {
                    set.users
                        .values()
                        .all(|(other, models)| other == session || !models.contains(dtmi))
                };
                keeper
                    .sow(&set.twins, seeds, may_replace, |graph| settings::check_ties(graph, &ties))
                    .await?;
            }
            ties.into_iter().map(|tie| set.twins.tie(tie)).collect::<Result<Vec<_>>>()
        };
        let (joined, number, twins) = (join.await, rand::random(), set.twins.clone());
        set.users.extend(joined.is_ok().then(|| (number, (session.to_owned(), stated))));
        sets.extend((!set.users.is_empty()).then(|| (key.clone(), set)));
        let access = Access { twins, language: parsed.language, is_feed: parsed.feed };
        Ok(Arc::new(Session::new(access, joined?, Share { sets: self.sets.clone(), key, number })))
    }

    async fn check(&self, session: &str, settings: &Settings) -> Result<()> {
        if !settings.contains_key("url") {
            // Twins that the hub holds reach nothing but the host's storage.
            return self.open_for(session, settings).await.map(drop);
        }
        let mut own = settings.clone();
        Client::take(&self.host, &mut own).await?;
        Updates::take(&mut own)?.check(&*self.host)?;
        ProviderSettings::parse(&own, true)?.ties(&self.host, session).map(drop)
    }

    fn shape(&self) -> Shape {
        let held = settings::EMBEDDED.map(|key| json!({"required": [key]}));
        let either = json!({"oneOf": [{"required": ["url"]}, {"anyOf": held}]});
        Shape::of::<ProviderSettings>().and(azure::shape().only_with("url")).rule(either)
    }

    fn secrets(&self) -> &'static [&'static str] {
        azure::SECRETS
    }
}

impl Share {
    /// A named set outlives its sessions for as long as it has twins.
    async fn give_up(&self, ending: Ending) -> Result<(), Error> {
        let mut sets = self.sets.0.lock().await;
        let is_last = sets
            .get_mut(&self.key)
            .is_some_and(|set| set.users.remove(&self.number).is_some() && set.users.is_empty());
        match is_last.then(|| sets.remove(&self.key)).flatten() {
            Some(Set { twins, keeper: Kept::Here(keeper), .. })
                if ending == Ending::Deleted && twins.graph.lock().twins.is_empty() =>
            {
                keeper.erase().await
            }
            _ => Ok(()),
        }
    }
}
