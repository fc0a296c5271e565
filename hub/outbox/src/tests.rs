//! An outbox between a scripted device and a store in memory.

mod format;
mod publishing;
mod writes;

use spokewise_core::{MediaType, Payload, Value};
use spokewise_store::Memory;
use spokewise_testkit::*;

use super::*;

const DEADLINE: Duration = Duration::from_secs(10);
/// Longer than any pause between two attempts.
const A_WHILE: Duration = Duration::from_secs(30);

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
        Self::on(Scripted::new([("/a", 0), ("/b", 0)]), Arc::default(), "plc", max_size)
    }

    fn on(device: Arc<Scripted>, disk: Arc<Memory>, destination: &str, max_size: u64) -> Self {
        let (store, lease) = (Store::on(disk.clone()), CancellationToken::new());
        let options = Options {
            session: "one",
            destination: destination.to_owned(),
            settings: OutboxSettings { max_size, ..OutboxSettings::default() },
            deadline: DEADLINE,
            lease: Lease::new(Arc::new(lease.clone())),
        };
        let outbox = Outbox::new(device.provider(), &store, options);
        outbox.start();
        Self { device, disk, store, lease, outbox }
    }

    async fn restart(self, destination: &str) -> Self {
        self.outbox.stop().await;
        Self::on(self.device, self.disk, destination, self.outbox.settings.max_size)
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
