//! Asks the server what a data type or an encoding is.

use std::sync::Arc;

use opcua::types::{
    AttributeId, DataTypeDefinition, EnumDefinition, EnumValueType, NodeId, ReferenceTypeId,
    StructureDefinition, Variant, VariantScalarTypeId as Builtin,
};
use spokewise_core::Result;
use tokio::time::Instant;

use super::Direction::{Forward, Inverse};
use super::Link;
use crate::namespaces::Namespaces;
use crate::types::{
    DataType, Evidence, Shape, Structure, TypeCache, TypeSource, dictionary, inherit, standard,
};
use crate::wire::{readable, structure};

/// A larger dictionary is checked by its version, if it has one.
const MAX_REREAD_BYTES: usize = 64 << 10;

impl TypeSource for Link {
    fn known(&self) -> (&TypeCache, &Namespaces) {
        (&self.types, &self.namespaces)
    }

    async fn confirm(&self, evidence: &[Arc<Evidence>], since: Instant) -> Result<bool> {
        let is_unchanged = self.is_unchanged(evidence, since).await?;
        if !is_unchanged {
            self.model.forget();
        }
        Ok(is_unchanged)
    }

    async fn fetch_type(&self, id: &NodeId) -> Result<()> {
        let lineage = self.lineage(id).await?;
        let root = lineage.iter().position(|ancestor| standard::data_type(ancestor).is_some());
        let Some((root, known)) =
            root.and_then(|root| Some((root, standard::data_type(&lineage[root])?)))
        else {
            // Without known supertypes, only the type of the value that a variable holds can guide
            // a write.
            let name = self.name_of(id).await?;
            let unknown = DataType {
                id: id.clone(),
                name,
                ..DataType::clone(standard::of(Builtin::Variant))
            };
            self.types.table.write().insert(unknown);
            return Ok(());
        };
        let (mut parent, mut inherited) = (DataType::clone(known), known.definition());
        let mut evidence = Vec::new();
        for id in lineage[..root].iter().rev() {
            let ([name, is_abstract], (definition, source)) = tokio::try_join!(
                self.attributes(id, [AttributeId::BrowseName, AttributeId::IsAbstract]),
                self.read_with_evidence(id, AttributeId::DataTypeDefinition)
            )?;
            let name = match name {
                Variant::QualifiedName(name) => readable(&name.name),
                _ => self.namespaces.text_by_uri(id),
            };
            let mut definition = match definition {
                Variant::ExtensionObject(object) => (structure::<StructureDefinition>(&object))
                    .map(DataTypeDefinition::from)
                    .or_else(|| structure::<EnumDefinition>(&object).map(Into::into)),
                _ => None,
            };
            definition.iter_mut().for_each(|definition| inherit(definition, inherited.as_ref()));
            let is_abstract = is_abstract == Variant::Boolean(true);
            parent = DataType::derive(id.clone(), name, &parent, is_abstract, definition.clone());
            inherited = definition;
            if !matches!(parent.shape, Shape::Plain | Shape::Any(_)) {
                evidence.push(source);
            }
            self.complete(&mut parent, inherited.is_some(), &mut evidence).await?;
            let mut table = self.types.table.write();
            table.insert(parent.clone());
            table.evidence.insert(id.clone(), evidence.clone());
        }
        Ok(())
    }

    async fn fetch_encoding(&self, encoding: &NodeId) -> Result<()> {
        let owner = self.follow(encoding, ReferenceTypeId::HasEncoding, Inverse).await?;
        let owner = owner.into_iter().next().map(|(id, _)| id);
        self.types.table.write().encodings.insert(encoding.clone(), owner);
        Ok(())
    }
}

impl Link {
    /// Fills in what servers from before OPC UA 1.04 keep elsewhere than in the definition.
    async fn complete(
        &self,
        data_type: &mut DataType,
        is_defined: bool,
        evidence: &mut Vec<Arc<Evidence>>,
    ) -> Result<()> {
        let id = &data_type.id;
        match &mut data_type.shape {
            Shape::Enumeration(names) if names.is_empty() => {
                *names = self.enumeration_names(id, evidence).await?
            }
            Shape::Structure(structure) => {
                // Some servers name no encoding in the definition, or not the binary one.
                if let Some(binary) = self.binary_encoding(id).await? {
                    structure.encoding = binary;
                }
            }
            // Hand-built servers often leave the abstract flag set on a type that has values.
            Shape::Undefined | Shape::AnyStructure if !is_defined => {
                if let Some(encoding) = self.binary_encoding(id).await?
                    && let Some(mut structure) =
                        self.described_in_dictionary(&encoding, evidence).await?
                {
                    structure.encoding = encoding;
                    data_type.shape = Shape::Structure(structure);
                }
            }
            _ => {}
        }
        Ok(())
    }

    async fn binary_encoding(&self, id: &NodeId) -> Result<Option<NodeId>> {
        let encodings = self.follow(id, ReferenceTypeId::HasEncoding, Forward).await?;
        Ok(encodings.into_iter().find(|(_, name)| name == "Default Binary").map(|(id, _)| id))
    }

    async fn enumeration_names(
        &self,
        id: &NodeId,
        evidence: &mut Vec<Arc<Evidence>>,
    ) -> Result<Vec<(i64, String)>> {
        let mut listed = Variant::Empty;
        for name in ["EnumValues", "EnumStrings"] {
            if listed.is_empty()
                && let Some(property) = self.property_node(id, name).await?
            {
                let source;
                (listed, source) = self.read_with_evidence(&property, AttributeId::Value).await?;
                evidence.push(source);
            }
        }
        let names = (0..).zip(listed.as_array().into_iter().flatten()).filter_map(
            |(index, item)| match item {
                Variant::LocalizedText(name) => Some((index, readable(&name.text))),
                Variant::ExtensionObject(object) => {
                    let entry = structure::<EnumValueType>(object)?;
                    Some((entry.value, readable(&entry.display_name.text)))
                }
                _ => None,
            },
        );
        Ok(names.collect())
    }

    async fn described_in_dictionary(
        &self,
        encoding: &NodeId,
        evidence: &mut Vec<Arc<Evidence>>,
    ) -> Result<Option<Structure>> {
        let descriptions = self.follow(encoding, ReferenceTypeId::HasDescription, Forward).await?;
        let Some((description, _)) = descriptions.first() else { return Ok(None) };
        let holders = self.follow(description, ReferenceTypeId::HasComponent, Inverse).await?;
        let Some((holder, _)) = holders.first() else { return Ok(None) };
        let name = match self.shown_attribute(description, AttributeId::Value).await? {
            Variant::String(name) => name.as_ref().to_owned(),
            Variant::ByteString(name) => String::from_utf8_lossy(name.as_ref()).into_owned(),
            _ => return Ok(None),
        };
        let entry = dictionary::entry_id(holder, &name);
        if !self.types.table.read().evidence.contains_key(holder) {
            self.learn_dictionary(holder).await?;
        }
        let table = self.types.table.read();
        evidence.extend(table.evidence.get(holder).into_iter().flatten().cloned());
        Ok(match table.types.get(&entry).map(|found| &found.shape) {
            Some(Shape::Structure(structure)) => Some(structure.clone()),
            _ => None,
        })
    }

    async fn learn_dictionary(&self, holder: &NodeId) -> Result<()> {
        // The version is read first, so that a change in between is noticed later.
        let version = match self.property_node(holder, "DataTypeVersion").await? {
            Some(property) => Some(self.read_with_evidence(&property, AttributeId::Value).await?),
            None => None,
        };
        let (xml, whole) = self.read_with_evidence(holder, AttributeId::Value).await?;
        let xml = if let Variant::ByteString(xml) = &xml { xml.as_ref() } else { &[] };
        let evidence = match version {
            Some((Variant::String(version), stated))
                if xml.len() > MAX_REREAD_BYTES && !version.is_empty() =>
            {
                self.types
                    .evidence_bytes
                    .fetch_sub(xml.len(), std::sync::atomic::Ordering::Relaxed);
                stated
            }
            _ => whole,
        };
        let mut table = self.types.table.write();
        dictionary::parse(xml, holder).into_iter().for_each(|found| table.insert(found));
        table.evidence.insert(holder.clone(), vec![evidence]);
        Ok(())
    }
}

impl DataType {
    /// Returns the fields that a vendor's subtype of this standard structure inherits.
    fn definition(&self) -> Option<DataTypeDefinition> {
        let Shape::Structure(structure) = &self.shape else { return None };
        let fields = structure.fields.iter().map(|field| opcua::types::StructureField {
            name: field.name.as_str().into(),
            data_type: field.data_type.clone(),
            value_rank: field.rank,
            ..Default::default()
        });
        Some(
            opcua::types::StructureDefinition {
                fields: Some(fields.collect()),
                ..Default::default()
            }
            .into(),
        )
    }
}
