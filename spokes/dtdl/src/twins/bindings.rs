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
    Status, Timestamp, Value,
};
use spokewise_payload::text;
use tokio_util::task::AbortOnDropHandle;

use super::{Conditions, MAX_PATCH_BYTES, MAX_STRING_BYTES, Twins};
use crate::graph::{Binding, BindingState, Edit, Graph, Key, StoredValue};
use crate::language::Class;
use crate::space::AddressSpace;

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
            self.twins.warn(&unit_subject(&self.binding), None);
        }
    }
}

fn unit_subject(binding: &Binding) -> String {
    format!("the unit of {}", binding.subject())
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
            (class, graph.space().bound_unit(binding))
        };
        *is_telemetry = class == Class::Telemetry;
        if class == Class::Command || binding.is_spooled {
            self.warn(&binding.subject(), None);
            return std::future::pending().await;
        }
        let (provider, request) = binding.at_value(Operation::Observe, 0).await?;
        // The face's twins take their units from the device.
        if unit.is_some() && binding.status_key.is_none() {
            binding.look_up_unit(0).await?;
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
        let unit_fault = graph.space().check_unit(binding, &latest).err();
        let is_event = latest.value != Value::Null
            && (graph.content(&binding.twin, &binding.key))
                .is_ok_and(|element| graph.mapped.model[element].class == Class::Telemetry);
        if is_event {
            latest.server_time.get_or_insert_with(Timestamp::now);
        }
        let last = &mut graph.binding_state(binding)?.latest;
        if latest.unit.is_some() || last.unit.is_some() {
            self.warn(&unit_subject(binding), unit_fault.as_ref().map(|error| error as _));
        }
        if misfit.is_some() || last.status == Status::MISMATCH {
            self.warn(&binding.subject(), misfit.as_ref().map(|error| error as _));
        }
        // A Telemetry's equal value is a new event unless it arrived at the same time. That ends a
        // loop of Telemetries that are bound to each other.
        if (&last.value, &last.status, &last.unit, last.source_time)
            == (&latest.value, &latest.status, &latest.unit, latest.source_time)
            && (!is_event || last.server_time == latest.server_time)
        {
            return None;
        }
        *last = latest.clone();
        graph.announce(&binding.twin, &binding.key);
        self.schedule_sync(&binding.twin);
        let is_good = latest.status.quality() == Quality::Good && unit_fault.is_none();
        (is_good && latest.value != Value::Null)
            .then(|| StoredValue::now(latest.value, latest.source_time.or(latest.server_time)))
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
            let unit = AddressSpace::new(graph).bound_unit(&binding);
            let Some(state) = graph.binding_state(&binding) else { continue };
            if state.may_have_sent(&stored.value)
                || state.writes_under_way == 0 && state.latest.value == stored.value
            {
                continue;
            }
            state.writes_under_way += 1;
            let (this, turn) = (self.clone(), binding.writes.enter([()]));
            self.runtime.spawn(async move {
                let writing = async {
                    let _turn = turn.wait().await;
                    binding.write((typed?, unit), 0, false).await
                };
                let written = writing.await;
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
