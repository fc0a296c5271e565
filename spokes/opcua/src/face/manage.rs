//! AddNodes, DeleteNodes, AddReferences and DeleteReferences, where the provider has them.

use opcua::types::{
    AddNodeAttributes, AddNodesItem, ExpandedNodeId, NodeId, PermissionType as May, StatusCode,
};
use spokewise_core::{NEW_NODE, Operation, Path, Result, Value};

use super::codes::refusal;
use super::{NodeAddress, Space};
use crate::ids;

/// A reference, as seen from its source.
pub struct Edge<'a> {
    pub source: &'a NodeId,
    pub kind: &'a NodeId,
    pub target: &'a ExpandedNodeId,
    pub is_forward: bool,
}

impl Space {
    /// Returns the new node's path.
    pub(super) async fn add_node(&self, roles: &[String], item: AddNodesItem) -> Result<Path> {
        let parent =
            local(&item.parent_node_id).map_err(|_| refusal(StatusCode::BadParentNodeIdInvalid))?;
        NodeAddress::of(parent).map_err(|_| refusal(StatusCode::BadParentNodeIdInvalid))?;
        let parent = self.managed(roles, parent, May::AddNode).await?;
        let path = match local(&item.requested_new_node_id)? {
            any if any.as_u32() == Some(0) => Path::new([NEW_NODE]),
            requested => {
                NodeAddress::of(requested)
                    .ok()
                    .filter(|address| address.part.is_none())
                    .ok_or_else(|| refusal(StatusCode::BadNodeIdRejected))?
                    .path
            }
        };
        let attributes =
            AddNodeAttributes::from_extension_object(item.node_attributes).map_err(refusal)?;
        let (texts, variable) = match &attributes {
            AddNodeAttributes::Variable(variable) => {
                (Some((&variable.display_name, &variable.description)), Some(variable))
            }
            AddNodeAttributes::Object(object) => {
                (Some((&object.display_name, &object.description)), None)
            }
            _ => (None, None),
        };
        let text = |localized: &opcua::types::LocalizedText| {
            Some(localized.text.as_ref()).filter(|text| !text.is_empty()).map(Value::from)
        };
        let value = match variable.map(|variable| &variable.value).filter(|value| !value.is_empty())
        {
            Some(value) => Some(self.decode(value).await?.value),
            None => None,
        };
        let node = Value::record([
            ("parent", Some(parent.to_string().into())),
            ("nodeclass", Some((item.node_class as i32).into())),
            ("browsename", Some(item.browse_name.name.as_ref().into())),
            ("reference", named(&item.reference_type_id)?),
            ("type", named(local(&item.type_definition)?)?),
            ("displayname", texts.and_then(|(name, _)| text(name))),
            ("description", texts.and_then(|(_, description)| text(description))),
            (
                "datatype",
                variable.map(|variable| named(&variable.data_type)).transpose()?.flatten(),
            ),
            ("value", value),
        ]);
        let request = self
            .request(Operation::Create, path.clone())
            .with(Value::record([("node", Some(node))]));
        Ok(self.provider.call(request).await?.location.unwrap_or(path))
    }

    pub(super) async fn delete_node(&self, roles: &[String], id: &NodeId) -> Result<Path> {
        let path = self.managed(roles, id, May::DeleteNode).await?;
        self.provider.call(self.request(Operation::Delete, path.clone())).await.map(|_| path)
    }

    /// `right` says whether the reference is added or removed.
    pub(super) async fn change_reference(
        &self,
        roles: &[String],
        edge: Edge<'_>,
        right: May,
    ) -> Result<()> {
        let source = self.managed(roles, edge.source, right).await?;
        // A new parent would give the target that parent's permissions.
        if let Ok(target) = NodeAddress::of(local(edge.target)?) {
            self.require(roles, &target.path, right).await?;
        }
        let reference = Value::record([
            ("type", named(edge.kind)?),
            ("target", named(local(edge.target)?)?),
            ("forward", Some(edge.is_forward.into())),
        ]);
        let verb = if right == May::AddReference { "addReference" } else { "deleteReference" };
        self.provider
            .call(
                self.request(Operation::Update, source)
                    .with(Value::record([(verb, Some(reference))])),
            )
            .await
            .map(drop)
    }

    /// Requires that the provider has node management. Others would take these bodies for plain
    /// data.
    async fn managed(&self, roles: &[String], id: &NodeId, right: May) -> Result<Path> {
        let address = NodeAddress::of(id)?;
        self.require(roles, &address.path, right).await?;
        let is_manageable = self.served(&address).await?.node.is_manageable;
        is_manageable.then_some(address.path).ok_or_else(|| refusal(StatusCode::BadNotSupported))
    }
}

/// With a server or a namespace URI, the same identifier would be another node.
fn local(id: &ExpandedNodeId) -> Result<&NodeId> {
    let is_local = id.server_index == 0 && id.namespace_uri.is_empty();
    is_local.then_some(&id.node_id).ok_or_else(|| refusal(StatusCode::BadNodeIdRejected))
}

/// Names a node for a body: by its path, or by its identifier if the standard defines it.
fn named(id: &NodeId) -> Result<Option<Value>> {
    Ok(match ids::standard(id) {
        Some(0) => None,
        Some(_) => Some(ids::text(id).into()),
        None => Some(NodeAddress::of(id)?.path.to_string().into()),
    })
}
