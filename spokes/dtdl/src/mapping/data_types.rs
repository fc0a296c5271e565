//! Schemas as data types.

use std::collections::HashMap;

use spokewise_core::StandardType::{self, Enumeration, Structure};
use spokewise_core::{
    Definition, Member, Named, Node, NodeClass, Path, Rank, Reference, Scalar, Value,
};

use super::{TYPES, object_types, short_name};
use crate::language::{Class, Id, Model, Primitive, Role};

/// The mask of an OPC UA structure has room for this many optional fields.
const MAX_OPTIONAL_FIELDS: usize = 32;
/// OPC UA has no array of arrays of different lengths, so the inner ones are wrapped.
const WRAPPER: &str = ";list";
pub const ITEMS: &str = "Items";

/// A model, with a unique name for each data type that it needs.
#[derive(Default)]
pub struct MappedModel {
    pub model: Model,
    names: HashMap<Id, Named>,
    by_dtmi: HashMap<String, Id>,
}

pub fn scalar(primitive: Primitive) -> Scalar {
    use Primitive::*;
    match primitive {
        Boolean => Scalar::Boolean,
        Byte => Scalar::SByte,
        Short => Scalar::Int16,
        Integer => Scalar::Int32,
        Long => Scalar::Int64,
        UnsignedByte => Scalar::Byte,
        UnsignedShort => Scalar::UInt16,
        UnsignedInteger => Scalar::UInt32,
        UnsignedLong => Scalar::UInt64,
        Float => Scalar::Float,
        Double => Scalar::Double,
        DateTime => Scalar::DateTime,
        Uuid => Scalar::Guid,
        Bytes => Scalar::ByteString,
        // OPC UA's Duration counts milliseconds, and so has no months or years.
        String | Date | Time | Duration | Decimal => Scalar::String,
    }
}

impl MappedModel {
    pub fn new(model: Model) -> Self {
        let is_complex = |id: &Id| {
            matches!(model[*id].class, Class::Array | Class::Enum | Class::Map | Class::Object)
        };
        let mut all: Vec<_> =
            model.ids().filter(is_complex).map(|id| (model.dtmi(id), id)).collect();
        all.sort();
        // Clients generate a class from each name, so the names must be unique.
        let (mut names, mut uses) = (HashMap::new(), HashMap::<String, usize>::new());
        for (dtmi, id) in &all {
            let name =
                type_name(&model, *id) + if model[*id].class == Class::Map { "Entry" } else { "" };
            let used = *uses.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1);
            let name = if used > 1 { format!("{name}__{used}") } else { name };
            names.insert(*id, Named { name, path: Path::new([TYPES, dtmi]), standard: None });
        }
        Self { model, names, by_dtmi: all.into_iter().collect() }
    }

    /// An Object with more optional fields than a structure can have travels as its JSON text.
    pub fn is_text(&self, schema: Id) -> bool {
        let optional =
            self.model[schema].all(Role::Fields).filter(|field| !self.model[*field].is_required);
        optional.count() > MAX_OPTIONAL_FIELDS
    }

    pub fn is_list(&self, schema: Id) -> bool {
        matches!(self.model[schema].class, Class::Array | Class::Map)
    }

    /// The data type and the rank of a schema's values.
    pub fn slot(&self, schema: Id) -> (Named, i32) {
        let inner = self.model[schema].schema();
        match self.model[schema].class {
            Class::Primitive(primitive) => (Named::scalar(scalar(primitive)), Rank::SCALAR),
            Class::Array if self.is_list(inner) => (self.wrapper(inner), Rank::ONE_DIMENSION),
            Class::Array => (self.slot(inner).0, Rank::ONE_DIMENSION),
            _ if self.is_text(schema) => (Named::scalar(Scalar::String), Rank::SCALAR),
            class => (
                self.names.get(&schema).cloned().unwrap_or_default(),
                if class == Class::Map { Rank::ONE_DIMENSION } else { Rank::SCALAR },
            ),
        }
    }

    fn wrapper(&self, list: Id) -> Named {
        let name = format!("{}_List", self.names.get(&list).map_or("", |named| &named.name));
        Named { name, path: Path::new([TYPES, &(self.model.dtmi(list) + WRAPPER)]), standard: None }
    }

    /// The names of the two fields of a Map's entries.
    pub fn entry_fields(&self, map: Id) -> [String; 2] {
        let name = |role| {
            self.model[map].one(role).map(|id| self.model[id].name.clone()).unwrap_or_default()
        };
        let (key, value) = (name(Role::MapKey), name(Role::MapValue));
        if key == value { [format!("{key}Key"), value] } else { [key, value] }
    }

    /// An Enum's numbers and names. An Enum of strings is numbered by position.
    pub fn numbers(&self, schema: Id) -> Vec<(i64, String)> {
        let all = (0..).zip(self.model[schema].all(Role::EnumValues).map(|id| &self.model[id]));
        all.map(|(position, choice)| match choice.enum_value {
            Value::Int32(number) => (number.into(), choice.name.clone()),
            _ => (position, choice.name.clone()),
        })
        .collect()
    }

    /// A type, or one of its members, by its path under [`TYPES`].
    pub fn type_node(&self, names: &[String]) -> Option<Node> {
        let [key] = names else { return object_types::node(names) };
        let Some(schema) = self.by_dtmi.get(key.trim_end_matches(WRAPPER)).copied() else {
            return object_types::node(names);
        };
        let member = |name: &str, schema: Id, is_optional| {
            let (data_type, rank) = self.slot(schema);
            Member { name: name.to_owned(), data_type, rank, is_optional, allows_subtypes: false }
        };
        let structure = |members| Definition::Structure { members, is_union: false };
        let (element, is_wrapper) = (&self.model[schema], key.ends_with(WRAPPER));
        let definition = match element.class {
            _ if is_wrapper => structure(vec![member(ITEMS, schema, false)]),
            Class::Enum => Definition::Enumeration(self.numbers(schema)),
            Class::Map => {
                let [key, value] = self.entry_fields(schema);
                structure(vec![
                    member(&key, Primitive::String.id(), false),
                    member(&value, self.model.map_values(schema), false),
                ])
            }
            Class::Object if !self.is_text(schema) => {
                let fields = element.all(Role::Fields).map(|id| &self.model[id]);
                structure(
                    fields
                        .map(|field| member(&field.name, field.schema(), !field.is_required))
                        .collect(),
                )
            }
            _ => return None,
        };
        let Named { name, path, .. } =
            if is_wrapper { self.wrapper(schema) } else { self.names.get(&schema)?.clone() };
        let is_enumeration = element.class == Class::Enum && !is_wrapper;
        let supertype = if is_enumeration { Enumeration } else { Structure };
        Some(Node {
            display_name: name.clone(),
            name,
            description: element.description.first().map(|(_, text)| text.clone()),
            definition: Some(definition),
            references: vec![Reference::to_supertype(supertype, NodeClass::DataType)],
            ..Node::new(path, NodeClass::DataType)
        })
    }

    /// The direct subtypes of a standard type.
    pub fn subtypes(&self, standard: u32) -> Vec<Reference> {
        let mut types: Vec<_> = match StandardType::from_number(standard) {
            Some(base @ (Structure | Enumeration)) => self
                .names
                .keys()
                .flat_map(|id| self.defined_type(*id, base == Enumeration))
                .collect(),
            _ => return object_types::subtypes(standard).collect(),
        };
        types.sort_by(|one, other| one.name.cmp(&other.name));
        types.dedup();
        let reference = |Named { name, path, .. }| {
            Node { display_name: name.clone(), name, ..Node::new(path, NodeClass::DataType) }
                .as_child()
                .as_subtype()
        };
        types.into_iter().map(reference).collect()
    }

    /// The data type that a schema defines, if it is of the wanted kind: enumeration or structure.
    fn defined_type(&self, schema: Id, is_enumeration: bool) -> Option<Named> {
        let element = &self.model[schema];
        let defines_type = element.class != Class::Array || self.is_list(element.schema());
        Some(self.slot(schema).0).filter(|named| {
            defines_type
                && named.standard.is_none()
                && (element.class == Class::Enum) == is_enumeration
        })
    }
}

/// A schema's name, from its `@id` or else from where it is written: `Pump_state`.
fn type_name(model: &Model, id: Id) -> String {
    let element = &model[id];
    match (&element.dtmi, element.parent) {
        (None, Some((parent, role))) => match (&*element.name, role) {
            ("", Role::ElementSchema) => type_name(model, parent) + "_Item",
            ("", _) => type_name(model, parent),
            (name, _) => format!("{}_{name}", type_name(model, parent)),
        },
        (dtmi, _) => short_name(dtmi.as_deref().unwrap_or_default()).to_owned(),
    }
}
