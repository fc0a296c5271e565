//! The first tests run on the embedded store and on the one in memory, so that they stay alike.

mod backups;
mod damage;
mod formats;
mod room;

use spokewise_core::ErrorKind;

use super::*;

async fn on_each_backend(test: impl AsyncFn(Store)) {
    let folder = tempfile::tempdir().unwrap();
    test(Store::open(folder.path()).unwrap()).await;
    test(Store::on(Arc::new(Memory::default()))).await;
}

fn set(scope: &str, key: &str, text: Option<&str>) -> Edit {
    Edit::Set(scope.into(), vec![(key.into(), text.map(Into::into))])
}

fn push(entry: &'static str) -> Edit {
    Edit::Push("queue".into(), entry.into())
}

async fn numbers(store: &Store, after: u64, limit: usize) -> Vec<u64> {
    let entries = store.backend().read("queue", after, limit).await.unwrap();
    entries.into_iter().map(|(number, _)| number).collect()
}

#[tokio::test]
async fn a_session_takes_its_own_data_with_it_and_no_other() {
    on_each_backend(async |store| {
        let names = ["session/a", "session/a/1", "session/ab", "session/a.b", "shared/a"];
        for name in names {
            store.change(set(name, "key", Some("text"))).await.unwrap();
            store.change(Edit::Push(name.into(), "entry".into())).await.unwrap();
        }
        store.change(set(SESSIONS, "a", Some("{}"))).await.unwrap();
        store.change(Edit::RemoveSession("a".into())).await.unwrap();
        assert_eq!(store.backend().load(SESSIONS).unwrap(), []);
        for (name, left) in names.into_iter().zip([0, 0, 1, 1, 1]) {
            assert_eq!(store.backend().load(name).unwrap().len(), left);
            assert_eq!(store.backend().read(name, 0, 9).await.unwrap().len(), left);
            let size = Size { count: left as u64, bytes: 5 * left as u64 };
            assert_eq!(store.backend().size(name), size);
        }
    })
    .await;
}

#[tokio::test]
async fn a_number_is_not_used_again_after_its_queue_was_empty() {
    on_each_backend(async |store| {
        store.change(push("one")).await.unwrap();
        store.change(Edit::Remove("queue".into(), vec![1, 1, 7])).await.unwrap();
        assert_eq!(store.backend().size("queue"), Size::default());
        store.change(push("two")).await.unwrap();
        assert_eq!(numbers(&store, 0, 9).await, [2]);
    })
    .await;
}

#[tokio::test]
async fn a_queue_is_read_in_pages() {
    on_each_backend(async |store| {
        let pushes = ["a", "b", "c", "d"].map(|entry| store.change(push(entry)));
        spokewise_core::join::try_join_all(pushes).await.unwrap();
        assert_eq!(numbers(&store, 1, 2).await, [2, 3]);
        assert_eq!(numbers(&store, 4, 2).await, [0; 0]);
    })
    .await;
}

#[tokio::test]
async fn texts_are_replaced_and_removed_and_come_in_the_order_of_their_keys() {
    on_each_backend(async |store| {
        let storage = store.scoped(Scope::Shared("twins"));
        let edit = |key: &str, text: Option<&str>| (key.to_owned(), text.map(str::to_owned));
        let first = ["c", "b", "a"].map(|key| edit(key, Some("old")));
        storage.change(first.into()).await.unwrap();
        storage.change(vec![edit("b", None), edit("c", Some("new"))]).await.unwrap();
        let expected = [("a".into(), "old".into()), ("c".into(), "new".into())];
        assert_eq!(storage.load().await.unwrap(), expected);
        assert_eq!(store.scoped(Scope::Session("twins")).load().await.unwrap(), []);
    })
    .await;
}

#[tokio::test]
async fn edits_that_come_together_share_a_commit_and_are_made_without_being_awaited() {
    let memory = Arc::new(Memory::default());
    let store = Store::on(memory.clone());
    drop([store.change(push("a")), store.change(push("b"))]);
    store.change(push("c")).await.unwrap();
    assert_eq!((memory.commits(), numbers(&store, 0, 9).await), (1, vec![1, 2, 3]));
}

#[tokio::test]
async fn a_failed_commit_fails_each_of_its_edits_and_not_the_next() {
    let memory = Arc::new(Memory::default());
    let store = Store::on(memory.clone());
    memory.fail_with(Some(ErrorKind::Internal));
    let (first, second) = tokio::join!(store.change(push("a")), store.change(push("b")));
    assert!(first.is_err() && second.is_err());
    memory.fail_with(None);
    store.change(push("c")).await.unwrap();
    assert_eq!(store.backend().size("queue").count, 1);
}

#[tokio::test]
async fn the_embedded_store_is_whole_when_it_is_opened_again() {
    let folder = tempfile::tempdir().unwrap();
    let embedded = embedded::Embedded::open(folder.path()).unwrap();
    let refusal = format!("{:#}", Store::open(folder.path()).err().unwrap());
    assert!(refusal.contains("another hub is using it"), "{refusal}");
    embedded.commit(vec![push("entry"), set("shared/a", "key", Some("text"))]).await.unwrap();

    let store = Store::open(folder.path()).unwrap();
    assert_eq!(store.backend().size("queue"), Size { count: 1, bytes: 5 });
    assert_eq!(store.backend().load("shared/a").unwrap(), [("key".into(), "text".into())]);
}
