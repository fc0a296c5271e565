//! A device in memory, which does what the test tells it to.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use spokewise_core::{
    Access, Body, Change, Changes, Ending, Error, ErrorKind, Feed, Health, Node, NodeClass,
    Operation, Outcome, Path, Payload, Provider, Reading, Request, Response, Result, Value,
    async_trait,
};
use tokio::sync::watch;

use crate::path;

/// A tree of variables. Folders exist wherever a variable lies under them.
pub struct Scripted {
    state: Mutex<State>,
    health: watch::Sender<Health>,
}

#[derive(Default)]
struct State {
    values: BTreeMap<Path, Value>,
    aliases: Vec<(Path, Path)>,
    answers: VecDeque<Result<Response>>,
    delay: Duration,
    must_be_polled: bool,
    requests: Vec<Request>,
    writes: Vec<(String, Value)>,
    watchers: Vec<(Path, Weak<Feed>)>,
    model_watchers: Vec<Feed>,
    endings: Vec<Ending>,
}

impl Scripted {
    /// A connected device with these variables.
    pub fn new<V: Into<Value>>(values: impl IntoIterator<Item = (&'static str, V)>) -> Arc<Self> {
        let values = values.into_iter().map(|(at, value)| (path(at), value.into())).collect();
        let state = Mutex::new(State { values, ..State::default() });
        Arc::new(Self { state, health: watch::Sender::new(Health::connected()) })
    }

    pub fn provider(self: &Arc<Self>) -> Arc<dyn Provider> {
        self.clone()
    }

    /// Changes or adds a variable, as the device itself would, and tells its watchers.
    pub fn set(&self, at: &str, value: impl Into<Value>) {
        self.state.lock().set(path(at), value.into());
    }

    pub fn value(&self, at: &str) -> Option<Value> {
        self.state.lock().values.get(&path(at)).cloned()
    }

    /// Sends any change to those who watch its path, with a count of missed ones.
    pub fn send(&self, change: Arc<Change>, missed: usize) {
        self.state.lock().send(&change, missed);
    }

    pub fn change_model(&self, change: Arc<Change>) {
        self.state.lock().model_watchers.iter().for_each(|feed| feed.send(change.clone(), 0));
    }

    /// Makes `alias`, and all under it, another spelling of `target`.
    pub fn alias(&self, alias: &str, target: &str) {
        self.state.lock().aliases.push((path(alias), path(target)));
    }

    /// The next call or observation that has no answer yet gets this one, and changes nothing.
    pub fn answer_next(&self, answer: Result<Response>) {
        self.state.lock().answers.push_back(answer);
    }

    pub fn fail_next(&self, kind: ErrorKind) {
        self.answer_next(Err(kind.because("the script says so")));
    }

    /// From now on, each request takes this long.
    pub fn delay(&self, delay: Duration) {
        self.state.lock().delay = delay;
    }

    /// From now on, observing is unsupported.
    pub fn must_be_polled(&self) {
        self.state.lock().must_be_polled = true;
    }

    pub fn set_health(&self, health: Health) {
        self.health.send_replace(health);
    }

    /// Requests fail as unavailable until [`Self::come_up`].
    pub fn go_down(&self) {
        self.set_health(Health::down("the device is away"));
    }

    pub fn come_up(&self) {
        self.set_health(Health::connected());
    }

    pub fn end_streams(&self, reason: &Error) {
        let watchers = std::mem::take(&mut self.state.lock().watchers);
        let feeds = watchers.iter().filter_map(|(_, feed)| feed.upgrade());
        feeds.for_each(|feed| feed.end(reason.clone()));
    }

    /// Every request that has arrived, in order, whatever became of it.
    pub fn requests(&self) -> Vec<Request> {
        self.state.lock().requests.clone()
    }

    /// The writes that were carried out, in order.
    pub fn writes(&self) -> Vec<(String, Value)> {
        self.state.lock().writes.clone()
    }

    pub fn watchers(&self) -> usize {
        self.state.lock().watchers.iter().filter(|(_, feed)| feed.strong_count() > 0).count()
    }

    /// Why it was closed, once for each time.
    pub fn endings(&self) -> Vec<Ending> {
        self.state.lock().endings.clone()
    }

    /// Notes the request, takes the device's time, and fails if the device is down.
    async fn receive(&self, request: &Request) -> Result<()> {
        let delay = {
            let mut state = self.state.lock();
            state.requests.push(request.clone());
            state.delay
        };
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        Health::require(self.health()).await
    }
}

impl State {
    fn resolve(&self, path: &Path) -> Path {
        let respelt = self.aliases.iter().find_map(|(alias, target)| {
            let rest = path.segments().strip_prefix(alias.segments())?;
            Some(Path::new(target.segments().iter().chain(rest)))
        });
        respelt.unwrap_or_else(|| path.clone())
    }

    fn set(&mut self, path: Path, value: Value) {
        self.send(&Change::value(path.clone(), Reading::good(value.clone())), 0);
        self.values.insert(path, value);
    }

    fn send(&self, change: &Arc<Change>, missed: usize) {
        let watching = self.watchers.iter().filter(|(at, _)| change.path.starts_with(at));
        let feeds = watching.filter_map(|(_, feed)| feed.upgrade());
        feeds.for_each(|feed| feed.send(change.clone(), missed));
    }

    fn node(&self, at: &Path) -> Result<Node> {
        if let Some(value) = self.values.get(at) {
            let access = Access { read: true, write: true, history: false };
            return Ok(Node::variable(at.clone(), value, access));
        }
        let mut names: Vec<_> = (self.values.keys())
            .filter_map(|path| path.segments().strip_prefix(at.segments())?.first())
            .collect();
        names.dedup();
        if names.is_empty() && !at.segments().is_empty() {
            return Err(ErrorKind::NotFound.because(format!("there is no {at}")));
        }
        let mut folder = Node { is_manageable: true, ..Node::new(at.clone(), NodeClass::Object) };
        for name in names {
            folder.references.push(self.node(&at.join(name))?.as_child());
        }
        Ok(folder)
    }
}

#[async_trait]
impl Provider for Scripted {
    async fn call(&self, request: Request) -> Result<Response> {
        self.receive(&request).await?;
        let mut state = self.state.lock();
        if let Some(answer) = state.answers.pop_front() {
            return answer;
        }
        let at = state.resolve(&request.path);
        let node = state.node(&at)?;
        match (request.operation, state.values.get(&at), request.payload) {
            (Operation::Read, Some(value), _) => Ok(Reading::good(value.clone()).into()),
            (Operation::Read, None, _) => Ok(Body::Node(Box::new(node)).into()),
            (Operation::Create | Operation::Update, Some(_), Some(payload)) => {
                let value = match payload {
                    Payload::Value(value) => value,
                    Payload::Opaque(opaque) => Value::ByteString(opaque.bytes),
                };
                state.writes.push((at.to_string(), value.clone()));
                state.set(at, value);
                Ok(Outcome::Changed.into())
            }
            _ => Err(ErrorKind::Unsupported.because("variables are read and written")),
        }
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        if self.state.lock().must_be_polled {
            return Err(ErrorKind::Unsupported.because("this device must be polled"));
        }
        self.receive(&request).await?;
        let mut state = self.state.lock();
        state.answers.pop_front().transpose()?;
        let at = state.resolve(&request.path);
        state.node(&at)?;
        let (feed, changes) = Changes::channel();
        for (path, value) in state.values.iter().filter(|(path, _)| path.starts_with(&at)) {
            feed.send(Change::value(path.clone(), Reading::good(value.clone())), 0);
        }
        let feed = Arc::new(feed);
        state.watchers.push((at, Arc::downgrade(&feed)));
        Ok(changes.holding(feed))
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.receive(&request).await?;
        let state = self.state.lock();
        state.node(&state.resolve(&request.path))
    }

    async fn model_changes(&self) -> Result<Changes> {
        let (feed, changes) = Changes::channel();
        self.state.lock().model_watchers.push(feed);
        Ok(changes)
    }

    async fn canonical(&self, path: &Path) -> Result<Path> {
        Health::require(self.health()).await?;
        let state = self.state.lock();
        state.node(&state.resolve(path)).map(|node| node.path)
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }

    async fn close(&self, ending: Ending) {
        self.state.lock().endings.push(ending);
    }
}
