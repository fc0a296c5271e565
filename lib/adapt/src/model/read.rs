//! Reads and streams: payloads as they are, or as typed values.

use std::sync::Arc;

use spokewise_core::join::join_all;
use spokewise_core::{
    Body, Change, Changed, Changes, ErrorKind, Operation, Path, Payload, Quality, Query, Reading,
    Request, Response, Result, Scalar, Status, Value, excerpt,
};
use spokewise_payload::convert::to_scalar;
use spokewise_payload::fields;
use spokewise_payload::incoming::{Incoming, Sample};
use spokewise_payload::senml::units;

use super::address::Address;
use super::declared::Declared;
use super::{Declarations, Shared};
use crate::{reading, relay};

const MAX_WATCHED: usize = 1000;

impl Shared {
    pub(super) async fn read(
        &self,
        Address { resource, fields }: Address,
        request: Request,
    ) -> Result<Response> {
        if let Some(fields) = fields {
            let whole = self.whole(&resource, &request.query).await?;
            let absent = || {
                ErrorKind::NotFound
                    .because(format!("{resource} has no field {}", excerpt(&fields.join("/"))))
            };
            return Ok(self
                .declarations
                .select(&resource, &fields, whole)
                .ok_or_else(absent)?
                .into());
        }
        let query = request.query.clone();
        if !self.is_known_folder(&resource).await? {
            match self.resources.call(request).await {
                Err(error)
                    if error.kind == ErrorKind::NotFound
                        && self.has_children(&resource).await? => {}
                answer => return answer,
            }
        }
        Ok(Body::Node(Box::new(self.describe(Address { resource, fields: None }, &query).await?))
            .into())
    }

    /// Reads the resource's present payload as a reading.
    pub(super) async fn whole(&self, resource: &Path, query: &Query) -> Result<Reading> {
        let request = Request { query: query.clone(), ..self.request(Operation::Read, resource) };
        let body = self.resources.call(request).await?.body;
        Ok(body.and_then(reading::from_body).unwrap_or_else(|| Reading::empty(Status::NO_VALUE)))
    }

    pub(super) async fn observe(
        &self,
        Address { resource, fields }: Address,
        request: Request,
    ) -> Result<Changes> {
        let (watched, declarations) = (Arc::new(request.path.clone()), self.declarations.clone());
        let is_bus = self.resources.is_bus();
        let source = |path: Path| {
            let with_slash = request
                .spelling
                .as_deref()
                .and_then(|link| link.split('?').next())
                .filter(|path| path.ends_with('/'));
            let spelling =
                self.request(Operation::Observe, &path).spelling.or(with_slash.map(Into::into));
            self.streams.observe(Request { path, spelling, ..request.clone() })
        };
        let Some(fields) = fields else {
            let direct = match !is_bus && self.is_known_folder(&resource).await? {
                true => None,
                false => match source(resource.clone()).await {
                    Err(error)
                        if error.kind == ErrorKind::NotFound
                            && self.has_children(&resource).await? =>
                    {
                        None
                    }
                    changes => Some(changes?),
                },
            };
            let changes = match direct {
                Some(changes) => changes,
                None => self.observe_children(&resource, source).await?,
            };
            return Ok(relay::map(changes, move |change| {
                match (&change.what, declarations.of(&change.path, &[])) {
                    (Changed::Value(whole), Some(declared)) => {
                        let original = whole.original.clone();
                        Some(Change::value(
                            change.path.clone(),
                            Reading { original, ..typed(whole.clone(), declared) },
                        ))
                    }
                    _ => Some(change.clone()),
                }
            }));
        };
        let mut last = None::<Reading>;
        Ok(relay::map(source(resource.clone()).await?, move |change| {
            let Changed::Value(whole) = &change.what else { return None };
            if *change.path != resource {
                return None;
            }
            // A pushed message may hold only the fields that changed. Any other payload is the
            // whole state.
            let is_pushed = is_bus
                || whole.original.as_ref().is_some_and(|payload| payload.media_type.is_none());
            let is_part = is_pushed && matches!(whole.value, Value::Struct(_));
            let reading = match declarations.select(&resource, &fields, whole.clone()) {
                Some(reading) => reading,
                None if is_part
                    && last.as_ref().is_some_and(|last| last.status.quality() == Quality::Good) =>
                {
                    return None;
                }
                None => Reading::empty(Status::NO_VALUE),
            };
            let is_repeat = last.as_ref().is_some_and(|last| reading::is_same(last, &reading));
            last = Some(reading.clone());
            (!is_repeat).then(|| Change::value(watched.clone(), reading))
        }))
    }

    /// A resource that cannot be watched is shown with the reason, and does not affect the others.
    async fn observe_children<F: Future<Output = Result<Changes>>>(
        &self,
        folder: &Path,
        source: impl Fn(Path) -> F,
    ) -> Result<Changes> {
        let mut paths: Vec<_> = self.listing(folder).await?.into_keys().collect();
        paths.retain(|path| path != folder && !self.is_method(path));
        if paths.len() > MAX_WATCHED {
            return Err(ErrorKind::TooLarge.because(format!(
                "{folder} has more than {MAX_WATCHED} resources; observe its parts"
            )));
        }
        let started = join_all(paths.iter().cloned().map(source)).await;
        let sources = started.into_iter().zip(paths).map(|(started, path)| {
            started.unwrap_or_else(|error| {
                let (feed, changes) = Changes::channel();
                feed.send(Change::value(path, Reading::empty(Status::of(&error))), 0);
                changes
            })
        });
        Ok(relay::merge(sources.collect()))
    }
}

impl Declarations {
    /// Returns the typed value at these fields of a payload, or `None` if it lacks them.
    pub(super) fn select(
        &self,
        resource: &Path,
        path: &[String],
        whole: Reading,
    ) -> Option<Reading> {
        if whole.status.quality() == Quality::Bad {
            return Some(whole);
        }
        if whole.original.is_none() && whole.value == Value::Null {
            return Some(Reading::empty(Status::NO_VALUE));
        }
        let found = path.iter().try_fold(whole, |above, name| {
            fields::members(&above)
                .into_iter()
                .find(|(key, _)| key == name)
                .map(|(_, member)| member)
        })?;
        Some(typed(found, self.of(resource, path).unwrap_or(&Declared::default())))
    }
}

/// Converts a reading to its declared type and unit. One that does not fit is bad, and has no
/// value.
pub fn typed(mut reading: Reading, declared: &Declared) -> Reading {
    let payload = reading.original.take().map(|original| Payload::Opaque(*original));
    if reading.status.quality() == Quality::Bad {
        return reading;
    }
    let mismatch = Reading { server_time: reading.server_time, ..Reading::empty(Status::MISMATCH) };
    if let Some(scalar) = declared.scalar {
        let sample = match &payload {
            Some(payload) => sample(Incoming::new(payload), scalar),
            None if reading.value == Value::Null => return Reading::empty(Status::NO_VALUE),
            None => to_scalar(&reading.value, scalar).map(Sample::from),
        };
        let Ok(Sample { value, time, unit, .. }) = sample else { return mismatch };
        reading = Reading {
            source_time: time.or(reading.source_time),
            server_time: reading.server_time,
            unit: unit.as_deref().map(units::unit_named).map(Box::new).or(reading.unit),
            ..Reading::good(value)
        };
    }
    match (&reading.unit, &declared.unit) {
        (Some(sent), Some(unit)) if units::check(&sent.symbol, unit).is_err() => mismatch,
        (None, Some(unit)) => Reading { unit: Some(Box::new(unit.clone())), ..reading },
        _ => reading,
    }
}

/// Parses a whole payload as one value of this type.
pub fn sample(incoming: Incoming<'_>, scalar: Scalar) -> Result<Sample> {
    match scalar {
        Scalar::String if !incoming.is_senml() => Ok(Value::String(incoming.text()?).into()),
        Scalar::ByteString
            if let Some(bytes) = incoming.raw_bytes().or_else(|| incoming.untyped_bytes()) =>
        {
            Ok(Value::ByteString(bytes).into())
        }
        _ => {
            let sample = incoming.sample()?;
            Ok(Sample { value: to_scalar(&sample.value, scalar)?, ..sample })
        }
    }
}
