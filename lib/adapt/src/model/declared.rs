//! The `resources` setting: what cannot be discovered.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use spokewise_core::{
    Error, MediaType, Operation, Path, Result, Scalar, Settings, Shape, Span, Unit, excerpt,
    parse_settings,
};
use spokewise_payload::convert::{SCALARS, scalar_named};
use spokewise_payload::senml::units;
use utoipa::ToSchema;
use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type};

use super::address::Address;
use crate::POLL_INTERVAL;

const MOST_RESOURCES: usize = 100_000;

pub struct Declarations {
    pub resources: BTreeMap<Path, Resource>,
    pub poll_interval: Duration,
}

pub struct Resource {
    pub own: Declared,
    /// Some servers tell a path with a trailing slash from one without.
    pub spelling: Box<str>,
    /// By their names, with slashes between the levels.
    pub fields: BTreeMap<String, Declared>,
    pub content_type: Option<MediaType>,
    pub write_as: Operation,
    pub is_method: bool,
}

/// What is said of one value.
#[derive(Default)]
pub struct Declared {
    pub scalar: Option<Scalar>,
    pub unit: Option<Unit>,
    pub is_writable: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct OwnSettings {
    /// What cannot be discovered: paths, with their types and units.
    #[serde(default)]
    resources: Vec<ResourceSettings>,
    /// How often a watched resource is read, if it cannot push its changes.
    #[schema(default = json!(Span(POLL_INTERVAL)))]
    poll_interval: Option<Span>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct ResourceSettings {
    /// Beneath the provider's URL.
    path: String,
    /// Such as `Double` or `String`. It is inferred if absent.
    #[schema(value_type = Option<ScalarName>)]
    r#type: Option<String>,
    /// A SenML name or a symbol. Values are never rescaled.
    unit: Option<String>,
    /// Whether it may be written.
    #[serde(default)]
    #[schema(default = false)]
    writable: bool,
    /// The payload's fields by name, with `/` between levels.
    #[serde(default)]
    fields: BTreeMap<String, FieldSettings>,
    /// How a typed value is written. As the resource reads, if absent.
    content_type: Option<String>,
    /// For typed writes.
    #[schema(default = "PUT")]
    method: Option<WriteMethod>,
    /// Makes it a method with one text argument and one text result.
    #[serde(default)]
    #[schema(default = false)]
    invoke: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct FieldSettings {
    /// As for a resource.
    #[schema(value_type = Option<ScalarName>)]
    r#type: Option<String>,
    /// As for a resource.
    unit: Option<String>,
    /// Whether it may be written.
    #[serde(default)]
    #[schema(default = false)]
    writable: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
enum WriteMethod {
    Put,
    Post,
}

/// Stands for a type's name in the schema.
struct ScalarName;

impl ToSchema for ScalarName {}

impl utoipa::PartialSchema for ScalarName {
    fn schema() -> RefOr<Schema> {
        let names = SCALARS.map(|scalar| format!("{scalar:?}"));
        ObjectBuilder::new().schema_type(Type::String).enum_values(Some(names)).into()
    }
}

impl Declarations {
    pub fn shape() -> Shape {
        Shape::of::<OwnSettings>()
    }

    /// Takes its own keys out of `settings`.
    pub fn take(settings: &mut Settings) -> Result<Self> {
        let own =
            ["resources", "pollInterval"].into_iter().filter_map(|key| settings.remove_entry(key));
        let own: OwnSettings = parse_settings(&own.collect())?;
        if own.resources.len() > MOST_RESOURCES {
            return Err(Error::invalid(format!(
                "resources: at most {MOST_RESOURCES} can be declared"
            )));
        }
        let mut resources = BTreeMap::new();
        for (index, resource) in own.resources.into_iter().enumerate() {
            let at = |error: Error| error.at(format_args!("resources[{index}]"));
            let (path, resource) = resource.check().map_err(at)?;
            if resources.insert(path.clone(), resource).is_some() {
                return Err(at(Error::invalid(format!("{path} is declared twice"))));
            }
        }
        Ok(Self {
            resources,
            poll_interval: own.poll_interval.map_or(POLL_INTERVAL, |span| span.0),
        })
    }

    pub fn of(&self, resource: &Path, fields: &[String]) -> Option<&Declared> {
        let resource = self.resources.get(resource)?;
        if fields.is_empty() { Some(&resource.own) } else { resource.fields.get(&fields.join("/")) }
    }

    /// A resource that is not declared is for the device to refuse. A field never is, since the
    /// hub would have to write the rest of the payload with it.
    pub fn is_writable(&self, resource: &Path, fields: &[String]) -> bool {
        self.of(resource, fields).map_or(fields.is_empty(), |declared| declared.is_writable)
    }

    /// The declared resource that a lenient server would take this undeclared path for.
    pub fn respelt(&self, path: &Path) -> Option<Path> {
        let bare = path
            .segments()
            .iter()
            .flat_map(|segment| segment.split(';').next().unwrap_or_default().split('/'));
        let bare = Path::new(bare.filter(|segment| !segment.is_empty()));
        (self.resources.contains_key(&bare) && !self.resources.contains_key(path)).then_some(bare)
    }

    pub fn beneath(&self, top: &Path) -> impl Iterator<Item = &Path> {
        self.resources.range(top..).map(|(path, _)| path).take_while(|path| path.starts_with(top))
    }
}

impl ResourceSettings {
    fn check(self) -> Result<(Path, Resource)> {
        let path: Path = self.path.parse()?;
        if self.path.contains('?') {
            return Err(Error::invalid("path: a declared resource cannot have a query"));
        }
        if Address::of(&path).fields.is_some() {
            return Err(Error::invalid("path: a resource's fields go in \"fields\""));
        }
        let field = |(name, field): (String, FieldSettings)| {
            let declared = field.check().map_err(|error| error.at(excerpt(&name)))?;
            Ok((name, declared))
        };
        let resource = Resource {
            spelling: format!(
                "{path}{}",
                if self.path.ends_with('/') && path != Path::default() { "/" } else { "" }
            )
            .into(),
            own: FieldSettings { r#type: self.r#type, unit: self.unit, writable: self.writable }
                .check()?,
            fields: self.fields.into_iter().map(field).collect::<Result<_>>()?,
            content_type: self.content_type.map(MediaType::new),
            write_as: match self.method {
                Some(WriteMethod::Post) => Operation::Update,
                Some(WriteMethod::Put) | None => Operation::Create,
            },
            is_method: self.invoke,
        };
        Ok((path, resource))
    }
}

impl FieldSettings {
    fn check(self) -> Result<Declared> {
        let scalar = self.r#type.map(|name| {
            scalar_named(&name).ok_or_else(|| {
                Error::invalid(format!("type: {} is not one of {SCALARS:?}", excerpt(&name)))
            })
        });
        let unit = self.unit.as_deref().map(units::unit_named);
        Ok(Declared { scalar: scalar.transpose()?, unit, is_writable: self.writable })
    }
}
