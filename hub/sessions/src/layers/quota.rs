//! One session's share of the hub, so that a greedy consumer or a stuck provider harms no other.

use std::num::NonZeroU32;
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{
    Answer, ErrorKind, Layer, Node, Payload, Provider, Request, Response, Result,
};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::refuse;

const BURST: Duration = Duration::from_secs(1);
/// A large request takes one more permit for each so many bytes.
const BYTES_PER_PERMIT: usize = 16 << 10;

pub struct Quota {
    rate: NonZeroU32,
    /// When the requests so far would have ended, if they had come at exactly the rate.
    used_until: Mutex<Instant>,
    max_pending: u32,
    permits: Semaphore,
}

impl Quota {
    pub fn new(rate: NonZeroU32, max_pending: NonZeroU32) -> Self {
        let max_pending = max_pending.get();
        let permits = Semaphore::new(max_pending as usize);
        Self { rate, used_until: Mutex::new(Instant::now()), max_pending, permits }
    }

    fn admit(&self, request: &Request) -> Result<SemaphorePermit<'_>> {
        let bytes = request.payload.as_ref().map_or(0, |payload| match payload {
            Payload::Opaque(opaque) => opaque.bytes.len(),
            Payload::Value(value) => value.footprint(),
        });
        let needed = u32::try_from(1 + bytes / BYTES_PER_PERMIT).unwrap_or(u32::MAX);
        let permit = self.permits.try_acquire_many(needed.min(self.max_pending)).map_err(|_| {
            ErrorKind::Overloaded.because(format!(
                "this session has as much under way as the hub's maxPending of {} allows",
                self.max_pending
            ))
        })?;
        let (now, mut used_until) = (Instant::now(), self.used_until.lock());
        let next = used_until.max(now) + BURST / self.rate.get();
        if next > now + BURST {
            return Err(ErrorKind::Overloaded.because(format!(
                "this session takes at most {} requests a second (maxRate)",
                self.rate
            )));
        }
        *used_until = next;
        Ok(permit)
    }

    fn within<'a, T: Send + 'a>(
        &'a self,
        request: Request,
        start: impl FnOnce(Request) -> Answer<'a, T>,
    ) -> Answer<'a, T> {
        self.admit(&request).map_or_else(refuse, |permit| {
            let work = start(request);
            Box::pin(async move {
                let _permit = permit;
                work.await
            })
        })
    }
}

impl Layer for Quota {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        self.within(request, |request| inner.call(request))
    }

    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Node> {
        self.within(request, |request| inner.browse(request))
    }
}
