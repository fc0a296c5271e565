//! `/<namespace>/<name>[/<attribute>[/<index>]]`, or a browse path such as `/Objects/Line1/Pump`.

use opcua::types::{AttributeId, DataValue, NodeId, ObjectId, StatusCode};
use spokewise_core::{Error, ErrorKind, NEW_NODE, Path, Result, Status, excerpt};

use crate::ids::{self, Namespace};
use crate::model::Link;
use crate::namespaces::Namespaces;
use crate::status::ErrorCode;
use crate::types::Range;

pub const VALUE: u32 = AttributeId::Value as u32;
pub const EVENTS: u32 = AttributeId::EventNotifier as u32;

const FOLDERS: [(&str, ObjectId); 4] = [
    ("Objects", ObjectId::ObjectsFolder),
    ("Types", ObjectId::TypesFolder),
    ("Views", ObjectId::ViewsFolder),
    ("Root", ObjectId::RootFolder),
];

/// A path as it was spelt, before any server is asked.
#[derive(Debug, Clone)]
pub enum Address {
    Id { namespace: Namespace, name: String, attribute: Option<u32>, range: Option<Range> },
    Names { start: ObjectId, names: Vec<String> },
}

/// What an address means on one link.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Location {
    pub node: NodeId,
    pub attribute: Option<u32>,
    pub range: Option<Range>,
}

impl Address {
    pub fn parse(path: &Path) -> Result<Self> {
        match path.segments() {
            [] => Ok(Self::Names { start: ObjectId::ObjectsFolder, names: Vec::new() }),
            // The null identifier asks the server to choose one.
            [only] if only == NEW_NODE => Self::parse(&Path::new(["0", "0"])),
            [first, names @ ..] if let Some(start) = folder(first) => {
                Ok(Self::Names { start, names: names.to_vec() })
            }
            [namespace, name, rest @ ..] if rest.len() <= 2 => {
                let (attribute, range) = parse_tail(rest)?;
                let namespace = Namespace::parse(namespace)?;
                ids::identifier(
                    name,
                    if let Namespace::Index(index) = namespace { index } else { 1 },
                )?;
                Ok(Self::Id { namespace, name: name.clone(), attribute, range })
            }
            _ => Err(Error::invalid(format!(
                "{} is not /<namespace>/<name>[/<attribute>[/<index>]] or /Objects/<name>/...; \
                 write a slash within a name as %2F",
                excerpt(&path.to_string())
            ))),
        }
    }

    /// A path such as `/2` is no address, but is a prefix that `allow` may name.
    pub fn lone_namespace(path: &Path) -> Result<Option<Namespace>> {
        match path.segments() {
            [only] if folder(only).is_none() => Namespace::parse(only).map(Some),
            _ => Ok(None),
        }
    }

    pub fn names_attribute(&self) -> bool {
        matches!(self, Self::Id { attribute: Some(_), .. })
    }
}

impl Location {
    pub fn path(&self, namespaces: &Namespaces) -> Path {
        let tail = self
            .attribute
            .iter()
            .map(u32::to_string)
            .chain(self.range.iter().map(Range::to_string));
        tail.fold(namespaces.path(&self.node), |path, segment| path.join(segment))
    }

    pub fn cut(&self, read: &mut DataValue) -> Result<()> {
        self.range.as_ref().map_or(Ok(()), |range| range.cut_read(read))
    }
}

impl Link {
    pub async fn locate(&self, address: &Address) -> Result<Location> {
        match address {
            Address::Id { namespace, name, attribute, range } => {
                let namespace = match namespace {
                    Namespace::Index(index) => self.namespaces.server_index(*index)?,
                    uri => Box::pin(self.namespace_index(uri)).await?,
                };
                let node = NodeId { namespace, identifier: ids::identifier(name, namespace)? };
                Ok(Location { node, attribute: *attribute, range: range.clone() })
            }
            Address::Names { start, names } => Box::pin(self.descend((*start).into(), names)).await,
        }
    }

    /// Returns the node that a path in a body names.
    pub async fn locate_node(&self, path: &Path) -> Result<NodeId> {
        match self.locate(&Address::parse(path)?).await? {
            Location { node, attribute: None, .. } => Ok(node),
            _ => Err(Error::invalid(format!("{path} is an attribute, not a node"))),
        }
    }

    /// A child's name takes priority over an attribute's name, so `/13` is the safe way to name a
    /// value.
    async fn descend(&self, mut node: NodeId, names: &[String]) -> Result<Location> {
        for (depth, name) in names.iter().enumerate() {
            let tail = Some(&names[depth..])
                .filter(|rest| rest.len() <= 2)
                .and_then(|rest| parse_tail(rest).ok());
            let mut children = self.children(&node).await?;
            if tail.is_none() && children.find(name, &self.namespaces)?.is_none() {
                self.model.children.forget(&node);
                children = self.children(&node).await?;
            }
            node = match (children.find(name, &self.namespaces)?, tail) {
                (Some(child), _) => child.id.clone(),
                (None, Some((attribute, range))) => return Ok(Location { node, attribute, range }),
                (None, None) => {
                    let detail =
                        format!("{} has no child named {}", self.path(&node), excerpt(name));
                    return Err(ErrorKind::NotFound.because(detail).with_status(Status::NO_MATCH));
                }
            };
        }
        Ok(Location { node, attribute: None, range: None })
    }
}

fn folder(name: &str) -> Option<ObjectId> {
    FOLDERS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, id)| *id)
}

fn parse_tail(rest: &[String]) -> Result<(Option<u32>, Option<Range>)> {
    let attribute = rest.first().map(|text| parse_attribute(text)).transpose()?;
    Ok((attribute, rest.get(1).map(|text| text.parse()).transpose()?))
}

fn parse_attribute(text: &str) -> Result<u32> {
    let is_named = |number: &u32| {
        AttributeId::from_u32(*number).is_ok_and(|id| format!("{id:?}").eq_ignore_ascii_case(text))
    };
    let number = match text.parse::<u32>() {
        Ok(number) => Some(number).filter(|number| (1..=27).contains(number)),
        Err(_) if text.eq_ignore_ascii_case("value") => Some(VALUE),
        Err(_) if text.eq_ignore_ascii_case("events") => Some(EVENTS),
        Err(_) => (1..=27).find(is_named),
    };
    number.ok_or_else(|| {
        let detail = format!(
            "{} is not an attribute; use a number from 1 to 27 or a name such as value",
            excerpt(text)
        );
        Error::invalid(detail).with_code(StatusCode::BadAttributeIdInvalid)
    })
}
