use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use spokewise_core::{Secret, async_trait};
use spokewise_testkit::{pass, settle};

use super::*;
use crate::security::User;

/// Counts the attempts to connect, and makes each fail before any socket is opened.
struct FailingHost {
    kind: ErrorKind,
    attempts: AtomicUsize,
}

#[async_trait]
impl Host for FailingHost {
    async fn resolve(&self, _: &Target) -> Result<Vec<SocketAddr>> {
        self.attempts.fetch_add(1, Relaxed);
        Err(self.kind.because("no route"))
    }

    fn permit_listener(&self, _: SocketAddr) -> Result<()> {
        Ok(())
    }

    fn advertise(&self, address: SocketAddr) -> String {
        address.to_string()
    }
}

fn failing_with(kind: ErrorKind) -> (Connections, impl Fn() -> usize) {
    let host = Arc::new(FailingHost { kind, attempts: 0.into() });
    let connections =
        Connections::new(host.clone(), Pki::new("unused".into()), Duration::from_secs(5));
    (connections, move || host.attempts.load(Relaxed))
}

fn key(password: &str) -> ConnectionKey {
    let user = User::Password { name: "operator".into(), password: Secret::new(password) };
    ConnectionKey {
        target: Target::parse("opc.tcp://localhost", &[("opc.tcp", 4840)]).unwrap(),
        security: Security { policy: None, mode: None, user, strict: false, server_name: None },
        reverse: None,
        silence_timeout: Duration::from_secs(8),
        channel_lifetime: Duration::from_secs(3600),
    }
}

#[tokio::test(start_paused = true)]
async fn sessions_share_a_connection_only_if_they_have_the_same_password() {
    let (connections, attempts) = failing_with(ErrorKind::Unavailable);
    let [first, second, other] =
        ["right", "right", "wrong"].map(|password| connections.lease(key(password)));
    assert!(Arc::ptr_eq(first.connection(), second.connection()));
    assert!(!Arc::ptr_eq(first.connection(), other.connection()));
    settle().await;
    assert_eq!(attempts(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_connection_keeps_trying_until_its_last_session_has_gone() {
    let (connections, attempts) = failing_with(ErrorKind::Unavailable);
    let [first, second] = [(); 2].map(|()| connections.lease(key("right")));
    first.close().await;
    drop(first);
    pass(Duration::from_secs(1)).await;
    let so_far = attempts();
    assert!(so_far >= 4, "{so_far}");
    drop(second);
    pass(Duration::from_secs(60)).await;
    assert_eq!(attempts(), so_far);
}

#[tokio::test(start_paused = true)]
async fn a_refused_login_is_not_repeated_for_half_a_minute() {
    let (connections, attempts) = failing_with(ErrorKind::Unauthenticated);
    let _lease = connections.lease(key("wrong"));
    pass(Duration::from_secs(29)).await;
    assert_eq!(attempts(), 1);
    pass(Duration::from_secs(2)).await;
    assert_eq!(attempts(), 2);
}

#[tokio::test(start_paused = true)]
async fn closing_does_not_wait_for_the_next_attempt() {
    let (connections, _) = failing_with(ErrorKind::Unauthenticated);
    let lease = connections.lease(key("wrong"));
    settle().await;
    assert!(timeout(Duration::from_secs(1), lease.close()).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_request_in_an_outage_is_unavailable_whatever_the_cause() {
    let (connections, _) = failing_with(ErrorKind::Unauthenticated);
    let lease = connections.lease(key("wrong"));
    let error = lease.connection().link().await.err().unwrap();
    assert_eq!(error.kind, ErrorKind::Unavailable);
    assert!(error.detail.ends_with("is down: no route"), "{error}");
    assert!(lease.connection().health().borrow().error.is_some());
}
