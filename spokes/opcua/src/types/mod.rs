//! Data types, and values to and from them.
//!
//! Decoding and encoding are synchronous. When they meet a type that is not known yet, they stop
//! and name it. A [`TypeSource`] fetches it, and they start again. So only the types in use are
//! ever fetched.

mod builtin;
mod decode;
pub mod dictionary;
mod encode;
mod evidence;
mod range;
pub mod standard;
mod structure;

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

pub use builtin::{localized_text, members, plain_value, stated_time, ticks, timestamp};
pub use decode::Decoded;
pub use encode::Slot;
pub use evidence::{Evidence, digest};
use opcua::types::{DataTypeDefinition, NodeId, StructureType, VariantScalarTypeId as Builtin};
use parking_lot::RwLock;
pub use range::Range;
use spokewise_core::{Error, ErrorKind, Result};
use tokio::time::Instant;

use crate::namespaces::Namespaces;

/// How many unknown types one value may lead to.
const MAX_FETCHES: usize = 512;
pub const MAX_TYPES: usize = 50_000;

#[derive(Debug, Clone)]
pub struct DataType {
    pub id: NodeId,
    pub name: String,
    /// The built-in type that carries it on the wire.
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
    /// Makes a subtype of `parent`, with its own definition if it has one.
    pub fn derive(
        id: NodeId,
        name: String,
        parent: &DataType,
        is_abstract: bool,
        definition: Option<DataTypeDefinition>,
    ) -> Self {
        let shape = match (definition, &parent.shape) {
            (Some(DataTypeDefinition::Enum(enumeration)), Shape::Enumeration(_)) => {
                let fields = enumeration.fields.into_iter().flatten();
                Shape::Enumeration(
                    fields.map(|field| (field.value, field.name.as_ref().to_owned())).collect(),
                )
            }
            _ if parent.builtin != Builtin::ExtensionObject => parent.shape.clone(),
            _ if is_abstract => Shape::AnyStructure,
            (Some(DataTypeDefinition::Structure(structure)), _) => {
                Shape::Structure(Structure::from(structure))
            }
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

/// A definition should start with its supertypes' fields, but some servers list only the added
/// ones.
pub fn inherit(child: &mut DataTypeDefinition, parent: Option<&DataTypeDefinition>) {
    let (DataTypeDefinition::Structure(child), Some(DataTypeDefinition::Structure(parent))) =
        (child, parent)
    else {
        return;
    };
    let (inherited, fields) =
        (parent.fields.clone().unwrap_or_default(), child.fields.get_or_insert_default());
    if inherited.first().is_some_and(|first| fields.iter().all(|field| field.name != first.name)) {
        fields.splice(0..0, inherited);
        if child.structure_type == StructureType::Structure {
            child.structure_type = parent.structure_type;
        }
    }
}

#[derive(Default)]
pub struct TypeTable {
    pub types: HashMap<NodeId, Arc<DataType>>,
    /// The data type behind each binary encoding, or `None` if the server could not tell.
    pub encodings: HashMap<NodeId, Option<NodeId>>,
    /// All types have been fetched, so an unknown name is an error.
    is_searched: bool,
    /// What each type was learned from, if it is one that can change.
    pub evidence: HashMap<NodeId, Vec<Arc<Evidence>>>,
}

impl TypeTable {
    pub fn insert(&mut self, data_type: DataType) {
        if let Shape::Structure(structure) = &data_type.shape {
            self.encodings.insert(structure.encoding.clone(), Some(data_type.id.clone()));
        }
        self.types.insert(data_type.id.clone(), Arc::new(data_type));
    }
}

#[derive(Default)]
pub struct TypeCache {
    pub table: RwLock<TypeTable>,
    learning: tokio::sync::Mutex<()>,
    version: AtomicU64,
    pub evidence_bytes: AtomicUsize,
}

impl TypeCache {
    pub fn clear(&self) {
        *self.table.write() = TypeTable::default();
        self.evidence_bytes.store(0, Relaxed);
        self.version.fetch_add(1, Relaxed);
    }

    /// The version rises whenever the cache is cleared.
    pub fn version(&self) -> u64 {
        self.version.load(Relaxed)
    }
}

/// A server or a provider that can be asked about the types that are not known yet.
pub trait TypeSource {
    fn known(&self) -> (&TypeCache, &Namespaces);
    fn fetch_type(&self, id: &NodeId) -> impl Future<Output = Result<()>> + Send;
    fn fetch_encoding(&self, id: &NodeId) -> impl Future<Output = Result<()>> + Send;

    fn fetch_all(&self) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// Whether these have been found unchanged at some time after `since`.
    fn confirm(
        &self,
        _: &[Arc<Evidence>],
        _since: Instant,
    ) -> impl Future<Output = Result<bool>> + Send {
        async { Ok(true) }
    }
}

/// Why decoding or encoding stopped.
pub enum Stop {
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

pub type Step<T> = Result<T, Stop>;

/// Encodes and decodes with the types that are known at one moment.
pub struct TypeCodec<'a> {
    table: &'a TypeTable,
    namespaces: &'a Namespaces,
    /// What the types that have been used were learned from.
    relied_on: RefCell<Vec<Arc<Evidence>>>,
    /// An enumeration accepts a number that it does not define.
    takes_any_number: bool,
}

impl<'a> TypeCodec<'a> {
    fn new(table: &'a TypeTable, namespaces: &'a Namespaces) -> Self {
        Self { table, namespaces, relied_on: RefCell::default(), takes_any_number: false }
    }

    /// Returns a codec whose enumerations accept numbers that they do not define.
    pub fn taking_any_number(&self) -> Self {
        Self { takes_any_number: true, ..Self::new(self.table, self.namespaces) }
    }

    pub fn data_type(&self, id: &NodeId) -> Step<&Arc<DataType>> {
        if let Some(standard) = standard::data_type(id) {
            return Ok(standard);
        }
        let mut relied_on = self.relied_on.borrow_mut();
        for evidence in self.table.evidence.get(id).into_iter().flatten() {
            if !relied_on.iter().any(|known| Arc::ptr_eq(known, evidence)) {
                relied_on.push(evidence.clone());
            }
        }
        self.table.types.get(id).ok_or_else(|| Stop::NeedsType(id.clone()))
    }

    fn encoded_as(&self, encoding: &NodeId) -> Step<Option<&Arc<DataType>>> {
        match standard::encoded_as(encoding).or_else(|| self.table.encodings.get(encoding)) {
            Some(id) => id.as_ref().map(|id| self.data_type(id)).transpose(),
            None => Err(Stop::NeedsEncoding(encoding.clone())),
        }
    }

    /// Finds a type by its name, its node id or its path.
    pub fn named(&self, name: &str) -> Step<&Arc<DataType>> {
        match self.namespaces.node_id(name) {
            Ok(id) => return self.data_type(&id),
            Err(gone) if gone.kind == ErrorKind::NotFound => return Err(gone.into()),
            Err(_) => {}
        }
        let mut learned = self.table.types.values().filter(|known| {
            known.name == name
                && !matches!(&known.shape, Shape::Structure(s) if s.encoding.is_null())
        });
        let only_learned = || learned.next().filter(|_| learned.next().is_none());
        let found =
            standard::builtin_named(name).or_else(only_learned).or_else(|| standard::named(name));
        let found = found.ok_or_else(|| {
            if !self.table.is_searched {
                return Stop::NeedsAll;
            }
            let name = spokewise_core::excerpt(name);
            Error::invalid(format!("the type {name} is unknown or ambiguous; give its path")).into()
        });
        found.and_then(|found| self.data_type(&found.id))
    }
}

/// Runs `work` until the types that it needs are known, and were found unchanged within `age`.
pub async fn with_types<T>(
    source: &impl TypeSource,
    age: Duration,
    work: impl Fn(&TypeCodec<'_>) -> Step<T>,
) -> Result<T> {
    let (types, namespaces) = source.known();
    let (mut learning, mut since) = (None, None);
    for _ in 0..MAX_FETCHES {
        let version = types.version();
        let (step, relied_on, size) = {
            let table = types.table.read();
            let known = TypeCodec::new(&table, namespaces);
            (work(&known), known.relied_on.take(), table.types.len() + table.encodings.len())
        };
        let mut since = || {
            *since
                .get_or_insert_with(|| Instant::now().checked_sub(age).unwrap_or_else(Instant::now))
        };
        let outcome = match step {
            Ok(done) => Ok(done),
            Err(Stop::Refused(error)) => Err(error),
            Err(_) if size > MAX_TYPES => break,
            // Whoever holds the lock may be fetching the same type.
            Err(_) if learning.is_none() => {
                since();
                learning = Some(types.learning.lock().await);
                continue;
            }
            Err(need) => {
                Box::pin(fetch(source, need)).await?;
                continue;
            }
        };
        drop(learning.take());
        if relied_on.is_empty() || Box::pin(source.confirm(&relied_on, since())).await? {
            return outcome;
        }
        // The lock keeps the cache from being cleared while a type is being fetched.
        learning = Some(types.learning.lock().await);
        if types.version() == version {
            types.clear();
        }
    }
    Err(ErrorKind::Failed.because("the value involves too many data types"))
}

async fn fetch(source: &impl TypeSource, need: Stop) -> Result<()> {
    match need {
        Stop::NeedsType(id) => source.fetch_type(&id).await,
        Stop::NeedsEncoding(id) => source.fetch_encoding(&id).await,
        Stop::NeedsAll => {
            source.fetch_all().await?;
            source.known().0.table.write().is_searched = true;
            Ok(())
        }
        Stop::Refused(error) => Err(error),
    }
}
