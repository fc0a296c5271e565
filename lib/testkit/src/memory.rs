//! The hub's services to spokes, in memory.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{
    Delivery, ErrorKind, Host, Provider, Result, Scope, Spool, Storage, Target, async_trait,
};
use tokio::sync::watch;

/// A hub that resolves every name to loopback, and keeps what spokes store.
#[derive(Default)]
pub struct MemoryHost {
    scopes: Mutex<BTreeMap<String, Arc<MemoryStorage>>>,
    sessions: Mutex<BTreeMap<String, Arc<dyn Provider>>>,
}

impl MemoryHost {
    pub fn add_session(&self, id: &str, provider: Arc<dyn Provider>) {
        self.sessions.lock().insert(id.to_owned(), provider);
    }
}

#[async_trait]
impl Host for MemoryHost {
    async fn resolve(&self, target: &Target) -> Result<Vec<SocketAddr>> {
        Ok(vec![([127, 0, 0, 1], target.port).into()])
    }

    fn permit_listener(&self, _: SocketAddr) -> Result<()> {
        Ok(())
    }

    fn advertise(&self, address: SocketAddr) -> String {
        address.to_string()
    }

    fn storage(&self, scope: Scope<'_>) -> Result<Arc<dyn Storage>> {
        Ok(self.scopes.lock().entry(format!("{scope:?}")).or_default().clone())
    }

    fn session(&self, id: &str) -> Result<Arc<dyn Provider>> {
        let absent = || ErrorKind::NotFound.because(format!("there is no session {id}"));
        self.sessions.lock().get(id).cloned().ok_or_else(absent)
    }
}

#[derive(Default)]
pub struct MemoryStorage(Mutex<BTreeMap<String, String>>);

#[async_trait]
impl Storage for MemoryStorage {
    async fn load(&self) -> Result<Vec<(String, String)>> {
        Ok(self.0.lock().clone().into_iter().collect())
    }

    async fn change(&self, edits: Vec<(String, Option<String>)>) -> Result<()> {
        let mut texts = self.0.lock();
        for (key, text) in edits {
            match text {
                Some(text) => texts.insert(key, text),
                None => texts.remove(&key),
            };
        }
        Ok(())
    }
}

/// A spool that holds a fixed number of changes.
pub struct MemorySpool {
    waiting: watch::Sender<VecDeque<Delivery>>,
    capacity: usize,
}

impl MemorySpool {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { waiting: watch::Sender::default(), capacity })
    }

    /// What is not confirmed yet, oldest first.
    pub fn waiting(&self) -> Vec<Delivery> {
        self.waiting.borrow().iter().cloned().collect()
    }

    async fn wait_until(&self, condition: impl Fn(&VecDeque<Delivery>) -> bool) {
        let _ = self.waiting.subscribe().wait_for(condition).await.map(drop);
    }
}

#[async_trait]
impl Spool for MemorySpool {
    async fn put(&self, delivery: Delivery) {
        self.wait_until(|waiting| waiting.len() < self.capacity).await;
        self.waiting.send_modify(|waiting| waiting.push_back(delivery));
    }

    async fn oldest(&self) -> Vec<Delivery> {
        self.wait_until(|waiting| !waiting.is_empty()).await;
        self.waiting()
    }

    async fn confirm(&self, count: usize) {
        self.waiting.send_modify(|waiting| drop(waiting.drain(..count)));
    }
}
