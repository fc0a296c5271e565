//! AddNodes, DeleteNodes, AddReferences and DeleteReferences.

use std::collections::HashSet;

use opcua::types::*;
use spokewise_core::{Error, Outcome, Rank, Response, Result, Value, excerpt};

use super::command::{self, NewNode, path_of};
use crate::client::Fault;
use crate::model::Direction;
use crate::model::Link;
use crate::types::{Slot, localized_text};
use crate::{classes, ids, status};

const MAX_TYPES_SEARCHED: usize = 5000;

pub async fn add_node(link: &Link, id: &NodeId, new: NewNode) -> Result<Response> {
    let parent = link.locate_node(&new.parent).await.map_err(|error| error.at("parent"))?;
    // If asked to choose, some servers put the node in namespace 0, so we propose an identifier
    // first.
    let is_free = id.is_null();
    let last_namespace = link.namespaces.server_table().len().saturating_sub(1) as u16;
    let namespace = if parent.namespace == 0 { last_namespace } else { parent.namespace };
    let id = &if is_free { NodeId::new(namespace, Guid::new()) } else { id.clone() };
    let (default_reference, default_type, types) = match new.class {
        NodeClass::Object => (
            ReferenceTypeId::Organizes,
            ObjectTypeId::BaseObjectType.into(),
            ObjectTypeId::BaseObjectType.into(),
        ),
        NodeClass::Variable => (
            ReferenceTypeId::HasComponent,
            VariableTypeId::BaseDataVariableType.into(),
            VariableTypeId::BaseVariableType.into(),
        ),
        NodeClass::Method => (ReferenceTypeId::HasComponent, NodeId::null(), NodeId::null()),
        NodeClass::View => (ReferenceTypeId::Organizes, NodeId::null(), NodeId::null()),
        _ => (ReferenceTypeId::HasSubtype, NodeId::null(), NodeId::null()),
    };
    let reference = match &new.reference {
        Some(name) => find_type(link, name, ReferenceTypeId::References.into()).await?,
        None => default_reference.into(),
    };
    let type_definition = match &new.type_definition {
        Some(name) => find_type(link, name, types).await?,
        None => default_type,
    };
    let browse_name = match &new.browse_name {
        Some(name) => link.namespaces.qualified_name(name, id.namespace)?,
        None => QualifiedName::new(id.namespace, ids::name(id)),
    };
    let item = AddNodesItem {
        parent_node_id: parent.into(),
        reference_type_id: reference,
        requested_new_node_id: id.clone().into(),
        node_attributes: attributes(link, &new, browse_name.name.as_ref()).await?,
        browse_name,
        node_class: new.class,
        type_definition: type_definition.into(),
    };
    let add = async |item: AddNodesItem| {
        let send = async |item| {
            let request = AddNodesRequest { nodes_to_add: Some(vec![item]), ..Default::default() };
            Ok::<_, Error>(link.channel.call(request).await?.results.into_iter().flatten().next())
        };
        match send(item.clone()).await? {
            Some(refused) if is_free && refused.status_code == StatusCode::BadNodeIdRejected => {
                send(AddNodesItem { requested_new_node_id: ExpandedNodeId::null(), ..item }).await
            }
            added => Ok(added),
        }
    };
    // Some servers never allow a write to an empty variable that is declared as BaseDataType, and
    // others insist on a type. So the first try leaves an open type out.
    let mut added = Ok(None);
    let is_open = new.data_type.is_none() && new.value.is_none();
    let untyped =
        item.node_attributes.inner_as::<VariableAttributes>().filter(|_| is_open).cloned();
    if let Some(mut untyped) = untyped.clone() {
        untyped.specified_attributes &= !AttributesMask::DATA_TYPE.bits();
        added =
            add(AddNodesItem { node_attributes: ExtensionObject::new(untyped), ..item.clone() })
                .await;
    }
    if untyped.is_none()
        || matches!(&added, Ok(Some(refused)) if refused.status_code == StatusCode::BadNodeAttributesInvalid)
    {
        added = add(item).await;
    }
    let location = added.iter().flatten().next().map(|added| link.path(&added.added_node_id));
    let codes = added.map(|added| added.map(|added| vec![added.status_code]));
    Ok(Response { location, ..conclude(link, id, codes, Outcome::Created)? })
}

pub async fn delete_node(link: &Link, id: &NodeId) -> Result<Response> {
    let item = DeleteNodesItem { node_id: id.clone(), delete_target_references: true };
    let answer = link
        .channel
        .call(DeleteNodesRequest { nodes_to_delete: Some(vec![item]), ..Default::default() })
        .await;
    conclude(link, id, answer.map(|response| response.results), Outcome::Deleted)
}

pub async fn add_reference(
    link: &Link,
    source: &NodeId,
    reference: command::Reference,
) -> Result<Response> {
    let (kind, target) = ends(link, &reference).await?;
    let target_node_class = match reference.class {
        Some(class) => class,
        None => classes::of_attribute(&link.attribute(&target, AttributeId::NodeClass).await?),
    };
    let item = AddReferencesItem {
        source_node_id: source.clone(),
        reference_type_id: kind,
        is_forward: reference.forward,
        target_server_uri: UAString::null(),
        target_node_id: target.into(),
        target_node_class,
    };
    let answer = link
        .channel
        .call(AddReferencesRequest { references_to_add: Some(vec![item]), ..Default::default() })
        .await;
    conclude(link, source, answer.map(|response| response.results), Outcome::Changed)
}

pub async fn delete_reference(
    link: &Link,
    source: &NodeId,
    reference: command::Reference,
) -> Result<Response> {
    let (kind, target) = ends(link, &reference).await?;
    let item = DeleteReferencesItem {
        source_node_id: source.clone(),
        reference_type_id: kind,
        is_forward: reference.forward,
        target_node_id: target.into(),
        delete_bidirectional: true,
    };
    let request =
        DeleteReferencesRequest { references_to_delete: Some(vec![item]), ..Default::default() };
    conclude(
        link,
        source,
        link.channel.call(request).await.map(|response| response.results),
        Outcome::Changed,
    )
}

fn conclude(
    link: &Link,
    node: &NodeId,
    codes: Result<Option<Vec<StatusCode>>>,
    outcome: Outcome,
) -> Result<Response> {
    link.model.forget();
    let code = codes.and_then(|codes| {
        codes.into_iter().flatten().next().ok_or_else(|| Fault::Unreadable.error(true))
    });
    code.and_then(status::check_change)
        .map(|()| outcome.into())
        .map_err(|error| error.at(link.path(node)))
}

async fn ends(link: &Link, reference: &command::Reference) -> Result<(NodeId, NodeId)> {
    let kind = find_type(link, &reference.kind, ReferenceTypeId::References.into()).await?;
    Ok((kind, link.locate_node(&reference.target).await.map_err(|error| error.at("target"))?))
}

/// Finds a type by its path, or under `root` by the name that a browse shows.
pub async fn find_type(link: &Link, text: &str, root: NodeId) -> Result<NodeId> {
    let path = path_of(text.trim())?;
    if path.segments().len() != 1 {
        return link.locate_node(&path).await;
    }
    if link.name_of(&root).await? == text {
        return Ok(root);
    }
    let (mut level, mut seen) = (vec![root], HashSet::new());
    while !level.is_empty() && seen.len() < MAX_TYPES_SEARCHED {
        let subtypes = level
            .iter()
            .map(|parent| link.follow(parent, ReferenceTypeId::HasSubtype, Direction::Forward));
        let subtypes = futures_util::future::try_join_all(subtypes).await?.concat();
        if let Some((id, _)) = subtypes.iter().find(|(_, name)| name == text) {
            return Ok(id.clone());
        }
        level =
            subtypes.into_iter().map(|(id, _)| id).filter(|id| seen.insert(id.clone())).collect();
    }
    Err(Error::invalid(format!(
        "the server has no such type as {}; give its path, such as /0/35",
        excerpt(text)
    )))
}

async fn attributes(link: &Link, new: &NewNode, name: &str) -> Result<ExtensionObject> {
    use AttributesMask as Mask;
    let display_name = new.display_name.as_ref().map_or(Ok(name.into()), localized_text)?;
    let description = new.description.as_ref().map(localized_text).transpose()?.unwrap_or_default();
    if new.class != NodeClass::Variable && (new.value.is_some() || new.data_type.is_some()) {
        return Err(Error::invalid("only a Variable takes a value or a datatype"));
    }
    macro_rules! node {
        ($kind:ident, $mask:expr $(, $field:ident: $value:expr)*) => {
            ExtensionObject::new($kind {
                specified_attributes: (Mask::DISPLAY_NAME | Mask::DESCRIPTION | $mask).bits(),
                display_name,
                description,
                $($field: $value,)*
                ..Default::default()
            })
        };
    }
    Ok(match new.class {
        NodeClass::Variable => {
            let (data_type, rank, value) = initial_value(link, new).await?;
            let mask = Mask::DATA_TYPE
                | Mask::VALUE_RANK
                | Mask::ACCESS_LEVEL
                | Mask::USER_ACCESS_LEVEL
                | Mask::HISTORIZING
                | Mask::VALUE;
            let read_and_write = 3;
            node!(VariableAttributes, mask, data_type: data_type, value_rank: rank, value: value,
                access_level: read_and_write, user_access_level: read_and_write)
        }
        NodeClass::Method => node!(MethodAttributes, Mask::EXECUTABLE | Mask::USER_EXECUTABLE),
        NodeClass::ObjectType => node!(ObjectTypeAttributes, Mask::IS_ABSTRACT),
        NodeClass::VariableType => {
            node!(VariableTypeAttributes, Mask::IS_ABSTRACT | Mask::DATA_TYPE | Mask::VALUE_RANK,
            data_type: DataTypeId::BaseDataType.into(), value_rank: Rank::ANY)
        }
        NodeClass::ReferenceType => {
            node!(ReferenceTypeAttributes, Mask::IS_ABSTRACT | Mask::SYMMETRIC)
        }
        NodeClass::DataType => node!(DataTypeAttributes, Mask::IS_ABSTRACT),
        NodeClass::View => node!(ViewAttributes, Mask::EVENT_NOTIFIER | Mask::CONTAINS_NO_LOOPS),
        NodeClass::Object | NodeClass::Unspecified => node!(ObjectAttributes, Mask::EVENT_NOTIFIER),
    })
}

async fn initial_value(link: &Link, new: &NewNode) -> Result<(NodeId, i32, Variant)> {
    let data_type =
        link.data_type_named(new.data_type.as_deref().unwrap_or("BaseDataType")).await?;
    let nesting = std::iter::successors(new.value.as_ref(), |outer| {
        if let Value::Array(items) = outer { items.first() } else { None }
    });
    let rank = match nesting.filter(|level| matches!(level, Value::Array(_))).count() {
        0 if new.data_type.is_none() => Rank::ANY,
        0 => Rank::SCALAR,
        depth => depth as i32,
    };
    let slot = Slot { data_type, rank };
    let value = match &new.value {
        Some(value) => {
            link.encode(value, &slot, None, None).await.map_err(|error| error.at("value"))?
        }
        None => Variant::Empty,
    };
    Ok((slot.data_type.id.clone(), rank, value))
}
