//! Format 1 is migrated, and a later format is refused. The end-to-end tests open the released fixture.

use std::fs;

use redb::{Database, TableDefinition};

use super::damage::{Content, QUEUE, content_of, refusal};
use super::*;
use crate::file::folder::{NEW, SET_ASIDE};
use crate::file::record::{FORMAT, META};

/// Writes the tables as the first release did, and returns what they hold.
fn write_format_1(folder: &Path) -> Content {
    let database = Database::create(folder.join(FILE)).unwrap();
    let (transaction, mut content) = (database.begin_write().unwrap(), Content::new());
    transaction.open_table(META).unwrap().insert("format", 1).unwrap();
    {
        let mut kept =
            transaction.open_table(TableDefinition::<(&str, &str), &str>::new("kept")).unwrap();
        for scope in [SESSIONS.to_owned(), format!("shared/{}", "long".repeat(70))] {
            kept.insert((&*scope, "a"), "Grüße").unwrap();
            content.insert((scope, "a".into()), "Grüße".into());
        }
        let entries = TableDefinition::<(&str, u64), &[u8]>::new("entries");
        let mut entries = transaction.open_table(entries).unwrap();
        for number in 201..=600 {
            let entry = format!("setpoint={number}");
            entries.insert((QUEUE, number), entry.as_bytes()).unwrap();
            content.insert((QUEUE.into(), format!("{number:06}")), entry.into());
        }
        let queues = TableDefinition::<&str, (u64, u64, u64)>::new("queues");
        transaction.open_table(queues).unwrap().insert(QUEUE, (700, 400, 400 * 12)).unwrap();
    }
    transaction.commit().unwrap();
    content
}

#[tokio::test]
async fn format_1_is_migrated_whole_even_after_a_try_that_was_cut_short() {
    let folder = tempfile::tempdir().unwrap();
    let expected = write_format_1(folder.path());
    fs::write(folder.path().join(NEW), "half a store").unwrap();
    assert_eq!(care::check(folder.path(), &|_| true).unwrap().format, 1);
    assert_eq!(content_of(folder.path()).await, expected);
    assert_eq!(care::check(folder.path(), &|_| true).unwrap().format, FORMAT);

    let store = Store::open(folder.path()).unwrap();
    store.change(Edit::Push(QUEUE.into(), "next".into())).await.unwrap();
    assert_eq!(store.backend().read(QUEUE, 600, 9).await.unwrap(), [(701, "next".into())]);
}

#[tokio::test]
async fn damage_in_format_1_is_not_given_a_checksum() {
    let folder = tempfile::tempdir().unwrap();
    let (expected, path) = (write_format_1(folder.path()), folder.path().join(FILE));
    let mut bytes = fs::read(&path).unwrap();
    for at in 0..bytes.len() {
        if bytes[at..].starts_with(b"setpoint=300") {
            bytes[at + 9] = b'9';
        }
    }
    fs::write(&path, bytes).unwrap();
    assert!(refusal(folder.path()).contains("entries of session/a/writes are whole"));
    let report = care::repair(folder.path(), &|_| true).unwrap();
    assert!(report.waiting == 0 && (200..400).contains(&report.dead_letters), "{report:?}");
    let kept = content_of(folder.path()).await;
    assert!(kept.values().all(|value| expected.values().any(|own| own == value)));
}

#[tokio::test]
async fn a_torn_commit_of_format_1_is_given_up_with_a_warning_unless_the_store_was_closed() {
    let folder = tempfile::tempdir().unwrap();
    let (expected, path) = (write_format_1(folder.path()), folder.path().join(FILE));
    let database = Database::open(&path).unwrap();
    let transaction = database.begin_write().unwrap();
    let kept = TableDefinition::<(&str, &str), &str>::new("kept");
    transaction.open_table(kept).unwrap().insert((SESSIONS, "a"), "the last").unwrap();
    transaction.commit().unwrap();
    let left_open = fs::read(&path).unwrap();
    drop(database);
    let damage = |mut bytes: Vec<u8>| {
        let at = bytes.windows(8).position(|own| own == b"the last").unwrap();
        bytes[at] = 0;
        fs::write(&path, bytes).unwrap();
    };
    damage(fs::read(&path).unwrap());
    assert!(refusal(folder.path()).contains("damaged"));

    damage(left_open);
    let report = care::check(folder.path(), &|_| true).unwrap();
    assert!(report.waiting == 400 && report.warnings[0].ends_with("readOnly and allow: a"));
    assert_eq!(content_of(folder.path()).await, expected);
    assert_eq!(fs::read_dir(folder.path().join(SET_ASIDE)).unwrap().count(), 1);
}

#[tokio::test]
async fn a_store_that_the_first_release_has_open_is_not_migrated() {
    let folder = tempfile::tempdir().unwrap();
    write_format_1(folder.path());
    let _running = Database::open(folder.path().join(FILE)).unwrap();
    assert!(refusal(folder.path()).contains("another hub is using it"));
}

#[tokio::test]
async fn a_store_of_a_newer_format_is_refused_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(FILE);
    let database = Database::create(&path).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction.open_table(META).unwrap().insert("format", FORMAT + 1).unwrap();
    transaction.commit().unwrap();
    drop(database);
    let before = fs::read(&path).unwrap();
    let repair = format!("{:#}", care::repair(folder.path(), &|_| true).unwrap_err());
    for refusal in [refusal(folder.path()), repair] {
        assert!(
            refusal.contains("it has format 3") && refusal.ends_with("use a newer version"),
            "{refusal}"
        );
    }
    assert!(fs::read(&path).unwrap() == before);
}
