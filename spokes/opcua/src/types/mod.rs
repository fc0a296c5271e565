//! Data types learned from the server, and values to and from them.
//!
//! Decoding and encoding are synchronous. When they meet a type that is not known yet they stop
//! and name it; the link learns it and they start again. So only the types in use are ever fetched.

mod builtin;
mod decode;
mod dictionary;
mod encode;
mod learn;
mod range;
mod served;
pub mod standard;
mod structure;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

pub use builtin::{localized_text, members, plain_value, stated_time, ticks, timestamp};
pub use encode::Slot;
use opcua::types::{
    Context, ContextOwned, DataTypeDefinition, NamespaceMap, NodeId, StructureType,
    VariantScalarTypeId as Builtin,
};
use parking_lot::RwLock;
pub use range::Range;
pub use served::wire_definition;
use spokewise_core::{Error, ErrorKind, Result};

use crate::client::{Link, decoding_options};
use crate::ids::Namespaces;

/// How many unknown types one value may lead to.
const MOST_LESSONS: usize = 512;
const MOST_TYPES: usize = 50_000;

#[derive(Debug, Clone)]
pub struct DataType {
    pub id: NodeId,
    pub name: String,
    /// How it travels.
    pub builtin: Builtin,
    pub shape: Shape,
}

#[derive(Debug, Clone)]
pub enum Shape {
    Plain,
    /// Any of these built-in types, or of all if none is listed.
    Any(&'static [Builtin]),
    /// Any structure, sent with its own type's id.
    AnyStructure,
    Enumeration(Vec<(i64, String)>),
    Structure(Structure),
    /// A structure whose definition the server does not give.
    Undefined,
}

#[derive(Debug, Clone, Default)]
pub struct Structure {
    pub encoding: NodeId,
    pub is_union: bool,
    pub has_mask: bool,
    pub fields: Vec<Field>,
}

#[derive(Debug, Clone)]
pub struct Field {
    pub name: String,
    pub data_type: NodeId,
    pub rank: i32,
    /// For an optional field, the bit of the mask that says it is present.
    pub bit: Option<u32>,
    pub allows_subtypes: bool,
}

impl DataType {
    /// A subtype of `parent`, with its own definition if it has one.
    fn derive(
        id: NodeId,
        name: String,
        parent: &DataType,
        is_abstract: bool,
        definition: Option<DataTypeDefinition>,
    ) -> Self {
        let shape = match (definition, &parent.shape) {
            (Some(DataTypeDefinition::Enum(own)), Shape::Enumeration(_)) => {
                let fields = own.fields.into_iter().flatten();
                Shape::Enumeration(
                    fields.map(|field| (field.value, field.name.as_ref().to_owned())).collect(),
                )
            }
            _ if parent.builtin != Builtin::ExtensionObject => parent.shape.clone(),
            _ if is_abstract => Shape::AnyStructure,
            (Some(DataTypeDefinition::Structure(own)), _) => Shape::Structure(Structure::from(own)),
            _ => Shape::Undefined,
        };
        Self { id, name, builtin: parent.builtin, shape }
    }

    pub fn symbol(&self, number: i32) -> Option<&str> {
        let Shape::Enumeration(names) = &self.shape else { return None };
        names.iter().find(|(value, _)| *value == i64::from(number)).map(|(_, name)| name.as_str())
    }
}

impl From<opcua::types::StructureDefinition> for Structure {
    fn from(definition: opcua::types::StructureDefinition) -> Self {
        use StructureType::*;
        let kind = definition.structure_type;
        let has_mask = kind == StructureWithOptionalFields;
        let subtyped = matches!(kind, StructureWithSubtypedValues | UnionWithSubtypedValues);
        let mut bits = 0..;
        let fields = definition.fields.into_iter().flatten().map(|field| Field {
            name: field.name.as_ref().to_owned(),
            data_type: field.data_type,
            rank: field.value_rank,
            bit: if has_mask && field.is_optional { bits.next() } else { None },
            // In these kinds of structure the standard gives the flag this other meaning.
            allows_subtypes: subtyped && field.is_optional,
        });
        Self {
            encoding: definition.default_encoding_id,
            is_union: matches!(kind, Union | UnionWithSubtypedValues),
            has_mask,
            fields: fields.collect(),
        }
    }
}

/// A definition should start with its ancestors' fields, and some list only their own.
fn inherit(own: &mut DataTypeDefinition, parent: Option<&DataTypeDefinition>) {
    let (DataTypeDefinition::Structure(own), Some(DataTypeDefinition::Structure(parent))) =
        (own, parent)
    else {
        return;
    };
    let (inherited, fields) =
        (parent.fields.clone().unwrap_or_default(), own.fields.get_or_insert_default());
    if inherited.first().is_some_and(|first| fields.iter().all(|field| field.name != first.name)) {
        fields.splice(0..0, inherited);
        if own.structure_type == StructureType::Structure {
            own.structure_type = parent.structure_type;
        }
    }
}

#[derive(Default)]
pub struct Table {
    types: HashMap<NodeId, Arc<DataType>>,
    /// The data type behind each binary encoding; `None` if the server could not tell.
    encodings: HashMap<NodeId, Option<NodeId>>,
    /// No further type will be looked for by its name.
    is_searched: bool,
}

impl Table {
    fn insert(&mut self, data_type: DataType) {
        if let Shape::Structure(structure) = &data_type.shape {
            self.encodings.insert(structure.encoding.clone(), Some(data_type.id.clone()));
        }
        self.types.insert(data_type.id.clone(), Arc::new(data_type));
    }
}

#[derive(Default)]
pub struct Types {
    table: RwLock<Table>,
    learning: tokio::sync::Mutex<()>,
}

impl Types {
    pub fn clear(&self) {
        *self.table.write() = Table::default();
    }
}

/// Whoever can be asked about the types that are not known yet.
trait Teacher {
    fn known(&self) -> (&Types, Arc<Namespaces>);
    fn teach_type(&self, id: &NodeId) -> impl Future<Output = Result<()>> + Send;
    fn teach_encoding(&self, id: &NodeId) -> impl Future<Output = Result<()>> + Send;

    fn teach_all(&self) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }
}

/// Why decoding or encoding stopped.
enum Stop {
    NeedsType(NodeId),
    NeedsEncoding(NodeId),
    /// A type was named that is not among those learned so far.
    NeedsAll,
    Refused(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl Stop {
    fn at(self, place: impl std::fmt::Display) -> Self {
        match self {
            Self::Refused(error) => Self::Refused(error.at(place)),
            other => other,
        }
    }
}

type Step<T> = Result<T, Stop>;

/// All that is known at one moment.
struct Known<'a> {
    table: &'a Table,
    namespaces: &'a Namespaces,
}

impl Known<'_> {
    fn data_type(&self, id: &NodeId) -> Step<&Arc<DataType>> {
        let found = standard::data_type(id).or_else(|| self.table.types.get(id));
        found.ok_or_else(|| Stop::NeedsType(id.clone()))
    }

    fn encoded_as(&self, encoding: &NodeId) -> Step<Option<&Arc<DataType>>> {
        match standard::encoded_as(encoding).or_else(|| self.table.encodings.get(encoding)) {
            Some(id) => id.as_ref().map(|id| self.data_type(id)).transpose(),
            None => Err(Stop::NeedsEncoding(encoding.clone())),
        }
    }

    /// A type by its name, its node id or its path.
    fn named(&self, name: &str) -> Step<&Arc<DataType>> {
        if let Ok(id) = self.namespaces.node_id(name) {
            return self.data_type(&id);
        }
        let mut learned = self.table.types.values().filter(|known| {
            known.name == name
                && !matches!(&known.shape, Shape::Structure(s) if s.encoding.is_null())
        });
        let only_learned = || learned.next().filter(|_| learned.next().is_none());
        let found =
            standard::builtin_named(name).or_else(only_learned).or_else(|| standard::named(name));
        found.ok_or_else(|| {
            if !self.table.is_searched {
                return Stop::NeedsAll;
            }
            let name = spokewise_core::excerpt(name);
            Error::invalid(format!("the type {name} is unknown or ambiguous; give its path")).into()
        })
    }
}

impl Link {
    pub async fn data_type(&self, id: &NodeId) -> Result<Arc<DataType>> {
        knowing(self, |known| known.data_type(id).cloned()).await
    }

    pub async fn data_type_named(&self, name: &str) -> Result<Arc<DataType>> {
        knowing(self, |known| known.named(name).cloned()).await
    }
}

async fn knowing<T>(teacher: &impl Teacher, work: impl Fn(&Known<'_>) -> Step<T>) -> Result<T> {
    let mut learning = None;
    for _ in 0..MOST_LESSONS {
        let (types, namespaces) = teacher.known();
        let (step, size) = {
            let table = types.table.read();
            let size = table.types.len() + table.encodings.len();
            (work(&Known { table: &table, namespaces: &namespaces }), size)
        };
        match step {
            Ok(done) => return Ok(done),
            Err(Stop::Refused(error)) => return Err(error),
            Err(_) if size > MOST_TYPES => break,
            // Whoever holds the lock may be learning the very same type.
            Err(_) if learning.is_none() => learning = Some(types.learning.lock().await),
            Err(Stop::NeedsType(id)) => Box::pin(teacher.teach_type(&id)).await?,
            Err(Stop::NeedsAll) => {
                Box::pin(teacher.teach_all()).await?;
                types.table.write().is_searched = true;
            }
            Err(Stop::NeedsEncoding(id)) => Box::pin(teacher.teach_encoding(&id)).await?,
        }
    }
    Err(ErrorKind::Failed.because("the value involves too many data types"))
}

/// Runs `work` with the library's binary codec.
pub fn with_codec<T>(work: impl FnOnce(&Context<'_>) -> T) -> T {
    static CODEC: LazyLock<ContextOwned> =
        LazyLock::new(|| ContextOwned::new_default(NamespaceMap::new(), decoding_options()));
    work(&CODEC.context())
}
