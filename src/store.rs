//! The embedded store: one redb file, with each session as JSON under its id.

use std::fs::{DirBuilder, OpenOptions};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, Table, TableDefinition};
use serde::{Deserialize, Serialize};
use spokewise_core::{ErrorKind, Result};

use crate::sessions::Spec;

/// Raise it, with a migration, whenever an older version would misread what is stored.
const FORMAT: u64 = 1;
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const SESSIONS: TableDefinition<&str, &str> = TableDefinition::new("sessions");
const CACHE_BYTES: usize = 2 << 20;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub spec: Spec,
    pub endpoint: String,
    /// The port of the session's own listener.
    pub port: Option<u16>,
    /// It comes from the configuration file, and goes when it is taken out of that.
    pub configured: bool,
}

#[derive(Clone)]
pub struct Store(Arc<Database>);

impl Store {
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        let file = folder.join("store.redb");
        let open = || {
            // Sessions hold passwords, so only the owner may read them.
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            OpenOptions::new().append(true).create(true).mode(0o600).open(&file)?;
            let database = match Database::builder().set_cache_size(CACHE_BYTES).create(&file) {
                Err(DatabaseError::DatabaseAlreadyOpen) => {
                    bail!("another hub is using it; give each its own --data-dir")
                }
                opened => opened?,
            };
            let transaction = database.begin_write()?;
            let format = transaction.open_table(META)?.get("format")?.map(|stored| stored.value());
            match format {
                Some(FORMAT) => transaction.abort()?,
                Some(other) => bail!(
                    "it has format {other}, and this version reads format {FORMAT}; use a newer version"
                ),
                None => {
                    transaction.open_table(META)?.insert("format", FORMAT)?;
                    transaction.open_table(SESSIONS)?;
                    transaction.commit()?;
                }
            }
            Ok(Self(Arc::new(database)))
        };
        open().with_context(|| format!("cannot open the store {}", file.display()))
    }

    pub fn sessions(&self) -> anyhow::Result<Vec<(String, Record)>> {
        let table = self.0.begin_read()?.open_table(SESSIONS)?;
        let entries = table.iter()?.map(|entry| {
            let (id, record) = entry?;
            let record = serde_json::from_str(record.value());
            Ok((
                id.value().to_owned(),
                record.with_context(|| format!("the stored session {} is damaged", id.value()))?,
            ))
        });
        entries.collect()
    }

    /// Returns once the record is on disk.
    pub async fn put(&self, id: &str, record: &Record) -> Result<()> {
        let (id, record) = (id.to_owned(), serde_json::to_string(record));
        self.change(move |table| Ok(table.insert(id.as_str(), record?.as_str()).map(drop)?)).await
    }

    pub async fn remove(&self, id: &str) -> Result<()> {
        let id = id.to_owned();
        self.change(move |table| Ok(table.remove(id.as_str()).map(drop)?)).await
    }

    async fn change(
        &self,
        edit: impl FnOnce(&mut Table<&str, &str>) -> anyhow::Result<()> + Send + 'static,
    ) -> Result<()> {
        let database = self.0.clone();
        let changing = tokio::task::spawn_blocking(move || {
            let transaction = database.begin_write()?;
            edit(&mut transaction.open_table(SESSIONS)?)?;
            anyhow::Ok(transaction.commit()?)
        });
        let changed = changing.await.unwrap_or_else(|fault| Err(fault.into()));
        changed.map_err(|fault| {
            ErrorKind::Internal.because(format!("the store cannot be written: {fault}"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_of_a_newer_format_is_refused_and_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        let transaction = store.0.begin_write().unwrap();
        transaction.open_table(META).unwrap().insert("format", FORMAT + 1).unwrap();
        transaction.commit().unwrap();
        drop(store);
        for _ in 0..2 {
            let refusal = format!("{:#}", Store::open(folder.path()).err().unwrap());
            assert!(refusal.contains("it has format 2"), "{refusal}");
        }
    }
}
