//! Events and alarms as named fields.

use opcua::types::{
    AttributeId, EventFilter, EventFilterResult, MonitoredItemCreateResult, NodeId, ObjectTypeId,
    QualifiedName, SimpleAttributeOperand, Variant,
};
use spokewise_core::{Changed, ErrorKind, Result, Value};
use spokewise_payload::{convert, text};

use super::{Item, Monitor, Topic};
use crate::model::Link;
use crate::{ids, wire};

const MAX_ALARMS: usize = 10_000;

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

/// Which events a watcher wants. They are filtered here, since servers differ in the filters they
/// apply.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct EventChoice {
    pub least_severity: u16,
    pub of_type: Option<NodeId>,
    /// Further fields, each as it was spelt, such as `2:Batch` or `LimitState/CurrentState`, and
    /// as a browse path.
    pub fields: Vec<(String, Vec<QualifiedName>)>,
}

impl EventChoice {
    /// Parses the browse path of one further field.
    pub fn field(link: &Link, path: &str) -> Result<(String, Vec<QualifiedName>)> {
        let names = path.split('/').filter(|name| !name.is_empty()).map(|name| {
            let (namespace, name) = ids::split_index(name).unwrap_or((0, name));
            Ok(QualifiedName::new(link.namespaces.server_index(namespace)?, name))
        });
        Ok((path.to_owned(), names.collect::<Result<_>>()?))
    }

    /// The event's type replaces each field that was refused, so that the others keep their
    /// positions.
    pub(super) fn filter(&self, refused: &[usize]) -> EventFilter {
        let extra_owner =
            self.of_type.clone().unwrap_or_else(|| ObjectTypeId::BaseEventType.into());
        let standard = (0..FIELDS.len()).map(|place| {
            let (_, owner, path) = FIELDS[if refused.contains(&place) { 0 } else { place }];
            let names = path.split('/').filter(|name| !name.is_empty());
            operand(owner.into(), names.map(|name| QualifiedName::new(0, name)).collect())
        });
        let extra = self.fields.iter().map(|(_, path)| operand(extra_owner.clone(), path.clone()));
        EventFilter { select_clauses: Some(standard.chain(extra).collect()), ..Default::default() }
    }

    async fn event(
        &self,
        link: &Link,
        kind: &NodeId,
        fields: &[Variant],
        refused: &[usize],
    ) -> Result<Option<Value>> {
        let any = NodeId::from(ObjectTypeId::BaseEventType);
        if let Some(wanted) = self.of_type.as_ref().filter(|wanted| ![kind, &any].contains(wanted))
        {
            match link.lineage(kind).await? {
                lineage if lineage.contains(wanted) => {}
                lineage if lineage.contains(&any) => return Ok(None),
                _ => return Err(ErrorKind::Failed.because("the event's supertypes are unknown")),
            }
        }
        let mut event = vec![("eventType".into(), link.name_of(kind).await?.into())];
        for (place, ((name, ..), field)) in FIELDS.iter().zip(fields).enumerate().skip(1) {
            let value = match field {
                _ if refused.contains(&place) => continue,
                Variant::Empty | Variant::StatusCode(_) => continue,
                Variant::NodeId(id) if id.is_null() => continue,
                Variant::NodeId(id) => link.path(id).to_string().into(),
                Variant::LocalizedText(localized) => localized.text.as_ref().into(),
                other => link.decode(other).await?.value,
            };
            event.push(((*name).into(), value));
        }
        for ((name, _), field) in self.fields.iter().zip(fields.iter().skip(FIELDS.len())) {
            event.push((name.clone().into(), link.decode(field).await?.value));
        }
        let event = Value::Struct(event);
        let severity = event.field("severity").and_then(convert::whole).unwrap_or(i128::MAX);
        Ok((severity >= self.least_severity.into()).then_some(event))
    }
}

fn operand(type_definition_id: NodeId, path: Vec<QualifiedName>) -> SimpleAttributeOperand {
    let attribute = if path.is_empty() { AttributeId::NodeId } else { AttributeId::Value };
    SimpleAttributeOperand {
        type_definition_id,
        browse_path: Some(path),
        attribute_id: attribute as u32,
        ..Default::default()
    }
}

impl Item {
    /// A server without the types of alarms may refuse a filter for naming their fields. Returns
    /// whether there is a smaller filter to try.
    pub(super) fn ask_for_less(&mut self, refusal: &MonitoredItemCreateResult) -> bool {
        let verdicts = wire::structure::<EventFilterResult>(&refusal.filter_result);
        let verdicts = verdicts.and_then(|result| result.select_clause_results).unwrap_or_default();
        let of_alarms = (0..FIELDS.len()).filter(|place| {
            FIELDS[*place].1 != ObjectTypeId::BaseEventType && !self.refused_fields.contains(place)
        });
        let (named, others): (Vec<_>, Vec<_>) =
            of_alarms.partition(|place| verdicts.get(*place).is_some_and(|code| code.is_bad()));
        let dropped = if named.is_empty() { others } else { named };
        self.refused_fields.extend(&dropped);
        matches!(self.key.topic, Topic::Events(_)) && !dropped.is_empty()
    }
}

impl Monitor {
    pub(super) async fn pass_event(&self, link: &Link, client_handle: u32, fields: Vec<Variant>) {
        use ObjectTypeId::*;
        let known = |item: &Item| (item.key.clone(), item.refused_fields.clone());
        let known = self.state.lock().items.get(&client_handle).map(known);
        let Some((key, refused)) = known else { return };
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
            standard => {
                if let Ok(
                    BaseModelChangeEventType
                    | GeneralModelChangeEventType
                    | SemanticChangeEventType,
                ) = standard
                {
                    link.model.forget();
                }
                choice.event(&key.view(link), &kind, &fields, &refused).await.map_err(drop)
            }
        };
        link.stop_if_closed().await;
        let state = &mut *self.state.lock();
        let Some(item) = state.items.get_mut(&client_handle) else { return };
        let event = match event {
            Ok(Some(event)) => event,
            Ok(None) => return,
            Err(()) => {
                item.has_gap = true;
                state.to_refresh.extend(item.server_ids());
                return self.has_work.notify_one();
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
            item.notify(&what, missed);
        }
        if is_retained && item.current.len() < MAX_ALARMS {
            item.current.push((alarm, what));
        }
    }
}
