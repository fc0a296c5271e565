//! A provider's information model as a NodeSet2 file: its nodes, references and fixed values.

use std::collections::{HashSet, VecDeque};
use std::fmt::Write;
use std::sync::Arc;

use opcua::types::{
    DataTypeId, NodeId, ObjectId, ObjectTypeId, QualifiedName, ReferenceTypeId, VariableTypeId,
    Variant,
};
use spokewise_core::{
    Definition, ErrorKind, Named, Node, NodeClass, Provider, Result, Secret, Translation,
};
use spokewise_payload::xml::escape;

use super::access::Access;
use super::address::{NAMESPACE, NAMESPACE_URI};
use super::space::browse_name;
use super::xml_values::id_text;
use super::{NodeAddress, ServedNode, Space, type_id, xml_values};

const MAX_NODES: usize = 500_000;
/// The standard types that providers usually extend. Other types are found through their instances.
const EXTENDED: [u32; 8] = [
    ObjectTypeId::BaseObjectType as u32,
    ObjectTypeId::FolderType as u32,
    VariableTypeId::BaseDataVariableType as u32,
    DataTypeId::Structure as u32,
    DataTypeId::Enumeration as u32,
    ReferenceTypeId::NonHierarchicalReferences as u32,
    ReferenceTypeId::HierarchicalReferences as u32,
    ObjectTypeId::BaseEventType as u32,
];

pub async fn export(
    provider: Arc<dyn Provider>,
    token: Option<Secret>,
    with_instances: bool,
) -> Result<String> {
    let access = Arc::new(Access { users: Vec::new(), anonymous: None, rules: Vec::new() });
    let space = Space::new(provider, token, access, false);
    let mut open =
        VecDeque::from_iter(with_instances.then_some(NodeId::from(ObjectId::ObjectsFolder)));
    for standard in EXTENDED {
        open.extend(
            space.subtypes(standard).await?.into_iter().map(|subtype| subtype.node_id.node_id),
        );
    }
    let mut xml = format!(
        r#"<?xml version="1.0" encoding="utf-8"?>
<UANodeSet xmlns="http://opcfoundation.org/UA/2011/03/UANodeSet.xsd" xmlns:uax="http://opcfoundation.org/UA/2008/02/Types.xsd">
  <NamespaceUris><Uri>{NAMESPACE_URI}</Uri></NamespaceUris>
  <Models><Model ModelUri="{NAMESPACE_URI}"><RequiredModel ModelUri="http://opcfoundation.org/UA/" Version="1.04" PublicationDate="2017-11-22T00:00:00Z"/></Model></Models>
"#
    );
    let mut seen = HashSet::new();
    while let Some(id) = open.pop_front() {
        let Some(address) = NodeAddress::of(&id).ok().filter(|_| seen.insert(id.clone())) else {
            continue;
        };
        if seen.len() > MAX_NODES {
            return Err(
                ErrorKind::TooLarge.because(format!("the model has more than {MAX_NODES} nodes"))
            );
        }
        let served = match space.served(&address).await {
            Err(error) if matches!(error.kind, ErrorKind::NotFound | ErrorKind::Denied) => continue,
            served => served?,
        };
        let references = served.references.iter().filter(|reference| {
            reference.is_forward
                || served.node.class.is_type()
                    && Some(&reference.node_id.node_id) == served.supertype().as_ref()
        });
        let value = match served
            .node
            .variable
            .as_ref()
            .and_then(|variable| Some((variable, variable.fixed.as_ref()?)))
        {
            Some((variable, fixed)) => {
                Some(space.to_wire(fixed, &variable.data_type, variable.rank, None).await?)
            }
            None => served.constant.clone(),
        };
        let named = if let Some(Variant::NodeId(target)) = &value {
            Some((**target).clone())
        } else {
            None
        };
        let used = data_types(&served.node).map(type_id).chain(named);
        let reached = references
            .flat_map(|reference| {
                [reference.node_id.node_id.clone(), reference.reference_type_id.clone()]
            })
            .chain(used);
        open.extend(reached.filter(|target| target.namespace == NAMESPACE));
        if id.namespace == NAMESPACE {
            element(&mut xml, &id, &served, value)?;
        }
    }
    Ok(xml + "</UANodeSet>\n")
}

fn data_types(node: &Node) -> impl Iterator<Item = &Named> {
    let arguments =
        node.method.iter().flat_map(|method| method.inputs.iter().chain(&method.outputs));
    let members = match &node.definition {
        Some(Definition::Structure { members, .. }) => &members[..],
        _ => &[],
    };
    let variable = node.variable.iter().map(|variable| &variable.data_type);
    variable
        .chain(arguments.map(|argument| &argument.data_type))
        .chain(members.iter().map(|member| &member.data_type))
}

fn element(
    xml: &mut String,
    id: &NodeId,
    ServedNode { node, references, .. }: &ServedNode,
    value: Option<Variant>,
) -> Result<()> {
    let QualifiedName { namespace_index, name } = browse_name(&node.name, node.has_standard_name);
    let typed = |data_type: &Named, rank: i32| {
        Ok::<_, spokewise_core::Error>(format!(
            r#" DataType="{}" ValueRank="{rank}""#,
            id_text(&type_id(data_type))?
        ))
    };
    let _ = write!(
        xml,
        r#"  <UA{:?} NodeId="{}" BrowseName="{}:{}""#,
        node.class,
        id_text(id)?,
        namespace_index.min(1),
        escape(name.as_ref())?
    );
    if let Some(variable) = &node.variable {
        xml.push_str(&typed(&variable.data_type, variable.rank)?);
        if node.class == NodeClass::Variable {
            let level = u8::from(variable.access.read) | u8::from(variable.access.write) << 1;
            let _ = write!(xml, r#" AccessLevel="{level}" UserAccessLevel="{level}""#);
        }
    }
    if node.is_abstract {
        xml.push_str(r#" IsAbstract="true""#);
    }
    xml.push_str(">\n");
    let in_all = |text: fn(&Translation) -> &Option<String>| {
        node.translations
            .iter()
            .filter_map(|translation| Some((&*translation.locale, text(translation).as_deref()?)))
            .collect()
    };
    let texts: [(_, Vec<_>, _); 2] = [
        ("DisplayName", in_all(|translation| &translation.display_name), Some(&*node.display_name)),
        (
            "Description",
            in_all(|translation| &translation.description),
            node.description.as_deref(),
        ),
    ];
    for (tag, translated, plain) in texts {
        if let Some(text) = plain.filter(|_| translated.is_empty()) {
            let _ = writeln!(xml, "    <{tag}>{}</{tag}>", escape(text)?);
        }
        for (locale, text) in translated {
            let _ = writeln!(
                xml,
                r#"    <{tag} Locale="{}">{}</{tag}>"#,
                escape(locale)?,
                escape(text)?
            );
        }
    }
    xml.push_str("    <References>\n");
    for reference in references {
        let (kind, target) =
            (id_text(&reference.reference_type_id)?, id_text(&reference.node_id.node_id)?);
        let _ = writeln!(
            xml,
            r#"      <Reference ReferenceType="{kind}" IsForward="{}">{target}</Reference>"#,
            reference.is_forward
        );
    }
    xml.push_str("    </References>\n");
    if let Some(name) = &node.inverse_name {
        let _ = writeln!(xml, "    <InverseName>{}</InverseName>", escape(name)?);
    }
    if let Some(value) = value {
        let _ = writeln!(xml, "    <Value>{}</Value>", xml_values::encode(&value)?);
    }
    if let Some(definition) = &node.definition {
        let is_union = matches!(definition, Definition::Structure { is_union: true, .. });
        let _ = writeln!(
            xml,
            r#"    <Definition Name="1:{}" IsUnion="{is_union}">"#,
            escape(&node.name)?
        );
        let fields: Vec<_> = match definition {
            Definition::Enumeration(names) => names
                .iter()
                .map(|(value, name)| Ok((name, format!(r#" Value="{value}""#))))
                .collect::<Result<_>>()?,
            Definition::Structure { members, .. } => members
                .iter()
                .map(|member| {
                    Ok((
                        &member.name,
                        format!(
                            r#"{} IsOptional="{}""#,
                            typed(&member.data_type, member.rank)?,
                            member.is_optional
                        ),
                    ))
                })
                .collect::<Result<_>>()?,
        };
        for (name, rest) in fields {
            let _ = writeln!(xml, r#"      <Field Name="{}"{rest}/>"#, escape(name)?);
        }
        xml.push_str("    </Definition>\n");
    }
    let _ = writeln!(xml, "  </UA{:?}>", node.class);
    Ok(())
}
