//! A new write goes straight to the provider if it overtakes none that it must follow, and is
//! stored otherwise.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use spokewise_core::{
    Error, ErrorKind, Outcome, Path, Request, Response, Result, State, Timestamp, Turn,
};
use spokewise_payload::meaning::Meaning;
use tokio::time::{Instant, timeout_at};

use crate::record::Record;
use crate::{Order, Outbox, is_temporary, leaves_doubt, metrics};

/// A provider that is back gets this long to catch up before another write is stored, since
/// writers that are never held up could keep the queue from ever ending.
const CATCH_UP_TIME: Duration = Duration::from_secs(1);

/// Counts the writes that go to the disk, so that a new one can tell when the drain knows them all.
#[derive(Default)]
pub struct Pushes {
    begun: u64,
    open: BTreeSet<u64>,
}

impl Pushes {
    /// Each push up to this one is on the disk, or has failed.
    pub fn settled(&self) -> u64 {
        self.open.first().map_or(self.begun, |oldest| oldest - 1)
    }
}

struct OpenPush(Arc<Outbox>, u64);

impl Drop for OpenPush {
    fn drop(&mut self) {
        self.0.pushes.lock().open.remove(&self.1);
        self.0.arrived.notify_one();
        self.0.changed.send_replace(());
    }
}

impl Outbox {
    /// Carries out a change, or stores it.
    pub async fn deliver(self: &Arc<Self>, request: Request) -> Result<Response> {
        let (arrival, time) = (Instant::now(), Timestamp::now());
        let limit = arrival + CATCH_UP_TIME.min(self.deadline / 2);
        // A call is meant for now, and a conditional change for the value that was just read.
        let is_call = Meaning::of(&request).is_action();
        if is_call || request.if_tag.is_some() || request.unless_tag.is_some() {
            // A call that overtook the set-points sent before it would act on the old ones, and
            // nothing tells which those are.
            if !self.catches_up(Some(&request).filter(|_| !is_call), limit).await {
                let detail = "earlier writes are waiting in the outbox, which holds no calls and no conditional changes";
                return Err(ErrorKind::Unavailable.because(detail));
            }
            self.lease.require()?;
            return self.provider.call(request).await;
        }
        let turn = self.turns.enter([request.path.clone()]).wait().await;
        // The rest of the consumer's time is for the disk.
        let give_up = arrival + self.deadline * 3 / 4;
        let (mut is_in_doubt, mut asked_pause) = (false, None);
        if self.catches_up(Some(&request), limit).await
            && self.state() != State::Down
            && Instant::now() < give_up
        {
            self.lease.require()?;
            let attempt = Request { deadline: Some(give_up.into_std()), ..request.clone() };
            match timeout_at(give_up, self.provider.call(attempt)).await {
                Ok(Err(error)) if is_temporary(&error) => {
                    (is_in_doubt, asked_pause) = (leaves_doubt(&error), error.retry_after());
                }
                Ok(answer) => return answer,
                Err(_) => is_in_doubt = true,
            }
        }
        let from_now = |pause: Duration| {
            Timestamp::from_unix_nanos(Timestamp::now().unix_nanos() + pause.as_nanos() as i128)
        };
        let may_have_arrived = Some(is_in_doubt || request.redelivered);
        let mut record = self.route.address(Record::new(request, time));
        (record.may_have_arrived, record.not_before) =
            (may_have_arrived, asked_pause.and_then(from_now));
        match self.store(record, turn).await {
            Ok(()) => Ok(Outcome::Accepted.into()),
            Err(error) if is_in_doubt => Err(ErrorKind::Unconfirmed.because(format!(
                "the change may or may not have happened, and is not kept: {error}"
            ))),
            Err(error) => Err(error),
        }
    }

    async fn store(self: &Arc<Self>, record: Record, turn: Turn<Path>) -> Result<()> {
        self.lease.require()?;
        let entry = record.encode();
        let (size, limit) = (entry.len() as u64, self.settings.max_size);
        let total = self.storing.fetch_add(size, SeqCst)
            + size
            + self.writes.size().bytes
            + self.dead.size().bytes;
        let refusal = if self.is_sealed.load(SeqCst) {
            Some(ErrorKind::Unavailable.because("the session is ending"))
        } else if size > limit {
            Some(ErrorKind::TooLarge.because(format!("the write cannot be delivered now, and is larger than the outbox's maxSize of {limit} bytes")))
        } else {
            (total > limit).then(|| ErrorKind::Overloaded.because(format!("the write cannot be delivered now, and the outbox is full at its maxSize of {limit} bytes")))
        };
        let (this, pushing) = (self.clone(), refusal.map_or_else(|| Ok(self.push(entry)), Err));
        drop(turn);
        // It counts as backlog until it is on disk, even if its sender has left.
        let storing = self.runtime.spawn(self.tasks.track_future(async move {
            let outcome = async { pushing?.await }.await;
            this.storing.fetch_sub(size, SeqCst);
            this.changed.send_replace(());
            outcome
        }));
        let outcome = storing.await.unwrap_or_else(|_| Err(Error::shutdown()));
        outcome.inspect(|()| metrics::count("stored", 1))
    }

    /// The entry takes its place in the queue at once.
    pub(crate) fn push(self: &Arc<Self>, entry: Bytes) -> impl Future<Output = Result<()>> + use<> {
        let mut pushes = self.pushes.lock();
        let number = pushes.begun + 1;
        pushes.begun = number;
        pushes.open.insert(number);
        let (pushing, open) = (self.writes.push(entry), OpenPush(self.clone(), number));
        async move {
            let _open = open;
            pushing.await
        }
    }

    /// Waits a little for the writes that this change must follow, or else for all, and says
    /// whether they were delivered.
    async fn catches_up(&self, change: Option<&Request>, limit: Instant) -> bool {
        let (mut changed, mut own) = (self.changed.subscribe(), None);
        if let Some(change) = change.filter(|_| self.settings.order == Order::PerPath)
            && self.has_backlog()
            && self.state() == State::Connected
        {
            let earlier = self.pushes.lock().begun;
            own = self.places(change, limit).await.map(|places| (places, earlier));
        }
        while self.has_backlog() {
            if let Some((places, earlier)) = &own {
                let schedule = self.schedule.lock();
                if schedule.is_stalled(places) {
                    return false;
                }
                if schedule.complete_through >= Some(*earlier) && !schedule.holds_back(places) {
                    return true;
                }
            }
            if self.state() != State::Connected
                || Instant::now() >= limit
                || timeout_at(limit, changed.changed()).await.is_err()
            {
                return false;
            }
        }
        true
    }
}
