use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::{
    Access, Body, Changes, Error, ErrorKind, Identity, Node, Path, Profile, Reference, Request,
    Response, Result, Secret, Settings, Shape, Spool,
};

/// A device, or anything else that answers requests. Every face talks to this one trait.
#[async_trait]
pub trait Provider: Send + Sync + 'static {
    /// Carries out one request.
    ///
    /// Report a change as done only once the device has confirmed it. If it was sent and no answer
    /// came, fail with [`ErrorKind::Unconfirmed`] and do not send it again. The hub enforces the
    /// deadline by dropping the future. Requests arrive in the order in which their futures are
    /// first polled, and changes to one address must keep that order.
    async fn call(&self, request: Request) -> Result<Response>;

    /// Starts a stream that opens with the current values. An outage does not end it: it shows as
    /// bad quality, and the values return by themselves. Without this method, the hub polls.
    async fn observe(&self, request: Request) -> Result<Changes> {
        Err(ErrorKind::Unsupported.because(format!("{} cannot be observed", request.path)))
    }

    /// Describes what is at a path, even where reading it gives a value.
    async fn browse(&self, request: Request) -> Result<Node> {
        let path = request.path.clone();
        match self.call(request).await?.body {
            Some(Body::Node(node)) => Ok(*node),
            Some(Body::Reading(reading)) => {
                // Whether it can be written is for the provider to say when that is tried.
                let access = Access { read: true, write: true, history: false };
                let mut node = Node::variable(path, &reading.value, access);
                node.variable
                    .iter_mut()
                    .for_each(|variable| variable.unit = reading.unit.as_deref().cloned());
                Ok(node)
            }
            _ => Err(ErrorKind::Unsupported.because(format!("{path} cannot be browsed"))),
        }
    }

    /// Whether a path may lead to a type, which can be browsed whatever the session's `allow`.
    fn may_be_type(&self, _path: &Path) -> bool {
        false
    }

    /// The provider's own direct subtypes of the [standard](crate::Named::standard) type.
    async fn subtypes(&self, _standard: u32) -> Result<Vec<Reference>> {
        Ok(Vec::new())
    }

    /// A stream with a [`Reshaped`](crate::Reshaped) change for each node that comes or goes.
    async fn model_changes(&self) -> Result<Changes> {
        Ok(Changes::channel().1)
    }

    /// What the provider has found, whether or not the session exposes it.
    fn candidates(&self) -> Vec<Candidate> {
        Vec::new()
    }

    /// The addresses that a request touches. Override it if bodies can name further ones.
    fn reach(&self, request: &Request) -> Result<Vec<Path>> {
        Ok(vec![request.path.clone()])
    }

    /// One spelling for all the paths that mean the same, so that `allow` applies to each of them.
    async fn canonical(&self, path: &Path) -> Result<Path> {
        Ok(path.clone())
    }

    /// The variables that a change writes, each in one spelling. An outbox lets changes overtake
    /// each other only if no place of one is, or lies under, a place of the other. The paths are
    /// only compared, and need not be addresses.
    async fn places(&self, request: &Request) -> Result<Vec<Path>> {
        let mut places = Vec::new();
        for path in self.reach(request)? {
            places.push(self.canonical(&path).await?);
        }
        Ok(places)
    }

    /// Says in full which device and registers a change goes to, and in what form, if a map decides
    /// that. A stored write is sent only while this stays the same, whatever else the
    /// [`Identity`] says, so a released spoke must keep its wording.
    fn mapping(&self, _request: &Request) -> Option<String> {
        None
    }

    /// Whether it honours or refuses each [`Request::if_tag`] and [`Request::unless_tag`] itself.
    /// Otherwise the hub refuses those that it cannot check by a read.
    fn checks_preconditions(&self) -> bool {
        false
    }

    /// Whether a stream's `deadband` parameter should reach it, to spare the device's link. The hub
    /// applies the deadband in either case.
    fn takes_deadband(&self) -> bool {
        false
    }

    fn health(&self) -> watch::Receiver<Health> {
        Health::constant()
    }

    /// The session is over. Returns once whatever only it used is released.
    async fn close(&self, _ending: Ending) {}
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Candidate {
    /// The path as the provider's settings would name it.
    pub path: String,
    pub is_exposed: bool,
}

/// Why a session's spokes are being closed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// The session is gone for good, so whatever was set up for it elsewhere should be removed too.
    Deleted,
    /// The hub is stopping, and the session will be back.
    Paused,
    /// Another hub may have taken the session over, so release everything and send no more
    /// messages.
    Lost,
}

/// Makes the providers of one protocol.
#[async_trait]
pub trait Connector: Send + Sync + 'static {
    /// Fails only for bad settings: a device that is offline gives a provider that is down.
    async fn open(&self, settings: &Settings) -> Result<Arc<dyn Provider>>;

    /// The hub calls this method. Override it to keep data in the session's
    /// [`Scope`](crate::Scope).
    async fn open_for(&self, _session: &str, settings: &Settings) -> Result<Arc<dyn Provider>> {
        self.open(settings).await
    }

    /// The hub calls this method for a session that may use only the paths under `allowed`.
    /// Override it if a device can send a request on to another path.
    async fn open_within(
        &self,
        session: &str,
        settings: &Settings,
        _allowed: &[Path],
    ) -> Result<Arc<dyn Provider>> {
        self.open_for(session, settings).await
    }

    /// Fails where opening would, and connects to nothing. The hub calls it on a connector that it
    /// never opens, with a [`Host`](crate::Host) that gives no addresses and forgets what is
    /// stored.
    async fn check(&self, _session: &str, _settings: &Settings) -> Result<()> {
        Err(Error::unchecked())
    }

    /// Its settings, for the configuration's schema.
    fn shape(&self) -> Shape {
        Shape::default()
    }

    /// The settings that must never be echoed.
    fn secrets(&self) -> &'static [&'static str] {
        &[]
    }

    /// Its name and its form in the console. One without a title is not offered there.
    fn profile(&self) -> Profile {
        Profile::unknown()
    }

    /// Which device these settings mean.
    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of_any_provider(settings)
    }
}

/// Serves providers to the consumers of one protocol.
#[async_trait]
pub trait Face: Send + Sync + 'static {
    async fn open(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>>;

    /// The hub calls this method for a session with `readOnly` or `allow`. Override it, and check
    /// [`Binding::token`], if a consumer can tell the face where to send its answers.
    async fn open_restricted(&self, binding: Binding<'_>) -> Result<Box<dyn Endpoint>> {
        self.open(binding).await
    }

    /// Like [`Connector::check`]. It listens nowhere.
    async fn check(&self, _draft: Draft<'_>) -> Result<Claim> {
        Err(Error::unchecked())
    }

    /// Its settings, for the configuration's schema.
    fn shape(&self) -> Shape {
        Shape::default()
    }

    /// The settings that must never be echoed.
    fn secrets(&self) -> &'static [&'static str] {
        &[]
    }

    /// Its name and its form in the console. One without a title is not offered there.
    fn profile(&self) -> Profile {
        Profile::unknown()
    }

    /// Whether a consumer beyond loopback could write without saying who it is, unless the session
    /// is read-only. The hub warns of that.
    fn takes_anonymous_writes(&self, _draft: Draft<'_>) -> bool {
        false
    }

    /// Where these settings serve consumers. A face that stays there keeps what it has set up.
    fn identity(&self, settings: &Settings) -> Identity {
        Identity::of_any_face(settings)
    }
}

/// One session, as its face sees it.
pub struct Binding<'a> {
    pub session: &'a str,
    pub settings: &'a Settings,
    pub provider: Arc<dyn Provider>,
    /// The session's token, for what the face observes by its own settings.
    pub token: Option<Secret>,
    /// Where published changes wait, if the session has an outbox.
    pub spool: Option<Arc<dyn Spool>>,
    /// What [`Endpoint::port`] said the last time, so that the endpoint outlives a restart.
    pub earlier_port: Option<u16>,
}

/// As much of a session as a face needs to judge its settings.
pub struct Draft<'a> {
    pub session: &'a str,
    pub settings: &'a Settings,
    pub token: Option<Secret>,
    pub has_outbox: bool,
}

/// What a face would take for one session alone.
pub enum Claim {
    Nothing,
    Tcp(SocketAddr),
    Udp(SocketAddr),
    /// While this is kept, the face refuses a session that clashes.
    Held(Box<dyn Send + Sync>),
}

impl<'a> Binding<'a> {
    pub fn draft(&self) -> Draft<'a> {
        let (token, has_outbox) = (self.token.clone(), self.spool.is_some());
        Draft { session: self.session, settings: self.settings, token, has_outbox }
    }

    /// The address to bind: `listen`, with "any port" meaning the same as the last time.
    pub fn pin(&self, mut listen: SocketAddr) -> SocketAddr {
        if let (0, Some(port)) = (listen.port(), self.earlier_port) {
            listen.set_port(port);
        }
        listen
    }
}

/// A running face for one session.
#[async_trait]
pub trait Endpoint: Send + Sync + 'static {
    fn url(&self) -> String;

    /// The port of the endpoint's own listener, if it has one.
    fn port(&self) -> Option<u16> {
        None
    }

    fn health(&self) -> watch::Receiver<Health> {
        Health::constant()
    }

    /// Returns once the port, tasks and connection are free.
    async fn close(&self, ending: Ending);
}

/// The state of a connection, ordered from best to worst.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum State {
    Connected,
    /// The first attempt is under way.
    #[default]
    Connecting,
    Down,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Connected => "connected",
            Self::Connecting => "connecting",
            Self::Down => "down",
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    pub state: State,
    /// Why it is down.
    pub error: Option<String>,
    /// How the connection is protected, in the protocol's terms.
    pub security: Option<String>,
    /// Problems that do not stop it from working.
    pub warnings: Vec<String>,
}

impl Health {
    pub fn connected() -> Self {
        Self { state: State::Connected, ..Self::default() }
    }

    pub fn down(reason: impl ToString) -> Self {
        Self { state: State::Down, error: Some(reason.to_string()), ..Self::default() }
    }

    /// Waits for the first attempt to connect, and fails if the provider is down.
    pub async fn require(mut health: watch::Receiver<Self>) -> Result<()> {
        let settled = health.wait_for(|health| health.state != State::Connecting).await;
        let reason = settled.ok().and_then(|health| health.error.clone());
        reason.map_or(Ok(()), |reason| Err(ErrorKind::Unavailable.because(reason)))
    }

    /// The health of something that has no connection to lose.
    pub fn constant() -> watch::Receiver<Self> {
        watch::channel(Self::connected()).1
    }
}
