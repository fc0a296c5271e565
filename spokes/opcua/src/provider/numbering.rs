//! The namespace indexes that one session's consumers use, kept with the session in the hub's store.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use spokewise_core::{Error, ErrorKind, Result, Storage};

use crate::connection::Connection;
use crate::model::{Link, SharedLink};
use crate::namespaces::{self, Namespaces, Table};

const KEY: &str = "opcua-namespaces";
const FORMAT: u32 = 1;
const STORE_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
struct Record {
    format: u32,
    /// The server that the indexes belong to. They mean nothing at another one.
    server: String,
    namespaces: Table,
}

pub struct Numbering {
    pub connection: Arc<Connection>,
    server: String,
    stated: BTreeMap<u16, String>,
    /// This is absent for a command-line call, whose session ends with it.
    storage: Option<Arc<dyn Storage>>,
    current: Mutex<Option<Arc<Namespaces>>>,
    kept: tokio::sync::Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    /// This is absent until the store has been read.
    table: Option<Table>,
    is_unsaved: bool,
}

impl Numbering {
    pub fn new(
        connection: Arc<Connection>,
        server: String,
        stated: BTreeMap<u16, String>,
        storage: Option<Arc<dyn Storage>>,
    ) -> Self {
        Self {
            connection,
            server,
            stated,
            storage,
            current: Mutex::default(),
            kept: Default::default(),
        }
    }

    /// Returns the present link. While the server is down, it fails at once.
    pub async fn link(&self) -> Result<Link> {
        self.view(self.connection.link().await?).await
    }

    pub async fn view(&self, shared: Arc<SharedLink>) -> Result<Link> {
        let current = self.current.lock().clone();
        let is_current = |known: &Arc<Namespaces>| {
            Arc::ptr_eq(known.server_table(), &shared.namespace_table.borrow())
        };
        let namespaces = match current.filter(is_current) {
            Some(namespaces) => namespaces,
            None => Box::pin(self.reconcile(&shared)).await?,
        };
        Ok(Link { shared, namespaces })
    }

    /// Fixes the indexes as soon as the server is seen, even if no request comes. They are used in
    /// the session's `allow`, and in the programs of its consumers.
    pub async fn follow(self: Arc<Self>) {
        loop {
            let shared = self.connection.next_link().await.link.clone();
            let mut table = shared.namespace_table.subscribe();
            let is_done = Box::pin(self.reconcile(&shared)).await.is_ok()
                && !self.kept.lock().await.is_unsaved;
            tokio::select! {
                () = shared.channel.state.closed.cancelled() => {}
                _ = table.changed() => {}
                () = tokio::time::sleep(RETRY), if !is_done => {}
            }
        }
    }

    async fn reconcile(&self, shared: &SharedLink) -> Result<Arc<Namespaces>> {
        let server = shared.namespace_table.borrow().clone();
        let mut kept = self.kept.lock().await;
        let extend = |session: &Table| namespaces::extend(session, &server, &self.stated);
        let table = match kept.table.clone() {
            Some(table) if extend(&table) == table => table,
            known => {
                // Another hub of the cluster may have seen the server first.
                let stored = match (self.load().await, known) {
                    (Ok(stored), Some(known)) if !stored.starts_with(&known) => known,
                    (Err(_), Some(known)) => known,
                    (stored, _) => stored?,
                };
                let table = extend(&stored);
                kept.is_unsaved |= table != stored;
                // Thousands of sessions then share one table.
                if table == server { server.clone() } else { table }
            }
        };
        kept.table = Some(table.clone());
        if kept.is_unsaved {
            // A full disk must not stop the plant. `follow` tries again.
            match self.save(&table).await {
                Ok(()) => kept.is_unsaved = false,
                Err(error) => tracing::warn!(server = self.server, %error, "namespaces not stored"),
            }
        }
        let namespaces =
            Arc::new(Namespaces::renumbered(server, table).preferring(self.stated.keys().copied()));
        *self.current.lock() = Some(namespaces.clone());
        Ok(namespaces)
    }

    async fn load(&self) -> Result<Table> {
        let Some(storage) = &self.storage else { return Ok(Table::default()) };
        let unknown = |error: Error| {
            ErrorKind::Unavailable
                .because(format!("what this session's namespace indexes mean is unknown: {error}"))
        };
        let all = within_time(storage.load()).await.map_err(unknown)?;
        let Some((_, text)) = all.iter().find(|(key, _)| key == KEY) else {
            return Ok(Table::default());
        };
        let record = serde_json::from_str::<Record>(text).ok();
        let record = record.filter(|record| record.format == FORMAT).ok_or_else(|| {
            unknown(ErrorKind::Internal.because("their record is damaged or from a newer version"))
        })?;
        Ok(if record.server == self.server { record.namespaces } else { Table::default() })
    }

    async fn save(&self, table: &Table) -> Result<()> {
        let Some(storage) = &self.storage else { return Ok(()) };
        let record =
            Record { format: FORMAT, server: self.server.clone(), namespaces: table.clone() };
        let text = serde_json::to_string(&record).unwrap_or_default();
        within_time(storage.change(vec![(KEY.to_owned(), Some(text))])).await
    }
}

async fn within_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = tokio::time::timeout(STORE_TIMEOUT, work).await;
    outcome.unwrap_or_else(|_| Err(ErrorKind::Timeout.because("the store does not answer")))
}
