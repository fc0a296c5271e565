//! Data types as schemas.

use serde_json::{Value as Json, json};
use spokewise_core::{Definition, Named, Rank, Result, StandardType};

use super::Generator;
use super::names::Names;
use crate::language::is_name;

const MAX_INHERITANCE_DEPTH: usize = 32;

impl Generator {
    /// How deeply schemas may nest.
    pub(super) fn depth(&self) -> usize {
        if self.version > 3 { 8 } else { 5 }
    }

    /// The schema for a data type, or `None` if there is none. Each loss of detail is a warning
    /// about `subject`.
    pub(super) async fn schema(
        &mut self,
        subject: &str,
        data_type: &Named,
        rank: i32,
        depth: usize,
    ) -> Result<Option<Json>> {
        // Where the rank is open, a single value is the usual case.
        let levels = if rank == Rank::ONE_OR_MORE_DIMENSIONS {
            1
        } else {
            usize::try_from(rank).unwrap_or(0)
        };
        let Some(depth) = depth.checked_sub(levels) else { return Ok(None) };
        let element = Box::pin(self.single(subject, data_type, depth)).await?;
        Ok(element.map(|element| {
            (0..levels).fold(element, |inner, _| json!({"@type": "Array", "elementSchema": inner}))
        }))
    }

    async fn single(
        &mut self,
        subject: &str,
        data_type: &Named,
        depth: usize,
    ) -> Result<Option<Json>> {
        let (mut standard, mut path) = (data_type.standard, data_type.path.clone());
        for _ in 0..MAX_INHERITANCE_DEPTH {
            // The null node id names no data type.
            if standard == Some(0) {
                break;
            }
            if let Some(known) = standard.and_then(StandardType::from_number)
                && known.is_built_in()
            {
                return Ok(self.built_in(subject, known, depth));
            }
            let Some(node) = self.node(&path).await?.filter(|node| node.class.is_type()) else {
                break;
            };
            match &node.definition {
                Some(Definition::Enumeration(all)) if !all.is_empty() => {
                    return Ok(enumeration(all));
                }
                Some(Definition::Structure { members, is_union }) if !node.is_abstract => {
                    let (mut fields, Some(depth)) = (Vec::new(), depth.checked_sub(1)) else {
                        break;
                    };
                    for member in members {
                        match self.schema(subject, &member.data_type, member.rank, depth).await? {
                            Some(schema) if is_name(&member.name) => {
                                fields.push(json!({"name": member.name, "schema": schema}))
                            }
                            _ => return Ok(None),
                        }
                    }
                    if *is_union {
                        self.warn(
                            subject,
                            format_args!(
                                "the union {} becomes an Object, which could hold several fields",
                                node.name
                            ),
                        );
                    }
                    return Ok(Some(json!({"@type": "Object", "fields": fields})));
                }
                _ => {}
            }
            let Some(above) = node.supertype() else { break };
            (standard, path) = (above.standard, above.path.clone().unwrap_or_default());
        }
        Ok(None)
    }

    fn built_in(&mut self, subject: &str, data_type: StandardType, depth: usize) -> Option<Json> {
        use StandardType::*;
        let exact_or = |exact, wider| if self.version > 3 { exact } else { wider };
        let term = match data_type {
            Boolean => "boolean",
            SByte => exact_or("byte", "integer"),
            Byte => exact_or("unsignedByte", "integer"),
            Int16 => exact_or("short", "integer"),
            UInt16 => exact_or("unsignedShort", "integer"),
            Int32 | Enumeration => "integer",
            UInt32 => exact_or("unsignedInteger", "long"),
            Int64 | Integer => "long",
            UInt64 | UInteger => exact_or("unsignedLong", "string"),
            Float => "float",
            Double | Number => "double",
            String | XmlElement | NodeId | ExpandedNodeId | QualifiedName | LocalizedText => {
                "string"
            }
            DateTime => "dateTime",
            Guid => exact_or("uuid", "string"),
            ByteString => exact_or("bytes", "string"),
            StatusCode if depth > 0 => {
                return Some(
                    json!({"@type": "Object", "fields": [{"name": "Code", "schema": "long"}, {"name": "Symbol", "schema": "string"}]}),
                );
            }
            _ => return None,
        };
        if matches!(data_type, UInt64 | UInteger) && term == "string" {
            self.warn(
                subject,
                "DTDL v3 has no unsigned 64-bit number, so it becomes a string of digits",
            );
        }
        Some(term.into())
    }
}

fn enumeration(all: &[(i64, String)]) -> Option<Json> {
    let (mut names, mut numbers) = (Names::default(), std::collections::HashSet::new());
    let values = all.iter().filter(|(number, _)| numbers.insert(*number)).map(|(number, name)| {
        Some(json!({"name": names.take(name), "enumValue": i32::try_from(*number).ok()?}))
    });
    Some(
        json!({"@type": "Enum", "valueSchema": "integer", "enumValues": values.collect::<Option<Vec<_>>>()?}),
    )
}
