//! Finds the end of the retained messages that a subscription brings, which MQTT does not mark.
//!
//! A broker answers a ping after what it has queued. So they are complete once a ping has been
//! answered with none of them in between, however slow the link is.

use crate::Message;
use crate::packets::Failure;
use crate::subscriptions::Subscriptions;
use crate::wire::Wire;

/// Some brokers mark new messages as retained too, so that there is no end.
const MAX_ROUNDS: u16 = 1000;
/// Brokers commonly queue this many QoS 1 messages for a client, and drop the rest in silence.
const USUAL_QUEUE: usize = 1000;

#[derive(Default)]
pub struct RetainedLoad {
    /// The number of the ping that ends the present round.
    ping: Option<u64>,
    rounds: u16,
    has_news: bool,
    confirmable: usize,
    has_repeated: bool,
}

impl RetainedLoad {
    pub fn note(&mut self, message: &Message) {
        self.has_news |= message.is_retained;
        self.confirmable += usize::from(message.is_retained && message.is_confirmable);
    }

    /// Returns whether a message may have come on this connection before.
    pub fn repeats(&self, message: &Message) -> bool {
        self.has_repeated && message.is_retained
    }

    /// Returns true once the retained messages are complete.
    pub fn advance(
        &mut self,
        wire: &mut Wire,
        subscriptions: &Subscriptions<'_>,
    ) -> Result<bool, Failure> {
        match self.ping {
            Some(ping) if wire.pongs < ping => return Ok(false),
            Some(_) if !self.has_news || self.rounds >= MAX_ROUNDS => {
                if self.confirmable < USUAL_QUEUE || self.has_repeated {
                    return Ok(true);
                }
                self.has_repeated = true;
                subscriptions.repeat_unconfirmable(wire)?;
            }
            _ => {}
        }
        wire.ping()?;
        (self.ping, self.has_news) = (Some(wire.pings), false);
        self.rounds += 1;
        Ok(false)
    }
}
