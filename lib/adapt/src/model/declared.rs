//! The `resources` setting, which declares what cannot be discovered.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use spokewise_core::{
    Error, MediaType, Operation, Path, Result, Scalar, Settings, Shape, Span, Unit, excerpt,
    parse_settings,
};
use spokewise_payload::convert::{SCALARS, scalar_named};
use spokewise_payload::senml::units;

use super::address::Address;
use crate::POLL_INTERVAL;

const MAX_RESOURCES: usize = 100_000;

pub struct Declarations {
    pub resources: BTreeMap<Path, Resource>,
    pub poll_interval: Duration,
}

pub struct Resource {
    pub value: Declared,
    /// Whether it was declared with a trailing slash, which matters to some servers.
    pub has_slash: bool,
    /// The declared fields by name, with slashes between the levels.
    pub fields: BTreeMap<String, Declared>,
    pub content_type: Option<MediaType>,
    pub write_as: Option<Operation>,
    pub is_method: bool,
}

/// What is declared for one value.
#[derive(Default)]
pub struct Declared {
    pub scalar: Option<Scalar>,
    pub unit: Option<Unit>,
    pub is_writable: bool,
    pub write_to: Option<CommandPath>,
}

/// Where a device takes commands, if that is not where it shows its state.
pub struct CommandPath {
    pub path: Path,
    pub has_slash: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ModelSettings {
    /// What cannot be discovered: paths, with their types and units.
    #[serde(default)]
    resources: Vec<ResourceSettings>,
    /// How often a watched resource is read, if it cannot push its changes.
    #[schemars(extend("default" = Span(POLL_INTERVAL)))]
    poll_interval: Option<Span>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct ResourceSettings {
    /// Beneath the provider's URL.
    path: String,
    /// Such as `Double` or `String`. It is inferred if absent.
    #[schemars(default, schema_with = "scalar_name", skip_serializing_if = "Option::is_none")]
    r#type: Option<String>,
    /// A SenML name or a symbol. Values are never rescaled.
    unit: Option<String>,
    /// Whether it may be written.
    #[serde(default)]
    writable: bool,
    /// The path that takes its writes, such as `/valve/set`. A field goes there alone.
    write_to: Option<String>,
    /// The payload's fields by name, with `/` between levels.
    #[serde(default)]
    fields: BTreeMap<String, FieldSettings>,
    /// How a typed value is written. As the resource reads, if absent.
    content_type: Option<String>,
    /// For typed writes.
    #[schemars(extend("default" = "PUT"))]
    method: Option<WriteMethod>,
    /// Makes it a method with one text argument and one text result.
    #[serde(default)]
    invoke: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct FieldSettings {
    /// As for a resource.
    #[schemars(default, schema_with = "scalar_name", skip_serializing_if = "Option::is_none")]
    r#type: Option<String>,
    /// As for a resource.
    unit: Option<String>,
    /// Whether it may be written.
    #[serde(default)]
    writable: bool,
    /// The path that takes this field's bare value.
    write_to: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
enum WriteMethod {
    Put,
    Post,
}

fn scalar_name(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "string", "enum": SCALARS.map(|scalar| format!("{scalar:?}"))})
}

impl Declarations {
    pub fn shape() -> Shape {
        Shape::from_type::<ModelSettings>()
    }

    /// Takes its keys out of `settings`.
    pub fn take(settings: &mut Settings) -> Result<Self> {
        let taken =
            ["resources", "pollInterval"].into_iter().filter_map(|key| settings.remove_entry(key));
        let stated: ModelSettings = parse_settings(&taken.collect())?;
        if stated.resources.len() > MAX_RESOURCES {
            return Err(Error::invalid(format!(
                "resources: at most {MAX_RESOURCES} can be declared"
            )));
        }
        let mut resources = BTreeMap::new();
        for (index, resource) in stated.resources.into_iter().enumerate() {
            let at = |error: Error| error.at(format_args!("resources[{index}]"));
            let (path, resource) = resource.check().map_err(at)?;
            if resources.insert(path.clone(), resource).is_some() {
                return Err(at(Error::invalid(format!("{path} is declared twice"))));
            }
        }
        Ok(Self {
            resources,
            poll_interval: stated.poll_interval.map_or(POLL_INTERVAL, |span| span.0),
        })
    }

    pub fn of(&self, resource: &Path, fields: &[String]) -> Option<&Declared> {
        let resource = self.resources.get(resource)?;
        if fields.is_empty() {
            Some(&resource.value)
        } else {
            resource.fields.get(&fields.join("/"))
        }
    }

    /// A write to an undeclared resource is passed on, and the device may refuse it. An undeclared
    /// field is never writable, since the hub would have to write the rest of the payload with it.
    pub fn is_writable(&self, resource: &Path, fields: &[String]) -> bool {
        self.of(resource, fields).map_or(fields.is_empty(), |declared| declared.is_writable)
    }

    /// Returns the declared resource that a lenient server would take this undeclared path for.
    pub fn declared_alias(&self, path: &Path) -> Option<Path> {
        let bare = path
            .segments()
            .iter()
            .flat_map(|segment| segment.split(';').next().unwrap_or_default().split('/'));
        let bare = Path::new(bare.filter(|segment| !segment.is_empty()));
        (self.resources.contains_key(&bare) && !self.resources.contains_key(path)).then_some(bare)
    }

    /// Returns where a write goes, if not to the resource. A field's own path comes first.
    pub fn command_path(&self, resource: &Path, fields: &[String]) -> Option<&CommandPath> {
        let of = |fields| self.of(resource, fields)?.write_to.as_ref();
        of(fields).or_else(|| of(&[]))
    }

    /// Adds to a session's allowed paths the command paths of what it may use.
    pub fn with_commands(&self, allowed: &[Path]) -> Vec<Path> {
        let values = self.resources.iter().flat_map(|(path, resource)| {
            let fields = resource.fields.values();
            fields.chain([&resource.value]).map(move |declared| (path, declared))
        });
        let commands = values.filter_map(|(path, declared)| {
            let command = declared.write_to.as_ref()?;
            let covers =
                |prefix: &Path| path.starts_with(prefix) || Address::of(prefix).resource == *path;
            allowed.iter().any(covers).then_some(&command.path)
        });
        allowed.iter().chain(commands).cloned().collect()
    }

    pub fn under(&self, top: &Path) -> impl Iterator<Item = &Path> {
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
        let ResourceSettings { r#type, unit, writable, write_to, .. } = self;
        let resource = Resource {
            has_slash: has_slash(&self.path, &path),
            value: FieldSettings { r#type, unit, writable, write_to }.check()?,
            fields: self.fields.into_iter().map(field).collect::<Result<_>>()?,
            content_type: self.content_type.map(MediaType::new),
            write_as: self.method.map(|method| match method {
                WriteMethod::Post => Operation::Update,
                WriteMethod::Put => Operation::Create,
            }),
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
        let write_to = self.write_to.map(|text| CommandPath::parse(&text)).transpose();
        Ok(Declared {
            scalar: scalar.transpose()?,
            unit,
            is_writable: self.writable,
            write_to: write_to.map_err(|error| error.at("writeTo"))?,
        })
    }
}

impl CommandPath {
    fn parse(text: &str) -> Result<Self> {
        let path: Path = text.parse()?;
        if text.is_empty() || text.contains('?') || Address::of(&path).fields.is_some() {
            return Err(Error::invalid("must be a resource's path, with no query and no $value"));
        }
        Ok(Self { has_slash: has_slash(text, &path), path })
    }
}

fn has_slash(text: &str, path: &Path) -> bool {
    text.ends_with('/') && *path != Path::default()
}
