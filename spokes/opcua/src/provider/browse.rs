//! A node and one page of its references.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::try_join;
use opcua::types::{
    AttributeId, NodeClass as WireClass, NodeId, ReferenceDescription, ReferenceTypeId,
    VariableTypeId, Variant,
};
use spokewise_core::join::try_join_all;
use spokewise_core::{
    Access, Definition, Error, ErrorKind, Member, Named, Node, Query, Reference, Result, Variable,
};

use super::address::VALUE;
use super::call;
use crate::model::Link;
use crate::model::{Direction, Pages, browse_description, is_hierarchical};
use crate::types::Shape;
use crate::wire::readable;
use crate::{classes, ids};

const PAGE: usize = 1000;
const MAX_PAGE_SIZE: usize = 10_000;
/// The units of a node's children are cached, because there may be thousands of them.
const UNIT_LIFETIME: Duration = Duration::from_secs(1);

pub fn page_size(query: &Query) -> Result<usize> {
    let size = query.get("limit").map_or(Some(PAGE), |limit| limit.parse().ok());
    size.filter(|size| (1..=MAX_PAGE_SIZE).contains(size))
        .ok_or_else(|| Error::invalid(format!("limit: must be a number from 1 to {MAX_PAGE_SIZE}")))
}

pub async fn browse(link: &Link, id: &NodeId, query: &Query) -> Result<Node> {
    query.expect_only(&["limit", "page"])?;
    let size = page_size(query)?;
    let page = query.get("page").map(parse_page).transpose()?;
    let listing = async {
        Ok(match page.and_then(|(_, fingerprint)| link.model.pages.find(id, fingerprint)) {
            Some(kept) => Ok(kept),
            None => link
                .browse(browse_description(id, NodeId::null(), Direction::Both))
                .await
                .map(|all| Pages::listing(id, all)),
        })
    };
    // An absent node is reported by its attributes, where all servers use the same code.
    let (mut node, listing) = try_join(describe(link, id), listing).await?;
    let listing = listing.map_err(|error| error.at(&node.path))?;
    let (start, fingerprint) = page.unwrap_or((0, listing.fingerprint));
    let all = &listing.references;
    if fingerprint != listing.fingerprint || start > all.len() {
        return Err(ErrorKind::Conflict
            .because("the references have changed since the first page; start again"));
    }
    let end = all.len().min(start + size);
    if end < all.len() {
        link.model.pages.keep(&listing);
        node.next = Some(format!(
            "{}{}",
            node.path,
            query.clone().with("page", format!("{end}-{fingerprint:x}"))
        ));
    }
    let definition = all
        .iter()
        .find(|r| r.is_forward && r.reference_type_id == ReferenceTypeId::HasTypeDefinition);
    node.type_definition = definition.and_then(|reference| {
        let id = link.namespaces.local(&reference.node_id)?;
        Some(link.namespaces.named(reference.browse_name.name.as_ref(), &id))
    });
    node.references = references(link, &all[start..end]).await?;
    Ok(node)
}

fn parse_page(page: &str) -> Result<(usize, u32)> {
    let parts = page.split_once('-');
    let parsed = parts.and_then(|(start, print)| {
        Some((start.parse().ok()?, u32::from_str_radix(print, 16).ok()?))
    });
    parsed.ok_or_else(|| Error::invalid("page: use the link that a browse gives as \"next\""))
}

async fn describe(link: &Link, id: &NodeId) -> Result<Node> {
    use AttributeId::*;
    let wanted = [AttributeId::NodeClass, BrowseName, DisplayName, Description];
    let [number, name, display_name, description] = link.attributes(id, wanted).await?;
    let path = link.path(id);
    let mut node = Node {
        id: link.namespaces.text(id),
        namespace: link.namespaces.uri(id.namespace).map(str::to_owned),
        name: text(&name),
        has_standard_name: matches!(&name, Variant::QualifiedName(name) if name.namespace_index == 0),
        is_manageable: true,
        display_name: text(&display_name),
        description: Some(text(&description)).filter(|text| !text.is_empty()),
        class: classes::from_wire(classes::of_attribute(&number)),
        ..Node::default()
    };
    match node.class {
        spokewise_core::NodeClass::Variable | spokewise_core::NodeClass::VariableType => {
            // A browse shows the variable as it is declared now.
            link.model.declared.forget(id);
            let rights = link.attributes(id, [AttributeId::NodeClass, UserAccessLevel]);
            let (slot, [_, level], unit) = tokio::try_join!(
                link.declared(id, Duration::ZERO),
                rights,
                link.shown_unit(id, Duration::ZERO)
            )?;
            let may = |bit: u8| matches!(level, Variant::Byte(level) if level & bit != 0);
            node.variable = Some(Variable {
                value_path: path.join(VALUE.to_string()),
                data_type: link.namespaces.named(&slot.data_type.name, &slot.data_type.id),
                rank: slot.rank,
                access: Access { read: may(1), write: may(2), history: may(4) },
                unit,
                ..Variable::default()
            });
        }
        spokewise_core::NodeClass::Method => node.method = Some(call::signature(link, id).await?),
        spokewise_core::NodeClass::DataType => node.definition = definition(link, id).await?,
        _ => {}
    }
    if node.class.is_type() {
        let wanted = [AttributeId::NodeClass, IsAbstract, Symmetric, InverseName];
        let [_, is_abstract, is_symmetric, inverse_name] = link.attributes(id, wanted).await?;
        node.is_symmetric = is_symmetric == Variant::Boolean(true);
        node.inverse_name = Some(text(&inverse_name)).filter(|name| !name.is_empty());
        node.is_abstract = is_abstract == Variant::Boolean(true);
    }
    Ok(Node { path, ..node })
}

async fn definition(link: &Link, id: &NodeId) -> Result<Option<Definition>> {
    let data_type = link.data_type(id).await?;
    let structure = match &data_type.shape {
        Shape::Enumeration(names) => return Ok(Some(Definition::Enumeration(names.clone()))),
        Shape::Structure(structure) => structure,
        _ => return Ok(None),
    };
    let mut members = Vec::new();
    for field in &structure.fields {
        members.push(Member {
            name: field.name.clone(),
            data_type: link
                .namespaces
                .named(&link.data_type(&field.data_type).await?.name, &field.data_type),
            rank: field.rank,
            is_optional: field.bit.is_some(),
            allows_subtypes: field.allows_subtypes,
        });
    }
    Ok(Some(Definition::Structure { members, is_union: structure.is_union }))
}

/// Returns the subtypes that the server adds to one of the standard's types.
pub async fn subtypes(link: &Link, standard: u32) -> Result<Vec<Reference>> {
    let asked = browse_description(
        &NodeId::new(0, standard),
        ReferenceTypeId::HasSubtype,
        Direction::Forward,
    );
    let mut found = link.browse(asked).await?;
    found.retain(|subtype| subtype.node_id.node_id.namespace != 0);
    references(link, &found).await
}

fn text(variant: &Variant) -> String {
    match variant {
        Variant::QualifiedName(name) => readable(&name.name),
        Variant::LocalizedText(localized) => readable(&localized.text),
        _ => String::new(),
    }
}

async fn references(link: &Link, page: &[ReferenceDescription]) -> Result<Vec<Reference>> {
    let mut kinds = HashMap::new();
    for id in page.iter().map(|reference| &reference.reference_type_id) {
        if !kinds.contains_key(id) {
            kinds.insert(id, reference_kind(link, id).await?);
        }
    }
    let (namespaces, kinds) = (&link.namespaces, &kinds);
    let references = page.iter().map(|reference| async move {
        let target = namespaces.local(&reference.node_id);
        let (kind, hierarchical) = kinds[&reference.reference_type_id].clone();
        // Only analogue items are meant to have units, and asking about every child would be slow.
        let is_plain = [VariableTypeId::BaseDataVariableType, VariableTypeId::PropertyType]
            .iter()
            .any(|plain| reference.type_definition.node_id == *plain);
        let unit = match &target {
            Some(id)
                if reference.node_class == WireClass::Variable
                    && reference.is_forward
                    && !is_plain =>
            {
                link.shown_unit(id, UNIT_LIFETIME).await?
            }
            _ => None,
        };
        Ok::<_, Error>(Reference {
            kind,
            forward: reference.is_forward,
            hierarchical,
            path: target.as_ref().map(|id| link.path(id)),
            standard: target.as_ref().and_then(ids::standard),
            has_standard_name: reference.browse_name.namespace_index == 0,
            type_definition: namespaces
                .local(&reference.type_definition)
                .filter(|id| !id.is_null())
                .map(|id| link.namespaces.named("", &id)),
            id: target.as_ref().map_or_else(
                || namespaces.expanded_text(&reference.node_id),
                |id| namespaces.text(id),
            ),
            name: reference.browse_name.name.as_ref().to_owned(),
            display_name: reference.display_name.text.as_ref().to_owned(),
            class: classes::from_wire(reference.node_class),
            unit: unit.map(Box::new),
        })
    });
    try_join_all(references).await
}

/// Returns a reference type's name, and whether it is hierarchical.
async fn reference_kind(link: &Link, id: &NodeId) -> Result<(Named, bool)> {
    let standard = id.as_reference_type_id().ok();
    // Small servers do not show their types, and the common ones are known without asking.
    let hierarchical = match is_hierarchical(id) {
        Some(known) => known,
        None => link.lineage(id).await?.contains(&ReferenceTypeId::HierarchicalReferences.into()),
    };
    let name = match standard {
        Some(known) => format!("{known:?}"),
        None => link.name_of(id).await?,
    };
    Ok((link.namespaces.named(name, id), hierarchical))
}
