//! Model-change events for nodes that are added or deleted.

use std::time::Duration;

use opcua::nodes::{BaseEventType, Event, EventField};
use opcua::types::{
    AttributeId, DateTime, ExtensionObject, ModelChangeStructureDataType,
    ModelChangeStructureVerbMask as Verb, NodeId, NumericRange, ObjectId, ObjectTypeId,
    QualifiedName, Variant,
};
use spokewise_core::{Change, Changed, Reshaped, Value};

use super::subscriptions::Subscriptions;
use super::{NodeAddress, Space};

const RETRY: Duration = Duration::from_secs(30);
const MAX_IN_ONE_EVENT: usize = 1000;

/// Keeps the cache of the provider's nodes up to date, and tells the clients. It never returns.
pub async fn follow(space: &Space, subscriptions: &Subscriptions) {
    let changes = async {
        loop {
            if let Ok(mut changes) = space.provider.model_changes().await {
                while let Ok(first) = changes.next().await {
                    let rest = std::iter::from_fn(|| changes.try_next()?.ok());
                    let all = [first]
                        .into_iter()
                        .chain(rest.take(MAX_IN_ONE_EVENT - 1))
                        .map(|delivery| delivery.change);
                    let events: Vec<_> =
                        all.filter(|change| matches!(change.what, Changed::Event(_))).collect();
                    announce(
                        space,
                        subscriptions,
                        &events.iter().map(|change| &**change).collect::<Vec<_>>(),
                    );
                }
            }
            tokio::time::sleep(RETRY).await;
        }
    };
    // A provider that was down may have been given another program.
    let reconnects = async {
        let mut health = space.provider.health();
        loop {
            let is_down = health.borrow_and_update().error.is_some();
            space.note_outage(is_down);
            if !is_down {
                space.forget_all();
                // This makes a permission for an unknown path show among the warnings at once.
                let _ = space.ruled_paths().await;
            }
            if health.changed().await.is_err() {
                return;
            }
        }
    };
    let revisions = async {
        loop {
            space.revised.notified().await;
            let unnamed = Change { path: Default::default(), what: Changed::Event(Value::Null) };
            announce(space, subscriptions, &[&unnamed]);
        }
    };
    tokio::join!(changes, reconnects, revisions);
}

pub fn announce(space: &Space, subscriptions: &Subscriptions, changes: &[&Change]) {
    if changes.is_empty() {
        return;
    }
    let detail = |change: &&Change| {
        let verb = if Reshaped::of(change)? == Reshaped::Added {
            Verb::NodeAdded
        } else {
            Verb::NodeDeleted
        };
        let affected = NodeAddress::whole((*change.path).clone()).id();
        Some(ExtensionObject::new(ModelChangeStructureDataType {
            affected,
            verb: verb as u8,
            ..Default::default()
        }))
    };
    let details: Option<Vec<_>> = changes.iter().map(detail).collect();
    match details {
        Some(_) => changes.iter().for_each(|change| space.forget(&change.path)),
        None => space.forget_all(),
    }
    // Every client gets the same event, so it names no node if rules may hide some nodes.
    let details = details.filter(|_| space.access.rules.is_empty());
    let kind = if details.is_some() {
        ObjectTypeId::GeneralModelChangeEventType
    } else {
        ObjectTypeId::BaseModelChangeEventType
    };
    let server = NodeId::from(ObjectId::Server);
    let base = BaseEventType::new_now(
        kind,
        rand::random::<[u8; 16]>().to_vec().into(),
        "The address space has changed",
    );
    let event = ModelChange {
        base: base.set_source_node(server).set_source_name("Server".into()).set_severity(1),
        details,
    };
    subscriptions.notify(&event);
}

struct ModelChange {
    base: BaseEventType,
    details: Option<Vec<ExtensionObject>>,
}

impl EventField for ModelChange {
    fn get_value(
        &self,
        attribute: AttributeId,
        range: &NumericRange,
        path: &[QualifiedName],
    ) -> Variant {
        match (path, &self.details) {
            ([name], Some(details)) if *name == "Changes".into() => details.clone().into(),
            _ => self.base.get_value(attribute, range, path),
        }
    }
}

impl Event for ModelChange {
    fn get_field(
        &self,
        _: &NodeId,
        attribute: AttributeId,
        range: &NumericRange,
        path: &[QualifiedName],
    ) -> Variant {
        self.get_value(attribute, range, path)
    }

    fn time(&self) -> &DateTime {
        &self.base.time
    }

    fn event_type_id(&self) -> &NodeId {
        &self.base.event_type
    }
}
