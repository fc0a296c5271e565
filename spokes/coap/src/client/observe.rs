//! Observing a device's resource (RFC 7641).

use std::sync::Arc;
use std::time::Duration;

use coap_lite::{CoapOption, Packet};
use spokewise_core::{ErrorKind, Result};
use tokio::time::{Instant, timeout};

use super::Socket;
use super::blocks::MAX_RESTARTS;
use super::echo;
use super::inbox::{Listener, Received};
use super::socket::{Answer, is_piggybacked, silence};
use crate::message::Options;

/// This many notifications in a row may be passed over for a newer one.
const MAX_SKIPS: usize = 16;
const REGISTER_TIMEOUT: Duration = Duration::from_secs(8);
/// After this time, sequence numbers no longer show which notification is newer.
const SEQUENCE_LIFETIME: Duration = Duration::from_secs(128);

pub struct Observation {
    socket: Arc<Socket>,
    listener: Listener,
    request: Packet,
    keep_alive: Duration,
    newest: (u32, Instant),
    /// The last response's Max-Age.
    fresh_for: Duration,
    last_body: Option<Vec<u8>>,
    /// The notifications that were passed over since this was last taken.
    pub missed: usize,
}

impl Socket {
    pub fn observation(self: Arc<Self>, mut request: Packet, keep_alive: Duration) -> Observation {
        request.set_number(CoapOption::Observe, 0);
        let (listener, newest) = (self.listen(), (0, Instant::now()));
        Observation {
            socket: self,
            listener,
            request,
            keep_alive,
            newest,
            fresh_for: keep_alive,
            last_body: None,
            missed: 0,
        }
    }
}

impl Observation {
    /// The next whole response. One without the Observe option is the last.
    pub async fn next(&mut self) -> Result<Received> {
        let mut restarts = 0;
        loop {
            let Answer { response: Received { packet: first, arrival }, is_reply } =
                match self.notification().await? {
                    Some(response) => Answer { is_reply: is_piggybacked(&response), response },
                    None => self.register().await?,
                };
            let is_asked_for = is_reply || self.last_body.is_none();
            let Some(number) = first.number(CoapOption::Observe).filter(|_| first.code() >> 5 == 2)
            else {
                return Ok(Received { packet: first, arrival });
            };
            // A device that has restarted may count from any number, so its answer is always taken.
            if !is_asked_for && !is_fresher(self.newest, (number, Instant::now())) {
                continue;
            }
            self.newest = (number, Instant::now());
            self.fresh_for =
                Duration::from_secs(first.number(CoapOption::MaxAge).unwrap_or(60).into());
            let rest = async {
                let _turn = self.socket.transfer_turn(&self.request).await;
                self.socket.download(&self.request, first).await
            };
            let whole = timeout(4 * REGISTER_TIMEOUT, rest).await.map_err(|_| silence())??;
            // Blocks without an ETag may be of two versions, if the device has since told of another.
            let may_be_torn = |whole: &Packet| {
                whole.block(CoapOption::Block2).is_some_and(|first| first.more)
                    && whole.all(CoapOption::ETag).next().is_none()
                    && !self.listener.responses.is_empty()
            };
            if whole.as_ref().is_some_and(may_be_torn) && self.missed < MAX_SKIPS {
                self.missed += 1;
                self.last_body.get_or_insert_default();
                continue;
            }
            let Some(whole) = whole.filter(|whole| !may_be_torn(whole)) else {
                // The resource changed while its blocks were fetched, so it is asked for again.
                (self.last_body, restarts) = (None, restarts + 1);
                if restarts == MAX_RESTARTS {
                    return Err(
                        ErrorKind::Failed.because("the resource's blocks cannot be fetched")
                    );
                }
                continue;
            };
            let previous = self.last_body.replace(whole.payload.clone());
            if !is_asked_for || previous.as_ref() != Some(&whole.payload) {
                return Ok(Received { packet: whole, arrival });
            }
        }
    }

    /// Returns `None` when it is time to register again, because a device that restarts forgets its
    /// observers without telling them. A challenge ends the observation too.
    async fn notification(&mut self) -> Result<Option<Received>> {
        if self.last_body.is_none() {
            return Ok(None);
        }
        let wait_limit = self.keep_alive.min(self.fresh_for + Duration::from_secs(5));
        tokio::select! {
            biased;
            next = timeout(wait_limit, self.listener.responses.recv()) => {
                Ok(next.ok().flatten().filter(|next| echo::challenge(&next.packet).is_none()))
            }
            () = self.socket.retired.cancelled() => Err(silence()),
            refusal = self.socket.until_refused() => Err(refusal),
        }
    }

    async fn register(&mut self) -> Result<Answer> {
        let asking =
            timeout(REGISTER_TIMEOUT, self.socket.ask(self.request.clone(), &mut self.listener));
        self.socket
            .retired
            .run_until_cancelled(asking)
            .await
            .and_then(Result::ok)
            .ok_or_else(silence)?
    }
}

/// Compares two notifications by the rule of RFC 7641, section 3.4.
fn is_fresher((held, held_since): (u32, Instant), (number, arrived): (u32, Instant)) -> bool {
    (1..1 << 23).contains(&(number.wrapping_sub(held) & 0xff_ffff))
        || arrived > held_since + SEQUENCE_LIFETIME
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_older_number_is_stale_across_the_wrap_too_until_much_time_has_passed() {
        let now = Instant::now();
        for (held, number, expected) in [
            (5, 7, true),
            (7, 6, false),
            (7, 7, false),
            (0xff_ffff, 0, true),
            (0, 0xff_ffff, false),
        ] {
            assert_eq!(is_fresher((held, now), (number, now)), expected, "{held} {number}");
        }
        assert!(is_fresher((7, now), (6, now + Duration::from_secs(129))));
    }
}
