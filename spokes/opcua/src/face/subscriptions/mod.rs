//! Subscriptions and their monitored items (Part 4, 5.12 and 5.13).
//!
//! | Module | Job |
//! |---|---|
//! | `streams` | One stream from the provider for each variable, however many items watch it |
//! | `sample`, `item`, `filter`, `events` | Sampling, filtering and the queue of one item |
//! | `subscription` | The publishing cycle, and the messages that wait to be acknowledged |
//! | `table` | All subscriptions of a face, and the Publish requests that wait for them |
//! | `services`, `create` | The services, of which those that ask the provider are in `create` |

mod create;
mod events;
mod filter;
mod item;
mod sample;
mod services;
mod streams;
mod subscription;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use opcua::nodes::Event;
use opcua::types::StatusCode;
use parking_lot::Mutex;
use table::Table;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Space;
use super::standard::ServerObject;

pub struct Subscriptions {
    space: Arc<Space>,
    about: Arc<ServerObject>,
    table: Mutex<Table>,
    streams: streams::Streams,
    /// This is notified when the next publishing cycle may be earlier than planned.
    rescheduled: Notify,
}

impl Subscriptions {
    pub fn new(space: Arc<Space>, about: Arc<ServerObject>) -> Arc<Self> {
        Arc::new(Self {
            space,
            about,
            table: Mutex::default(),
            streams: Default::default(),
            rescheduled: Notify::new(),
        })
    }

    /// Runs the publishing cycles. Without subscriptions it does nothing.
    pub async fn run(&self) {
        loop {
            let next = self.table.lock().tick(Instant::now());
            match next {
                Some(next) => {
                    drop(tokio::time::timeout_at(next, self.rescheduled.notified()).await)
                }
                None => self.rescheduled.notified().await,
            }
        }
    }

    pub fn notify(&self, event: &dyn Event) {
        self.table.lock().subscriptions.values_mut().for_each(|one| one.offer_event(event));
    }

    /// How much longer than its timeout a session may be silent.
    pub fn max_publish_wait(&self, session: u32) -> Duration {
        self.table.lock().max_publish_wait(session)
    }

    pub fn refuse_waiting(&self, session: u32, code: StatusCode) {
        self.table.lock().refuse_waiting(session, code, |_| true);
    }

    pub fn end_session(&self, session: u32, deletes_subscriptions: bool) {
        self.table.lock().end_session(session, deletes_subscriptions, Instant::now());
        self.rescheduled.notify_one();
    }

    pub fn clear(&self) {
        *self.table.lock() = Table::default();
    }
}
