//! The audit log: a line for each change of a session and, if asked for, each write. They are
//! logged whatever the log level.

use spokewise_core::{Operation, Path, Response, Result};

pub const TARGET: &str = "audit";

tokio::task_local! {
    static ACTOR: String;
}

/// Carries the present actor into another task.
pub fn keeping_actor<T>(work: impl Future<Output = T>) -> impl Future<Output = T> {
    as_actor(actor(), work)
}

/// Runs `work` in the name of this actor.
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
