//! One NodeSet2 file, whose namespace indexes and aliases are its own.

use std::collections::HashMap;

use opcua::types::{EUInformation, NodeId};
use spokewise_core::{
    Access, Argument, Definition, Error, Member, Method, Named, Node, NodeClass, Rank, Result,
    Translation, Value, Variable, excerpt,
};
use spokewise_payload::memory::Footprint;
use spokewise_payload::xml::Element;

use super::{Edge, NodeSetFiles};
use crate::classes;
use crate::ids;
use crate::namespaces::Namespaces;

struct File<'a> {
    /// Our index for each of the file's.
    indexes: Vec<u16>,
    aliases: HashMap<&'a str, &'a str>,
}

impl NodeSetFiles {
    pub fn add(&mut self, bytes: &[u8]) -> Result<()> {
        let root = Element::parse(bytes, None)?;
        if root.name != "UANodeSet" {
            return Err(Error::invalid(format!(
                "the root element is {}, not UANodeSet",
                excerpt(&root.name)
            )));
        }
        check_copies(&root, bytes.len())?;
        let mut indexes = vec![0];
        for uri in
            root.named("NamespaceUris").flat_map(|list| &list.children).map(|list| list.text.trim())
        {
            let known = &mut self.namespaces;
            let index = known.iter().position(|listed| listed == uri).unwrap_or(known.len());
            known.extend((index == known.len()).then(|| uri.to_owned()));
            indexes.push(
                index.try_into().map_err(|_| Error::invalid("there are too many namespaces"))?,
            );
        }
        let aliases = root.named("Aliases").flat_map(|list| &list.children);
        let aliases = aliases
            .filter_map(|alias| Some((alias.attribute("Alias")?, alias.text.trim())))
            .collect();
        let file = File { indexes, aliases };
        for element in &root.children {
            let is_it = |pair: &&(_, NodeClass)| {
                element.name.strip_prefix("UA") == Some(&format!("{:?}", pair.1))
            };
            let Some((_, class)) = classes::ALL.iter().find(is_it) else { continue };
            let written = element.attribute("NodeId").unwrap_or_default();
            self.add_node(&file, element, *class)
                .map_err(|error| error.at(format_args!("the node {}", excerpt(written))))?;
        }
        Ok(())
    }

    fn add_node(&mut self, file: &File<'_>, element: &Element, class: NodeClass) -> Result<()> {
        let id = file.id(element.attribute("NodeId").unwrap_or_default())?;
        let node = Node {
            namespace: self.namespaces.get(usize::from(id.namespace)).cloned(),
            ..file.node(element, &id, class)?
        };
        if self.nodes.insert(id.clone(), node).is_some() {
            return Err(Error::invalid("it is defined twice"));
        }
        self.order.push(id.clone());
        for reference in element.named("References").flat_map(|list| &list.children) {
            let kind = file.id(reference.attribute("ReferenceType").unwrap_or_default())?;
            let (is_forward, target) =
                (flag(reference, "IsForward", true), file.id(&reference.text)?);
            let back = Edge { kind: kind.clone(), is_forward: !is_forward, target: id.clone() };
            for (source, edge) in
                [(target.clone(), back), (id.clone(), Edge { kind, is_forward, target })]
            {
                if self.known_edges.insert((source.clone(), edge.clone())) {
                    self.edges.entry(source).or_default().push(edge);
                }
            }
        }
        Ok(())
    }
}

/// A namespace's URI is copied into each node, and a node's id or an alias into each reference.
fn check_copies(root: &Element, size: usize) -> Result<()> {
    let longest = |list| {
        let entries = root.named(list).flat_map(|list| &list.children);
        entries.map(|entry| entry.text.trim().len()).max().unwrap_or(0)
    };
    let (uri, alias, mut copies) =
        (longest("NamespaceUris"), longest("Aliases"), Footprint::default());
    for node in &root.children {
        let references: usize = node.named("References").map(|list| list.children.len()).sum();
        let id = node.attribute("NodeId").map_or(0, str::len);
        copies.add(uri + alias + 4 * references * (id + alias));
    }
    copies.check(size)
}

impl File<'_> {
    fn id(&self, text: &str) -> Result<NodeId> {
        let id =
            Namespaces::default().node_id(self.aliases.get(text.trim()).unwrap_or(&text.trim()))?;
        let namespace = self.indexes.get(usize::from(id.namespace)).copied();
        let unlisted = || {
            Error::invalid(format!(
                "the namespace of {} is not among the NamespaceUris",
                excerpt(text)
            ))
        };
        Ok(NodeId { namespace: namespace.ok_or_else(unlisted)?, ..id })
    }

    fn data_type(&self, text: Option<&str>) -> Result<Named> {
        let text = text.unwrap_or("i=24");
        Ok(ids::named(text.trim(), &self.id(text)?))
    }

    fn node(&self, element: &Element, id: &NodeId, class: NodeClass) -> Result<Node> {
        let written = element
            .attribute("BrowseName")
            .ok_or_else(|| Error::invalid("it has no BrowseName"))?;
        let (namespace, name) = ids::split_index(written).unwrap_or((0, written));
        let mut node = Node {
            id: ids::text(id),
            name: name.to_owned(),
            has_standard_name: namespace == 0,
            display_name: text(element, &["DisplayName"]).unwrap_or(name).to_owned(),
            description: text(element, &["Description"]).map(str::to_owned),
            translations: translations(element),
            is_abstract: flag(element, "IsAbstract", false),
            method: (class == NodeClass::Method).then(Method::default),
            definition: element
                .named("Definition")
                .next()
                .map(|definition| self.definition(definition))
                .transpose()?
                .flatten(),
            ..Node::new(ids::path(id), class)
        };
        if class != NodeClass::Variable {
            return Ok(node);
        }
        let level: u32 = number(element.attribute("AccessLevel"), 1)?;
        let mut variable = Variable {
            value_path: node.path.clone(),
            data_type: self.data_type(element.attribute("DataType"))?,
            rank: number(element.attribute("ValueRank"), Rank::SCALAR)?,
            access: Access { read: level & 1 != 0, write: level & 2 != 0, history: level & 4 != 0 },
            ..Variable::default()
        };
        // Arguments and units are kept on the property, and its owner takes them from there.
        for value in element.named("Value").flat_map(|parent| &parent.children) {
            let objects = std::iter::once(value).chain(value.named("ExtensionObject"));
            for body in
                objects.flat_map(|parent| parent.named("Body")).flat_map(|parent| &parent.children)
            {
                match &*body.name {
                    "Argument" => node.method.get_or_insert_default().inputs.push(Argument {
                        name: text(body, &["Name"]).unwrap_or_default().to_owned(),
                        data_type: self.data_type(text(body, &["DataType", "Identifier"]))?,
                        rank: number(text(body, &["ValueRank"]), Rank::SCALAR)?,
                        description: text(body, &["Description", "Text"]).map(str::to_owned),
                    }),
                    "EUInformation" => {
                        variable.unit = crate::units::from_wire(&EUInformation {
                            namespace_uri: text(body, &["NamespaceUri"]).unwrap_or_default().into(),
                            unit_id: number(text(body, &["UnitId"]), -1)?,
                            display_name: text(body, &["DisplayName", "Text"])
                                .unwrap_or_default()
                                .into(),
                            description: text(body, &["Description", "Text"])
                                .unwrap_or_default()
                                .into(),
                        })
                    }
                    _ => {}
                }
            }
            variable.fixed = value.children.is_empty().then(|| Value::from(value.text.as_str()));
        }
        Ok(Node { variable: Some(variable), ..node })
    }

    /// An option set is a number, whose definition only names its bits.
    fn definition(&self, element: &Element) -> Result<Option<Definition>> {
        let fields = || {
            element
                .named("Field")
                .map(|field| (field, field.attribute("Name").unwrap_or_default().to_owned()))
        };
        if flag(element, "IsOptionSet", false) {
            return Ok(None);
        }
        if fields().any(|(field, _)| field.attribute("Value").is_some()) {
            let names =
                fields().map(|(field, name)| Ok((number(field.attribute("Value"), -1)?, name)));
            return Ok(Some(Definition::Enumeration(names.collect::<Result<_>>()?)));
        }
        let members = fields().map(|(field, name)| {
            Ok(Member {
                name,
                data_type: self.data_type(field.attribute("DataType"))?,
                rank: number(field.attribute("ValueRank"), Rank::SCALAR)?,
                is_optional: flag(field, "IsOptional", false),
                allows_subtypes: flag(field, "AllowSubTypes", false),
            })
        });
        Ok(Some(Definition::Structure {
            members: members.collect::<Result<_>>()?,
            is_union: flag(element, "IsUnion", false),
        }))
    }
}

fn translations(element: &Element) -> Vec<Translation> {
    let mut all = Vec::<Translation>::new();
    for text in element.named("DisplayName").chain(element.named("Description")) {
        let Some(locale) = text.attribute("Locale").filter(|text| !text.is_empty()) else {
            continue;
        };
        let index = all.iter().position(|known| known.locale == locale).unwrap_or(all.len());
        all.extend(
            (index == all.len())
                .then(|| Translation { locale: locale.to_owned(), ..Translation::default() }),
        );
        let Translation { display_name, description, .. } = &mut all[index];
        *(if text.name == "Description" { description } else { display_name }) =
            Some(text.text.trim().to_owned());
    }
    all
}

fn text<'a>(element: &'a Element, way: &[&'a str]) -> Option<&'a str> {
    let found = way.iter().try_fold(element, |parent, name| parent.named(name).next())?;
    Some(found.text.trim()).filter(|text| !text.is_empty())
}

fn flag(element: &Element, name: &str, default: bool) -> bool {
    element.attribute(name).map_or(default, |text| matches!(text.trim(), "true" | "1"))
}

fn number<T: std::str::FromStr>(text: Option<&str>, default: T) -> Result<T> {
    text.map_or(Ok(default), |text| {
        text.trim()
            .parse()
            .map_err(|_| Error::invalid(format!("{} is not a fitting number", excerpt(text))))
    })
}
