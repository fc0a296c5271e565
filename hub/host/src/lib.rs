//! The hub as spokes see it: where they may connect and listen, its public name, and its storage.

mod allow_list;
pub mod callbacks;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use allow_list::AllowList;
pub use allow_list::Rule;
use callbacks::Callbacks;
use parking_lot::RwLock;
use spokewise_cluster::{Cluster, ForwardedStorage};
use spokewise_core::{
    Callback, ErrorKind, Host, Provider, Result, Scope, Secret, Storage, Target, async_trait,
    excerpt,
};
use spokewise_sessions::Sessions;
use spokewise_store::Store;

const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Network {
    allow_list: RwLock<AllowList>,
    may_leave_loopback: AtomicBool,
    pub public_host: String,
    pub callbacks: Arc<Callbacks>,
    pub store: Option<Store>,
    pub cluster: Option<Arc<Cluster>>,
    pub sessions: OnceLock<Weak<Sessions>>,
}

impl Network {
    /// Without a `public_host`, the hub uses the machine's name.
    pub fn new(rules: Vec<Rule>, may_leave_loopback: bool, public_host: Option<String>) -> Self {
        let machine_name = || gethostname::gethostname().to_string_lossy().into_owned();
        Self {
            allow_list: AllowList(rules).into(),
            may_leave_loopback: may_leave_loopback.into(),
            callbacks: Arc::default(),
            store: None,
            cluster: None,
            sessions: OnceLock::new(),
            public_host: public_host.unwrap_or_else(machine_name),
        }
    }

    /// They count for the connections and listeners that are opened from now on.
    pub fn set_rules(&self, rules: Vec<Rule>, may_leave_loopback: bool) {
        *self.allow_list.write() = AllowList(rules);
        self.may_leave_loopback.store(may_leave_loopback, Relaxed);
    }

    /// Returns `true` if the target is allowed, and `false` if only a look-up can tell.
    pub fn permit_unresolved(&self, target: &Target) -> Result<bool> {
        self.allow_list.read().permit_unresolved(target)
    }
}

#[async_trait]
impl Host for Network {
    fn callback(
        &self,
        receiver: Weak<dyn Callback>,
        key: Option<&Secret>,
    ) -> Result<(String, String)> {
        self.callbacks.add(receiver, key)
    }

    fn storage(&self, scope: Scope<'_>) -> Result<Arc<dyn Storage>> {
        let store = self
            .store
            .as_ref()
            .ok_or_else(|| ErrorKind::Unsupported.because("only a running hub stores anything"))?;
        let local = store.scoped(scope);
        Ok(match (self.cluster.clone(), scope) {
            (Some(cluster), Scope::Session(id)) => {
                Arc::new(ForwardedStorage { local, cluster, scope: id.to_owned() })
            }
            _ => local,
        })
    }

    fn session(&self, id: &str) -> Result<Arc<dyn Provider>> {
        let sessions = self.sessions.get().and_then(Weak::upgrade);
        sessions
            .ok_or_else(|| ErrorKind::Unavailable.because("the hub is starting"))?
            .get(id)?
            .provider()
    }

    async fn resolve(&self, target: &Target) -> Result<Vec<SocketAddr>> {
        let lookup = tokio::net::lookup_host((target.host.as_str(), target.port));
        let reason = match tokio::time::timeout(LOOK_UP_TIMEOUT, lookup).await {
            Ok(Ok(found)) => return self.allow_list.read().filter(target, found.collect()),
            Ok(Err(fault)) => fault.to_string(),
            Err(_) => "the name service does not answer".to_owned(),
        };
        // A name that no rule could cover is refused now, not retried for ever.
        self.permit_unresolved(target)?;
        Err(ErrorKind::Unavailable
            .because(format!("cannot resolve {}: {reason}", excerpt(&target.host))))
    }

    fn permit_listener(&self, address: SocketAddr) -> Result<()> {
        if self.may_leave_loopback.load(Relaxed) || address.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        Err(ErrorKind::Denied.because(format!(
            "{address} is beyond loopback, which needs a management token (SPOKEWISE_TOKEN), client certificates (tlsClientCa) or the \
             explicit opt-out SPOKEWISE_INSECURE=true"
        )))
    }

    fn advertise(&self, address: SocketAddr) -> String {
        if address.ip().is_unspecified() {
            format!("{}:{}", self.public_host, address.port())
        } else {
            address.to_string()
        }
    }
}
