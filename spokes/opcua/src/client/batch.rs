//! Merges the operations that are already waiting into one service call.
//!
//! A device spends its time on each message, so merging helps a lot when many callers wait. Nothing
//! waits for a timer, so a single caller is not delayed. An operation is only ever answered from a
//! call made after it was submitted.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use opcua::types::*;
use parking_lot::Mutex;
use spokewise_core::{ErrorKind, Result};
use tokio::sync::{Notify, oneshot};

use super::Fault;
use super::channel::Channel;
use super::limits::Limit;
use super::services::Service;
use crate::wire::with_codec;

/// The number of calls in flight. With only one, the most operations gather for the next call.
const WINDOW: usize = 1;
/// If no answer comes for this long, the window widens, so that a slow node delays no later call.
const STALL: Duration = Duration::from_millis(200);
const MAX_WINDOW: usize = 32;
const MAX_WAITING: usize = 200_000;

/// A service whose request is a list of independent operations.
pub trait Merged: Service {
    type Item: Clone + BinaryEncodable;
    type Answer;

    fn request(items: Vec<Self::Item>) -> Self;
    fn answers(response: Self::Response) -> Option<Vec<Self::Answer>>;
}

impl Merged for ReadRequest {
    type Item = ReadValueId;
    type Answer = DataValue;

    fn request(items: Vec<ReadValueId>) -> Self {
        let timestamps_to_return = TimestampsToReturn::Both;
        Self { nodes_to_read: Some(items), timestamps_to_return, ..Default::default() }
    }

    fn answers(response: ReadResponse) -> Option<Vec<DataValue>> {
        response.results
    }
}

impl Merged for WriteRequest {
    type Item = WriteValue;
    type Answer = StatusCode;

    fn request(items: Vec<WriteValue>) -> Self {
        Self { nodes_to_write: Some(items), ..Default::default() }
    }

    fn answers(response: WriteResponse) -> Option<Vec<StatusCode>> {
        response.results
    }
}

impl Merged for TranslateBrowsePathsToNodeIdsRequest {
    type Item = BrowsePath;
    type Answer = BrowsePathResult;

    fn request(items: Vec<BrowsePath>) -> Self {
        Self { browse_paths: Some(items), ..Default::default() }
    }

    fn answers(response: TranslateBrowsePathsToNodeIdsResponse) -> Option<Vec<BrowsePathResult>> {
        response.results
    }
}

/// A value that is kept until an operation's call has ended, even if its caller has gone.
pub type CallGuard = Arc<dyn Any + Send + Sync>;

type Awaited<S> = oneshot::Receiver<Result<<S as Merged>::Answer, Fault>>;

struct Waiting<S: Merged> {
    item: S::Item,
    reply: oneshot::Sender<Result<S::Answer, Fault>>,
    _guard: Option<CallGuard>,
}

pub struct Batcher<S: Merged> {
    /// This is `None` once the connection has ended.
    queue: Mutex<Option<VecDeque<Waiting<S>>>>,
    arrived: Notify,
}

/// How much one call may carry.
#[derive(Clone, Copy)]
struct CallSize {
    operations: usize,
    bytes: usize,
}

impl<S: Merged> Batcher<S> {
    pub fn new() -> Self {
        Self { queue: Mutex::new(Some(VecDeque::new())), arrived: Notify::new() }
    }

    pub async fn one(&self, item: S::Item) -> Result<S::Answer> {
        let mut answers = self.many(vec![item], None).await;
        answers.pop().unwrap_or_else(|| Err(Fault::Unsent.error(S::CHANGES)))
    }

    /// Returns the answers in the items' order. The items share a call as far as the limits allow.
    pub async fn many(
        &self,
        items: Vec<S::Item>,
        guard: Option<CallGuard>,
    ) -> Vec<Result<S::Answer>> {
        let count = items.len();
        let replies = match self.submit(items, guard) {
            Ok(replies) => replies,
            Err(error) => return (0..count).map(|_| Err(error.clone())).collect(),
        };
        let mut answers = Vec::with_capacity(count);
        for reply in replies {
            let answer = reply.await.unwrap_or(Err(Fault::Lost));
            answers.push(answer.map_err(|fault| fault.error(S::CHANGES)));
        }
        answers
    }

    fn submit(&self, items: Vec<S::Item>, guard: Option<CallGuard>) -> Result<Vec<Awaited<S>>> {
        let mut queue = self.queue.lock();
        let queue = queue.as_mut().ok_or_else(|| Fault::Unsent.error(S::CHANGES))?;
        if queue.len() + items.len() > MAX_WAITING {
            let detail = format!("{MAX_WAITING} operations are already waiting for the server");
            return Err(ErrorKind::Overloaded.because(detail));
        }
        let replies = items.into_iter().map(|item| {
            let (reply, answer) = oneshot::channel();
            queue.push_back(Waiting { item, reply, _guard: guard.clone() });
            answer
        });
        let replies = replies.collect();
        self.arrived.notify_one();
        Ok(replies)
    }

    /// Sends the waiting operations for as long as it is polled.
    pub async fn run(&self, channel: &Channel, limit: &Limit, bytes: usize) -> ! {
        let mut calls = FuturesUnordered::new();
        let mut window = WINDOW;
        loop {
            while calls.len() < window {
                let batch = self.take(CallSize { operations: limit.get(), bytes });
                if batch.is_empty() {
                    break;
                }
                calls.push(Self::send(channel, limit, batch));
            }
            let is_full = calls.len() >= window;
            tokio::select! {
                biased;
                Some(()) = calls.next() => window = WINDOW.max(window.min(calls.len() + 1)),
                () = self.arrived.notified(), if !is_full => {}
                () = tokio::time::sleep(STALL), if is_full => window = MAX_WINDOW.min(window + 1),
            }
            if calls.is_empty() {
                window = WINDOW;
            }
        }
    }

    /// Tells the callers that still wait that nothing was sent.
    pub fn close(&self) {
        for waiting in self.queue.lock().take().into_iter().flatten() {
            let _ = waiting.reply.send(Err(Fault::Unsent));
        }
    }

    fn take(&self, size: CallSize) -> Vec<Waiting<S>> {
        let mut queue = self.queue.lock();
        let Some(queue) = queue.as_mut().filter(|queue| !queue.is_empty()) else {
            return Vec::new();
        };
        let mut batch = Vec::with_capacity(queue.len().min(size.operations));
        let mut bytes = 0;
        with_codec(|codec| {
            while batch.len() < size.operations
                && let Some(next) = queue.pop_front()
            {
                // The caller has already got a timeout, and a late write is dangerous.
                if next.reply.is_closed() {
                    continue;
                }
                bytes += next.item.byte_len(codec);
                if bytes > size.bytes && !batch.is_empty() {
                    return queue.push_front(next);
                }
                batch.push(next);
            }
        });
        batch
    }

    /// If one operation makes a whole call fail, the call is halved until the others succeed.
    async fn send(channel: &Channel, limit: &Limit, batch: Vec<Waiting<S>>) {
        let mut batches = vec![batch];
        while let Some(mut batch) = batches.pop() {
            let max = limit.get();
            if batch.len() > max {
                batches.extend([batch.split_off(max), batch]);
                continue;
            }
            let request = S::request(batch.iter().map(|waiting| waiting.item.clone()).collect());
            let sizes = [(limit, batch.len())];
            let answers = channel.attempt_within(&sizes, request, channel.timeout).await.and_then(
                |response| {
                    S::answers(response)
                        .filter(|all| all.len() == batch.len())
                        .ok_or(Fault::Unreadable)
                },
            );
            match answers {
                Ok(answers) => {
                    for (waiting, answer) in batch.into_iter().zip(answers) {
                        let _ = waiting.reply.send(Ok(answer));
                    }
                }
                Err(fault)
                    if batch.len() > 1
                        && fault.may_succeed_in_parts()
                        && (!S::CHANGES || fault.did_nothing()) =>
                {
                    batches.extend([batch.split_off(batch.len() / 2), batch]);
                }
                Err(fault) => {
                    for waiting in batch {
                        let _ = waiting.reply.send(Err(fault));
                    }
                }
            }
        }
    }
}
