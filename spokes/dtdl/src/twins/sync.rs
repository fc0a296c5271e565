//! Sends the devices' values to the twins that they are bound to.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use spokewise_core::{ErrorKind, Quality, Reading, Result, Status, Value};
use spokewise_net::Backoff;
use spokewise_payload::json;

use super::{Conditions, MAX_PATCH_BYTES, Twins};
use crate::graph::{Binding, BindingState, Edit, Graph, Key, StoredValue};
use crate::language::Class;
use crate::space::AddressSpace;

/// Changes of one twin that come within this time go together. Azure takes ten a second.
const MERGE_WINDOW: Duration = Duration::from_millis(125);
/// For this time, a value that was sent without an answer is not mistaken for someone else's write.
const UNCONFIRMED_LIFETIME: Duration = Duration::from_secs(300);
const MAX_UNCONFIRMED: usize = 64;

impl BindingState {
    pub fn may_have_sent(&self, value: &Value) -> bool {
        self.unconfirmed
            .iter()
            .any(|(when, sent)| sent == value && when.elapsed() < UNCONFIRMED_LIFETIME)
    }
}

impl Graph {
    /// The values in which a twin differs from its devices, as many as fit in one patch.
    fn pending_values(&self, id: &str) -> Vec<(Key, Option<StoredValue>)> {
        let Some((twin, bindings)) = self.twins.get(id).zip(self.bindings.get(id)) else {
            return Vec::new();
        };
        let is_property = |key: &Key| {
            self.content(id, key)
                .is_ok_and(|element| self.mapped.model[element].class == Class::Property)
        };
        let (mut due, mut size) = (Vec::new(), 0);
        for BindingState { binding, latest, outcome, .. } in
            bindings.values().filter(|state| state.writes_under_way == 0)
        {
            // Without a Property for its status, an uncertain value would look like a good one.
            let is_usable = latest.value != Value::Null
                && (binding.status_key.is_some() || latest.status.quality() == Quality::Good);
            let has_other_unit = AddressSpace::new(self).check_unit(binding, latest).is_err();
            let status =
                if is_usable && has_other_unit { Status::MISMATCH } else { latest.status.clone() };
            let wanted = [
                (
                    Some(&binding.key).filter(|_| is_usable && !has_other_unit),
                    latest.value.clone(),
                    latest.source_time.or(latest.server_time),
                ),
                (binding.status_key.as_ref(), (*status.name).into(), latest.server_time),
                (
                    binding.outcome_key.as_ref().filter(|_| outcome.is_some()),
                    outcome.clone().unwrap_or_default().into(),
                    None,
                ),
            ];
            let differs = |key: &&Key, value: &Value| {
                twin.values.get(key).is_none_or(|current| current.value != *value)
                    && is_property(key)
            };
            let changed: Vec<_> = wanted
                .into_iter()
                .filter_map(|(key, value, time)| {
                    Some((key.filter(|key| differs(key, &value))?.clone(), value, time))
                })
                .collect();
            size += changed
                .iter()
                .map(|(key, value, _)| json::encode(value).len() + 2 * key.to_string().len() + 130)
                .sum::<usize>();
            if size > MAX_PATCH_BYTES && !due.is_empty() {
                break;
            }
            due.extend(
                changed
                    .into_iter()
                    .map(|(key, value, time)| (key, Some(StoredValue::now(value, time)))),
            );
        }
        due
    }
}

impl Twins {
    /// Returns when the twins have these readings, or have refused them permanently.
    pub async fn deliver(self: &Arc<Self>, readings: Vec<(Arc<Binding>, Reading)>) {
        let ids: BTreeSet<_> = readings.iter().map(|(binding, _)| binding.twin.clone()).collect();
        readings
            .into_iter()
            .for_each(|(binding, reading)| drop(self.record_reading(&binding, reading)));
        let sending = ids.iter().map(async |id| {
            let mut backoff = Backoff::default();
            loop {
                match self.send_pending(id).await {
                    Ok(true) => {}
                    Err(error)
                        if !matches!(error.kind, ErrorKind::Invalid | ErrorKind::TooLarge) =>
                    {
                        backoff.pause_after(&error).await
                    }
                    _ => return,
                }
            }
        });
        join_all(sending.collect::<Vec<_>>()).await;
    }

    /// Updates a twin from its devices in the background. Changes that come meanwhile are merged.
    pub fn schedule_sync(self: &Arc<Self>, id: &str) {
        if self.syncing.lock().insert(id.to_owned(), true).is_some() {
            return;
        }
        let (this, id) = (self.clone(), id.to_owned());
        self.runtime.spawn(async move {
            let mut backoff = Backoff::default();
            while this.take_sync_request(&id) {
                match this.send_pending(&id).await {
                    Ok(false) => continue,
                    Ok(true) => {
                        this.warn(&id, None);
                        tokio::time::sleep(MERGE_WINDOW).await
                    }
                    Err(error) => {
                        this.warn(
                            &id,
                            Some(&error)
                                .filter(|error| !error.kind.is_outage())
                                .map(|error| error as _),
                        );
                        backoff.pause_after(&error).await
                    }
                }
                this.syncing.lock().insert(id.clone(), true);
            }
        });
    }

    fn take_sync_request(&self, id: &str) -> bool {
        let mut all = self.syncing.lock();
        all.get_mut(id).is_some_and(std::mem::take) || all.remove(id).is_none()
    }

    /// Sends one patch. Returns false if there was nothing to send.
    async fn send_pending(self: &Arc<Self>, id: &str) -> Result<bool> {
        let turn = self.turn(id).await;
        let values = self.graph.lock().pending_values(id);
        if values.is_empty() {
            return Ok(false);
        }
        // The values are noted before they are sent, because the next turn may already see them.
        let note = |is_unconfirmed: bool| {
            let mut graph = self.graph.lock();
            for (key, stored) in &values {
                let Some((state, stored)) = graph
                    .bindings
                    .get_mut(id)
                    .and_then(|all| all.get_mut(key))
                    .zip(stored.as_ref())
                else {
                    continue;
                };
                state.unconfirmed.retain(|(_, sent)| *sent != stored.value);
                state
                    .unconfirmed
                    .extend(is_unconfirmed.then(|| (Instant::now(), stored.value.clone())));
                state.unconfirmed.drain(..state.unconfirmed.len().saturating_sub(MAX_UNCONFIRMED));
            }
        };
        note(true);
        let sent = self
            .edit(
                turn,
                id,
                Edit::Set { values: values.clone(), telemetry: Vec::new() },
                Conditions::default(),
            )
            .await;
        if sent.is_ok() {
            note(false);
        }
        sent.map(|_| true)
    }
}
