//! Asks the server what a data type or an encoding is.

use std::sync::Arc;

use opcua::types::{
    AttributeId, DataTypeDefinition, EnumValueType, NodeId, ReferenceTypeId, Variant,
};
use spokewise_core::{ErrorKind, Result};

use super::{Builtin, DataType, Shape, Teacher, Types, dictionary, inherit, standard};
use crate::client::Link;
use crate::ids::{self, Namespaces};
use crate::model::Direction::{Forward, Inverse};

impl Teacher for Link {
    fn known(&self) -> (&Types, Arc<Namespaces>) {
        (&self.types, self.namespaces())
    }

    async fn teach_type(&self, id: &NodeId) -> Result<()> {
        let lineage = self.lineage(id).await?;
        let root = lineage.iter().position(|ancestor| standard::data_type(ancestor).is_some());
        let Some((root, known)) =
            root.and_then(|root| Some((root, standard::data_type(&lineage[root])?)))
        else {
            // With no ancestry, only the type of the value that a variable holds can guide a write.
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
        for id in lineage[..root].iter().rev() {
            use AttributeId::{BrowseName, IsAbstract};
            let wanted = [BrowseName, IsAbstract, AttributeId::DataTypeDefinition];
            let [name, is_abstract, definition] = self.attributes(id, wanted).await?;
            let name = match name {
                Variant::QualifiedName(name) => name.name.as_ref().to_owned(),
                _ => ids::text(id),
            };
            let mut definition = match definition {
                Variant::ExtensionObject(object) => {
                    DataTypeDefinition::from_extension_object(object).ok()
                }
                _ => None,
            };
            definition.iter_mut().for_each(|own| inherit(own, inherited.as_ref()));
            let is_abstract = is_abstract == Variant::Boolean(true);
            parent = DataType::derive(id.clone(), name, &parent, is_abstract, definition.clone());
            inherited = definition;
            self.complete(&mut parent, inherited.is_some()).await?;
            self.types.table.write().insert(parent.clone());
        }
        Ok(())
    }

    async fn teach_encoding(&self, encoding: &NodeId) -> Result<()> {
        let owner = self.follow(encoding, ReferenceTypeId::HasEncoding, Inverse).await?;
        let owner = owner.into_iter().next().map(|(id, _)| id);
        self.types.table.write().encodings.insert(encoding.clone(), owner);
        Ok(())
    }
}

impl Link {
    /// Fills in what servers from before OPC UA 1.04 keep elsewhere than in the definition.
    async fn complete(&self, data_type: &mut DataType, is_defined: bool) -> Result<()> {
        let id = &data_type.id;
        match &mut data_type.shape {
            Shape::Enumeration(names) if names.is_empty() => {
                *names = self.enumeration_names(id).await?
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
                    && let Some(mut structure) = self.described_in_dictionary(&encoding).await?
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

    async fn enumeration_names(&self, id: &NodeId) -> Result<Vec<(i64, String)>> {
        let listed = match self.property(id, "EnumValues").await? {
            Variant::Empty => self.property(id, "EnumStrings").await?,
            values => values,
        };
        let names = (0..).zip(listed.as_array().into_iter().flatten()).filter_map(
            |(index, item)| match item {
                Variant::LocalizedText(name) => Some((index, name.text.as_ref().to_owned())),
                Variant::ExtensionObject(object) => {
                    let entry = object.inner_as::<EnumValueType>()?;
                    Some((entry.value, entry.display_name.text.as_ref().to_owned()))
                }
                _ => None,
            },
        );
        Ok(names.collect())
    }

    async fn described_in_dictionary(&self, encoding: &NodeId) -> Result<Option<super::Structure>> {
        let descriptions = self.follow(encoding, ReferenceTypeId::HasDescription, Forward).await?;
        let Some((description, _)) = descriptions.first() else { return Ok(None) };
        let holders = self.follow(description, ReferenceTypeId::HasComponent, Inverse).await?;
        let Some((holder, _)) = holders.first() else { return Ok(None) };
        let value = |node| async move {
            match self.attribute(node, AttributeId::Value).await {
                Err(error) if matches!(error.kind, ErrorKind::Unavailable | ErrorKind::Timeout) => {
                    Err(error)
                }
                read => Ok(read.unwrap_or_default()),
            }
        };
        let name = match value(description).await? {
            Variant::String(name) => name.as_ref().to_owned(),
            Variant::ByteString(name) => String::from_utf8_lossy(name.as_ref()).into_owned(),
            _ => return Ok(None),
        };
        let entry = dictionary::entry_id(holder, &name);
        if !self.types.table.read().types.contains_key(&entry)
            && let Variant::ByteString(xml) = value(holder).await?
        {
            let mut table = self.types.table.write();
            dictionary::parse(xml.as_ref(), holder)
                .into_iter()
                .for_each(|found| table.insert(found));
        }
        Ok(match self.types.table.read().types.get(&entry).map(|found| &found.shape) {
            Some(Shape::Structure(structure)) => Some(structure.clone()),
            _ => None,
        })
    }
}

impl DataType {
    /// The fields that a vendor's subtype of this standard structure inherits.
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
