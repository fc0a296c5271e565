//! Event filters.

use std::collections::HashSet;

use opcua::nodes::{BaseEventType, Event, ParsedEventFilter};
use opcua::types::{
    ContentFilterElement, ElementOperand, EventFieldList, EventFilter, ExtensionObject,
    FilterOperator, LiteralOperand, NodeId, ObjectId, ObjectTypeId, SimpleAttributeOperand,
    StatusCode, Variant,
};

use crate::face::standard;

/// The size of a filter is limited, because the library evaluates it by recursion.
const MAX_ELEMENTS: usize = 64;
/// Each element that is used once more can double the time that a filter takes.
const MAX_REUSED: usize = 6;

/// The event types that the face raises. The second is a subtype of the first.
const RAISED: [ObjectTypeId; 2] =
    [ObjectTypeId::BaseModelChangeEventType, ObjectTypeId::GeneralModelChangeEventType];

pub struct Selection {
    filter: ParsedEventFilter,
    /// This selects the same fields from any event.
    fields: ParsedEventFilter,
    /// The positions of the fields that no event has. The library leaves them out.
    unknown: Vec<usize>,
}

impl Selection {
    pub fn of(&self, event: &dyn Event) -> Option<EventFieldList> {
        self.select(&self.filter, event)
    }

    fn select(&self, filter: &ParsedEventFilter, event: &dyn Event) -> Option<EventFieldList> {
        let mut selected = filter.evaluate(event, 0, standard::types())?;
        let fields = selected.event_fields.get_or_insert_default();
        self.unknown.iter().for_each(|place| fields.insert(*place, Variant::Empty));
        Some(selected)
    }

    /// Returns the event that reports discarded ones. It passes every filter (Part 4, 5.12.1.5).
    pub fn of_overflow(&self) -> Option<EventFieldList> {
        let (kind, id) = (ObjectTypeId::EventQueueOverflowEventType, rand::random::<[u8; 16]>());
        let event = BaseEventType::new_now(kind, id.to_vec().into(), "Events have been discarded")
            .set_source_node(ObjectId::Server.into())
            .set_source_name("Internal/EventQueueOverflow".into())
            .set_severity(1);
        self.select(&self.fields, &event)
    }
}

pub fn parse(
    mut filter: EventFilter,
    result: &mut ExtensionObject,
) -> Result<Selection, StatusCode> {
    let elements = filter.where_clause.elements.get_or_insert_default();
    let operands = elements.iter().flat_map(|element| element.filter_operands.iter().flatten());
    let used: Vec<_> =
        operands.filter_map(|one| Some(one.inner_as::<ElementOperand>()?.index)).collect();
    let reused = used.len() - used.iter().collect::<HashSet<_>>().len();
    if elements.len() > MAX_ELEMENTS || reused > MAX_REUSED {
        return Err(StatusCode::BadEventFilterInvalid);
    }
    for element in elements {
        *element = as_of_type(element).unwrap_or_else(|| element.clone());
    }
    let fields = EventFilter { where_clause: Default::default(), ..filter.clone() };
    let (verdicts, parsed) = ParsedEventFilter::new(filter, standard::types());
    let codes = verdicts.select_clause_results.iter().flatten().enumerate();
    let unknown = codes.filter(|(_, code)| code.is_bad()).map(|(place, _)| place).collect();
    *result = ExtensionObject::new(verdicts);
    Ok(Selection {
        filter: parsed?,
        fields: ParsedEventFilter::new(fields, standard::types()).1?,
        unknown,
    })
}

/// The library cannot compare node identifiers, so `EventType in (...)`, which many clients send,
/// would never match. It is rewritten as `OfType`, which does.
fn as_of_type(element: &ContentFilterElement) -> Option<ContentFilterElement> {
    let (field, listed) = element.filter_operands.as_ref()?.split_first()?;
    let is_comparison =
        matches!(element.filter_operator, FilterOperator::InList | FilterOperator::Equals);
    let is_about_type = field.inner_as::<SimpleAttributeOperand>()?.browse_path.as_deref()
        == Some(&["EventType".into()]);
    let is_listed = |kind: &Variant| {
        listed
            .iter()
            .filter_map(|operand| operand.inner_as::<LiteralOperand>())
            .any(|literal| literal.value == *kind)
    };
    let value = RAISED.into_iter().map(|kind| NodeId::from(kind).into()).find(is_listed)?;
    (is_comparison && is_about_type).then(|| ContentFilterElement {
        filter_operator: FilterOperator::OfType,
        filter_operands: Some(vec![ExtensionObject::new(LiteralOperand { value })]),
    })
}
