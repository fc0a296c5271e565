//! The audit log: a line for each change of a session and, if asked for, each write. They are
//! logged whatever the log level.

use actix_web::HttpRequest;
use spokewise_core::{Operation, Path, Response, Result};

pub const TARGET: &str = "audit";

tokio::task_local! {
    static ACTOR: String;
}

/// Runs `work` in the name of whoever sent this request.
pub async fn on_behalf_of<T>(request: &HttpRequest, work: impl Future<Output = T>) -> T {
    let address = request.peer_addr().map(|own| own.ip().to_string()).unwrap_or_default();
    let name = spokewise_http::client_certificate(request).and_then(|own| own.common_name);
    ACTOR.scope(name.map_or(address.clone(), |name| format!("{name} at {address}")), work).await
}

/// Carries the present actor into another task.
pub fn handed_on<T>(work: impl Future<Output = T>) -> impl Future<Output = T> {
    as_actor(actor(), work)
}

pub fn as_actor<T>(actor: String, work: impl Future<Output = T>) -> impl Future<Output = T> {
    ACTOR.scope(actor, work)
}

pub fn actor() -> String {
    ACTOR.try_with(Clone::clone).unwrap_or_else(|_| "the hub".to_owned())
}

pub fn session(id: &str, what: &str, detail: &str) {
    tracing::info!(target: TARGET, audit = what, session = id, by = ?actor(), detail, "session {what}");
}

pub fn write(id: &str, operation: Operation, path: &Path, outcome: &Result<Response>) {
    let outcome = match outcome {
        Ok(response) => format!("{:?}", response.outcome).to_lowercase(),
        Err(error) => error.kind.name().to_owned(),
    };
    tracing::info!(target: TARGET, audit = "write", session = id, ?operation, %path, outcome, "write");
}
