//! The outbox's other direction: changes that a face publishes. An entry holds several of them.

use std::collections::VecDeque;

use bytes::Bytes;
use parking_lot::Mutex;
use spokewise_core::{Delivery, ErrorKind, Result, Spool, async_trait};
use spokewise_net::Backoff;
use spokewise_store::{Lease, Store, codec};
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;

use crate::metrics;
use crate::queue::Queue;

const BATCH_SIZE: usize = 256;
const ENTRY_BYTES: usize = 64 << 10;

pub struct DiskSpool {
    queue: Queue,
    limit: u64,
    lease: Lease,
    arriving: mpsc::Sender<Delivery>,
    arrived: tokio::sync::Mutex<mpsc::Receiver<Delivery>>,
    /// The oldest entries, without what has been confirmed.
    head: Mutex<VecDeque<(u64, VecDeque<Delivery>)>>,
    changed: watch::Sender<()>,
    fault: Mutex<Option<String>>,
}

impl DiskSpool {
    pub(super) fn new(queue: Queue, limit: u64, lease: Lease) -> Self {
        let (arriving, arrived) = mpsc::channel(BATCH_SIZE);
        Self {
            queue,
            limit,
            lease,
            arriving,
            arrived: arrived.into(),
            head: Mutex::default(),
            changed: watch::Sender::default(),
            fault: Mutex::default(),
        }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.queue.size().bytes
    }

    pub(super) fn warning(&self) -> Option<String> {
        let is_full = self.queue.size().bytes >= self.limit;
        let full = is_full
            .then(|| "the outbox is full of publish data, so changes may be missed".to_owned());
        full.or_else(|| self.fault.lock().clone())
    }

    /// Writes what arrives. After `stop`, it writes what has arrived already and returns.
    pub(super) async fn fill(&self, stop: &CancellationToken) {
        let (mut arrived, mut entry) = (self.arrived.lock().await, Vec::new());
        loop {
            if entry.is_empty() {
                let first = tokio::select! { biased; first = arrived.recv() => first, () = stop.cancelled() => None };
                let Some(first) = first else { return };
                entry = codec::encode(&first);
            }
            let mut next = Vec::new();
            while let Ok(more) = arrived.try_recv().map(|delivery| codec::encode(&delivery)) {
                if entry.len() + more.len() > ENTRY_BYTES {
                    next = more;
                    break;
                }
                entry.extend(more);
            }
            if stop.is_cancelled() {
                arrived.close();
            }
            if self.write(std::mem::replace(&mut entry, next).into(), stop).await.is_none() {
                return;
            }
        }
    }

    async fn write(&self, entry: Bytes, stop: &CancellationToken) -> Option<()> {
        let (mut changed, mut backoff) = (self.changed.subscribe(), Backoff::default());
        // What has been taken is stored at a stop even if there is no room, since nothing else has it.
        while self.queue.size().bytes >= self.limit && !stop.is_cancelled() {
            stop.run_until_cancelled(changed.changed()).await;
        }
        while let Err(error) = self.queue.push(entry.clone()).await {
            *self.fault.lock() = Some(format!("publish data cannot be stored: {error}"));
            if error.kind == ErrorKind::TooLarge {
                tracing::warn!(queue = self.queue.name, %error, "a change is not published");
                metrics::count("unstorable", 1);
                return Some(());
            }
            stop.run_until_cancelled(backoff.pause()).await?;
        }
        self.fault.lock().take();
        self.changed.send_replace(());
        Some(())
    }

    /// Removes the entries that are wholly confirmed. It is safe to cancel.
    async fn prune(&self) {
        let mut backoff = Backoff::default();
        let done: Vec<_> = self
            .head
            .lock()
            .iter()
            .take_while(|(_, run)| run.is_empty())
            .map(|(number, _)| *number)
            .collect();
        if done.is_empty() {
            return;
        }
        while self.lease.holds() && self.queue.remove(done.clone()).await.is_err() {
            backoff.pause().await;
        }
        self.head.lock().retain(|(number, _)| !done.contains(number));
        self.changed.send_replace(());
    }
}

#[async_trait]
impl Spool for DiskSpool {
    async fn put(&self, delivery: Delivery) {
        let _ = self.arriving.send(delivery).await;
    }

    async fn oldest(&self) -> Vec<Delivery> {
        let (mut changed, mut backoff) = (self.changed.subscribe(), Backoff::default());
        loop {
            self.prune().await;
            if !self.lease.holds() {
                return std::future::pending().await;
            }
            let oldest: Vec<_> = self
                .head
                .lock()
                .iter()
                .flat_map(|(_, run)| run)
                .take(BATCH_SIZE)
                .cloned()
                .collect();
            if !oldest.is_empty() {
                return oldest;
            }
            match self.queue.read(0, BATCH_SIZE).await {
                Ok(entries) if entries.is_empty() => drop(changed.changed().await),
                Ok(entries) => {
                    *self.head.lock() =
                        entries.iter().map(|(number, entry)| (*number, unpack(entry))).collect()
                }
                Err(_) => backoff.pause().await,
            }
        }
    }

    async fn confirm(&self, mut count: usize) {
        for (_, run) in self.head.lock().iter_mut() {
            count -= run.drain(..count.min(run.len())).count();
        }
        self.prune().await;
    }
}

/// Shows `visit` the changes that a session still has to publish, an entry at a time.
pub async fn visit_changes(
    store: &Store,
    session: &str,
    visit: impl Fn(VecDeque<Delivery>),
) -> Result<()> {
    let [.., queue] = Queue::all(store, session);
    let mut entries = queue.read(0, BATCH_SIZE).await?;
    while let Some(&(last, _)) = entries.last() {
        entries.iter().for_each(|(_, entry)| visit(unpack(entry)));
        entries = queue.read(last, BATCH_SIZE).await?;
    }
    Ok(())
}

/// Removes the changes that a session still had to publish, once its outbox has stopped for good.
pub async fn discard_changes(store: &Store, session: &str) -> Result<()> {
    let [.., queue] = Queue::all(store, session);
    loop {
        let entries = queue.read(0, 16 * BATCH_SIZE).await?;
        if entries.is_empty() {
            return Ok(());
        }
        queue.remove(entries.into_iter().map(|(number, _)| number).collect()).await?;
    }
}

fn unpack(mut entry: &[u8]) -> VecDeque<Delivery> {
    let report = |error: &_| tracing::error!(%error, "publish data is lost");
    std::iter::from_fn(|| {
        (!entry.is_empty()).then(|| codec::decode(&mut entry).inspect_err(report).ok())?
    })
    .collect()
}
