//! The binding of a twin's content to a device.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spokewise_core::{
    Body, Error, ErrorKind, Operation, Path, Provider, Quality, Query, Reading, Request, Response,
    Result, Secret, Status, Turnstile, Unit, Value, excerpt,
};
use spokewise_payload::fields;
use spokewise_payload::senml::units;

use super::Graph;
use super::twin::Key;
use crate::language;
use crate::mapping::{Sender, unit_of};

/// For this time, a read relies on the unit that the device last stated.
const UNIT_LIFETIME: Duration = Duration::from_secs(10);

/// Finds the provider. It is looked up for each use, because its session may be replaced.
pub type Source = Arc<dyn Fn() -> Result<Arc<dyn Provider>> + Send + Sync>;

/// Connects one content of a twin to a path of a provider.
pub struct Binding {
    pub twin: String,
    pub key: Key,
    /// The session whose settings made this binding.
    pub owner: String,
    pub source: Source,
    pub path: Path,
    pub query: Query,
    pub token: Option<Secret>,
    /// The path of the value. `None` until it is known, because `path` may be that of its node.
    pub value_path: Mutex<Option<Path>>,
    /// The unit of the device's variable, and when it was looked up.
    pub device_unit: Mutex<Option<(Instant, Option<Unit>)>>,
    /// The twin's Properties for the value's status, and for the outcome of the last write.
    pub status_key: Option<Key>,
    pub outcome_key: Option<Key>,
    pub writes: Turnstile<()>,
    /// Its readings come from the session's spool, so it does not observe the device itself.
    pub is_spooled: bool,
}

pub struct BindingState {
    pub binding: Arc<Binding>,
    /// The device's latest reading, in the JSON form and in the device's unit.
    pub latest: Reading,
    pub writes_under_way: usize,
    /// The outcome of the last write from the twin to the device.
    pub outcome: Option<String>,
    /// The values that were sent to the twin without an answer, each with its time.
    pub unconfirmed: VecDeque<(Instant, Value)>,
}

impl Binding {
    /// The subject of its warnings.
    pub fn subject(&self) -> String {
        format!("{}/{}", self.twin, self.key)
    }

    pub fn request(&self, operation: Operation, path: Path, hops: u8) -> Request {
        Request {
            token: self.token.clone(),
            hops: hops.saturating_add(1),
            ..Request::new(operation, path)
        }
    }

    /// The provider, and a request for the bound value.
    pub async fn at_value(
        &self,
        operation: Operation,
        hops: u8,
    ) -> Result<(Arc<dyn Provider>, Request)> {
        let (provider, known) = ((self.source)()?, self.value_path.lock().clone());
        let path = match known {
            Some(path) => path,
            None => match provider
                .call(self.request(Operation::Read, self.path.clone(), hops))
                .await
            {
                Ok(Response { body: Some(Body::Node(node)), .. }) => {
                    node.variable
                        .ok_or_else(|| Error::invalid(format!("{} is not a variable", self.path)))?
                        .value_path
                }
                // The path may have no value yet.
                Err(error) if error.kind == ErrorKind::NotFound => {
                    return Ok((provider, self.request(operation, self.path.clone(), hops)));
                }
                answer => answer.map(|_| self.path.clone())?,
            },
        };
        *self.value_path.lock() = Some(path.clone());
        Ok((provider, self.request(operation, path, hops)))
    }

    pub async fn read(&self, hops: u8, max_age: Option<Duration>) -> Result<Reading> {
        let (provider, request) = self.at_value(Operation::Read, hops).await?;
        match provider.call(Request { max_age, ..request }).await?.body {
            Some(Body::Reading(reading)) => Ok(reading),
            Some(Body::Opaque(payload)) => Ok(fields::reading(payload)),
            _ => Err(Error::invalid(format!("{} has no value", self.path))),
        }
    }

    fn known_unit(&self) -> Option<Unit> {
        self.device_unit.lock().as_ref()?.1.clone()
    }

    /// Asks the device for its variable's unit.
    pub async fn look_up_unit(&self, hops: u8) -> Result<Option<Unit>> {
        let request = self.request(Operation::Read, self.path.clone(), hops);
        let unit = match (self.source)()?.browse(request).await {
            Ok(node) => node.variable.and_then(|variable| variable.unit),
            Err(error) if error.kind.is_outage() => return Err(error),
            Err(_) => None,
        };
        *self.device_unit.lock() = Some((Instant::now(), unit.clone()));
        Ok(unit)
    }

    /// Looks the unit up, unless that was done a moment ago.
    pub async fn refresh_unit(&self, hops: u8) -> Result<()> {
        let looked_up = self.device_unit.lock().as_ref().map(|(when, _)| *when);
        if looked_up.is_none_or(|when| when.elapsed() > UNIT_LIFETIME) {
            self.look_up_unit(hops).await?;
        }
        Ok(())
    }

    /// Writes a value that is in `unit`. The caller holds a turn of [`Self::writes`].
    pub async fn write(
        &self,
        (value, unit): (Value, Option<&language::Unit>),
        hops: u8,
        redelivered: bool,
    ) -> Result<Response> {
        let (provider, request) = self.at_value(Operation::Update, hops).await?;
        if unit.is_some() {
            check_units(unit, self.look_up_unit(hops).await?.as_ref())?;
        }
        let answer = provider.call(Request { redelivered, ..request }.with(value)).await?;
        // A remark such as GoodClamped says that the device has stored another value.
        let remark = answer.body.filter(
            |body| matches!(body, Body::Document(document) if document.field("status").is_some()),
        );
        Ok(Response { body: remark, ..answer.outcome.into() })
    }
}

/// Fails if a twin and its device state different units.
pub fn check_units(of_twin: Option<&language::Unit>, of_device: Option<&Unit>) -> Result<()> {
    let Some((of_twin, of_device)) = of_twin.zip(of_device) else { return Ok(()) };
    let of_twin = unit_of(of_twin);
    units::check_unit(of_device, &of_twin).map_err(|_| {
        let (twin, device) = (excerpt(&of_twin.symbol), excerpt(&of_device.symbol));
        let doubt =
            if units::differ(of_device, &of_twin) { "" } else { " (not known to be the same)" };
        Error::invalid(format!(
            "the twin's unit is {twin} and the device's is {device}{doubt}; values are not rescaled"
        ))
        .with_status(Status::MISMATCH)
    })
}

impl Graph {
    /// `None` if the binding has been removed or replaced.
    pub fn binding_state(&mut self, binding: &Arc<Binding>) -> Option<&mut BindingState> {
        self.bindings
            .get_mut(&binding.twin)?
            .get_mut(&binding.key)
            .filter(|state| Arc::ptr_eq(&state.binding, binding))
    }

    /// Returns a device's reading in the JSON form, and the reason if it does not fit the schema.
    pub fn device_reading(&self, binding: &Binding, reading: Reading) -> (Reading, Option<Error>) {
        let times = Reading {
            source_time: reading.source_time,
            server_time: reading.server_time,
            unit: reading.unit.or_else(|| binding.known_unit().map(Box::new)),
            ..Reading::empty(reading.status.clone())
        };
        if reading.status.quality() == Quality::Bad || reading.value == Value::Null {
            return (times, None);
        }
        let schema = self
            .content(&binding.twin, &binding.key)
            .map(|element| self.mapped.model[element].schema());
        match schema.and_then(|schema| self.mapped.conform(schema, &reading.value, Sender::Device))
        {
            Ok(value) => (Reading { value, ..times }, None),
            Err(error) => (Reading { status: Status::MISMATCH, ..times }, Some(error)),
        }
    }
}
