//! `spokewise migrate`: copies an embedded store into NATS. The file is left as it was.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use sha2::{Digest, Sha256};
use spokewise_core::{ErrorKind, Result, Scope, excerpt};

use super::Cluster;
use crate::settings::Settings;
use crate::store::{Backend, Edit, SESSIONS, Store, scope_name, session_of};

const LEASE_WITHIN: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 256;

/// One text or one entry, with the scope or queue that holds it.
enum Piece<'a> {
    Text { scope: &'a str, key: &'a str, text: &'a str },
    Entry { queue: &'a str, bytes: &'a [u8] },
}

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

/// A copy that was cut short can be made again. The sessions go last, and the next owner clears the
/// data of any that is not there. So a session whose seal is still there has arrived whole.
async fn copy(from: &Store, to: &Store, note: &dyn Fn(usize)) -> anyhow::Result<(usize, usize)> {
    let (source, target) = (from.backend(), to.backend());
    let seals = seals(source, target).await.map_err(|error| error.at("nothing was copied"))?;
    let mut missing = BTreeSet::new();
    for (id, seal) in &seals {
        if !target.load(&seal_scope(id))?.iter().any(|(key, _)| key == seal) {
            missing.insert(id.as_str());
        }
    }
    let taken =
        target.load(SESSIONS)?.into_iter().map(|(id, _)| id).find(|id| {
            missing.contains(id.as_str()) || missing.is_empty() && seals.contains_key(id)
        });
    if let Some(id) = taken {
        let detail = format!("nothing was copied: NATS already holds the session {id}");
        return Err(ErrorKind::Conflict.because(detail).into());
    }
    let seal = |id: &&str| Edit::Keep(seal_scope(id), vec![(seals[*id].clone(), Some("".into()))]);
    try_join_all(missing.iter().map(|id| to.change(seal(id)))).await?;
    let mut entries = 0;
    each_part(source, async |mut part| {
        part.retain(|piece| piece.session().is_none_or(|id| missing.contains(id)));
        entries += part.iter().filter(|piece| matches!(piece, Piece::Entry { .. })).count();
        try_join_all(part.iter().map(|piece| to.change(piece.edit()))).await?;
        note(part.len());
        Ok(())
    })
    .await?;
    Ok((missing.len(), entries))
}

/// A digest of each session with all its data. Fails if anything does not fit into the target, or
/// would replace what sessions share there.
async fn seals(source: &dyn Backend, target: &dyn Backend) -> Result<BTreeMap<String, String>> {
    let (mut digests, mut shared) = (BTreeMap::<String, Sha256>::new(), BTreeMap::new());
    for scope in source.names()?.0.into_iter().filter(|own| own.starts_with("shared/")) {
        let held = target.load(&scope)?.into_iter();
        shared.extend(held.map(|(key, text)| ((scope.clone(), key), text)));
    }
    each_part(source, async |part| {
        for piece in part {
            let (place, content) = piece.place_and_content();
            // The room that is kept back for dead letters is not counted on.
            let edit = match piece.edit() {
                Edit::Push(_, entry) => Edit::Push(String::new(), entry),
                other => other,
            };
            let cure = |error: spokewise_core::Error| {
                ErrorKind::TooLarge.because(format!("{place}: {error}; raise that on the server"))
            };
            target.check(&edit).map_err(cure)?;
            if let Piece::Text { scope, key, text } = piece
                && shared.get(&(scope.to_owned(), key.to_owned())).is_some_and(|own| own != text)
            {
                return Err(ErrorKind::Conflict.because(format!("NATS already holds {place}")));
            }
            if let Some(id) = piece.session() {
                let digest = digests.entry(id.to_owned()).or_default();
                digest.update(format!("{place} {}\n", content.len()));
                digest.update(content);
            }
        }
        Ok(())
    })
    .await?;
    let sessions = source.load(SESSIONS)?.into_iter();
    Ok(sessions
        .filter_map(|(id, _)| digests.remove_entry(&id))
        .map(|(id, digest)| (id, format!("{:x}", digest.finalize())))
        .collect())
}

fn seal_scope(session: &str) -> String {
    format!("{}/migrated", scope_name(Scope::Session(session)))
}

/// Hands over all that a store holds, some at a time, and the sessions last.
async fn each_part(
    source: &dyn Backend,
    mut take: impl AsyncFnMut(Vec<Piece<'_>>) -> Result<()>,
) -> Result<()> {
    let (mut scopes, queues) = source.names()?;
    for queue in &queues {
        let mut after = 0;
        while let part = source.read(queue, after, AT_ONCE).await?
            && let Some((last, _)) = part.last()
        {
            after = *last;
            take(part.iter().map(|(_, bytes)| Piece::Entry { queue, bytes }).collect()).await?;
        }
    }
    scopes.sort_by_key(|own| own == SESSIONS);
    for scope in &scopes {
        for part in source.load(scope)?.chunks(AT_ONCE) {
            take(part.iter().map(|(key, text)| Piece::Text { scope, key, text }).collect()).await?;
        }
    }
    Ok(())
}

impl Piece<'_> {
    fn session(&self) -> Option<&str> {
        match *self {
            Self::Text { scope: SESSIONS, key, .. } => Some(key),
            Self::Text { scope: name, .. } | Self::Entry { queue: name, .. } => session_of(name),
        }
    }

    fn place_and_content(&self) -> (String, &[u8]) {
        match *self {
            Self::Text { scope, key, text } => {
                (format!("{} in {scope}", excerpt(key)), text.as_bytes())
            }
            Self::Entry { queue, bytes } => (format!("an entry of {queue}"), bytes),
        }
    }

    fn edit(&self) -> Edit {
        match *self {
            Self::Text { scope, key, text } => {
                Edit::Keep(scope.to_owned(), vec![(key.to_owned(), Some(text.to_owned()))])
            }
            Self::Entry { queue, bytes } => Edit::Push(queue.to_owned(), bytes.to_vec().into()),
        }
    }
}
