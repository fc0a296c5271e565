//! Event filters. The library cannot compare node identifiers in one, so `EventType in (...)`,
//! which many clients send, would never match. It is put as `OfType`, which does.

use opcua::nodes::ParsedEventFilter;
use opcua::types::{
    ContentFilterElement, EventFilter, ExtensionObject, FilterOperator, LiteralOperand, NodeId,
    ObjectTypeId, SimpleAttributeOperand, StatusCode, Variant,
};

use crate::face::standard;

/// The library evaluates a filter by recursion.
const MOST_ELEMENTS: usize = 64;

/// All that the face raises. The second is a subtype of the first.
const RAISED: [ObjectTypeId; 2] =
    [ObjectTypeId::BaseModelChangeEventType, ObjectTypeId::GeneralModelChangeEventType];

pub fn parse(
    mut filter: EventFilter,
    result: &mut ExtensionObject,
) -> Result<ParsedEventFilter, StatusCode> {
    let elements = filter.where_clause.elements.get_or_insert_default();
    if elements.len() > MOST_ELEMENTS {
        return Err(StatusCode::BadEventFilterInvalid);
    }
    for element in elements {
        *element = as_of_type(element).unwrap_or_else(|| element.clone());
    }
    let (verdicts, parsed) = ParsedEventFilter::new(filter, standard::types());
    *result = ExtensionObject::new(verdicts);
    parsed
}

fn as_of_type(element: &ContentFilterElement) -> Option<ContentFilterElement> {
    let (field, listed) = element.filter_operands.as_ref()?.split_first()?;
    let is_comparison =
        matches!(element.filter_operator, FilterOperator::InList | FilterOperator::Equals);
    let is_about_type = field.inner_as::<SimpleAttributeOperand>()?.browse_path.as_deref()
        == Some(&["EventType".into()]);
    let is_listed = |kind: &Variant| {
        listed
            .iter()
            .filter_map(|own| own.inner_as::<LiteralOperand>())
            .any(|own| own.value == *kind)
    };
    let value = RAISED.into_iter().map(|kind| NodeId::from(kind).into()).find(is_listed)?;
    (is_comparison && is_about_type).then(|| ContentFilterElement {
        filter_operator: FilterOperator::OfType,
        filter_operands: Some(vec![ExtensionObject::new(LiteralOperand { value })]),
    })
}
