//! Resources, their variables and the fields of their content, as nodes.

use spokewise_core::{
    Access, Error, ErrorKind, Named, Node, NodeClass, Path, Reading, Result, excerpt,
};
use spokewise_payload::fields;

use super::mirror::{Entry, Mirror};
use super::model::{self, TYPES, adopt, part};
use super::policy::everyone_reads;

/// What a path leads to: a resource, one of its variables, and fields of that variable's value.
pub struct Place<'a> {
    pub resource: Path,
    pub variable: Option<&'a str>,
    pub fields: &'a [String],
}

pub fn absent(path: &Path) -> Error {
    ErrorKind::NotFound
        .because(format!("the CSE has no {} that this session exposes", excerpt(&path.to_string())))
}

pub fn field(whole: Reading, names: &[String]) -> Option<Reading> {
    names.iter().try_fold(whole, |above, name| {
        let (_, own) = fields::members(&above).into_iter().find(|(own, _)| own == name)?;
        Some(Reading { source_time: own.source_time.or(above.source_time), ..own })
    })
}

impl Mirror {
    pub fn place<'a>(&self, path: &'a Path) -> Place<'a> {
        let segments = path.segments();
        let depth = (1..=segments.len())
            .rev()
            .find(|depth| self.entries.contains_key(&Path::new(&segments[..*depth])))
            .unwrap_or(0);
        Place {
            resource: Path::new(&segments[..depth]),
            variable: segments.get(depth).map(String::as_str),
            fields: segments.get(depth + 1..).unwrap_or_default(),
        }
    }

    pub fn node(&self, path: &Path, originator: &str) -> Result<Node> {
        if let [first, rest @ ..] = path.segments()
            && first == TYPES
        {
            let node = model::type_node(rest).ok_or_else(|| absent(path))?;
            return Ok(Node { permissions: Some(everyone_reads()), ..node });
        }
        let Place { resource, variable, fields } = self.place(path);
        let entry = self.entries.get(&resource);
        let mut node = outline(&resource, entry);
        if let Some(name) = variable {
            let mut own = entry
                .and_then(|entry| variable_node(&resource, entry, name))
                .ok_or_else(|| absent(path))?;
            own.variable
                .iter_mut()
                .for_each(|own| own.access.write &= self.may_write(&resource, originator));
            adopt(&mut own, &node);
            node =
                with_fields(own, self.value(&resource, name).ok_or_else(|| absent(path))?, fields)
                    .ok_or_else(|| absent(path))?;
        } else {
            let variables = entry.into_iter().flat_map(|entry| {
                Self::variables(entry)
                    .into_iter()
                    .filter_map(|(name, _)| variable_node(&resource, entry, &name))
            });
            let parts = variables
                .chain(self.children(&resource).map(|(path, child)| outline(path, Some(child))));
            let parts: Vec<_> = parts
                .map(|own| if entry.is_some() { part(&own) } else { own.as_child() })
                .collect();
            node.references = parts;
            match resource
                .split_last()
                .map(|(above, _)| (outline(&above, self.entries.get(&above)), above))
            {
                Some((root, above)) if above == Path::default() => node.add_parent(&root),
                Some((parent, _)) => adopt(&mut node, &parent),
                None => {}
            }
        }
        Ok(Node { permissions: Some(self.grants(&resource, false)), ..node })
    }
}

fn outline(path: &Path, entry: Option<&Entry>) -> Node {
    let type_definition = entry.and_then(|own| own.kind).and_then(model::object_type);
    let mut node = Node::new(path.clone(), NodeClass::Object);
    node.type_definition = type_definition.or(Some(Named::standard("FolderType", 61)));
    node.display_name =
        entry.and_then(|own| own.resource.text("rn")).map_or(node.display_name, str::to_owned);
    node
}

fn variable_node(resource: &Path, entry: &Entry, name: &str) -> Option<Node> {
    match entry.members().find(|member| member.name == name) {
        Some(member) => Some(member.node(resource.join(name))),
        None => entry
            .custom()
            .into_iter()
            .find(|(own, _)| own == name)
            .map(|(_, own)| value_node(resource.join(name), &own, true)),
    }
}

fn value_node(path: Path, own: &Reading, write: bool) -> Node {
    let mut node = Node::variable(path, &own.value, Access { read: true, write, history: false });
    if let Some(variable) = &mut node.variable {
        (variable.unit, variable.heeds_max_age) = (own.unit.as_deref().cloned(), true);
    }
    node
}

/// Descends from a variable into the fields of its value.
fn with_fields(mut node: Node, mut value: Reading, names: &[String]) -> Option<Node> {
    for name in names {
        value = field(value, std::slice::from_ref(name))?;
        let mut own = value_node(node.path.join(name), &value, false);
        adopt(&mut own, &node);
        node = own;
    }
    let members = fields::members(&value).into_iter().filter(|(name, _)| !name.is_empty());
    let parts: Vec<_> =
        members.map(|(name, own)| part(&value_node(node.path.join(name), &own, false))).collect();
    node.references.extend(parts);
    Some(node)
}
