//! Finds what others have changed in Azure.
//!
//! A query may lag by ten seconds, and events come in any order. So both only tell us which twin to
//! read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{TryStreamExt, stream};
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{
    Error, ErrorKind, Health, Host, Result, Secret, Settings, Span, State, Value, parse_settings,
};
use spokewise_net::Backoff;
use spokewise_payload::json;
use tokio_util::task::AbortOnDropHandle;

use super::Mirror;
use super::events::Webhook;
use crate::graph::{Link, MAX_TWINS, Twin};
use crate::twins::Twins;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
const POLL_INTERVAL_WITH_WEBHOOK: Duration = Duration::from_secs(60);
const MODEL_POLL_INTERVAL: Duration = Duration::from_secs(300);
const MAX_CONCURRENT: usize = 16;

/// How changes are learned of.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UpdateSettings {
    /// Absent, it is `2s`, or `60s` with a webhook.
    poll_interval: Option<Span>,
    /// 24 or more random letters. Event Grid then calls `/callbacks/{key}` on the hub.
    webhook_key: Option<Secret>,
    /// What the twins' ids start with. As a consumer it is the session's id, if absent.
    #[schemars(pattern("^[A-Za-z0-9_.-]{1,64}$"))]
    pub prefix: Option<String>,
}

/// The graph follows Azure until this is dropped.
pub struct Following {
    _tasks: Vec<AbortOnDropHandle<()>>,
    _webhook: Option<Arc<Webhook>>,
}

impl UpdateSettings {
    /// Removes these settings' keys from `settings`, and parses them.
    pub fn take(settings: &mut Settings) -> Result<Self> {
        let keys = ["pollInterval", "webhookKey", "prefix"];
        let parsed: Self = parse_settings(
            &keys.into_iter().filter_map(|key| settings.remove_entry(key)).collect(),
        )?;
        // The prefix goes into a query, so it must need no escaping.
        let is_plain = |text: &String| {
            (1..=64).contains(&text.len())
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        match parsed.prefix.iter().all(is_plain) {
            true => Ok(parsed),
            false => Err(Error::invalid("prefix: must be 1 to 64 letters, digits, -, _ or .")),
        }
    }

    /// Fails where [`Self::follow`] would fail, but starts nothing.
    pub fn check(&self, host: &dyn Host) -> Result<()> {
        let Some(key) = &self.webhook_key else { return Ok(()) };
        let nobody = std::sync::Weak::<Webhook>::new();
        host.callback(nobody, Some(key)).map(drop).map_err(|error| error.at("webhookKey"))
    }

    pub fn follow(
        &self,
        host: &dyn Host,
        mirror: &Arc<Mirror>,
        twins: &Arc<Twins>,
    ) -> Result<Following> {
        let webhook = self
            .webhook_key
            .as_ref()
            .map(|key| Webhook::open(host, key, mirror, twins))
            .transpose()?;
        let usual = if webhook.is_some() { POLL_INTERVAL_WITH_WEBHOOK } else { POLL_INTERVAL };
        let polling =
            poll(mirror.clone(), twins.clone(), self.poll_interval.map_or(usual, |span| span.0));
        let (webhook, listening) = webhook.unzip();
        Ok(Following {
            _tasks: listening
                .into_iter()
                .chain([AbortOnDropHandle::new(tokio::spawn(polling))])
                .collect(),
            _webhook: webhook,
        })
    }
}

async fn poll(mirror: Arc<Mirror>, twins: Arc<Twins>, interval: Duration) {
    let (mut backoff, mut models_read, mut is_first) = (Backoff::default(), None::<Instant>, true);
    loop {
        let round = async {
            if models_read.is_none_or(|time| time.elapsed() > MODEL_POLL_INTERVAL) {
                mirror.load_models(&twins).await?;
                models_read = Some(Instant::now());
            }
            let is_back = !is_first && twins.health.borrow().state != State::Connected;
            compare_twins(&mirror, &twins, is_first, is_back).await?;
            compare_links(&mirror, &twins, is_first).await
        };
        match round.await {
            Ok(()) => {
                is_first = false;
                twins.set_state(Health {
                    security: mirror.client.is_secure.then(|| "TLS".to_owned()),
                    ..Health::connected()
                });
                tokio::time::sleep(interval).await;
            }
            Err(error) => {
                models_read = None;
                twins.set_state(Health::down(&error));
                twins
                    .graph
                    .lock()
                    .watchers
                    .end_values(&ErrorKind::Unavailable.because(&error.detail));
                backoff.pause_after(&error).await;
            }
        }
    }
}

/// Reads the twins whose ETags differ from ours. After an outage it also reads all bound twins, so
/// that no change from that time is later mistaken for a fresh one.
async fn compare_twins(
    mirror: &Mirror,
    twins: &Arc<Twins>,
    is_first: bool,
    is_back: bool,
) -> Result<()> {
    let filter = if mirror.prefix.is_empty() {
        String::new()
    } else {
        format!(" T WHERE STARTSWITH(T.$dtId, '{}')", mirror.prefix)
    };
    let listed = mirror.client.query(&format!("SELECT * FROM DIGITALTWINS{filter}")).await?;
    if listed.len() > MAX_TWINS {
        return Err(ErrorKind::TooLarge
            .because(format!("there are more than {MAX_TWINS} twins; narrow them with prefix")));
    }
    let mut stale: BTreeSet<_> = twins.graph.lock().twins.keys().cloned().collect();
    for document in listed.iter().filter_map(|text| json::decode(text).ok()) {
        let Ok(id) = Twin::id_in(&document) else { continue };
        if is_first {
            let _turn = twins.turn(id).await;
            mirror.apply_document(twins, id, Some(&document)).await?;
        }
        let graph = twins.graph.lock();
        let is_same = graph.twins.get(id).is_some_and(|twin| {
            Some(&*twin.tag) == document.field("$etag").and_then(Value::as_str)
        });
        if is_first || is_same && !(is_back && graph.has_bindings(id)) {
            stale.remove(id)
        } else {
            stale.insert(id.to_owned())
        };
    }
    stream::iter(stale.into_iter().map(Ok))
        .try_for_each_concurrent(MAX_CONCURRENT, |id| async move {
            twins.refresh(&id, Duration::ZERO).await
        })
        .await
}

async fn compare_links(mirror: &Mirror, twins: &Twins, is_first: bool) -> Result<()> {
    let mut listed: BTreeMap<_, _> =
        twins.graph.lock().twins.keys().map(|id| (id.clone(), Vec::new())).collect();
    for document in mirror
        .client
        .query("SELECT * FROM RELATIONSHIPS")
        .await?
        .iter()
        .filter_map(|text| json::decode(text).ok())
    {
        let of_source = Link::ids_in(&document).ok().and_then(|(source, _)| listed.get_mut(source));
        of_source.into_iter().for_each(|all| all.push(document.clone()));
    }
    if is_first {
        listed.iter().for_each(|(source, all)| mirror.apply_links(twins, source, all));
        return Ok(());
    }
    listed.retain(|source, all| {
        let graph = twins.graph.lock();
        let is_known = |twin: &Twin, document: &Value| {
            let link =
                Link::read(&graph.mapped, &twin.model, None, document, &graph.lenient_converter())
                    .ok();
            Link::ids_in(document).is_ok_and(|(_, id)| twin.links.get(&id) == link.as_ref())
        };
        graph.twins.get(source).is_some_and(|twin| {
            twin.links.len() != all.len() || !all.iter().all(|document| is_known(twin, document))
        })
    });
    stream::iter(listed.into_keys().map(Ok))
        .try_for_each_concurrent(MAX_CONCURRENT, |id| async move {
            mirror.refresh_links(twins, &id).await
        })
        .await
}
