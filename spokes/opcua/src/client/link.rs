//! One live session with a server, and everything that is known for only as long as it lasts.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use opcua::types::{
    AttributeId, DataValue, NodeId, ReadRequest, ReadValueId, StatusCode,
    TranslateBrowsePathsToNodeIdsRequest, VariableId, Variant, WriteRequest,
};
use parking_lot::RwLock;
use spokewise_core::{Error, ErrorKind, Result, Turnstile};
use spokewise_payload::convert;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use super::batch::{Batcher, CallSize, Merged};
use super::channel::Channel;
use crate::ids::{Namespace, Namespaces};
use crate::model::Model;
use crate::monitor::Monitor;
use crate::types::{Types, plain_value};
use crate::{ids, status};

/// The size of a call when the server states no limit, or a higher one.
const MOST_OPERATIONS: usize = 1000;
const MOST_BYTES: usize = 1 << 20;
const MOST_BROWSES: usize = 8;

/// What the server takes in one call.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    reads: usize,
    writes: usize,
    translations: usize,
    pub browses: usize,
    pub monitored_items: usize,
    bytes: usize,
}

pub struct Link {
    pub channel: Channel,
    pub limits: Limits,
    pub reads: Batcher<ReadRequest>,
    pub writes: Batcher<WriteRequest>,
    pub translations: Batcher<TranslateBrowsePathsToNodeIdsRequest>,
    /// Bounds the browses under way, since each may hold a continuation point.
    pub browsing: Semaphore,
    /// A server may do one call's writes in any order, so each node has one write under way.
    pub write_order: Turnstile<NodeId>,
    pub model: Model,
    pub types: Types,
    pub monitor: Monitor,
    /// Has a token for each watch that is attached here.
    pub watches: TaskTracker,
    /// For work that must outlive its request.
    pub runtime: Handle,
    pub shared: Weak<Link>,
    namespaces: RwLock<Arc<Namespaces>>,
}

impl Link {
    pub async fn establish(
        channel: Channel,
        largest_request: usize,
    ) -> Result<Arc<Self>, (Channel, Error)> {
        use VariableId::*;
        let wanted = [
            Server_NamespaceArray,
            Server_ServerStatus_State,
            Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
            Server_ServerCapabilities_OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds,
            Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse,
            Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall,
            Server_ServerCapabilities_MaxBrowseContinuationPoints,
        ];
        // One to a call, since the limit on reads is not known yet.
        let facts =
            futures_util::future::try_join_all(wanted.map(|id| read_alone(&channel, id))).await;
        let facts = match facts.and_then(|facts| check_running(&facts[1]).map(|()| facts)) {
            Ok(facts) => facts,
            Err(error) => return Err((channel, error)),
        };
        let stated = |index: usize, most: usize| {
            let limit =
                convert::whole(&plain_value(&facts[index])).and_then(|n| usize::try_from(n).ok());
            limit.filter(|limit| *limit > 0).map_or(most, |limit| limit.min(most))
        };
        let limits = Limits {
            reads: stated(2, MOST_OPERATIONS),
            writes: stated(3, MOST_OPERATIONS),
            translations: stated(4, MOST_OPERATIONS),
            browses: stated(5, MOST_OPERATIONS),
            monitored_items: stated(6, MOST_OPERATIONS),
            // An eighth is left for the headers.
            bytes: if largest_request == 0 {
                MOST_BYTES
            } else {
                MOST_BYTES.min(largest_request / 8 * 7)
            },
        };
        Ok(Arc::new_cyclic(|shared| Self {
            shared: shared.clone(),
            channel,
            limits,
            reads: Batcher::new(),
            writes: Batcher::new(),
            translations: Batcher::new(),
            browsing: Semaphore::new(stated(7, MOST_BROWSES)),
            write_order: Turnstile::default(),
            model: Model::default(),
            types: Types::default(),
            monitor: Monitor::default(),
            watches: TaskTracker::new(),
            runtime: Handle::current(),
            namespaces: RwLock::new(namespaces(&facts[0])),
        }))
    }

    /// Does the link's work until it breaks, and says why it did.
    pub async fn run(self: &Arc<Self>, silence: Duration, probe_every: Duration) -> Error {
        let size = |operations| CallSize { operations, bytes: self.limits.bytes };
        let channel = &self.channel;
        // Unlike with `select!`, only the duty that was woken is polled.
        let mut duties = FuturesUnordered::from_iter([
            channel.ended().boxed(),
            async { self.reads.run(channel, size(self.limits.reads)).await }.boxed(),
            async { self.writes.run(channel, size(self.limits.writes)).await }.boxed(),
            async { self.translations.run(channel, size(self.limits.translations)).await }.boxed(),
            async { self.monitor.run(self).await }.boxed(),
            self.probe(probe_every).boxed(),
            self.notice_silence(silence).boxed(),
        ]);
        duties.select_next_some().await
    }

    pub fn end(&self, reason: &Error) {
        self.channel.abort(StatusCode::BadConnectionClosed, &reason.detail);
        self.reads.close();
        self.writes.close();
        self.translations.close();
        self.monitor.close();
        self.watches.close();
    }

    /// Keeps the session alive and the channel renewed, and gives a silent server away.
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
        }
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

    pub fn namespaces(&self) -> Arc<Namespaces> {
        self.namespaces.read().clone()
    }

    /// A server may add namespaces while it runs, so an unknown URI is asked for once more.
    pub async fn namespace_index(&self, namespace: &Namespace) -> Result<u16> {
        if let Ok(index) = self.namespaces().index(namespace) {
            return Ok(index);
        }
        let array =
            self.attribute(&VariableId::Server_NamespaceArray.into(), AttributeId::Value).await?;
        *self.namespaces.write() = namespaces(&array);
        self.namespaces().index(namespace)
    }

    pub async fn read(&self, node: &NodeId, attribute: u32) -> Result<DataValue> {
        self.reads.one(read_id(node, attribute)).await
    }

    /// An attribute's value; any bad status is an error.
    pub async fn attribute(&self, node: &NodeId, attribute: AttributeId) -> Result<Variant> {
        usable(self.read(node, attribute as u32).await?).map_err(|error| error.at(ids::path(node)))
    }

    /// Several attributes from one call. Those that the node lacks or hides are empty; only a
    /// refusal of the first is an error.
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
                Err(error) if index == 0 => return Err(error.at(ids::path(node))),
                Err(_) => {}
            }
        }
        Ok(values)
    }
}

fn read_id(node: &NodeId, attribute_id: u32) -> ReadValueId {
    ReadValueId { node_id: node.clone(), attribute_id, ..Default::default() }
}

fn usable(read: DataValue) -> Result<Variant> {
    match read.status {
        Some(code) if code.is_bad() => Err(status::error(code)),
        _ => Ok(read.value.unwrap_or_default()),
    }
}

async fn read_alone(channel: &Channel, id: VariableId) -> Result<Variant> {
    let request = ReadRequest::request(vec![read_id(&id.into(), AttributeId::Value as u32)]);
    let read = channel.call(request).await?.results.into_iter().flatten().next();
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

fn namespaces(array: &Variant) -> Arc<Namespaces> {
    let uris = array.as_array().into_iter().flatten();
    let uris = uris.map(|uri| plain_value(uri).as_str().unwrap_or_default().to_owned());
    Arc::new(Namespaces(uris.collect()))
}
