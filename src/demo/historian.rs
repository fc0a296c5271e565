//! The demo's OPC UA server, which keeps the last hour of each variable.

use std::collections::{HashMap, VecDeque};
use std::path::Path;

use opcua::server::address_space::{
    AddressSpace, ObjectBuilder, VariableBuilder, write_node_value,
};
use opcua::server::diagnostics::NamespaceMetadata;
use opcua::server::node_manager::memory::{InMemoryNodeManagerBuilder, InMemoryNodeManagerImpl};
use opcua::server::node_manager::{HistoryNode, RequestContext, ServerContext, WriteNode};
use opcua::server::{ContinuationPoint, ServerBuilder};
use opcua::sync::RwLock;
use opcua::types::*;
use parking_lot::Mutex;
use spokewise_core::async_trait;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::{BEARINGS, MEASUREMENTS};

const NAMESPACE: u16 = 2;
const NAMESPACE_URI: &str = "urn:spokewise:demo:wheel-loader";
const MAX_HISTORY: usize = 3600;

pub struct Historian {
    pub url: String,
    pub port: u16,
    _server: AbortOnDropHandle<Result<(), String>>,
}

pub async fn start(scratch: &Path) -> anyhow::Result<Historian> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let port = listener.local_addr()?.port();
    let nodes =
        InMemoryNodeManagerBuilder::new(|context: ServerContext, space: &mut AddressSpace| {
            let mut types = context.type_tree.write();
            types.namespaces_mut().add_namespace(context.info.application_uri.as_ref());
            space.add_namespace(NAMESPACE_URI, types.namespaces_mut().add_namespace(NAMESPACE_URI));
            populate(space);
            Archive::default()
        });
    let builder = ServerBuilder::new_anonymous("Spokewise demo historian")
        .application_uri("urn:spokewise:demo:historian");
    let builder = builder.host("127.0.0.1").port(port).pki_dir(scratch).with_node_manager(nodes);
    let (server, _) = builder.build().map_err(anyhow::Error::msg)?;
    let server = AbortOnDropHandle::new(tokio::spawn(server.run_with(listener)));
    Ok(Historian { url: format!("opc.tcp://127.0.0.1:{port}/"), port, _server: server })
}

fn populate(space: &mut AddressSpace) {
    let id = |name: &str| NodeId::new(NAMESPACE, name.to_owned());
    let object = |name: &str| {
        ObjectBuilder::new(&id(name), QualifiedName::new(NAMESPACE, name), name)
            .has_type_definition(ObjectTypeId::BaseObjectType)
    };
    let variable = |node: &NodeId, name: &str, parent: &str| {
        let access = opcua::nodes::AccessLevel::from_bits_truncate(0b111);
        let builder = VariableBuilder::new(node, QualifiedName::new(NAMESPACE, name), name);
        builder
            .component_of(id(parent))
            .access_level(access)
            .user_access_level(access)
            .historizing(true)
    };
    object("WheelLoader").organized_by(ObjectId::ObjectsFolder).insert(space);
    for bearing in BEARINGS.into_iter().chain(["Spare"]) {
        object(bearing).component_of(id("WheelLoader")).insert(space);
        for (name, unit) in MEASUREMENTS {
            let node = id(&format!("{bearing}.{name}"));
            let unit = spokewise_payload::senml::units::unit_named(unit);
            let kind = if unit.code.is_some() {
                VariableTypeId::AnalogUnitType
            } else {
                VariableTypeId::BaseDataVariableType
            };
            variable(&node, name, bearing)
                .has_type_definition(kind)
                .data_type(DataTypeId::Double)
                .value(0.0)
                .insert(space);
            let Some(code) = unit.code else { continue };
            let information = EUInformation {
                namespace_uri: "http://www.opcfoundation.org/UA/units/un/cefact".into(),
                unit_id: code.bytes().fold(0, |number, letter| number << 8 | i32::from(letter)),
                display_name: unit.symbol.into(),
                description: LocalizedText::null(),
            };
            VariableBuilder::new(
                &id(&format!("{bearing}.{name}.EngineeringUnits")),
                "EngineeringUnits",
                "EngineeringUnits",
            )
            .property_of(node)
            .has_type_definition(VariableTypeId::PropertyType)
            .data_type(DataTypeId::EUInformation)
            .value(ExtensionObject::new(information))
            .insert(space);
        }
    }
    for number in 1..=BEARINGS.len() {
        let name = format!("wheelsensordata0{number}");
        let builder = variable(&id(&name), &name, "WheelLoader")
            .has_type_definition(VariableTypeId::BaseDataVariableType);
        builder.data_type(DataTypeId::String).value("").insert(space);
    }
}

#[derive(Default)]
struct Archive(Mutex<HashMap<NodeId, VecDeque<DataValue>>>);

#[async_trait]
impl InMemoryNodeManagerImpl for Archive {
    async fn init(&self, _: &mut AddressSpace, _: ServerContext) {}

    fn name(&self) -> &str {
        "historian"
    }

    fn namespaces(&self) -> Vec<NamespaceMetadata> {
        vec![NamespaceMetadata {
            namespace_uri: NAMESPACE_URI.into(),
            namespace_index: NAMESPACE,
            ..Default::default()
        }]
    }

    async fn write(
        &self,
        context: &RequestContext,
        space: &RwLock<AddressSpace>,
        writes: &mut [&mut WriteNode],
    ) -> Result<(), StatusCode> {
        for write in writes {
            let mut requested = write.value().clone();
            requested.value = DataValue::new_now(requested.value.value.unwrap_or_default());
            let written = {
                let mut space = space.write();
                let node =
                    space.validate_node_write(context, &requested, &*context.type_tree.read());
                node.and_then(|node| write_node_value(node, &requested))
            };
            write.set_status(written.err().unwrap_or(StatusCode::Good));
            if written.is_ok() {
                context.subscriptions.notify_data_change(
                    [(requested.value.clone(), &requested.node_id, AttributeId::Value)].into_iter(),
                );
                let mut archive = self.0.lock();
                let past = archive.entry(requested.node_id).or_default();
                past.drain(..past.len().saturating_sub(MAX_HISTORY - 1));
                past.push_back(requested.value);
            }
        }
        Ok(())
    }

    async fn history_read_raw_modified(
        &self,
        _: &RequestContext,
        details: &ReadRawModifiedDetails,
        nodes: &mut [&mut &mut HistoryNode],
        _: TimestampsToReturn,
    ) -> Result<(), StatusCode> {
        let (start, end) = (details.start_time, details.end_time);
        let is_backward = start.is_null() || !end.is_null() && end < start;
        let span = if end.is_null() {
            start..=DateTime::endtimes()
        } else {
            start.min(end)..=start.max(end)
        };
        for node in nodes {
            let past = self.0.lock().get(node.node_id()).cloned().unwrap_or_default().into_iter();
            let mut values: Vec<_> =
                match node.continuation_point().and_then(|point| point.get::<Vec<DataValue>>()) {
                    Some(rest) => rest.clone(),
                    None if is_backward => past.rev().collect(),
                    None => past.collect(),
                };
            values.retain(|value| value.source_timestamp.is_some_and(|time| span.contains(&time)));
            let page = Some(details.num_values_per_node as usize)
                .filter(|size| (1..values.len()).contains(size));
            node.set_next_continuation_point(
                page.map(|size| ContinuationPoint::new(Box::new(values.split_off(size)))),
            );
            node.set_result(HistoryData { data_values: Some(values) });
            node.set_status(StatusCode::Good);
        }
        Ok(())
    }
}
