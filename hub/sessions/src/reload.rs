//! The configuration file, read again while the hub runs.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use futures_util::{StreamExt, stream};
use spokewise_core::{Error, ErrorKind, Result};
use spokewise_outbox::{Allowance, Usage};

use crate::keeping::Reference;
use crate::record::Record;
use crate::secrets::Secrets;
use crate::session::Session;
use crate::spec::Spec;
use crate::{Put, Sessions, Terms, audit};

const MAX_CONCURRENT: usize = 64;
pub(crate) const LEFT_THE_FILE: &str = "it is no longer in the configuration file";

/// What a reload did, by the sessions' ids.
#[derive(Debug, Default)]
pub struct Reloaded {
    pub created: Vec<String>,
    pub replaced: Vec<String>,
    pub deleted: Vec<String>,
    /// These are as they were, or are new and cannot start yet.
    pub failed: Vec<(String, Error)>,
    /// In a cluster, only the owner's file decides which sessions there are.
    pub is_owner: bool,
}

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
    /// Makes the sessions those of the file, and restarts only those whose settings or named secrets
    /// have changed. After an error nothing has changed.
    ///
    /// The spokes do not judge their settings beforehand, so check them as `check-config` does.
    pub async fn reload(
        self: &Arc<Self>,
        configured: Vec<Spec>,
        secrets: Secrets,
    ) -> Result<Reloaded> {
        self.require_ready()?;
        let wanted = by_id(&configured).map_err(|fault| Error::invalid(fault.to_string()))?;
        let mut gone = self.list();
        gone.retain(|session| {
            self.has_file && session.record.configured && !wanted.contains_key(&session.id)
        });
        self.check_file(&wanted, gone.len(), &secrets).await?;

        *self.secrets.write() = Arc::new(secrets);
        if let Some(fleet) = self.fleet.as_ref().filter(|_| self.has_file) {
            *fleet.configured.lock() = Some(configured);
        }
        let mut done = Reloaded { is_owner: self.is_owner(), ..Reloaded::default() };
        if done.is_owner {
            // Deletions go first, since they may free a port.
            let gone = gone.into_iter().map(|session| (session.id.clone(), None));
            done.note(self.apply_all(gone.collect()).await);
            let mut changed: Vec<_> =
                wanted.into_iter().map(|(id, spec)| (id, Some(spec))).collect();
            changed.retain(|(id, spec)| !self.is_as_configured(id, spec.as_ref()));
            let (failed, others): (Vec<_>, Vec<_>) = self
                .apply_all(changed.clone())
                .await
                .into_iter()
                .partition(|(_, done)| done.is_err());
            done.note(others);
            // One may have asked for a port that another has given up since.
            changed.retain(|(id, _)| failed.iter().any(|(other, _)| other == id));
            done.note(self.apply_all(changed.clone()).await);
            for (id, spec) in changed {
                if let Some(spec) = spec {
                    let listing =
                        |this: Arc<Self>, id| async move { this.list_as_down(id, spec).await };
                    self.change(id, listing).await.ok();
                }
            }
        }
        done.note(self.renew_secrets().await);
        Ok(done)
    }

    async fn check_file(
        &self,
        wanted: &BTreeMap<String, Spec>,
        gone: usize,
        secrets: &Secrets,
    ) -> Result<()> {
        for (id, spec) in wanted {
            let checked = async {
                self.spokes.faces.find(&spec.consumer.protocol)?;
                for side in spec.providers() {
                    self.spokes.connectors.find(&side.protocol)?;
                }
                self.digest_of_secrets(&Record::new(spec.clone(), true), secrets).await
            };
            checked.await.map_err(|error| error.at(format_args!("the configured session {id}")))?;
        }
        let new = wanted.keys().filter(|id| self.get(id).is_err()).count();
        let (present, max) = (self.all.read().len(), self.context.limits.max_sessions);
        if new > gone && present + new - gone > max {
            let detail =
                format!("the hub would have more than the {max} sessions of its maxSessions");
            return Err(ErrorKind::Overloaded.because(detail));
        }
        Ok(())
    }

    fn is_as_configured(&self, id: &str, spec: Option<&Spec>) -> bool {
        self.get(id).is_ok_and(|session| {
            let Record { spec: present, configured, is_edited, .. } = &session.record;
            *configured && !is_edited && Some(present) == spec
        })
    }

    /// A session with no settings is deleted.
    async fn apply_all(
        self: &Arc<Self>,
        all: Vec<(String, Option<Spec>)>,
    ) -> Vec<(String, Result<Step>)> {
        let applying = stream::iter(all).map(|(id, spec)| {
            let (this, name) = (self.clone(), id.clone());
            async move {
                let work = |this: Arc<Self>, id| async move { this.apply_one(id, spec).await };
                (name, this.change(id, work).await)
            }
        });
        applying.buffered(MAX_CONCURRENT).boxed().collect().await
    }

    async fn apply_one(&self, id: String, spec: Option<Spec>) -> Result<Step> {
        let old = self.get(&id).ok();
        let Some(mut spec) = spec else {
            let Some(old) = old else { return Ok(Step::Nothing) };
            Usage::of(&self.store, &id).require_delivered().map_err(|_| {
                let why = "the file has dropped it, but it stays for its undelivered writes";
                ErrorKind::Conflict.because(why)
            })?;
            self.remove(&old, "deleted", LEFT_THE_FILE, Allowance::NO_WRITES).await?;
            return Ok(Step::Deleted);
        };
        let outbox = old.as_ref().and_then(|old| old.record.spec.outbox);
        if spec.outbox.is_none() && outbox.is_some() {
            self.wait_for_publishing(&id, 0).await;
            spec.outbox = outbox.filter(|_| self.keeps_outbox(&id));
        }
        let (new, _) = self.replace(id, spec, Put::Configured, &Terms::default()).await?;
        Ok(match old {
            None => Step::Created,
            Some(old) if Arc::ptr_eq(&old, &new) => Step::Nothing,
            Some(_) => Step::Replaced,
        })
    }

    /// Whether an outbox that the file has dropped must stay for what it holds.
    pub(crate) fn keeps_outbox(&self, id: &str) -> bool {
        let held = Usage::of(&self.store, id).loss();
        if !held.is_empty() {
            let message = "the configuration file has dropped an outbox, which stays until a start or reload finds it empty";
            tracing::warn!(session = id, held, "{message}");
        }
        !held.is_empty()
    }

    /// Lists a new session that cannot start, so that it is tried again as it is after a start.
    async fn list_as_down(&self, id: String, spec: Spec) -> Result<()> {
        if self.get(&id).is_ok() {
            return Ok(());
        }
        let record = Record::new(spec, true);
        record.save(&self.store, &id).await?;
        let session = self.restart(id, record, None).await;
        audit::session(&session.id, "configured", &session.summary);
        session.record.save(&self.store, &session.id).await
    }

    /// Restarts the sessions for which a named secret has another value, or is no longer granted.
    async fn renew_secrets(self: &Arc<Self>) -> Vec<(String, Result<Step>)> {
        let mut naming = self.list();
        naming.retain(|session| !self.spokes.references(&session.record.spec, None).is_empty());
        let renewing = stream::iter(naming).map(|session: Arc<Session>| {
            let (this, id) = (self.clone(), session.id.clone());
            async move {
                let work = |this: Arc<Self>, id| async move { this.renew(id).await };
                (id.clone(), this.change(id, work).await)
            }
        });
        renewing.buffered(MAX_CONCURRENT).boxed().collect().await
    }

    async fn renew(&self, id: String) -> Result<Step> {
        let Ok(old) = self.get(&id) else { return Ok(Step::Nothing) };
        let digest = self.digest_of_secrets(&old.record, &self.secrets()).await.ok();
        if old.running().is_none_or(|running| Some(running.secrets_digest) == digest) {
            return Ok(Step::Nothing);
        }
        let new = self.restart(id, old.record.clone(), Some(old.clone())).await;
        audit::session(&new.id, "restarted", "a secret that it names has changed");
        new.running.as_ref().map(|_| Step::Replaced).map_err(Clone::clone)
    }

    /// Tells whether the secrets that a session names have changed. It never leaves this process.
    pub(crate) async fn digest_of_secrets(
        &self,
        record: &Record,
        secrets: &Secrets,
    ) -> Result<u64> {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let (named, is_operator) = (self.spokes.references(&record.spec, None), record.configured);
        if named.is_empty() {
            return Ok(0);
        }
        let digest = secrets.read(move |secrets| {
            let values = named.iter().map(|Reference { place, name, destinations }| {
                secrets.value(name, destinations, is_operator).map_err(|error| error.at(place))
            });
            Ok(KEY.hash_one(values.collect::<Result<Vec<_>>>()?))
        });
        digest.await
    }
}

enum Step {
    Nothing,
    Created,
    Replaced,
    Deleted,
}

impl Reloaded {
    fn note(&mut self, steps: Vec<(String, Result<Step>)>) {
        for (id, step) in steps {
            match step {
                Ok(Step::Nothing) => {}
                Ok(Step::Created) => self.created.push(id),
                Ok(Step::Replaced) => self.replaced.push(id),
                Ok(Step::Deleted) => self.deleted.push(id),
                Err(error) => self.failed.push((id, error)),
            }
        }
    }
}
