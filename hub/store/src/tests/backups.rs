use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use super::damage::{QUEUE, content_of, refusal};
use super::*;
use crate::care::{Restoring, back_up, restore};
use crate::embedded::Embedded;
use crate::file::record::Record;
use crate::file::rewrite::write_store;

const PLAINLY: Restoring = Restoring { replaces: false, holds_writes: false };

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

fn failure_of(outcome: anyhow::Result<care::Report>) -> String {
    format!("{:#}", outcome.unwrap_err())
}

#[tokio::test]
async fn a_backup_beside_a_busy_hub_is_one_commit() {
    let scratch = tempfile::tempdir().unwrap();
    let [folder, backup] = ["hub", "backup"].map(|name| scratch.path().join(name));
    let store = Embedded::open(&folder).unwrap();
    let write = |number: u64| Edit::Push(QUEUE.into(), format!("{number:<1000}").into());
    store.clone().commit((1..=300).map(write).collect()).await.unwrap();
    let mut last = 300;
    for round in 0..3 {
        let (from, to) = (folder.clone(), backup.clone());
        let (making, first) =
            (tokio::task::spawn_blocking(move || back_up(&from, &to, true)), last);
        while !making.is_finished() {
            last += 1;
            let note = set("shared/a", "last", Some(&last.to_string()));
            store
                .clone()
                .commit(vec![write(last), Edit::Remove(QUEUE.into(), vec![last - 300]), note])
                .await
                .unwrap();
        }
        assert_eq!(making.await.unwrap().unwrap().waiting, 300);
        let copy = scratch.path().join(round.to_string());
        restore(&backup, &copy, &PLAINLY).unwrap();
        let copy = Embedded::open(&copy).unwrap();
        let noted =
            copy.load("shared/a").unwrap().first().map_or(300, |(_, text)| text.parse().unwrap());
        let numbers = copy.read(QUEUE, 0, 999).await.unwrap().into_iter().map(|(number, _)| number);
        assert!(noted >= first && numbers.eq(noted - 299..=noted));
    }
}

#[tokio::test]
async fn other_files_come_back_as_protected_as_they_were() {
    let scratch = tempfile::tempdir().unwrap();
    let [folder, copy] = ["hub", "copy"].map(|name| scratch.path().join(name));
    Embedded::open(&folder).unwrap().commit(vec![push("entry")]).await.unwrap();
    fs::create_dir_all(folder.join("opcua/trusted")).unwrap();
    let files = [
        ("opcua/key", 0o400, vec![1; 9]),
        ("large", 0o640, vec![2; 496 << 10]),
        ("empty", 0o600, vec![]),
    ];
    for (name, mode, bytes) in &files {
        fs::write(folder.join(name), bytes).unwrap();
        fs::set_permissions(folder.join(name), Permissions::from_mode(*mode)).unwrap();
    }
    back_up(&folder, &folder.join("first"), false).unwrap();
    let report = back_up(&folder, &folder.join("second"), false).unwrap();
    assert_eq!(
        (report.files, report.warnings),
        (3, vec!["first is left out: it is another store or backup".to_owned()])
    );
    assert!(failure_of(back_up(&folder, &folder.join("second"), false)).contains("--force"));
    assert!(failure_of(back_up(&folder, &folder.join(FILE), true)).contains("own files"));

    restore(&folder.join("second"), &copy, &PLAINLY).unwrap();
    for (name, own, bytes) in &files {
        assert!(
            mode(&copy.join(name)) == *own && fs::read(copy.join(name)).unwrap() == *bytes,
            "{name}"
        );
    }
    assert!(copy.join("opcua/trusted").is_dir());
    assert_eq!(
        [folder.join("second"), copy.join(FILE), copy.clone()].map(|path| mode(&path)),
        [0o600, 0o600, 0o700]
    );
    assert_eq!(content_of(&copy).await, content_of(&folder).await);
}

#[tokio::test]
async fn a_restore_replaces_only_when_told_and_never_beneath_a_hub() {
    let scratch = tempfile::tempdir().unwrap();
    let [folder, backup] = ["hub", "backup"].map(|name| scratch.path().join(name));
    let store = Embedded::open(&folder).unwrap();
    let entry = |queue: &str, text: &'static str| Edit::Push(queue.into(), text.into());
    store
        .clone()
        .commit(vec![entry("session/a/dead", "old"), entry(QUEUE, "waiting")])
        .await
        .unwrap();
    back_up(&folder, &backup, false).unwrap();
    store.clone().commit(vec![push("later")]).await.unwrap();
    let forcing = Restoring { replaces: true, holds_writes: true };
    assert!(failure_of(restore(&backup, &folder, &forcing)).contains("another hub is using it"));
    drop(store);
    assert!(failure_of(restore(&backup, &folder, &PLAINLY)).contains("--force"));
    assert_eq!(content_of(&folder).await.len(), 3);

    let set_aside = restore(&backup, &folder, &forcing).unwrap().set_aside.unwrap();
    assert_eq!(content_of(&set_aside).await.len(), 3);
    let letters = Embedded::open(&folder).unwrap().read("session/a/dead", 0, 9).await.unwrap();
    assert_eq!(letters, [(1, "old".into()), (2, "waiting".into())]);
    let restored = content_of(&folder).await;
    assert!(restored.len() == 3 && restored.contains_key(&(outbox_scope("a"), DOUBTED.into())));
}

#[tokio::test]
async fn damage_is_neither_backed_up_nor_restored() {
    let scratch = tempfile::tempdir().unwrap();
    let [folder, backup, copy] = ["hub", "backup", "copy"].map(|name| scratch.path().join(name));
    Embedded::open(&folder).unwrap().commit(vec![push("setpoint=100")]).await.unwrap();
    back_up(&folder, &backup, false).unwrap();
    let damage = |path: &Path| {
        let mut bytes = fs::read(path).unwrap();
        let at = bytes.windows(12).position(|own| own == b"setpoint=100").unwrap();
        bytes[at + 9] = b'9';
        fs::write(path, bytes).unwrap();
    };
    let good = fs::read(&backup).unwrap();
    damage(&folder.join(FILE));
    assert!(refusal(&folder).contains("damaged"));
    assert!(failure_of(back_up(&folder, &backup, true)).contains("the store is damaged"));
    assert!(
        fs::read(&backup).unwrap() == good && fs::read_dir(scratch.path()).unwrap().count() == 2
    );

    damage(&backup);
    assert!(failure_of(restore(&backup, &copy, &PLAINLY)).contains("no whole backup"));
    fs::write(&backup, &good[..good.len() - 4096]).unwrap();
    assert!(failure_of(restore(&backup, &copy, &PLAINLY)).contains("cut short"));
    assert!(!copy.exists());
}

#[test]
fn a_backup_puts_no_file_outside_the_folder_or_over_the_store() {
    let scratch = tempfile::tempdir().unwrap();
    let [backup, outside] = ["backup", "outside"].map(|name| scratch.path().join(name));
    for path in ["../../outside", outside.to_str().unwrap(), FILE, ""] {
        let file = Record::File { path: path.as_bytes(), part: 1, mode: 0o600, bytes: b"" };
        write_store(&backup, 0, |writer| writer.put(file)).unwrap();
        assert!(
            failure_of(restore(&backup, &scratch.path().join("hub"), &PLAINLY)).contains("may not")
        );
    }
    assert!(!outside.exists());
}
