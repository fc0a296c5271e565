//! The sessions at the start: those of the store, and those of the configuration file.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use spokewise_core::ErrorKind;
use spokewise_outbox::Usage;

use crate::record::Record;
use crate::spec::Spec;
use crate::{Sessions, audit};

const MAX_CONCURRENT: usize = 64;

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
    pub(crate) async fn restore(self: &Arc<Self>, configured: &[Spec]) -> anyhow::Result<()> {
        let wanted = by_id(configured)?;
        let holds_writes = |id: &str| {
            let holds = Usage::of(&self.store, id).require_delivered().is_err();
            if holds {
                tracing::warn!(
                    session = id,
                    "the configuration file has dropped a session or its outbox, which stays for its undelivered writes"
                );
            }
            holds
        };
        let stored: BTreeMap<_, _> = Record::load_all(&self.store)?.into_iter().collect();
        let mut records = BTreeMap::new();
        for (id, mut spec) in wanted {
            if spec.outbox.is_none() {
                spec.outbox = stored
                    .get(&id)
                    .and_then(|record| record.spec.outbox)
                    .filter(|_| holds_writes(&id));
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
        for gone in self.list().into_iter().filter(|session| !records.contains_key(&session.id)) {
            self.drop_copy(&gone.id).await;
        }
        // Sessions with a port of their own go first, so that one that asks for any port cannot take it.
        let (pinned, others): (Vec<_>, Vec<_>) =
            records.into_iter().partition(|(_, record)| record.port.is_some());
        for group in [pinned, others] {
            let starting = stream::iter(group)
                .map(|(id, record)| {
                    self.change(id, |this, id| async move { Ok(this.adopt(id, record).await) })
                })
                .buffer_unordered(MAX_CONCURRENT);
            for session in starting.collect::<Vec<_>>().await {
                let session = session?;
                match &session.running {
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
            session.record.save(&self.store, &session.id).await?;
            if stored.get(&session.id).is_none_or(|record| record.spec != session.record.spec) {
                audit::session(&session.id, "configured", &session.summary);
            }
        }
        for id in stored.keys().filter(|id| self.get(id).is_err()) {
            Record::delete(&self.store, id).await?;
            audit::session(id, "deleted", "it is no longer in the configuration file");
        }
        Ok(())
    }
}
