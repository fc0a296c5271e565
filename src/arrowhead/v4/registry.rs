//! The Service Registry of Arrowhead 4.

use std::sync::Arc;

use serde_json::{Value, json};
use spokewise_core::{Query, Result, Scope, Storage, Target, async_trait};

use super::api::BASE;
use crate::arrowhead::Cloud;
use crate::arrowhead::offers::Offer;
use crate::arrowhead::peer::{Call, Peer, accepted, document};
use crate::arrowhead::registrar::{Entries, Registry};

pub const TRANSLATION: &str = "translation-service";

pub struct ServiceRegistry {
    cloud: Arc<Cloud>,
    peer: Peer,
    /// The services that may be registered. The registry is asked by service, not by system.
    names: Arc<dyn Storage>,
    /// What an earlier run left behind is gone.
    is_swept: bool,
}

impl ServiceRegistry {
    pub fn new(cloud: &Arc<Cloud>, target: &Target) -> Result<Self> {
        let names = cloud.host.storage(Scope::Shared("arrowhead-4"))?;
        Ok(Self { peer: Peer::new(cloud, target)?, cloud: cloud.clone(), names, is_swept: false })
    }

    /// A store that fails keeps no service out, and has logged why.
    async fn note(&self, definition: &Value, may_be_registered: bool) {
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
            "authenticationInfo": certificate.map_or("", |own| &own.public_key),
        });
        json!({
            "serviceDefinition": definition,
            "serviceUri": uri,
            "providerSystem": system,
            "secure": if certificate.is_some() { "CERTIFICATE" } else { "NOT_SECURE" },
            "interfaces": [format!("{protocol}-{security}-JSON")],
        })
    }

    /// The registry's entries for a service that bear the hub's name, from this run or another.
    async fn own_entries(&self, definition: &Value) -> Result<Vec<Value>> {
        let form = json!({"serviceDefinitionRequirement": definition});
        let answer =
            self.peer.send(&self.cloud, &Call::post("/serviceregistry/query", &form), None).await?;
        let found = document(&accepted(answer)?)?;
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
            answer => accepted(answer).map(drop),
        }
    }
}

#[async_trait]
impl Registry for ServiceRegistry {
    /// A service has no operations here, so each of those is a service of its own.
    fn entries(&self, offers: &[Offer]) -> Entries {
        let mut entries = Entries::from([(
            TRANSLATION.to_owned(),
            self.entry(TRANSLATION, &self.cloud.address, BASE),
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

    async fn greet(&mut self, _: bool) -> Result<bool> {
        let is_known = !self.own_entries(&TRANSLATION.into()).await?.is_empty();
        if !std::mem::replace(&mut self.is_swept, true) {
            for (name, _) in self.names.load().await.unwrap_or_default() {
                let definition = name.into();
                match self.clear(&definition).await {
                    Ok(()) => self.note(&definition, false).await,
                    // It keeps no other service out, and is tried again at the next start.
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
        self.note(&entry["serviceDefinition"], true).await;
        let call = Call::post("/serviceregistry/register", entry);
        accepted(self.peer.send(&self.cloud, &call, None).await?).map(drop)
    }

    async fn revoke(&self, entry: &Value) -> Result<()> {
        let definition = &entry["serviceDefinition"];
        self.unregister(definition, &entry["providerSystem"], &entry["serviceUri"]).await?;
        self.note(definition, false).await;
        Ok(())
    }
}
