//! Folders, resources and fields as nodes.

use std::collections::BTreeMap;

use spokewise_core::{
    Access, Argument, ErrorKind, Method, Named, Node, NodeClass, Operation, Path, Query, Rank,
    Reading, Request, Result, Scalar, StandardType, Status, Value,
};
use spokewise_payload::fields;

use super::Shared;
use super::address::{Address, value_path};

/// A browse lists this many of an array's elements. The others are reached by their paths.
const MAX_LISTED_ELEMENTS: usize = 100;

/// The resources at and under a path, with their titles.
type Listing = BTreeMap<Path, Option<String>>;

impl Shared {
    pub(super) async fn describe(
        &self,
        Address { resource, fields }: Address,
        query: &Query,
    ) -> Result<Node> {
        let node = match fields.filter(|fields| !fields.is_empty()) {
            Some(fields) => self.field_node(&resource, &fields).await?,
            None => self.resource_node(&resource).await?,
        };
        crate::page(node, query)
    }

    pub(super) async fn listing(&self, top: &Path) -> Result<Listing> {
        let mut listing: Listing =
            self.declarations.under(top).map(|path| (path.clone(), None)).collect();
        match self.resources.list(top).await {
            Ok(found) => {
                listing.extend(found.into_iter().map(|listed| (listed.path, listed.title)))
            }
            // What is declared can be browsed while the device is away.
            Err(_) if !listing.is_empty() => {}
            Err(error) => return Err(error),
        }
        Ok(listing)
    }

    pub(super) async fn has_children(&self, path: &Path) -> Result<bool> {
        Ok(self.listing(path).await?.keys().any(|listed| listed != path))
    }

    /// Returns whether a read of the path is a browse, so that the device need not be asked first.
    pub(super) async fn is_known_folder(&self, path: &Path) -> Result<bool> {
        let is_root = *path == Path::default() && !self.declarations.resources.contains_key(path);
        Ok(is_root && (self.resources.is_bus() || self.has_children(path).await?))
    }

    pub(super) fn is_method(&self, path: &Path) -> bool {
        self.declarations.resources.get(path).is_some_and(|resource| resource.is_method)
    }

    async fn resource_node(&self, path: &Path) -> Result<Node> {
        let listing = self.listing(path).await?;
        let is_root = *path == Path::default();
        let mut node = self.outline(path, &listing);
        if self.is_method(path) {
            let text = |name: &str| {
                vec![Argument {
                    name: name.to_owned(),
                    data_type: Named::scalar(Scalar::String),
                    rank: Rank::SCALAR,
                    description: None,
                }]
            };
            node.method = Some(Method { inputs: text("request"), outputs: text("response") });
        } else if !is_root && (listing.is_empty() || listing.contains_key(path)) {
            let whole = self.example(path, listing.contains_key(path)).await?;
            node = Node { display_name: node.display_name, ..self.value_node(path, &[], &whole) };
        }
        if is_root && self.declarations.resources.contains_key(path) {
            node.references =
                self.value_node(path, &[], &self.example(path, true).await?).references;
        }
        let depth = path.segments().len();
        let mut children: Vec<_> =
            listing.keys().filter_map(|listed| listed.segments().get(..=depth)).collect();
        children.dedup();
        node.references.extend(
            children.into_iter().map(|child| self.outline(&Path::new(child), &listing).as_child()),
        );
        if let Some((above, _)) = path.split_last() {
            let is_resource =
                self.declarations.resources.contains_key(&above) || self.resources.has(&above);
            node.add_parent(
                &self.outline(
                    &above,
                    &Listing::from_iter(is_resource.then(|| (above.clone(), None))),
                ),
            );
        }
        Ok(node)
    }

    /// Returns a node with only its name and class, for which its payload need not be read.
    fn outline(&self, path: &Path, listing: &Listing) -> Node {
        let class = match listing.get(path) {
            _ if self.is_method(path) => NodeClass::Method,
            Some(_) if *path != Path::default() => NodeClass::Variable,
            _ => NodeClass::Object,
        };
        let mut node = Node::new(path.clone(), class);
        node.display_name = listing.get(path).cloned().flatten().unwrap_or(node.display_name);
        node.type_definition =
            (class == NodeClass::Object).then(|| StandardType::FolderType.into());
        node
    }

    /// Returns a payload from which to learn the resource's type and fields.
    async fn example(&self, path: &Path, is_listed: bool) -> Result<Reading> {
        let declared = self.declarations.resources.get(path);
        let is_declared = declared
            .is_some_and(|declared| declared.value.scalar.is_some() || !declared.fields.is_empty());
        if declared.is_some_and(|declared| {
            declared.value.scalar.is_some_and(|scalar| scalar != Scalar::String)
        }) {
            return Ok(Reading::empty(Status::NO_VALUE));
        }
        let read = Request::new(Operation::Read, path.clone());
        match self.whole(path, &read).await.map(|whole| whole.reading) {
            // An actuator may take writes and no reads, and a topic may have had no message yet.
            Err(error) if is_declared || is_listed && !error.kind.is_outage() => {
                Ok(Reading::empty(Status::NO_VALUE))
            }
            whole => whole,
        }
    }

    async fn field_node(&self, resource: &Path, path: &[String]) -> Result<Node> {
        let whole = self.example(resource, false).await?;
        let (parent_path, absent) = (&path[..path.len() - 1], || {
            ErrorKind::NotFound
                .because(format!("{} is not in the payload", value_path(resource, path)))
        });
        let descend = |above: Reading, depth: usize| {
            let members = self.members(resource, &path[..depth], &above);
            let listed = || members.into_iter().find(|(name, _)| *name == path[depth]);
            fields::select(&above, resource, &path[depth..=depth]).or_else(|| Some(listed()?.1))
        };
        let parent = (0..parent_path.len()).try_fold(whole.clone(), descend);
        // A record's full name may be spelt over several segments, which have no nodes.
        let reading = parent.clone().and_then(|parent| descend(parent, parent_path.len()));
        let reading = fields::select(&whole, resource, path).or(reading).ok_or_else(absent)?;
        let (parent_path, parent) = parent.map_or((&[][..], whole), |parent| (parent_path, parent));
        let mut node = self.value_node(resource, path, &reading);
        node.add_parent(&self.bare_value_node(resource, parent_path, &parent));
        Ok(node)
    }

    /// Returns the fields that the payload has, and on a bus those of earlier messages.
    pub(super) fn known_members(
        &self,
        resource: &Path,
        path: &[String],
        reading: &Reading,
    ) -> Vec<(String, Reading)> {
        if let Value::Array(items) = &reading.value {
            let listed = items.iter().take(MAX_LISTED_ELEMENTS).cloned();
            let named = listed.enumerate().map(|(index, item)| (index.to_string(), item));
            return named.map(|(name, item)| (name, fields::typed(item))).collect();
        }
        let mut members = fields::members_at(reading, resource);
        members.retain(|(name, _)| !name.is_empty());
        if path.is_empty() && self.resources.is_bus() {
            self.state.memory.complete(resource, &mut members);
        }
        members
    }

    /// Returns the fields that the payload has, and those that are declared.
    fn members(
        &self,
        resource: &Path,
        path: &[String],
        reading: &Reading,
    ) -> Vec<(String, Reading)> {
        let mut members = self.known_members(resource, path, reading);
        for key in self
            .declarations
            .resources
            .get(resource)
            .into_iter()
            .flat_map(|declared| declared.fields.keys())
        {
            let rest = path
                .iter()
                .try_fold(key.as_str(), |rest, name| rest.strip_prefix(name)?.strip_prefix('/'));
            let Some(rest) = rest.filter(|rest| members.iter().all(|(name, _)| name != rest))
            else {
                continue;
            };
            let (name, value) = rest
                .split_once('/')
                .map_or((rest, Value::Null), |(name, _)| (name, Value::Struct(Vec::new())));
            if members.iter().all(|(key, _)| key != name) {
                members.push((name.to_owned(), Reading::good(value)));
            }
        }
        members
    }

    fn value_node(&self, resource: &Path, path: &[String], reading: &Reading) -> Node {
        let mut node = self.bare_value_node(resource, path, reading);
        for (name, member) in self.members(resource, path, reading) {
            let path = [path, &[name]].concat();
            node.references.push(self.bare_value_node(resource, &path, &member).as_child());
        }
        node
    }

    fn bare_value_node(&self, resource: &Path, path: &[String], reading: &Reading) -> Node {
        let declared = self.declarations.of(resource, path);
        let value_path = value_path(resource, path);
        let node_path = if path.is_empty() { resource.clone() } else { value_path.clone() };
        let scalar = match &reading.value {
            _ if let Some(scalar) = declared.and_then(|declared| declared.scalar) => Some(scalar),
            Value::Struct(_) if !path.is_empty() => return Node::new(node_path, NodeClass::Object),
            // A document is shown as its text, for consumers that have no type for it.
            Value::Struct(_) => Some(Scalar::String),
            Value::Array(items) if reading.data_type == "Variant" && !items.is_empty() => {
                Some(Scalar::String)
            }
            _ => None,
        };
        let access = Access {
            read: true,
            write: self.declarations.is_writable(resource, path),
            history: false,
        };
        let mut node = Node::variable(node_path, &reading.value, access);
        if let Some(variable) = &mut node.variable {
            variable.value_path = value_path;
            variable.unit = declared
                .and_then(|declared| declared.unit.clone())
                .or(reading.unit.as_deref().cloned());
            if let Some(scalar) = scalar {
                (variable.data_type, variable.rank) = (Named::scalar(scalar), Rank::SCALAR);
            }
        }
        node
    }
}
