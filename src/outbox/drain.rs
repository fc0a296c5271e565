//! Delivery of the waiting writes. Each is off the disk before the next is sent, so a crash
//! repeats only the last, and no value ever goes back to an older one.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use spokewise_core::{Error, ErrorKind, Request, Result, Timestamp};
use spokewise_net::Backoff;

use super::{Letter, Outbox, is_passing};
use crate::{codec, metrics};

const READ_AT_ONCE: usize = 256;
/// A write that a connected device keeps answering ambiguously is probably the reason.
const MOST_DOUBTS: usize = 5;
const LONGEST_REASON: usize = 500;

impl Outbox {
    pub(super) async fn drain(&self) {
        let mut stirred = self.stirred.subscribe();
        while let Some(entries) = self.insist(|| self.writes.read(0, READ_AT_ONCE)).await {
            let goes_on = match entries.is_empty() {
                true => self.stop.run_until_cancelled(stirred.changed()).await.map(drop),
                false => self.work_off(entries).await,
            };
            if goes_on.is_none() {
                return;
            }
        }
    }

    /// `None` once the outbox is stopping.
    async fn work_off(&self, entries: Vec<(u64, Bytes)>) -> Option<()> {
        let letters: Vec<_> =
            entries.iter().map(|(number, entry)| (*number, Letter::open(entry))).collect();
        let mut letters = letters.into_iter().peekable();
        loop {
            let mut dead = Vec::new();
            while let Some(fate) = letters.peek().and_then(|own| self.verdict(&own.1)) {
                dead.extend(letters.next().map(|(number, letter)| (number, letter, fate)));
            }
            self.bury(dead).await?;
            let Some((number, letter)) = letters.next() else { return Some(()) };
            match self.send(&letter).await? {
                Ok(()) => {
                    self.insist(|| self.writes.remove(vec![number])).await?;
                    metrics::count_outbox("delivered", 1);
                    self.stirred.send_replace(());
                }
                Err(fate) => self.bury(vec![(number, letter, fate)]).await?,
            }
        }
    }

    fn time_left(&self, letter: &Letter) -> Duration {
        let age = (Timestamp::now().unix_nanos() - letter.accepted.unix_nanos())
            .clamp(0, u64::MAX.into());
        self.terms.max_age.0.saturating_sub(Duration::from_nanos(age as u64))
    }

    /// Why it must not be sent any more.
    fn verdict(&self, letter: &Letter) -> Option<Error> {
        if letter.fate.is_some() {
            letter.fate.clone()
        } else if letter.destination != self.destination {
            Some(ErrorKind::Conflict.because("the session has been given another provider"))
        } else {
            let expired = || {
                ErrorKind::Timeout.because(format!(
                    "it was not confirmed within the outbox's maxAge of {}",
                    self.terms.max_age
                ))
            };
            self.time_left(letter).is_zero().then(expired)
        }
    }

    async fn send(&self, letter: &Letter) -> Option<Result<()>> {
        let (mut backoff, mut health, mut doubts) = (Backoff::default(), self.provider.health(), 0);
        while !self.stop.is_cancelled() && self.lease.holds() {
            if let Some(fate) = self.verdict(letter) {
                return Some(Err(fate));
            }
            // Waiting inside the provider must not outlast the letter.
            let left = self.time_left(letter).min(self.deadline);
            let request = Request {
                deadline: Some(std::time::Instant::now() + left),
                redelivered: true,
                ..letter.request.clone()
            };
            match tokio::time::timeout(left, self.provider.call(request)).await {
                Ok(Err(error)) if is_passing(&error) => {
                    doubts +=
                        usize::from(error.kind == ErrorKind::Unconfirmed && error.native.is_some());
                    if doubts == MOST_DOUBTS {
                        return Some(Err(error));
                    }
                }
                Ok(answer) => return Some(answer.map(drop)),
                Err(_) => {}
            }
            tokio::select! { () = backoff.pause() => {}, Ok(()) = health.changed() => doubts = 0, () = self.stop.cancelled() => {} }
        }
        None
    }

    async fn bury(&self, dead: Vec<(u64, Letter, Error)>) -> Option<()> {
        let Some((_, _, reason)) = dead.first() else { return Some(()) };
        tracing::warn!(queue = self.dead.name, count = dead.len(), %reason, "writes became dead letters");
        let (mut numbers, mut entries) = (Vec::new(), Vec::new());
        for (number, letter, fate) in dead {
            // The reason must not outgrow the room that was checked for the write.
            let parts: String =
                fate.failures.iter().map(|own| format!("; {}: {}", own.name, own.error)).collect();
            let detail: String =
                fate.detail.chars().chain(parts.chars()).take(LONGEST_REASON).collect();
            let fate = Some(Error { native: fate.native, ..fate.kind.because(detail) });
            numbers.push(number);
            entries.push(Bytes::from(codec::encode(&Letter { fate, ..letter })));
        }
        self.insist(|| try_join_all(entries.iter().map(|own| self.dead.push(own.clone())))).await?;
        self.insist(|| self.writes.remove(numbers.clone())).await?;
        metrics::count_outbox("dead", numbers.len());
        self.stirred.send_replace(());
        Some(())
    }

    /// Tries until the store does it. Nothing else may happen meanwhile.
    async fn insist<T, F: Future<Output = Result<T>>>(&self, work: impl Fn() -> F) -> Option<T> {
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
