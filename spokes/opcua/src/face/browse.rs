//! Browse and TranslateBrowsePathsToNodeIds.

use std::collections::HashMap;

use opcua::nodes::TypeTree;
use opcua::types::{
    BrowseDescription, BrowseDirection, BrowsePath, BrowsePathResult, BrowsePathTarget,
    BrowseRequest, BrowseResult, BrowseResultMask as Mask, NodeClass, NodeId, ObjectId,
    PermissionType as May, ReferenceDescription, ReferenceTypeId, RelativePathElement, StatusCode,
};
use parking_lot::Mutex;
use spokewise_core::Result;
use spokewise_core::join::join_all;

use super::address::NAMESPACE;
use super::codes::{self, refusal};
use super::points::{Listing, Points};
use super::{NodeAddress, Space, operations, standard};
use crate::ids;

const MAX_SUPERTYPES: usize = 32;
const MAX_PATH_LENGTH: usize = 256;
const MAX_MATCHES: usize = 1000;

type References = Vec<ReferenceDescription>;

impl Space {
    pub(super) async fn browse(
        &self,
        roles: &[String],
        points: &Mutex<Points>,
        request: BrowseRequest,
        room: usize,
    ) -> Result<Vec<BrowseResult>, StatusCode> {
        let all = operations(request.nodes_to_browse, standard::MAX_BROWSES)?;
        if !request.view.view_id.is_null() {
            return Err(StatusCode::BadViewIdUnknown);
        }
        let page = request.requested_max_references_per_node as usize;
        let listings = join_all(all.iter().map(|asked| async move {
            let references = self.listing(roles, asked).await.map_err(|error| codes::of(&error))?;
            Ok(Listing { references: references.into(), page })
        }));
        let listings = listings.await;
        Ok(points.lock().pages(listings, room))
    }

    async fn listing(&self, roles: &[String], asked: &BrowseDescription) -> Result<References> {
        let (id, kind) = (&asked.node_id, &asked.reference_type_id);
        let direction = match asked.browse_direction {
            BrowseDirection::Forward => Some(true),
            BrowseDirection::Inverse => Some(false),
            BrowseDirection::Both => None,
            _ => return Err(refusal(StatusCode::BadBrowseDirectionInvalid)),
        };
        let is_standard_kind = standard::types().get(kind) == Some(NodeClass::ReferenceType);
        if !kind.is_null() && !is_standard_kind && kind.namespace != NAMESPACE {
            return Err(refusal(StatusCode::BadReferenceTypeIdInvalid));
        }
        let mut all = standard_references(id)?;
        // Without the provider's nodes, the Objects folder would look complete when it is not.
        let needs_provider =
            id.namespace == NAMESPACE || *id == ObjectId::ObjectsFolder && direction != Some(false);
        match self.provided_references(roles, id, true).await {
            Ok(provided) => all.extend(provided),
            Err(error) if needs_provider => return Err(error),
            Err(_) => {}
        }
        let classes = asked.node_class_mask;
        all.retain(|reference| {
            direction.is_none_or(|is_forward| reference.is_forward == is_forward)
                && (classes == 0 || classes & reference.node_class as u32 != 0)
        });
        let all = self.of_kind(all, kind, asked.include_subtypes).await?;
        Ok(all.into_iter().map(|reference| masked(reference, asked.result_mask)).collect())
    }

    pub(super) async fn translate(&self, roles: &[String], path: &BrowsePath) -> BrowsePathResult {
        let target =
            |id: NodeId| BrowsePathTarget { target_id: id.into(), remaining_path_index: u32::MAX };
        match self.follow(roles, path).await {
            Ok(found) => BrowsePathResult {
                status_code: StatusCode::Good,
                targets: Some(found.into_iter().map(target).collect()),
            },
            Err(error) => BrowsePathResult { status_code: codes::of(&error), targets: None },
        }
    }

    async fn follow(&self, roles: &[String], path: &BrowsePath) -> Result<Vec<NodeId>> {
        let steps = path.relative_path.elements.as_deref().unwrap_or_default();
        if steps.is_empty() {
            return Err(refusal(StatusCode::BadNothingToDo));
        }
        if steps.len() > MAX_PATH_LENGTH {
            return Err(refusal(StatusCode::BadQueryTooComplex));
        }
        if steps.iter().any(|step| step.target_name.name.is_empty()) {
            return Err(refusal(StatusCode::BadBrowseNameInvalid));
        }
        let mut level = vec![path.starting_node.clone()];
        for step in steps {
            let mut reached = indexmap::IndexSet::new();
            for node in &level {
                reached.extend(self.step(roles, node, step).await?);
            }
            level = match reached.len() {
                0 => return Err(refusal(StatusCode::BadNoMatch)),
                1..=MAX_MATCHES => reached.into_iter().collect(),
                _ => return Err(refusal(StatusCode::BadTooManyMatches)),
            };
        }
        Ok(level)
    }

    async fn step(
        &self,
        roles: &[String],
        from: &NodeId,
        step: &RelativePathElement,
    ) -> Result<Vec<NodeId>> {
        let matches = async |mut all: References| {
            all.retain(|one| {
                one.is_forward != step.is_inverse && one.browse_name == step.target_name
            });
            self.of_kind(all, &step.reference_type_id, step.include_subtypes).await
        };
        let mut found = matches(standard_references(from)?).await?;
        // The cached references may be older than the node that is looked for.
        for refreshed in [false, true] {
            if found.is_empty() {
                found = matches(self.provided_references(roles, from, refreshed).await?).await?;
            }
        }
        Ok(found.into_iter().map(|reference| reference.node_id.node_id).collect())
    }

    /// Returns those references of a node that come from the provider.
    async fn provided_references(
        &self,
        roles: &[String],
        id: &NodeId,
        refreshed: bool,
    ) -> Result<References> {
        let mut references = if id.namespace == NAMESPACE || *id == ObjectId::ObjectsFolder {
            let address = NodeAddress::of(id)?;
            if id.namespace == NAMESPACE {
                self.require(roles, &address.path, May::Browse).await?;
            }
            let served = if refreshed {
                self.refreshed(&address).await
            } else {
                self.served(&address).await
            }?;
            served.references.clone()
        } else {
            let number = ids::standard(id).filter(|_| standard::types().get(id).is_some());
            let Some(number) = number else { return Ok(Vec::new()) };
            self.subtypes(number).await?
        };
        let hidden = self.hidden_from(roles).await?;
        references.retain(|reference| !hidden.contains(&reference.node_id.node_id));
        Ok(references)
    }

    /// Keeps the references of one type, or all if the type is null.
    async fn of_kind(
        &self,
        mut all: References,
        wanted: &NodeId,
        with_subtypes: bool,
    ) -> Result<References> {
        let mut verdicts = HashMap::new();
        for kind in all.iter().map(|reference| &reference.reference_type_id) {
            if !verdicts.contains_key(kind) {
                let is_wanted = wanted.is_null()
                    || kind == wanted
                    || with_subtypes && self.is_subtype(kind, wanted).await?;
                verdicts.insert(kind.clone(), is_wanted);
            }
        }
        all.retain(|reference| verdicts[&reference.reference_type_id]);
        Ok(all)
    }

    /// A reference type whose supertypes the provider does not show counts as not hierarchical.
    async fn is_subtype(&self, kind: &NodeId, wanted: &NodeId) -> Result<bool> {
        let mut kind = Some(kind.clone());
        for _ in 0..MAX_SUPERTYPES {
            let Some(Ok(address)) =
                kind.as_ref().filter(|kind| *kind != wanted).map(NodeAddress::of)
            else {
                break;
            };
            kind = match self.served(&address).await {
                Err(error) if error.kind.is_outage() => return Err(error),
                served => served.ok().and_then(|served| served.supertype()),
            };
        }
        let kind = kind.filter(|kind| kind == wanted || standard::types().get(kind).is_some());
        let kind = kind.unwrap_or(ReferenceTypeId::NonHierarchicalReferences.into());
        Ok(standard::types().is_subtype_of(&kind, wanted))
    }
}

fn standard_references(id: &NodeId) -> Result<References> {
    match id.namespace {
        NAMESPACE => Ok(Vec::new()),
        _ => standard::references(id).ok_or_else(|| refusal(StatusCode::BadNodeIdUnknown)),
    }
}

/// Leaves out the fields that the client has not asked for.
fn masked(reference: ReferenceDescription, mask: u32) -> ReferenceDescription {
    fn kept<T: Default>(mask: u32, field: Mask, value: T) -> T {
        if mask & field as u32 == 0 { T::default() } else { value }
    }
    ReferenceDescription {
        reference_type_id: kept(mask, Mask::ReferenceTypeId, reference.reference_type_id),
        is_forward: kept(mask, Mask::IsForward, reference.is_forward),
        node_id: reference.node_id,
        browse_name: kept(mask, Mask::BrowseName, reference.browse_name),
        display_name: kept(mask, Mask::DisplayName, reference.display_name),
        node_class: kept(mask, Mask::NodeClass, reference.node_class),
        type_definition: kept(mask, Mask::TypeDefinition, reference.type_definition),
    }
}
