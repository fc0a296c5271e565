//! Recovers Interfaces from nodes that were themselves mapped from DTDL.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use serde_json::Value as Json;
use spokewise_core::{Node, NodeClass, Result};

use super::names::{Names, clipped, valid_name};
use super::{Generated, Generator};
use crate::language::is_dtmi;
use crate::mapping::INTERFACE_TYPE;

impl Generator {
    pub(super) async fn reverse(mut self, listed: Vec<Arc<Node>>) -> Result<Generated> {
        let mut open: VecDeque<_> =
            listed.into_iter().filter(|node| node.class == NodeClass::Object).collect();
        let (mut seen, mut generated) = (HashSet::new(), HashSet::new());
        while let Some(node) = open.pop_front() {
            if !seen.insert(node.path.clone()) {
                continue;
            }
            open.extend(
                self.children(&node)
                    .await?
                    .into_iter()
                    .filter(|child| child.class == NodeClass::Object),
            );
            let dtmi = self.model_id(&node).await?;
            if node
                .type_definition
                .as_ref()
                .is_some_and(|definition| definition.name == INTERFACE_TYPE)
                && generated.insert(dtmi.clone())
            {
                let interface = self.mapped_interface(&dtmi, &node).await?;
                self.output.models.push(interface);
            }
        }
        self.warn("all schemas", "a Map comes back as an Array of entries, an Enum of strings as one of integers, and a date, time, duration or decimal as a string");
        Ok(self.output)
    }

    async fn descendant(&mut self, node: &Arc<Node>, route: &[&str]) -> Result<Option<Arc<Node>>> {
        let mut current = Some(node.clone());
        for name in route {
            let Some(path) = current.and_then(|parent| {
                parent.children().find(|child| child.name == *name)?.path.clone()
            }) else {
                return Ok(None);
            };
            current = self.node(&path).await?;
        }
        Ok(current)
    }

    async fn children_at(&mut self, node: &Arc<Node>, route: &[&str]) -> Result<Vec<Arc<Node>>> {
        let folder = self.descendant(node, route).await?.unwrap_or_default();
        self.children(&folder).await
    }

    async fn fixed(&mut self, node: &Arc<Node>, name: &str) -> Result<Option<String>> {
        let found = self.descendant(node, &[name]).await?;
        Ok(found
            .and_then(|child| Some(child.variable.as_ref()?.fixed.as_ref()?.as_str()?.to_owned())))
    }

    async fn model_id(&mut self, node: &Arc<Node>) -> Result<String> {
        let stated = self.fixed(node, "ModelId").await?.filter(|dtmi| is_dtmi(dtmi, self.version));
        Ok(stated.unwrap_or_else(|| format!("dtmi:model:{};1", valid_name(&node.name))))
    }

    async fn mapped_interface(&mut self, dtmi: &str, node: &Arc<Node>) -> Result<Json> {
        let (mut contents, mut names) = (Vec::new(), Names::default());
        for folder in ["Properties", "Telemetries", "Commands", "Relationships", "Components"] {
            for member in self.children_at(node, &["Contents", folder]).await? {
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
            .for_each(|text| interface["comment"] = clipped(text));
        let mut bases = Vec::new();
        for base in self.children_at(node, &["Extends"]).await? {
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
        let route: &[&str] = match folder {
            "Telemetries" => &["Value"],
            "Commands" => &["Command"],
            "Components" => &["ComponentSchema"],
            _ => &[],
        };
        let Some(inner) = self.descendant(node, route).await? else {
            self.warn(subject, format_args!("it is left out, since it has no {}", route.concat()));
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
                element.as_object_mut().map(|members| members.shift_remove("writable"));
            }
            "Relationships" => {
                let (mut properties, mut names) = (Vec::new(), Names::default());
                for property in self.children_at(node, &["Properties"]).await? {
                    properties.extend(
                        Box::pin(self.mapped_content(
                            &subject,
                            "Properties",
                            &names.take(&property.name),
                            &property,
                        ))
                        .await?,
                    );
                }
                if !properties.is_empty() {
                    element["properties"] = properties.into();
                }
                for (child, member) in [
                    ("MinMultiplicity", "minMultiplicity"),
                    ("MaxMultiplicity", "maxMultiplicity"),
                    ("Writable", "writable"),
                ] {
                    let given = self.fixed(node, child).await?.and_then(|text| text.parse().ok());
                    given.into_iter().for_each(|value: Json| element[member] = value);
                }
                self.fixed(node, "Target")
                    .await?
                    .into_iter()
                    .for_each(|target| element["target"] = target.into());
            }
            _ => {}
        }
        if let Some((semantic_type, unit)) =
            self.fixed(node, "SemanticType").await?.zip(self.fixed(node, "Unit").await?)
        {
            (element["@type"], element["unit"]) =
                (serde_json::json!([element["@type"], semantic_type]), unit.into());
        }
        self.fixed(node, "Comment")
            .await?
            .iter()
            .for_each(|text| element["comment"] = clipped(text));
        Ok(Some(element))
    }
}
