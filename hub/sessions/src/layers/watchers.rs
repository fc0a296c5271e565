//! Limits the number of open streams, and lets the session end them.

use std::sync::Arc;

use spokewise_core::{Answer, Changes, ErrorKind, Layer, Provider, Request};
use tokio::sync::Semaphore;

use crate::activity::Activity;

pub struct Watchers {
    pub activity: Arc<Activity>,
    pub max_in_session: usize,
    pub free_in_hub: Arc<Semaphore>,
}

impl Layer for Watchers {
    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        Box::pin(async move {
            // The limit is checked first too, so that a refused watcher costs the device nothing.
            self.activity.require_room_for_watcher(self.max_in_session)?;
            let permit = self.free_in_hub.clone().try_acquire_owned().map_err(|_| {
                ErrorKind::Overloaded
                    .because("the hub has as many watchers as its maxWatchers allows")
            })?;
            let changes = inner.observe(request).await?;
            let guard = self.activity.add_watcher(changes.feed(), self.max_in_session)?;
            Ok(changes.holding((guard, permit)))
        })
    }
}
