//! The task that keeps a broker connection up.

use std::time::{Duration, SystemTime};

use spokewise_core::{Ending, ErrorKind, excerpt};
use spokewise_net::Reconnect;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::codec::Version;
use crate::exchange::{Connection, Session, birth_warning};
use crate::negotiation::{Accepted, Negotiation, Offer, Will};
use crate::outbound::Outbound;
use crate::packets::{Cause, ConnectRequest, Failure, MAX_IN_FLIGHT};
use crate::report::Report;
use crate::subscriptions::Subscriptions;
use crate::unconfirmed::{Attempt, Unconfirmed};
use crate::{Client, Command, LastSeen, Role, Undelivered};

const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// This is added to the pause after a broker has said that it has too much load.
const BUSY_PAUSE: Duration = Duration::from_secs(2);

struct ConnectionTask<'a> {
    client: &'a Client,
    session: Session<'a>,
    negotiation: Negotiation,
    /// The broker has the session under this id, in place of the one that was asked for.
    assigned_id: Option<String>,
    /// A DISCONNECT has shown a limit that CONNACK did not state.
    refuses_retain: bool,
    refuses_qos: bool,
}

pub async fn run(client: Client, mut commands: mpsc::Receiver<Command>) {
    let Client { health, link, options, .. } = &client;
    let session = Session {
        outbound: Outbound::default(),
        subscriptions: Subscriptions::new(&options.filters),
        report: Report { health, link, warnings: Vec::new(), losses: None },
    };
    let mut task = ConnectionTask {
        client: &client,
        session,
        negotiation: Negotiation::default(),
        assigned_id: None,
        refuses_retain: false,
        refuses_qos: false,
    };
    task.run(&mut commands).await;
    let Unconfirmed { sent, unsent, .. } = task.session.outbound.unconfirmed;
    let queued =
        std::iter::from_fn(|| commands.try_recv().ok()).filter_map(|command| match command {
            Command::Publish(attempt) => Some(attempt),
            _ => None,
        });
    let all = sent.into_iter().chain(unsent).chain(queued);
    *client.undelivered.lock() = Undelivered(all.filter_map(Attempt::for_next_client).collect());
}

impl ConnectionTask<'_> {
    async fn run(&mut self, commands: &mut mpsc::Receiver<Command>) {
        let client = self.client;
        let (options, mut reconnect) = (&client.options, Reconnect::new(&client.health));
        let (mut away_since, mut must_discard) =
            (options.last_seen.off_runtime(LastSeen::read).await, false);
        while reconnect.next_attempt_unless(client.ended()).await {
            // MQTT 3.1.1 has no expiry of its own, and old requests are dangerous.
            let absence = away_since.map(|since| since.elapsed().unwrap_or(Duration::MAX));
            let discards =
                options.keep_for.is_some_and(|limit| must_discard || absence > Some(limit));
            // It is boxed so that a client that is connected does not keep the room for it.
            let connecting = Box::pin(async {
                if discards {
                    self.discard_session().await?;
                }
                self.connect(true).await
            });
            let connected = tokio::select! {
                connected = connecting => connected,
                _ = client.ended() => break,
            };
            let failure = match connected {
                Ok(accepted) => {
                    let Err(failure) = self.serve(accepted, commands).await else { break };
                    self.learn_from(failure.cause);
                    (away_since, must_discard) =
                        (Some(SystemTime::now()), failure.cause == Cause::Oversized);
                    failure
                }
                Err(failure) => failure,
            };
            if failure.cause == Cause::Busy {
                reconnect.delay_next_attempt(BUSY_PAUSE);
            }
            let broker = &options.access.target;
            if reconnect.report_down(format!("{broker}: {}", failure.reason)) {
                tracing::warn!(%broker, reason = failure.reason, "down");
            } else {
                // Messages may have come before this failure, so watchers must hear of it too.
                client.health.send_modify(|_| {});
            }
        }
        if client.ended().await == Ending::Deleted {
            options.last_seen.off_runtime(LastSeen::forget).await;
            if client.connections.borrow().all > 0 && options.keep_for.is_some() {
                let _ = timeout(CLOSE_TIMEOUT, Box::pin(self.discard_session())).await;
            }
        }
    }

    /// Tries each address. A connection that is not `lasting` has a clean session and no will.
    async fn connect(&mut self, is_lasting: bool) -> Result<Accepted, Failure> {
        let Client { host, options, make_will, connections, link, role, .. } = self.client;
        let numbered =
            make_will.as_ref().map(|make_will| move || make_will(connections.borrow().all + 1));
        let addresses = host.resolve(&options.access.target).await;
        let mut failure = Cause::Other.because("it has no address");
        for address in addresses.map_err(|error| Cause::Other.because(error))? {
            link.send_if_modified(|link| link.address.replace(address) != Some(address));
            let will = match (&numbered, &options.will) {
                (Some(make), _) if is_lasting => Will::Made(make),
                (None, Some(will)) if is_lasting && options.keep_for.is_some() => Will::Fixed(will),
                _ => Will::None,
            };
            let request = ConnectRequest {
                client_id: self.assigned_id.as_ref().unwrap_or(&options.client_id),
                login: options.access.login.as_ref(),
                will: None,
                keep_for: options.keep_for.filter(|_| is_lasting),
                max_incoming_bytes: options.max_incoming_bytes(),
                // A broker drops what fits neither this window nor its own short queue.
                receive_maximum: if *role == Role::Mirror { u16::MAX } else { MAX_IN_FLIGHT },
            };
            let offer = Offer { address, access: &options.access, request, will };
            match self.negotiation.connect(&offer).await {
                Ok(accepted) => return Ok(accepted),
                Err(failed) => failure = failed,
            }
        }
        Err(failure)
    }

    async fn discard_session(&mut self) -> Result<(), Failure> {
        // This CONNECT has no will, so it says nothing about the attempts that have one.
        let negotiation = self.negotiation.clone();
        let connected = self.connect(false).await;
        if connected.is_ok() {
            self.negotiation = negotiation;
        }
        connected?.wire.close().await
    }

    /// Returns `Ok` when the connection was closed on purpose.
    async fn serve(
        &mut self,
        mut accepted: Accepted,
        commands: &mut mpsc::Receiver<Command>,
    ) -> Result<(), Failure> {
        accepted.ack.limits.can_retain &= !self.refuses_retain;
        accepted.ack.limits.can_confirm &= !self.refuses_qos;
        self.session.report.warnings = self.warnings(&accepted);
        let (client, Accepted { wire, ack, will, .. }) = (self.client, accepted);
        let (options, limits, is_version_5) =
            (&client.options, ack.limits, wire.version == Version::V5);
        self.assigned_id = ack.client_id.or(self.assigned_id.take());
        client.link.send_modify(|link| (link.limits, link.refused) = (limits, Vec::new()));
        client.connections.send_modify(|seen| {
            (seen.all, seen.fresh) = (seen.all + 1, seen.fresh + u64::from(!ack.is_resumed));
            seen.has_properties = is_version_5;
        });
        // The broker would keep requests for longer than they may wait.
        let lacks_expiry =
            options.keep_for.is_some() && (!is_version_5 || ack.keep_for > options.keep_for);
        if !lacks_expiry {
            options.last_seen.off_runtime(LastSeen::forget).await;
        }
        self.session.outbound.begin(limits.in_flight, ack.is_resumed);
        // MQTT 3.1.1 cannot widen the window, and a clean session gains nothing from QoS 1.
        self.session.subscriptions.begin(&limits, is_version_5 || client.role != Role::Mirror);
        let connection = Connection {
            client,
            session: &mut self.session,
            wire,
            number: { client.connections.borrow().all },
            limits,
            will: if client.make_will.is_some() { will } else { options.will.clone() },
            load: None,
            is_ready: false,
        };
        tokio::select! {
            ended = connection.run(commands) => ended,
            never = options.last_seen.keep_fresh(options.keep_for.unwrap_or_default()), if lacks_expiry => never,
            () = async { client.ended().await; tokio::time::sleep(CLOSE_TIMEOUT).await } => Ok(()),
        }
    }

    /// Returns the promises that this connection cannot keep.
    fn warnings(&self, Accepted { ack, will_form, .. }: &Accepted) -> Vec<String> {
        let mut warnings = Vec::new();
        if !ack.limits.can_confirm {
            warnings.push("the broker has only QoS 0, so it confirms no message".to_owned());
        }
        if !will_form.is_set {
            let warning =
                "the broker refused the last will, so it tells nobody if the hub vanishes";
            warnings.push(warning.to_owned());
        }
        if let Some((kept, asked)) = ack.keep_for.zip(self.client.options.keep_for)
            && kept.as_secs() < asked.as_secs()
        {
            warnings.push(format!(
                "the broker keeps requests for an absent hub for {}s, and not for {}s",
                kept.as_secs(),
                asked.as_secs()
            ));
        }
        warnings.extend(self.session.outbound.barred_birth().map(birth_warning));
        warnings
    }

    /// Prepares the next connection after one has ended for this cause.
    fn learn_from(&mut self, cause: Cause) {
        self.client.connections.send_if_modified(|seen| {
            seen.ended = seen.all;
            false
        });
        // A broker that goes away for another reason may come back with other limits.
        let is_limit = matches!(cause, Cause::RetainRefused | Cause::QosRefused);
        self.refuses_retain = cause == Cause::RetainRefused || self.refuses_retain && is_limit;
        self.refuses_qos = cause == Cause::QosRefused || self.refuses_qos && is_limit;
        self.client.link.send_modify(|link| link.awaits_retained = false);
        let Session { outbound, subscriptions, .. } = &mut self.session;
        let may_be_message = cause == Cause::HungUp && !subscriptions.hung_up();
        subscriptions.acquit_if_granted();
        if let Some(attempt) = outbound.ended(may_be_message) {
            let topic = excerpt(&attempt.message.topic);
            let error = ErrorKind::Failed
                .because(format!("the broker hangs up whenever it gets a message to {topic}"));
            self.session.give_up(attempt, error);
        }
    }
}
