//! The clients' sessions, which end when a client stays silent for too long.

use std::sync::Arc;
use std::time::Duration;

use opcua::crypto::SecurityPolicy;
use opcua::types::{ByteString, MessageSecurityMode, NodeId, StatusCode};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Server;
use super::connection::Channel;
use crate::face::access::{Identity, Owner};
use crate::face::points::Points;
use crate::face::standard::MAX_SESSIONS;
use crate::security::Peer;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub struct Session {
    pub id: u32,
    pub points: Mutex<Points>,
    pub(super) token: NodeId,
    pub(super) security: Security,
    /// The client's certificate, with all the issuers that it has sent.
    pub(super) client: Option<Arc<Peer>>,
    pub(super) timeout: Duration,
    /// The size of the largest answer that the client accepts.
    pub(super) room: usize,
    pub(super) state: Mutex<State>,
}

/// A session can move only between channels that have equal security.
#[derive(Clone, PartialEq)]
pub struct Security {
    policy: SecurityPolicy,
    mode: MessageSecurityMode,
    /// The thumbprint of the client's certificate.
    client: Option<String>,
}

pub struct State {
    /// This is absent once the session's connection has ended.
    pub channel: Option<u32>,
    pub nonce: ByteString,
    /// This is absent until the session is activated.
    pub user: Option<Identity>,
    pub user_certificate: Option<Arc<Peer>>,
    pub last_request: Instant,
}

impl Security {
    pub fn of(channel: &Channel) -> Self {
        let ends = channel.protection.as_ref();
        Self {
            policy: ends.map_or(SecurityPolicy::None, |ends| ends.policy),
            mode: channel.mode,
            client: ends.map(|ends| ends.peer.certificate.thumbprint.clone()),
        }
    }

    pub fn policy(&self) -> SecurityPolicy {
        self.policy
    }
}

impl Session {
    pub fn owner(&self, user: Identity) -> Owner {
        match (user, &self.security.client) {
            (Identity::Anonymous, Some(client)) => Owner::Application(client.clone()),
            (Identity::Anonymous, None) => Owner::Session(self.id),
            (user, _) => Owner::User(user),
        }
    }
}

/// The sessions of one face, the oldest first.
#[derive(Default)]
pub struct Sessions {
    all: Mutex<Vec<Arc<Session>>>,
    added: Notify,
}

impl Sessions {
    /// At the limit, a session that was never activated is removed (Part 4, 5.6.2), or else one
    /// whose connection has ended. Returns the session that was removed.
    pub fn add(&self, session: Arc<Session>) -> Result<Option<Arc<Session>>, StatusCode> {
        let mut all = self.all.lock();
        let mut evicted = None;
        if all.len() >= MAX_SESSIONS {
            let unused = all.iter().position(|old| old.state.lock().user.is_none());
            let unused =
                unused.or_else(|| all.iter().position(|old| old.state.lock().channel.is_none()));
            evicted = Some(all.remove(unused.ok_or(StatusCode::BadTooManySessions)?));
        }
        all.push(session);
        self.added.notify_one();
        Ok(evicted)
    }

    pub fn find(&self, token: &NodeId) -> Result<Arc<Session>, StatusCode> {
        let found = self.all.lock().iter().find(|session| session.token == *token).cloned();
        found.ok_or(StatusCode::BadSessionIdInvalid)
    }

    pub fn remove(&self, id: u32) {
        self.all.lock().retain(|session| session.id != id);
    }

    pub fn is_active_on(&self, channel: u32) -> bool {
        self.all.lock().iter().any(|session| {
            let state = session.state.lock();
            state.channel == Some(channel) && state.user.is_some()
        })
    }

    /// An activated session waits for its client to come back. The others are removed.
    pub fn detach(&self, channel: u32) {
        self.all.lock().retain(|session| {
            let mut state = session.state.lock();
            state.channel.take_if(|id| *id == channel).is_none() || state.user.is_some()
        });
    }
}

impl Server {
    /// Ends the sessions whose client or user is no longer trusted.
    pub(super) async fn follow_trust(&self) {
        let mut changes = self.pki.revocations.subscribe();
        while changes.changed().await.is_ok() {
            let all = self.sessions.all.lock().clone();
            for session in all {
                let user = session.state.lock().user_certificate.clone();
                if self.check_trust(session.client.as_ref(), user.as_ref()).await.is_err() {
                    self.sessions.remove(session.id);
                    self.subscriptions.end_session(session.id, true);
                }
            }
        }
    }

    pub(super) async fn expire_sessions(&self) {
        loop {
            let all = self.sessions.all.lock().clone();
            if all.is_empty() {
                self.sessions.added.notified().await;
            }
            for session in all {
                let silence = session.state.lock().last_request.elapsed();
                // A client whose Publish request is waiting has no reason to send anything.
                if silence > session.timeout
                    && silence > session.timeout + self.subscriptions.max_publish_wait(session.id)
                {
                    self.sessions.remove(session.id);
                    self.subscriptions.end_session(session.id, false);
                }
            }
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
    }
}
