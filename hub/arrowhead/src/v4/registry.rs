//! The Service Registry of Arrowhead 4.

use std::sync::Arc;

use serde_json::{Value, json};
use spokewise_core::{Query, Result, Scope, Storage, Target, async_trait};

use super::api::BASE;
use crate::Cloud;
use crate::names::TRANSLATION_SERVICE;
use crate::offers::Offer;
use crate::peer::{Call, Peer, document, require_done, require_success};
use crate::registry::{Entries, Registry};

pub struct ServiceRegistry {
    cloud: Arc<Cloud>,
    peer: Peer,
    /// The names of the services that may be registered. They are stored because the registry can
    /// be queried only by service, not by system.
    names: Arc<dyn Storage>,
    /// Whether the entries of an earlier run have been removed.
    is_cleaned_up: bool,
}

impl ServiceRegistry {
    pub fn new(cloud: &Arc<Cloud>, target: &Target) -> Result<Self> {
        let names = cloud.host.storage(Scope::Shared("arrowhead-4"))?;
        Ok(Self {
            peer: Peer::new(cloud, target)?,
            cloud: cloud.clone(),
            names,
            is_cleaned_up: false,
        })
    }

    /// Stores whether a service may be registered. A failure of the store must not stop the
    /// registration, and the store logs it.
    async fn remember(&self, definition: &Value, may_be_registered: bool) {
        let name = definition.as_str().unwrap_or_default().to_owned();
        let _ = self.names.change(vec![(name, may_be_registered.then(String::new))]).await;
    }

    async fn clear(&self, definition: &Value) -> Result<()> {
        for stale in self.own_entries(definition).await? {
            self.unregister(definition, &stale["provider"], &stale["serviceUri"]).await?;
        }
        Ok(())
    }

    fn entry(&self, definition: &str, at: &Target, uri: &str) -> Value {
        let (protocol, security) = match at.scheme.strip_suffix('s') {
            Some(plain) => (plain.to_uppercase(), "SECURE"),
            None => (at.scheme.to_uppercase(), "INSECURE"),
        };
        let certificate = self.cloud.certificate.as_ref().filter(|_| security == "SECURE");
        let system = json!({
            "systemName": self.cloud.settings.system_name,
            "address": at.host,
            "port": at.port,
            // The Python client cannot read an entry that lacks this, even where it is empty.
            "authenticationInfo": certificate.map_or("", |certificate| &certificate.public_key),
        });
        json!({
            "serviceDefinition": definition,
            "serviceUri": uri,
            "providerSystem": system,
            "secure": if certificate.is_some() { "CERTIFICATE" } else { "NOT_SECURE" },
            "interfaces": [format!("{protocol}-{security}-JSON")],
        })
    }

    /// Returns a service's entries that have the hub's system name, from this run or an earlier
    /// one.
    async fn own_entries(&self, definition: &Value) -> Result<Vec<Value>> {
        let form = json!({"serviceDefinitionRequirement": definition});
        let answer =
            self.peer.send(&self.cloud, &Call::post("/serviceregistry/query", &form), None).await?;
        let found = document(&require_success(answer)?)?;
        let is_own =
            |hit: &&Value| hit["provider"]["systemName"] == *self.cloud.settings.system_name;
        Ok(found["serviceQueryData"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(is_own)
            .cloned()
            .collect())
    }

    async fn unregister(&self, definition: &Value, system: &Value, uri: &Value) -> Result<()> {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let query = Query::default()
            .with("service_definition", text(definition))
            .with("system_name", text(&system["systemName"]))
            .with("address", text(&system["address"]))
            .with("port", &system["port"])
            .with("service_uri", text(uri));
        let link = format!("/serviceregistry/unregister{query}");
        match self.peer.send(&self.cloud, &Call::delete(&link), None).await? {
            absent if absent.status == 400 => Ok(()),
            answer => require_done(answer).map(drop),
        }
    }
}

#[async_trait]
impl Registry for ServiceRegistry {
    /// Version 4 has no operations, so each operation is registered as a separate service.
    fn entries(&self, offers: &[Offer]) -> Entries {
        let mut entries = Entries::from([(
            TRANSLATION_SERVICE.to_owned(),
            self.entry(TRANSLATION_SERVICE, &self.cloud.address, BASE),
        )]);
        for offer in offers {
            for (operation, route) in &offer.operations {
                let definition = format!("{}-{operation}", offer.name);
                let uri = format!("{}{}", offer.endpoint.path.trim_end_matches('/'), route.path);
                // The Python client adds a leading slash, and Java adds one that is missing.
                let mut entry =
                    self.entry(&definition, &offer.endpoint, uri.trim_start_matches('/'));
                entry["metadata"] = json!({"http-method": route.method});
                entries.insert(definition, entry);
            }
        }
        entries
    }

    async fn check_in(&mut self, _: bool) -> Result<bool> {
        let is_known = !self.own_entries(&TRANSLATION_SERVICE.into()).await?.is_empty();
        if !std::mem::replace(&mut self.is_cleaned_up, true) {
            for (name, _) in self.names.load().await.unwrap_or_default() {
                let definition = name.into();
                match self.clear(&definition).await {
                    Ok(()) => self.remember(&definition, false).await,
                    // This must not block other services. It is tried again at the next start.
                    Err(error) => {
                        tracing::warn!(%definition, %error, "an old service is not revoked")
                    }
                }
            }
        }
        Ok(is_known)
    }

    async fn register(&self, entry: &Value) -> Result<()> {
        self.clear(&entry["serviceDefinition"]).await?;
        self.remember(&entry["serviceDefinition"], true).await;
        let call = Call::post("/serviceregistry/register", entry);
        require_done(self.peer.send(&self.cloud, &call, None).await?).map(drop)
    }

    async fn revoke(&self, entry: &Value) -> Result<()> {
        let definition = &entry["serviceDefinition"];
        self.unregister(definition, &entry["providerSystem"], &entry["serviceUri"]).await?;
        self.remember(definition, false).await;
        Ok(())
    }
}
