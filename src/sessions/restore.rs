//! The sessions at the start: those of the store, and those of the configuration file.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use spokewise_core::ErrorKind;

use super::{Sessions, Spec};
use crate::audit;
use crate::outbox::Holdings;
use crate::store::Record;

const RESTORED_AT_ONCE: usize = 64;

pub fn by_id(configured: &[Spec]) -> anyhow::Result<BTreeMap<String, Spec>> {
    let mut wanted = BTreeMap::new();
    for mut spec in configured.iter().cloned() {
        let id = spec.id.take().unwrap_or_else(|| spec.derived_id());
        anyhow::ensure!(
            wanted.insert(id.clone(), spec).is_none(),
            "two configured sessions are both {id}; give each its own id"
        );
    }
    Ok(wanted)
}

impl Sessions {
    pub(super) async fn restore(self: &Arc<Self>, configured: &[Spec]) -> anyhow::Result<()> {
        let wanted = by_id(configured)?;
        let holds_writes = |id: &str| {
            let holds = Holdings::of(&self.store, id).require_delivered().is_err();
            if holds {
                tracing::warn!(
                    session = id,
                    "the configuration file has dropped a session or its outbox, which stays for its undelivered writes"
                );
            }
            holds
        };
        let stored: BTreeMap<_, _> = self.store.sessions()?.into_iter().collect();
        let mut records = BTreeMap::new();
        for (id, mut spec) in wanted {
            if spec.outbox.is_none() {
                spec.outbox =
                    stored.get(&id).and_then(|own| own.spec.outbox).filter(|_| holds_writes(&id));
            }
            let earlier = stored.get(&id).filter(|earlier| earlier.spec.consumer == spec.consumer);
            let (endpoint, port) =
                earlier.map(|earlier| (earlier.endpoint.clone(), earlier.port)).unwrap_or_default();
            records.insert(id, Record { spec, endpoint, port, configured: true });
        }
        for (id, record) in &stored {
            if !records.contains_key(id) && (!record.configured || holds_writes(id)) {
                records.insert(id.clone(), record.clone());
            }
        }
        // A hub that has followed another owner may have missed its last changes.
        for gone in self.list().into_iter().filter(|own| !records.contains_key(&own.id)) {
            self.drop_copy(&gone.id).await;
        }
        // Those with a port of their own go first, before "any port" can take it.
        let (pinned, others): (Vec<_>, Vec<_>) =
            records.into_iter().partition(|(_, record)| record.port.is_some());
        for group in [pinned, others] {
            let reviving = stream::iter(group)
                .map(|(id, record)| {
                    self.change(id, |this, id| async move { Ok(this.adopt(id, record).await) })
                })
                .buffer_unordered(RESTORED_AT_ONCE);
            for session in reviving.collect::<Vec<_>>().await {
                let session = session?;
                match &session.spokes {
                    Err(error)
                        if session.record.configured
                            && self.fleet.is_none()
                            && matches!(error.kind, ErrorKind::Invalid | ErrorKind::Denied) =>
                    {
                        anyhow::bail!("the configured session {} is invalid: {error}", session.id);
                    }
                    Err(error) => {
                        tracing::warn!(session = session.id, %error, "a session cannot start yet")
                    }
                    Ok(_) => {}
                }
            }
        }
        for session in
            self.list().iter().filter(|session| stored.get(&session.id) != Some(&session.record))
        {
            self.store.put(&session.id, &session.record).await?;
            if stored.get(&session.id).is_none_or(|own| own.spec != session.record.spec) {
                audit::session(&session.id, "configured", &session.summary());
            }
        }
        for id in stored.keys().filter(|id| self.get(id).is_err()) {
            self.store.remove(id).await?;
            audit::session(id, "deleted", "it is no longer in the configuration file");
        }
        Ok(())
    }
}
