//! Follows the devices that a twin's contents are bound to.
//!
//! The device is the source of truth, and the twin follows it. A change goes to the device only
//! when someone else is seen to make it, so no value can echo.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use spokewise_adapt::pump::{Retry, Watch, Watched};
use spokewise_core::{
    Changed, Changes, Delivery, Error, ErrorKind, Operation, Quality, Reading, Request, Result,
    Status, Value,
};
use spokewise_payload::text;
use tokio_util::task::AbortOnDropHandle;

use super::{Conditions, MAX_PATCH_BYTES, MAX_STRING_BYTES, Twins};
use crate::graph::{Binding, BindingState, Edit, Graph, Key, StoredValue};
use crate::language::Class;
use crate::mapping::unit_for;

/// Removes the binding when it is dropped.
pub struct BindingGuard {
    twins: Arc<Twins>,
    binding: Arc<Binding>,
    _following: AbortOnDropHandle<()>,
}

impl BindingGuard {
    pub fn binding(&self) -> &Arc<Binding> {
        &self.binding
    }
}

impl Drop for BindingGuard {
    fn drop(&mut self) {
        let (mut graph, Binding { twin, key, .. }) = (self.twins.graph.lock(), &*self.binding);
        if graph.binding_state(&self.binding).is_some() {
            if graph
                .bindings
                .get_mut(twin)
                .is_some_and(|all| all.remove(key).is_some() && all.is_empty())
            {
                graph.bindings.remove(twin);
            }
            graph.announce(twin, key);
            self.twins.warn(&self.binding.subject(), None);
        }
    }
}

impl Twins {
    /// Starts to follow a device. A session may replace its own bindings, as when its settings
    /// change.
    pub fn bind(self: &Arc<Self>, binding: Binding) -> Result<BindingGuard> {
        let (binding, mut graph) = (Arc::new(binding), self.graph.lock());
        if let Some(other) =
            graph.binding(&binding.twin, &binding.key).filter(|other| other.owner != binding.owner)
        {
            return Err(ErrorKind::Conflict.because(format!(
                "{} is already bound by the session {}",
                binding.subject(),
                other.owner
            )));
        }
        let state = BindingState {
            binding: binding.clone(),
            latest: Reading::empty(Status::NO_VALUE),
            writes_under_way: 0,
            outcome: None,
            unconfirmed: VecDeque::new(),
        };
        graph.bindings.entry(binding.twin.clone()).or_default().insert(binding.key.clone(), state);
        let following = self.runtime.spawn(self.clone().follow(binding.clone()));
        Ok(BindingGuard {
            twins: self.clone(),
            binding,
            _following: AbortOnDropHandle::new(following),
        })
    }

    async fn follow(self: Arc<Self>, binding: Arc<Binding>) {
        let (mut watch, mut is_telemetry) = (Watch::new(Retry::Backoff), false);
        loop {
            match watch.next(|| self.observe(&binding, &mut is_telemetry)).await {
                Watched::Opened => self.warn(&binding.subject(), None),
                Watched::Change(Delivery { change, .. }) => {
                    // Azure stores no Telemetry, so each value is sent as a message of its own.
                    if let Changed::Value(reading) = &change.what
                        && let Some(value) = self.record_reading(&binding, reading.clone())
                        && is_telemetry
                        && self.backend.is_remote()
                    {
                        self.send_telemetry(&binding, value).await;
                    }
                }
                Watched::Ended(reason) => {
                    self.record_reading(&binding, Reading::empty(Status::of(&reason)));
                    self.warn(&binding.subject(), Some(&reason));
                    // The value may be elsewhere when the device returns. The face's bindings,
                    // which have a status key, get their path from its next crawl.
                    binding.value_path.lock().take_if(|_| binding.status_key.is_none());
                }
            }
        }
    }

    /// Observes the device, and sets `is_telemetry` by the twin's present model. It never returns
    /// for a binding that has nothing to observe.
    async fn observe(&self, binding: &Binding, is_telemetry: &mut bool) -> Result<Changes> {
        let (class, unit) = {
            let graph = self.graph.lock();
            let class = graph.mapped.model[graph.content(&binding.twin, &binding.key)?].class;
            let location = graph.space().locate(&binding.twin, &binding.key);
            (class, location.and_then(|location| graph.space().unit(&location)))
        };
        *is_telemetry = class == Class::Telemetry;
        if class == Class::Command || binding.is_spooled {
            self.warn(&binding.subject(), None);
            return std::future::pending().await;
        }
        let (provider, request) = binding.at_value(Operation::Observe, 0).await?;
        if let Some(unit) = unit.filter(|unit| unit.code.is_some() && binding.status_key.is_none())
            && let Ok(node) =
                provider.browse(binding.request(Operation::Read, binding.path.clone(), 0)).await
            && let Some(device_unit) = node.variable.and_then(|variable| variable.unit)
            && unit_for(&device_unit).is_some_and(|(_, known)| known != unit)
        {
            self.warn(
                &format!("the unit of {}", binding.subject()),
                Some(&format!(
                    "the twin has {} and the device {}; values are not rescaled",
                    unit.symbol, device_unit.symbol
                )),
            );
        }
        provider.observe(Request { query: binding.query.clone(), ..request }).await
    }

    async fn send_telemetry(self: &Arc<Self>, binding: &Binding, value: StoredValue) {
        let edit = Edit::Set { values: Vec::new(), telemetry: vec![(binding.key.clone(), value)] };
        let turn = self.turn(&binding.twin).await;
        let sent = self.edit(turn, &binding.twin, edit, Conditions::default()).await;
        self.warn(&binding.subject(), sent.as_ref().err().map(|error| error as _));
    }

    /// Records a device's reading. Returns its value if that is new and good.
    pub(super) fn record_reading(
        self: &Arc<Self>,
        binding: &Arc<Binding>,
        reading: Reading,
    ) -> Option<StoredValue> {
        let mut graph = self.graph.lock();
        let (mut latest, mut misfit) = graph.device_reading(binding, reading);
        let limit =
            if latest.value.as_str().is_some() { MAX_STRING_BYTES } else { MAX_PATCH_BYTES };
        if self.backend.is_remote() && text::bare(&latest.value).len() > limit {
            (latest, misfit) = (
                Reading::empty(Status::MISMATCH),
                Some(Error::invalid(format!("Azure takes no value of more than {limit} bytes"))),
            );
        }
        let last = &mut graph.binding_state(binding)?.latest;
        if misfit.is_some() || last.status == Status::MISMATCH {
            self.warn(&binding.subject(), misfit.as_ref().map(|error| error as _));
        }
        // Ignoring a repeat also ends a loop of Telemetries that are bound to each other.
        if (&last.value, &last.status, last.source_time)
            == (&latest.value, &latest.status, latest.source_time)
        {
            return None;
        }
        *last = latest.clone();
        graph.announce(&binding.twin, &binding.key);
        self.schedule_sync(&binding.twin);
        (latest.status.quality() == Quality::Good && latest.value != Value::Null)
            .then(|| StoredValue::now(latest.value, latest.source_time))
    }

    /// Writes to the devices the values that someone else has changed in a twin.
    pub fn write_to_devices(self: &Arc<Self>, graph: &mut Graph, id: &str, keys: &[Key]) {
        for key in keys {
            let Some((binding, stored)) = graph
                .binding(id, key)
                .cloned()
                .zip(graph.twins.get(id).and_then(|twin| twin.values.get(key)).cloned())
            else {
                continue;
            };
            let Ok(element) = graph.content(id, key).map(|element| &graph.mapped.model[element])
            else {
                continue;
            };
            let typed = match element.is_writable {
                true => graph.mapped.typed(element.schema(), &stored.value, false),
                false => Err(ErrorKind::Denied.because("it is not writable")),
            };
            let Some(state) = graph.binding_state(&binding) else { continue };
            if state.may_have_sent(&stored.value)
                || state.writes_under_way == 0 && state.latest.value == stored.value
            {
                continue;
            }
            state.writes_under_way += 1;
            let (this, turn) = (self.clone(), binding.writes.enter([()]));
            self.runtime.spawn(async move {
                let written = async { binding.write(turn, typed?, 0).await }.await;
                // The device is read again, so that the twin shows neither the old value nor a
                // refused one.
                if let Ok(reading) = binding.read(0, Some(Duration::ZERO)).await {
                    this.record_reading(&binding, reading);
                }
                let word = written
                    .as_ref()
                    .map_or_else(|error| error.kind.name(), |response| response.outcome.word());
                let refusal = written.err().map(|error| error.at("a write from the twin failed"));
                this.warn(&binding.subject(), refusal.as_ref().map(|error| error as _));
                if let Some(state) = this.graph.lock().binding_state(&binding) {
                    let value: String = text::bare(&stored.value).chars().take(100).collect();
                    state.outcome = Some(format!("{value}:{word}"));
                    state.writes_under_way -= 1;
                }
                this.schedule_sync(&binding.twin);
            });
        }
    }
}
