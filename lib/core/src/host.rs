//! What spokes ask of the hub.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use async_trait::async_trait;

use crate::{ErrorKind, Opaque, Provider, Result, Secret, Target};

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

    /// Another session's provider, behind that session's rules. It works until that session is
    /// replaced.
    fn session(&self, _id: &str) -> Result<Arc<dyn Provider>> {
        Err(ErrorKind::Unsupported.because("this host has no sessions"))
    }

    /// Refuses a target outside the allow-list. A name that does not resolve yet is allowed.
    async fn permit_target(&self, target: &Target) -> Result<()> {
        match self.resolve(target).await {
            Err(error) if error.kind == ErrorKind::Denied => Err(error),
            _ => Ok(()),
        }
    }
}

/// Receives what a peer sends to a URL from [`Host::callback`].
pub trait Callback: Send + Sync + 'static {
    /// `rest` is the path under that URL.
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

/// The owner of stored data.
#[derive(Debug, Clone, Copy)]
pub enum Scope<'a> {
    /// The hub deletes it with the session.
    Session(&'a str),
    /// This data outlives every session. Its name starts with the protocol's name.
    Shared(&'a str),
}

/// Texts by key, which outlive the hub.
#[async_trait]
pub trait Storage: Send + Sync + 'static {
    /// Returns all entries, in the order of the keys.
    async fn load(&self) -> Result<Vec<(String, String)>>;

    /// Sets or removes all of these or none, and returns once that is on disk.
    async fn change(&self, edits: Vec<(String, Option<String>)>) -> Result<()>;
}
