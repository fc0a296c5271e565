//! The sessions at the start: those of the store, and those of the configuration file.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use spokewise_core::ErrorKind;
use spokewise_outbox::Usage;

use crate::record::Record;
use crate::reload::{LEFT_THE_FILE, by_id};
use crate::spec::Spec;
use crate::terms::discarding;
use crate::{Sessions, audit};

const MAX_CONCURRENT: usize = 64;

impl Sessions {
    pub(crate) async fn restore(
        self: &Arc<Self>,
        configured: Option<&[Spec]>,
    ) -> anyhow::Result<()> {
        let wanted = by_id(configured.unwrap_or_default())?;
        let holds_writes = |id: &str| {
            let holds = Usage::of(&self.store, id).require_delivered().is_err();
            if holds {
                tracing::warn!(
                    session = id,
                    "the configuration file has dropped a session, which stays for its undelivered writes"
                );
            }
            holds
        };
        let stored: BTreeMap<_, _> = Record::load_all(&self.store)?.into_iter().collect();
        // Only the first release stored sessions with no revision.
        for (id, record) in stored.iter().filter(|(_, record)| record.revision == 0) {
            let layout = self.spokes.layout(&record.spec);
            spokewise_outbox::keep_released_layout(&self.store, id, layout).await?;
        }
        let mut records = BTreeMap::new();
        for (id, mut spec) in wanted {
            if spec.outbox.is_none() {
                spec.outbox = stored
                    .get(&id)
                    .and_then(|record| record.spec.outbox)
                    .filter(|_| self.keeps_outbox(&id));
            }
            let earlier = stored.get(&id).filter(|earlier| earlier.spec.consumer == spec.consumer);
            let (endpoint, port) =
                earlier.map(|earlier| (earlier.endpoint.clone(), earlier.port)).unwrap_or_default();
            let mut record = Record { endpoint, port, ..Record::new(spec, true) };
            let same = stored.get(&id).filter(|same| same.configured && same.spec == record.spec);
            record.revision = same.map_or(record.revision, |same| same.revision);
            records.insert(id, record);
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
            // A forgotten --config must not cost a session its twins.
            if configured.is_none() {
                tracing::warn!(
                    session = id,
                    "a session of the configuration file is not started, since the hub has no such file now; its data is kept"
                );
                self.dormant.lock().insert(id.clone());
                continue;
            }
            let loss = discarding(&Usage::of(&self.store, id));
            Record::delete(&self.store, id).await?;
            audit::session(id, "deleted", &format!("{LEFT_THE_FILE}{loss}"));
        }
        Ok(())
    }
}
