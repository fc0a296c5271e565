//! On which terms a session is changed or deleted: that it is as its caller saw it, and that no more
//! is lost than was agreed.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use spokewise_core::{Error, ErrorKind, Operation, Path, Request, Result};
use spokewise_outbox::{Allowance, Usage};

use crate::Sessions;
use crate::session::Session;
use crate::spec::{Spec, short_digest};

/// Changes pass through the outbox even while their peer is there, so they get this long to leave.
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(2);
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    /// As the header `If-Match`.
    pub if_match: Option<String>,
    /// As the header `If-None-Match`.
    pub if_none_match: Option<String>,
    /// What may be lost with the outbox. A change never gives up a write.
    pub allowance: Option<Allowance>,
}

/// The end of an audit line. It is empty if nothing is lost.
pub(crate) fn discarding(held: &Usage) -> String {
    let loss = held.loss();
    if loss.is_empty() { loss } else { format!(", discarding {loss}") }
}

impl Sessions {
    /// The ETag of a session's settings, with its quotes. It is made from no secret.
    pub fn etag(&self, session: &Session) -> String {
        // A hub of an older version stores no revision, so the settings count too.
        let Spec { consumer, provider, fallbacks, token, .. } = &session.record.spec;
        let (faces, connectors) = (&self.spokes.faces, &self.spokes.connectors);
        let public = Spec {
            consumer: faces.without_secrets(consumer, false),
            provider: connectors.without_secrets(provider, false),
            fallbacks: fallbacks
                .iter()
                .map(|side| connectors.without_secrets(side, false))
                .collect(),
            token: None,
            ..session.record.spec.clone()
        };
        let mut all = serde_json::json!([session.record.revision, token.is_some(), public]);
        all.sort_all_objects();
        format!("\"{}\"", short_digest(&all.to_string()))
    }

    pub(crate) fn check_tags(&self, terms: &Terms, session: Option<&Session>) -> Result<()> {
        if terms.if_match.is_none() && terms.if_none_match.is_none() {
            return Ok(());
        }
        let tag = session.map(|session| self.etag(session));
        let holds = |if_tag: &Option<String>, unless_tag: &Option<String>| {
            let request = Request {
                if_tag: if_tag.clone(),
                unless_tag: unless_tag.clone(),
                ..Request::new(Operation::Create, Path::default())
            };
            request.check_precondition(tag.is_some(), tag.as_deref()).is_ok()
        };
        let fault = match (holds(&terms.if_match, &None), holds(&None, &terms.if_none_match)) {
            (true, true) => return Ok(()),
            (false, _) if tag.is_some() => "the session has been changed since it was read",
            (false, _) => "the session does not exist; it may have been deleted since it was read",
            (true, false) => "the session exists, and If-None-Match matches it",
        };
        Err(Error::precondition_failed(fault))
    }

    /// Fails if the session's outbox holds more than this, and else lets no further write into it.
    pub(crate) async fn seal(&self, session: &Session, allowance: Allowance) -> Result<Usage> {
        if Usage::of(&self.store, &session.id)
            .require_within(Allowance { publish_bytes: u64::MAX, ..allowance })
            .is_ok()
        {
            self.wait_for_publishing(&session.id, allowance.publish_bytes).await;
        }
        match session.outbox() {
            Some(outbox) => outbox.seal_within(allowance),
            None => {
                let held = Usage::of(&self.store, &session.id);
                held.require_within(allowance).map(|()| held)
            }
        }
    }

    /// Waits a little for the outbox to hold no more than this many bytes of changes.
    pub(crate) async fn wait_for_publishing(&self, id: &str, max_bytes: u64) {
        let published = async {
            while Usage::of(&self.store, id).publish_bytes > max_bytes {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        };
        let _ = tokio::time::timeout(PUBLISH_TIMEOUT, published).await;
    }

    /// Seals the outbox of a session that is to have none.
    pub(crate) async fn seal_for_removal(&self, session: &Session, terms: &Terms) -> Result<()> {
        let sealed = self.seal(session, terms.for_removal(session)).await;
        sealed.map(drop).map_err(|_| terms.refuse_removal(&Usage::of(&self.store, &session.id)))
    }

    /// A seal keeps out only writes, so the changes are counted again once the face has closed.
    pub(crate) fn confirm_removal(&self, session: &Session, terms: &Terms) -> Result<()> {
        let held = Usage::of(&self.store, &session.id);
        held.require_within(terms.for_removal(session)).map_err(|_| terms.refuse_removal(&held))
    }
}

impl Terms {
    fn for_removal(&self, session: &Session) -> Allowance {
        let publish_bytes = match session.record.spec.outbox {
            Some(_) => self.allowance.map_or(0, |allowance| allowance.publish_bytes),
            None => u64::MAX,
        };
        Allowance { writes: 0, publish_bytes }
    }

    fn refuse_removal(&self, held: &Usage) -> Error {
        let cure = match (held.waiting + held.dead_letters, self.allowance) {
            (0, _) if held.publish_bytes == 0 => {
                return ErrorKind::Conflict.because("the outbox is in use; try again");
            }
            (0, None) => "wait until they are published, or give them up with ?force=true",
            (0, Some(_)) => "that is more than was agreed to lose",
            _ => "wait until the writes are delivered, or cancel and discard them",
        };
        let loss = held.loss();
        ErrorKind::Conflict
            .because(format!("the outbox cannot be removed while it holds {loss}; {cure}"))
    }
}
