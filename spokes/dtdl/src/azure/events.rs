//! Events that Event Grid posts to the hub, in its own envelope or in that of CloudEvents.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use spokewise_core::{Callback, Error, ErrorKind, Host, Opaque, Receipt, Result, Secret, Value};
use spokewise_payload::{json, text};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::Mirror;
use crate::graph::{Key, StoredValue};
use crate::language::Class;
use crate::mapping::Sender;
use crate::twins::Twins;

const MAX_WAITING: usize = 10_000;
const MAX_CONCURRENT: usize = 64;

pub struct Webhook {
    requests: mpsc::Sender<RefreshRequest>,
    mirror: Arc<Mirror>,
    twins: Arc<Twins>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum RefreshRequest {
    Twin(String),
    LinksOf(String),
}

impl Webhook {
    pub fn open(
        host: &dyn Host,
        key: &Secret,
        mirror: &Arc<Mirror>,
        twins: &Arc<Twins>,
    ) -> Result<(Arc<Self>, AbortOnDropHandle<()>)> {
        let (requests, mut waiting) = mpsc::channel(MAX_WAITING);
        let webhook = Arc::new(Self { requests, mirror: mirror.clone(), twins: twins.clone() });
        let receiver: Arc<dyn Callback> = webhook.clone();
        host.callback(Arc::downgrade(&receiver), Some(key))
            .map_err(|error| error.at("webhookKey"))?;
        let (mirror, twins) = (mirror.clone(), twins.clone());
        let listening = tokio::spawn(async move {
            let mut requests = Vec::new();
            while waiting.recv_many(&mut requests, MAX_CONCURRENT).await > 0 {
                requests.sort();
                requests.dedup();
                // A failure is ignored, because the next poll finds the same change.
                join_all(requests.drain(..).map(async |request| {
                    match request {
                        RefreshRequest::Twin(id) => twins.refresh(&id, Duration::ZERO).await,
                        RefreshRequest::LinksOf(id) => twins
                            .refresh(&id, Duration::ZERO)
                            .await
                            .and(mirror.refresh_links(&twins, &id).await),
                    }
                }))
                .await;
            }
        });
        Ok((webhook, AbortOnDropHandle::new(listening)))
    }

    fn take(&self, event: &Value) -> Result<()> {
        let word = |name| event.field(name).and_then(Value::as_str);
        let kind = word("type")
            .or(word("eventType"))
            .ok_or_else(|| Error::invalid("this is not an event"))?;
        let subject = word("subject").unwrap_or_default();
        let request = match kind.to_ascii_lowercase() {
            _ if !subject.starts_with(&self.mirror.prefix) => return Ok(()),
            kind if kind.starts_with("microsoft.digitaltwins.twin.") => {
                RefreshRequest::Twin(subject.to_owned())
            }
            kind if kind.starts_with("microsoft.digitaltwins.relationship.") => {
                RefreshRequest::LinksOf(
                    subject
                        .split_once("/relationships/")
                        .map_or(subject, |(source, _)| source)
                        .to_owned(),
                )
            }
            kind => {
                let data = event.field("data").and_then(|data| {
                    if word("type").is_some() { Some(data) } else { data.field("data") }
                });
                let time = word("time").or(word("eventTime")).and_then(|time| time.parse().ok());
                if kind == "microsoft.iot.telemetry"
                    && word("id").is_none_or(|id| self.mirror.remember_message(id))
                {
                    self.take_telemetry(subject, data.unwrap_or(&Value::Null), time);
                }
                return Ok(());
            }
        };
        self.requests
            .try_send(request)
            .map_err(|_| ErrorKind::Unavailable.because("too many events are waiting"))
    }

    fn take_telemetry(&self, subject: &str, data: &Value, time: Option<spokewise_core::Timestamp>) {
        let (Value::Struct(values), mut graph) = (data, self.twins.graph.lock()) else { return };
        let (id, component) = match subject.rsplit_once('/') {
            Some((id, component)) if !graph.twins.contains_key(subject) => {
                (id.trim_end_matches("/components"), Some(component.to_owned()))
            }
            _ => (subject, None),
        };
        for (name, value) in values {
            let key = Key { component: component.clone(), name: name.to_string() };
            let Ok(element) = graph.content(id, &key).map(|element| &graph.mapped.model[element])
            else {
                continue;
            };
            // Azure does not check telemetry, and a value that does not fit will read as bad.
            let value = graph
                .mapped
                .conform(element.schema(), value, Sender::Consumer)
                .unwrap_or_else(|_| value.clone());
            if element.class == Class::Telemetry
                && graph
                    .telemetry_time(id, &key)
                    .is_none_or(|last| time.is_none_or(|time| time >= last))
            {
                graph.set_telemetry(id, &key, StoredValue::now(value, time));
            }
        }
    }
}

impl Callback for Webhook {
    fn receive(
        &self,
        _rest: &str,
        header: &dyn Fn(&str) -> Option<String>,
        body: Opaque,
    ) -> Result<Receipt> {
        if let Some(origin) = header("WebHook-Request-Origin").filter(|_| body.bytes.is_empty()) {
            let headers = vec![
                ("WebHook-Allowed-Origin", origin),
                ("WebHook-Allowed-Rate", "*".to_owned()),
                ("Allow", "POST".to_owned()),
            ];
            return Ok(Receipt { headers, json: None });
        }
        let events = match json::decode(&text::decode_document(&body.bytes, None)?)? {
            Value::Array(all) => all,
            one => vec![one],
        };
        if header("aeg-event-type").is_some_and(|kind| kind == "SubscriptionValidation") {
            let code = events
                .first()
                .and_then(|event| event.field("data")?.field("validationCode"))
                .cloned();
            return Ok(Receipt {
                headers: Vec::new(),
                json: Some(json::encode(&Value::record([("validationResponse", code)]))),
            });
        }
        events.iter().try_for_each(|event| self.take(event)).map(|()| Receipt::default())
    }
}
