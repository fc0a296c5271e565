//! The library's node manager. The operations of one request run together, each with its own status.

use std::sync::Arc;
use std::time::Duration;

use opcua::nodes::DefaultTypeTree;
use opcua::server::CreateMonitoredItem;
use opcua::server::diagnostics::NamespaceMetadata;
use opcua::server::node_manager::{
    AddNodeItem, AddReferenceItem, BrowseNode, BrowsePathItem, DeleteNodeItem, DeleteReferenceItem,
    HistoryNode, MethodCall, MonitoredItemRef, MonitoredItemUpdateRef, NodeManager, ReadNode,
    RequestContext, ServerContext, WriteNode,
};
use opcua::types::{
    ExpandedNodeId, MonitoringMode, NodeId, PermissionType as May, ReadRawModifiedDetails,
    StatusCode, TimestampsToReturn,
};
use spokewise_core::join::join_all;
use spokewise_core::{Path, Reshaped, Result, async_trait};

use super::attributes::with_times;
use super::manage::Edge;
use super::monitor::Monitor;
use super::spot::{NAMESPACE, NAMESPACE_URI};
use super::{Space, Spot, codes, reshaping};

type Served = std::result::Result<(), StatusCode>;

pub struct Manager {
    space: Arc<Space>,
    pub monitor: Monitor,
}

impl Manager {
    pub fn new(space: Arc<Space>, context: &ServerContext) -> Self {
        let index = context.type_tree.write().namespaces_mut().add_namespace(NAMESPACE_URI);
        assert_eq!(index, NAMESPACE, "the library's own two namespaces come first");
        Self { monitor: Monitor::new(space.clone(), context.subscriptions.clone()), space }
    }

    fn roles(&self, context: &RequestContext) -> &[String] {
        self.space.access.roles(&context.token)
    }

    fn announce(&self, context: &RequestContext, how: Reshaped, path: &Path) {
        self.space.forget_all();
        reshaping::announce(&self.space, &context.subscriptions, &[&how.at(path.clone())]);
    }
}

fn code<T>(outcome: &Result<T>) -> StatusCode {
    outcome.as_ref().map_or_else(codes::of, |_| StatusCode::Good)
}

#[async_trait]
impl NodeManager for Manager {
    fn owns_node(&self, id: &NodeId) -> bool {
        id.namespace == NAMESPACE
    }

    fn name(&self) -> &str {
        "provider"
    }

    fn handle_new_node(&self, parent: &ExpandedNodeId) -> bool {
        Spot::of(&parent.node_id).is_ok()
    }

    fn namespaces_for_user(&self, _: &RequestContext) -> Vec<NamespaceMetadata> {
        vec![NamespaceMetadata {
            namespace_uri: NAMESPACE_URI.to_owned(),
            namespace_index: NAMESPACE,
            ..Default::default()
        }]
    }

    async fn init(&self, _: &mut DefaultTypeTree, _: ServerContext) {}

    async fn read(
        &self,
        context: &RequestContext,
        max_age: f64,
        times: TimestampsToReturn,
        all: &mut [&mut ReadNode],
    ) -> Served {
        let max_age = Duration::from_millis(max_age as u64);
        join_all(all.iter_mut().map(|own| async move {
            match self.space.read(self.roles(context), own.node(), max_age).await {
                Ok(read) => own.set_result(with_times(read, times)),
                Err(error) => own.set_error(codes::of(&error)),
            }
        }))
        .await;
        Ok(())
    }

    async fn write(&self, context: &RequestContext, all: &mut [&mut WriteNode]) -> Served {
        let prepared = join_all(
            all.iter().map(|own| self.space.prepare_write(self.roles(context), own.value())),
        )
        .await;
        join_all(all.iter_mut().zip(prepared).map(|(own, request)| async move {
            let written = async { self.space.write(&own.value().node_id, request?).await }.await;
            own.set_status(written.unwrap_or_else(|error| codes::of(&error)));
        }))
        .await;
        Ok(())
    }

    async fn history_read_raw_modified(
        &self,
        context: &RequestContext,
        details: &ReadRawModifiedDetails,
        all: &mut [&mut HistoryNode],
        times: TimestampsToReturn,
    ) -> Served {
        for own in all {
            if let Err(error) = self.space.history(self.roles(context), details, times, own).await {
                own.set_status(codes::of(&error));
            }
        }
        Ok(())
    }

    async fn browse(&self, context: &RequestContext, all: &mut [BrowseNode]) -> Served {
        join_all(all.iter_mut().map(|own| self.space.browse(context, own))).await;
        Ok(())
    }

    async fn translate_browse_paths_to_node_ids(
        &self,
        context: &RequestContext,
        all: &mut [&mut BrowsePathItem],
    ) -> Served {
        join_all(all.iter_mut().map(|own| async move {
            match self.space.translate(context, own.node_id(), own.path()).await {
                Ok(found) => {
                    found.into_iter().for_each(|(node, steps)| own.add_element(node, steps, None))
                }
                Err(error) if self.owns_node(own.node_id()) => own.set_status(codes::of(&error)),
                Err(_) => {}
            }
        }))
        .await;
        Ok(())
    }

    async fn create_monitored_items(
        &self,
        context: &RequestContext,
        all: &mut [&mut CreateMonitoredItem],
    ) -> Served {
        join_all(all.iter_mut().map(|own| async move {
            // The library does not export the filter's type.
            let has_filter = format!("{:?}", own.filter()) != "None";
            let created = self.monitor.create(self.roles(context), own, has_filter).await;
            own.set_status(code(&created));
        }))
        .await;
        self.monitor.catch_up(all.iter().map(|own| own.handle()));
        Ok(())
    }

    async fn modify_monitored_items(&self, _: &RequestContext, all: &[&MonitoredItemUpdateRef]) {
        all.iter().for_each(|own| {
            self.monitor.modify(own.handle(), own.update().revised_sampling_interval)
        });
    }

    async fn set_monitoring_mode(
        &self,
        _: &RequestContext,
        _: MonitoringMode,
        all: &[&MonitoredItemRef],
    ) {
        self.monitor.catch_up(all.iter().map(|own| own.handle()));
    }

    async fn delete_monitored_items(&self, _: &RequestContext, all: &[&MonitoredItemRef]) {
        all.iter().for_each(|own| self.monitor.delete(own.handle()));
    }

    async fn call(&self, context: &RequestContext, all: &mut [&mut MethodCall]) -> Served {
        for own in all {
            if let Err(error) = self.space.call(self.roles(context), own).await {
                own.set_status(codes::of(&error));
            }
        }
        Ok(())
    }

    async fn add_nodes(&self, context: &RequestContext, all: &mut [&mut AddNodeItem]) -> Served {
        for own in all.iter_mut().filter(|own| own.status() == StatusCode::BadNotSupported) {
            let added = self.space.add_node(self.roles(context), own).await;
            added.iter().for_each(|path| self.announce(context, Reshaped::Added, path));
            own.set_result(
                added.clone().map(|path| Spot::whole(path).id()).unwrap_or_default(),
                code(&added),
            );
        }
        Ok(())
    }

    async fn delete_nodes(
        &self,
        context: &RequestContext,
        all: &mut [&mut DeleteNodeItem],
    ) -> Served {
        for own in all {
            let deleted = self.space.delete_node(self.roles(context), own.node_id()).await;
            deleted.iter().for_each(|path| self.announce(context, Reshaped::Deleted, path));
            own.set_result(code(&deleted));
        }
        Ok(())
    }

    async fn add_references(
        &self,
        context: &RequestContext,
        all: &mut [&mut AddReferenceItem],
    ) -> Served {
        for own in all {
            let edge = Edge {
                source: own.source_node_id(),
                kind: own.reference_type_id(),
                target: &own.target_node_id().node_id,
                is_forward: own.is_forward(),
            };
            let status = code(
                &self.space.change_reference(self.roles(context), edge, May::AddReference).await,
            );
            own.set_source_result(status);
            own.set_target_result(status);
        }
        self.space.forget_all();
        Ok(())
    }

    async fn delete_references(
        &self,
        context: &RequestContext,
        all: &mut [&mut DeleteReferenceItem],
    ) -> Served {
        for own in all {
            let edge = Edge {
                source: own.source_node_id(),
                kind: own.reference_type_id(),
                target: &own.target_node_id().node_id,
                is_forward: own.is_forward(),
            };
            let status = code(
                &self.space.change_reference(self.roles(context), edge, May::RemoveReference).await,
            );
            own.set_source_result(status);
            own.set_target_result(status);
        }
        self.space.forget_all();
        Ok(())
    }
}
