//! A stream of changes that is opened again whenever it is refused or ends.

use std::time::Duration;

use spokewise_core::{Changes, Delivery, Error, Result};
use spokewise_net::Backoff;

/// When a stream is opened again. A refusal is tried again too, since the node may yet appear.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Retry {
    After(Duration),
    /// The pause grows as that of a [`Backoff`] does.
    Backoff,
}

impl Default for Retry {
    fn default() -> Self {
        Self::After(Duration::from_secs(3))
    }
}

#[derive(Debug)]
pub enum Watched {
    Opened,
    Change(Delivery),
    /// The stream was refused or has ended.
    Ended(Error),
}

pub struct Watch {
    retry: Retry,
    backoff: Backoff,
    changes: Option<Changes>,
    has_tried: bool,
}

impl Watch {
    pub fn new(retry: Retry) -> Self {
        Self { retry, backoff: Backoff::default(), changes: None, has_tried: false }
    }

    pub fn is_open(&self) -> bool {
        self.changes.is_some()
    }

    /// Returns what happens next, and calls `open` when there is no stream. Cancelling it loses no
    /// change, but starts the pause again if the stream is not open.
    pub async fn next<F>(&mut self, open: impl FnOnce() -> F) -> Watched
    where
        F: Future<Output = Result<Changes>>,
    {
        if let Some(changes) = &mut self.changes {
            let next = changes.next().await.inspect_err(|_| self.changes = None);
            return next.map_or_else(Watched::Ended, Watched::Change);
        }
        if std::mem::replace(&mut self.has_tried, true) {
            match self.retry {
                Retry::After(pause) => tokio::time::sleep(pause).await,
                Retry::Backoff => self.backoff.pause().await,
            }
        }
        match open().await {
            Ok(changes) => {
                self.changes = Some(changes);
                Watched::Opened
            }
            Err(refusal) => Watched::Ended(refusal),
        }
    }

    pub(super) fn into_stream(self) -> Option<Changes> {
        self.changes
    }

    /// Takes the changes that have already arrived.
    pub fn waiting(&mut self) -> impl Iterator<Item = Delivery> {
        std::iter::from_fn(|| self.changes.as_mut()?.try_next()?.ok())
    }
}
