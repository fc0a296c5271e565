//! What spokes ask of the hub.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use async_trait::async_trait;

use crate::{Delivery, ErrorKind, Opaque, Provider, Result, Secret, Target};

/// The hub, as spokes see it, so that its rules on addresses are written once.
#[async_trait]
pub trait Host: Send + Sync + 'static {
    /// The addresses to try for `target`. Connect to no others: these passed the allow-list.
    /// [`ErrorKind::Denied`] means that none did.
    async fn resolve(&self, target: &Target) -> Result<Vec<SocketAddr>>;

    /// Whether a session may open a listener here.
    fn permit_listener(&self, address: SocketAddr) -> Result<()>;

    /// `host:port` by which consumers reach a listener bound to `address`.
    fn advertise(&self, address: SocketAddr) -> String;

    /// The origin and the path of a URL that cannot be guessed, and lasts as long as its receiver.
    /// With a `key`, it is the same URL each time.
    fn callback(
        &self,
        _receiver: Weak<dyn Callback>,
        _key: Option<&Secret>,
    ) -> Result<(String, String)> {
        Err(ErrorKind::Unsupported.because("this host cannot be called back"))
    }

    fn storage(&self, _scope: Scope<'_>) -> Result<Arc<dyn Storage>> {
        Err(ErrorKind::Unsupported.because("this host stores nothing"))
    }

    /// Another session's provider, behind that session's rules. It lasts until that is replaced.
    fn session(&self, _id: &str) -> Result<Arc<dyn Provider>> {
        Err(ErrorKind::Unsupported.because("this host has no sessions"))
    }

    /// Refuses a target outside the allow-list. One that does not resolve yet passes.
    async fn permit_target(&self, target: &Target) -> Result<()> {
        match self.resolve(target).await {
            Err(error) if error.kind == ErrorKind::Denied => Err(error),
            _ => Ok(()),
        }
    }
}

/// Takes what a peer sends to a URL from [`Host::callback`].
pub trait Callback: Send + Sync + 'static {
    /// `rest` is the path beneath that URL.
    fn receive(
        &self,
        rest: &str,
        header: &dyn Fn(&str) -> Option<String>,
        body: Opaque,
    ) -> Result<Receipt>;
}

#[derive(Default)]
pub struct Receipt {
    pub headers: Vec<(&'static str, String)>,
    pub json: Option<String>,
}

/// Whose data it is.
#[derive(Debug, Clone, Copy)]
pub enum Scope<'a> {
    /// The hub deletes it with the session.
    Session(&'a str),
    /// By a name that starts with the protocol's. It outlives every session.
    Shared(&'a str),
}

/// Texts by key, which outlive the hub.
#[async_trait]
pub trait Storage: Send + Sync + 'static {
    /// Everything, in the order of the keys.
    async fn load(&self) -> Result<Vec<(String, String)>>;

    /// Sets or removes all of these or none, and returns once that is on disk.
    async fn change(&self, edits: Vec<(String, Option<String>)>) -> Result<()>;
}

/// Changes on disk, on their way to a broker or a service. It has one reader.
#[async_trait]
pub trait Spool: Send + Sync + 'static {
    /// Waits while it is full, so that the stream behind it counts what is missed.
    async fn put(&self, delivery: Delivery);

    /// Some of the oldest, once there are any. They come again until they are confirmed.
    async fn oldest(&self) -> Vec<Delivery>;

    /// The first `count` of those have arrived.
    async fn confirm(&self, count: usize);
}
