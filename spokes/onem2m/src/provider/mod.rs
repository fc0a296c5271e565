//! A CSE's resources as an address space: `/<CSEBase>/<AE>/<container>/latest`.

mod access;
mod contact;
mod mirror;
mod model;
mod nodes;
mod notices;
mod policy;
mod settings;
mod survey;
mod sync;
#[cfg(test)]
mod tests;
mod writes;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use mirror::Mirror;
use parking_lot::Mutex;
use settings::ProviderSettings;
use sha2::{Digest, Sha256};
use spokewise_adapt::{POLL_INTERVAL, Streams};
use spokewise_core::{
    Answer, Candidate, Changes, Connector, Ending, FieldKind, FormField, Health, Host, Identity,
    Layer, Path, Profile, Provider, Request, Result, Settings, Shape, Turnstile, async_trait,
};
use spokewise_net::{Lease, Pool};
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::cse::{self, Cse, Inbox, Kind, Membership, Registry, Verb};

const MAX_DEFERRED: u32 = 1024;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(30);

pub struct OneM2mConnector {
    host: Arc<dyn Host>,
    registry: Arc<Registry>,
    /// Sessions with the same settings share one mirror and its subscriptions.
    pool: Pool<String, Running>,
}

impl OneM2mConnector {
    pub fn new(host: Arc<dyn Host>, registry: Arc<Registry>) -> Self {
        Self { host, registry, pool: Pool::default() }
    }
}

#[async_trait]
impl Connector for OneM2mConnector {
    async fn open(&self, settings: &Settings) -> Result<Arc<dyn Provider>> {
        let mut remaining = settings.clone();
        remaining.sort_keys();
        let digest = Sha256::digest(serde_json::Value::Object(remaining.clone()).to_string());
        // The name stays the same after a restart, so the last run's subscriptions are replaced.
        let name = digest[..8]
            .iter()
            .fold("spokewise-".to_owned(), |name, byte| format!("{name}{byte:02x}"));
        let cse = Cse::take(&self.host, &mut remaining).await?;
        let settings = ProviderSettings::parse(&remaining)?;
        let running = self.pool.lease(name.clone(), || self.start(cse, settings, name));
        let access: Arc<dyn Provider> = running.access.clone();
        Ok(access.behind(Arc::new(Session(running))))
    }

    async fn check(&self, _session: &str, settings: &Settings) -> Result<()> {
        let mut remaining = settings.clone();
        Cse::take(&self.host, &mut remaining).await?;
        ProviderSettings::parse(&remaining).map(drop)
    }

    fn shape(&self) -> Shape {
        Cse::shape().and(Shape::from_type::<ProviderSettings>())
    }

    fn secrets(&self) -> &'static [&'static str] {
        cse::SECRETS
    }

    fn profile(&self) -> Profile {
        let expose = FormField::new("expose", "Resources to expose")
            .kind(FieldKind::List)
            .example("cse-in/pump")
            .help("Leave it empty for all. You can choose among them later.");
        Profile::new("oneM2M", "Resources in a CSE")
            .confirmation("The CSE stored it, which does not show that a device took it.")
            .fields(Cse::form_fields())
            .fields([expose])
            .exposes_by("expose")
    }

    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of(settings, &["url"]).discovering(true)
    }
}

impl OneM2mConnector {
    fn start(
        &self,
        cse: Arc<Cse>,
        settings: ProviderSettings,
        subscription_name: String,
    ) -> Arc<Running> {
        let (inbox, notices) = match Inbox::open(&*self.host, &cse) {
            Ok((inbox, notices)) => (Ok(inbox), Some(notices)),
            Err(error) => (Err(error), None),
        };
        let proxy = Arc::new(Proxy {
            membership: self.registry.join(cse.clone()),
            mirror: Mutex::new(Mirror {
                max_instances: settings.max_instances,
                ..Mirror::default()
            }),
            cse,
            settings,
            inbox,
            subscription_name,
            subscribed: Mutex::default(),
            next_subscription: AtomicU64::default(),
            candidates: Mutex::default(),
            unregistered: Mutex::default(),
            last_contact: Mutex::new(Instant::now()),
            last_remote_contact: Mutex::new(Instant::now()),
            last_lost_write: Mutex::default(),
            wake: Notify::new(),
            writes: Turnstile::default(),
            deferred: Arc::new(Semaphore::new(MAX_DEFERRED as usize)),
            health: watch::Sender::default(),
            runtime: Handle::current(),
        });
        let listening = notices.map(|notices| tokio::spawn(proxy.clone().take_notices(notices)));
        let tasks = listening
            .into_iter()
            .chain([tokio::spawn(proxy.clone().keep_current())])
            .map(AbortOnDropHandle::new)
            .collect();
        let access = Arc::new(Access(proxy));
        Arc::new(Running {
            streams: Streams::new(access.clone(), POLL_INTERVAL, Handle::current()),
            access,
            tasks,
        })
    }
}

struct Proxy {
    cse: Arc<Cse>,
    settings: ProviderSettings,
    membership: Membership,
    mirror: Mutex<Mirror>,
    inbox: Result<Inbox>,
    subscription_name: String,
    /// The resource behind each subscription's number.
    subscribed: Mutex<HashMap<u64, Path>>,
    next_subscription: AtomicU64,
    candidates: Mutex<Vec<Candidate>>,
    /// Why this originator works without an AE.
    unregistered: Mutex<Option<String>>,
    last_contact: Mutex<Instant>,
    last_remote_contact: Mutex<Instant>,
    last_lost_write: Mutex<Option<String>>,
    /// Brings the next reconciliation forward.
    wake: Notify,
    writes: Turnstile<Path>,
    deferred: Arc<Semaphore>,
    health: watch::Sender<Health>,
    runtime: Handle,
}

/// The proxy as a provider whose streams end with each outage.
struct Access(Arc<Proxy>);

/// What the sessions with the same settings share.
struct Running {
    access: Arc<Access>,
    streams: Streams,
    tasks: Vec<AbortOnDropHandle<()>>,
}

/// One session's share. Its streams survive outages, and the last share to close cleans up.
struct Session(Lease<String, Running>);

impl Layer for Session {
    fn observe<'a>(&'a self, _: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        Box::pin(self.0.streams.observe(request))
    }

    fn close<'a>(&'a self, _: &'a dyn Provider, ending: Ending) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            if self.0.release() {
                self.0.stop(ending).await;
            }
        })
    }
}

impl Running {
    async fn stop(&self, ending: Ending) {
        let proxy = &self.access.0;
        if timeout(DRAIN_TIMEOUT, proxy.deferred.acquire_many(MAX_DEFERRED)).await.is_err() {
            tracing::warn!(cse = %proxy.cse.target, "deferred writes may not have reached the CSE");
        }
        self.tasks.iter().for_each(AbortOnDropHandle::abort);
        let leave = async {
            if ending == Ending::Deleted {
                proxy.unsubscribe().await;
            }
            proxy.membership.leave(ending).await
        };
        if !matches!(timeout(CLEANUP_TIMEOUT, leave).await, Ok(Ok(()))) {
            tracing::warn!(cse = %proxy.cse.target, "our AE and subscriptions could not be removed from the CSE");
        }
    }
}

impl Proxy {
    /// Deletes our subscriptions. Removing the AE would leave those under other owners' resources.
    async fn unsubscribe(&self) {
        let subscription_of = |entry: &mirror::Entry| {
            (entry.is_exposed && entry.kind != Some(Kind::Instance))
                .then(|| format!("{}/{}", entry.address, self.subscription_name))
        };
        let addresses: Vec<_> =
            self.mirror.lock().entries.values().filter_map(subscription_of).collect();
        stream::iter(addresses)
            .for_each_concurrent(8, async |address| {
                drop(self.cse.change(Verb::Delete, &address).await)
            })
            .await;
    }
}
