//! Most tests go through the whole list of layers, so that they also pin its order.

mod contract;
mod limits;
mod paths;
mod requests;
mod rules;

use serde_json::{Value as Json, json};
use spokewise_core::{Changes, ErrorKind, Response, Value};
use spokewise_testkit::*;

use super::*;

const TIMEOUT: Duration = Duration::from_secs(10);

pub fn limits() -> Limits {
    Limits {
        request_timeout: TIMEOUT,
        max_rate: 100_000.try_into().unwrap(),
        max_pending: 100_000.try_into().unwrap(),
        max_session_watchers: 100,
        max_watchers: 100,
        max_sessions: 100,
    }
}

fn context(limits: Limits) -> Context {
    let free_watchers = Arc::new(Semaphore::new(limits.max_watchers));
    Context { limits, audits_writes: false, free_watchers, runtime: Handle::current() }
}

fn device() -> Arc<Scripted> {
    Scripted::new([("/line/speed", 1), ("/line/mode", 2), ("/other/secret", 3)])
}

/// `rules` are the keys of a session, without its two sides.
fn stack_in(
    context: &Context,
    provider: Arc<dyn Provider>,
    mut rules: Json,
    placement: Placement,
) -> Stack {
    (rules["consumer"], rules["provider"]) = (json!({"protocol": "a"}), json!({"protocol": "b"}));
    let token = rules["token"].as_str().map(Secret::new);
    let spec = Spec::from_document(rules).unwrap();
    Stack::new(provider, ("test", &spec), token, Meter::new("a", "b"), placement, context).unwrap()
}

fn stack(device: &Arc<Scripted>, rules: Json) -> Stack {
    stack_in(&context(limits()), device.provider(), rules, Placement::default())
}

fn session(device: &Arc<Scripted>, rules: Json) -> Arc<dyn Provider> {
    stack(device, rules).provider
}

#[track_caller]
fn kind<T>(outcome: Result<T>) -> ErrorKind {
    outcome.err().expect("it should have failed").kind
}

/// Why the stream has ended, once its changes are taken.
fn end_of(changes: &mut Changes) -> Option<Error> {
    std::iter::from_fn(|| changes.try_next()).find_map(Result::err)
}

fn batch(body: Json) -> spokewise_core::Request {
    write("/$batch", spokewise_payload::json::decode(&body.to_string()).unwrap())
}

fn statuses(response: Response) -> Vec<String> {
    let Some(spokewise_core::Body::Document(document)) = response.body else {
        panic!("no document")
    };
    let Some(Value::Array(results)) = document.field("results") else { panic!("no results") };
    results
        .iter()
        .map(|result| result.field("status").unwrap().as_str().unwrap().to_owned())
        .collect()
}
