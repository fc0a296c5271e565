//! What a place that holds the store's data must do, and how the data is named.

use std::sync::Arc;

use bytes::Bytes;
use spokewise_core::{Error, ErrorKind, Result, Scope, async_trait};

/// Raise it, with a migration, whenever an older version would misread what is stored.
pub const FORMAT: u64 = 1;
/// The scope of the sessions themselves.
pub const SESSIONS: &str = "sessions";
/// Reading a queue stops once it has this many bytes.
pub const READ_BYTES: usize = 1 << 20;

pub enum Edit {
    /// Sets or removes texts of one scope, all or none.
    Set(String, Vec<(String, Option<String>)>),
    /// Removes a session, with the scopes and queues that [belong](session_of) to it.
    RemoveSession(String),
    /// Adds an entry to the end of a queue.
    Push(String, Bytes),
    /// Removes entries of a queue by their numbers.
    Remove(String, Vec<u64>),
}

/// What a queue holds.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Size {
    pub count: u64,
    pub bytes: u64,
}

/// Where a store's data is. Entries of a queue have rising numbers that are never used again.
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    /// Makes the edits in this order. After a failure other than `Unconfirmed`, nothing was added.
    async fn commit(self: Arc<Self>, edits: Vec<Edit>) -> Result<()>;

    /// This may wait for the disk. While the hub is serving, go through `Store::scoped`.
    fn load(&self, scope: &str) -> Result<Vec<(String, String)>>;

    async fn read(&self, queue: &str, after: u64, limit: usize) -> Result<Vec<(u64, Bytes)>>;

    fn size(&self, queue: &str) -> Size;

    /// The scopes and the queues that hold anything.
    fn names(&self) -> Result<(Vec<String>, Vec<String>)>;

    /// Refuses an edit that would make the commit fail for the other edits too.
    fn check(&self, _edit: &Edit) -> Result<()> {
        Ok(())
    }
}

pub fn scope_name(scope: Scope<'_>) -> String {
    match scope {
        Scope::Session(id) => format!("session/{id}"),
        Scope::Shared(name) => format!("shared/{name}"),
    }
}

/// The session that a scope or queue such as `session/<id>/1` belongs to.
pub fn session_of(name: &str) -> Option<&str> {
    name.strip_prefix("session/")?.split('/').next()
}

/// `action` is `read` or `written`.
pub fn failure(action: &str, fault: impl std::fmt::Display) -> Error {
    ErrorKind::Internal.because(format!("the store cannot be {action}: {fault:#}"))
}
