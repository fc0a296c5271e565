//! What the management API asks of the hub that owns the sessions, be that this one or another.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use spokewise_core::{ErrorKind, Result};

use super::{Fleet, Put, Session, Sessions, Spec};
use crate::audit;
use crate::outbox::{DeadLetters, Holdings, Outbox};

#[derive(Serialize, Deserialize)]
pub enum Command {
    Put(String, Box<Spec>, Put),
    Delete { id: String, is_forced: bool },
    Candidates(String),
    Outbox(String),
    DeadLetters { id: String, after: u64 },
    SortDead(String, DeadLetters),
}

impl Sessions {
    /// Gives the session, and whether it is new.
    pub async fn put(self: &Arc<Self>, mut spec: Spec, how: Put) -> Result<(Arc<Session>, bool)> {
        let id = spec.id.take().unwrap_or_else(super::spec::random_id);
        let Some(fleet) = self.following() else { return self.put_here(id, spec, how).await };
        let is_new = fleet.forward(Command::Put(id.clone(), spec.into(), how)).await? == true;
        Ok((self.get(&id)?, is_new))
    }

    async fn put_here(
        self: &Arc<Self>,
        id: String,
        spec: Spec,
        how: Put,
    ) -> Result<(Arc<Session>, bool)> {
        let (session, is_new) = self
            .change(id, move |this, id| async move { this.replace(id, spec, how).await })
            .await?;
        session.first_attempt(super::FIRST_ATTEMPT_WITHIN).await;
        self.note(&session.id);
        Ok((session, is_new))
    }

    /// `None` if commands are for this hub to carry out.
    fn following(&self) -> Option<&Fleet> {
        self.fleet.as_ref().filter(|own| !own.is_serving_as_owner())
    }

    pub async fn delete(self: &Arc<Self>, id: &str) -> Result<()> {
        self.command(Command::Delete { id: id.to_owned(), is_forced: false }).await.map(drop)
    }

    pub async fn command(self: &Arc<Self>, command: Command) -> Result<Json> {
        match self.following() {
            Some(fleet) => fleet.forward(command).await,
            None => self.obey(command).await,
        }
    }

    pub(super) async fn obey(self: &Arc<Self>, command: Command) -> Result<Json> {
        Ok(match command {
            Command::Put(id, spec, how) => self.put_here(id, *spec, how).await?.1.into(),
            Command::Delete { id, is_forced } => {
                let removal = self.change(id, move |this, id| async move {
                    this.remove(&*this.get(&id)?, "deleted", is_forced).await
                });
                json!(removal.await?)
            }
            Command::Candidates(id) => json!(self.get(&id)?.provider()?.candidates()),
            Command::Outbox(id) => {
                self.get(&id)?.record.spec.outbox.ok_or_else(no_outbox)?;
                json!(Holdings::of(&self.store, &id))
            }
            Command::DeadLetters { id, after } => {
                json!(self.outbox(&id)?.dead_letters(after).await?)
            }
            Command::SortDead(id, order) => {
                let sorting = self.change(id, move |this, id| async move {
                    this.outbox(&id)?.sort_dead(order).await?;
                    let (what, only) = match order {
                        DeadLetters::Retry(only) => ("retried", only),
                        DeadLetters::Discard(only) => ("discarded", only),
                    };
                    audit::session(
                        &id,
                        what,
                        &only.map_or("all dead letters".to_owned(), |own| {
                            format!("dead letter {own}")
                        }),
                    );
                    Ok(())
                });
                json!(sorting.await?)
            }
        })
    }

    fn outbox(&self, id: &str) -> Result<Arc<Outbox>> {
        let session = self.get(id)?;
        session.provider()?;
        session.outbox().cloned().ok_or_else(no_outbox)
    }
}

fn no_outbox() -> spokewise_core::Error {
    ErrorKind::NotFound.because("this session has no outbox")
}
