//! An Interface for each object type of an information model.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use serde_json::{Value as Json, json};
use spokewise_core::StandardType::{
    BaseObjectType, FolderType, HasInterface, HasModellingRule, HasTypeDefinition,
};
use spokewise_core::{Node, NodeClass, Path, Result};

use super::names::{Names, stem, valid_name};
use super::{Generated, Generator};
use crate::digest::digest;
use crate::mapping::INTERFACE_TYPE;

const MAX_INHERITANCE_DEPTH: usize = 10;
const MAX_STEM_LENGTH: usize = 116;
const BASE_INTERFACE_TYPE: u32 = 17602;
/// These standard types have no members that could be lost.
const BARE_TYPES: [u32; 3] = [BaseObjectType.number(), FolderType.number(), BASE_INTERFACE_TYPE];

#[derive(Default)]
struct TypeQueue {
    dtmis: HashMap<Path, String>,
    taken: HashSet<String>,
    open: VecDeque<Arc<Node>>,
    outlines: HashMap<Path, Arc<TypeOutline>>,
}

/// What a type or an object adds to the type that it is based on.
#[derive(Default)]
struct TypeOutline {
    base: Option<Arc<Node>>,
    ancestors: usize,
    added: Vec<(String, Arc<Node>)>,
    /// The browse names of all members, including inherited ones. `names` has their names in DTDL.
    declared: HashSet<String>,
    names: Names,
}

impl TypeQueue {
    /// The DTMI that a node's Interface has or will have.
    fn dtmi(&mut self, node: &Arc<Node>, holder: Option<&str>) -> String {
        if let Some(known) = self.dtmis.get(&node.path) {
            return known.clone();
        }
        let above = holder.map_or_else(
            || stem(node.namespace.as_deref().unwrap_or("model")),
            |holder| holder.trim_end_matches(";1").to_owned(),
        );
        let mut wanted = format!("{above}:{}", valid_name(&node.name));
        if wanted.len() > MAX_STEM_LENGTH {
            wanted = format!(
                "{}:n{}",
                wanted[..MAX_STEM_LENGTH - 26].trim_end_matches([':', '_']),
                digest(&wanted)
            );
        }
        let mut numbered = std::iter::once(format!("{wanted};1"))
            .chain((2..).map(|number| format!("{wanted}_{number};1")));
        let dtmi =
            numbered.find(|candidate| self.taken.insert(candidate.clone())).unwrap_or_default();
        self.dtmis.insert(node.path.clone(), dtmi.clone());
        self.open.push_back(node.clone());
        dtmi
    }
}

impl Generator {
    /// Generates from the object types and the objects that the provider's root lists.
    pub async fn of_types(mut self) -> Result<Generated> {
        let (mut queue, mut listed) = (TypeQueue::default(), Vec::new());
        let root = self.node(&Path::default()).await?.unwrap_or_default();
        for path in root.children().filter_map(|child| child.path.as_ref()) {
            listed.extend(self.node(path).await?);
        }
        if listed.iter().any(|node| node.name == INTERFACE_TYPE) {
            return self.reverse(listed).await;
        }
        listed.iter().for_each(|node| drop(queue.dtmi(node, None)));
        while let Some(node) = queue.open.pop_front() {
            let interface = self.interface_of(&mut queue, &node).await?;
            self.output.models.push(interface);
        }
        Ok(self.output)
    }

    /// `climbed` counts the subtypes that wait for this type, so that a loop of subtypes ends.
    async fn outline(
        &mut self,
        queue: &mut TypeQueue,
        node: &Node,
        climbed: usize,
    ) -> Result<Arc<TypeOutline>> {
        if let Some(known) = queue.outlines.get(&node.path) {
            return Ok(known.clone());
        }
        let above = match node.class {
            NodeClass::Object => node
                .type_definition
                .clone()
                .map(|named| (named.standard, Some(named.path), named.name)),
            _ => node.supertype().map(|base| (base.standard, base.path.clone(), base.name.clone())),
        };
        let mut outline = TypeOutline::default();
        match above {
            Some((Some(number), _, name)) if !BARE_TYPES.contains(&number) => self.warn(
                &node.name,
                format_args!("what it inherits from the standard's {name} is not expressed"),
            ),
            Some((None, Some(path), _)) if climbed < 8 * MAX_INHERITANCE_DEPTH => {
                outline.base = self.node(&path).await?
            }
            _ => {}
        }
        let (mut members, mut inherited) = (self.children(node).await?, Vec::new());
        if let Some(base) = outline.base.clone() {
            let base_outline = Box::pin(self.outline(queue, &base, climbed + 1)).await?;
            (outline.declared, outline.names, outline.ancestors) = (
                base_outline.declared.clone(),
                base_outline.names.clone(),
                base_outline.ancestors + 1,
            );
            if outline.ancestors > MAX_INHERITANCE_DEPTH {
                self.warn(&node.name, format_args!("DTDL inherits at most {MAX_INHERITANCE_DEPTH} levels deep, so what it has of {} is not expressed", base.name));
                outline = TypeOutline::default();
            }
        }
        // DTDL cannot declare a member twice, so an interface's members are copied, not inherited.
        for path in node
            .references
            .iter()
            .filter(|reference| reference.forward && reference.kind.is(HasInterface))
            .filter_map(|reference| reference.path.as_ref())
        {
            let Some(interface) = self.node(path).await? else { continue };
            inherited.extend(self.children(&interface).await?);
        }
        let is_refined =
            |member: &&Arc<Node>| node.class.is_type() && outline.declared.contains(&member.name);
        let refined: Vec<_> =
            members.iter().filter(is_refined).map(|member| member.name.clone()).collect();
        if !refined.is_empty() {
            self.warn(
                &node.name,
                format_args!("DTDL cannot declare again what is inherited: {}", refined.join(", ")),
            );
        }
        members.append(&mut inherited);
        for member in
            members.into_iter().filter(|member| outline.declared.insert(member.name.clone()))
        {
            outline.added.push((outline.names.take(&member.name), member));
        }
        Ok(queue.outlines.entry(node.path.clone()).or_insert(Arc::new(outline)).clone())
    }

    async fn interface_of(&mut self, queue: &mut TypeQueue, node: &Arc<Node>) -> Result<Json> {
        let (dtmi, outline) = (queue.dtmi(node, None), self.outline(queue, node, 0).await?);
        let mut contents = Vec::new();
        for (name, member) in &outline.added {
            let (subject, is_placeholder) =
                (format!("{dtmi} {name}"), member.name.starts_with('<'));
            contents.push(if let Some(variable) = &member.variable {
                self.warn_of_children(&subject, member);
                let mut property = self
                    .property(
                        &subject,
                        name,
                        member,
                        variable,
                        self.depth() - usize::from(is_placeholder),
                    )
                    .await?;
                if is_placeholder && property.get("unit").is_none() {
                    let (key, value) = (
                        json!({"name": "name", "schema": "string"}),
                        json!({"name": "value", "schema": property["schema"]}),
                    );
                    property["schema"] = json!({"@type": "Map", "mapKey": key, "mapValue": value});
                }
                property
            } else if let Some(method) = &member.method {
                self.warn_of_children(&subject, member);
                self.command(&subject, name, member, method).await?
            } else {
                let (mut relationship, inner) = (
                    self.element(&subject, "Relationship", name, member),
                    self.outline(queue, member, 0).await?,
                );
                match &inner.base {
                    _ if !inner.added.is_empty() => {
                        relationship["target"] = queue.dtmi(member, Some(&dtmi)).into()
                    }
                    Some(base) => relationship["target"] = queue.dtmi(base, None).into(),
                    None => {}
                }
                if !is_placeholder {
                    relationship["maxMultiplicity"] = 1.into();
                }
                relationship
            });
        }
        for holder in outline.added.iter().map(|(_, member)| member).chain([node]) {
            // The type definition, the modelling rule and the interfaces are handled elsewhere.
            let is_lost = |reference: &&spokewise_core::Reference| {
                reference.forward
                    && !reference.hierarchical
                    && !matches!(
                        reference.kind.standard_type(),
                        Some(HasModellingRule | HasTypeDefinition | HasInterface)
                    )
            };
            for reference in holder.references.iter().filter(is_lost) {
                self.warn(
                    &dtmi,
                    format_args!(
                        "the reference {} from {} to {} is not expressed",
                        reference.kind.name, holder.name, reference.name
                    ),
                );
            }
        }
        if node.class.is_type() && !outline.added.is_empty() {
            self.warn("all types", "whether a member is mandatory and whether a type is abstract are not expressed, nor are values");
        }
        let mut interface = self.interface(&dtmi, contents);
        self.describe(&dtmi, &mut interface, node);
        outline.base.iter().for_each(|base| interface["extends"] = queue.dtmi(base, None).into());
        Ok(interface)
    }
}
