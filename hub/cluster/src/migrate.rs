//! `spokewise migrate`: copies an embedded store into NATS. The file is left as it was.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{anyhow, ensure};
use sha2::{Digest, Sha256};
use spokewise_core::join::try_join_all;
use spokewise_core::{ErrorKind, Result, Scope, excerpt};
use spokewise_store::{Backend, Edit, SESSIONS, Store, scope_name, session_of};

use crate::Cluster;

const MAX_BATCH: usize = 256;
/// This scope records how far each store has been copied, under the store's digest.
const PROGRESS_SCOPE: &str = "moves";
const SHARED_COPIED: &str = "shared";
const ALL_COPIED: &str = "all";

/// One text or one entry, with the scope or queue that holds it.
enum Record<'a> {
    Text { scope: &'a str, key: &'a str, text: &'a str },
    Entry { queue: &'a str, bytes: &'a [u8] },
}

/// Returns how many sessions and outbox entries were copied. `on_progress` is called with the number
/// of records in each batch.
pub async fn run(
    cluster: &Cluster,
    folder: &std::path::Path,
    on_progress: &dyn Fn(usize),
) -> anyhow::Result<(usize, usize)> {
    ensure!(folder.join(spokewise_store::FILE).exists(), "{} holds no store", folder.display());
    let (from, _lock) = spokewise_store::care::load(folder)
        .map_err(|fault| anyhow!("cannot open the store in {}: {fault:#}", folder.display()))?;
    let from = Store::on(from);
    let term = cluster.acquire_alone().await?;
    let copied = copy(&from, &Store::on(cluster.log.clone()), on_progress).await;
    term.release().await;
    copied
}

/// An interrupted copy can be run again. The sessions are copied last, and the next owner deletes the
/// data of any that is missing, with its marker. So a session that has its marker is complete.
async fn copy(
    from: &Store,
    to: &Store,
    on_progress: &dyn Fn(usize),
) -> anyhow::Result<(usize, usize)> {
    let source = from.backend();
    let plan = CopyPlan::new(source, to.backend()).await;
    let CopyPlan { digest, missing, needs_shared } =
        plan.map_err(|error| error.at("nothing was copied"))?;
    let mark = |scope: String, text: &str| {
        to.change(Edit::Set(scope, vec![(digest.clone(), Some(text.to_owned()))]))
    };
    let mut entries = 0;
    let mut send = async |is_wanted: &dyn Fn(Option<&str>) -> bool| {
        for_each_batch(source, async |mut batch| {
            batch.retain(|record| is_wanted(record.session()));
            entries += batch.iter().filter(|record| matches!(record, Record::Entry { .. })).count();
            try_join_all(batch.iter().map(|record| to.change(record.edit()))).await?;
            on_progress(batch.len());
            Ok(())
        })
        .await
    };
    if needs_shared {
        send(&|session| session.is_none()).await?;
        mark(PROGRESS_SCOPE.to_owned(), SHARED_COPIED).await?;
    }
    try_join_all(missing.iter().map(|id| mark(marker_scope(id), ""))).await?;
    send(&|session| session.is_some_and(|id| missing.contains(id))).await?;
    mark(PROGRESS_SCOPE.to_owned(), ALL_COPIED).await?;
    Ok((missing.len(), entries))
}

/// What is left to copy.
struct CopyPlan {
    digest: String,
    missing: BTreeSet<String>,
    needs_shared: bool,
}

impl CopyPlan {
    /// Fails if anything does not fit into the target, or would replace what is there.
    async fn new(source: &dyn Backend, target: &dyn Backend) -> Result<Self> {
        let stored = |scope: &str| target.load(scope).map(BTreeMap::from_iter);
        let conflict =
            |what: String| ErrorKind::Conflict.because(format!("NATS already holds {what}"));
        let digest = digest_if_all_fits(source, target).await?;
        let progress = stored(PROGRESS_SCOPE)?.remove(&digest);
        if progress.as_deref() == Some(ALL_COPIED) {
            return Err(ErrorKind::Conflict.because("this store has been moved to NATS before"));
        }
        let (mut missing, sessions) = (BTreeSet::new(), stored(SESSIONS)?);
        for (id, _) in source.load(SESSIONS)? {
            if !sessions.contains_key(&id) {
                missing.insert(id);
            } else if !stored(&marker_scope(&id))?.contains_key(&digest) {
                return Err(conflict(format!("the session {id}")));
            }
        }
        let is_shared = |scope: &String| scope != SESSIONS && session_of(scope).is_none();
        for scope in
            source.names()?.0.into_iter().filter(|scope| progress.is_none() && is_shared(scope))
        {
            let stored = stored(&scope)?;
            for (key, text) in source.load(&scope)? {
                if stored.get(&key).is_some_and(|existing| *existing != text) {
                    return Err(conflict(format!("{} in {scope}", excerpt(&key))));
                }
            }
        }
        Ok(Self { digest, missing, needs_shared: progress.is_none() })
    }
}

async fn digest_if_all_fits(source: &dyn Backend, target: &dyn Backend) -> Result<String> {
    let mut digest = Sha256::new();
    for_each_batch(source, async |batch| {
        for record in batch {
            let (place, content) = record.place_and_content();
            // Without its queue's name, a dead letter is checked like any other entry.
            let edit = match record.edit() {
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

/// The scope that says from which store a session was copied.
fn marker_scope(session: &str) -> String {
    format!("{}/migrated", scope_name(Scope::Session(session)))
}

/// Visits all the records of a store in batches, with the sessions last.
async fn for_each_batch(
    source: &dyn Backend,
    mut visit: impl AsyncFnMut(Vec<Record<'_>>) -> Result<()>,
) -> Result<()> {
    let (mut scopes, queues) = source.names()?;
    for queue in &queues {
        let mut after = 0;
        while let batch = source.read(queue, after, MAX_BATCH).await?
            && let Some((last, _)) = batch.last()
        {
            after = *last;
            visit(batch.iter().map(|(_, bytes)| Record::Entry { queue, bytes }).collect()).await?;
        }
    }
    scopes.sort_by_key(|scope| scope == SESSIONS);
    for scope in &scopes {
        for batch in source.load(scope)?.chunks(MAX_BATCH) {
            visit(batch.iter().map(|(key, text)| Record::Text { scope, key, text }).collect())
                .await?;
        }
    }
    Ok(())
}

impl Record<'_> {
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
    use spokewise_store::{Memory, Size};

    use super::*;

    /// A store that takes only so many edits, and no entry of over 100 bytes but a dead letter.
    struct Interrupted(Store, Mutex<usize>);

    #[async_trait]
    impl Backend for Interrupted {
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

        async fn read(&self, queue: &str, after: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
            self.0.backend().read(queue, after, limit).await
        }

        fn size(&self, queue: &str) -> Size {
            self.0.backend().size(queue)
        }

        fn names(&self) -> Result<(Vec<String>, Vec<String>)> {
            self.0.backend().names()
        }

        fn check(&self, edit: &Edit) -> Result<()> {
            match edit {
                Edit::Push(queue, entry) if entry.len() > 100 && !queue.ends_with("/dead") => {
                    Err(ErrorKind::TooLarge.because("too large"))
                }
                _ => Ok(()),
            }
        }
    }

    fn set(scope: &str, key: &str, text: &str) -> Edit {
        Edit::Set(scope.into(), vec![(key.into(), Some(text.into()))])
    }

    async fn store_with<const N: usize>(edits: [Edit; N]) -> Store {
        let store = Store::on(Arc::new(Memory::default()));
        for edit in edits {
            store.change(edit).await.unwrap();
        }
        store
    }

    /// Returns why the copy is refused, and checks that the target is unchanged.
    async fn refusal(from: &Store, to: &Store) -> String {
        let before = to.backend().names();
        let error = copy(from, to, &|_| ()).await.unwrap_err();
        assert_eq!(to.backend().names(), before);
        error.to_string()
    }

    #[tokio::test]
    async fn a_store_is_not_copied_twice() {
        let (from, to) = (store_with([set(SESSIONS, "a", "{}")]).await, store_with([]).await);
        assert_eq!(copy(&from, &to, &|_| ()).await.unwrap(), (1, 0));
        to.change(Edit::RemoveSession("a".into())).await.unwrap();
        assert!(refusal(&from, &to).await.contains("has been moved to NATS before"));
    }

    #[tokio::test]
    async fn a_session_with_the_same_id_is_not_replaced() {
        let from = store_with([set(SESSIONS, "a", "{}"), set("shared/twins", "oven", "hot")]).await;
        let to = store_with([set(SESSIONS, "a", "{}")]).await;
        assert!(refusal(&from, &to).await.contains("NATS already holds the session a"));
    }

    #[tokio::test]
    async fn a_shared_text_is_a_conflict_only_if_it_differs() {
        let from = store_with([set("shared/twins", "oven", "hot")]).await;
        let differs = store_with([set("shared/twins", "oven", "cold")]).await;
        assert!(refusal(&from, &differs).await.contains("in shared/twins"));
        let agrees = store_with([set("shared/twins", "oven", "hot")]).await;
        assert_eq!(copy(&from, &agrees, &|_| ()).await.unwrap(), (0, 0));
    }

    #[tokio::test]
    async fn nothing_is_copied_if_even_a_dead_letter_is_too_large() {
        let letter = Edit::Push("session/a/dead".into(), vec![0; 101].into());
        let from = store_with([set(SESSIONS, "a", "{}"), letter]).await;
        let to = Store::on(Arc::new(Interrupted(store_with([]).await, usize::MAX.into())));
        assert!(refusal(&from, &to).await.contains("an entry of session/a/dead"));
    }

    #[tokio::test]
    async fn a_copy_that_is_interrupted_at_any_point_ends_with_each_write_once() {
        let from = store_with([]).await;
        from.change(set("shared/twins", "oven", "cold")).await.unwrap();
        for id in ["a", "b"] {
            from.change(set(SESSIONS, id, "{}")).await.unwrap();
            from.change(Edit::Push(format!("session/{id}/writes"), "write".into())).await.unwrap();
        }
        // A whole copy takes nine edits: five records, two markers and two notes of progress.
        for edits in 0..9 {
            let to = store_with([]).await;
            let interrupted = Store::on(Arc::new(Interrupted(to.clone(), edits.into())));
            assert!(copy(&from, &interrupted, &|_| ()).await.is_err());
            // A hub runs meanwhile: it clears what has no session, and its sessions change a twin.
            let arrived = BTreeMap::from_iter(to.backend().load(SESSIONS).unwrap());
            let mut oven = "cold";
            for id in ["a", "b"] {
                let edit = if arrived.contains_key(id) {
                    oven = "hot";
                    set("shared/twins", "oven", oven)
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
