//! Delivery of the waiting writes. Each is off the disk before the next is sent, so a crash
//! repeats only the last, and no value ever goes back to an older one.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use spokewise_core::{Error, ErrorKind, Request, Result, Timestamp};
use spokewise_net::Backoff;
use tokio::time::Instant;

use crate::record::Record;
use crate::{Outbox, is_temporary, metrics};

const BATCH_SIZE: usize = 256;
/// If a connected device answers one write ambiguously this often, the write is probably at fault.
const MAX_UNCONFIRMED: usize = 5;
const MAX_REASON_LENGTH: usize = 500;

impl Outbox {
    pub(super) async fn drain(&self) {
        let mut changed = self.changed.subscribe();
        while let Some(entries) = self.retry_store(|| self.writes.read(0, BATCH_SIZE)).await {
            let goes_on = match entries.is_empty() {
                true => self.stop.run_until_cancelled(changed.changed()).await.map(drop),
                false => self.deliver_batch(entries).await,
            };
            if goes_on.is_none() {
                return;
            }
        }
    }

    /// Returns `None` once the outbox is stopping, as the other steps do.
    async fn deliver_batch(&self, entries: Vec<(u64, Bytes)>) -> Option<()> {
        let records: Vec<_> =
            entries.iter().map(|(number, entry)| (*number, Record::decode(entry))).collect();
        let mut records = records.into_iter().peekable();
        loop {
            let mut dead = Vec::new();
            while let Some(failure) =
                records.peek().and_then(|(_, record)| self.reason_to_drop(record))
            {
                dead.extend(records.next().map(|(number, record)| (number, record, failure)));
            }
            self.move_to_dead_letters(dead).await?;
            let Some((number, record)) = records.next() else { return Some(()) };
            match self.send(&record).await? {
                Ok(()) => {
                    self.retry_store(|| self.writes.remove(vec![number])).await?;
                    metrics::count("delivered", 1);
                    self.changed.send_replace(());
                }
                Err(failure) => self.move_to_dead_letters(vec![(number, record, failure)]).await?,
            }
        }
    }

    fn time_left(&self, record: &Record) -> Duration {
        let age = (Timestamp::now().unix_nanos() - record.accepted.unix_nanos())
            .clamp(0, u64::MAX.into());
        self.settings.max_age.0.saturating_sub(Duration::from_nanos(age as u64))
    }

    /// Why the write must not be sent any more.
    fn reason_to_drop(&self, record: &Record) -> Option<Error> {
        if record.failure.is_some() {
            record.failure.clone()
        } else if record.destination != self.destination {
            Some(ErrorKind::Conflict.because("the session has been given another provider"))
        } else {
            let expired = || {
                ErrorKind::Timeout.because(format!(
                    "it was not confirmed within the outbox's maxAge of {}",
                    self.settings.max_age
                ))
            };
            self.time_left(record).is_zero().then(expired)
        }
    }

    async fn send(&self, record: &Record) -> Option<Result<()>> {
        let (mut backoff, mut health, mut unconfirmed) =
            (Backoff::default(), self.provider.health(), 0);
        while !self.stop.is_cancelled() && self.lease.holds() {
            let asked_pause = self.not_before.lock().saturating_duration_since(Instant::now());
            if !asked_pause.is_zero() {
                let pause = tokio::time::sleep(asked_pause.min(self.time_left(record)));
                self.stop.run_until_cancelled(pause).await?;
            }
            if let Some(failure) = self.reason_to_drop(record) {
                return Some(Err(failure));
            }
            // Waiting inside the provider must not outlast the write's `maxAge`.
            let left = self.time_left(record).min(self.deadline);
            let request = Request {
                deadline: Some(std::time::Instant::now() + left),
                redelivered: true,
                ..record.request()
            };
            match tokio::time::timeout(left, self.provider.call(request)).await {
                Ok(Err(error)) if is_temporary(&error) => {
                    self.note_retry_after(&error);
                    unconfirmed +=
                        usize::from(error.kind == ErrorKind::Unconfirmed && error.native.is_some());
                    if unconfirmed == MAX_UNCONFIRMED {
                        return Some(Err(error));
                    }
                }
                Ok(answer) => return Some(answer.map(drop)),
                Err(_) => {}
            }
            tokio::select! {
                () = backoff.pause() => {}
                Ok(()) = health.changed() => unconfirmed = 0,
                () = self.stop.cancelled() => {}
            }
        }
        None
    }

    async fn move_to_dead_letters(&self, dead: Vec<(u64, Record, Error)>) -> Option<()> {
        let Some((_, _, reason)) = dead.first() else { return Some(()) };
        tracing::warn!(queue = self.dead.name, count = dead.len(), %reason, "writes became dead letters");
        let (mut numbers, mut entries) = (Vec::new(), Vec::new());
        for (number, record, failure) in dead {
            // The reason must not outgrow the room that was checked for the write.
            let parts: String = failure
                .failures
                .iter()
                .map(|part| format!("; {}: {}", part.name, part.error))
                .collect();
            let detail: String =
                failure.detail.chars().chain(parts.chars()).take(MAX_REASON_LENGTH).collect();
            let failure = Error { native: failure.native, ..failure.kind.because(detail) };
            numbers.push(number);
            entries.push(record.with_failure(failure).encode());
        }
        self.retry_store(|| {
            try_join_all(entries.iter().map(|entry| self.dead.push(entry.clone())))
        })
        .await?;
        self.retry_store(|| self.writes.remove(numbers.clone())).await?;
        metrics::count("dead", numbers.len());
        self.changed.send_replace(());
        Some(())
    }

    /// Tries until the store does it. Nothing else may happen meanwhile.
    async fn retry_store<T, F: Future<Output = Result<T>>>(
        &self,
        work: impl Fn() -> F,
    ) -> Option<T> {
        let mut backoff = Backoff::default();
        while self.lease.holds() {
            match work().await {
                Ok(done) => return Some(done),
                Err(error) => {
                    tracing::warn!(queue = self.writes.name, %error, "the outbox is held up")
                }
            }
            self.stop.run_until_cancelled(backoff.pause()).await?;
        }
        None
    }
}
