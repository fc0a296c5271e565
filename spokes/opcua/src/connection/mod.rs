//! One owning task for each endpoint and identity: shared by sessions, reconnected with back-off,
//! and closed when the last session goes.

mod monitored;
mod resume;

use std::hash::{Hash, Hasher};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
pub use monitored::MonitoredLink;
use resume::PreviousSession;
use spokewise_core::{Error, ErrorKind, Health, Host, Result, State, Target};
use spokewise_net::{Pool, Reconnect, report_health};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::client::session::{self, Login};
use crate::client::{ActiveSession, Dial, Limits, Listeners, Reverse, ReverseListener, silent};
use crate::model::SharedLink;
use crate::security::{Peer, Pki, Security};

/// The wait after a refused login. Frequent tries of a wrong password would lock the account.
const RETRY_AFTER_DENIAL: Duration = Duration::from_secs(30);
/// A session whose server has not connected by then shows as down, so that requests do not wait.
const FIRST_SOCKET_TIMEOUT: Duration = Duration::from_secs(2);
/// A server that connects by itself pauses before each socket, and up to four are needed.
const REVERSE_CONNECT_TIMEOUT: Duration = Duration::from_secs(240);
const RESTORE_TIMEOUT: Duration = Duration::from_secs(120);

/// The settings that must be equal for two sessions to share a connection.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ConnectionKey {
    pub target: Target,
    pub security: Security,
    pub reverse: Option<Reverse>,
    pub silence_timeout: Duration,
    pub channel_lifetime: Duration,
}

impl Hash for ConnectionKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.target.hash(hasher);
    }
}

pub struct Connections {
    pool: Pool<ConnectionKey, Connection>,
    context: Arc<Context>,
}

/// What all connections of one connector use.
struct Context {
    host: Arc<dyn Host>,
    pki: Arc<Pki>,
    call_timeout: Duration,
    listeners: Listeners,
}

pub struct Connection {
    key: ConnectionKey,
    link: watch::Sender<Option<Result<Arc<MonitoredLink>>>>,
    health: watch::Sender<Health>,
    /// Has a token for each watch that waits to be attached to the next link.
    pub restoring: TaskTracker,
    pub runtime: Handle,
    stop: CancellationToken,
    stopped: CancellationToken,
}

/// What one attempt to connect keeps for the next.
#[derive(Default)]
struct Retained {
    previous: Option<PreviousSession>,
    limits: Arc<Limits>,
    reverse_listener: Option<ReverseListener>,
}

struct Connected {
    monitored: Arc<MonitoredLink>,
    health: Health,
    server: Option<Arc<Peer>>,
}

/// One session's share in a connection. The last one stops the connection.
pub struct Lease(spokewise_net::Lease<ConnectionKey, Connection>);

impl Connections {
    pub fn new(host: Arc<dyn Host>, pki: Arc<Pki>, call_timeout: Duration) -> Self {
        let context = Context { host, pki, call_timeout, listeners: Listeners::default() };
        Self { pool: Pool::default(), context: Arc::new(context) }
    }

    pub fn lease(&self, key: ConnectionKey) -> Lease {
        Lease(self.pool.lease(key.clone(), || Connection::start(key, self.context.clone())))
    }
}

impl Lease {
    pub fn connection(&self) -> &Arc<Connection> {
        &self.0
    }

    /// If this was the last lease, returns once the server has been told.
    pub async fn close(&self) {
        if self.0.release() {
            self.0.stop.cancel();
            self.0.stopped.cancelled().await;
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.0.release() {
            self.0.stop.cancel();
        }
    }
}

impl Connection {
    fn start(key: ConnectionKey, context: Arc<Context>) -> Arc<Self> {
        let connection = Arc::new(Self {
            key,
            link: watch::Sender::new(None),
            health: watch::Sender::default(),
            restoring: TaskTracker::new(),
            runtime: Handle::current(),
            stop: CancellationToken::new(),
            stopped: CancellationToken::new(),
        });
        connection.restoring.close();
        tokio::spawn(connection.clone().run(context));
        connection
    }

    pub fn health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }

    /// Returns the present link. It waits only for the first attempt, and fails at once in an
    /// outage.
    pub async fn link(&self) -> Result<Arc<SharedLink>> {
        let present = |current: &Option<Result<Arc<MonitoredLink>>>| {
            Some(current.as_ref()?.as_ref().map(|up| up.link.clone()).map_err(Error::clone))
        };
        if let Some(link) = present(&self.link.borrow()) {
            return link;
        }
        let mut links = self.link.subscribe();
        let first = links.wait_for(Option::is_some).await.ok().and_then(|first| present(&first));
        first.unwrap_or_else(|| Err(closed()))
    }

    /// Waits for a link that works.
    pub async fn next_link(&self) -> Arc<MonitoredLink> {
        let mut links = self.link.subscribe();
        loop {
            if let Some(Ok(monitored)) = &*links.borrow_and_update()
                && !monitored.link.channel.state.closed.is_cancelled()
            {
                return monitored.clone();
            }
            // The sender is `self`, so this cannot fail.
            let _ = links.changed().await;
        }
    }

    async fn run(self: Arc<Self>, context: Arc<Context>) {
        let _stopped = self.stopped.clone().drop_guard();
        let (mut reconnect, mut retained) = (Reconnect::new(&self.health), Retained::default());
        while reconnect.next_attempt_unless(self.stop.cancelled()).await {
            let attempt =
                AssertUnwindSafe(self.connect_and_serve(&context, &mut retained)).catch_unwind();
            let reason = attempt.await.unwrap_or_else(|_| {
                retained.previous.iter().for_each(|previous| previous.monitor.invalidate());
                ErrorKind::Internal.because("the server's answer made the OPC UA library fail")
            });
            self.report_down(&reason);
            if reason.kind == ErrorKind::Unauthenticated {
                reconnect.delay_next_attempt(RETRY_AFTER_DENIAL);
            }
        }
    }

    async fn connect_and_serve(&self, context: &Context, retained: &mut Retained) -> Error {
        let ConnectionKey { silence_timeout, channel_lifetime, .. } = self.key;
        let connect_timeout =
            if self.key.reverse.is_some() { REVERSE_CONNECT_TIMEOUT } else { 2 * silence_timeout };
        let revocations = context.pki.revocations.subscribe();
        let connected = tokio::select! {
            connected = timeout(connect_timeout, self.connect(context, retained)) => connected,
            // A short delay lets a session that is nearly open be closed properly.
            () = self.stop.cancelled().then(|()| tokio::time::sleep(Duration::from_millis(500))) => {
                return closed();
            }
        };
        let Connected { monitored, health, server } = match connected {
            Ok(Ok(connected)) => connected,
            Ok(Err(error)) => return error,
            Err(_) => return silent(),
        };
        self.link.send_replace(Some(Ok(monitored.clone())));
        // The connection counts as healthy only once the subscriptions are back.
        let restored = async {
            let _ = timeout(RESTORE_TIMEOUT, self.restoring.wait()).await;
            tracing::info!(server = %self.key.target, security = health.security, "connected");
            health
                .warnings
                .iter()
                .for_each(|warning| tracing::warn!(server = %self.key.target, "{warning}"));
            self.health.send_replace(health);
            self.stop.cancelled().await;
        };
        let probe_interval =
            (silence_timeout / 4).min(channel_lifetime / 8).min(Duration::from_secs(5));
        let reason = tokio::select! {
            reason = monitored.run(silence_timeout, probe_interval) => reason,
            reason = until_revoked(&context.pki, server, revocations) => reason,
            () = restored => closed(),
        };
        if let Some(previous) = &mut retained.previous {
            previous.namespaces = monitored.link.namespace_table.borrow().clone();
        }
        self.report_down(&reason);
        if self.stop.is_cancelled() {
            session::close(&monitored.link.channel).await;
        }
        monitored.end(&reason);
        // Each watch moves to `restoring` before it releases this link.
        let _ = timeout(Duration::from_secs(1), monitored.watches.wait()).await;
        reason
    }

    async fn connect(&self, context: &Context, retained: &mut Retained) -> Result<Connected> {
        let ConnectionKey { target, security, reverse, channel_lifetime, silence_timeout } =
            &self.key;
        let Retained { previous, limits, reverse_listener } = retained;
        let addresses = context.host.resolve(target).await?;
        if let Some(reverse) = reverse {
            let expected = match reverse_listener {
                Some(expected) => expected,
                None => reverse_listener.insert(context.listeners.expect(reverse, target)?),
            };
            expected.admit(&addresses);
            expected.ready(FIRST_SOCKET_TIMEOUT).await?;
        }
        let dial = Dial {
            target,
            addresses: &addresses,
            reverse: reverse_listener.as_ref(),
            lifetime: *channel_lifetime,
            timeout: context.call_timeout,
            connect_timeout: 2 * *silence_timeout,
        };
        let login = Login::prepare(&dial, security, &context.pki).await?;
        let (session, info, monitor) = resume::open(&login, previous).await?;
        *previous = Some(PreviousSession {
            ticket: session.ticket.clone(),
            monitor: monitor.clone(),
            started: info.started,
            namespaces: info.namespaces.clone(),
        });
        let session = ActiveSession::new(session, info, limits.clone());
        let choice = login.choice;
        let (security, warnings) = (Some(choice.label()), choice.warnings);
        Ok(Connected {
            monitored: Arc::new(MonitoredLink::new(session, monitor)),
            health: Health { state: State::Connected, error: None, security, warnings },
            server: choice.server,
        })
    }

    fn report_down(&self, reason: &Error) {
        let mut error = reason.clone().at(format_args!("{} is down", self.key.target));
        error.kind = ErrorKind::Unavailable;
        // After a panic, nothing else has ended the link.
        if let Some(Ok(link)) = self.link.send_replace(Some(Err(error)))
            && reason.kind == ErrorKind::Internal
        {
            link.end(reason);
        }
        if report_health(&self.health, Health::down(reason)) && !self.stop.is_cancelled() {
            tracing::warn!(server = %self.key.target, %reason, "down");
        }
    }
}

async fn until_revoked(
    pki: &Arc<Pki>,
    server: Option<Arc<Peer>>,
    mut revocations: watch::Receiver<()>,
) -> Error {
    while let Some(server) = &server
        && revocations.changed().await.is_ok()
    {
        if let Err(revoked) = pki.check_not_revoked("the server's", server).await {
            return revoked;
        }
    }
    std::future::pending().await
}

fn closed() -> Error {
    ErrorKind::Unavailable.because("the hub closed the connection")
}

#[cfg(test)]
mod tests;
