//! A provider's data types, as the face serves them.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use opcua::types::{
    DataTypeDefinition, DataTypeId, EnumDefinition, EnumField, NodeId, ReferenceDescription,
    ReferenceTypeId, StructureDefinition, StructureField, StructureType, Variant,
};
use spokewise_core::{Definition, ErrorKind, Result, Value};
use spokewise_payload::max_depth;

use super::address::{NodeAddress, Part, type_id};
use super::space::{ServedNode, Space, dimensions};
use crate::namespaces::Namespaces;
use crate::types::{
    DataType, Decoded, MAX_TYPES, Slot, TypeCache, TypeSource, standard, with_types,
};

const MAX_SEARCHED: usize = 5000;

impl Space {
    pub async fn data_type(&self, id: &NodeId) -> Result<Arc<DataType>> {
        with_types(self, Duration::ZERO, |known| known.data_type(id).cloned()).await
    }

    pub async fn encode(&self, value: &Value, slot: &Slot, named: Option<&str>) -> Result<Variant> {
        with_types(self, Duration::ZERO, |known| {
            known.encode(value, slot, named, None, max_depth())
        })
        .await
    }

    /// Like [`Self::encode`], for what a device holds. That may be a number that its enumeration lacks.
    pub async fn encode_held(
        &self,
        value: &Value,
        slot: &Slot,
        named: Option<&str>,
    ) -> Result<Variant> {
        with_types(self, Duration::ZERO, |known| {
            known.taking_any_number().encode(value, slot, named, None, max_depth())
        })
        .await
    }

    pub async fn decode(&self, variant: &Variant) -> Result<Decoded> {
        with_types(self, Duration::ZERO, |known| known.decode(variant, max_depth())).await
    }
}

impl TypeSource for Space {
    fn known(&self) -> (&TypeCache, &Namespaces) {
        (&self.types, &self.namespaces)
    }

    async fn fetch_type(&self, id: &NodeId) -> Result<()> {
        let (mut lineage, mut current) = (Vec::new(), id.clone());
        let mut parent = loop {
            if let Some(root) = standard::data_type(&current) {
                break DataType::clone(root);
            }
            if lineage.len() == max_depth() {
                return Err(
                    ErrorKind::Failed.because("the provider's data types descend from each other")
                );
            }
            // A type that the provider does not show accepts any value.
            let served =
                match async { self.recently_served(&NodeAddress::of(&current)?).await }.await {
                    Err(error) if error.kind.is_outage() => return Err(error),
                    served => served.ok(),
                };
            let above = served.as_deref().map_or(DataTypeId::BaseDataType.into(), supertype);
            lineage.push((std::mem::replace(&mut current, above), served));
        };
        for (id, served) in lineage.into_iter().rev() {
            let (name, is_abstract) = served
                .as_ref()
                .map(|served| (served.node.name.clone(), served.node.is_abstract))
                .unwrap_or_default();
            let definition = served.as_deref().and_then(wire_definition);
            parent = DataType::derive(
                id,
                name,
                &parent,
                is_abstract && definition.is_none(),
                definition,
            );
            self.types.table.write().insert(parent.clone());
        }
        Ok(())
    }

    /// A provider says which subtype a value has only by its name.
    async fn fetch_all(&self) -> Result<()> {
        let (mut open, mut seen) =
            (self.subtypes(DataTypeId::Structure as u32).await?, HashSet::new());
        while let Some(id) =
            open.pop().map(|subtype| subtype.node_id.node_id).filter(|_| seen.len() < MAX_SEARCHED)
        {
            if let Ok(address) = NodeAddress::of(&id)
                && seen.insert(id.clone())
            {
                self.fetch_type(&id).await?;
                let is_subtype = |reference: &&ReferenceDescription| {
                    reference.is_forward
                        && reference.reference_type_id == ReferenceTypeId::HasSubtype
                };
                open.extend(
                    self.served(&address).await?.references.iter().filter(is_subtype).cloned(),
                );
            }
        }
        Ok(())
    }

    async fn fetch_encoding(&self, encoding: &NodeId) -> Result<()> {
        let owner = NodeAddress::of(encoding)
            .ok()
            .filter(|address| matches!(address.part, Some(Part::Binary(_))));
        if let Some(owner) = &owner {
            // This fails for an encoding by a definition that is no longer the provider's.
            self.served(owner).await?;
        }
        let mut table = self.types.table.write();
        // Clients choose these identifiers, and must not be able to fill the table.
        if table.encodings.len() > MAX_TYPES / 4 {
            *table = Default::default();
        }
        table
            .encodings
            .insert(encoding.clone(), owner.map(|address| NodeAddress::whole(address.path).id()));
        Ok(())
    }
}

fn supertype(served: &ServedNode) -> NodeId {
    served.supertype().unwrap_or_else(|| {
        NodeId::from(match served.node.definition {
            Some(Definition::Enumeration(_)) => DataTypeId::Enumeration,
            Some(Definition::Structure { .. }) => DataTypeId::Structure,
            None => DataTypeId::BaseDataType,
        })
    })
}

pub fn wire_definition(served: &ServedNode) -> Option<DataTypeDefinition> {
    let (members, is_union) = match served.node.definition.as_ref()? {
        Definition::Structure { members, is_union } => (members, *is_union),
        Definition::Enumeration(names) => {
            let field = |(value, name): &(i64, String)| EnumField {
                value: *value,
                name: name.as_str().into(),
                display_name: name.as_str().into(),
                ..Default::default()
            };
            return Some(EnumDefinition { fields: Some(names.iter().map(field).collect()) }.into());
        }
    };
    let structure_type = match (is_union, members.iter().any(|member| member.allows_subtypes)) {
        (true, true) => StructureType::UnionWithSubtypedValues,
        (true, false) => StructureType::Union,
        (false, true) => StructureType::StructureWithSubtypedValues,
        (false, false) if members.iter().any(|member| member.is_optional) => {
            StructureType::StructureWithOptionalFields
        }
        (false, false) => StructureType::Structure,
    };
    let fields = members.iter().map(|member| StructureField {
        name: member.name.as_str().into(),
        data_type: type_id(&member.data_type),
        value_rank: member.rank,
        array_dimensions: dimensions(member.rank),
        is_optional: member.is_optional || member.allows_subtypes,
        ..Default::default()
    });
    let default_encoding_id =
        NodeAddress { path: served.node.path.clone(), part: Some(Part::Binary(served.revision)) }
            .id();
    Some(
        StructureDefinition {
            default_encoding_id,
            base_data_type: supertype(served),
            structure_type,
            fields: Some(fields.collect()),
        }
        .into(),
    )
}
