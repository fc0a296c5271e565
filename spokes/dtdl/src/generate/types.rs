//! An Interface for each object type of an information model.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use serde_json::{Value as Json, json};
use spokewise_core::{Node, NodeClass, Path, Result};

use super::names::{Names, digest, plain, stem};
use super::{Generated, Generator};
use crate::mapping::INTERFACE_TYPE;

const LONGEST_LINEAGE: usize = 10;
const LONGEST_STEM: usize = 116;
const HAS_INTERFACE: Option<u32> = Some(17603);
/// BaseObjectType, FolderType and BaseInterfaceType, which have no members to lose.
const BARE_TYPES: [u32; 3] = [58, 61, 17602];

#[derive(Default)]
struct Work {
    dtmis: HashMap<Path, String>,
    taken: HashSet<String>,
    open: VecDeque<Arc<Node>>,
    outlines: HashMap<Path, Arc<Outline>>,
}

/// What a type or an object adds to the type that it is based on.
#[derive(Default)]
struct Outline {
    base: Option<Arc<Node>>,
    ancestors: usize,
    own: Vec<(String, Arc<Node>)>,
    /// The browse names of the members, and their names in DTDL, with the inherited ones.
    declared: HashSet<String>,
    names: Names,
}

impl Work {
    /// The DTMI that a node's Interface has or will have.
    fn dtmi(&mut self, node: &Arc<Node>, holder: Option<&str>) -> String {
        if let Some(known) = self.dtmis.get(&node.path) {
            return known.clone();
        }
        let above = holder.map_or_else(
            || stem(node.namespace.as_deref().unwrap_or("model")),
            |own| own.trim_end_matches(";1").to_owned(),
        );
        let mut wanted = format!("{above}:{}", plain(&node.name));
        if wanted.len() > LONGEST_STEM {
            wanted = format!(
                "{}:n{}",
                wanted[..LONGEST_STEM - 26].trim_end_matches([':', '_']),
                digest(&wanted)
            );
        }
        let mut numbered = std::iter::once(format!("{wanted};1"))
            .chain((2..).map(|number| format!("{wanted}_{number};1")));
        let dtmi = numbered.find(|own| self.taken.insert(own.clone())).unwrap_or_default();
        self.dtmis.insert(node.path.clone(), dtmi.clone());
        self.open.push_back(node.clone());
        dtmi
    }
}

impl Generator {
    /// From the object types and the objects that the provider's root lists.
    pub async fn of_types(mut self) -> Result<Generated> {
        let (mut work, mut listed) = (Work::default(), Vec::new());
        let root = self.node(&Path::default()).await?.unwrap_or_default();
        for path in root.children().filter_map(|own| own.path.as_ref()) {
            listed.extend(self.node(path).await?);
        }
        if listed.iter().any(|own| own.name == INTERFACE_TYPE) {
            return self.reverse(listed).await;
        }
        listed.iter().for_each(|own| drop(work.dtmi(own, None)));
        while let Some(node) = work.open.pop_front() {
            let interface = self.interface_of(&mut work, &node).await?;
            self.made.models.push(interface);
        }
        Ok(self.made)
    }

    /// `climbed` counts the subtypes that wait for this one, so that a circle of them ends.
    async fn outline(
        &mut self,
        work: &mut Work,
        node: &Node,
        climbed: usize,
    ) -> Result<Arc<Outline>> {
        if let Some(known) = work.outlines.get(&node.path) {
            return Ok(known.clone());
        }
        let above = match node.class {
            NodeClass::Object => {
                node.type_definition.clone().map(|own| (own.standard, Some(own.path), own.name))
            }
            _ => node.supertype().map(|own| (own.standard, own.path.clone(), own.name.clone())),
        };
        let mut outline = Outline::default();
        match above {
            Some((Some(number), _, name)) if !BARE_TYPES.contains(&number) => self.warn(
                &node.name,
                format_args!("what it inherits from the standard's {name} is not expressed"),
            ),
            Some((None, Some(path), _)) if climbed < 8 * LONGEST_LINEAGE => {
                outline.base = self.node(&path).await?
            }
            _ => {}
        }
        let (mut members, mut inherited) = (self.children(node).await?, Vec::new());
        if let Some(base) = outline.base.clone() {
            let theirs = Box::pin(self.outline(work, &base, climbed + 1)).await?;
            (outline.declared, outline.names, outline.ancestors) =
                (theirs.declared.clone(), theirs.names.clone(), theirs.ancestors + 1);
            if outline.ancestors > LONGEST_LINEAGE {
                self.warn(&node.name, format_args!("DTDL inherits at most {LONGEST_LINEAGE} levels deep, so what it has of {} is not expressed", base.name));
                outline = Outline::default();
            }
        }
        // DTDL cannot declare a member twice, so an interface's members are copied, not inherited.
        for path in node
            .references
            .iter()
            .filter(|own| own.forward && own.kind.standard == HAS_INTERFACE)
            .filter_map(|own| own.path.as_ref())
        {
            let Some(interface) = self.node(path).await? else { continue };
            inherited.extend(self.children(&interface).await?);
        }
        let is_refined =
            |own: &&Arc<Node>| node.class.is_type() && outline.declared.contains(&own.name);
        let refined: Vec<_> =
            members.iter().filter(is_refined).map(|own| own.name.clone()).collect();
        if !refined.is_empty() {
            self.warn(
                &node.name,
                format_args!("DTDL cannot declare again what is inherited: {}", refined.join(", ")),
            );
        }
        members.append(&mut inherited);
        for member in members.into_iter().filter(|own| outline.declared.insert(own.name.clone())) {
            outline.own.push((outline.names.take(&member.name), member));
        }
        Ok(work.outlines.entry(node.path.clone()).or_insert(Arc::new(outline)).clone())
    }

    async fn interface_of(&mut self, work: &mut Work, node: &Arc<Node>) -> Result<Json> {
        let (dtmi, outline) = (work.dtmi(node, None), self.outline(work, node, 0).await?);
        let mut contents = Vec::new();
        for (name, member) in &outline.own {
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
                    self.outline(work, member, 0).await?,
                );
                match &inner.base {
                    _ if !inner.own.is_empty() => {
                        relationship["target"] = work.dtmi(member, Some(&dtmi)).into()
                    }
                    Some(base) => relationship["target"] = work.dtmi(base, None).into(),
                    None => {}
                }
                if !is_placeholder {
                    relationship["maxMultiplicity"] = 1.into();
                }
                relationship
            });
        }
        for holder in outline.own.iter().map(|own| &own.1).chain([node]) {
            // The type definition, the modelling rule and the interfaces are accounted for.
            let is_lost = |own: &&spokewise_core::Reference| {
                own.forward
                    && !own.hierarchical
                    && !matches!(own.kind.standard, Some(37 | 40 | 17603))
            };
            for own in holder.references.iter().filter(is_lost) {
                self.warn(
                    &dtmi,
                    format_args!(
                        "the reference {} from {} to {} is not expressed",
                        own.kind.name, holder.name, own.name
                    ),
                );
            }
        }
        if node.class.is_type() && !outline.own.is_empty() {
            self.warn("all types", "whether a member is mandatory and whether a type is abstract are not expressed, nor are values");
        }
        let mut interface = self.interface(&dtmi, contents);
        self.describe(&dtmi, &mut interface, node);
        outline.base.iter().for_each(|base| interface["extends"] = work.dtmi(base, None).into());
        Ok(interface)
    }
}
