//! An activated session, whose calls are merged and kept within the server's limits.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use opcua::types::{
    DataValue, NodeId, ReadRequest, StatusCode, TranslateBrowsePathsToNodeIdsRequest, VariableId,
    WriteRequest,
};
use spokewise_core::{Error, ErrorKind, Result, Turnstile};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

use super::batch::Batcher;
use super::channel::Channel;
use super::info::{ServerInfo, check_running, read_alone, read_id, table};
use super::limits::{Limits, StatedLimits};
use super::session::Session;
use crate::namespaces::Table;

const MAX_BROWSES: usize = 8;

pub struct ActiveSession {
    pub channel: Channel,
    pub limits: Arc<Limits>,
    pub reads: Batcher<ReadRequest>,
    pub writes: Batcher<WriteRequest>,
    pub translations: Batcher<TranslateBrowsePathsToNodeIdsRequest>,
    /// Limits the browses in flight, because each may use one of the server's continuation points.
    pub browsing: Semaphore,
    /// A server may do one call's writes in any order, so each node has only one write in flight.
    pub write_order: Turnstile<NodeId>,
    /// Runs work that must outlive its request.
    pub runtime: Handle,
    /// The server's namespace table, which can only grow.
    pub namespace_table: watch::Sender<Table>,
}

impl ActiveSession {
    pub fn new(session: Session, info: ServerInfo, limits: Arc<Limits>) -> Self {
        let Session { channel, ticket } = session;
        // The session's size only limits merging. asyncua states 64 kB there, and accepts far more.
        let message_bytes = match ticket.max_request_size {
            0 => channel.room,
            stated => stated.min(channel.room),
        };
        limits.state(&StatedLimits { message_bytes, ..info.stated });
        let points = Some(info.continuation_points).filter(|points| *points > 0);
        Self {
            channel,
            limits,
            reads: Batcher::new(),
            writes: Batcher::new(),
            translations: Batcher::new(),
            browsing: Semaphore::new(points.map_or(MAX_BROWSES, |max| max.min(MAX_BROWSES))),
            write_order: Turnstile::default(),
            runtime: Handle::current(),
            namespace_table: watch::Sender::new(info.namespaces),
        }
    }

    /// Sends the merged reads, writes and translations for as long as the futures are polled.
    pub fn batchers(&self) -> [BoxFuture<'_, Error>; 3] {
        let (channel, limits) = (&self.channel, &*self.limits);
        let bytes = limits.request_bytes.get();
        [
            async move { self.reads.run(channel, &limits.reads, bytes).await }.boxed(),
            async move { self.writes.run(channel, &limits.writes, bytes).await }.boxed(),
            async move { self.translations.run(channel, &limits.translations, bytes).await }
                .boxed(),
        ]
    }

    pub fn end(&self, reason: &Error) {
        self.channel.abort(StatusCode::BadDisconnect, &reason.detail);
        self.reads.close();
        self.writes.close();
        self.translations.close();
    }

    /// Keeps the session alive, and detects a server that is halted or renumbered.
    pub async fn probe(&self) -> Result<()> {
        if let Ok(state) = read_alone(&self.channel, VariableId::Server_ServerStatus_State).await {
            check_running(&state)?;
        }
        let _ = self.reread_namespaces().await;
        Ok(())
    }

    /// A server may add namespaces while it runs. If it changes one, the link ends, because all
    /// that it has cached is then wrong.
    pub async fn reread_namespaces(&self) -> Result<()> {
        let array = read_alone(&self.channel, VariableId::Server_NamespaceArray).await;
        let new = table(&array.map_err(|fault| fault.error(false))?);
        let old = self.namespace_table.borrow().clone();
        if new.is_empty() || new == old {
            return Ok(());
        }
        if new.starts_with(&old) {
            self.namespace_table.send_replace(new);
            return Ok(());
        }
        self.channel.abort(StatusCode::BadDisconnect, "the server has renumbered its namespaces");
        Err(self.channel.ended().await)
    }

    pub async fn notice_silence(&self, silence: Duration) -> Error {
        loop {
            let deadline = *self.channel.state.last_heard.lock() + silence;
            if deadline <= Instant::now() {
                let detail =
                    format!("the server has been silent for {}", spokewise_core::Span(silence));
                return ErrorKind::Unavailable.because(detail);
            }
            tokio::time::sleep_until(deadline).await;
        }
    }

    pub async fn read(&self, node: &NodeId, attribute: u32) -> Result<DataValue> {
        self.reads.one(read_id(node, attribute)).await
    }
}
