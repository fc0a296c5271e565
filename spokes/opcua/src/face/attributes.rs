//! The Read service.

use std::time::Duration;

use opcua::types::{
    AttributeId, DataEncoding, DataValue, DateTime, ExtensionObject, LocalizedText, NumericRange,
    PermissionType as May, ReadValueId, StatusCode, TimestampsToReturn, Variant,
};
use spokewise_core::{Access, NodeClass, Rank, Result, Translation};

use super::access::Grants;
use super::codes::refusal;
use super::data_types::wire_definition;
use super::space::{ServedNode, browse_name, dimensions};
use super::standard::ServerObject;
use super::values::is_from_opc_ua;
use super::{NodeAddress, Space, type_id};
use crate::classes;
use crate::types::Range;

/// The bit of AccessLevelEx that says that no index range can be written.
const WRITE_FULL_ARRAY_ONLY: u32 = 1 << 10;

impl Space {
    pub(super) async fn read(
        &self,
        about: &ServerObject,
        roles: &[String],
        asked: &ReadValueId,
        max_age: Duration,
    ) -> Result<DataValue> {
        let (id, wanted) = (&asked.node_id, check_read(asked)?);
        let mut read = match id.namespace {
            0 => about.read(id, wanted).map_err(refusal)?,
            _ => self.read_provided(roles, &NodeAddress::of(id)?, wanted, max_age).await?,
        };
        cut(&mut read, &asked.index_range)?;
        Ok(read)
    }

    async fn read_provided(
        &self,
        roles: &[String],
        address: &NodeAddress,
        wanted: AttributeId,
        max_age: Duration,
    ) -> Result<DataValue> {
        use AttributeId::{DataType, DataTypeDefinition, Value, ValueRank};
        let grants = self.grants(&address.path, true).await?;
        let is_live = wanted == Value && address.part.is_none();
        if !grants.to(roles).contains(if is_live { May::Read } else { May::Browse }) {
            return Err(refusal(StatusCode::BadUserAccessDenied));
        }
        // A client decodes values with these attributes, so they must be recent.
        let served =
            match !is_live && [Value, DataType, ValueRank, DataTypeDefinition].contains(&wanted) {
                true => self.recently_served(address).await?,
                false => self.served(address).await?,
            };
        if let Some(variable) = served.node.variable.as_ref().filter(|_| is_live) {
            return self.value(address, variable, max_age).await;
        }
        let value = attribute(address, &served, wanted, &grants, roles);
        Ok(DataValue {
            value: Some(value.ok_or_else(|| refusal(StatusCode::BadAttributeIdInvalid))?),
            status: Some(StatusCode::Good),
            server_timestamp: Some(DateTime::now()),
            ..DataValue::null()
        })
    }
}

/// Returns the attribute that is asked for, unless the request is invalid for every node.
pub fn check_read(asked: &ReadValueId) -> Result<AttributeId> {
    let attribute = AttributeId::from_u32(asked.attribute_id);
    let attribute = attribute.map_err(|_| refusal(StatusCode::BadAttributeIdInvalid))?;
    Range::from_wire(&asked.index_range)?;
    match DataEncoding::from_browse_name(asked.data_encoding.clone()).map_err(refusal)? {
        _ if attribute != AttributeId::Value && !asked.data_encoding.name.is_empty() => {
            Err(refusal(StatusCode::BadDataEncodingInvalid))
        }
        DataEncoding::Binary => Ok(attribute),
        _ => Err(refusal(StatusCode::BadDataEncodingUnsupported)),
    }
}

/// Applies an index range to what was read. A bad value is left as it is.
pub fn cut(read: &mut DataValue, range: &NumericRange) -> Result<()> {
    if let Some(range) = Range::from_wire(range)?.filter(|_| !read.status().is_bad()) {
        read.value = Some(range.select(&read.value.take().unwrap_or_default())?);
    }
    Ok(())
}

pub fn with_times(mut read: DataValue, wanted: TimestampsToReturn) -> DataValue {
    use TimestampsToReturn::{Both, Server, Source};
    read.source_timestamp = read.source_timestamp.filter(|_| matches!(wanted, Both | Source));
    read.server_timestamp = read.server_timestamp.filter(|_| matches!(wanted, Both | Server));
    read
}

/// Returns `None` if a node of this class has no such attribute.
fn attribute(
    address: &NodeAddress,
    served: &ServedNode,
    id: AttributeId,
    grants: &Grants,
    roles: &[String],
) -> Option<Variant> {
    let (node, may) = (&served.node, grants.to(roles));
    let of = |class: NodeClass| (node.class == class).then_some(());
    let variable = || node.variable.as_ref().filter(|_| node.class == NodeClass::Variable);
    let level = |Access { read, write, history }, may: May| {
        let bits = [(read, May::Read), (write, May::Write), (history, May::ReadHistory)];
        bits.into_iter()
            .rev()
            .fold(0_u8, |level, (has, right)| level << 1 | u8::from(has && may.contains(right)))
    };
    let locale = |text: fn(&Translation) -> &Option<String>| {
        node.translations
            .iter()
            .find(|translation| text(translation).is_some())
            .map_or("", |translation| &translation.locale)
    };
    let listed =
        |only| grants.listed(only).into_iter().map(ExtensionObject::new).collect::<Vec<_>>().into();
    Some(match id {
        AttributeId::NodeId => address.id().into(),
        AttributeId::NodeClass => (classes::to_wire(node.class) as i32).into(),
        AttributeId::BrowseName => browse_name(&node.name, node.has_standard_name).into(),
        AttributeId::DisplayName => {
            LocalizedText::new(locale(|translation| &translation.display_name), &node.display_name)
                .into()
        }
        AttributeId::Description => {
            let text = node.description.as_deref();
            text.map(|text| {
                LocalizedText::new(locale(|translation| &translation.description), text)
            })
            .unwrap_or_default()
            .into()
        }
        AttributeId::WriteMask | AttributeId::UserWriteMask => 0_u32.into(),
        AttributeId::IsAbstract => node.class.is_type().then_some(node.is_abstract)?.into(),
        AttributeId::Symmetric => of(NodeClass::ReferenceType).map(|()| node.is_symmetric)?.into(),
        AttributeId::InverseName => LocalizedText::from(node.inverse_name.as_deref()?).into(),
        AttributeId::ContainsNoLoops => of(NodeClass::View).map(|()| false)?.into(),
        AttributeId::EventNotifier => {
            of(NodeClass::Object).or(of(NodeClass::View)).map(|()| 0_u8)?.into()
        }
        AttributeId::Value => served.constant.clone()?,
        AttributeId::DataType => type_id(&node.variable.as_ref()?.data_type).into(),
        AttributeId::ValueRank => node.variable.as_ref()?.rank.into(),
        AttributeId::ArrayDimensions => {
            dimensions(node.variable.as_ref()?.rank).map_or(Variant::Empty, Variant::from)
        }
        AttributeId::AccessLevel => level(variable()?.access, May::all()).into(),
        AttributeId::AccessLevelEx => {
            let is_whole_only = variable()?.rank != Rank::SCALAR && !is_from_opc_ua(node);
            (u32::from(level(variable()?.access, May::all()))
                | (u32::from(is_whole_only) * WRITE_FULL_ARRAY_ONLY))
                .into()
        }
        AttributeId::UserAccessLevel => level(variable()?.access, may).into(),
        AttributeId::MinimumSamplingInterval => variable().map(|_| 0.0_f64)?.into(),
        AttributeId::Historizing => variable()?.access.history.into(),
        AttributeId::Executable => of(NodeClass::Method).map(|()| true)?.into(),
        AttributeId::UserExecutable => {
            of(NodeClass::Method).map(|()| may.contains(May::Call))?.into()
        }
        AttributeId::DataTypeDefinition => wire_definition(served)?.into_extension_object().into(),
        AttributeId::RolePermissions => listed(None),
        AttributeId::UserRolePermissions => listed(Some(roles)),
        AttributeId::AccessRestrictions => return None,
    })
}
