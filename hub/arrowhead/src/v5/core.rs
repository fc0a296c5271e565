//! Finds the core systems, and authenticates the hub to them.

use std::collections::HashMap;

use parking_lot::Mutex;
use serde_json::{Value, json};
use spokewise_core::{ErrorKind, Result, Secret, Target};
use spokewise_net::http::{Answer, SCHEMES};

use super::interface::Properties;
use crate::Cloud;
use crate::peer::{Call, Peer, document, require_success};
use crate::settings::Identity;

/// One operation of a core system. Its default route applies unless the registry lists another.
pub struct CoreOperation {
    pub system: &'static str,
    pub service: &'static str,
    pub name: &'static str,
    pub default_route: (&'static str, &'static str),
}

pub struct Core {
    registry: Peer,
    authentication: Option<Peer>,
    /// This lock is held during a login, since a second login would invalidate the first token.
    identity_token: tokio::sync::Mutex<Option<Secret>>,
    found: Mutex<HashMap<&'static str, (Peer, reqwest::Method, String)>>,
}

impl Core {
    pub fn new(cloud: &Cloud, registry: &Target) -> Result<Self> {
        let authentication = cloud.settings.authentication.as_ref().map(|at| Peer::new(cloud, at));
        Ok(Self {
            registry: Peer::new(cloud, registry)?,
            authentication: authentication.transpose()?,
            identity_token: Default::default(),
            found: Mutex::default(),
        })
    }

    pub async fn call_registry(&self, cloud: &Cloud, call: Call<'_>) -> Result<Answer> {
        self.send(cloud, &self.registry, &call).await
    }

    /// Calls an operation, with `rest` added to its path. `NotFound` means that the cloud has no
    /// such service.
    pub async fn call(
        &self,
        cloud: &Cloud,
        operation: &CoreOperation,
        rest: &str,
        body: Option<&Value>,
    ) -> Result<Answer> {
        let known = self.found.lock().get(operation.name).cloned();
        let (peer, method, path) = match known {
            Some(known) => known,
            None => self.look_up(cloud, operation).await?,
        };
        let call = Call { method: method.clone(), link: &format!("{path}{rest}"), body };
        let answer = self.send(cloud, &peer, &call).await;
        match &answer {
            Ok(answer) if answer.status != 404 => {
                self.found.lock().insert(operation.name, (peer, method, path))
            }
            // The service may have moved.
            _ => self.found.lock().remove(operation.name),
        };
        answer
    }

    /// Finds an operation. Only the core system of that name is accepted as its provider, because
    /// the hub sends its identity there.
    async fn look_up(
        &self,
        cloud: &Cloud,
        operation: &CoreOperation,
    ) -> Result<(Peer, reqwest::Method, String)> {
        let CoreOperation { system, service, name, default_route } = operation;
        let scheme = &self.registry.target.scheme;
        let filter = json!({"serviceDefinitionNames": [service], "providerNames": [system]});
        let call = Call::post("/serviceregistry/service-discovery/lookup?verbose=false", &filter);
        let found = document(&require_success(self.call_registry(cloud, call).await?)?)?;
        let all = |list: &'_ Value| list.as_array().cloned().unwrap_or_default();
        let interface = all(&found["entries"])
            .iter()
            .flat_map(|entry| all(&entry["interfaces"]))
            .find(|interface| interface["templateName"] == format!("generic_{scheme}"));
        let absent =
            || ErrorKind::NotFound.because(format!("{system} offers no {service} over {scheme}"));
        let properties = Properties::read(&interface.ok_or_else(absent)?["properties"])?;
        let (method, mut path) = properties.locate(name, *default_route)?;
        // A listed path may end in a parameter, such as `/{token}`.
        path.truncate(path.find("/{").unwrap_or(path.len()));
        Ok((
            Peer::new(cloud, &Target::parse(&properties.url(scheme, "")?, SCHEMES)?)?,
            method,
            path,
        ))
    }

    async fn send(&self, cloud: &Cloud, peer: &Peer, call: &Call<'_>) -> Result<Answer> {
        let identity = self.identity(cloud, None).await?;
        let answer = peer.send(cloud, call, identity.as_ref()).await?;
        if answer.status != 401 || self.authentication.is_none() {
            return Ok(answer);
        }
        peer.send(cloud, call, self.identity(cloud, identity).await?.as_ref()).await
    }

    /// Returns the bearer token for core systems. It logs in again if the current one is `refused`.
    async fn identity(&self, cloud: &Cloud, refused: Option<Secret>) -> Result<Option<Secret>> {
        let Some(authentication) = &self.authentication else {
            let declared = Secret::new(format!("SYSTEM//{}", cloud.settings.system_name));
            return Ok(Some(declared).filter(|_| cloud.settings.identity == Identity::Declared));
        };
        let mut current = self.identity_token.lock().await;
        if current.is_none() || *current == refused {
            *current = None;
            let answer = send_password(cloud, authentication, "login").await;
            let answer = answer
                .and_then(|answer| document(&answer))
                .map_err(|error| error.at("logging in"))?;
            let token = answer["token"]
                .as_str()
                .ok_or_else(|| ErrorKind::Failed.because("logging in gave no token"))?;
            *current = Some(Secret::new(format!("IDENTITY-TOKEN//{token}")));
        }
        Ok(current.clone())
    }

    pub async fn log_out(&self, cloud: &Cloud) {
        if let (Some(authentication), Some(_)) =
            (&self.authentication, self.identity_token.lock().await.take())
        {
            let _ = send_password(cloud, authentication, "logout").await;
        }
    }
}

async fn send_password(cloud: &Cloud, authentication: &Peer, operation: &str) -> Result<Answer> {
    let settings = &cloud.settings;
    let body =
        json!({"systemName": settings.system_name, "credentials": {"password": settings.password}});
    let link = format!("/authentication/identity/{operation}");
    require_success(authentication.send(cloud, &Call::post(&link, &body), None).await?)
}
