//! What a request that changes something asks for. Nothing is changed here.

use std::sync::Arc;

use spokewise_core::{
    Error, ErrorKind, Operation, Path, Request, Result, Timestamp, Value, excerpt,
};
use spokewise_payload::incoming::{Incoming, Sample};
use spokewise_payload::senml::{self, units};

use super::commands::Invocation;
use super::session::DOCUMENT;
use crate::language::{Class, Id, Primitive};
use crate::mapping::values::Sender;
use crate::mapping::{Kind, Place, Space, unit_of};
use crate::twins::{Edit, Held, Key, Link, Tie, Twin};

pub enum Plan {
    /// With the path of what it creates.
    Edit(Edit, Option<Path>),
    Nothing,
    ToDevice(Arc<Tie>, Value),
    Command(Invocation),
}

pub fn body(request: &Request) -> Result<Value> {
    Incoming::required(request.payload.as_ref())?.document()
}

pub fn text_in<'a>(holder: Option<&'a Value>, name: &str) -> Result<&'a str> {
    holder
        .and_then(|own| own.field(name)?.as_str())
        .ok_or_else(|| Error::invalid(format!("{name} is missing")))
}

pub fn plan(space: Space<'_>, id: &str, request: &Request) -> Result<Plan> {
    let (graph, segments) = (space.graph, request.path.segments());
    let conform = |schema, value: &Value| graph.mapped.conform(schema, value, Sender::of(request));
    match (request.operation, segments) {
        (Operation::Create, [_]) if !graph.twins.contains_key(id) => {
            return create(space, id, &body(request)?, &conform);
        }
        (Operation::Create, [_])
            if body(request)
                .is_ok_and(|own| own.field("$metadata").or(own.field("node")).is_some()) =>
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
                .and_then(|own| space.find(&own.0).ok())
                .filter(|own| own.kind == Kind::Links) =>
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
    let place = space.find(&request.path)?;
    let place = match space.is(&place, Class::Telemetry) || space.is(&place, Class::Command) {
        true => space.place_of(id, &space.key(&place)).unwrap_or(place),
        false => place,
    };
    match (request.operation, &place.kind) {
        (Operation::Delete, _) if place.is_twin() => Ok(Plan::Edit(Edit::Delete, None)),
        (Operation::Delete, Kind::Link) => {
            Ok(Plan::Edit(Edit::Link(place.link.unwrap_or_default(), None), None))
        }
        (Operation::Delete, _) if space.is(&place, Class::Property) => {
            let key = untied(space, &place)?;
            let is_set = graph.twin(id)?.values.contains_key(&key);
            Ok(if is_set {
                Plan::Edit(Edit::Set { values: vec![(key, None)], signals: Vec::new() }, None)
            } else {
                Plan::Nothing
            })
        }
        (Operation::Delete, _) => Err(ErrorKind::Unsupported
            .because("only a twin, a relationship or a Property's value can be deleted")),
        (_, Kind::Method) => Invocation::of(space, &place, request).map(Plan::Command),
        (Operation::Invoke, _) => {
            Err(Error::invalid("this is not a method").with_native("BadMethodInvalid"))
        }
        (_, Kind::Interface) => set_many(space, &place, request),
        _ if space.is(&place, Class::Relationship) && space.has_links(&place) => {
            change_reference(space, id, &place, &body(request)?)
        }
        _ if space.is_live(&place) || place.kind == Kind::LinkProperty => {
            set_one(space, id, &place, request)
        }
        _ => Err(ErrorKind::Denied
            .because(format!("{} holds no value that can be written", place.path))
            .with_native("BadNotWritable")),
    }
}

/// From a twin's document, or from a node whose `type` is a model.
fn create(
    space: Space<'_>,
    id: &str,
    document: &Value,
    conform: &dyn Fn(Id, &Value) -> Result<Value>,
) -> Result<Plan> {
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
    if Twin::id_in(document).is_ok_and(|own| own != id) {
        return Err(Error::invalid("$dtId is not the one in the path"));
    }
    twin.stamp();
    Ok(Plan::Edit(Edit::Put(twin), Some(Path::new([id]))))
}

fn new_link(space: Space<'_>, source: &str, id: &str, link: Link, path: Path) -> Result<Plan> {
    if space.graph.twin(source)?.links.contains_key(id) {
        return Err(ErrorKind::Conflict.because(format!("the relationship {} exists", excerpt(id))));
    }
    Ok(Plan::Edit(Edit::Link(id.to_owned(), Some(link)), Some(path)))
}

fn change_reference(
    space: Space<'_>,
    source: &str,
    place: &Place,
    document: &Value,
) -> Result<Plan> {
    let (added, name) = (document.field("addReference"), space.key(place).name);
    let given = added.or(document.field("deleteReference"));
    let given = given.ok_or_else(|| {
        Error::invalid(
            "a Relationship takes addReference or deleteReference, or a PUT beneath its Links",
        )
    })?;
    let target = match text_in(Some(given), "target")?.parse::<Path>()?.segments() {
        [target] if given.field("forward").is_none_or(|own| *own == true.into()) => target.clone(),
        _ => {
            return Err(Error::invalid(
                "the reference must lead forward to a twin, such as /pump1",
            ));
        }
    };
    let (twin, id) = (space.graph.twin(source)?, Link::derived_id(&name, &target));
    if added.is_some() {
        let path = place.path.join("Links").join(&id);
        return new_link(space, source, &id, Link { name, target, ..Link::default() }, path);
    }
    let found = space.links(place).find(|own| twin.links[*own].target == target);
    let found = found.ok_or_else(|| {
        ErrorKind::NotFound.because(format!("{name} does not lead to {}", excerpt(&target)))
    })?;
    Ok(Plan::Edit(Edit::Link(found.clone(), None), None))
}

fn require_writable(space: Space<'_>, place: &Place) -> Result<()> {
    let why = match place.kind {
        _ if space.is_writable(place) => return Ok(()),
        Kind::Signal => "is bound to a device",
        _ => "is not writable in its model; a session with \"feed\": true may set it",
    };
    Err(ErrorKind::Denied
        .because(format!("{} {why}", space.key(place)))
        .with_native("BadNotWritable"))
}

/// The key of a value that can be set in the twin itself.
fn untied(space: Space<'_>, place: &Place) -> Result<Key> {
    require_writable(space, place)?;
    let key = space.key(place);
    match space.graph.tie(place.twin.as_deref().unwrap_or_default(), &key) {
        Some(_) => Err(Error::invalid(format!(
            "{key} is bound to a device; write a value to its own path"
        ))),
        None => Ok(key),
    }
}

fn held(space: Space<'_>, place: &Place, sample: &Sample, request: &Request) -> Result<Held> {
    if let Some((sent, unit)) = sample.unit.as_ref().zip(space.unit(place)) {
        units::check(sent, &unit_of(unit))?;
    }
    let schema = space.model()[place.element].schema();
    let value = space.graph.mapped.conform(schema, &sample.value, Sender::of(request));
    Ok(Held::now(value.map_err(|error| error.at(space.key(place)))?, sample.time))
}

fn set_one(space: Space<'_>, id: &str, place: &Place, request: &Request) -> Result<Plan> {
    require_writable(space, place)?;
    let (incoming, model) = (Incoming::required(request.payload.as_ref())?, space.model());
    let (schema, key) = (model[place.element].schema(), space.key(place));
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
    let held = held(space, place, &sample, request)?;
    let edit = match (&place.link, space.graph.tie(id, &key)) {
        (Some(own), _) => {
            let mut link = space.graph.twin(id)?.links.get(own).cloned().unwrap_or_default();
            link.values.insert(key.name, held.value);
            Edit::Link(own.clone(), Some(link))
        }
        (None, Some(tie)) => {
            return Ok(Plan::ToDevice(
                tie.clone(),
                space.graph.mapped.typed(schema, &held.value, false)?,
            ));
        }
        (None, None) if place.kind == Kind::Signal => {
            Edit::Set { values: Vec::new(), signals: vec![(key, held)] }
        }
        (None, None) => Edit::Set { values: vec![(key, Some(held))], signals: Vec::new() },
    };
    Ok(Plan::Edit(edit, None))
}

/// A SenML pack or an object of values, sent to a twin or a component: all of it, or nothing.
fn set_many(space: Space<'_>, holder: &Place, request: &Request) -> Result<Plan> {
    let (incoming, document) = (Incoming::required(request.payload.as_ref())?, body(request)?);
    let find = |name: &str| {
        let key = Key::parse(name);
        let inner = key
            .component
            .as_ref()
            .map_or(Some(holder.clone()), |own| space.content(holder, own))?;
        space.content(&inner, &key.name)
    };
    let absent = |name: &str| {
        ErrorKind::NotFound
            .because(format!("the twin has no Property or Telemetry {}", excerpt(name)))
            .with_native("BadNoMatch")
    };
    let mut samples = Vec::new();
    if incoming.is_senml() || senml::resembles_pack(&document) {
        let now = Timestamp::now();
        let (mut records, mut senders) =
            (senml::resolve(&document, now)?, std::collections::HashMap::new());
        records.sort_by_key(|own| own.time.unwrap_or(now));
        for record in records {
            let name = record.full_name();
            let place = find(&name)
                .or_else(|| find(&record.name))
                .filter(|own| space.is_live(own))
                .ok_or_else(|| absent(&name))?;
            // Two devices that differ only in their base names must not end up in one value.
            if *senders.entry(place.path.clone()).or_insert_with(|| name.clone()) != name {
                return Err(Error::invalid(format!(
                    "two records of different names go to {}",
                    space.key(&place)
                )));
            }
            samples.push((place, record.into_sample()?));
        }
    } else {
        let Value::Struct(fields) = document else {
            return Err(Error::invalid("a twin takes a SenML pack, or an object of values"));
        };
        let mut open: Vec<_> =
            fields.into_iter().map(|(name, value)| (name.into_owned(), value)).rev().collect();
        while let Some((name, value)) = open.pop() {
            match (find(&name), value) {
                _ if name.rsplit('/').next().is_some_and(|own| own.starts_with('$')) => {}
                (Some(own), Value::Struct(inner)) if own.kind == Kind::Interface => open.extend(
                    inner
                        .into_iter()
                        .rev()
                        .map(|(inner, value)| (format!("{name}/{inner}"), value)),
                ),
                (Some(own), value) if space.is_live(&own) => samples.push((own, value.into())),
                _ => return Err(absent(&name)),
            }
        }
    }
    let (mut values, mut signals) = (Vec::new(), Vec::new());
    for (place, sample) in samples {
        let (key, held) = (untied(space, &place)?, held(space, &place, &sample, request)?);
        if place.kind == Kind::Signal {
            signals.push((key, held))
        } else {
            values.push((key, Some(held)))
        }
    }
    Ok(Plan::Edit(Edit::Set { values, signals }, None))
}
