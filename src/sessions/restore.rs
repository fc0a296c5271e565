//! The sessions at the start: those of the store, and those of the configuration file.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};
use spokewise_core::ErrorKind;

use super::{Sessions, Spec};
use crate::audit;
use crate::store::Record;

const RESTORED_AT_ONCE: usize = 64;

impl Sessions {
    pub(super) async fn restore(&self, configured: &[Spec]) -> anyhow::Result<()> {
        let mut wanted = BTreeMap::new();
        for mut spec in configured.iter().cloned() {
            let id = spec.id.take().unwrap_or_else(|| spec.derived_id());
            anyhow::ensure!(
                wanted.insert(id.clone(), spec).is_none(),
                "two configured sessions are both {id}; give each its own id"
            );
        }
        let stored: BTreeMap<_, _> = self.store.sessions()?.into_iter().collect();
        let mut records = BTreeMap::new();
        for (id, spec) in wanted {
            let earlier = stored.get(&id).filter(|earlier| earlier.spec.consumer == spec.consumer);
            let (endpoint, port) =
                earlier.map(|earlier| (earlier.endpoint.clone(), earlier.port)).unwrap_or_default();
            records.insert(id, Record { spec, endpoint, port, configured: true });
        }
        for (id, record) in stored.iter().filter(|(_, record)| !record.configured) {
            records.entry(id.clone()).or_insert_with(|| record.clone());
        }
        // Those with a port of their own go first, before "any port" can take it.
        let (pinned, others): (Vec<_>, Vec<_>) =
            records.into_iter().partition(|(_, record)| record.port.is_some());
        for group in [pinned, others] {
            let reviving = stream::iter(group)
                .map(|(id, record)| self.revive(id, record))
                .buffer_unordered(RESTORED_AT_ONCE);
            for session in reviving.collect::<Vec<_>>().await {
                match &session.spokes {
                    Err(error)
                        if session.record.configured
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
            audit::session(&session.id, "configured", &session.summary());
        }
        for id in stored.keys().filter(|id| self.get(id).is_err()) {
            self.store.remove(id).await?;
            audit::session(id, "deleted", "it is no longer in the configuration file");
        }
        Ok(())
    }
}
