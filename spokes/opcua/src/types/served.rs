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

use super::decode::Decoded;
use super::{DataType, Known, Slot, Teacher, Types, knowing, standard};
use crate::face::{Part, Shown, Space, Spot, dimensions, type_id};
use crate::namespaces::Namespaces;

const MOST_SEARCHED: usize = 5000;

impl Space {
    pub async fn data_type(&self, id: &NodeId) -> Result<Arc<DataType>> {
        knowing(self, Duration::ZERO, |known| known.data_type(id).cloned()).await
    }

    pub async fn encode(&self, value: &Value, slot: &Slot, named: Option<&str>) -> Result<Variant> {
        knowing(self, Duration::ZERO, |known| known.encode(value, slot, named, None, max_depth()))
            .await
    }

    /// Like [`Self::encode`], for what a device holds. That may be a number that its enumeration lacks.
    pub async fn encode_held(
        &self,
        value: &Value,
        slot: &Slot,
        named: Option<&str>,
    ) -> Result<Variant> {
        knowing(self, Duration::ZERO, |known| {
            let known =
                Known { takes_any_number: true, ..Known::new(known.table, known.namespaces) };
            known.encode(value, slot, named, None, max_depth())
        })
        .await
    }

    pub async fn decode(&self, variant: &Variant) -> Result<Decoded> {
        knowing(self, Duration::ZERO, |known| known.decode(variant, max_depth())).await
    }
}

impl Teacher for Space {
    fn known(&self) -> (&Types, &Namespaces) {
        (&self.types, &self.namespaces)
    }

    async fn teach_type(&self, id: &NodeId) -> Result<()> {
        let (mut lineage, mut own) = (Vec::new(), id.clone());
        let mut parent = loop {
            if let Some(root) = standard::data_type(&own) {
                break DataType::clone(root);
            }
            if lineage.len() == max_depth() {
                return Err(
                    ErrorKind::Failed.because("the provider's data types descend from each other")
                );
            }
            // A type that the provider does not show takes any value.
            let shown = match async { self.recently_shown(&Spot::of(&own)?).await }.await {
                Err(error) if error.kind.is_outage() => return Err(error),
                shown => shown.ok(),
            };
            let above = shown.as_deref().map_or(DataTypeId::BaseDataType.into(), supertype);
            lineage.push((std::mem::replace(&mut own, above), shown));
        };
        for (id, shown) in lineage.into_iter().rev() {
            let (name, is_abstract) = shown
                .as_ref()
                .map(|own| (own.node.name.clone(), own.node.is_abstract))
                .unwrap_or_default();
            let definition = shown.as_deref().and_then(wire_definition);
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
    async fn teach_all(&self) -> Result<()> {
        let (mut open, mut seen) =
            (self.subtypes(DataTypeId::Structure as u32).await?, HashSet::new());
        while let Some(id) =
            open.pop().map(|own| own.node_id.node_id).filter(|_| seen.len() < MOST_SEARCHED)
        {
            if let Ok(spot) = Spot::of(&id)
                && seen.insert(id.clone())
            {
                self.teach_type(&id).await?;
                let is_subtype = |own: &&ReferenceDescription| {
                    own.is_forward && own.reference_type_id == ReferenceTypeId::HasSubtype
                };
                open.extend(self.shown(&spot).await?.references.iter().filter(is_subtype).cloned());
            }
        }
        Ok(())
    }

    async fn teach_encoding(&self, encoding: &NodeId) -> Result<()> {
        let owner =
            Spot::of(encoding).ok().filter(|spot| matches!(spot.part, Some(Part::Binary(_))));
        if let Some(owner) = &owner {
            // This fails for an encoding by a definition that is no longer the provider's.
            self.shown(owner).await?;
        }
        let mut table = self.types.table.write();
        // Clients choose these identifiers, and must not be able to fill the table.
        if table.encodings.len() > super::MOST_TYPES / 4 {
            *table = Default::default();
        }
        table.encodings.insert(encoding.clone(), owner.map(|spot| Spot::whole(spot.path).id()));
        Ok(())
    }
}

fn supertype(shown: &Shown) -> NodeId {
    shown.supertype().unwrap_or_else(|| {
        NodeId::from(match shown.node.definition {
            Some(Definition::Enumeration(_)) => DataTypeId::Enumeration,
            Some(Definition::Structure { .. }) => DataTypeId::Structure,
            None => DataTypeId::BaseDataType,
        })
    })
}

pub fn wire_definition(shown: &Shown) -> Option<DataTypeDefinition> {
    let (members, is_union) = match shown.node.definition.as_ref()? {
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
    let structure_type = match (is_union, members.iter().any(|own| own.allows_subtypes)) {
        (true, true) => StructureType::UnionWithSubtypedValues,
        (true, false) => StructureType::Union,
        (false, true) => StructureType::StructureWithSubtypedValues,
        (false, false) if members.iter().any(|own| own.is_optional) => {
            StructureType::StructureWithOptionalFields
        }
        (false, false) => StructureType::Structure,
    };
    let fields = members.iter().map(|own| StructureField {
        name: own.name.as_str().into(),
        data_type: type_id(&own.data_type),
        value_rank: own.rank,
        array_dimensions: dimensions(own.rank),
        is_optional: own.is_optional || own.allows_subtypes,
        ..Default::default()
    });
    let default_encoding_id =
        Spot { path: shown.node.path.clone(), part: Some(Part::Binary(shown.revision)) }.id();
    Some(
        StructureDefinition {
            default_encoding_id,
            base_data_type: supertype(shown),
            structure_type,
            fields: Some(fields.collect()),
        }
        .into(),
    )
}
