//! The Read service.

use std::time::Duration;

use opcua::server::node_manager::ParsedReadValueId;
use opcua::types::{
    AttributeId, DataEncoding, DataValue, DateTime, ExtensionObject, LocalizedText, NumericRange,
    PermissionType as May, StatusCode, TimestampsToReturn, Variant,
};
use spokewise_core::{Access, NodeClass, Result, Translation};

use super::access::Grants;
use super::codes::refusal;
use super::space::{Shown, browse_name, dimensions};
use super::{Space, Spot, type_id};
use crate::classes;
use crate::types::wire_definition;

impl Space {
    pub(super) async fn read(
        &self,
        roles: &[String],
        asked: &ParsedReadValueId,
        max_age: Duration,
    ) -> Result<DataValue> {
        let spot = Spot::of(&asked.node_id)?;
        let grants = self.grants(&spot.path, true).await?;
        let is_live = asked.attribute_id == AttributeId::Value && spot.part.is_none();
        if !grants.to(roles).contains(if is_live { May::Read } else { May::Browse }) {
            return Err(refusal(StatusCode::BadUserAccessDenied));
        }
        if !matches!(asked.data_encoding, DataEncoding::Binary) {
            return Err(refusal(StatusCode::BadDataEncodingUnsupported));
        }
        let shown = self.shown(&spot).await?;
        let mut read = match &shown.node.variable {
            Some(variable) if is_live => self.value(&spot, variable, max_age).await?,
            _ => {
                let value = attribute(&spot, &shown, asked.attribute_id, &grants, roles);
                let value = value.ok_or_else(|| refusal(StatusCode::BadAttributeIdInvalid))?;
                DataValue {
                    value: Some(value),
                    status: Some(StatusCode::Good),
                    server_timestamp: Some(DateTime::now()),
                    ..DataValue::null()
                }
            }
        };
        cut(&mut read, &asked.index_range)?;
        Ok(read)
    }
}

pub fn cut(read: &mut DataValue, range: &NumericRange) -> Result<()> {
    if let Some(whole) = read.value.as_mut().filter(|whole| !range.is_none() && !whole.is_empty()) {
        *whole = whole.range_of(range).map_err(refusal)?;
    }
    Ok(())
}

pub fn with_times(mut read: DataValue, wanted: TimestampsToReturn) -> DataValue {
    use TimestampsToReturn::{Both, Server, Source};
    read.source_timestamp = read.source_timestamp.filter(|_| matches!(wanted, Both | Source));
    read.server_timestamp = read.server_timestamp.filter(|_| matches!(wanted, Both | Server));
    read
}

/// `None` if a node of this class has no such attribute.
fn attribute(
    spot: &Spot,
    shown: &Shown,
    id: AttributeId,
    grants: &Grants,
    roles: &[String],
) -> Option<Variant> {
    let (node, may) = (&shown.node, grants.to(roles));
    let of = |class: NodeClass| (node.class == class).then_some(());
    let variable = || node.variable.as_ref().filter(|_| node.class == NodeClass::Variable);
    let level = |Access { read, write, history }, may: May| {
        let bits = [(read, May::Read), (write, May::Write), (history, May::ReadHistory)];
        bits.into_iter()
            .rev()
            .fold(0_u8, |level, (has, right)| level << 1 | u8::from(has && may.contains(right)))
    };
    let locale = |text: fn(&Translation) -> &Option<String>| {
        node.translations.iter().find(|own| text(own).is_some()).map_or("", |own| &own.locale)
    };
    let listed =
        |only| grants.listed(only).into_iter().map(ExtensionObject::new).collect::<Vec<_>>().into();
    Some(match id {
        AttributeId::NodeId => spot.id().into(),
        AttributeId::NodeClass => (classes::to_wire(node.class) as i32).into(),
        AttributeId::BrowseName => browse_name(&node.name, node.has_standard_name).into(),
        AttributeId::DisplayName => {
            LocalizedText::new(locale(|own| &own.display_name), &node.display_name).into()
        }
        AttributeId::Description => {
            let text = node.description.as_deref();
            text.map(|text| LocalizedText::new(locale(|own| &own.description), text))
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
        AttributeId::Value => shown.constant.clone()?,
        AttributeId::DataType => type_id(&node.variable.as_ref()?.data_type).into(),
        AttributeId::ValueRank => node.variable.as_ref()?.rank.into(),
        AttributeId::ArrayDimensions => {
            dimensions(node.variable.as_ref()?.rank).map_or(Variant::Empty, Variant::from)
        }
        AttributeId::AccessLevel => level(variable()?.access, May::all()).into(),
        AttributeId::AccessLevelEx => u32::from(level(variable()?.access, May::all())).into(),
        AttributeId::UserAccessLevel => level(variable()?.access, may).into(),
        AttributeId::MinimumSamplingInterval => variable().map(|_| 0.0_f64)?.into(),
        AttributeId::Historizing => variable()?.access.history.into(),
        AttributeId::Executable => of(NodeClass::Method).map(|()| true)?.into(),
        AttributeId::UserExecutable => {
            of(NodeClass::Method).map(|()| may.contains(May::Call))?.into()
        }
        AttributeId::DataTypeDefinition => wire_definition(shown)?.into_extension_object().into(),
        AttributeId::RolePermissions => listed(None),
        AttributeId::UserRolePermissions => listed(Some(roles)),
        AttributeId::AccessRestrictions => return None,
    })
}
