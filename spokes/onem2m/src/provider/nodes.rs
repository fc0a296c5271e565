//! Resources, their variables and the fields of their content, as nodes.

use spokewise_core::{
    Access, Error, ErrorKind, Node, NodeClass, Path, Reading, Result, StandardType, Value, excerpt,
};
use spokewise_payload::fields::{self, Origin};

use super::mirror::{Entry, Mirror};
use super::model::{self, TYPES, add_parent_reference, part};
use super::policy::everyone_reads;

/// What a path leads to: a resource, one of its variables, and fields of that variable's value.
pub struct Location<'a> {
    pub resource: Path,
    pub variable: Option<&'a str>,
    pub fields: &'a [String],
}

pub fn not_found(path: &Path) -> Error {
    ErrorKind::NotFound
        .because(format!("the CSE has no {} that this session exposes", excerpt(&path.to_string())))
}

pub fn field(whole: Reading, names: &[String]) -> Option<Reading> {
    field_with_origin(whole, names).map(|(reading, _)| reading)
}

/// Like [`field`], and says which device a SenML record is from.
pub fn field_with_origin(whole: Reading, names: &[String]) -> Option<(Reading, Option<Origin>)> {
    if names.is_empty() {
        return Some((whole, None));
    }
    // SenML's relative times count from when the instance was made.
    let server_time = whole.server_time;
    let whole = Reading { server_time: whole.source_time.or(server_time), ..whole };
    let (member, origin) = fields::select_with_origin(&whole, &Path::default(), names)?;
    let source_time = member.source_time.or(whole.source_time);
    Some((Reading { source_time, server_time, ..member }, origin))
}

impl Mirror {
    pub fn locate<'a>(&self, path: &'a Path) -> Location<'a> {
        let segments = path.segments();
        let depth = (1..=segments.len())
            .rev()
            .find(|depth| self.entries.contains_key(&Path::new(&segments[..*depth])))
            .unwrap_or(0);
        Location {
            resource: Path::new(&segments[..depth]),
            variable: segments.get(depth).map(String::as_str),
            fields: segments.get(depth + 1..).unwrap_or_default(),
        }
    }

    pub fn node(&self, path: &Path, originator: &str) -> Result<Node> {
        if let [first, rest @ ..] = path.segments()
            && first == TYPES
        {
            let node = model::type_node(rest).ok_or_else(|| not_found(path))?;
            return Ok(Node { permissions: Some(everyone_reads()), ..node });
        }
        let Location { resource, variable, fields } = self.locate(path);
        let entry = self.entries.get(&resource);
        let mut node = outline(&resource, entry);
        if let Some(name) = variable {
            let mut child = entry
                .and_then(|entry| variable_node(&resource, entry, name))
                .ok_or_else(|| not_found(path))?;
            child.variable.iter_mut().for_each(|variable| {
                variable.access.write &= self.may_write(&resource, originator)
            });
            add_parent_reference(&mut child, &node);
            node = with_fields(
                child,
                self.value(&resource, name).ok_or_else(|| not_found(path))?,
                fields,
            )
            .ok_or_else(|| not_found(path))?;
        } else {
            let variables = entry.into_iter().flat_map(|entry| {
                Self::variables(entry)
                    .into_iter()
                    .filter_map(|(name, _)| variable_node(&resource, entry, &name))
            });
            let parts = variables
                .chain(self.children(&resource).map(|(path, child)| outline(path, Some(child))));
            let parts: Vec<_> = parts
                .map(|child| if entry.is_some() { part(&child) } else { child.as_child() })
                .collect();
            node.references = parts;
            match resource
                .split_last()
                .map(|(above, _)| (outline(&above, self.entries.get(&above)), above))
            {
                Some((root, above)) if above == Path::default() => node.add_parent(&root),
                Some((parent, _)) => add_parent_reference(&mut node, &parent),
                None => {}
            }
        }
        Ok(Node { permissions: Some(self.grants(&resource, false)), ..node })
    }
}

fn outline(path: &Path, entry: Option<&Entry>) -> Node {
    let type_definition = entry.and_then(|entry| entry.kind).and_then(model::object_type);
    let mut node = Node::new(path.clone(), NodeClass::Object);
    node.type_definition = type_definition.or(Some(StandardType::FolderType.into()));
    node.display_name =
        entry.and_then(|entry| entry.resource.text("rn")).map_or(node.display_name, str::to_owned);
    node
}

fn variable_node(resource: &Path, entry: &Entry, name: &str) -> Option<Node> {
    match entry.members().find(|member| member.name == name) {
        Some(member) => Some(member.node(resource.join(name))),
        None => entry
            .custom()
            .into_iter()
            .find(|(custom, _)| custom == name)
            .map(|(_, reading)| value_node(resource.join(name), &reading, true)),
    }
}

fn value_node(path: Path, reading: &Reading, write: bool) -> Node {
    let mut node =
        Node::variable(path, &reading.value, Access { read: true, write, history: false });
    if let Some(variable) = &mut node.variable {
        (variable.unit, variable.heeds_max_age) = (reading.unit.as_deref().cloned(), true);
    }
    node
}

/// Descends from a variable into the fields of its value.
fn with_fields(mut node: Node, mut value: Reading, names: &[String]) -> Option<Node> {
    for name in names {
        value = field(value, std::slice::from_ref(name))?;
        let mut child = value_node(node.path.join(name), &value, false);
        add_parent_reference(&mut child, &node);
        node = child;
    }
    if matches!(value.value, Value::Array(_)) {
        return Some(node);
    }
    let members = fields::members(&value).into_iter().filter(|(name, _)| !name.is_empty());
    let parts: Vec<_> = members
        .map(|(name, member)| part(&value_node(node.path.join(name), &member, false)))
        .collect();
    node.references.extend(parts);
    Some(node)
}
