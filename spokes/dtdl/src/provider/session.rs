//! What a session adds to its view of the twins: streams that outlast an outage, and the release of
//! its bindings and of the set when it closes.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use spokewise_adapt::{POLL_INTERVAL, Streams};
use spokewise_core::{Answer, Changes, Ending, Layer, Provider, Request};
use tokio::runtime::Handle;

use super::Membership;
use crate::twins::BindingGuard;

pub struct Session {
    streams: Streams,
    bindings: Mutex<Vec<BindingGuard>>,
    membership: Membership,
}

impl Session {
    pub(super) fn open(
        view: Arc<dyn Provider>,
        bindings: Vec<BindingGuard>,
        membership: Membership,
    ) -> Arc<dyn Provider> {
        let streams = Streams::new(view.clone(), POLL_INTERVAL, Handle::current());
        view.behind(Arc::new(Self { streams, bindings: Mutex::new(bindings), membership }))
    }
}

impl Layer for Session {
    fn observe<'a>(&'a self, _: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        Box::pin(self.streams.observe(request))
    }

    fn close<'a>(&'a self, inner: &'a dyn Provider, ending: Ending) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            self.bindings.lock().clear();
            if let Err(error) = self.membership.leave(ending).await {
                tracing::warn!(%error, "an empty set of twins could not be erased");
            }
            inner.close(ending).await;
        })
    }
}
