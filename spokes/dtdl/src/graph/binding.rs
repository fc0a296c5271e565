//! The binding of a twin's content to a device.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spokewise_core::{
    Body, Error, ErrorKind, Operation, Path, Provider, Quality, Query, Reading, Request, Response,
    Result, Secret, Status, Turn, Turnstile, Value,
};
use spokewise_payload::fields;

use super::Graph;
use super::twin::Key;
use crate::mapping::Sender;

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
    /// The twin's Properties for the value's status, and for the outcome of the last write.
    pub status_key: Option<Key>,
    pub outcome_key: Option<Key>,
    pub writes: Turnstile<()>,
    /// Its readings come from the session's spool, so it does not observe the device itself.
    pub is_spooled: bool,
}

pub struct BindingState {
    pub binding: Arc<Binding>,
    /// The device's latest reading, in the JSON form.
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

    pub async fn write(&self, turn: Turn<()>, value: Value, hops: u8) -> Result<Response> {
        let _turn = turn.wait().await;
        let (provider, request) = self.at_value(Operation::Update, hops).await?;
        Ok(provider.call(request.with(value)).await?.outcome.into())
    }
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
