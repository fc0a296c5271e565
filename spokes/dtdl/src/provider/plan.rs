//! Works out what a write asks for. Nothing is changed here.

use std::sync::Arc;

use spokewise_core::{
    Error, ErrorKind, NEW_NODE, Operation, Path, Request, Result, Status, Timestamp, Value, excerpt,
};
use spokewise_payload::incoming::{Incoming, Sample};
use spokewise_payload::senml::{self, Targets};

use super::commands::Invocation;
use crate::graph::{Binding, Edit, Key, Link, StoredValue, Twin};
use crate::language::{Class, Id, Primitive};
use crate::mapping::{Sender, unit_of};
use crate::space::{AddressSpace, Kind, Location};

/// The last segment of the path at which a twin is read and written as one document.
pub const DOCUMENT: &str = "$twin";

pub enum WritePlan {
    /// An edit, with the path of what it creates.
    Edit(Edit, Option<Path>),
    Nothing,
    ToDevice(Arc<Binding>, Value),
    Command(Invocation),
}

/// The twin that a path is about.
pub fn twin_in(path: &Path) -> Option<&str> {
    path.segments().first().map(String::as_str).filter(|first| !first.starts_with('$'))
}

pub fn body(request: &Request) -> Result<Value> {
    Incoming::required(request.payload.as_ref())?.document()
}

pub fn text_in<'a>(holder: Option<&'a Value>, name: &str) -> Result<&'a str> {
    holder
        .and_then(|holder| holder.field(name)?.as_str())
        .ok_or_else(|| Error::invalid(format!("{name} is missing")))
}

pub fn plan(space: AddressSpace<'_>, id: &str, request: &Request) -> Result<WritePlan> {
    let (graph, segments) = (space.graph, request.path.segments());
    let conform = |schema, value: &Value| graph.mapped.conform(schema, value, Sender::of(request));
    match (request.operation, segments) {
        (Operation::Create, [_]) if !graph.twins.contains_key(id) => {
            return create(space, id, &body(request)?, &conform);
        }
        (Operation::Create, [_])
            if body(request).is_ok_and(|document| {
                document.field("$metadata").or(document.field("node")).is_some()
            }) =>
        {
            return Err(ErrorKind::Conflict.because(format!("the twin {} exists", excerpt(id))));
        }
        (_, [_, last]) if last == DOCUMENT => {
            return plan(space, id, &Request { path: Path::new([id]), ..request.clone() });
        }
        (Operation::Create, [.., last])
            if let Some(links) = request
                .path
                .split_last()
                .and_then(|(parent, _)| space.find(&parent).ok())
                .filter(|parent| parent.kind == Kind::Links) =>
        {
            let link = Link::read(
                &graph.mapped,
                &graph.twin(id)?.model,
                Some(&space.key(&links).name),
                &body(request)?,
                &conform,
            )?;
            return new_link(space, id, last, link, links.path.join(last));
        }
        _ => {}
    }
    let location = space.find(&request.path)?;
    let location =
        match space.is(&location, Class::Telemetry) || space.is(&location, Class::Command) {
            true => space.locate(id, &space.key(&location)).unwrap_or(location),
            false => location,
        };
    match (request.operation, &location.kind) {
        (Operation::Delete, _) if location.is_twin() => Ok(WritePlan::Edit(Edit::Delete, None)),
        (Operation::Delete, Kind::Link) => {
            Ok(WritePlan::Edit(Edit::Link(location.link.unwrap_or_default(), None), None))
        }
        (Operation::Delete, _) if space.is(&location, Class::Property) => {
            let key = unbound_key(space, &location)?;
            let is_set = graph.twin(id)?.values.contains_key(&key);
            Ok(if is_set {
                WritePlan::Edit(
                    Edit::Set { values: vec![(key, None)], telemetry: Vec::new() },
                    None,
                )
            } else {
                WritePlan::Nothing
            })
        }
        (Operation::Delete, _) => Err(ErrorKind::Unsupported
            .because("only a twin, a relationship or a Property's value can be deleted")),
        (_, Kind::Method) => Invocation::of(space, &location, request).map(WritePlan::Command),
        (Operation::Invoke, _) => {
            Err(Error::invalid("this is not a method").with_status(Status::METHOD_INVALID))
        }
        (_, Kind::Interface) => set_many(space, &location, request),
        _ if space.is(&location, Class::Relationship) && space.has_links(&location) => {
            change_reference(space, id, &location, &body(request)?)
        }
        _ if space.is_live(&location) || location.kind == Kind::LinkProperty => {
            set_one(space, id, &location, request)
        }
        _ => Err(ErrorKind::Denied
            .because(format!("{} holds no value that can be written", location.path))
            .with_status(Status::NOT_WRITABLE)),
    }
}

/// Creates a twin from its document, or from a node whose `type` is a model.
fn create(
    space: AddressSpace<'_>,
    id: &str,
    document: &Value,
    conform: &dyn Fn(Id, &Value) -> Result<Value>,
) -> Result<WritePlan> {
    let mut twin = match document.field("node").filter(|_| document.field("$metadata").is_none()) {
        Some(node) => {
            let given = text_in(Some(node), "type")?;
            let model = given.parse::<Path>()?.segments().last().cloned().unwrap_or_default();
            let metadata = Value::record([("$model", Some(model.into()))]);
            Twin::read(
                &space.graph.mapped,
                &Value::record([("$metadata", Some(metadata))]),
                conform,
            )?
        }
        None => Twin::read(&space.graph.mapped, document, conform)?,
    };
    if Twin::id_in(document).is_ok_and(|given| given != id) {
        return Err(Error::invalid("$dtId is not the one in the path"));
    }
    twin.stamp();
    Ok(WritePlan::Edit(Edit::Put(twin), Some(Path::new([id]))))
}

fn new_link(
    space: AddressSpace<'_>,
    source: &str,
    id: &str,
    link: Link,
    path: Path,
) -> Result<WritePlan> {
    if space.graph.twin(source)?.links.contains_key(id) {
        return Err(ErrorKind::Conflict.because(format!("the relationship {} exists", excerpt(id))));
    }
    Ok(WritePlan::Edit(Edit::Link(id.to_owned(), Some(link)), Some(path)))
}

fn change_reference(
    space: AddressSpace<'_>,
    source: &str,
    location: &Location,
    document: &Value,
) -> Result<WritePlan> {
    let (added, name) = (document.field("addReference"), space.key(location).name);
    let given = added.or(document.field("deleteReference"));
    let given = given.ok_or_else(|| {
        Error::invalid(
            "a Relationship takes addReference or deleteReference, or a PUT beneath its Links",
        )
    })?;
    let target = match text_in(Some(given), "target")?.parse::<Path>()?.segments() {
        [target] if given.field("forward").is_none_or(|forward| *forward == true.into()) => {
            target.clone()
        }
        _ => {
            return Err(Error::invalid(
                "the reference must lead forward to a twin, such as /pump1",
            ));
        }
    };
    let (twin, id) = (space.graph.twin(source)?, Link::derived_id(&name, &target));
    if added.is_some() {
        let path = location.path.join("Links").join(&id);
        return new_link(space, source, &id, Link { name, target, ..Link::default() }, path);
    }
    let found = space.links(location).find(|link_id| twin.links[*link_id].target == target);
    let found = found.ok_or_else(|| {
        ErrorKind::NotFound.because(format!("{name} does not lead to {}", excerpt(&target)))
    })?;
    Ok(WritePlan::Edit(Edit::Link(found.clone(), None), None))
}

fn require_writable(space: AddressSpace<'_>, location: &Location) -> Result<()> {
    let why = match location.kind {
        _ if space.is_writable(location) => return Ok(()),
        Kind::TelemetryValue => "is bound to a device",
        _ => "is not writable in its model; a session with \"feed\": true may set it",
    };
    Err(ErrorKind::Denied
        .because(format!("{} {why}", space.key(location)))
        .with_status(Status::NOT_WRITABLE))
}

/// The key of a value that can be set in the twin itself.
fn unbound_key(space: AddressSpace<'_>, location: &Location) -> Result<Key> {
    require_writable(space, location)?;
    let key = space.key(location);
    match space.graph.binding(location.twin.as_deref().unwrap_or_default(), &key) {
        Some(_) => Err(Error::invalid(format!(
            "{key} is bound to a device; write a value to its own path"
        ))),
        None => Ok(key),
    }
}

fn to_stored(
    space: AddressSpace<'_>,
    location: &Location,
    sample: &Sample,
    request: &Request,
) -> Result<StoredValue> {
    if let Some(unit) = sample.unit.as_ref().and_then(|_| space.unit(location)) {
        sample.check_unit(&unit_of(unit))?;
    }
    let schema = space.model()[location.element].schema();
    let value = space.graph.mapped.conform(schema, &sample.value, Sender::of(request));
    Ok(StoredValue::now(value.map_err(|error| error.at(space.key(location)))?, sample.time))
}

fn set_one(
    space: AddressSpace<'_>,
    id: &str,
    location: &Location,
    request: &Request,
) -> Result<WritePlan> {
    require_writable(space, location)?;
    let (incoming, model) = (Incoming::required(request.payload.as_ref())?, space.model());
    let (schema, key) = (model[location.element].schema(), space.key(location));
    let sample = match model[schema].class {
        Class::Primitive(Primitive::String) => Value::from(incoming.text()?).into(),
        Class::Primitive(Primitive::Bytes) if let Some(bytes) = incoming.raw_bytes() => {
            Value::ByteString(bytes).into()
        }
        Class::Object if model.field(schema, "value").is_err() => {
            Sample::unwrap(incoming.value()?)?
        }
        Class::Object | Class::Map => incoming.value()?.into(),
        _ => incoming.sample()?,
    };
    let stored = to_stored(space, location, &sample, request)?;
    let edit = match (&location.link, space.graph.binding(id, &key)) {
        (Some(link_id), _) => {
            let mut link = space.graph.twin(id)?.links.get(link_id).cloned().unwrap_or_default();
            link.values.insert(key.name, stored.value);
            Edit::Link(link_id.clone(), Some(link))
        }
        (None, Some(binding)) => {
            return Ok(WritePlan::ToDevice(
                binding.clone(),
                space.graph.mapped.typed(schema, &stored.value, false)?,
            ));
        }
        (None, None) if location.kind == Kind::TelemetryValue => {
            Edit::Set { values: Vec::new(), telemetry: vec![(key, stored)] }
        }
        (None, None) => Edit::Set { values: vec![(key, Some(stored))], telemetry: Vec::new() },
    };
    Ok(WritePlan::Edit(edit, None))
}

/// Plans a SenML pack or an object of values for a twin or a component. All are written, or none.
fn set_many(space: AddressSpace<'_>, holder: &Location, request: &Request) -> Result<WritePlan> {
    let (incoming, document) = (Incoming::required(request.payload.as_ref())?, body(request)?);
    let find = |name: &str| {
        let key = Key::parse(name);
        let inner = key
            .component
            .as_ref()
            .map_or(Some(holder.clone()), |component| space.content(holder, component))?;
        space.content(&inner, &key.name)
    };
    let absent = |name: &str| {
        ErrorKind::NotFound
            .because(format!("the twin has no Property or Telemetry {}", excerpt(name)))
            .with_status(Status::NO_MATCH)
    };
    let mut samples = Vec::new();
    // The older form of a pack has its records in `e`, which a model may have as a name.
    let is_own = document.field("e").is_some() && find("e").is_some();
    if incoming.is_senml() || senml::resembles_pack(&document) && !is_own {
        let (now, mut targets) = (Timestamp::now(), Targets::default());
        for record in senml::writes(senml::resolve(&document, now)?, now) {
            let name = record.full_name();
            let location = senml::variable_names(&record, &holder.path)
                .find_map(|name| find(&name))
                .filter(|location| space.is_live(location))
                .ok_or_else(|| absent(&name))?;
            targets
                .claim(location.path.clone(), &record, "value")
                .map_err(|error| error.at(excerpt(&name)))?;
            samples.push((location, record.into_sample()?));
        }
    } else {
        let Value::Struct(fields) = document else {
            return Err(Error::invalid("a twin takes a SenML pack, or an object of values"));
        };
        let mut open: Vec<_> =
            fields.into_iter().map(|(name, value)| (name.into_owned(), value)).rev().collect();
        while let Some((name, value)) = open.pop() {
            match (find(&name), value) {
                _ if name.rsplit('/').next().is_some_and(|last| last.starts_with('$')) => {}
                (Some(location), Value::Struct(inner)) if location.kind == Kind::Interface => open
                    .extend(
                        inner
                            .into_iter()
                            .rev()
                            .map(|(inner, value)| (format!("{name}/{inner}"), value)),
                    ),
                (Some(location), value) if space.is_live(&location) => {
                    samples.push((location, value.into()))
                }
                _ => return Err(absent(&name)),
            }
        }
    }
    let (mut values, mut telemetry) = (Vec::new(), Vec::new());
    for (location, sample) in samples {
        let (key, stored) =
            (unbound_key(space, &location)?, to_stored(space, &location, &sample, request)?);
        if location.kind == Kind::TelemetryValue {
            telemetry.push((key, stored))
        } else {
            values.push((key, Some(stored)))
        }
    }
    Ok(WritePlan::Edit(Edit::Set { values, telemetry }, None))
}

/// The paths that a request touches: its own, and that of any twin which its body names.
pub fn reach(request: &Request) -> Vec<Path> {
    let document = request
        .operation
        .changes_something()
        .then(|| body(request).ok())
        .flatten()
        .unwrap_or_default();
    let is_new = request.path == Path::new([NEW_NODE]);
    let named = [
        text_in(Some(&document), "$targetId").map(|id| Path::new([id])),
        text_in(document.field("addReference"), "target").and_then(str::parse),
        text_in(document.field("node").filter(|_| is_new), "browsename").map(|id| Path::new([id])),
    ];
    named.into_iter().flatten().chain((!is_new).then(|| request.path.clone())).collect()
}
