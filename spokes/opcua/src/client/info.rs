//! What the client reads from the Server object: the state, the limits and the namespaces.

use opcua::types::{
    AttributeId, DataValue, DateTime, NodeId, ReadRequest, ReadValueId, StatusCode, VariableId,
    Variant,
};
use spokewise_core::{ErrorKind, Result};
use spokewise_payload::convert;

use super::Fault;
use super::batch::Merged;
use super::channel::Channel;
use super::limits::StatedLimits;
use crate::namespaces::{MAX_NAMESPACES, Namespaces, Table};
use crate::status;
use crate::types::plain_value;

/// What a server reports about itself when a session starts.
pub struct ServerInfo {
    pub namespaces: Table,
    /// The server's start time. It is absent if it would not tell one run from the next.
    pub started: Option<DateTime>,
    pub(super) stated: StatedLimits,
    pub(super) continuation_points: usize,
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
        let mut values = Vec::new();
        for (id, answer) in wanted.into_iter().zip(answers) {
            // A small server may have refused only because the calls came together.
            let answer = if answer.is_ok() { answer } else { read_alone(channel, id).await };
            values.push(match answer.map_err(|fault| fault.error(false)) {
                Err(error) if error.kind.is_outage() => return Err(error),
                answer => answer.unwrap_or_default(),
            });
        }
        check_running(&values[1])?;
        let number = |index: usize| {
            let whole = convert::whole(&plain_value(&values[index], &Namespaces::default()));
            whole.and_then(|whole| usize::try_from(whole).ok()).unwrap_or(0)
        };
        Ok(Self {
            namespaces: table(&values[0]),
            // A PLC without a clock starts at the same early time on each run.
            started: match &values[2] {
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

pub fn read_id(node: &NodeId, attribute_id: u32) -> ReadValueId {
    ReadValueId { node_id: node.clone(), attribute_id, ..Default::default() }
}

/// A name or a description is useful even if one of its letters could not be decoded.
pub fn usable(read: DataValue) -> Result<Variant> {
    match (read.status(), read.value.unwrap_or_default()) {
        (StatusCode::BadDecodingError, repaired) if !repaired.is_empty() => Ok(repaired),
        (code, _) if code.is_bad() => Err(status::error(code)),
        (_, value) => Ok(value),
    }
}

pub async fn read_alone(channel: &Channel, id: VariableId) -> Result<Variant, Fault> {
    let request = ReadRequest::request(vec![read_id(&id.into(), AttributeId::Value as u32)]);
    let read =
        channel.attempt(request, channel.timeout).await?.results.into_iter().flatten().next();
    Ok(read.and_then(|read| usable(read).ok()).unwrap_or_default())
}

pub fn check_running(state: &Variant) -> Result<()> {
    let name = match state {
        Variant::Int32(1) => "Failed",
        Variant::Int32(3) => "Suspended",
        Variant::Int32(4) => "Shutdown",
        _ => return Ok(()),
    };
    Err(ErrorKind::Unavailable.because(format!("the server's state is {name}")))
}

pub fn table(array: &Variant) -> Table {
    let uris = array.as_array().into_iter().flatten().take(MAX_NAMESPACES);
    uris.map(|uri| if let Variant::String(uri) = uri { uri.as_ref() } else { "" }.to_owned())
        .collect()
}
