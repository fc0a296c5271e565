//! Carrying on after a cut (Part 4, 6.7): the old session is activated again, or its subscriptions
//! are transferred to a new one. Both need proof that the server has not restarted meanwhile, since
//! the same numbers would then be somebody else's.

use std::sync::Arc;

use opcua::types::{DateTime, DeleteSubscriptionsRequest, TransferSubscriptionsRequest};
use spokewise_core::Result;

use super::channel::Channel;
use super::link::Facts;
use super::session::{self, Login, Session, Ticket};
use crate::monitor::Monitor;
use crate::namespaces::Table;

/// What a link leaves for the next one.
pub struct Previous {
    pub ticket: Ticket,
    pub monitor: Arc<Monitor>,
    pub started: Option<DateTime>,
    pub namespaces: Table,
}

impl Previous {
    /// `None` if the server does not tell.
    fn is_same_run(&self, facts: &Facts) -> Option<bool> {
        self.started.zip(facts.started).map(|(then, now)| then == now)
    }

    fn can_go_on(&self, facts: &Facts) -> bool {
        self.monitor.can_resume() && facts.namespaces.starts_with(&self.namespaces)
    }
}

/// A session, what its server says of itself, and the subscriptions that the session holds.
pub async fn open(
    login: &Login<'_>,
    previous: &mut Option<Previous>,
) -> Result<(Session, Facts, Arc<Monitor>)> {
    let Some(previous) = previous else {
        let (session, facts) = create(login).await?;
        return Ok((session, facts, Arc::default()));
    };
    // After a restart the token may be another client's, and without security nothing stops us
    // from taking that session. So a new session must first show that there has been no restart.
    let needs_proof = !previous.ticket.is_unique() && login.choice.protection.is_none();
    if !needs_proof && let Some((session, facts)) = reactivate(login, previous).await? {
        return Ok((session, facts, previous.monitor.clone()));
    }
    let (session, facts) = match create(login).await {
        // It is probably the old session that holds the place.
        Err(error) if needs_proof && error.native.as_deref() == Some("BadTooManySessions") => {
            let (session, facts) = reactivate(login, previous).await?.ok_or(error)?;
            return Ok((session, facts, previous.monitor.clone()));
        }
        created => created?,
    };
    if previous.is_same_run(&facts) == Some(true) {
        if needs_proof && let Ok(Some((old, facts))) = reactivate(login, previous).await {
            session::close(&session.channel).await;
            return Ok((old, facts, previous.monitor.clone()));
        }
        if previous.can_go_on(&facts)
            && transfer(&session.channel, previous.monitor.subscriptions()).await
        {
            return Ok((session, facts, previous.monitor.clone()));
        }
    }
    previous.monitor.close();
    Ok((session, facts, Arc::default()))
}

async fn create(login: &Login<'_>) -> Result<(Session, Facts)> {
    let session = login.create().await?;
    match Facts::read(&session.channel).await {
        Ok(facts) => Ok((session, facts)),
        Err(error) => {
            session::close(&session.channel).await;
            Err(error)
        }
    }
}

/// The old session, if the server still has it and its subscriptions can go on.
async fn reactivate(
    login: &Login<'_>,
    previous: &mut Previous,
) -> Result<Option<(Session, Facts)>> {
    let Ok(session) = login.reactivate(&previous.ticket).await else { return Ok(None) };
    previous.ticket = session.ticket.clone();
    let facts = Facts::read(&session.channel).await?;
    match previous.is_same_run(&facts).or(session.ticket.is_unique().then_some(true)) {
        Some(true) if previous.can_go_on(&facts) => return Ok(Some((session, facts))),
        Some(false) if !session.ticket.is_unique() => session.channel.close().await,
        // It would hold one of the server's few places, and keep its subscriptions running.
        _ => session::close(&session.channel).await,
    }
    Ok(None)
}

/// All of them or none. Many PLCs lack the service.
async fn transfer(channel: &Channel, subscriptions: Vec<u32>) -> bool {
    let mut moved = Vec::new();
    // One to a call, since no limit on their number is stated anywhere.
    for id in subscriptions.iter().copied() {
        let request =
            TransferSubscriptionsRequest { subscription_ids: Some(vec![id]), ..Default::default() };
        let results = channel.call(request).await.ok().and_then(|response| response.results);
        if !results.is_some_and(|all| all.first().is_some_and(|one| one.status_code.is_good())) {
            break;
        }
        moved.push(id);
    }
    let is_whole = moved == subscriptions;
    if !is_whole && !moved.is_empty() {
        let request =
            DeleteSubscriptionsRequest { subscription_ids: Some(moved), ..Default::default() };
        let _ = channel.call(request).await;
    }
    is_whole
}
