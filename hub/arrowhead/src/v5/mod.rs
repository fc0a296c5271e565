//! Arrowhead 5: the TranslationManager asks for a *bridge*, which carries one operation.

pub mod api;
mod bridge;
mod core;
mod envelope;
mod face;
mod guard;
mod interface;
mod models;
mod mqtt_face;
mod mqtt_provider;
mod order;
mod registry;
mod reports;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

pub use face::BridgeFace;
pub use mqtt_provider::open as open_mqtt_provider;
pub use order::BRIDGE_FACE;
use parking_lot::RwLock;
pub use registry::ServiceRegistry;
use spokewise_core::{Host, Result};

use super::CloudSettings;

const MANAGER: &str = "TranslationManager";
const SERVICE: &str = "interfaceBridgeManagement";

pub struct State {
    /// The open bridges by session id, which is also the id of the endpoint.
    bridges: RwLock<HashMap<String, Arc<bridge::Bridge>>>,
    /// This stays empty if there is no registry.
    core: OnceLock<Arc<core::Core>>,
    token_key: guard::TokenKey,
    reports: reports::Reports,
}

impl State {
    pub async fn load(host: &dyn Host, settings: &CloudSettings) -> Result<Self> {
        Ok(Self {
            bridges: RwLock::default(),
            core: OnceLock::new(),
            token_key: guard::TokenKey::load(host, settings.registry.is_some()).await?,
            reports: reports::Reports::new(settings),
        })
    }
}
