//! The exchange of packets on one connection.

use std::pin::pin;

use spokewise_core::{Ending, Error, ErrorKind, excerpt};
use tokio::sync::mpsc;
use tokio::task::coop::consume_budget;
use tokio::time::Instant;

use crate::outbound::{Next, Outbound};
use crate::packets::{Cause, Failure, Handover, IncomingPacket, Limits, OutgoingPacket};
use crate::report::{self, Report};
use crate::retained::RetainedLoad;
use crate::subscriptions::Subscriptions;
use crate::unconfirmed::{Attempt, Origin};
use crate::wire::Wire;
use crate::{Client, Command, Message, Receipt, Received, Role, count_shed, is_topic};

/// What outlives a connection.
pub struct Session<'a> {
    pub outbound: Outbound,
    pub subscriptions: Subscriptions<'a>,
    pub report: Report<'a>,
}

impl Session<'_> {
    /// Gives up a message that the broker will never take. Its substitute goes next.
    pub fn give_up(&mut self, mut attempt: Attempt, error: Error) {
        match attempt.substitute.take().and_then(|make| make()) {
            Some(message) => {
                self.report.count_loss(&error, "unsendable");
                let message = Message { is_confirmable: attempt.message.is_confirmable, ..message };
                let next = Attempt { is_substitute: true, ..Attempt::new(message, attempt.origin) };
                self.outbound.unconfirmed.unsent.push_front(next);
            }
            None => self.report.conclude(attempt, Err(error), "unsendable"),
        }
    }
}

/// A connection that is in use.
pub struct Connection<'a, 'b> {
    pub client: &'a Client,
    pub session: &'b mut Session<'a>,
    pub wire: Wire,
    pub number: u64,
    pub limits: Limits,
    /// The client publishes this itself when it closes.
    pub will: Option<Message>,
    /// This is `None` once the retained messages are complete, or if they do not matter.
    pub load: Option<RetainedLoad>,
    /// Every subscription has been granted or refused.
    pub is_ready: bool,
}

impl Connection<'_, '_> {
    /// Returns `Ok` when the connection was closed on purpose.
    pub async fn run(mut self, commands: &mut mpsc::Receiver<Command>) -> Result<(), Failure> {
        let (mut ended, mut is_leaving) = (pin!(self.client.ended()), false);
        self.report_subscriptions()?;
        loop {
            while let Some(packet) = self.wire.receive()? {
                self.handle(packet).await?;
                // Yielding lets the inbox be emptied during a flood.
                consume_budget().await;
            }
            let takes_more = self.send_due()? && !is_leaving;
            if is_leaving && self.session.outbound.unconfirmed.is_empty() {
                return self.wire.close().await;
            }
            // Commands come first, so that all those which are waiting leave together.
            let command = tokio::select! {
                biased;
                Some(command) = commands.recv(), if takes_more => Some(command),
                _ = &mut ended, if takes_more => None,
                exchanged = self.wire.exchange() => {
                    exchanged?;
                    continue;
                }
                () = self.session.outbound.unconfirmed.gathered() => continue,
            };
            match command.filter(|_| *self.client.ending.borrow() != Some(Ending::Lost)) {
                Some(Command::Publish(attempt)) => self.publish(attempt)?,
                Some(Command::Announce(message)) => self.session.outbound.set_birth(message),
                Some(Command::Acknowledge(receipt)) if receipt.connection == self.number => {
                    self.wire.send(OutgoingPacket::Acknowledge(receipt.packet_id))?
                }
                Some(Command::Acknowledge(_)) => {}
                None => {
                    is_leaving = true;
                    self.session.outbound.withdraw_birth();
                    if let Some(will) = self.will.take()
                        && self.session.outbound.barred_birth() != Some(&will.topic)
                    {
                        self.publish(Attempt::new(will, Origin::Nobody))?;
                    }
                }
            }
        }
    }

    /// Sends what is waiting, and returns whether there is room for a new message.
    fn send_due(&mut self) -> Result<bool, Failure> {
        let subscriptions = &mut self.session.subscriptions;
        subscriptions.send_due(&mut self.wire)?;
        if subscriptions.needs_quiet() {
            return Ok(false);
        }
        if let Some(load) = self.load.as_mut().filter(|_| self.is_ready)
            && load.advance(&mut self.wire, subscriptions)?
        {
            self.load = None;
            self.client.link.send_modify(|link| link.awaits_retained = false);
        }
        let mut has_room = false;
        while self.wire.has_room() {
            match self.session.outbound.next(self.wire.pongs > 0) {
                Next::Send(attempt) => {
                    self.publish(attempt)?;
                    continue;
                }
                Next::Ping => self.wire.ping_unless_waiting()?,
                Next::Wait => {}
                Next::Room => has_room = true,
            }
            break;
        }
        if !self.limits.can_confirm && !self.session.outbound.unconfirmed.sent.is_empty() {
            self.wire.ping_unless_waiting()?;
        }
        Ok(has_room)
    }

    fn publish(&mut self, mut attempt: Attempt) -> Result<(), Failure> {
        let is_command = matches!(attempt.origin, Origin::Command(_));
        let obstacle = self.obstacle(&attempt.message, is_command);
        let Session { outbound, report, .. } = &mut *self.session;
        // Its sender has been told that time ran out, and a late command is dangerous.
        if matches!(&attempt.origin, Origin::Command(to) | Origin::Tracked(to) if to.is_closed()) {
            outbound.unconfirmed.release(attempt.id);
            return Ok(());
        }
        if let Some(error) = obstacle {
            outbound.unconfirmed.release(attempt.id);
            outbound.concluded(&attempt, false);
            self.session.give_up(attempt, error);
            return Ok(());
        }
        if attempt.message.is_retained && !self.limits.can_retain {
            attempt.message.is_retained = false;
            report.warn_once("the broker retains no messages, so a later subscriber gets none");
        }
        let is_duplicate = attempt.id != 0 && self.limits.can_confirm;
        let attempt = match attempt.message.is_confirmable {
            true => {
                let ping = (!self.limits.can_confirm).then_some(self.wire.pings + 1);
                outbound.unconfirmed.send(attempt, ping)
            }
            false => &attempt,
        };
        let Attempt { message, id, .. } = attempt;
        self.wire.send(OutgoingPacket::Publish { message, id: *id, is_duplicate })
    }

    /// Returns why the broker could not take a message.
    fn obstacle(&self, message: &Message, is_command: bool) -> Option<Error> {
        let topic = || excerpt(&message.topic);
        if !is_topic(&message.topic) {
            Some(ErrorKind::TooLarge.because(format!("{} is too long, or is no topic", topic())))
        } else if !self.wire.version.fits(message, &self.limits) {
            Some(ErrorKind::TooLarge.because(format!(
                "the message to {} is too large for the broker, which takes {} bytes",
                topic(),
                self.limits.max_packet_bytes
            )))
        } else if is_command && message.is_retained && !self.limits.can_retain {
            Some(ErrorKind::Unsupported.because("the broker retains no messages; nothing was sent"))
        } else {
            None
        }
    }

    async fn handle(&mut self, packet: IncomingPacket) -> Result<(), Failure> {
        match packet {
            IncomingPacket::Received { message, id, is_duplicate, lifetime } => {
                self.load.iter_mut().for_each(|load| load.note(&message));
                let is_duplicate = match self.client.role {
                    Role::Mirror => self.load.as_ref().is_some_and(|load| load.repeats(&message)),
                    _ => is_duplicate,
                };
                let expires_at = lifetime.and_then(|span| Instant::now().checked_add(span));
                self.queue(message, id, is_duplicate, expires_at).await?;
            }
            IncomingPacket::Acknowledged { id, outcome } => {
                if let Some(attempt) = self.session.outbound.unconfirmed.acknowledge(id) {
                    let topic = &attempt.message.topic;
                    let outcome = outcome.map_err(|code| report::refusal(topic, code));
                    self.conclude(attempt, outcome);
                }
            }
            IncomingPacket::Subscribed { id, refusal } => {
                if self.session.subscriptions.answered(id, refusal) {
                    self.report_subscriptions()?;
                }
            }
            IncomingPacket::Pong => {
                let pongs = self.wire.pongs;
                while let Some(attempt) = self.session.outbound.unconfirmed.take_read(pongs) {
                    self.conclude(attempt, Ok(Handover::Unconfirmed));
                }
                if self.session.subscriptions.review(pongs) {
                    self.report_subscriptions()?;
                }
            }
            IncomingPacket::Connected(_) | IncomingPacket::Other => {}
        }
        Ok(())
    }

    fn conclude(&mut self, attempt: Attempt, outcome: Result<Handover, Error>) {
        let Session { outbound, report, .. } = &mut *self.session;
        if attempt.is_birth()
            && let Some(topic) = outbound.barred_birth()
        {
            report.warnings.retain(|warning| *warning != birth_warning(topic));
            report.refresh();
        }
        outbound.concluded(&attempt, true);
        report.conclude(attempt, outcome, "refused");
    }

    /// Reports the connection as up once the broker has answered for every filter.
    fn report_subscriptions(&mut self) -> Result<(), Failure> {
        let Session { subscriptions, report, .. } = &mut *self.session;
        if !self.is_ready && !subscriptions.is_settled() {
            return Ok(());
        }
        let describe = |(filter, reason): (&str, &str)| {
            (
                filter.to_owned(),
                format!("the broker refused the subscription to {filter}: {reason}"),
            )
        };
        let refused: Vec<_> = subscriptions.refused().map(describe).collect();
        let options = &self.client.options;
        if let Some((_, first)) = refused.first()
            && refused.len() == options.filters.len()
            && self.client.role == Role::Server
        {
            subscriptions.lift_bars();
            return Err(Cause::Other.because(first));
        }
        // A filter that is granted late brings retained messages too.
        if self.client.role == Role::Mirror {
            self.load.get_or_insert_default();
        }
        self.client.link.send_modify(|link| {
            (link.refused, link.awaits_retained) = (refused, self.load.is_some());
        });
        if std::mem::replace(&mut self.is_ready, true) {
            report.refresh();
        } else {
            tracing::info!(broker = %options.access.target, "connected");
            report.connected(options.access.tls.as_ref().map(|_| "TLS".to_owned()));
        }
        Ok(())
    }

    async fn queue(
        &mut self,
        message: Message,
        packet_id: u16,
        is_duplicate: bool,
        expires_at: Option<Instant>,
    ) -> Result<(), Failure> {
        let (Client { inbox, room, role, .. }, connection) = (self.client, self.number);
        let size = u32::try_from(message.size()).unwrap_or(u32::MAX);
        let receipt = message.is_confirmable.then_some(Receipt { packet_id, connection });
        let received = |receipt, _room| Received {
            message,
            receipt,
            is_duplicate,
            connection,
            expires_at,
            _room,
        };
        if *role == Role::Mirror {
            if receipt.is_some() {
                self.wire.send(OutgoingPacket::Acknowledge(packet_id))?;
            }
            if let Ok(room) = room.clone().acquire_many_owned(size).await {
                let _ = inbox.send(received(None, room)).await;
            }
            return Ok(());
        }
        let room = room.clone().try_acquire_many_owned(size).ok();
        match (room.and_then(|room| inbox.try_send(received(receipt, room)).ok()), receipt) {
            (Some(()), _) => {}
            (None, None) => count_shed("inbox"),
            // It is not acknowledged, so the broker will send it again on the next connection.
            (None, Some(_)) => {
                return Err(Cause::Other.because("more requests arrived than can wait"));
            }
        }
        Ok(())
    }
}

pub fn birth_warning(topic: &str) -> String {
    format!("the broker hangs up on messages to {}, so they are held back", excerpt(topic))
}
