//! A twin's contents, tied to paths of a provider.
//!
//! The device is the truth: the twin is brought into step with it, and never the other way round.
//! Only a change that someone else is seen to make goes to the device, so nothing can echo.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spokewise_core::{
    Body, Changed, Error, ErrorKind, Operation, Path, Provider, Quality, Query, Reading, Request,
    Response, Result, Secret, Status, Turn, Turnstile, Value,
};
use spokewise_net::Backoff;
use spokewise_payload::{fields, text};
use tokio_util::task::AbortOnDropHandle;

use super::{Edit, Graph, Held, Key, Terms, Twins};
use crate::azure::{LARGEST_PATCH, LONGEST_STRING};
use crate::language::Class;
use crate::mapping::values::Sender;

pub type Source = Arc<dyn Fn() -> Result<Arc<dyn Provider>> + Send + Sync>;

pub struct Tie {
    pub twin: String,
    pub key: Key,
    /// The session whose settings have made it.
    pub owner: String,
    pub source: Source,
    pub path: Path,
    pub query: Query,
    pub token: Option<Secret>,
    /// Where the value is, once it is known that `path` is not just its node.
    pub value_path: Mutex<Option<Path>>,
    /// The twin's Properties for the value's status, and for the outcome of the last write.
    pub status_key: Option<Key>,
    pub outcome_key: Option<Key>,
    pub writes: Turnstile<()>,
    /// Its readings are brought by [`Twins::replay`], and it does not observe.
    pub is_fed: bool,
}

pub(super) struct Tied {
    pub tie: Arc<Tie>,
    /// The device's last word, in the JSON form.
    pub shown: Reading,
    pub writes_under_way: usize,
    /// Of the last write from the twin to the device.
    pub outcome: Option<String>,
    /// The values that were sent to the twin with no answer, and when.
    pub doubtful: VecDeque<(Instant, Value)>,
}

/// A tie holds for as long as this does.
pub struct Tying {
    twins: Arc<Twins>,
    tie: Arc<Tie>,
    _following: AbortOnDropHandle<()>,
}

impl Tying {
    pub fn tie(&self) -> &Arc<Tie> {
        &self.tie
    }
}

impl Drop for Tying {
    fn drop(&mut self) {
        let (mut graph, Tie { twin, key, .. }) = (self.twins.graph.lock(), &*self.tie);
        if graph.tied(&self.tie).is_some() {
            if graph
                .ties
                .get_mut(twin)
                .is_some_and(|all| all.remove(key).is_some() && all.is_empty())
            {
                graph.ties.remove(twin);
            }
            graph.announce(twin, key);
            self.twins.warn(&self.tie.subject(), None);
        }
    }
}

impl Tie {
    fn subject(&self) -> String {
        format!("{}/{}", self.twin, self.key)
    }

    pub fn request(&self, operation: Operation, path: Path, hops: u8) -> Request {
        Request {
            token: self.token.clone(),
            hops: hops.saturating_add(1),
            ..Request::new(operation, path)
        }
    }

    async fn at_value(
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
                // It may have no value yet.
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
    fn tied(&mut self, tie: &Arc<Tie>) -> Option<&mut Tied> {
        self.ties.get_mut(&tie.twin)?.get_mut(&tie.key).filter(|own| Arc::ptr_eq(&own.tie, tie))
    }

    /// A device's reading in the JSON form, and why it does not fit if it does not.
    pub fn of_device(&self, tie: &Tie, reading: Reading) -> (Reading, Option<Error>) {
        let times = Reading {
            source_time: reading.source_time,
            server_time: reading.server_time,
            ..Reading::empty(reading.status.clone())
        };
        if reading.status.quality() == Quality::Bad || reading.value == Value::Null {
            return (times, None);
        }
        let schema = self.content(&tie.twin, &tie.key).map(|own| self.mapped.model[own].schema());
        match schema.and_then(|schema| self.mapped.conform(schema, &reading.value, Sender::Device))
        {
            Ok(value) => (Reading { value, ..times }, None),
            Err(error) => (Reading { status: Status::MISMATCH, ..times }, Some(error)),
        }
    }
}

impl Twins {
    /// A session may take over its own ties, as when its settings change.
    pub fn tie(self: &Arc<Self>, tie: Tie) -> Result<Tying> {
        let (tie, mut graph) = (Arc::new(tie), self.graph.lock());
        if let Some(other) = graph.tie(&tie.twin, &tie.key).filter(|own| own.owner != tie.owner) {
            return Err(ErrorKind::Conflict.because(format!(
                "{} is already bound by the session {}",
                tie.subject(),
                other.owner
            )));
        }
        let tied = Tied {
            tie: tie.clone(),
            shown: Reading::empty(Status::NO_VALUE),
            writes_under_way: 0,
            outcome: None,
            doubtful: VecDeque::new(),
        };
        graph.ties.entry(tie.twin.clone()).or_default().insert(tie.key.clone(), tied);
        let (this, own) = (self.clone(), tie.clone());
        let following = self.runtime.spawn(async move {
            let mut backoff = Backoff::default();
            loop {
                let Err(reason) = this.follow(&own).await;
                this.show(&own, Reading::empty(Status::of(&reason)));
                this.warn(&own.subject(), Some(&reason));
                own.value_path.lock().take_if(|_| own.status_key.is_none());
                backoff.pause().await;
            }
        });
        Ok(Tying { twins: self.clone(), tie, _following: AbortOnDropHandle::new(following) })
    }

    async fn follow(self: &Arc<Self>, tie: &Arc<Tie>) -> Result<Infallible> {
        let (class, unit) = {
            let graph = self.graph.lock();
            let class = graph.mapped.model[graph.content(&tie.twin, &tie.key)?].class;
            (
                class,
                graph
                    .space()
                    .place_of(&tie.twin, &tie.key)
                    .and_then(|own| graph.space().unit(&own)),
            )
        };
        if class == Class::Command || tie.is_fed {
            self.warn(&tie.subject(), None);
            return std::future::pending().await;
        }
        let (provider, request) = tie.at_value(Operation::Observe, 0).await?;
        if let Some(unit) = unit.filter(|own| own.code.is_some() && tie.status_key.is_none())
            && let Ok(node) =
                provider.browse(tie.request(Operation::Read, tie.path.clone(), 0)).await
            && let Some(own) = node.variable.and_then(|own| own.unit)
            && crate::generate::unit_for(&own).is_some_and(|(_, known)| known != unit)
        {
            self.warn(
                &format!("the unit of {}", tie.subject()),
                Some(&format!(
                    "the twin has {} and the device {}; values are not rescaled",
                    unit.symbol, own.symbol
                )),
            );
        }
        let mut changes = provider.observe(Request { query: tie.query.clone(), ..request }).await?;
        self.warn(&tie.subject(), None);
        loop {
            let Changed::Value(reading) = changes.next().await?.change.what.clone() else {
                continue;
            };
            let Some(held) = self
                .show(tie, reading)
                .filter(|_| class == Class::Telemetry && self.keeper.is_remote())
            else {
                continue;
            };
            let edit = Edit::Set { values: Vec::new(), signals: vec![(tie.key.clone(), held)] };
            let sent =
                self.edit(self.turn(&tie.twin).await, &tie.twin, edit, Terms::default()).await;
            self.warn(&tie.subject(), sent.as_ref().err().map(|own| own as _));
        }
    }

    /// Takes in the device's reading. Gives it if it is new and good.
    pub(super) fn show(self: &Arc<Self>, tie: &Arc<Tie>, reading: Reading) -> Option<Held> {
        let mut graph = self.graph.lock();
        let (mut shown, mut misfit) = graph.of_device(tie, reading);
        let limit = if shown.value.as_str().is_some() { LONGEST_STRING } else { LARGEST_PATCH };
        if self.keeper.is_remote() && text::bare(&shown.value).len() > limit {
            (shown, misfit) = (
                Reading::empty(Status::MISMATCH),
                Some(Error::invalid(format!("Azure takes no value of more than {limit} bytes"))),
            );
        }
        let last = &mut graph.tied(tie)?.shown;
        if misfit.is_some() || last.status == Status::MISMATCH {
            self.warn(&tie.subject(), misfit.as_ref().map(|own| own as _));
        }
        // This also ends a circle of Telemetries that are bound to each other.
        if (&last.value, &last.status, last.source_time)
            == (&shown.value, &shown.status, shown.source_time)
        {
            return None;
        }
        *last = shown.clone();
        graph.announce(&tie.twin, &tie.key);
        self.catch_up(&tie.twin);
        (shown.status.quality() == Quality::Good && shown.value != Value::Null)
            .then(|| Held::now(shown.value, shown.source_time))
    }

    /// Someone else has changed these values of a twin.
    pub fn take_changes(self: &Arc<Self>, graph: &mut Graph, id: &str, keys: &[Key]) {
        for key in keys {
            let Some((tie, held)) = graph
                .tie(id, key)
                .cloned()
                .zip(graph.twins.get(id).and_then(|own| own.values.get(key)).cloned())
            else {
                continue;
            };
            let Ok(element) = graph.content(id, key).map(|own| &graph.mapped.model[own]) else {
                continue;
            };
            let typed = match element.is_writable {
                true => graph.mapped.typed(element.schema(), &held.value, false),
                false => Err(ErrorKind::Denied.because("it is not writable")),
            };
            let Some(tied) = graph.tied(&tie) else { continue };
            if tied.may_have_sent(&held.value)
                || tied.writes_under_way == 0 && tied.shown.value == held.value
            {
                continue;
            }
            tied.writes_under_way += 1;
            let (this, turn) = (self.clone(), tie.writes.enter([()]));
            self.runtime.spawn(async move {
                let written = async { tie.write(turn, typed?, 0).await }.await;
                // The twin must go neither back to the old value nor on showing one that was refused.
                if let Ok(reading) = tie.read(0, Some(Duration::ZERO)).await {
                    this.show(&tie, reading);
                }
                let word = written
                    .as_ref()
                    .map_or_else(|error| error.kind.name(), |own| own.outcome.word());
                let refusal = written.err().map(|error| error.at("a write from the twin failed"));
                this.warn(&tie.subject(), refusal.as_ref().map(|own| own as _));
                if let Some(tied) = this.graph.lock().tied(&tie) {
                    let value: String = text::bare(&held.value).chars().take(100).collect();
                    tied.outcome = Some(format!("{value}:{word}"));
                    tied.writes_under_way -= 1;
                }
                this.catch_up(&tie.twin);
            });
        }
    }
}
