//! Resuming after an outage (Part 4, 6.7): the old session is activated again, or its subscriptions
//! are transferred to a new one. Both need proof that the server has not restarted meanwhile,
//! because the same ids would then belong to another client.

use std::sync::Arc;

use opcua::types::{
    DateTime, DeleteSubscriptionsRequest, StatusCode, TransferSubscriptionsRequest,
};
use spokewise_core::Result;

use crate::client::session::{self, Login, Session, SessionTicket};
use crate::client::{Channel, ServerInfo};
use crate::monitor::Monitor;
use crate::namespaces::Table;
use crate::status::ErrorCode;

/// What the next link needs to resume this one's session.
pub struct PreviousSession {
    pub ticket: SessionTicket,
    pub monitor: Arc<Monitor>,
    pub started: Option<DateTime>,
    pub namespaces: Table,
}

impl PreviousSession {
    /// Returns `None` if the server does not state a useful start time.
    fn is_same_run(&self, info: &ServerInfo) -> Option<bool> {
        self.started.zip(info.started).map(|(then, now)| then == now)
    }

    fn can_go_on(&self, info: &ServerInfo) -> bool {
        self.monitor.can_resume() && info.namespaces.starts_with(&self.namespaces)
    }
}

/// Returns a session, what its server reports about itself, and the session's subscriptions.
pub async fn open(
    login: &Login<'_>,
    previous: &mut Option<PreviousSession>,
) -> Result<(Session, ServerInfo, Arc<Monitor>)> {
    let Some(previous) = previous else {
        let (session, info) = create(login).await?;
        return Ok((session, info, Arc::default()));
    };
    // After a restart the token may be another client's, and without security nothing stops us
    // from taking that session. So a new session must first show that there has been no restart.
    let needs_proof = !previous.ticket.is_unique() && login.choice.protection.is_none();
    if !needs_proof && let Some((session, info)) = reactivate(login, previous).await? {
        return Ok((session, info, previous.monitor.clone()));
    }
    let (session, info) = match create(login).await {
        // The old session probably takes up the server's last place.
        Err(error) if needs_proof && error.code() == Some(StatusCode::BadTooManySessions) => {
            let (session, info) = reactivate(login, previous).await?.ok_or(error)?;
            return Ok((session, info, previous.monitor.clone()));
        }
        created => created?,
    };
    if previous.is_same_run(&info) == Some(true) {
        if needs_proof && let Ok(Some((old, info))) = reactivate(login, previous).await {
            session::close(&session.channel).await;
            return Ok((old, info, previous.monitor.clone()));
        }
        if previous.can_go_on(&info)
            && transfer(&session.channel, previous.monitor.subscriptions()).await
        {
            return Ok((session, info, previous.monitor.clone()));
        }
    }
    previous.monitor.close();
    Ok((session, info, Arc::default()))
}

async fn create(login: &Login<'_>) -> Result<(Session, ServerInfo)> {
    let session = login.create().await?;
    match ServerInfo::read(&session.channel).await {
        Ok(info) => Ok((session, info)),
        Err(error) => {
            session::close(&session.channel).await;
            Err(error)
        }
    }
}

/// Returns the old session, if the server still has it and its subscriptions can go on.
async fn reactivate(
    login: &Login<'_>,
    previous: &mut PreviousSession,
) -> Result<Option<(Session, ServerInfo)>> {
    let Ok(session) = login.reactivate(&previous.ticket).await else { return Ok(None) };
    previous.ticket = session.ticket.clone();
    let info = ServerInfo::read(&session.channel).await?;
    match previous.is_same_run(&info).or(session.ticket.is_unique().then_some(true)) {
        Some(true) if previous.can_go_on(&info) => return Ok(Some((session, info))),
        Some(false) if !session.ticket.is_unique() => session.channel.close().await,
        // The old session would take one of the server's few places, and keep its subscriptions
        // running.
        _ => session::close(&session.channel).await,
    }
    Ok(None)
}

/// Transfers all subscriptions or none. Many PLCs lack this service.
async fn transfer(channel: &Channel, subscriptions: Vec<u32>) -> bool {
    let mut moved = Vec::new();
    // Each has a call of its own, because servers state no limit on their number in a call.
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
