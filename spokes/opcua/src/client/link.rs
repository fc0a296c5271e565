//! One live session with a server, and everything that is known for only as long as it lasts.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use opcua::types::{
    AttributeId, DataValue, DateTime, NodeId, ReadRequest, ReadValueId, StatusCode,
    TranslateBrowsePathsToNodeIdsRequest, VariableId, Variant, WriteRequest,
};
use spokewise_core::{Error, ErrorKind, Path, Result, Turnstile};
use spokewise_payload::convert;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use super::Fault;
use super::batch::{Batcher, Merged};
use super::channel::Channel;
use super::limits::{Limits, StatedLimits};
use super::session::Session;
use crate::ids::Namespace;
use crate::model::Model;
use crate::monitor::Monitor;
use crate::namespaces::{MAX_NAMESPACES, Namespaces, Table};
use crate::status;
use crate::types::{TypeCache, plain_value};

const MAX_BROWSES: usize = 8;

/// What all sessions of the hub share of one connection.
pub struct Live {
    pub channel: Channel,
    pub limits: Arc<Limits>,
    pub reads: Batcher<ReadRequest>,
    pub writes: Batcher<WriteRequest>,
    pub translations: Batcher<TranslateBrowsePathsToNodeIdsRequest>,
    /// Limits the browses in flight, because each may use one of the server's continuation points.
    pub browsing: Semaphore,
    /// A server may do one call's writes in any order, so each node has only one write in flight.
    pub write_order: Turnstile<NodeId>,
    pub model: Model,
    pub types: TypeCache,
    pub monitor: Arc<Monitor>,
    /// Has a token for each watch that is attached here.
    pub watches: TaskTracker,
    /// Runs work that must outlive its request.
    pub runtime: Handle,
    /// The server's namespace table, which can only grow.
    pub namespace_table: watch::Sender<Table>,
}

/// A connection as one session sees it, with that session's namespace indexes.
#[derive(Clone)]
pub struct Link {
    pub live: Arc<Live>,
    pub namespaces: Arc<Namespaces>,
}

impl Deref for Link {
    type Target = Live;

    fn deref(&self) -> &Live {
        &self.live
    }
}

/// What a server reports about itself when a session starts.
pub struct ServerInfo {
    pub namespaces: Table,
    /// The server's start time. It is absent if it would not tell one run from the next.
    pub started: Option<DateTime>,
    stated: StatedLimits,
    continuation_points: usize,
}

impl ServerInfo {
    pub async fn read(channel: &Channel) -> Result<Self> {
        use VariableId::*;
        let wanted = [
            Server_NamespaceArray,
            Server_ServerStatus_State,
            Server_ServerStatus_StartTime,
            Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
            Server_ServerCapabilities_OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds,
            Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse,
            Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall,
            Server_ServerCapabilities_MaxArrayLength,
            Server_ServerCapabilities_MaxBrowseContinuationPoints,
        ];
        // Each read has a call of its own, because the limit on reads is not known yet.
        let answers =
            futures_util::future::join_all(wanted.map(|id| read_alone(channel, id))).await;
        let mut info = Vec::new();
        for (id, answer) in wanted.into_iter().zip(answers) {
            // A small server may have refused only because the calls came together.
            let answer = if answer.is_ok() { answer } else { read_alone(channel, id).await };
            info.push(match answer.map_err(|fault| fault.error(false)) {
                Err(error) if error.kind.is_outage() => return Err(error),
                answer => answer.unwrap_or_default(),
            });
        }
        check_running(&info[1])?;
        let number = |index: usize| {
            let whole = convert::whole(&plain_value(&info[index], &Namespaces::default()));
            whole.and_then(|whole| usize::try_from(whole).ok()).unwrap_or(0)
        };
        Ok(Self {
            namespaces: table(&info[0]),
            // A PLC without a clock starts at the same early time on each run.
            started: match &info[2] {
                Variant::DateTime(time) if **time > DateTime::ymd(2015, 1, 1) => Some(**time),
                _ => None,
            },
            stated: StatedLimits {
                reads: number(3),
                writes: number(4),
                translations: number(5),
                browses: number(6),
                monitored_items: number(7),
                array_length: number(8),
                message_bytes: 0,
            },
            continuation_points: number(9),
        })
    }
}

impl Live {
    pub fn new(session: Session, info: ServerInfo, limits: Arc<Limits>, monitor: Arc<Monitor>) -> Self {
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
            model: Model::default(),
            types: TypeCache::default(),
            monitor,
            watches: TaskTracker::new(),
            runtime: Handle::current(),
            namespace_table: watch::Sender::new(info.namespaces),
        }
    }

    /// Returns a link that uses the server's own namespace indexes.
    pub fn link(self: &Arc<Self>) -> Link {
        let namespaces = Arc::new(Namespaces::new(self.namespace_table.borrow().clone()));
        Link { live: self.clone(), namespaces }
    }

    /// Does the link's work until it breaks, and says why it did.
    pub async fn run(self: &Arc<Self>, silence: Duration, probe_interval: Duration) -> Error {
        let (channel, limits) = (&self.channel, &*self.limits);
        let bytes = limits.request_bytes.get();
        // Unlike with `select!`, only the future that was woken is polled.
        let mut tasks = FuturesUnordered::from_iter([
            channel.ended().boxed(),
            async { self.reads.run(channel, &limits.reads, bytes).await }.boxed(),
            async { self.writes.run(channel, &limits.writes, bytes).await }.boxed(),
            async { self.translations.run(channel, &limits.translations, bytes).await }.boxed(),
            async { self.monitor.run(self).await }.boxed(),
            self.probe(probe_interval).boxed(),
            self.notice_silence(silence).boxed(),
        ]);
        tasks.select_next_some().await
    }

    pub fn end(&self, reason: &Error) {
        self.channel.abort(StatusCode::BadDisconnect, &reason.detail);
        self.reads.close();
        self.writes.close();
        self.translations.close();
        self.monitor.suspend(self);
        self.watches.close();
    }

    /// Keeps the session alive, and detects a server that is silent, halted or renumbered.
    async fn probe(&self, every: Duration) -> Error {
        loop {
            tokio::time::sleep(every).await;
            self.model.pages.expire();
            if let Ok(state) =
                read_alone(&self.channel, VariableId::Server_ServerStatus_State).await
                && let Err(halted) = check_running(&state)
            {
                return halted;
            }
            let _ = self.reread_namespaces().await;
        }
    }

    /// A server may add namespaces while it runs. If it changes one, the link ends, because all
    /// that it has cached is then wrong.
    async fn reread_namespaces(&self) -> Result<()> {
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

    async fn notice_silence(&self, silence: Duration) -> Error {
        loop {
            let deadline = *self.channel.wire.last_heard.lock() + silence;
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

impl Link {
    pub fn path(&self, node: &NodeId) -> Path {
        self.namespaces.path(node)
    }

    /// Returns the server's index. For an unknown URI the table is read again, since it may be new.
    pub async fn namespace_index(&self, namespace: &Namespace) -> Result<u16> {
        match (self.namespaces.index(namespace), namespace) {
            (Err(_), Namespace::Uri(_)) => {
                self.reread_namespaces().await?;
                self.live.link().namespaces.index(namespace)
            }
            (index, _) => index,
        }
    }

    /// Reads an attribute's value. Any bad status is an error.
    pub async fn attribute(&self, node: &NodeId, attribute: AttributeId) -> Result<Variant> {
        usable(self.read(node, attribute as u32).await?).map_err(|error| error.at(self.path(node)))
    }

    /// Reads several attributes in one call. Those that the node lacks or hides are empty. It is an
    /// error only if the first is refused, or if the server cannot answer at present.
    pub async fn attributes<const N: usize>(
        &self,
        node: &NodeId,
        attributes: [AttributeId; N],
    ) -> Result<[Variant; N]> {
        let items = attributes.iter().map(|attribute| read_id(node, *attribute as u32)).collect();
        let mut values = std::array::from_fn(|_| Variant::Empty);
        for (index, answer) in self.reads.many(items, None).await.into_iter().enumerate() {
            match usable(answer?) {
                Ok(value) => values[index] = value,
                Err(error) if index == 0 || error.kind.is_outage() => {
                    return Err(error.at(self.path(node)));
                }
                Err(_) => {}
            }
        }
        Ok(values)
    }
}

fn read_id(node: &NodeId, attribute_id: u32) -> ReadValueId {
    ReadValueId { node_id: node.clone(), attribute_id, ..Default::default() }
}

/// A name or a description is useful even if one of its letters could not be decoded.
fn usable(read: DataValue) -> Result<Variant> {
    match (read.status(), read.value.unwrap_or_default()) {
        (StatusCode::BadDecodingError, repaired) if !repaired.is_empty() => Ok(repaired),
        (code, _) if code.is_bad() => Err(status::error(code)),
        (_, value) => Ok(value),
    }
}

async fn read_alone(channel: &Channel, id: VariableId) -> Result<Variant, Fault> {
    let request = ReadRequest::request(vec![read_id(&id.into(), AttributeId::Value as u32)]);
    let read =
        channel.attempt(request, channel.timeout).await?.results.into_iter().flatten().next();
    Ok(read.and_then(|read| usable(read).ok()).unwrap_or_default())
}

fn check_running(state: &Variant) -> Result<()> {
    let name = match state {
        Variant::Int32(1) => "Failed",
        Variant::Int32(3) => "Suspended",
        Variant::Int32(4) => "Shutdown",
        _ => return Ok(()),
    };
    Err(ErrorKind::Unavailable.because(format!("the server's state is {name}")))
}

fn table(array: &Variant) -> Table {
    let uris = array.as_array().into_iter().flatten().take(MAX_NAMESPACES);
    uris.map(|uri| if let Variant::String(uri) = uri { uri.as_ref() } else { "" }.to_owned())
        .collect()
}
