//! An outbox between a scripted device and a store in memory.

mod format;
mod letters;
mod per_path;
mod publishing;
mod writes;

use spokewise_core::{MediaType, Outcome, Payload, Request, Timestamp, Value};
use spokewise_store::Memory;
use spokewise_testkit::*;

use tokio::time::Instant;

use super::*;
use crate::record::Record;

const DEADLINE: Duration = Duration::from_secs(10);
/// Longer than any pause between two attempts.
const A_WHILE: Duration = Duration::from_secs(30);
const RETRY: Action = Action::Retry { to: None };

struct Rig {
    device: Arc<Scripted>,
    disk: Arc<Memory>,
    store: Store,
    lease: CancellationToken,
    outbox: Arc<Outbox>,
}

impl Rig {
    fn new() -> Self {
        Self::with_size(OutboxSettings::default().max_size)
    }

    fn with_size(max_size: u64) -> Self {
        Self::with(OutboxSettings { max_size, ..OutboxSettings::default() })
    }

    fn with(settings: OutboxSettings) -> Self {
        let device = Scripted::new([("/a", 0), ("/b", 0)]);
        Self::on(device.provider(), device, Arc::default(), "plc", settings)
    }

    /// `provider` is the device, or a layer around it.
    fn on(
        provider: Arc<dyn Provider>,
        device: Arc<Scripted>,
        disk: Arc<Memory>,
        name: &str,
        settings: OutboxSettings,
    ) -> Self {
        let (store, lease) = (Store::on(disk.clone()), CancellationToken::new());
        let route = Route {
            label: name.to_owned(),
            name: name.to_owned(),
            devices: vec![Device { identity: name.to_owned(), provider: provider.clone() }],
            format_1: vec![name.to_owned()],
            layout: String::new(),
        };
        let options = Options {
            session: "one",
            route,
            rules: None,
            settings,
            deadline: DEADLINE,
            lease: Lease::new(Arc::new(lease.clone())),
        };
        let outbox = Outbox::new(provider, &store, options);
        outbox.start();
        Self { device, disk, store, lease, outbox }
    }

    async fn restart(self, name: &str) -> Self {
        self.outbox.stop().await;
        let (provider, settings) = (self.outbox.provider.clone(), self.outbox.settings);
        Self::on(provider, self.device, self.disk, name, settings)
    }

    /// A hub that has lost its lease does nothing more, like one that is killed.
    async fn crash(self) -> Self {
        self.lease.cancel();
        self.restart("plc").await
    }

    async fn waiting(&self) -> serde_json::Value {
        serde_json::json!(self.outbox.waiting_writes(0).await.unwrap())
    }

    async fn handle(&self, action: Action, which: Selection) -> Result<(u64, u64), ErrorKind> {
        let handled = self.outbox.handle(action, which).await.map_err(|error| error.kind)?;
        Ok((handled.count, handled.may_have_arrived))
    }

    async fn deliver(&self, request: Request) -> Result<Outcome, ErrorKind> {
        self.outbox
            .deliver(request)
            .await
            .map(|response| response.outcome)
            .map_err(|error| error.kind)
    }

    /// Takes the device away, and has these values accepted for `/a`.
    async fn store_writes(&self, values: impl IntoIterator<Item = i32>) {
        self.device.go_down();
        for value in values {
            assert_eq!(self.deliver(write("/a", value)).await, Ok(Outcome::Accepted));
        }
    }

    async fn reconnect(&self) {
        self.device.come_up();
        pass(A_WHILE).await;
    }

    fn written(&self) -> Vec<Value> {
        self.device.writes().into_iter().map(|(_, value)| value).collect()
    }

    /// The numbers of waiting writes and of dead letters.
    fn counts(&self) -> (u64, u64) {
        let usage = Usage::of(&self.store, "one");
        (usage.waiting, usage.dead_letters)
    }

    async fn dead_letters(&self, after: u64) -> serde_json::Value {
        serde_json::json!(self.outbox.dead_letters(after).await.unwrap())
    }
}

fn post(link: &str, media_type: &'static str, body: &'static str) -> Request {
    let payload = Payload::received(body.into(), Some(MediaType::from_static(media_type)));
    Request { payload, ..request(spokewise_core::Operation::Update, link) }
}
