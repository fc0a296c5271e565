//! Finding what others have changed.
//!
//! A query may lag by ten seconds, and events come in any order. So either is only a cue to ask
//! for the twin itself.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{TryStreamExt, stream};
use serde::Deserialize;
use spokewise_core::{
    Error, ErrorKind, Health, Host, Result, Secret, Settings, Span, State, Value, parse_settings,
};
use spokewise_net::Backoff;
use spokewise_payload::json;
use tokio_util::task::AbortOnDropHandle;
use utoipa::ToSchema;

use super::Mirror;
use super::events::Webhook;
use crate::twins::{Link, MOST_TWINS, Twin, Twins};

const POLL_EVERY: Duration = Duration::from_secs(2);
const POLL_BESIDE_EVENTS_EVERY: Duration = Duration::from_secs(60);
const MODELS_EVERY: Duration = Duration::from_secs(300);
const AT_ONCE: usize = 16;

/// How changes are learned of.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Updates {
    /// Absent, it is `2s`, or `60s` with a webhook.
    poll_interval: Option<Span>,
    /// 24 or more random letters. Event Grid then calls `/callbacks/{key}` on the hub.
    webhook_key: Option<Secret>,
    /// What the twins' ids start with. As a consumer it is the session's id, if absent.
    #[schema(pattern = "^[A-Za-z0-9_.-]{1,64}$")]
    pub prefix: Option<String>,
}

/// The graph follows Azure for as long as this lasts.
pub struct Following {
    _tasks: Vec<AbortOnDropHandle<()>>,
    _webhook: Option<Arc<Webhook>>,
}

impl Updates {
    /// Takes its own keys out of `settings`.
    pub fn take(settings: &mut Settings) -> Result<Self> {
        let keys = ["pollInterval", "webhookKey", "prefix"];
        let own: Self = parse_settings(
            &keys.into_iter().filter_map(|key| settings.remove_entry(key)).collect(),
        )?;
        // It goes into a query.
        let is_plain = |text: &String| {
            (1..=64).contains(&text.len())
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        match own.prefix.iter().all(is_plain) {
            true => Ok(own),
            false => Err(Error::invalid("prefix: must be 1 to 64 letters, digits, -, _ or .")),
        }
    }

    /// Fails where following would, and starts nothing.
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
        let usual = if webhook.is_some() { POLL_BESIDE_EVENTS_EVERY } else { POLL_EVERY };
        let polling =
            poll(mirror.clone(), twins.clone(), self.poll_interval.map_or(usual, |own| own.0));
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
            if models_read.is_none_or(|own| own.elapsed() > MODELS_EVERY) {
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
                    .end_values(&ErrorKind::Unavailable.because(error.detail));
                backoff.pause().await;
            }
        }
    }
}

/// After an outage the twins that have ties are all asked for, so that no change from that time is
/// later taken for a fresh one.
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
    if listed.len() > MOST_TWINS {
        return Err(ErrorKind::TooLarge
            .because(format!("there are more than {MOST_TWINS} twins; narrow them with prefix")));
    }
    let mut doubted: BTreeSet<_> = twins.graph.lock().twins.keys().cloned().collect();
    for document in listed.iter().filter_map(|own| json::decode(own).ok()) {
        let Ok(id) = Twin::id_in(&document) else { continue };
        if is_first {
            let _turn = twins.turn(id).await;
            mirror.take_in(twins, id, Some(&document)).await?;
        }
        let graph = twins.graph.lock();
        let is_same = graph
            .twins
            .get(id)
            .is_some_and(|own| Some(&*own.tag) == document.field("$etag").and_then(Value::as_str));
        if is_first || is_same && !(is_back && graph.has_ties(id)) {
            doubted.remove(id)
        } else {
            doubted.insert(id.to_owned())
        };
    }
    stream::iter(doubted.into_iter().map(Ok))
        .try_for_each_concurrent(
            AT_ONCE,
            |id| async move { twins.refresh(&id, Duration::ZERO).await },
        )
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
        .filter_map(|own| json::decode(own).ok())
    {
        let of_source = Link::ids_in(&document).ok().and_then(|own| listed.get_mut(own.0));
        of_source.into_iter().for_each(|all| all.push(document.clone()));
    }
    if is_first {
        listed.iter().for_each(|(source, all)| mirror.take_in_links(twins, source, all));
        return Ok(());
    }
    listed.retain(|source, all| {
        let graph = twins.graph.lock();
        let is_held = |twin: &Twin, own: &Value| {
            let link = Link::read(&graph.mapped, &twin.model, None, own, &graph.as_it_is()).ok();
            Link::ids_in(own).is_ok_and(|(_, id)| twin.links.get(&id) == link.as_ref())
        };
        graph.twins.get(source).is_some_and(|twin| {
            twin.links.len() != all.len() || !all.iter().all(|own| is_held(twin, own))
        })
    });
    stream::iter(listed.into_keys().map(Ok))
        .try_for_each_concurrent(
            AT_ONCE,
            |id| async move { mirror.refresh_links(twins, &id).await },
        )
        .await
}
