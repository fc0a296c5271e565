//! `spokewise migrate`: copies an embedded store into NATS. The file is left as it was.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::ensure;
use sha2::{Digest, Sha256};
use spokewise_core::join::try_join_all;
use spokewise_core::{ErrorKind, Result, Scope, excerpt};

use super::Cluster;
use spokewise_store::{Backend, Edit, SESSIONS, Store, scope_name, session_of};

const LEASE_WITHIN: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 256;
/// How far each store has been copied, by its digest.
const MOVES: &str = "moves";
const SHARED_COPIED: &str = "shared";
const ALL_COPIED: &str = "all";

/// One text or one entry, with the scope or queue that holds it.
enum Piece<'a> {
    Text { scope: &'a str, key: &'a str, text: &'a str },
    Entry { queue: &'a str, bytes: &'a [u8] },
}

/// Gives how many sessions and outbox entries there were. `note` hears of the records as they go.
pub async fn run(
    cluster: &Cluster,
    folder: &std::path::Path,
    note: &dyn Fn(usize),
) -> anyhow::Result<(usize, usize)> {
    ensure!(folder.join(spokewise_store::FILE).exists(), "{} holds no store", folder.display());
    let from = Store::open(folder)?;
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
    let source = from.backend();
    let plan = Plan::new(source, to.backend()).await;
    let Plan { digest, missing, needs_shared } =
        plan.map_err(|own| own.at("nothing was copied"))?;
    let mark = |scope: String, text: &str| {
        to.change(Edit::Set(scope, vec![(digest.clone(), Some(text.to_owned()))]))
    };
    let mut entries = 0;
    let mut send = async |is_wanted: &dyn Fn(Option<&str>) -> bool| {
        each_part(source, async |mut part| {
            part.retain(|piece| is_wanted(piece.session()));
            entries += part.iter().filter(|piece| matches!(piece, Piece::Entry { .. })).count();
            try_join_all(part.iter().map(|piece| to.change(piece.edit()))).await?;
            note(part.len());
            Ok(())
        })
        .await
    };
    if needs_shared {
        send(&|session| session.is_none()).await?;
        mark(MOVES.to_owned(), SHARED_COPIED).await?;
    }
    try_join_all(missing.iter().map(|id| mark(seal_scope(id), ""))).await?;
    send(&|session| session.is_some_and(|id| missing.contains(id))).await?;
    mark(MOVES.to_owned(), ALL_COPIED).await?;
    Ok((missing.len(), entries))
}

/// What is left to copy.
struct Plan {
    digest: String,
    missing: BTreeSet<String>,
    needs_shared: bool,
}

impl Plan {
    /// Fails if anything does not fit into the target, or would replace what is there.
    async fn new(source: &dyn Backend, target: &dyn Backend) -> Result<Self> {
        let held = |scope: &str| target.load(scope).map(BTreeMap::from_iter);
        let taken =
            |what: String| ErrorKind::Conflict.because(format!("NATS already holds {what}"));
        let digest = digest_if_all_fits(source, target).await?;
        let progress = held(MOVES)?.remove(&digest);
        if progress.as_deref() == Some(ALL_COPIED) {
            return Err(ErrorKind::Conflict.because("this store has been moved to NATS before"));
        }
        let (mut missing, sessions) = (BTreeSet::new(), held(SESSIONS)?);
        for (id, _) in source.load(SESSIONS)? {
            if !sessions.contains_key(&id) {
                missing.insert(id);
            } else if !held(&seal_scope(&id))?.contains_key(&digest) {
                return Err(taken(format!("the session {id}")));
            }
        }
        let is_shared = |scope: &String| scope != SESSIONS && session_of(scope).is_none();
        for scope in
            source.names()?.0.into_iter().filter(|own| progress.is_none() && is_shared(own))
        {
            let held = held(&scope)?;
            for (key, text) in source.load(&scope)? {
                if held.get(&key).is_some_and(|own| *own != text) {
                    return Err(taken(format!("{} in {scope}", excerpt(&key))));
                }
            }
        }
        Ok(Self { digest, missing, needs_shared: progress.is_none() })
    }
}

async fn digest_if_all_fits(source: &dyn Backend, target: &dyn Backend) -> Result<String> {
    let mut digest = Sha256::new();
    each_part(source, async |part| {
        for piece in part {
            let (place, content) = piece.place_and_content();
            // The room that is kept back for dead letters is not counted on.
            let edit = match piece.edit() {
                Edit::Push(_, entry) => Edit::Push(String::new(), entry),
                other => other,
            };
            target.check(&edit).map_err(|error| {
                ErrorKind::TooLarge.because(format!("{place}: {error}; raise that on the server"))
            })?;
            digest.update(format!("{place} {}\n", content.len()));
            digest.update(content);
        }
        Ok(())
    })
    .await?;
    Ok(format!("{:x}", digest.finalize()))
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
                Edit::Set(scope.to_owned(), vec![(key.to_owned(), Some(text.to_owned()))])
            }
            Self::Entry { queue, bytes } => Edit::Push(queue.to_owned(), bytes.to_vec().into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use bytes::Bytes;
    use parking_lot::Mutex;
    use spokewise_core::{Error, async_trait};

    use super::*;
    use spokewise_store::Size;

    /// A store that takes only so many edits.
    struct Cut(Store, Mutex<usize>);

    #[async_trait]
    impl Backend for Cut {
        async fn commit(self: Arc<Self>, edits: Vec<Edit>) -> Result<()> {
            for edit in edits {
                let left = self.1.lock().checked_sub(1).ok_or_else(Error::handover)?;
                *self.1.lock() = left;
                self.0.change(edit).await?;
            }
            Ok(())
        }

        fn load(&self, scope: &str) -> Result<Vec<(String, String)>> {
            self.0.backend().load(scope)
        }

        async fn read(&self, queue: &str, after: u64, most: usize) -> Result<Vec<(u64, Bytes)>> {
            self.0.backend().read(queue, after, most).await
        }

        fn size(&self, queue: &str) -> Size {
            self.0.backend().size(queue)
        }

        fn names(&self) -> Result<(Vec<String>, Vec<String>)> {
            self.0.backend().names()
        }
    }

    fn keep(scope: &str, key: &str, text: &str) -> Edit {
        Edit::Set(scope.into(), vec![(key.into(), Some(text.into()))])
    }

    #[tokio::test]
    async fn a_copy_that_is_cut_at_any_point_ends_with_each_write_once() {
        let folder = tempfile::tempdir().unwrap();
        let from = Store::open(&folder.path().join("from")).unwrap();
        from.change(keep("shared/twins", "oven", "cold")).await.unwrap();
        for id in ["a", "b"] {
            from.change(keep(SESSIONS, id, "{}")).await.unwrap();
            from.change(Edit::Push(format!("session/{id}/writes"), "write".into())).await.unwrap();
        }
        // The five pieces, two seals and two marks.
        for edits in 0..9 {
            let to = Store::open(&folder.path().join(edits.to_string())).unwrap();
            let cut = Store::on(Arc::new(Cut(to.clone(), edits.into())));
            assert!(copy(&from, &cut, &|_| ()).await.is_err());
            // A hub runs meanwhile: it clears what has no session, and its sessions change a twin.
            let arrived = BTreeMap::from_iter(to.backend().load(SESSIONS).unwrap());
            let mut oven = "cold";
            for id in ["a", "b"] {
                let edit = if arrived.contains_key(id) {
                    oven = "hot";
                    keep("shared/twins", "oven", oven)
                } else {
                    Edit::RemoveSession(id.into())
                };
                to.change(edit).await.unwrap();
            }
            let missing = 2 - arrived.len();
            assert_eq!(copy(&from, &to, &|_| ()).await.unwrap(), (missing, missing));
            let count = |id| to.backend().size(&format!("session/{id}/writes")).count;
            assert_eq!(["a", "b"].map(count), [1, 1]);
            assert_eq!(to.backend().load("shared/twins").unwrap()[0].1, oven);
        }
    }
}
