//! The library cannot compare node identifiers in an event filter, so `EventType in (...)`, which
//! many clients send, would never match. As it is decoded, it is put as `OfType`, which does.

use std::io::Read;
use std::sync::Arc;

use opcua::types::{
    BinaryDecodable, ContentFilterElement, Context, DynEncodable, EncodingResult, EventFilter,
    ExtensionObject, FilterOperator, LiteralOperand, NodeId, ObjectId, ObjectTypeId,
    SimpleAttributeOperand, TypeLoader, TypeLoaderCollection, TypeLoaderPriority, Variant,
};

/// All that the face raises. The second is a subtype of the first.
const RAISED: [ObjectTypeId; 2] =
    [ObjectTypeId::BaseModelChangeEventType, ObjectTypeId::GeneralModelChangeEventType];

pub fn loaders() -> TypeLoaderCollection {
    let mut all = TypeLoaderCollection::new_empty();
    all.add_type_loader(Rewriting);
    TypeLoaderCollection::new().iter().for_each(|usual| all.add(Arc::clone(usual)));
    all
}

struct Rewriting;

impl TypeLoader for Rewriting {
    fn load_from_binary(
        &self,
        id: &NodeId,
        stream: &mut dyn Read,
        context: &Context<'_>,
        _: Option<usize>,
    ) -> Option<EncodingResult<Box<dyn DynEncodable>>> {
        (*id == ObjectId::EventFilter_Encoding_DefaultBinary).then(|| {
            let mut filter = EventFilter::decode(stream, context)?;
            for element in filter.where_clause.elements.iter_mut().flatten() {
                *element = as_of_type(element).unwrap_or_else(|| element.clone());
            }
            Ok(Box::new(filter) as Box<dyn DynEncodable>)
        })
    }

    fn priority(&self) -> TypeLoaderPriority {
        TypeLoaderPriority::Core
    }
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
