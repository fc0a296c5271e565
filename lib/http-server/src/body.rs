//! Reads requests' bodies, within limits on their size, time and number.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use actix_web::http::header;
use actix_web::{HttpRequest, web};
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use spokewise_core::{Error, ErrorKind, Result, excerpt};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

const SMALL_BODY: usize = 256 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const TURN_TIMEOUT: Duration = Duration::from_secs(3);
/// While others wait, a large body must grow by `STEP` bytes in each `STEP_TIME`, or give way.
const STEP: usize = 32 << 10;
const STEP_TIME: Duration = Duration::from_millis(500);

/// For what consumers send to sessions, on all listeners together.
pub static CONSUMERS: LargeBodies = LargeBodies::new(32);
static OTHERS: LargeBodies = LargeBodies::new(8);

/// Limits how many bodies beyond `SMALL_BODY` may be arriving at once.
pub struct LargeBodies {
    places: Semaphore,
    waiting: AtomicUsize,
}

/// Reads a body that is not a consumer's, so that consumers cannot crowd it out.
pub async fn read_body(http: &HttpRequest, body: web::Payload, largest: usize) -> Result<Bytes> {
    OTHERS.read(http, body, largest).await
}

impl LargeBodies {
    const fn new(places: usize) -> Self {
        Self { places: Semaphore::const_new(places), waiting: AtomicUsize::new(0) }
    }

    pub async fn read(
        &self,
        http: &HttpRequest,
        body: web::Payload,
        largest: usize,
    ) -> Result<Bytes> {
        let text = |name| http.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
        if let Some(coding) =
            text(header::CONTENT_ENCODING).filter(|coding| !coding.eq_ignore_ascii_case("identity"))
        {
            let detail = format!(
                "the content coding {} is not supported; send the body as it is",
                excerpt(coding)
            );
            return Err(ErrorKind::UnsupportedMedia.because(detail));
        }
        let late =
            |_| Err(Error::invalid(format!("the body did not arrive within {BODY_TIMEOUT:?}")));
        let announced =
            text(header::CONTENT_LENGTH).and_then(|length| length.parse().ok()).unwrap_or(0);
        let unreadable = |fault| Error::invalid(format!("the body could not be read: {fault}"));
        let chunks = body.map(|chunk| chunk.map_err(unreadable));
        timeout(BODY_TIMEOUT, self.collect(chunks, announced, largest)).await.unwrap_or_else(late)
    }

    async fn collect(
        &self,
        mut chunks: impl Stream<Item = Result<Bytes>> + Unpin,
        announced: usize,
        largest: usize,
    ) -> Result<Bytes> {
        let mut whole = Vec::new();
        // A large body's place, and when it last made a step.
        let mut large = None::<(SemaphorePermit, Instant)>;
        loop {
            let next = match &large {
                None => chunks.next().await,
                Some((_, stepped))
                    if stepped.elapsed() >= STEP_TIME && self.waiting.load(Relaxed) > 0 =>
                {
                    return Err(ErrorKind::Overloaded
                        .because("this large body arrived too slowly while others were waiting"));
                }
                Some(_) => match Box::pin(timeout(STEP_TIME / 5, chunks.next())).await {
                    Ok(next) => next,
                    Err(_) => continue,
                },
            };
            let Some(chunk) = next.transpose()? else { return Ok(whole.into()) };
            let length = whole.len() + chunk.len();
            if length > largest {
                return Err(ErrorKind::TooLarge
                    .because(format!("the body is larger than the limit of {largest} bytes")));
            }
            match &mut large {
                Some((_, stepped)) if length / STEP > whole.len() / STEP => {
                    *stepped = Instant::now()
                }
                None if length > SMALL_BODY => {
                    large = Some((Box::pin(self.take_place()).await?, Instant::now()));
                    // Growing by doubling would take several times the memory.
                    whole.reserve_exact(announced.min(largest).saturating_sub(whole.len()));
                }
                _ => {}
            }
            whole.extend_from_slice(&chunk);
        }
    }

    async fn take_place(&self) -> Result<SemaphorePermit<'_>> {
        struct Waiting<'a>(&'a AtomicUsize);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        if let Ok(place) = self.places.try_acquire() {
            return Ok(place);
        }
        self.waiting.fetch_add(1, Relaxed);
        let _waiting = Waiting(&self.waiting);
        let place = timeout(TURN_TIMEOUT, self.places.acquire()).await.ok().and_then(Result::ok);
        place.ok_or_else(|| {
            ErrorKind::Overloaded.because("too many large bodies are already arriving")
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::stream;

    use super::*;

    /// Sends a large start, and then ten chunks of this size, one every 100 ms.
    async fn upload(pool: &LargeBodies, chunk: usize) -> Result<usize, ErrorKind> {
        let rest = stream::iter(0..10).then(async |_| {
            tokio::time::sleep(Duration::from_millis(100)).await;
            chunk
        });
        let chunks =
            stream::iter([SMALL_BODY + 1]).chain(rest).map(|size| Ok(vec![0; size].into()));
        let whole = pool.collect(Box::pin(chunks), 0, usize::MAX).await;
        whole.map(|whole| whole.len() - SMALL_BODY - 1).map_err(|error| error.kind)
    }

    #[tokio::test(start_paused = true)]
    async fn a_trickling_body_gives_way_only_if_another_waits() {
        let pool = &LargeBodies::new(1);
        assert_eq!(upload(pool, 1).await, Ok(10));
        let both = tokio::join!(biased; upload(pool, 1), upload(pool, 1));
        assert_eq!(both, (Err(ErrorKind::Overloaded), Ok(10)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_that_keeps_arriving_keeps_its_place() {
        let pool = &LargeBodies::new(1);
        assert_eq!(
            tokio::join!(biased; upload(pool, STEP), upload(pool, 1)),
            (Ok(10 * STEP), Ok(10))
        );
    }
}
