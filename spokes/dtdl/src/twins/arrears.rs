//! Bringing a twin into step with the devices that it is tied to.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use spokewise_core::{ErrorKind, Quality, Reading, Result, Value};
use spokewise_net::Backoff;
use spokewise_payload::json;

use super::ties::Tied;
use super::{Edit, Graph, Held, Key, Terms, Tie, Twins};
use crate::azure::LARGEST_PATCH;
use crate::language::Class;

/// Changes of one twin that come within this time go together. Azure takes ten a second.
const REST: Duration = Duration::from_millis(125);
/// For so long, a value that we sent without an answer is not taken for someone else's.
const DOUBT_LASTS: Duration = Duration::from_secs(300);
const MOST_DOUBTS: usize = 64;

impl Tied {
    pub fn may_have_sent(&self, value: &Value) -> bool {
        self.doubtful.iter().any(|(when, own)| own == value && when.elapsed() < DOUBT_LASTS)
    }
}

impl Graph {
    /// The values that would bring a twin into step with its devices.
    fn arrears(&self, id: &str) -> Vec<(Key, Option<Held>)> {
        let Some((twin, ties)) = self.twins.get(id).zip(self.ties.get(id)) else {
            return Vec::new();
        };
        let is_property = |key: &Key| {
            self.content(id, key).is_ok_and(|own| self.mapped.model[own].class == Class::Property)
        };
        let (mut due, mut size) = (Vec::new(), 0);
        for Tied { tie, shown, outcome, .. } in
            ties.values().filter(|own| own.writes_under_way == 0)
        {
            // With no Property for its status, a doubtful value would pass for a good one.
            let is_usable = shown.value != Value::Null
                && (tie.status_key.is_some() || shown.status.quality() == Quality::Good);
            let wanted = [
                (Some(&tie.key).filter(|_| is_usable), shown.value.clone(), shown.source_time),
                (tie.status_key.as_ref(), (*shown.status.name).into(), None),
                (
                    tie.outcome_key.as_ref().filter(|_| outcome.is_some()),
                    outcome.clone().unwrap_or_default().into(),
                    None,
                ),
            ];
            let differs = |key: &&Key, value: &Value| {
                twin.values.get(key).is_none_or(|own| own.value != *value) && is_property(key)
            };
            let own: Vec<_> = wanted
                .into_iter()
                .filter_map(|(key, value, time)| {
                    Some((key.filter(|key| differs(key, &value))?.clone(), value, time))
                })
                .collect();
            size += own
                .iter()
                .map(|(key, value, _)| json::encode(value).len() + 2 * key.to_string().len() + 130)
                .sum::<usize>();
            if size > LARGEST_PATCH && !due.is_empty() {
                break;
            }
            due.extend(
                own.into_iter().map(|(key, value, time)| (key, Some(Held::now(value, time)))),
            );
        }
        due
    }
}

impl Twins {
    /// Returns once the twins have these readings, or have refused them for good.
    pub async fn replay(self: &Arc<Self>, readings: Vec<(Arc<Tie>, Reading)>) {
        let ids: BTreeSet<_> = readings.iter().map(|own| own.0.twin.clone()).collect();
        readings.into_iter().for_each(|(tie, reading)| drop(self.show(&tie, reading)));
        let paying = ids.iter().map(async |id| {
            let mut backoff = Backoff::default();
            loop {
                match self.pay_arrears(id).await {
                    Ok(true) => {}
                    Err(error)
                        if !matches!(error.kind, ErrorKind::Invalid | ErrorKind::TooLarge) =>
                    {
                        backoff.pause().await
                    }
                    _ => return,
                }
            }
        });
        join_all(paying.collect::<Vec<_>>()).await;
    }

    /// Brings a twin into step with its devices, soon. Changes that come meanwhile are merged.
    pub fn catch_up(self: &Arc<Self>, id: &str) {
        if self.catching_up.lock().insert(id.to_owned(), true).is_some() {
            return;
        }
        let (this, id) = (self.clone(), id.to_owned());
        self.runtime.spawn(async move {
            let mut backoff = Backoff::default();
            while this.is_due(&id) {
                match this.pay_arrears(&id).await {
                    Ok(false) => continue,
                    Ok(true) => {
                        this.warn(&id, None);
                        tokio::time::sleep(REST).await
                    }
                    Err(error) => {
                        this.warn(
                            &id,
                            Some(&error).filter(|own| !own.kind.is_outage()).map(|own| own as _),
                        );
                        backoff.pause().await
                    }
                }
                this.catching_up.lock().insert(id.clone(), true);
            }
        });
    }

    fn is_due(&self, id: &str) -> bool {
        let mut all = self.catching_up.lock();
        all.get_mut(id).is_some_and(std::mem::take) || all.remove(id).is_none()
    }

    /// Says whether there were any.
    async fn pay_arrears(self: &Arc<Self>, id: &str) -> Result<bool> {
        let turn = self.turn(id).await;
        let values = self.graph.lock().arrears(id);
        if values.is_empty() {
            return Ok(false);
        }
        // Noted before they are sent, since the next turn may already see them.
        let note = |is_doubtful: bool| {
            let mut graph = self.graph.lock();
            for (key, held) in &values {
                let Some((tied, held)) =
                    graph.ties.get_mut(id).and_then(|all| all.get_mut(key)).zip(held.as_ref())
                else {
                    continue;
                };
                tied.doubtful.retain(|own| own.1 != held.value);
                tied.doubtful.extend(is_doubtful.then(|| (Instant::now(), held.value.clone())));
                tied.doubtful.drain(..tied.doubtful.len().saturating_sub(MOST_DOUBTS));
            }
        };
        note(true);
        let paid = self
            .edit(
                turn,
                id,
                Edit::Set { values: values.clone(), signals: Vec::new() },
                Terms::default(),
            )
            .await;
        if paid.is_ok() {
            note(false);
        }
        paid.map(|_| true)
    }
}
