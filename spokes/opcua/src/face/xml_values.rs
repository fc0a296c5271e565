//! The values that a model holds, in OPC UA's XML encoding.

use opcua::types::{
    Argument, EUInformation, EnumValueType, ExtensionObject, LocalizedText, NodeId, ObjectId,
    Variant,
};
use spokewise_core::{ErrorKind, Result};
use spokewise_payload::text::bare;
use spokewise_payload::xml::escape;

use crate::ids;
use crate::types::plain_value;

pub fn encode(value: &Variant) -> Result<String> {
    Ok(match value {
        Variant::Array(array) => {
            let items = array.values.iter().map(encode).collect::<Result<String>>()?;
            tag(&format!("ListOf{:?}", array.value_type), items)
        }
        Variant::ExtensionObject(object) => tag("ExtensionObject", structure(object)?),
        Variant::NodeId(id) => identifier("NodeId", id)?,
        single => match single.scalar_type_id() {
            Some(kind) => {
                tag(&format!("{kind:?}"), escape(&bare(&plain_value(single, &Default::default())))?)
            }
            None => String::new(),
        },
    })
}

fn structure(object: &ExtensionObject) -> Result<String> {
    let (encoding, name, fields) = if let Some(argument) = object.inner_as::<Argument>() {
        let lengths =
            argument.array_dimensions.iter().flatten().map(|length| tag("UInt32", length));
        let fields = vec![
            tag("Name", escape(argument.name.as_ref())?),
            identifier("DataType", &argument.data_type)?,
            tag("ValueRank", argument.value_rank),
            tag("ArrayDimensions", lengths.collect::<String>()),
            localized("Description", &argument.description)?,
        ];
        (ObjectId::Argument_Encoding_DefaultXml, "Argument", fields)
    } else if let Some(unit) = object.inner_as::<EUInformation>() {
        let fields = vec![
            tag("NamespaceUri", escape(unit.namespace_uri.as_ref())?),
            tag("UnitId", unit.unit_id),
            localized("DisplayName", &unit.display_name)?,
            localized("Description", &unit.description)?,
        ];
        (ObjectId::EUInformation_Encoding_DefaultXml, "EUInformation", fields)
    } else if let Some(entry) = object.inner_as::<EnumValueType>() {
        let fields =
            vec![tag("Value", entry.value), localized("DisplayName", &entry.display_name)?];
        (ObjectId::EnumValueType_Encoding_DefaultXml, "EnumValueType", fields)
    } else {
        return Err(ErrorKind::Unsupported.because("this structure has no XML form"));
    };
    Ok(identifier("TypeId", &encoding.into())? + &tag("Body", tag(name, fields.concat())))
}

fn identifier(name: &str, id: &NodeId) -> Result<String> {
    Ok(tag(name, tag("Identifier", id_text(id)?)))
}

fn localized(name: &str, localized: &LocalizedText) -> Result<String> {
    let text = localized.text.as_ref();
    Ok(if text.is_empty() { String::new() } else { tag(name, tag("Text", escape(text)?)) })
}

fn tag(name: &str, content: impl std::fmt::Display) -> String {
    let content = content.to_string();
    // asyncua treats an element as null unless it starts with text or a space.
    let space = if content.starts_with('<') { " " } else { "" };
    format!("<uax:{name}>{space}{content}</uax:{name}>")
}

/// Writes an identifier for the file, in which the provider's namespace has the index 1.
pub fn id_text(id: &NodeId) -> Result<String> {
    Ok(escape(&ids::text(&NodeId { namespace: id.namespace.min(1), ..id.clone() }))?.to_string())
}
