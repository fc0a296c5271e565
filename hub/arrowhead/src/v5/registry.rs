//! The ServiceRegistry of Arrowhead 5.

use std::sync::Arc;

use serde_json::{Value, json};
use spokewise_core::{Path, Result, Target, async_trait};
use tokio_util::task::AbortOnDropHandle;

use super::core::Core;
use super::interface::{self, MANAGEMENT_PATH, TEMPLATES, Template};
use super::{SERVICE, guard};
use crate::Cloud;
use crate::offers::Offer;
use crate::peer::{Call, require_done};
use crate::registry::{Entries, Registry};
use crate::settings::{Identity, Policy};

pub struct ServiceRegistry {
    cloud: Arc<Cloud>,
    core: Arc<Core>,
    /// Whether the entries of an earlier run have been removed.
    is_cleaned_up: bool,
    is_granted: bool,
    reporting: AbortOnDropHandle<()>,
}

impl ServiceRegistry {
    pub fn start(cloud: &Arc<Cloud>, target: &Target) -> Result<Self> {
        let core = Arc::new(Core::new(cloud, target)?);
        cloud.v5.core.get_or_init(|| core.clone());
        let (reporter, listener) = (cloud.clone(), core.clone());
        let reporting = AbortOnDropHandle::new(tokio::spawn(async move {
            reporter.v5.reports.keep_sending(&reporter, &listener).await
        }));
        Ok(Self { cloud: cloud.clone(), core, is_cleaned_up: false, is_granted: false, reporting })
    }

    /// Builds one entry for each provider protocol, since an instance can name only one.
    fn bridge_management(&self, minor: usize, to: Template) -> Value {
        let from: Vec<_> =
            Template::for_consumers(&self.cloud).iter().map(|template| template.name).collect();
        let properties = json!({"basePath": MANAGEMENT_PATH, "operations": {
            "check-targets": {"method": "POST", "path": format!("/check-targets/{}", to.name)},
            "initialize-bridge": {"method": "POST", "path": "/initialize-bridge"},
            "abort-bridge": {"method": "DELETE", "path": "/abort-bridge"},
        }});
        json!({
            "serviceDefinitionName": SERVICE,
            "version": format!("1.{minor}.0"),
            "metadata": {"interfaceBridge": {"from": from, "to": to.name}},
            "interfaces": [interface::describe(&self.cloud.address, json!(self.cloud.settings.policy), properties)],
        })
    }

    fn offered(&self, Offer { name, endpoint, operations, .. }: &Offer) -> Value {
        let routes = operations.iter().map(|(name, route)| {
            (name.clone(), json!({"method": route.method, "path": route.path.to_string()}))
        });
        let properties = json!({"basePath": endpoint.path, "operations": Value::from_iter(routes)});
        let has_certificates =
            endpoint.scheme.ends_with('s') && self.cloud.settings.identity == Identity::Certificate;
        let policy = if has_certificates { Policy::Certificate } else { Policy::None };
        json!({
            "serviceDefinitionName": name,
            "version": "1.0.0",
            "interfaces": [interface::describe(endpoint, json!(policy), properties)],
        })
    }

    fn instance_id(&self, entry: &Value) -> String {
        let [service, version] =
            ["serviceDefinitionName", "version"].map(|key| entry[key].as_str().unwrap_or_default());
        format!("{}|{service}|{version}", self.cloud.settings.system_name)
    }

    async fn call(&self, call: Call<'_>) -> Result<reqwest::StatusCode> {
        Ok(require_done(self.core.call_registry(&self.cloud, call).await?)?.status)
    }
}

#[async_trait]
impl Registry for ServiceRegistry {
    fn entries(&self, offers: &[Offer]) -> Entries {
        let bridges =
            TEMPLATES.into_iter().enumerate().map(|(minor, to)| self.bridge_management(minor, to));
        let all = bridges.chain(offers.iter().map(|offer| self.offered(offer)));
        all.map(|entry| (self.instance_id(&entry), entry)).collect()
    }

    /// Ordinary systems cannot look up their own services, but registering the system again tells
    /// whether it was known.
    async fn check_in(&mut self, was_unreachable: bool) -> Result<bool> {
        if !self.is_cleaned_up {
            self.call(Call::delete("/serviceregistry/system-discovery/revoke")).await?;
        }
        let mut system =
            json!({"addresses": [self.cloud.address.host], "version": env!("CARGO_PKG_VERSION")});
        if let Some(certificate) = &self.cloud.certificate {
            system["metadata"] = json!({"x509PublicKey": certificate.public_key});
        }
        let registered =
            self.call(Call::post("/serviceregistry/system-discovery/register", &system)).await;
        // A refusal may mean that the registry knows the system with other details.
        self.is_cleaned_up = registered
            .as_ref()
            .map_or_else(|error| self.is_cleaned_up && error.kind.is_outage(), |_| true);
        let is_known = registered.map_err(|error| error.at("registering the system"))? == 200;
        if was_unreachable || !is_known || !self.is_granted {
            self.is_granted = guard::grant_access(&self.cloud, &self.core).await?;
        }
        Ok(is_known)
    }

    async fn register(&self, entry: &Value) -> Result<()> {
        self.call(Call::post("/serviceregistry/service-discovery/register", entry)).await.map(drop)
    }

    async fn revoke(&self, entry: &Value) -> Result<()> {
        let link = format!(
            "/serviceregistry/service-discovery/revoke{}",
            Path::new([self.instance_id(entry)])
        );
        self.call(Call::delete(&link)).await.map(drop)
    }

    async fn leave(&self) {
        self.reporting.abort();
        let _ = self.cloud.v5.reports.send_all(&self.cloud, &self.core).await;
        self.core.log_out(&self.cloud).await;
    }
}
