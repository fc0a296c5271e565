//! The standard's own nodes. All faces share one copy, which is loaded when the first client comes.

use std::sync::LazyLock;

use opcua::core_namespace::CoreNamespace;
use opcua::nodes::{DefaultTypeTree, ReferenceDirection};
use opcua::server::address_space::AddressSpace;
use opcua::types::*;

use super::address::NAMESPACE_URI;

pub const MAX_SESSIONS: usize = 100;
pub const MAX_POINTS: usize = 64;
pub const MAX_OPERATIONS: usize = 10_000;
pub const MAX_BROWSES: usize = 1000;
/// The limit for the services whose operations run one after another.
pub const MAX_SEQUENTIAL_OPERATIONS: usize = 1000;
pub const MAX_CALLS: usize = 100;
pub const MAX_SUBSCRIPTIONS: usize = 100;
pub const MAX_ITEMS_IN_SUBSCRIPTION: usize = 100_000;
pub const MAX_ITEMS: usize = 500_000;
pub const MAX_QUEUE_SIZE: usize = 1000;

struct Standard {
    nodes: AddressSpace,
    types: DefaultTypeTree,
}

static STANDARD: LazyLock<Standard> = LazyLock::new(|| {
    let (mut nodes, mut types) = (AddressSpace::new(), DefaultTypeTree::new());
    nodes.import_node_set(&CoreNamespace, &mut NamespaceMap::new());
    nodes.load_into_type_tree(&mut types);
    Standard { nodes, types }
});

/// Loading takes a while, so it is kept off the runtime.
pub async fn load() {
    if LazyLock::get(&STANDARD).is_none() {
        let _ = tokio::task::spawn_blocking(|| LazyLock::force(&STANDARD)).await;
    }
}

pub fn types() -> &'static DefaultTypeTree {
    &STANDARD.types
}

pub fn has(id: &NodeId) -> bool {
    id.namespace == 0 && STANDARD.nodes.node_exists(id)
}

/// Returns `None` if the standard has no such node.
pub fn references(id: &NodeId) -> Option<Vec<ReferenceDescription>> {
    let Standard { nodes, types } = &*STANDARD;
    nodes.find(id)?;
    let all = nodes.find_references(id, None::<(NodeId, bool)>, types, BrowseDirection::Both);
    let described = all.filter_map(|reference| {
        let target = nodes.find(reference.target_node)?.as_node();
        let typed = Some((ReferenceTypeId::HasTypeDefinition, false));
        let mut definitions =
            nodes.find_references(reference.target_node, typed, types, BrowseDirection::Forward);
        Some(ReferenceDescription {
            reference_type_id: reference.reference_type.clone(),
            is_forward: reference.direction == ReferenceDirection::Forward,
            node_id: reference.target_node.clone().into(),
            browse_name: target.browse_name().clone(),
            display_name: target.display_name().clone(),
            node_class: target.node_class(),
            type_definition: definitions
                .next()
                .map(|one| one.target_node.clone())
                .unwrap_or_default()
                .into(),
        })
    });
    let mut described: Vec<_> = described.collect();
    // The library keeps them in a hash set, so their order would change from run to run.
    described.sort_by_key(|one| {
        (!one.is_forward, one.node_id.node_id.as_u32(), one.reference_type_id.as_u32())
    });
    Some(described)
}

/// What one face reports about itself in the Server object.
pub struct ServerObject {
    pub application_uri: String,
    pub started: DateTime,
    /// The length of the longest text or array.
    pub max_value_size: usize,
}

impl ServerObject {
    pub fn max_message_size(&self) -> usize {
        self.max_value_size.saturating_mul(4).clamp(16 << 20, 1 << 30)
    }

    /// Whether the node's value changes by itself.
    pub fn is_clock(id: &NodeId) -> bool {
        *id == VariableId::Server_ServerStatus || *id == VariableId::Server_ServerStatus_CurrentTime
    }

    pub fn read(&self, id: &NodeId, attribute: AttributeId) -> Result<DataValue, StatusCode> {
        let node = STANDARD.nodes.find(id).ok_or(StatusCode::BadNodeIdUnknown)?.as_node();
        let (whole, binary) = (&NumericRange::None, &DataEncoding::Binary);
        let stated = node.get_attribute(TimestampsToReturn::Neither, attribute, whole, binary);
        let is_served = [MethodId::Server_GetMonitoredItems, MethodId::Server_ResendData]
            .iter()
            .any(|method| *id == NodeId::from(*method));
        let value = match (attribute, stated.map(|read| read.value.unwrap_or_default())) {
            (AttributeId::WriteMask | AttributeId::UserWriteMask, _) => 0_u32.into(),
            (AttributeId::Description, None) => LocalizedText::null().into(),
            (_, None) => return Err(StatusCode::BadAttributeIdInvalid),
            (AttributeId::AccessLevel | AttributeId::UserAccessLevel, _) => 1_u8.into(),
            (AttributeId::Executable | AttributeId::UserExecutable, _) => is_served.into(),
            (AttributeId::EventNotifier, _) => u8::from(*id == ObjectId::Server).into(),
            (AttributeId::Value, Some(stated)) => {
                id.as_variable_id().ok().and_then(|id| self.value(id)).unwrap_or(stated)
            }
            (_, Some(stated)) => stated,
        };
        let now = Some(DateTime::now());
        Ok(DataValue {
            value: Some(value),
            status: Some(StatusCode::Good),
            source_timestamp: now.filter(|_| attribute == AttributeId::Value),
            server_timestamp: now,
            ..DataValue::null()
        })
    }

    fn value(&self, id: VariableId) -> Option<Variant> {
        use VariableId::*;
        let build = BuildInfo {
            product_uri: "urn:spokewise".into(),
            product_name: "Spokewise".into(),
            software_version: env!("CARGO_PKG_VERSION").into(),
            ..BuildInfo::default()
        };
        let texts =
            |all: &[&str]| Variant::from(all.iter().map(|one| one.to_string()).collect::<Vec<_>>());
        Some(match id {
            Server_NamespaceArray => {
                texts(&["http://opcfoundation.org/UA/", &self.application_uri, NAMESPACE_URI])
            }
            Server_ServerArray => texts(&[&self.application_uri]),
            Server_ServerStatus => ExtensionObject::new(ServerStatusDataType {
                start_time: self.started,
                current_time: DateTime::now(),
                state: ServerState::Running,
                build_info: build,
                ..Default::default()
            })
            .into(),
            Server_ServerStatus_StartTime => self.started.into(),
            Server_ServerStatus_CurrentTime => DateTime::now().into(),
            Server_ServerStatus_State => (ServerState::Running as i32).into(),
            Server_ServerStatus_SecondsTillShutdown => 0_u32.into(),
            Server_ServerStatus_ShutdownReason => LocalizedText::null().into(),
            Server_ServerStatus_BuildInfo => ExtensionObject::new(build).into(),
            Server_ServerStatus_BuildInfo_ProductUri => build.product_uri.into(),
            Server_ServerStatus_BuildInfo_ProductName => build.product_name.into(),
            Server_ServerStatus_BuildInfo_SoftwareVersion => build.software_version.into(),
            Server_ServerStatus_BuildInfo_ManufacturerName => build.manufacturer_name.into(),
            Server_ServerStatus_BuildInfo_BuildNumber => build.build_number.into(),
            Server_ServerStatus_BuildInfo_BuildDate => build.build_date.into(),
            Server_ServiceLevel => u8::MAX.into(),
            Server_Auditing | Server_ServerDiagnostics_EnabledFlag => false.into(),
            Server_ServerRedundancy_RedundancySupport => (RedundancySupport::None as i32).into(),
            Server_ServerCapabilities_ServerProfileArray
            | Server_ServerCapabilities_LocaleIdArray => texts(&[]),
            Server_ServerCapabilities_MinSupportedSampleRate => 0.0_f64.into(),
            Server_ServerCapabilities_MaxQueryContinuationPoints => 0_u16.into(),
            Server_ServerCapabilities_MaxBrowseContinuationPoints
            | Server_ServerCapabilities_MaxHistoryContinuationPoints => (MAX_POINTS as u16).into(),
            HistoryServerCapabilities_AccessHistoryDataCapability => true.into(),
            HistoryServerCapabilities_AccessHistoryEventsCapability
            | HistoryServerCapabilities_InsertDataCapability
            | HistoryServerCapabilities_ReplaceDataCapability
            | HistoryServerCapabilities_UpdateDataCapability
            | HistoryServerCapabilities_DeleteRawCapability
            | HistoryServerCapabilities_DeleteAtTimeCapability
            | HistoryServerCapabilities_InsertEventCapability
            | HistoryServerCapabilities_ReplaceEventCapability
            | HistoryServerCapabilities_UpdateEventCapability
            | HistoryServerCapabilities_DeleteEventCapability
            | HistoryServerCapabilities_InsertAnnotationCapability
            | HistoryServerCapabilities_ServerTimestampSupported => false.into(),
            HistoryServerCapabilities_MaxReturnDataValues
            | HistoryServerCapabilities_MaxReturnEventValues => 0_u32.into(),
            Server_LocalTime => {
                let offset = (chrono::Local::now().offset().local_minus_utc() / 60) as i16;
                ExtensionObject::new(TimeZoneDataType { offset, ..Default::default() }).into()
            }
            _ => u32::try_from(self.limit(id)?).unwrap_or(u32::MAX).into(),
        })
    }

    fn limit(&self, id: VariableId) -> Option<usize> {
        use VariableId::*;
        Some(match id {
            Server_ServerCapabilities_MaxArrayLength
            | Server_ServerCapabilities_MaxStringLength
            | Server_ServerCapabilities_MaxByteStringLength => self.max_value_size,
            Server_ServerCapabilities_MaxSessions => MAX_SESSIONS,
            Server_ServerCapabilities_MaxSubscriptionsPerSession => MAX_SUBSCRIPTIONS,
            Server_ServerCapabilities_MaxMonitoredItems => MAX_ITEMS,
            Server_ServerCapabilities_MaxMonitoredItemsPerSubscription => MAX_ITEMS_IN_SUBSCRIPTION,
            Server_ServerCapabilities_MaxMonitoredItemsQueueSize => MAX_QUEUE_SIZE,
            Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
            | Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite
            | Server_ServerCapabilities_OperationLimits_MaxNodesPerRegisterNodes
            | Server_ServerCapabilities_OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds
            | Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall => MAX_OPERATIONS,
            Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse => MAX_BROWSES,
            Server_ServerCapabilities_OperationLimits_MaxNodesPerNodeManagement => {
                MAX_SEQUENTIAL_OPERATIONS
            }
            Server_ServerCapabilities_OperationLimits_MaxNodesPerMethodCall
            | Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData
            | Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadEvents
            | Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryUpdateData
            | Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryUpdateEvents => MAX_CALLS,
            _ => return None,
        })
    }
}
