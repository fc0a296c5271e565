//! A twin for each object of a live provider, with a model that is named after its contents.
//!
//! Azure never changes a model, so an object that changes shape gets a new one.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use serde_json::json;
use spokewise_core::StandardType::{HasModellingRule, HasTypeDefinition};
use spokewise_core::{
    Body, ErrorKind, Named, Node, NodeClass, Path, Query, Rank, Result, Scalar, Value, Variable,
};
use spokewise_payload::convert::natural_scalar;
use spokewise_payload::fields;

use super::names::{Names, valid_name};
use super::{Generated, Generator};
use crate::digest::digest;
use crate::graph::Link;

const CONTAINS: &str = "contains";
const MAX_VALUES: usize = 20_000;
/// This keeps a twin within Azure's limit on the size of a request.
const MAX_MEMBERS_PER_TWIN: usize = 150;

#[derive(Debug, Clone, PartialEq)]
pub struct PlannedTwin {
    pub id: String,
    pub model: String,
    pub values: Vec<PlannedValue>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct PlannedValue {
    pub name: String,
    pub path: Path,
    pub query: Query,
    /// The Properties for its status, and for the outcome of the last write.
    pub status: Option<String>,
    pub outcome: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct PlannedLink {
    pub source: String,
    pub id: String,
    pub name: String,
    pub target: String,
}

struct Object {
    node: Arc<Node>,
    members: Vec<(Arc<Node>, Query)>,
    contained: Vec<Path>,
}

/// A twin's id: the prefix, a colon, and the segments joined by dots. Any other character becomes
/// `_` and its hexadecimal code.
fn twin_id(prefix: &str, path: &Path) -> String {
    let letter = |byte: u8| {
        if byte.is_ascii_alphanumeric() || byte == b'-' {
            char::from(byte).to_string()
        } else {
            format!("_{byte:02X}")
        }
    };
    let segments: Vec<String> =
        path.segments().iter().map(|segment| segment.bytes().map(letter).collect()).collect();
    let id = if segments.is_empty() {
        prefix.to_owned()
    } else {
        format!("{prefix}:{}", segments.join("."))
    };
    if id.len() > 120 { format!("{}:{}", &id[..95], digest(&id)) } else { id }
}

impl Generator {
    /// Generates from the nodes at and under these paths. A variable that is named directly goes
    /// into the twin whose id is `prefix`. With `for_azure` there are no Commands, and each value
    /// gets Properties for its quality.
    pub async fn of_instances(
        mut self,
        paths: &[(Path, Query)],
        prefix: &str,
        for_azure: bool,
    ) -> Result<Generated> {
        let top = Arc::new(Node::new(Path::default(), NodeClass::Object));
        let mut objects = BTreeMap::from([(
            Path::default(),
            Object { node: top, members: Vec::new(), contained: Vec::new() },
        )]);
        let (mut open, mut seen, mut values) = (VecDeque::new(), HashSet::new(), 0);
        for (path, query) in paths {
            let node = self.node(path).await?;
            self.output.is_partial |= node.is_none();
            open.extend(node.map(|node| (Path::default(), node, query.clone())));
        }
        while let Some((holder, node, query)) = open.pop_front() {
            let is_object = node.variable.is_none() && node.method.is_none();
            let is_new = seen.insert((node.path.clone(), (!is_object).then(|| holder.clone())));
            let Some(above) = objects.get_mut(&holder) else { continue };
            if !is_object {
                above.members.extend(is_new.then_some((node, query)));
                values += 1;
            } else {
                above.contained.extend((node.path != holder).then(|| node.path.clone()));
                if is_new {
                    open.extend(
                        self.children(&node)
                            .await?
                            .into_iter()
                            .map(|child| (node.path.clone(), child, query.clone())),
                    );
                    objects.entry(node.path.clone()).or_insert(Object {
                        node,
                        members: Vec::new(),
                        contained: Vec::new(),
                    });
                }
            }
            if values + objects.len() > MAX_VALUES {
                return Err(ErrorKind::TooLarge.because(format!(
                    "more than {MAX_VALUES} nodes cannot be made twins of at once"
                )));
            }
        }
        let ids: HashMap<_, _> =
            objects.keys().map(|path| (path.clone(), twin_id(prefix, path))).collect();
        for (path, object) in &objects {
            self.plan_object(&ids[path], object, &ids, for_azure).await?;
        }
        Ok(self.output)
    }

    async fn plan_object(
        &mut self,
        id: &str,
        object: &Object,
        ids: &HashMap<Path, String>,
        for_azure: bool,
    ) -> Result<()> {
        let mut links: Vec<_> = object
            .contained
            .iter()
            .map(|child| (CONTAINS.to_owned(), ids[child].clone()))
            .collect();
        for reference in object.node.references.iter().filter(|reference| {
            reference.forward
                && !reference.hierarchical
                && !matches!(
                    reference.kind.standard_type(),
                    Some(HasModellingRule | HasTypeDefinition)
                )
        }) {
            match reference.path.as_ref().and_then(|path| ids.get(path)) {
                Some(target) => links.push((valid_name(&reference.kind.name), target.clone())),
                None => self.warn(
                    &object.node.path,
                    format_args!(
                        "the reference {} to {} is not expressed",
                        reference.kind.name, reference.name
                    ),
                ),
            }
        }
        let mut parts: Vec<_> = object.members.chunks(MAX_MEMBERS_PER_TWIN).collect();
        parts.resize(parts.len().max(1), &[]);
        let part_id =
            |index| if index == 0 { id.to_owned() } else { format!("{id}:_{}", index + 1) };
        links.extend((1..parts.len()).map(|index| (CONTAINS.to_owned(), part_id(index))));
        links.sort();
        links.dedup();
        let kinds: std::collections::BTreeSet<_> =
            links.iter().map(|(name, _)| name.clone()).collect();
        for (index, members) in parts.into_iter().enumerate() {
            let kinds = kinds.iter().filter(|_| index == 0);
            let mut names = Names(kinds.clone().cloned().collect());
            let mut contents: Vec<_> =
                kinds.map(|name| json!({"@type": "Relationship", "name": name})).collect();
            let (taken, mut values): (Vec<_>, _) =
                (members.iter().map(|(node, _)| names.take(&node.name)).collect(), Vec::new());
            for (name, (node, query)) in taken.into_iter().zip(members) {
                let subject = node.path.to_string();
                self.warn_of_children(&subject, node);
                let Some(variable) = &node.variable else {
                    match &node.method {
                        Some(method) if !for_azure => {
                            contents.push(self.command(&subject, &name, node, method).await?)
                        }
                        _ => self.warn(subject, "Azure Digital Twins has no Commands"),
                    }
                    continue;
                };
                let variable = self.with_actual_type(variable).await?;
                let property =
                    self.property(&subject, &name, node, &variable, self.depth()).await?;
                let wanted =
                    [("status", for_azure), ("write", for_azure && property["writable"] == true)];
                let [status, outcome] = wanted.map(|(suffix, is_wanted)| {
                    is_wanted.then(|| names.take(&format!("{name}_{suffix}")))
                });
                contents.push(property);
                contents.extend(
                    status.iter().chain(&outcome).map(
                        |extra| json!({"@type": "Property", "name": extra, "schema": "string"}),
                    ),
                );
                values.push(PlannedValue {
                    name,
                    path: variable.value_path,
                    query: query.clone(),
                    status,
                    outcome,
                });
            }
            let kind = object
                .node
                .type_definition
                .as_ref()
                .filter(|definition| definition.standard.is_none())
                .map_or("Object".to_owned(), |definition| valid_name(&definition.name));
            let model =
                format!("dtmi:spokewise:{kind}:n{};1", digest(&json!(contents).to_string()));
            if self.output.models.iter().all(|known| known["@id"] != model) {
                let mut interface = self.interface(&model, contents);
                interface["displayName"] = kind.into();
                self.output.models.push(interface);
            }
            self.output.twins.push(PlannedTwin { id: part_id(index), model, values });
        }
        let link = |(name, target): (String, String)| PlannedLink {
            source: id.to_owned(),
            id: Link::derived_id(&name, &target),
            name,
            target,
        };
        self.output.links.extend(links.into_iter().map(link));
        Ok(())
    }

    /// Fills in an open type or rank from the present value. Any number becomes a double.
    async fn with_actual_type(&mut self, variable: &Variable) -> Result<Variable> {
        if variable.data_type.standard != Named::any().standard && variable.rank >= Rank::SCALAR {
            return Ok(variable.clone());
        }
        let value = match self
            .provider
            .call(self.request(&variable.value_path, Query::default()))
            .await
            .map(|response| response.body)
        {
            Err(error) if error.kind.is_outage() => return Err(error),
            Ok(Some(Body::Reading(reading))) => reading.value,
            Ok(Some(Body::Opaque(payload))) => fields::reading(payload).value,
            _ => Value::Null,
        };
        self.output.is_partial |= value == Value::Null;
        let (first, rank) = if let Value::Array(all) = &value {
            (all.first(), Rank::ONE_DIMENSION)
        } else {
            (Some(&value), Rank::SCALAR)
        };
        let is_number =
            |scalar: Scalar| (Scalar::SByte as u8..=Scalar::Double as u8).contains(&(scalar as u8));
        let data_type = match first
            .and_then(natural_scalar)
            .filter(|_| variable.data_type.standard == Named::any().standard)
        {
            Some(scalar) => Named::scalar(if is_number(scalar) { Scalar::Double } else { scalar }),
            None => variable.data_type.clone(),
        };
        Ok(Variable { data_type, rank, ..variable.clone() })
    }
}

impl Generated {
    /// In the form of a provider's settings, with the warnings beside them.
    pub fn document(&self) -> serde_json::Value {
        let twins: Vec<_> = self
            .twins
            .iter()
            .map(|twin| json!({"$dtId": twin.id, "$metadata": {"$model": twin.model}}))
            .collect();
        let link = |link: &PlannedLink| json!({"$relationshipId": link.id, "$sourceId": link.source, "$relationshipName": link.name, "$targetId": link.target});
        json!({"models": self.models, "twins": twins, "relationships": self.links.iter().map(link).collect::<Vec<_>>(), "warnings": self.warnings})
    }
}
