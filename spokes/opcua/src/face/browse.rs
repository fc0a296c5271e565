//! Browse and TranslateBrowsePathsToNodeIds.

use std::collections::VecDeque;

use opcua::nodes::TypeTree;
use opcua::server::node_manager::{AddReferenceResult, BrowseNode, RequestContext};
use opcua::types::{
    NodeClass, NodeId, ObjectId, PermissionType as May, ReferenceDescription, ReferenceTypeId,
    RelativePathElement, StatusCode,
};
use spokewise_core::Result;

use super::spot::NAMESPACE;
use super::{Space, Spot, codes};
use crate::ids;

const LONGEST_LINEAGE: usize = 32;
const MOST_MATCHES: usize = 1000;

type Pending = VecDeque<ReferenceDescription>;

impl Space {
    pub(super) async fn browse(&self, context: &RequestContext, asked: &mut BrowseNode) {
        let is_ours = asked.node_id().namespace == NAMESPACE;
        let mut pending = match asked.take_continuation_point::<Pending>() {
            Some(pending) => *pending,
            None => match self.references(context, asked.node_id(), true).await {
                Ok(None) => return,
                Ok(Some(all)) => all.into(),
                // Objects without the provider's nodes would pass a part off as the whole.
                Err(error)
                    if is_ours
                        || *asked.node_id() == ObjectId::ObjectsFolder
                            && asked.allows_forward() =>
                {
                    return asked.set_status(codes::of(&error));
                }
                Err(_) => return,
            },
        };
        asked.set_status(StatusCode::Good);
        let types = context.type_tree.read();
        while let Some(next) = pending.pop_front() {
            let is_wanted =
                if next.is_forward { asked.allows_forward() } else { asked.allows_inverse() };
            if is_wanted && let AddReferenceResult::Full(_) = asked.add(&*types, next.clone()) {
                pending.push_front(next);
                return asked.set_next_continuation_point(Box::new(pending));
            }
        }
    }

    /// The nodes that each step leads to, with the number of steps taken. The library follows up
    /// those that are not ours.
    pub(super) async fn translate(
        &self,
        context: &RequestContext,
        start: &NodeId,
        steps: &[RelativePathElement],
    ) -> Result<Vec<(NodeId, usize)>> {
        let (mut level, mut found) = (vec![start.clone()], Vec::new());
        for (taken, step) in (1..).zip(steps) {
            let mut reached = Vec::new();
            for node in &level {
                // What is remembered may be older than the node that is looked for.
                for afresh in [false, true] {
                    let references =
                        self.references(context, node, afresh).await?.unwrap_or_default();
                    let types = context.type_tree.read();
                    let before = reached.len();
                    reached.extend(
                        references
                            .into_iter()
                            .filter(|own| is_step(own, step, &*types))
                            .map(|own| own.node_id.node_id),
                    );
                    if reached.len() > before
                        || node.namespace != NAMESPACE && *node != ObjectId::ObjectsFolder
                    {
                        break;
                    }
                }
            }
            reached.dedup();
            reached.truncate(MOST_MATCHES);
            let (onward, done): (Vec<_>, Vec<_>) = reached
                .into_iter()
                .partition(|id| id.namespace == NAMESPACE && taken < steps.len());
            found.extend(done.into_iter().map(|id| (id, taken)));
            level = onward;
        }
        Ok(found)
    }

    /// A node's references that come from the provider; `None` for a standard node that has none.
    async fn references(
        &self,
        context: &RequestContext,
        id: &NodeId,
        afresh: bool,
    ) -> Result<Option<Vec<ReferenceDescription>>> {
        let roles = self.access.roles(&context.token);
        let mut references = if id.namespace == NAMESPACE || *id == ObjectId::ObjectsFolder {
            let spot = Spot::of(id)?;
            if id.namespace == NAMESPACE {
                self.require(roles, &spot.path, May::Browse).await?;
            }
            let shown = if afresh { self.afresh(&spot).await } else { self.shown(&spot).await }?;
            shown.references.clone()
        } else {
            let is_type = context.type_tree.read().get(id).is_some();
            let Some(number) = ids::standard(id).filter(|_| is_type) else { return Ok(None) };
            self.subtypes(number).await?
        };
        let hidden = self.hidden_from(roles).await?;
        references.retain(|own| !hidden.contains(&own.node_id.node_id));
        for own in &references {
            self.learn_reference_type(context, &own.reference_type_id).await?;
        }
        Ok(Some(references))
    }

    /// The library leaves out any reference whose type is not in its tree.
    async fn learn_reference_type(&self, context: &RequestContext, id: &NodeId) -> Result<()> {
        let is_known = |id: &NodeId| id.is_null() || context.type_tree.read().get(id).is_some();
        let (mut lineage, mut own) = (Vec::new(), id.clone());
        while !is_known(&own) && lineage.len() < LONGEST_LINEAGE {
            let shown = match Spot::of(&own) {
                Ok(spot) => self.shown(&spot).await,
                Err(unknown) => Err(unknown),
            };
            let parent = match shown {
                Err(error) if error.kind.is_outage() => return Err(error),
                shown => shown.ok().and_then(|shown| shown.supertype()),
            };
            lineage.push(std::mem::replace(
                &mut own,
                parent.unwrap_or(ReferenceTypeId::NonHierarchicalReferences.into()),
            ));
        }
        // A loop of supertypes must not get into the tree.
        if !is_known(&own) {
            (lineage, own) = (vec![id.clone()], ReferenceTypeId::NonHierarchicalReferences.into());
        }
        for subtype in lineage.into_iter().rev() {
            context.type_tree.write().add_type_node(&subtype, &own, NodeClass::ReferenceType);
            own = subtype;
        }
        Ok(())
    }
}

fn is_step(
    reference: &ReferenceDescription,
    step: &RelativePathElement,
    types: &dyn TypeTree,
) -> bool {
    let (own, wanted) = (&reference.reference_type_id, &step.reference_type_id);
    let is_kind = wanted.is_null()
        || own == wanted
        || step.include_subtypes && types.is_subtype_of(own, wanted);
    is_kind && reference.is_forward != step.is_inverse && reference.browse_name == step.target_name
}
