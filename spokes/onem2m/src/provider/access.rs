//! Reads, writes and streams, from the mirror or through to the CSE.

use std::sync::Arc;
use std::time::Duration;

use spokewise_adapt::Ticket;
use spokewise_core::{
    Body, Candidate, Change, Changed, Changes, Error, ErrorKind, Health, Node, Operation, Outcome,
    Path, Payload, Provider, Quality, Reading, Reference, Request, Response, Result, Scalar,
    Status, Turn, Value, async_trait,
};
use spokewise_payload::convert::{describe, to_scalar};
use spokewise_payload::incoming::{Incoming, Sample};
use spokewise_payload::{Format, json, text};
use tokio::sync::watch;

use super::mirror::Mirror;
use super::model::{self, LATEST};
use super::nodes::{Location, field, not_found};
use super::settings::Mode;
use super::{Access, Proxy};
use crate::cse::{Kind, Verb, content};

#[async_trait]
impl Provider for Access {
    async fn call(&self, mut request: Request) -> Result<Response> {
        if request.operation.changes_something() {
            return self.0.write(request).await;
        }
        let max_age = request.query.take_span("maxAge")?.or(request.max_age);
        self.0.connected().await?;
        let location = self.0.mirror.lock().locate(&request.path);
        match location.variable.filter(|_| location.resource != Path::default()) {
            Some(name) => {
                request.query.expect_only(&[])?;
                let whole = self.0.read(&location.resource, name, max_age).await?;
                Ok(field(whole, location.fields).ok_or_else(|| not_found(&request.path))?.into())
            }
            None => Ok(Body::Node(Box::new(self.browse(request).await?)).into()),
        }
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        let proxy = &self.0;
        if request.path.segments().first().is_none_or(|first| first != model::TYPES) {
            proxy.connected().await?;
        }
        let is_readable =
            proxy.mirror.lock().entries.get(&request.path).is_some_and(|entry| entry.is_exposed);
        if is_readable && !proxy.is_current(&request.path, None) {
            proxy.refresh(&request.path).await?;
        }
        let node = proxy.mirror.lock().node(&request.path, &proxy.cse.originator)?;
        spokewise_adapt::page(node, &request.query)
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        request.query.expect_only(&[])?;
        self.0.connected().await?;
        let (path, (feed, changes)) = (request.path.clone(), Changes::channel());
        let mut mirror = self.0.mirror.lock();
        let Location { resource, variable, fields } = mirror.locate(&path);
        if !self.0.is_subscribed(&mirror, &resource) && variable.is_some() {
            mirror
                .value(&resource, variable.unwrap_or_default())
                .ok_or_else(|| not_found(&path))?;
            return Err(ErrorKind::Unsupported.because("the resource has no subscription"));
        }
        let watched = variable.map_or(resource.clone(), |name| resource.join(name));
        let present: Vec<_> = match variable {
            Some(name) => {
                vec![(
                    watched.clone(),
                    mirror.value(&resource, name).ok_or_else(|| not_found(&path))?,
                )]
            }
            None => {
                let variables = mirror.subtree(&resource).flat_map(|(path, entry)| {
                    Mirror::variables(entry).into_iter().map(move |variable| (path, variable))
                });
                variables
                    .filter(|(_, (_, is_followed))| *is_followed)
                    .filter_map(|(path, (name, _))| {
                        Some((path.join(&name), mirror.value(path, &name)?))
                    })
                    .collect()
            }
        };
        feed.expect_sources(present.len());
        present.into_iter().for_each(|(path, reading)| feed.send(Change::value(path, reading), 0));
        let changes = changes.holding(self.0.add_watcher(&mut mirror, Some(watched), feed));
        if fields.is_empty() {
            return Ok(changes);
        }
        let fields = fields.to_vec();
        Ok(spokewise_adapt::map(changes, move |change| {
            let Changed::Value(whole) = &change.what else { return None };
            let reading = if whole.status.quality() == Quality::Bad {
                Some(whole.clone())
            } else {
                field(whole.clone(), &fields)
            };
            Some(Change::value(
                request.path.clone(),
                reading.unwrap_or(Reading::empty(Status::NO_VALUE)),
            ))
        }))
    }

    fn may_be_type(&self, path: &Path) -> bool {
        path.starts_with(&Path::new([model::TYPES]))
    }

    fn candidates(&self) -> Vec<Candidate> {
        self.0.candidates.lock().clone()
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        Ok(model::subtypes(standard))
    }

    async fn model_changes(&self) -> Result<Changes> {
        let (feed, changes) = Changes::channel();
        Ok(changes.holding(self.0.add_watcher(&mut self.0.mirror.lock(), None, feed)))
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.0.health.subscribe()
    }
}

struct Watcher {
    proxy: Arc<Proxy>,
    ticket: Ticket,
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.proxy.mirror.lock().watchers.remove(&self.ticket);
    }
}

impl Proxy {
    fn add_watcher(
        self: &Arc<Self>,
        mirror: &mut Mirror,
        watched: Option<Path>,
        feed: spokewise_core::Feed,
    ) -> Watcher {
        Watcher { proxy: self.clone(), ticket: mirror.watchers.add(watched, feed) }
    }

    async fn connected(&self) -> Result<()> {
        Health::require(self.health.subscribe()).await
    }

    /// An instance counts as subscribed if its container is: it never changes, and the container
    /// reports its deletion.
    fn is_subscribed(&self, mirror: &Mirror, path: &Path) -> bool {
        match mirror.entries.get(path) {
            Some(entry) if entry.kind == Some(Kind::Instance) => {
                path.split_last().is_some_and(|(parent, _)| self.is_subscribed(mirror, &parent))
            }
            entry => entry.is_some_and(|entry| entry.subscription.is_some()),
        }
    }

    /// A subscribed copy was known to be current when the CSE last answered.
    fn is_current(&self, path: &Path, max_age: Option<Duration>) -> bool {
        let is_remote = path.segments().get(1).is_some_and(|name| name == model::REMOTE);
        let last_contact = if is_remote { &self.last_remote_contact } else { &self.last_contact };
        let is_young = max_age.is_none_or(|limit| last_contact.lock().elapsed() < limit);
        self.settings.mode == Mode::Cache
            && is_young
            && self.is_subscribed(&self.mirror.lock(), path)
    }

    async fn read(&self, path: &Path, name: &str, max_age: Option<Duration>) -> Result<Reading> {
        let value =
            || self.mirror.lock().value(path, name).ok_or_else(|| not_found(&path.join(name)));
        let cached = value()?;
        let known = self
            .mirror
            .lock()
            .entries
            .get(path)
            .map(|entry| (entry.address.clone(), entry.resource.number("cni")));
        let (address, count) = known.unwrap_or_default();
        let lacks_latest = name == LATEST && cached.status == Status::NO_VALUE && count != Some(0);
        if cached.status == Status::DENIED || self.is_current(path, max_age) && !lacks_latest {
            return Ok(cached);
        }
        if name != LATEST {
            let fresh = self.cse.retrieve(&address, "").await?;
            let mut scratch = Mirror::default();
            scratch.entries.insert(
                path.clone(),
                super::mirror::Entry::new(address, fresh.kind(), fresh, true),
            );
            return scratch.value(path, name).ok_or_else(|| not_found(&path.join(name)));
        }
        match self.cse.retrieve(&format!("{address}/la"), "").await {
            // An empty container and a missing one get the same answer.
            Err(error) if error.kind == ErrorKind::NotFound => {
                self.cse.retrieve(&address, "").await.map(|_| Reading::empty(Status::NO_VALUE))
            }
            latest => {
                let latest = latest?;
                let reading = content::reading(&latest);
                self.mirror.lock().add_instance(path, latest);
                Ok(reading)
            }
        }
    }

    async fn write(self: &Arc<Self>, request: Request) -> Result<Response> {
        request.query.expect_only(&[])?;
        let parent = request.path.split_last().map(|(parent, _)| parent).unwrap_or_default();
        let turn = self.writes.enter([parent]);
        self.connected().await?;
        let (path, address, verb) = self.prepare(&request)?;
        if !self.settings.defer_writes {
            return self.send(turn, &path, &address, verb).await.map(|()| Outcome::Changed.into());
        }
        let full = |_| ErrorKind::Overloaded.because("too many writes are waiting for the CSE");
        let (permit, proxy) =
            (self.deferred.clone().try_acquire_owned().map_err(full)?, self.clone());
        self.runtime.spawn(async move {
            if let Err(error) = proxy.send(turn, &path, &address, verb).await {
                tracing::warn!(%path, %error, "a deferred write failed");
                let warning = format!("a deferred write to {path} failed: {error}");
                proxy.health.send_modify(|health| health.warnings = vec![warning.clone()]);
                *proxy.last_lost_write.lock() = Some(warning);
            }
            drop(permit);
        });
        Ok(Outcome::Accepted.into())
    }

    /// The mirror changes only with the CSE's confirmation.
    async fn send(&self, turn: Turn<Path>, path: &Path, address: &str, verb: Verb) -> Result<()> {
        let _turn = turn.wait().await;
        match self.cse.change(verb, address).await? {
            Some(instance) if instance.kind() == Some(Kind::Instance) => {
                self.mirror.lock().add_instance(path, instance)
            }
            _ => drop(self.refresh(path).await),
        }
        Ok(())
    }

    fn prepare(&self, request: &Request) -> Result<(Path, String, Verb)> {
        let mirror = self.mirror.lock();
        let (node, Location { resource, variable, .. }) =
            (mirror.node(&request.path, &self.cse.originator)?, mirror.locate(&request.path));
        let is_write = matches!(request.operation, Operation::Create | Operation::Update);
        let Some((entry, name)) = mirror.entries.get(&resource).zip(variable).filter(|_| is_write)
        else {
            return Err(ErrorKind::Unsupported.because(
                "what can be changed is a container's latest, and a flexContainer's own attributes",
            ));
        };
        // A CSE may grant rights that its policies do not show. Unless the write is deferred, it is
        // sent, and the CSE decides.
        let lacks_right = !mirror.may_write(&resource, &self.cse.originator);
        let is_settable = entry.custom().iter().any(|(custom, _)| custom == name) || name == LATEST;
        let is_for_cse = lacks_right
            && is_settable
            && !self.settings.defer_writes
            && request.path == resource.join(name);
        if !node.variable.is_some_and(|variable| variable.access.write) && !is_for_cse {
            let cause = if lacks_right {
                format!("the originator {} lacks the right to write", self.cse.originator)
            } else {
                "it is read-only".to_owned()
            };
            return Err(ErrorKind::Denied
                .because(cause)
                .at(&request.path)
                .with_status(Status::NOT_WRITABLE));
        }
        let incoming = Incoming::required(request.payload.as_ref())?;
        let verb = if entry.kind == Some(Kind::Container) {
            let is_native = mirror.newest(&resource).is_some_and(|newest| {
                newest.resource.attributes.field("con").is_some_and(|con| con.as_str().is_none())
            });
            let (con, cnf) = match &request.payload {
                Some(Payload::Opaque(opaque)) if !holds_plain_value(opaque) => {
                    content::spell_payload(opaque)
                }
                _ => content::encode_value(&value_of(incoming)?, is_native),
            };
            Verb::Create(
                Kind::Instance,
                Value::record([("con", Some(con)), ("cnf", Some(cnf.into()))]),
            )
        } else {
            let current = entry.resource.attributes.field(name).unwrap_or(&Value::Null);
            Verb::Update(
                entry.resource.key.clone(),
                Value::Struct(vec![(name.to_owned().into(), convert_like(incoming, current)?)]),
            )
        };
        Ok((resource, entry.address.clone(), verb))
    }
}

/// Other payloads, such as SenML or an image, are stored unchanged.
fn holds_plain_value(payload: &spokewise_core::Opaque) -> bool {
    let stated = payload
        .media_type
        .as_ref()
        .filter(|stated| !stated.is("application/x-www-form-urlencoded"));
    stated
        .map_or(str::from_utf8(&payload.bytes).is_ok(), |stated| stated.is(Format::Json.essence()))
}

/// Takes the value out of `{"value": x}` or a whole reading. Any other document is itself the
/// value.
fn value_of(incoming: Incoming<'_>) -> Result<Value> {
    let value = incoming.value()?;
    let is_reading = value.field("type").is_some() && value.field("value").is_some()
        || matches!(&value, Value::Struct(fields) if fields.len() == 1);
    match Sample::unwrap(value.clone()) {
        Ok(sample) if is_reading => Ok(sample.value),
        Err(error) if is_reading && value.field("status").is_some() => Err(error),
        _ => Ok(value),
    }
}

/// Converts a new value to the type of the attribute's current one. The CSE checks its range.
fn convert_like(incoming: Incoming<'_>, current: &Value) -> Result<Value> {
    match current {
        Value::String(_) => incoming.text().map(Value::from),
        Value::Boolean(_) => to_scalar(&incoming.sample()?.value, Scalar::Boolean),
        Value::Array(_) | Value::Struct(_) | Value::Null => value_of(incoming),
        _ => {
            let sent = incoming.sample()?.value;
            let digits = text::bare(&sent);
            let number = json::decode(digits.strip_suffix(".0").unwrap_or(&digits))
                .ok()
                .filter(|number| matches!(number, Value::Decimal(_)));
            number.ok_or_else(|| {
                Error::invalid(format!(
                    "{} does not fit an attribute that holds a number",
                    describe(&sent)
                ))
                .with_status(Status::MISMATCH)
            })
        }
    }
}
