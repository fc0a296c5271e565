//! What the management API asks of the hub that owns the sessions, be that this one or another.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use spokewise_core::{ErrorKind, Result};
use spokewise_outbox::{Allowance, DeadLetterAction, Outbox, Usage};
use tokio::time::timeout;

use crate::fleet::Fleet;
use crate::journal::Version;
use crate::session::Session;
use crate::spec::{Spec, random_id};
use crate::{Put, Sessions, Terms, audit};

const FIRST_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);
pub(crate) const SYNC_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) type OwnerRequest = spokewise_cluster::OwnerRequest<Command>;

/// Hubs of different versions send these to each other, so the serialised names must stay.
#[derive(Serialize, Deserialize)]
pub enum Command {
    Put(String, Box<Spec>, Put),
    Delete {
        id: String,
        is_forced: bool,
    },
    PutOnTerms(String, Box<Spec>, Put, Terms),
    DeleteOnTerms(String, Terms),
    Candidates(String),
    Outbox(String),
    DeadLetters {
        id: String,
        after: u64,
    },
    #[serde(rename = "SortDead")]
    HandleDeadLetters(String, DeadLetterAction),
    WaitingWrites {
        id: String,
        after: u64,
    },
    HandleLetters(String, spokewise_outbox::Action, spokewise_outbox::Selection),
}

impl Sessions {
    /// Returns the session, and whether it is new.
    pub async fn put(self: &Arc<Self>, spec: Spec, how: Put) -> Result<(Arc<Session>, bool)> {
        self.put_on_terms(spec, how, Terms::default()).await
    }

    pub async fn put_on_terms(
        self: &Arc<Self>,
        mut spec: Spec,
        how: Put,
        terms: Terms,
    ) -> Result<(Arc<Session>, bool)> {
        let id = spec.id.take().unwrap_or_else(random_id);
        let Some(fleet) = self.following() else {
            return self.put_here(id, spec, how, terms).await;
        };
        // An owner of an older version knows only the first, and refuses the second.
        let command = match terms == Terms::default() {
            true => Command::Put(id.clone(), spec.into(), how),
            false => Command::PutOnTerms(id.clone(), spec.into(), how, terms),
        };
        let is_new = forward(fleet, command).await? == true;
        Ok((self.get(&id)?, is_new))
    }

    async fn put_here(
        self: &Arc<Self>,
        id: String,
        spec: Spec,
        how: Put,
        terms: Terms,
    ) -> Result<(Arc<Session>, bool)> {
        let (session, is_new) = self
            .change(id, move |this, id| async move { this.replace(id, spec, how, &terms).await })
            .await?;
        session.first_attempt(FIRST_ATTEMPT_TIMEOUT).await;
        self.announce(&session.id);
        Ok((session, is_new))
    }

    /// Returns the fleet if another hub is the owner, and so must carry out the commands.
    fn following(&self) -> Option<&Fleet> {
        self.fleet.as_ref().filter(|fleet| !fleet.is_serving_as_owner())
    }

    pub async fn delete(self: &Arc<Self>, id: &str) -> Result<()> {
        self.delete_on_terms(id.to_owned(), Terms::default()).await.map(drop)
    }

    /// Returns what its outbox held, unless the owner is of a version that does not say.
    pub async fn delete_on_terms(
        self: &Arc<Self>,
        id: String,
        terms: Terms,
    ) -> Result<Option<Usage>> {
        let command = match terms {
            Terms {
                if_match: None,
                if_none_match: None,
                allowance: None | Some(Allowance::ALL),
            } => Command::Delete { id, is_forced: terms.allowance.is_some() },
            _ => Command::DeleteOnTerms(id, terms),
        };
        Ok(serde_json::from_value(self.command(command).await?).ok())
    }

    async fn delete_here(self: &Arc<Self>, id: String, terms: Terms) -> Result<Usage> {
        let removal = self.change(id, move |this, id| async move {
            let session = this.get(&id)?;
            this.check_tags(&terms, Some(&session))?;
            let allowance = terms.allowance.unwrap_or(Allowance::NO_WRITES);
            this.remove(&session, "deleted", "", allowance).await
        });
        removal.await
    }

    pub async fn command(self: &Arc<Self>, command: Command) -> Result<Json> {
        match self.following() {
            Some(fleet) => forward(fleet, command).await,
            None => self.execute(command).await,
        }
    }

    pub(crate) async fn execute(self: &Arc<Self>, command: Command) -> Result<Json> {
        Ok(match command {
            Command::Put(id, spec, how) => {
                self.put_here(id, *spec, how, Terms::default()).await?.1.into()
            }
            Command::PutOnTerms(id, spec, how, terms) => {
                self.put_here(id, *spec, how, terms).await?.1.into()
            }
            Command::Delete { id, is_forced } => {
                let allowance = is_forced.then_some(Allowance::ALL);
                json!(self.delete_here(id, Terms { allowance, ..Terms::default() }).await?)
            }
            Command::DeleteOnTerms(id, terms) => json!(self.delete_here(id, terms).await?),
            Command::Candidates(id) => json!(self.get(&id)?.provider()?.candidates()),
            Command::Outbox(id) => {
                self.get(&id)?.record.spec.outbox.ok_or_else(no_outbox)?;
                json!(Usage::of(&self.store, &id))
            }
            Command::DeadLetters { id, after } => {
                json!(self.outbox(&id)?.dead_letters(after).await?)
            }
            Command::WaitingWrites { id, after } => {
                json!(self.outbox(&id)?.waiting_writes(after).await?)
            }
            Command::HandleDeadLetters(id, released) => {
                let (action, which) = released.into();
                self.handle_letters(id, action, which).await?
            }
            Command::HandleLetters(id, action, which) => {
                self.handle_letters(id, action, which).await?
            }
        })
    }

    async fn handle_letters(
        self: &Arc<Self>,
        id: String,
        action: spokewise_outbox::Action,
        which: spokewise_outbox::Selection,
    ) -> Result<Json> {
        let handling = self.change(id, move |this, id| async move {
            let (verb, noun) = action.words();
            let handled = this.outbox(&id)?.handle(action, which).await?;
            audit::session(&id, verb, &format!("{} {noun}s: {which}", handled.count));
            Ok(json!(handled))
        });
        handling.await
    }

    fn outbox(&self, id: &str) -> Result<Arc<Outbox>> {
        let session = self.get(id)?;
        session.provider()?;
        session.outbox().cloned().ok_or_else(no_outbox)
    }
}

/// Has the owner carry out a command, and returns once this hub has caught up with what it did.
async fn forward(fleet: &Fleet, command: Command) -> Result<Json> {
    let request = OwnerRequest::Manage { command: command.into(), actor: audit::actor() };
    let silent =
        |_| Err(ErrorKind::Unconfirmed.because("the hub that owns the sessions did not answer"));
    let (answer, done): (Json, Version) =
        timeout(COMMAND_TIMEOUT, fleet.cluster.ask(&request)).await.unwrap_or_else(silent)?;
    let has_caught_up = |version: &Option<Version>| {
        version.is_some_and(|(list, count)| list == done.0 && count >= done.1)
    };
    let _ = timeout(SYNC_TIMEOUT, fleet.version.subscribe().wait_for(has_caught_up)).await;
    Ok(answer)
}

fn no_outbox() -> spokewise_core::Error {
    ErrorKind::NotFound.because("this session has no outbox")
}
