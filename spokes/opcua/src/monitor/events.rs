//! Events and alarms as named fields.

use opcua::types::{
    AttributeId, EventFieldList, EventFilter, NodeId, ObjectTypeId, QualifiedName,
    SimpleAttributeOperand, Variant,
};
use spokewise_core::{Changed, Result, Value};
use spokewise_payload::{convert, text};

use super::{Monitor, Topic};
use crate::client::Link;
use crate::ids;

const MOST_ALARMS: usize = 10_000;

/// The fields that every event is asked for: our name, the type that has it, and its browse path.
const FIELDS: [(&str, ObjectTypeId, &str); 16] = {
    use ObjectTypeId::*;
    [
        ("eventType", BaseEventType, "EventType"),
        ("eventId", BaseEventType, "EventId"),
        ("time", BaseEventType, "Time"),
        ("severity", BaseEventType, "Severity"),
        ("message", BaseEventType, "Message"),
        ("source", BaseEventType, "SourceNode"),
        ("sourceName", BaseEventType, "SourceName"),
        // The standard gives a condition's own identifier through the empty path.
        ("condition", ConditionType, ""),
        ("conditionName", ConditionType, "ConditionName"),
        ("branch", ConditionType, "BranchId"),
        ("retain", ConditionType, "Retain"),
        ("comment", ConditionType, "Comment"),
        ("enabled", ConditionType, "EnabledState/Id"),
        ("acked", AcknowledgeableConditionType, "AckedState/Id"),
        ("confirmed", AcknowledgeableConditionType, "ConfirmedState/Id"),
        ("active", AlarmConditionType, "ActiveState/Id"),
    ]
};

/// Which events a watcher wants. They are sifted here, since servers differ in the filters they honour.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct EventChoice {
    pub least_severity: u16,
    pub of_type: Option<NodeId>,
    /// Further fields, as browse paths such as `2:Batch` or `LimitState/CurrentState`.
    pub fields: Vec<String>,
}

impl EventChoice {
    pub(super) fn filter(&self) -> EventFilter {
        let extra_owner =
            self.of_type.clone().unwrap_or_else(|| ObjectTypeId::BaseEventType.into());
        let standard = FIELDS.iter().map(|(_, owner, path)| operand((*owner).into(), path));
        let extra = self.fields.iter().map(|path| operand(extra_owner.clone(), path));
        EventFilter { select_clauses: Some(standard.chain(extra).collect()), ..Default::default() }
    }

    async fn event(&self, link: &Link, kind: &NodeId, fields: &[Variant]) -> Result<Option<Value>> {
        if let Some(wanted) = &self.of_type
            && !link.lineage(kind).await?.contains(wanted)
        {
            return Ok(None);
        }
        let mut event = vec![("eventType".into(), link.name_of(kind).await?.into())];
        for ((name, ..), field) in FIELDS.iter().zip(fields).skip(1) {
            let value = match field {
                Variant::Empty | Variant::StatusCode(_) => continue,
                Variant::NodeId(id) if id.is_null() => continue,
                Variant::NodeId(id) => ids::path(id).to_string().into(),
                Variant::LocalizedText(localized) => localized.text.as_ref().into(),
                other => link.decode(other).await?.value,
            };
            event.push(((*name).into(), value));
        }
        for (name, field) in self.fields.iter().zip(fields.iter().skip(FIELDS.len())) {
            event.push((name.clone().into(), link.decode(field).await?.value));
        }
        let event = Value::Struct(event);
        let severity = event.field("severity").and_then(convert::whole).unwrap_or(i128::MAX);
        Ok((severity >= self.least_severity.into()).then_some(event))
    }
}

fn operand(type_definition_id: NodeId, path: &str) -> SimpleAttributeOperand {
    let names = path.split('/').filter(|name| !name.is_empty()).map(|name| {
        let (namespace, name) = ids::split_index(name).unwrap_or((0, name));
        QualifiedName::new(namespace, name)
    });
    let attribute = if path.is_empty() { AttributeId::NodeId } else { AttributeId::Value };
    SimpleAttributeOperand {
        type_definition_id,
        browse_path: Some(names.collect()),
        attribute_id: attribute as u32,
        ..Default::default()
    }
}

impl Monitor {
    pub(super) async fn pass_event(
        &self,
        link: &Link,
        EventFieldList { client_handle, event_fields }: EventFieldList,
    ) {
        use ObjectTypeId::*;
        let (Some(key), Some(fields)) = (self.key(client_handle), event_fields) else { return };
        let Topic::Events(choice) = &key.topic else { return };
        let kind = match fields.first() {
            Some(Variant::NodeId(kind)) => NodeId::clone(kind),
            _ => BaseEventType.into(),
        };
        let event = match ObjectTypeId::try_from(
            kind.as_u32().filter(|_| kind.namespace == 0).unwrap_or(0),
        ) {
            Ok(RefreshStartEventType | RefreshEndEventType) => return,
            Ok(EventQueueOverflowEventType | RefreshRequiredEventType) => Err(()),
            _ => choice.event(link, &kind, &fields).await.map_err(drop),
        };
        let state = &mut *self.state.lock();
        let Some(item) = state.items.get_mut(&client_handle) else { return };
        let event = match event {
            Ok(Some(event)) => event,
            Ok(None) => return,
            Err(()) => {
                item.has_gap = true;
                state.to_refresh.extend(item.placement);
                return self.chores.notify_one();
            }
        };
        let part = |name| event.field(name).map(text::bare).unwrap_or_default();
        let alarm = format!("{} {}", part("condition"), part("branch"));
        let known = item
            .current
            .iter()
            .position(|(held, _)| *held == alarm)
            .map(|index| item.current.remove(index).1);
        // A refresh repeats alarms that the watchers have already been told of.
        let is_repeat = matches!(&known, Some(Changed::Event(old)) if *old == event);
        let is_retained = event.field("retain") == Some(&Value::Boolean(true));
        let what = Changed::Event(event);
        if !is_repeat {
            let missed = std::mem::take(&mut item.has_gap).into();
            item.tell(&what, missed);
        }
        if is_retained && item.current.len() < MOST_ALARMS {
            item.current.push((alarm, what));
        }
    }
}
