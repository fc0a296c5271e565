//! The message layer of the client: one request until its response, and whether the device is there.

use std::sync::Arc;
use std::time::Duration;

use coap_lite::{CoapOption, MessageType, Packet};
use spokewise_core::{Error, ErrorKind, Result, Turn, Turnstile};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::echo;
use super::inbox::{Inbox, Listener, Received};
use crate::message::{self, Block, ECHO, Options};
use crate::registry::{BAD_OPTION, DISCOVERY, GET};
use crate::wire::{Peer, SendOutcome, Wire};

const MAX_WAITING: usize = 4096;
/// A request is sent again this often, for a device that wants it in another form.
const MAX_AMENDMENTS: usize = 3;
/// This leaves time for a ping and its first retransmission.
const PING_TIMEOUT: Duration = Duration::from_secs(5);
/// Some servers ignore pings, so after this one is also asked for its resources.
const PING_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct Sizes {
    pub largest_body: usize,
    /// The first block of an upload.
    pub block: Block,
}

pub struct Socket {
    pub sizes: Sizes,
    /// Each resource has one transfer at a time, since a device keeps one state for its blocks.
    pub transfers: Turnstile<Vec<Vec<u8>>>,
    /// The client has given this socket up.
    pub retired: CancellationToken,
    inbox: Arc<Inbox>,
    /// A request over DTLS has gone unanswered.
    doubted: Notify,
    permits: Semaphore,
    _receiving: AbortOnDropHandle<()>,
}

pub struct Answer {
    pub response: Received,
    /// Otherwise it came before the request was acknowledged, and may be a notification.
    pub is_reply: bool,
}

impl Socket {
    pub fn new(wire: Wire, peer: Peer, sizes: Sizes) -> Arc<Self> {
        let inbox = Inbox::new(wire, peer);
        Arc::new(Self {
            sizes,
            transfers: Turnstile::default(),
            retired: CancellationToken::new(),
            doubted: Notify::new(),
            permits: Semaphore::new(MAX_WAITING),
            _receiving: AbortOnDropHandle::new(tokio::spawn(inbox.clone().run())),
            inbox,
        })
    }

    pub fn listen(&self) -> Listener {
        self.inbox.listen()
    }

    pub async fn exchange(&self, request: Packet) -> Result<Packet> {
        Ok(self.ask(request, &mut self.listen()).await?.response.packet)
    }

    /// Sends a confirmable request, and gives the next response to the listener's token.
    pub async fn ask(&self, mut request: Packet, listener: &mut Listener) -> Result<Answer> {
        let full = |_| {
            ErrorKind::Overloaded
                .because(format!("{MAX_WAITING} requests are already waiting for the device"))
        };
        let _permit = self.permits.try_acquire().map_err(full)?;
        // An amended request keeps its turn, since another's challenge could replace its Echo.
        let (mut turn, mut amendments) = (None, 0);
        loop {
            if turn.is_none() {
                turn = Some(self.inbox.wire.turn(self.inbox.peer).await);
            }
            if request.all(ECHO).next().is_none() {
                self.inbox.echo.lock().add_to(&mut request);
            }
            let answer = self.send(request.clone(), listener, &mut turn).await?;
            if amendments == MAX_AMENDMENTS || !amend(&mut request, &answer.response.packet) {
                return Ok(answer);
            }
            amendments += 1;
            if request.number(CoapOption::Observe).is_none() {
                *listener = self.listen();
            }
        }
    }

    /// Gives up the turn if the device promises a separate response.
    async fn send(
        &self,
        mut request: Packet,
        listener: &mut Listener,
        turn: &mut Option<Turn<Peer>>,
    ) -> Result<Answer> {
        request.set_token(listener.token.to_vec());
        let (is_change, has_echo) = (request.code() != GET, request.all(ECHO).next().is_some());
        let unconfirmed = |error: Error| match is_change {
            true => ErrorKind::Unconfirmed.because(format!(
                "{}; the change was sent and may or may not have happened",
                error.detail
            )),
            false => error,
        };
        let has_closed = || self.inbox.wire.has_closed(self.inbox.peer);
        let (was_open, mut was_repeated) = (!has_closed(), false);
        let repeat = || {
            was_repeated = true;
            if matches!(self.inbox.peer, Peer::Secure(_)) {
                self.doubted.notify_waiters();
            }
        };
        let early = tokio::select! {
            biased;
            delivery = self.deliver(request, repeat) => delivery.and_then(|outcome| match outcome {
                SendOutcome::Reset => Err(rejection()),
                _ => Ok(None),
            }),
            // A response shows that the request arrived, even if its acknowledgement did not.
            Some(response) = listener.responses.recv() => Ok(Some(response)),
        };
        // A device may end the association right after its response, or after acting without one.
        let early = early.or_else(|error| match listener.responses.try_recv() {
            Ok(response) => Ok(Some(response)),
            Err(_) if was_repeated || was_open && has_closed() => Err(unconfirmed(error)),
            Err(_) => Err(error),
        })?;
        let is_reply = early.as_ref().is_none_or(is_piggybacked);
        let response = match early.or_else(|| listener.responses.try_recv().ok()) {
            Some(response) => response,
            None => {
                *turn = None;
                tokio::select! {
                    biased;
                    Some(response) = listener.responses.recv() => response,
                    refusal = self.until_refused() => return Err(unconfirmed(refusal)),
                }
            }
        };
        // A device that does not remember its replies may have used up the Echo on the first copy.
        if is_change && was_repeated && has_echo && echo::challenge(&response.packet).is_some() {
            return Err(unconfirmed(ErrorKind::Failed.because("the device refused a second copy")));
        }
        Ok(Answer { response, is_reply })
    }

    pub fn was_heard_within(&self, span: Duration) -> bool {
        self.inbox.last_heard.lock().is_some_and(|heard| heard.elapsed() < span)
    }

    /// Finds out whether the device answers. It takes no turn, so that no request waits for it.
    pub async fn ping(&self) -> Result<()> {
        let listener = self.listen();
        let ask_instead = async {
            sleep(PING_PATIENCE).await;
            let mut request = message::new(GET);
            request.set_token(listener.token.to_vec());
            DISCOVERY
                .iter()
                .for_each(|name| request.add_option(CoapOption::UriPath, (*name).into()));
            self.deliver(request, || {}).await
        };
        let either = async {
            tokio::select! {
                outcome = self.deliver(message::new(0), || {}) => outcome,
                outcome = ask_instead => outcome,
            }
        };
        timeout(PING_TIMEOUT, either).await.map_err(|_| silence())?.map(drop)
    }

    /// Waits for a silence this long, or for another reason to ping. Returns whether that is an
    /// unanswered request: a device ignores DTLS from a new address, and may still send to the old.
    pub async fn until_doubtful(&self, silence: Duration) -> bool {
        loop {
            let Some(heard) = *self.inbox.last_heard.lock() else { return false };
            tokio::select! {
                () = sleep_until(heard + silence) => {}
                () = self.inbox.refused.notified() => return false,
                () = self.doubted.notified() => return true,
            }
            if !self.was_heard_within(silence) {
                return false;
            }
        }
    }

    pub async fn until_refused(&self) -> Error {
        self.inbox.refused.notified().await;
        match self.inbox.wire.has_closed(self.inbox.peer) {
            true => closure(),
            false => ErrorKind::Unavailable.because("nothing listens at the device's port"),
        }
    }

    /// Returns whether the device acknowledged or reset the message.
    async fn deliver(&self, packet: Packet, mut repeat: impl FnMut()) -> Result<SendOutcome> {
        let Inbox { wire, peer, .. } = &*self.inbox;
        let unchanged = || {
            repeat();
            None
        };
        tokio::select! {
            biased;
            refusal = self.until_refused() => Err(refusal),
            outcome = wire.send_confirmed(packet, *peer, unchanged) => match outcome {
                SendOutcome::Unanswered => Err(silence()),
                SendOutcome::Closed => Err(closure()),
                answered => Ok(answered),
            },
        }
    }
}

pub fn is_piggybacked(response: &Received) -> bool {
    response.packet.header.get_type() == MessageType::Acknowledgement
}

pub fn silence() -> Error {
    ErrorKind::Timeout.because("the device does not answer")
}

fn closure() -> Error {
    ErrorKind::Unavailable.because("the device has ended the DTLS association")
}

fn rejection() -> Error {
    ErrorKind::Failed.because("the device rejected the message").with_native("Reset")
}

/// Changes a request as a refusal asks, and returns whether it is worth sending again.
fn amend(request: &mut Packet, refusal: &Packet) -> bool {
    if let Some(value) = echo::challenge(refusal) {
        request.clear_option(ECHO);
        request.add_option(ECHO, value.to_vec());
        return true;
    }
    // Small servers refuse critical options that they do not know, and these two can be spared.
    let spare = [CoapOption::UriHost, CoapOption::Accept];
    let is_sent = |option: &CoapOption| request.all(*option).next().is_some();
    let unwanted = spare.into_iter().find(is_sent).filter(|_| refusal.code() == BAD_OPTION);
    unwanted.map(|option| request.clear_option(option)).is_some()
}
