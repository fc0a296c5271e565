//! What a place that holds the store's data must do, and how the data is named.

use std::sync::Arc;

use bytes::Bytes;
use spokewise_core::{Error, ErrorKind, Result, Scope, async_trait};

/// The scope of the sessions themselves.
pub const SESSIONS: &str = "sessions";
/// How the names of a session's queues of waiting writes and of dead letters end.
pub const WRITES: &str = "/writes";
pub const DEAD_LETTERS: &str = "/dead";
/// A key in an [outbox's scope](outbox_scope), with a time in nanoseconds since 1970. The store has
/// gone back, so whatever was accepted up to then may have been sent.
pub const DOUBTED: &str = "doubted";
/// What is read in the place of an entry that fails its checksum on NATS. It is no CBOR.
pub const DAMAGED_ENTRY: &[u8] = b"\xffthis entry was damaged in the store";
/// Reading a queue stops once it has this many bytes.
pub const READ_BYTES: usize = 1 << 20;

#[derive(Clone)]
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

/// What an edit needs room for. A full disk refuses the last of these first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    Freeing,
    /// An outbox cannot drain without making dead letters, and guards must stay changeable.
    Managing,
    Adding,
}

impl Edit {
    pub(crate) fn need(&self) -> Need {
        match self {
            Self::Remove(..) | Self::RemoveSession(_) => Need::Freeing,
            Self::Set(_, texts) if texts.iter().all(|(_, text)| text.is_none()) => Need::Freeing,
            // An outbox's note of the writes under way replaces the last one, and a drain needs it.
            Self::Set(scope, _) if scope.split('/').skip(2).eq(["outbox"]) => Need::Freeing,
            Self::Set(scope, _) if scope == SESSIONS => Need::Managing,
            Self::Push(queue, _) if queue.ends_with(DEAD_LETTERS) => Need::Managing,
            Self::Set(..) | Self::Push(..) => Need::Adding,
        }
    }

    pub(crate) fn changes_sessions(&self) -> bool {
        matches!(self, Self::RemoveSession(_))
            || matches!(self, Self::Set(scope, _) if scope == SESSIONS)
    }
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

    /// What is wrong with the store at present, and the cure.
    fn trouble(&self) -> Option<String> {
        None
    }
}

pub fn scope_name(scope: Scope<'_>) -> String {
    match scope {
        Scope::Session(id) => format!("session/{id}"),
        Scope::Shared(name) => format!("shared/{name}"),
    }
}

/// Where a session's outbox keeps its notes.
pub fn outbox_scope(session: &str) -> String {
    format!("session/{session}/outbox")
}

/// The session that a scope or queue such as `session/<id>/1` belongs to.
pub fn session_of(name: &str) -> Option<&str> {
    name.strip_prefix("session/")?.split('/').next()
}

/// `action` is `read` or `written`.
pub fn failure(action: &str, fault: impl std::fmt::Display) -> Error {
    ErrorKind::Internal.because(format!("the store cannot be {action}: {fault:#}"))
}

pub(crate) fn disk_full() -> Error {
    failure("written", "its disk is full")
}

/// Whether an edit was refused for want of room. Nothing of it was stored.
pub fn is_full(error: &Error) -> bool {
    *error == disk_full()
}
