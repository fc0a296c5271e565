//! The outbox's other direction: changes that a face publishes. An entry is a run of them.

use std::collections::VecDeque;

use bytes::Bytes;
use parking_lot::Mutex;
use spokewise_core::{Delivery, ErrorKind, Spool, async_trait};
use spokewise_net::Backoff;
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;

use super::Queue;
use crate::cluster::Lease;
use crate::{codec, metrics};

const AT_ONCE: usize = 256;
const ENTRY_BYTES: usize = 64 << 10;

pub struct Buffer {
    queue: Queue,
    limit: u64,
    lease: Lease,
    arriving: mpsc::Sender<Delivery>,
    arrived: tokio::sync::Mutex<mpsc::Receiver<Delivery>>,
    /// The oldest entries, without what has been confirmed.
    head: Mutex<VecDeque<(u64, VecDeque<Delivery>)>>,
    stirred: watch::Sender<()>,
    fault: Mutex<Option<String>>,
}

impl Buffer {
    pub(super) fn new(queue: Queue, limit: u64, lease: Lease) -> Self {
        let (arriving, arrived) = mpsc::channel(AT_ONCE);
        Self {
            queue,
            limit,
            lease,
            arriving,
            arrived: arrived.into(),
            head: Mutex::default(),
            stirred: watch::Sender::default(),
            fault: Mutex::default(),
        }
    }

    pub(super) fn warning(&self) -> Option<String> {
        let is_full = self.queue.size().bytes >= self.limit;
        let full = is_full
            .then(|| "the outbox is full of publish data, so changes may be missed".to_owned());
        full.or_else(|| self.fault.lock().clone())
    }

    /// Writes what arrives, and at the end what has arrived.
    pub(super) async fn fill(&self, stop: &CancellationToken) {
        let (mut arrived, mut entry) = (self.arrived.lock().await, Vec::new());
        loop {
            if entry.is_empty() {
                let first = tokio::select! { biased; first = arrived.recv() => first, () = stop.cancelled() => None };
                let Some(first) = first else { return };
                entry = codec::encode(&first);
            }
            let mut next = Vec::new();
            while let Ok(more) = arrived.try_recv().map(|own| codec::encode(&own)) {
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
        let (mut stirred, mut backoff) = (self.stirred.subscribe(), Backoff::default());
        while self.queue.size().bytes >= self.limit {
            stop.run_until_cancelled(stirred.changed()).await?.ok()?;
        }
        while let Err(error) = self.queue.push(entry.clone()).await {
            *self.fault.lock() = Some(format!("publish data cannot be stored: {error}"));
            if error.kind == ErrorKind::TooLarge {
                tracing::warn!(queue = self.queue.name, %error, "a change is not published");
                metrics::count_outbox("unstorable", 1);
                return Some(());
            }
            stop.run_until_cancelled(backoff.pause()).await?;
        }
        self.fault.lock().take();
        self.stirred.send_replace(());
        Some(())
    }

    /// Takes off the disk what is wholly confirmed. Safe to cancel.
    async fn prune(&self) {
        let mut backoff = Backoff::default();
        let done: Vec<_> =
            self.head.lock().iter().take_while(|own| own.1.is_empty()).map(|own| own.0).collect();
        if done.is_empty() {
            return;
        }
        while self.lease.holds() && self.queue.remove(done.clone()).await.is_err() {
            backoff.pause().await;
        }
        self.head.lock().retain(|own| !done.contains(&own.0));
        self.stirred.send_replace(());
    }
}

#[async_trait]
impl Spool for Buffer {
    async fn put(&self, delivery: Delivery) {
        let _ = self.arriving.send(delivery).await;
    }

    async fn oldest(&self) -> Vec<Delivery> {
        let (mut stirred, mut backoff) = (self.stirred.subscribe(), Backoff::default());
        loop {
            self.prune().await;
            if !self.lease.holds() {
                return std::future::pending().await;
            }
            let oldest: Vec<_> =
                self.head.lock().iter().flat_map(|own| &own.1).take(AT_ONCE).cloned().collect();
            if !oldest.is_empty() {
                return oldest;
            }
            match self.queue.read(0, AT_ONCE).await {
                Ok(entries) if entries.is_empty() => drop(stirred.changed().await),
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

fn unpack(mut entry: &[u8]) -> VecDeque<Delivery> {
    let report = |error: &_| tracing::error!(%error, "publish data is lost");
    std::iter::from_fn(|| {
        (!entry.is_empty()).then(|| codec::decode(&mut entry).inspect_err(report).ok())?
    })
    .collect()
}
