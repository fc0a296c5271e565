//! A full disk, and room that goes back. The end-to-end tests fill a real disk.

use std::os::unix::fs::MetadataExt;

use bytes::Bytes;

use super::*;
use crate::backend::{Need, disk_full};
use crate::embedded::Embedded;

/// It refuses any commit that needs more than this.
struct Full(Arc<Memory>, Need);

#[async_trait]
impl Backend for Full {
    async fn commit(self: Arc<Self>, edits: Vec<Edit>) -> Result<()> {
        match edits.iter().any(|edit| edit.need() > self.1) {
            true => Err(disk_full()),
            false => self.0.clone().commit(edits).await,
        }
    }

    fn load(&self, scope: &str) -> Result<Vec<(String, String)>> {
        self.0.load(scope)
    }

    async fn read(&self, queue: &str, after: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        self.0.read(queue, after, limit).await
    }

    fn size(&self, queue: &str) -> Size {
        self.0.size(queue)
    }

    fn names(&self) -> Result<(Vec<String>, Vec<String>)> {
        self.0.names()
    }
}

#[tokio::test]
async fn a_removal_is_not_refused_with_the_edits_that_share_its_commit() {
    for (most, has_letter) in [(Need::Managing, true), (Need::Freeing, false)] {
        let memory = Arc::new(Memory::default());
        memory.apply(push("delivered"));
        let store = Store::on(Arc::new(Full(memory.clone(), most)));
        let (pushed, letter, noted, removed) = tokio::join!(
            store.change(push("new")),
            store.change(Edit::Push("session/a/dead".into(), "expired".into())),
            store.change(set("session/a/outbox", "sent", Some("2"))),
            store.change(Edit::Remove("queue".into(), vec![1])),
        );
        assert!(is_full(&pushed.unwrap_err()));
        assert_eq!((letter.is_ok(), noted, removed), (has_letter, Ok(()), Ok(())));
        assert_eq!(memory.size("queue").count, 0);
    }
}

#[tokio::test]
async fn freed_room_goes_back_to_the_disk_though_the_end_of_the_file_is_in_use() {
    let folder = tempfile::tempdir().unwrap();
    let store = Embedded::open(folder.path()).unwrap();
    let size = || {
        std::fs::metadata(folder.path().join(FILE))
            .map(|file| file.len().max(file.blocks() * 512))
            .unwrap()
    };
    for (queue, count) in [("session/a/writes", 200), ("session/b/writes", 5)] {
        let entry = Edit::Push(queue.into(), vec![7; 15_000].into());
        store.clone().commit(vec![entry; count]).await.unwrap();
    }
    assert!(size() > 3_000_000);
    store.clone().commit(vec![Edit::RemoveSession("a".into())]).await.unwrap();
    store.tend();
    store.tend();
    assert!(size() < 300_000, "{}", size());
    assert_eq!(store.read("session/b/writes", 0, 9).await.unwrap().len(), 5);
    assert!(!store.tend(), "an idle store needs no more upkeep");
}
