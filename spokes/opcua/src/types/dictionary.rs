//! OPC Binary type dictionaries, in which servers from before OPC UA 1.04 define their structures.
//!
//! The dictionary language can describe more than OPC UA's own structures need. Any other layout
//! stays undefined, so that its values are shown undecoded rather than misread.

use std::collections::HashSet;

use opcua::types::NodeId;
use spokewise_core::Rank;
use spokewise_payload::xml::Element;

use super::{Builtin, DataType, Field, Shape, Structure, standard};
use crate::ids;

const BINARY_SCHEMA: &str = "http://opcfoundation.org/BinarySchema/";
const STANDARD: &str = "http://opcfoundation.org/UA/";

/// An entry has no node of its own, so it gets an identifier that no server would use.
pub fn entry_id(dictionary: &NodeId, name: &str) -> NodeId {
    NodeId::new(u16::MAX, format!("{}#{name}", ids::text(dictionary)))
}

pub fn parse(xml: &[u8], id: &NodeId) -> Vec<DataType> {
    let trimmed = xml.strip_suffix(b"\0").unwrap_or(xml);
    let Ok(root) = Element::parse(trimmed, None) else { return Vec::new() };
    let names = root.children.iter().filter_map(|entry| entry.attribute("Name")).collect();
    let dictionary = Dictionary { root: &root, id, names };
    let entries = root.children.iter().filter_map(|entry| {
        let name = entry.attribute("Name")?;
        let defined = match entry.name.as_str() {
            "StructuredType" => {
                dictionary.structure(entry).map(|s| (Builtin::ExtensionObject, Shape::Structure(s)))
            }
            "EnumeratedType" => enumeration(entry),
            _ => None,
        };
        let (builtin, shape) = defined.unwrap_or((Builtin::ExtensionObject, Shape::Undefined));
        Some(DataType { id: entry_id(id, name), name: name.to_owned(), builtin, shape })
    });
    entries.collect()
}

struct Dictionary<'a> {
    root: &'a Element,
    id: &'a NodeId,
    names: HashSet<&'a str>,
}

impl Dictionary<'_> {
    fn structure(&self, entry: &Element) -> Option<Structure> {
        let mut rest = entry.named("Field").peekable();
        let (mut flags, mut bits) = (Vec::new(), 0_u32);
        while let Some(flag) =
            rest.next_if(|f| f.attribute("TypeName").is_some_and(|t| t.ends_with(":Bit")))
        {
            flags.push((flag.attribute("Name")?, bits));
            bits = bits.checked_add(
                flag.attribute("Length").map_or(Some(1), |length| length.parse().ok())?,
            )?;
        }
        let is_union = entry.named("Field").any(|field| field.attribute("SwitchValue").is_some());
        if is_union {
            rest.next().filter(|switch| is_32_bit_integer(switch))?;
        }
        let mut fields = Vec::new();
        while let Some(mut field) = rest.next() {
            let name = field.attribute("Name")?;
            let array = rest.next_if(|next| {
                next.attribute("LengthField") == Some(name) && is_32_bit_integer(field)
            });
            field = array.unwrap_or(field);
            let is_odd = ["Length", "Terminator", "SwitchOperand"]
                .iter()
                .any(|odd| field.attribute(odd).is_some())
                || array.is_none() && field.attribute("LengthField").is_some()
                || is_union && field.attribute("SwitchValue")?.parse() != Ok(fields.len() + 1);
            let bit = match field.attribute("SwitchField").filter(|_| !is_union) {
                Some(switch) => Some(flags.iter().find(|(flag, _)| *flag == switch)?.1),
                None => None,
            };
            fields.push((!is_odd).then_some(Field {
                name: field.attribute("Name")?.to_owned(),
                data_type: self.type_id(field.attribute("TypeName")?)?,
                rank: if array.is_some() { Rank::ONE_DIMENSION } else { Rank::SCALAR },
                bit,
                allows_subtypes: false,
            })?);
        }
        (bits == 0 || bits == 32 && !is_union).then(|| Structure {
            encoding: NodeId::null(),
            is_union,
            has_mask: bits == 32,
            fields,
        })
    }

    fn type_id(&self, qualified: &str) -> Option<NodeId> {
        let (declaration, name) = match qualified.split_once(':') {
            Some((prefix, name)) => (format!("xmlns:{prefix}"), name),
            None => ("xmlns".to_owned(), qualified),
        };
        let namespace = self.root.attribute(&declaration)?;
        if Some(namespace) == self.root.attribute("TargetNamespace") && self.names.contains(name) {
            return Some(entry_id(self.id, name));
        }
        let name = if name == "CharArray" { "String" } else { name };
        [BINARY_SCHEMA, STANDARD]
            .contains(&namespace)
            .then(|| Some(standard::named(name)?.id.clone()))?
    }
}

fn is_32_bit_integer(field: &Element) -> bool {
    field
        .attribute("TypeName")
        .is_some_and(|name| name.ends_with(":Int32") || name.ends_with(":UInt32"))
}

fn enumeration(entry: &Element) -> Option<(Builtin, Shape)> {
    let builtin =
        match (entry.attribute("LengthInBits").unwrap_or("32"), entry.attribute("IsOptionSet")) {
            ("8", _) => Builtin::Byte,
            ("16", _) => Builtin::UInt16,
            ("32", Some("true")) => Builtin::UInt32,
            ("64", _) => Builtin::UInt64,
            ("32", _) => {
                let names = entry.named("EnumeratedValue");
                let names = names.map(|v| {
                    Some((v.attribute("Value")?.parse().ok()?, v.attribute("Name")?.to_owned()))
                });
                return Some((Builtin::Int32, Shape::Enumeration(names.collect::<Option<_>>()?)));
            }
            _ => return None,
        };
    Some((builtin, Shape::Plain))
}

#[cfg(test)]
mod tests {
    use spokewise_payload::json;

    use super::super::{TypeCodec, TypeTable};
    use super::*;

    const DICTIONARY: &str = r#"<opc:TypeDictionary xmlns:opc="http://opcfoundation.org/BinarySchema/"
        xmlns:tns="urn:plant" TargetNamespace="urn:plant">
      <opc:EnumeratedType Name="Mode" LengthInBits="32"><opc:EnumeratedValue Name="On" Value="4"/></opc:EnumeratedType>
      <opc:StructuredType Name="Either">
        <opc:Field Name="SwitchField" TypeName="opc:UInt32"/>
        <opc:Field Name="A" TypeName="opc:Byte" SwitchField="SwitchField" SwitchValue="1"/>
        <opc:Field Name="B" TypeName="tns:Mode" SwitchField="SwitchField" SwitchValue="2"/>
      </opc:StructuredType>
      <opc:StructuredType Name="Job">
        <opc:Field Name="NoteSpecified" TypeName="opc:Bit"/>
        <opc:Field Name="StepsSpecified" TypeName="opc:Bit"/>
        <opc:Field Name="Reserved1" TypeName="opc:Bit" Length="30"/>
        <opc:Field Name="Note" TypeName="opc:CharArray" SwitchField="NoteSpecified"/>
        <opc:Field Name="NoOfSteps" TypeName="opc:Int32" SwitchField="StepsSpecified"/>
        <opc:Field Name="Steps" TypeName="opc:Int16" LengthField="NoOfSteps" SwitchField="StepsSpecified"/>
        <opc:Field Name="Pick" TypeName="tns:Either"/>
      </opc:StructuredType>
      <opc:StructuredType Name="Odd"><opc:Field Name="Raw" TypeName="opc:Byte" Length="6"/></opc:StructuredType>
    </opc:TypeDictionary>"#;

    #[test]
    fn optional_fields_arrays_and_unions_match_their_literal_bytes() {
        let (holder, mut table) = (NodeId::new(2, 1), TypeTable::default());
        parse(DICTIONARY.as_bytes(), &holder).into_iter().for_each(|found| table.insert(found));
        assert!(matches!(table.types[&entry_id(&holder, "Odd")].shape, Shape::Undefined));
        let Shape::Structure(job) = &table.types[&entry_id(&holder, "Job")].shape else { panic!() };

        let namespaces = Default::default();
        let known = TypeCodec::new(&table, &namespaces);
        let bytes = [2, 0, 0, 0, 2, 0, 0, 0, 1, 0, 0xfe, 0xff, 2, 0, 0, 0, 4, 0, 0, 0];
        let text = r#"{"Steps":[1,-2],"Pick":{"B":"On_4"}}"#;
        assert_eq!(
            json::encode(&known.read_structure(job, &mut &bytes[..], 9).ok().unwrap()),
            text
        );
        let mut written = Vec::new();
        assert!(known.write_structure(job, &json::decode(text).unwrap(), &mut written, 9).is_ok());
        assert_eq!(written, bytes);
    }
}
