//! Interfaces from nodes that are themselves the mapping of DTDL.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use serde_json::Value as Json;
use spokewise_core::{Node, NodeClass, Result};

use super::names::{Names, clipped, plain};
use super::{Generated, Generator};
use crate::language::is_dtmi;
use crate::mapping::INTERFACE_TYPE;

impl Generator {
    pub(super) async fn reverse(mut self, listed: Vec<Arc<Node>>) -> Result<Generated> {
        let mut open: VecDeque<_> =
            listed.into_iter().filter(|own| own.class == NodeClass::Object).collect();
        let (mut seen, mut made) = (HashSet::new(), HashSet::new());
        while let Some(node) = open.pop_front() {
            if !seen.insert(node.path.clone()) {
                continue;
            }
            open.extend(
                self.children(&node)
                    .await?
                    .into_iter()
                    .filter(|own| own.class == NodeClass::Object),
            );
            let dtmi = self.model_id(&node).await?;
            if node.type_definition.as_ref().is_some_and(|own| own.name == INTERFACE_TYPE)
                && made.insert(dtmi.clone())
            {
                let interface = self.mapped_interface(&dtmi, &node).await?;
                self.made.models.push(interface);
            }
        }
        self.warn("all schemas", "a Map comes back as an Array of entries, an Enum of strings as one of integers, and a date, time, duration or decimal as a string");
        Ok(self.made)
    }

    async fn beneath(&mut self, node: &Arc<Node>, way: &[&str]) -> Result<Option<Arc<Node>>> {
        let mut own = Some(node.clone());
        for name in way {
            let Some(path) =
                own.and_then(|own| own.children().find(|child| child.name == *name)?.path.clone())
            else {
                return Ok(None);
            };
            own = self.node(&path).await?;
        }
        Ok(own)
    }

    async fn all_in(&mut self, node: &Arc<Node>, way: &[&str]) -> Result<Vec<Arc<Node>>> {
        let folder = self.beneath(node, way).await?.unwrap_or_default();
        self.children(&folder).await
    }

    async fn fixed(&mut self, node: &Arc<Node>, name: &str) -> Result<Option<String>> {
        let found = self.beneath(node, &[name]).await?;
        Ok(found.and_then(|own| Some(own.variable.as_ref()?.fixed.as_ref()?.as_str()?.to_owned())))
    }

    async fn model_id(&mut self, node: &Arc<Node>) -> Result<String> {
        let stated = self.fixed(node, "ModelId").await?.filter(|own| is_dtmi(own, self.version));
        Ok(stated.unwrap_or_else(|| format!("dtmi:model:{};1", plain(&node.name))))
    }

    async fn mapped_interface(&mut self, dtmi: &str, node: &Arc<Node>) -> Result<Json> {
        let (mut contents, mut names) = (Vec::new(), Names::default());
        for folder in ["Properties", "Telemetries", "Commands", "Relationships", "Components"] {
            for member in self.all_in(node, &["Contents", folder]).await? {
                contents.extend(
                    Box::pin(self.mapped_content(dtmi, folder, &names.take(&member.name), &member))
                        .await?,
                );
            }
        }
        let mut interface = self.interface(dtmi, contents);
        self.describe(dtmi, &mut interface, node);
        self.fixed(node, "Comment")
            .await?
            .iter()
            .for_each(|own| interface["comment"] = clipped(own));
        let mut bases = Vec::new();
        for base in self.all_in(node, &["Extends"]).await? {
            bases.push(self.model_id(&base).await?);
        }
        if !bases.is_empty() {
            interface["extends"] = bases.into();
        }
        Ok(interface)
    }

    async fn mapped_content(
        &mut self,
        dtmi: &str,
        folder: &str,
        name: &str,
        node: &Arc<Node>,
    ) -> Result<Option<Json>> {
        let subject = format!("{dtmi} {name}");
        let way: &[&str] = match folder {
            "Telemetries" => &["Value"],
            "Commands" => &["Command"],
            "Components" => &["ComponentSchema"],
            _ => &[],
        };
        let Some(inner) = self.beneath(node, way).await? else {
            self.warn(subject, format_args!("it is left out, since it has no {}", way.concat()));
            return Ok(None);
        };
        let mut element = match (&inner.variable, &inner.method) {
            (Some(variable), _) => {
                let variable = spokewise_core::Variable { unit: None, ..variable.clone() };
                self.property(&subject, name, node, &variable, self.depth()).await?
            }
            (_, Some(method)) => self.command(&subject, name, node, method).await?,
            _ => self.element(&subject, folder.trim_end_matches('s'), name, node),
        };
        match folder {
            "Components" => element["schema"] = self.model_id(&inner).await?.into(),
            "Telemetries" => {
                element["@type"] = "Telemetry".into();
                element.as_object_mut().map(|own| own.shift_remove("writable"));
            }
            "Relationships" => {
                let (mut properties, mut names) = (Vec::new(), Names::default());
                for own in self.all_in(node, &["Properties"]).await? {
                    properties.extend(
                        Box::pin(self.mapped_content(
                            &subject,
                            "Properties",
                            &names.take(&own.name),
                            &own,
                        ))
                        .await?,
                    );
                }
                if !properties.is_empty() {
                    element["properties"] = properties.into();
                }
                for (own, member) in [
                    ("MinMultiplicity", "minMultiplicity"),
                    ("MaxMultiplicity", "maxMultiplicity"),
                    ("Writable", "writable"),
                ] {
                    let given = self.fixed(node, own).await?.and_then(|text| text.parse().ok());
                    given.into_iter().for_each(|own: Json| element[member] = own);
                }
                self.fixed(node, "Target")
                    .await?
                    .into_iter()
                    .for_each(|own| element["target"] = own.into());
            }
            _ => {}
        }
        if let Some((semantic_type, unit)) =
            self.fixed(node, "SemanticType").await?.zip(self.fixed(node, "Unit").await?)
        {
            (element["@type"], element["unit"]) =
                (serde_json::json!([element["@type"], semantic_type]), unit.into());
        }
        self.fixed(node, "Comment").await?.iter().for_each(|own| element["comment"] = clipped(own));
        Ok(Some(element))
    }
}
