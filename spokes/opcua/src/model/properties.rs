//! The standard's properties of a node, and units. A property counts as absent only if the server
//! says so: one that cannot be looked for is an error.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use opcua::types::{
    AttributeId, BrowsePath, EUInformation, NodeId, QualifiedName, ReferenceTypeId, RelativePath,
    RelativePathElement, StatusCode, Variant,
};
use spokewise_core::{ErrorKind, Result, Unit};
use tokio::time::Instant;

use super::Link;
use crate::units;
use crate::wire::structure;

impl Link {
    /// Returns a variable's unit, as it was no longer ago than `age`.
    pub async fn unit(&self, variable: &NodeId, age: Duration) -> Result<Option<Unit>> {
        let find = || self.property_node(variable, "EngineeringUnits");
        let (asked, properties) = (Instant::now(), &self.model.unit_properties);
        let property = match properties.get(variable, find).await? {
            None => properties.get_within(age + asked.elapsed(), variable, find).await?,
            found => found,
        };
        let Some(property) = property else { return Ok(None) };
        let learn = || async {
            let unknown = || ErrorKind::Failed.because("the variable's unit cannot be decoded");
            match self.attribute(&property, AttributeId::Value).await {
                Err(error) => {
                    self.model.unit_properties.forget(variable);
                    Err(error)
                }
                Ok(Variant::Empty) => Ok(None),
                Ok(Variant::ExtensionObject(object)) if object.is_null() => Ok(None),
                Ok(Variant::ExtensionObject(object)) => {
                    Ok(units::from_wire(&structure(&object).ok_or_else(unknown)?))
                }
                // Hand-built servers store only the symbol.
                Ok(Variant::String(symbol)) => {
                    let display_name = symbol.as_ref().into();
                    Ok(units::from_wire(&EUInformation { display_name, ..Default::default() }))
                }
                Ok(_) => Err(unknown()),
            }
        };
        self.model.units.get_within(age, variable, learn).await
    }

    /// Like [`Self::unit`], but leaves out a unit that cannot be found out. Use it only for
    /// display.
    pub async fn shown_unit(&self, variable: &NodeId, age: Duration) -> Result<Option<Unit>> {
        Ok(super::unless_absent(self.unit(variable, age).await)?.flatten())
    }

    /// Returns the value of a standard property, which is empty if the node has none.
    pub async fn property(&self, node: &NodeId, name: &str) -> Result<Variant> {
        match self.property_node(node, name).await? {
            Some(property) => self.attribute(&property, AttributeId::Value).await,
            None => Ok(Variant::Empty),
        }
    }

    pub async fn property_node(&self, node: &NodeId, name: &str) -> Result<Option<NodeId>> {
        let name = QualifiedName::new(0, name);
        if !self.model.lacks_translation.load(Relaxed) {
            match self.translations.one(child_path(node, &name)).await {
                Ok(result) => {
                    let absent = [StatusCode::BadNoMatch, StatusCode::BadNodeIdUnknown];
                    let mut targets = result.targets.into_iter().flatten();
                    let found = targets.find_map(|target| self.namespaces.local(&target.target_id));
                    if found.is_some() || absent.contains(&result.status_code) {
                        return Ok(found);
                    }
                }
                Err(error) if error.kind.is_outage() => return Err(error),
                Err(error) => {
                    self.model
                        .lacks_translation
                        .store(error.kind == ErrorKind::Unsupported, Relaxed);
                }
            }
        }
        self.model.children.forget(node);
        let children = self.children(node).await?;
        Ok(children.iter().find(|child| child.name == name).map(|child| child.id.clone()))
    }
}

fn child_path(node: &NodeId, name: &QualifiedName) -> BrowsePath {
    let step = RelativePathElement {
        reference_type_id: ReferenceTypeId::HierarchicalReferences.into(),
        is_inverse: false,
        include_subtypes: true,
        target_name: name.clone(),
    };
    BrowsePath {
        starting_node: node.clone(),
        relative_path: RelativePath { elements: Some(vec![step]) },
    }
}
