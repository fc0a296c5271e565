//! One waiting write: what it changes, whether it may still be sent, and one try at sending it.

use std::time::Duration;

use futures_util::FutureExt;
use spokewise_core::{Error, ErrorKind, Request, Timestamp};
use tokio::time::{Instant, timeout_at};

use crate::record::Record;
use crate::schedule::Places;
use crate::{Order, Outbox, is_temporary, leaves_doubt};

pub enum Attempt {
    Delivered { took: Duration },
    Failed { error: Error, may_have_arrived: bool, places: Option<Places> },
}

/// The time from `from` to `to`, or none if `to` is earlier.
pub fn between(from: Timestamp, to: Timestamp) -> Duration {
    Duration::from_nanos((to.unix_nanos() - from.unix_nanos()).clamp(0, u64::MAX.into()) as u64)
}

impl Outbox {
    /// Returns `None` if the provider cannot be asked now.
    pub(crate) async fn places(&self, request: &Request, limit: Instant) -> Option<Places> {
        if self.settings.order == Order::Session {
            return Some(Places::everything());
        }
        match timeout_at(limit, self.provider.places(request)).await.ok()? {
            // The path counts too, since a fall-back or a new model may name its places otherwise.
            Ok(places) => Some(Places::of(places.iter().chain([&request.path]))),
            Err(error) if is_temporary(&error) => None,
            // An earlier write may be about to create what it names.
            Err(_) => Some(Places::everything()),
        }
    }

    pub(crate) fn time_left(&self, record: &Record) -> Duration {
        self.settings.max_age.0.saturating_sub(between(record.accepted, Timestamp::now()))
    }

    pub(crate) fn is_redirected(&self, record: &Record, request: &Request) -> bool {
        !record.is_damaged() && self.route.redirects(record, request, &self.doubts.first_layout())
    }

    /// Why the session refuses the write. Under `allow` only the device may be able to tell, so no
    /// answer here is no permission yet.
    pub(crate) async fn refusal(&self, request: &Request) -> Option<Error> {
        let answer = self.rules.as_ref()?.call(request.clone()).await;
        answer.err().filter(|error| !is_temporary(error))
    }

    /// Why the write must not be sent any more.
    pub(crate) fn reason_to_drop(&self, record: &Record, request: &Request) -> Option<Error> {
        if record.failure.is_some() {
            record.failure.clone()
        } else if self.is_redirected(record, request) {
            let detail = "the session has been given another provider, path or register map";
            Some(ErrorKind::Conflict.because(detail))
        } else if self.time_left(record).is_zero() {
            Some(ErrorKind::Timeout.because(format!(
                "it was not confirmed within the outbox's maxAge of {}",
                self.settings.max_age
            )))
        } else {
            self.refusal(request).now_or_never().flatten()
        }
    }

    pub(crate) async fn attempt(&self, record: Record) -> Attempt {
        let began = Instant::now();
        // Waiting inside the provider must not outlast the write's `maxAge`.
        let limit = began + self.time_left(&record).min(self.deadline);
        let request =
            || Request { deadline: Some(limit.into_std()), redelivered: true, ..record.request() };
        let late = || ErrorKind::Timeout.because("there was no time to send it");
        let permitted = match &self.rules {
            Some(rules) => timeout_at(limit, rules.call(request())).await.ok().map(Result::err),
            None => Some(None),
        };
        let unsent = (permitted.unwrap_or_else(|| Some(late())))
            .or_else(|| (Instant::now() >= limit).then(late))
            .or_else(|| self.lease.require().err());
        let (error, may_have_arrived) = match unsent {
            Some(error) => (error, false),
            None => match timeout_at(limit, self.provider.call(request())).await {
                Ok(Ok(_)) => return Attempt::Delivered { took: began.elapsed() },
                Ok(Err(error)) => {
                    let is_in_doubt = leaves_doubt(&error);
                    (error, is_in_doubt)
                }
                Err(_) => (ErrorKind::Unconfirmed.because("no answer came in time"), true),
            },
        };
        let places = match is_temporary(&error) {
            true => self.places(&request(), Instant::now()).await,
            false => None,
        };
        Attempt::Failed { error, may_have_arrived, places }
    }
}
