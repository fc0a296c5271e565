//! Observing a device's resource (RFC 7641).

use std::sync::Arc;
use std::time::Duration;

use coap_lite::{CoapOption, Packet};
use spokewise_core::{ErrorKind, Result};
use tokio::time::{Instant, timeout};

use super::Socket;
use super::blocks::MAX_RESTARTS;
use super::socket::Listener;
use crate::message::Options;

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
        }
    }
}

impl Observation {
    /// The next whole response. One without the Observe option is the last.
    pub async fn next(&mut self) -> Result<Packet> {
        let mut restarts = 0;
        loop {
            let (first, is_asked_for) = match self.notification().await? {
                Some(notification) => (notification, false),
                None => (self.register().await?, true),
            };
            let Some(number) = first.number(CoapOption::Observe) else { return Ok(first) };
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
            let Some(whole) =
                timeout(4 * REGISTER_TIMEOUT, rest).await.map_err(|_| silence())??
            else {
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
                return Ok(whole);
            }
        }
    }

    /// Returns `None` when it is time to register again, because a device that restarts forgets its
    /// observers without telling them.
    async fn notification(&mut self) -> Result<Option<Packet>> {
        if self.last_body.is_none() {
            return Ok(None);
        }
        let wait_limit = self.keep_alive.min(self.fresh_for + Duration::from_secs(5));
        tokio::select! {
            biased;
            next = timeout(wait_limit, self.listener.responses.recv()) => Ok(next.ok().flatten()),
            refusal = self.socket.until_refused() => Err(refusal),
        }
    }

    async fn register(&mut self) -> Result<Packet> {
        timeout(REGISTER_TIMEOUT, self.socket.ask(self.request.clone(), &mut self.listener))
            .await
            .map_err(|_| silence())?
    }
}

fn silence() -> spokewise_core::Error {
    ErrorKind::Timeout.because("the device does not answer")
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
