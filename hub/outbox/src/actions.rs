//! What an operator can do: cancel waiting writes, and retry or discard dead letters.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spokewise_core::join::join_all;
use spokewise_core::{Error, ErrorKind, Result};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};
use utoipa::ToSchema;

use crate::Outbox;
use crate::record::Record;

const CANCEL_TIMEOUT: Duration = Duration::from_secs(30);

/// Hubs of different versions send these to each other, so the serialised names must stay.
#[derive(Clone, Serialize, Deserialize)]
pub enum Action {
    Cancel,
    Discard,
    /// `to` names the present route, and lets letters take it that were meant for another.
    Retry {
        to: Option<String>,
    },
}

impl Action {
    /// What it has done, and to what.
    pub fn words(&self) -> (&'static str, &'static str) {
        match self {
            Self::Cancel => ("cancelled", "waiting write"),
            Self::Discard => ("discarded", "dead letter"),
            Self::Retry { .. } => ("retried", "dead letter"),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Selection {
    All,
    One(u64),
    /// Numbers only rise, so this holds nothing that came after its caller looked.
    Range {
        after: u64,
        through: u64,
    },
}

/// What a hub of the first release can ask for: the dead letter of this number, or else all.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum DeadLetterAction {
    Retry(Option<u64>),
    Discard(Option<u64>),
}

impl From<DeadLetterAction> for (Action, Selection) {
    fn from(released: DeadLetterAction) -> Self {
        let (action, only) = match released {
            DeadLetterAction::Retry(only) => (Action::Retry { to: None }, only),
            DeadLetterAction::Discard(only) => (Action::Discard, only),
        };
        (action, only.map_or(Selection::All, Selection::One))
    }
}

impl fmt::Display for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("all"),
            Self::One(number) => write!(f, "number {number}"),
            Self::Range { after, through } => write!(f, "after {after} through {through}"),
        }
    }
}

/// What was cancelled, retried or discarded.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Handled {
    pub count: u64,
    /// How many of them the device may have acted on already.
    pub may_have_arrived: u64,
}

impl Handled {
    pub(crate) fn add(&mut self, may_have_arrived: bool) {
        self.count += 1;
        self.may_have_arrived += u64::from(may_have_arrived);
    }

    /// A failure says how far the work had come.
    pub(crate) fn with(self, outcome: Result<()>) -> Result<Self> {
        match outcome {
            Ok(()) => Ok(self),
            Err(error) if self.count == 0 => Err(error),
            Err(error) => Err(error.at(format_args!("only the first {} were done", self.count))),
        }
    }
}

/// The drain carries this out, since only it knows what is under way.
pub struct Cancellation {
    pub after: u64,
    pub through: u64,
    pub reply: oneshot::Sender<Result<Handled>>,
}

impl Outbox {
    pub async fn handle(self: &Arc<Self>, action: Action, which: Selection) -> Result<Handled> {
        let (_, what) = action.words();
        let queue = if matches!(action, Action::Cancel) { &self.writes } else { &self.dead };
        let _alone = self.dead_letter_lock.lock().await;
        self.recover().await?;
        // The end is fixed now, since a retried write may become a dead letter again meanwhile.
        let last = queue.last().await?.unwrap_or(0);
        let (after, through) = match which {
            Selection::All => (0, last),
            Selection::One(number) => (number.saturating_sub(1), number.min(last)),
            Selection::Range { after, through } => (after, through.min(last)),
        };
        let handled = match action {
            Action::Cancel => self.cancel(after, through).await?,
            Action::Discard => self.take_dead(after, through, false).await?,
            Action::Retry { to } => {
                self.check_retry(after, through, to.as_deref()).await?;
                self.take_dead(after, through, true).await?
            }
        };
        match which {
            Selection::One(_) if handled.count == 0 => {
                Err(ErrorKind::NotFound.because(format!("there is no such {what}")))
            }
            _ => Ok(handled),
        }
    }

    async fn cancel(&self, after: u64, through: u64) -> Result<Handled> {
        let (reply, answer) = oneshot::channel();
        let asking = async {
            self.cancellations.send(Cancellation { after, through, reply }).await.ok()?;
            answer.await.ok()
        };
        let late = "the store did not answer in time; list the writes to see which still wait";
        match timeout(CANCEL_TIMEOUT, asking).await {
            Ok(answer) => answer.unwrap_or_else(|| Err(Error::shutdown())),
            Err(_) => Err(ErrorKind::Unconfirmed.because(late)),
        }
    }

    /// Fails unless each of the letters may be sent.
    async fn check_retry(&self, mut after: u64, through: u64, to: Option<&str>) -> Result<()> {
        let (now, limit) = (&self.route.label, Instant::now() + self.deadline);
        if to.is_some_and(|to| to != self.route.name) {
            return Err(ErrorKind::Conflict.because(format!(
                "nothing was retried: to is not the destination of the session, which now writes to {now}"
            )));
        }
        loop {
            let entries = self.dead.read_range(after, through).await?;
            let Some((last, _)) = entries.last() else { return Ok(()) };
            after = *last;
            for (number, entry) in &entries {
                let letter = Record::decode(entry);
                if let Some(error) = self.objection(&letter, to.is_some(), limit).await {
                    return Err(error.at(format_args!("nothing was retried: letter {number}")));
                }
            }
        }
    }

    async fn objection(
        &self,
        letter: &Record,
        may_redirect: bool,
        limit: Instant,
    ) -> Option<Error> {
        if letter.is_damaged() {
            return Some(ErrorKind::Conflict.because("it is damaged, and can only be discarded"));
        }
        let (request, now) = (letter.request(), &self.route.label);
        // The first release retried to the present provider, and its letters name no other.
        let meant = letter.meant_for.as_ref().map(|addressee| &addressee.label);
        let meant = meant.filter(|_| !may_redirect && self.is_redirected(letter, &request));
        timeout_at(limit, self.refusal(&request)).await.ok().flatten().or(meant.map(|meant| {
            let change = match meant == now {
                true => format!("its path has led elsewhere at {now} since it was accepted"),
                false => format!("it was meant for {meant}, and the session now writes to {now}"),
            };
            let cure = format!("to send it there, give to={}", self.route.name);
            ErrorKind::Conflict.because(format!("{change}; {cure}"))
        }))
    }

    /// A retried letter joins the end of the queue as if it had just come.
    async fn take_dead(
        self: &Arc<Self>,
        mut after: u64,
        through: u64,
        is_retry: bool,
    ) -> Result<Handled> {
        let mut handled = Handled::default();
        let taking = async {
            loop {
                let entries = self.dead.read_range(after, through).await?;
                let Some((last, _)) = entries.last() else { return Ok(()) };
                after = *last;
                let (mut letters, mut renewed, mut newest) = (Vec::new(), Vec::new(), None);
                for (number, entry) in &entries {
                    let letter = Record::decode(entry);
                    let is_in_doubt = self.doubts.letter_may_have_arrived(&letter);
                    letters.push((*number, is_in_doubt));
                    if is_retry {
                        newest = newest.max((!is_in_doubt).then_some(letter.accepted));
                        renewed.push(self.route.address(letter.renewed(is_in_doubt)).encode());
                    }
                }
                let before = match newest {
                    Some(newest) => Some(self.doubts.begin_retry(newest).await?),
                    None => None,
                };
                let pushes: Vec<_> = renewed.into_iter().map(|write| self.push(write)).collect();
                // A letter leaves only if it is in the queue, and then it must, or it is there twice.
                let pushed = join_all(pushes).await;
                let mut outcomes = pushed.iter();
                letters.retain(|_| outcomes.next().is_none_or(Result::is_ok));
                self.dead.remove(letters.iter().map(|(number, _)| *number).collect()).await?;
                letters.iter().for_each(|(_, may_have_arrived)| handled.add(*may_have_arrived));
                let is_known = |outcome: &Result<()>| {
                    outcome.as_ref().err().is_none_or(|error| error.kind != ErrorKind::Unconfirmed)
                };
                if let Some(before) = before.filter(|_| pushed.iter().all(is_known)) {
                    self.doubts.end_retry(before).await;
                }
                pushed.into_iter().collect::<Result<()>>()?;
            }
        };
        let outcome: Result<()> = taking.await;
        handled.with(outcome)
    }
}
