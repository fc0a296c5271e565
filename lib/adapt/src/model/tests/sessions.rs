//! Sharing a provider among sessions, and what a declaration permits.

use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use spokewise_core::{
    Body, Connector, ErrorKind, MediaType, Opaque, Outcome, Payload, Settings, Status, Value,
};
use spokewise_testkit::{pass, read, settings, value_of, write};

use crate::model::*;
use crate::{Dial, ResourceConnector};

/// A device that always shows one JSON document, and records what it is sent.
#[derive(Default)]
struct Device {
    sent: Mutex<Vec<(Operation, String)>>,
    dials: Mutex<usize>,
    endings: Mutex<Vec<Ending>>,
}

#[async_trait]
impl Provider for Device {
    async fn call(&self, request: Request) -> Result<Response> {
        if let Some(Payload::Opaque(payload)) = request.payload {
            let text = String::from_utf8_lossy(&payload.bytes).replace(' ', "");
            self.sent.lock().push((request.operation, text));
            return Ok(Outcome::Changed.into());
        }
        let media_type = Some(MediaType::from_static("application/json"));
        Ok(Body::Opaque(Opaque { bytes: r#"{"a": 1, "b": 2, "c": 3}"#.into(), media_type }).into())
    }

    async fn close(&self, ending: Ending) {
        self.endings.lock().push(ending);
    }
}

impl Resources for Device {}

#[async_trait]
impl Dial for Arc<Device> {
    async fn dial(&self, _: Settings, _: &Handle) -> Result<Arc<dyn Resources>> {
        *self.dials.lock() += 1;
        pass(Duration::from_millis(10)).await;
        Ok(self.clone())
    }
}

fn connector() -> (Arc<Device>, ResourceConnector<Arc<Device>>) {
    let device = Arc::<Device>::default();
    (device.clone(), ResourceConnector::new(device))
}

async fn declared() -> (Arc<Device>, Arc<dyn Provider>) {
    let (device, connector) = connector();
    let field = json!({"type": "Int16", "writable": true});
    let resources =
        json!([{"path": "/r", "fields": {"a": field, "b": field}}, {"path": "/m", "invoke": true}]);
    (device, connector.open(&settings(json!({"resources": resources}))).await.unwrap())
}

#[tokio::test(start_paused = true)]
async fn sessions_with_equal_settings_share_a_provider_that_closes_with_the_last() {
    let (device, connector) = connector();
    let first = connector.open(&settings(json!({"x": 1, "y": 2}))).await.unwrap();
    let second = connector.open(&settings(json!({"y": 2, "x": 1}))).await.unwrap();
    first.close(Ending::Paused).await;
    assert_eq!((*device.dials.lock(), device.endings.lock().len()), (1, 0));
    second.close(Ending::Deleted).await;
    assert_eq!(*device.endings.lock(), [Ending::Deleted]);
}

#[tokio::test(start_paused = true)]
async fn other_settings_and_a_provider_that_was_closed_are_dialled_anew() {
    let (device, connector) = connector();
    let first = connector.open(&settings(json!({"x": 1}))).await.unwrap();
    let _other = connector.open(&settings(json!({"x": 2}))).await.unwrap();
    first.close(Ending::Paused).await;
    connector.open(&settings(json!({"x": 1}))).await.unwrap();
    assert_eq!(*device.dials.lock(), 3);
}

#[tokio::test(start_paused = true)]
async fn of_two_sessions_that_dial_at_once_the_slower_closes_its_connection() {
    let ((device, connector), settings) = (connector(), Settings::new());
    let (first, _second) = tokio::join!(connector.open(&settings), connector.open(&settings));
    first.unwrap().close(Ending::Deleted).await;
    assert_eq!(*device.endings.lock(), [Ending::Paused]);
}

#[tokio::test(start_paused = true)]
async fn a_field_is_read_in_its_declared_type() {
    let (_, provider) = declared().await;
    assert_eq!(value_of(provider.call(read("/r/$value/b")).await.unwrap()), Value::Int16(2));
}

#[tokio::test(start_paused = true)]
async fn a_write_that_is_not_declared_or_does_not_fit_has_a_status_and_sends_nothing() {
    let (device, provider) = declared().await;
    let status = async |request| provider.call(request).await.unwrap_err().status();
    assert_eq!(status(write("/r/$value/c", 1)).await, Some(Status::NOT_WRITABLE));
    assert_eq!(status(write("/r/$value/a", 70_000)).await, Some(Status::MISMATCH));
    assert!(device.sent.lock().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_call_runs_a_declared_method_unless_it_was_delivered_before() {
    let (device, provider) = declared().await;
    let arguments = Value::record([("arguments", Some("go".into()))]);
    let call = write("/m", Value::record([("call", Some(arguments))]));
    provider.call(call.clone()).await.unwrap();
    let repeated = provider.call(Request { redelivered: true, ..call }).await;
    assert_eq!(repeated.unwrap_err().kind, ErrorKind::Unconfirmed);
    assert_eq!(*device.sent.lock(), [(Operation::Invoke, "go".to_owned())]);
}
