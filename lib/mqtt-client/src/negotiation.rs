//! Finds a version of MQTT, and a form of the will, with which the broker accepts a connection.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;

use crate::codec::Version;
use crate::packets::{Cause, ConnectAck, ConnectRequest, Failure};
use crate::wire::{CONNECT_TIMEOUT, Wire};
use crate::{Access, Message};

/// Attempts that an outage would also provoke are made only in one of this many rounds.
const ROUNDS_PER_SEARCH: u32 = 4;
/// A broker that has just answered one CONNECT is given at least this long for the next.
const MIN_PATIENCE: Duration = Duration::from_secs(1);

/// The parts of a will that are offered.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct WillForm {
    pub is_set: bool,
    pub is_retained: bool,
    pub is_confirmable: bool,
}

impl WillForm {
    pub const FULL: Self = Self { is_set: true, is_retained: true, is_confirmable: true };
    const NONE: Self = Self { is_set: false, ..Self::FULL };

    /// Returns the form to offer after this one has failed for this cause.
    fn after(self, cause: Cause) -> Option<Self> {
        let Self { is_set, is_retained, is_confirmable } = self;
        Some(match cause {
            _ if !is_set => return None,
            Cause::RetainRefused if is_retained => Self { is_retained: false, ..self },
            Cause::QosRefused if is_confirmable => Self { is_confirmable: false, ..self },
            Cause::Forbidden | Cause::RetainRefused | Cause::QosRefused => Self::NONE,
            Cause::HungUp if is_retained => Self { is_retained: false, ..self },
            Cause::HungUp if is_confirmable => Self { is_confirmable: false, ..Self::FULL },
            Cause::HungUp => Self::NONE,
            _ => return None,
        })
    }
}

pub enum Will<'a> {
    None,
    /// This one is retained at QoS 1, as far as the broker allows.
    Fixed(&'a Message),
    /// This makes a will for each CONNECT, which is sent as it is.
    Made(&'a (dyn Fn() -> Message + Sync)),
}

/// What is asked of one address.
pub struct Offer<'a> {
    pub address: SocketAddr,
    pub access: &'a Access,
    pub request: ConnectRequest<'a>,
    pub will: Will<'a>,
}

/// A connection that the broker has just accepted.
pub struct Accepted {
    pub wire: Wire,
    pub ack: ConnectAck,
    pub will: Option<Message>,
    pub will_form: WillForm,
}

/// What earlier connections have shown of the broker.
#[derive(Default, Clone)]
pub struct Negotiation {
    version: Option<Version>,
    ignores_version_5: bool,
    failed_rounds: u32,
}

/// The signs that a round went by, which a passing outage could also have given.
#[derive(Default)]
struct Doubts {
    met_silence: bool,
    met_hang_up: bool,
    /// How long the last attempt took.
    took: Duration,
}

impl Negotiation {
    pub async fn connect(&mut self, offer: &Offer<'_>) -> Result<Accepted, Failure> {
        let outcome = self.negotiate(offer).await;
        self.failed_rounds = if outcome.is_ok() { 0 } else { self.failed_rounds.wrapping_add(1) };
        outcome
    }

    async fn negotiate(&mut self, offer: &Offer<'_>) -> Result<Accepted, Failure> {
        let mut doubts = Doubts::default();
        let mut accepted = self.round(offer, CONNECT_TIMEOUT, &mut doubts).await?;
        let has_lost_something = accepted.will_form != WillForm::FULL
            || self.version == Some(Version::V5) && accepted.wire.version == Version::V311;
        // The broker may just have come back. Now that it answers, it gets the best offer again.
        if doubts.met_silence || doubts.met_hang_up && has_lost_something {
            let (was_resumed, patience) = (accepted.ack.is_resumed, doubts.took * 4);
            accepted.wire.close().await?;
            doubts = Doubts::default();
            let patience = patience.clamp(MIN_PATIENCE, CONNECT_TIMEOUT);
            accepted = self.round(offer, patience, &mut doubts).await?;
            accepted.ack.is_resumed &= was_resumed;
        }
        let version = accepted.wire.version;
        self.version = Some(version);
        self.ignores_version_5 =
            version == Version::V311 && (self.ignores_version_5 || doubts.met_silence);
        // A will that was refused shows a limit that the broker may have no way to state.
        accepted.ack.limits.can_retain &= accepted.will_form.is_retained;
        accepted.ack.limits.can_confirm &= accepted.will_form.is_confirmable;
        Ok(accepted)
    }

    /// Makes ever weaker offers, for as long as the failures suggest that one may be accepted.
    async fn round(
        &self,
        offer: &Offer<'_>,
        patience: Duration,
        doubts: &mut Doubts,
    ) -> Result<Accepted, Failure> {
        let searches = self.failed_rounds % ROUNDS_PER_SEARCH == 1;
        let mut versions = match offer.access.version {
            Some(Version::V5) => &[Version::V5][..],
            Some(Version::V311) => &[Version::V311],
            None if self.ignores_version_5 => &[Version::V311, Version::V5],
            None => &[Version::V5, Version::V311],
        };
        let (mut will_form, mut index) = (WillForm::FULL, 0);
        loop {
            let began = Instant::now();
            let attempt = offer.make(versions[index], will_form, patience).await;
            doubts.took = began.elapsed();
            let failure = match attempt {
                Ok(accepted) => return Ok(accepted),
                Err(failure) => failure,
            };
            doubts.met_silence |= failure.cause == Cause::Silent;
            doubts.met_hang_up |= failure.cause == Cause::HungUp;
            let may_be_version = match failure.cause {
                Cause::Version | Cause::HungUp => true,
                Cause::Silent => self.version != Some(Version::V5) || searches,
                _ => false,
            };
            if may_be_version && index + 1 < versions.len() {
                index += 1;
                continue;
            }
            let may_be_will = matches!(offer.will, Will::Fixed(_))
                && (failure.cause != Cause::HungUp || searches);
            will_form = will_form.after(failure.cause).filter(|_| may_be_will).ok_or(failure)?;
            if !may_be_version {
                versions = &versions[index..=index];
            }
            index = 0;
        }
    }
}

impl Offer<'_> {
    async fn make(
        &self,
        version: Version,
        will_form: WillForm,
        patience: Duration,
    ) -> Result<Accepted, Failure> {
        let mut wire = Wire::open(self.address, self.access, version).await?;
        // The will is made only now, so that each one that is made is also sent.
        let WillForm { is_set, is_retained, is_confirmable } = will_form;
        let will = match self.will {
            Will::Fixed(will) if is_set => {
                Some(Message { is_confirmable, is_retained, ..will.clone() })
            }
            Will::Made(make) => Some(make()),
            _ => None,
        };
        let request = ConnectRequest { will: will.as_ref(), ..self.request };
        let ack = wire.handshake(&request, patience).await?;
        Ok(Accepted { wire, ack, will, will_form })
    }
}
