//! `spokewise migrate`: copies an embedded store into NATS. The file is left as it was.

use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use spokewise_core::ErrorKind;

use super::Cluster;
use super::log::in_parts;
use crate::settings::Settings;
use crate::store::{Edit, SESSIONS, Store};

const LEASE_WITHIN: Duration = Duration::from_secs(10);
const PART_BYTES: usize = 256 << 10;

/// Gives how many sessions and outbox entries there were. `note` hears of the records as they go.
pub async fn run(settings: &Settings, note: &dyn Fn(usize)) -> anyhow::Result<(usize, usize)> {
    let cluster = Cluster::join(settings)
        .await?
        .context("give the servers to move to, as nats or SPOKEWISE_NATS")?;
    let folder = settings.data_dir()?;
    ensure!(folder.join(crate::store::FILE).exists(), "{} holds no store", folder.display());
    let from = Store::open(&folder)?;
    let term = tokio::time::timeout(LEASE_WITHIN, cluster.acquire()).await;
    let term = term.map_err(|_| {
        ErrorKind::Unavailable.because(
            "the lease cannot be had: stop the hubs on this NATS, and check that it is reachable",
        )
    })?;
    let copied = copy(&from, &Store::on(cluster.log.clone()), note).await;
    term.release().await;
    copied
}

/// The sessions go last, since the next owner clears the data of any that is not there.
async fn copy(from: &Store, to: &Store, note: &dyn Fn(usize)) -> anyhow::Result<(usize, usize)> {
    let (source, target) = (from.backend(), to.backend());
    let (mut scopes, queues) = source.names()?;
    scopes.sort_by_key(|own| own == SESSIONS);
    for scope in &scopes {
        let held: std::collections::HashMap<_, _> = target.load(scope)?.into_iter().collect();
        for (key, text) in source.load(scope)? {
            let is_free = held.get(&key).is_none_or(|own| *own == text && scope != SESSIONS);
            if !is_free {
                let detail = format!("NATS already holds {key} in {scope}; nothing was copied");
                return Err(ErrorKind::Conflict.because(detail).into());
            }
        }
    }
    let mut entries = 0;
    for queue in queues {
        let mut after = 0;
        loop {
            let part = source.read(&queue, after, 256).await?;
            let Some(&(last, _)) = part.last() else { break };
            let count = part.len();
            (after, entries) = (last, entries + count);
            try_join_all(part.into_iter().map(|own| to.change(Edit::Push(queue.clone(), own.1))))
                .await?;
            note(count);
        }
    }
    for scope in scopes {
        for part in in_parts(source.load(&scope)?, PART_BYTES) {
            let count = part.len();
            to.change(Edit::Keep(scope.clone(), part)).await?;
            note(count);
        }
    }
    Ok((from.sessions()?.len(), entries))
}
