//! Whatever happens to the file, a hub gets all that was acknowledged, or a refusal.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::*;
use crate::embedded::Embedded;
use crate::file::folder::MARK;

pub const QUEUE: &str = "session/a/writes";
const ANY: &dyn Fn(&str) -> bool = &|_| true;

/// Every text and entry, by its scope or queue and its key or number.
pub type Content = BTreeMap<(String, String), Vec<u8>>;

pub async fn content(store: &dyn Backend) -> Content {
    let ((scopes, queues), mut all) = (store.names().unwrap(), Content::new());
    for scope in scopes {
        let texts = store.load(&scope).unwrap().into_iter();
        all.extend(texts.map(|(key, text)| ((scope.clone(), key), text.into())));
    }
    for queue in queues {
        let entries = store.read(&queue, 0, usize::MAX).await.unwrap().into_iter();
        all.extend(
            entries.map(|(number, entry)| ((queue.clone(), format!("{number:06}")), entry.into())),
        );
    }
    all
}

pub async fn content_of(folder: &Path) -> Content {
    content(&*Embedded::open(folder).unwrap()).await
}

pub fn refusal(folder: &Path) -> String {
    format!("{:#}", Embedded::open(folder).err().expect("it must be refused"))
}

/// A store's file and mark, as a killed hub or a stopped one leaves them.
#[derive(Clone)]
struct Files {
    store: Vec<u8>,
    mark: Vec<u8>,
}

impl Files {
    fn of(folder: &Path) -> Self {
        let [store, mark] = [FILE, MARK].map(|name| fs::read(folder.join(name)).unwrap());
        Self { store, mark }
    }

    fn in_folder(&self) -> TempDir {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(FILE), &self.store).unwrap();
        fs::write(folder.path().join(MARK), &self.mark).unwrap();
        folder
    }

    fn with(mut self, from: &[u8], to: &[u8]) -> Self {
        let places = (0..self.store.len()).filter(|at| self.store[*at..].starts_with(from));
        let places: Vec<_> = places.collect();
        assert!(!places.is_empty());
        places.into_iter().for_each(|at| self.store[at..at + to.len()].copy_from_slice(to));
        self
    }
}

struct History {
    before_last: Files,
    killed: Files,
    stopped: Files,
    content: Content,
}

/// Its free pages hold delivered writes and a weaker guard, and its last commit sets the token.
async fn history() -> History {
    let folder = tempfile::tempdir().unwrap();
    let store = Embedded::open(folder.path()).unwrap();
    let commit = async |edits| store.clone().commit(edits).await.unwrap();
    let write =
        |queue: &str, number| Edit::Push(queue.into(), format!("setpoint={number:<150}").into());
    commit(vec![set(SESSIONS, "a", Some("open")), set(SESSIONS, "b", Some("other"))]).await;
    commit(vec![write("session/b/writes", 7), set("shared/twins", "oven", Some("hot"))]).await;
    for first in [100, 120, 140] {
        commit((first..first + 20).map(|number| write(QUEUE, number)).collect()).await;
    }
    commit(vec![Edit::Remove(QUEUE.into(), (1..=10).collect())]).await;
    let before_last = Files::of(folder.path());
    commit(vec![set(SESSIONS, "a", Some("token"))]).await;
    let (killed, content) = (Files::of(folder.path()), content(&*store).await);
    drop(store);
    History { before_last, killed, stopped: Files::of(folder.path()), content }
}

/// Returns whether the store was refused.
async fn is_whole_or_refused(files: &Files, expected: &Content, case: &str) -> bool {
    let folder = files.in_folder();
    let found = care::check(folder.path(), ANY).unwrap();
    let refusal = match Embedded::open(folder.path()) {
        Ok(store) => {
            assert_eq!(&content(&*store).await, expected, "{case}");
            assert_eq!(found.faults, [""; 0], "{case}");
            return false;
        }
        Err(refusal) => format!("{refusal:#}"),
    };
    assert!(
        refusal.contains("check-store --repair") && !found.faults.is_empty(),
        "{case}: {refusal}"
    );
    assert!(Files::of(folder.path()).store == files.store, "{case}: the file was changed");

    let report = care::repair(folder.path(), ANY).unwrap();
    let kept = content_of(folder.path()).await;
    assert!(kept == *expected || !report.warnings.is_empty(), "{case}: a silent loss");
    let writes = |all: &Content| all.iter().filter(|((name, _), _)| name == QUEUE).count();
    assert!([0, writes(expected)].contains(&writes(&kept)), "{case}: a queue with gaps");
    for (place, value) in kept.iter().filter(|(place, value)| expected.get(place) != Some(value)) {
        let is_told = |words| report.warnings.iter().any(|warning| warning.contains(words));
        let is_held = place.0.ends_with(DEAD_LETTERS) && value.starts_with(b"setpoint=");
        let is_older = place.0 == SESSIONS && value == b"open" && is_told("weaker guards");
        assert!(
            place.1 == DOUBTED || is_older || is_held && is_told("held back"),
            "{case}: {place:?} is wrong"
        );
    }
    true
}

#[tokio::test]
async fn a_flipped_bit_anywhere_is_harmless_or_refused() {
    let (History { killed, stopped, content, .. }, mut chance) =
        (history().await, StdRng::seed_from_u64(1));
    let rounds = std::env::var("STORE_FLIPS").map_or(1, |rounds| rounds.parse().unwrap());
    for (name, files) in [("killed", killed), ("stopped", stopped)] {
        let used = files.store.chunks(4096).enumerate().filter(|(_, page)| page[0] != 0);
        // The start of a page has its pointers and bounds, and the flags are in byte 9 of the file.
        let spans = used.flat_map(|(page, _)| [8, 128, 4096].map(|size| (page * 4096, size)));
        let spans: Vec<_> = spans.chain([(0, 32), (0, 320)].repeat(8)).collect();
        let bits = spans
            .repeat(rounds)
            .into_iter()
            .map(|(start, size)| 8 * start + chance.random_range(0..8 * size));
        let mut refused = 0;
        for bit in bits.chain(72..80).collect::<Vec<_>>() {
            let mut files = files.clone();
            files.store[bit / 8] ^= 1 << (bit % 8);
            refused += usize::from(
                is_whole_or_refused(&files, &content, &format!("{name}, bit {bit}")).await,
            );
        }
        assert!(refused > 15, "{refused}");
    }
}

#[tokio::test]
async fn a_file_that_is_cut_short_or_has_lost_a_page_is_harmless_or_refused() {
    let History { killed, stopped, content, .. } = history().await;
    for (is_stopped, files) in [(false, killed), (true, stopped)] {
        let pages = (0..files.store.len()).step_by(4096);
        for length in pages.clone().chain([1, 319, 5000, files.store.len() - 1]) {
            let cut = Files { store: files.store[..length].to_vec(), ..files.clone() };
            let is_refused = is_whole_or_refused(&cut, &content, &format!("cut to {length}")).await;
            assert!(is_refused || !is_stopped);
        }
        for start in pages.filter(|start| files.store[*start] != 0) {
            let mut zeroed = files.clone();
            zeroed.store[start..start + 4096].fill(0);
            is_whole_or_refused(&zeroed, &content, &format!("zeroed at {start}")).await;
        }
    }
}

#[tokio::test]
async fn a_damaged_write_holds_back_its_own_queue_and_no_other() {
    let folder = history().await.stopped.with(b"setpoint=130", b"setpoint=930").in_folder();
    assert!(refusal(folder.path()).contains("damaged records of session/a/writes: 1"));
    let report = care::repair(folder.path(), ANY).unwrap();
    assert_eq!((report.sessions.len(), report.waiting, report.dead_letters), (2, 1, 49));
    assert!(report.set_aside.unwrap().join(FILE).exists());
    let kept = content_of(folder.path()).await;
    assert!(!kept.values().any(|value| value.starts_with(b"setpoint=930")));
}

#[tokio::test]
async fn a_damaged_guard_takes_its_session_with_it_and_brings_back_no_older_one() {
    let folder = history().await.killed.with(b"token", b"tokem").in_folder();
    assert!(refusal(folder.path()).contains("damaged records of the session \"a\""));
    let report = care::repair(folder.path(), ANY).unwrap();
    assert_eq!((report.sessions, report.dead_letters), (vec!["b".to_owned()], 50));
}

#[tokio::test]
async fn a_torn_commit_that_was_never_acknowledged_is_no_damage() {
    let History { before_last, killed, .. } = history().await;
    let torn = Files { mark: before_last.mark.clone(), ..killed.with(b"token", b"\0\0\0\0\0") };
    let expected = content_of(before_last.in_folder().path()).await;
    assert!(!is_whole_or_refused(&torn, &expected, "torn").await);
    let unmarked = Files { mark: Vec::new(), ..torn };
    let folder = unmarked.in_folder();
    assert!(refusal(folder.path()).contains("damaged"));
    let report = care::repair(folder.path(), ANY).unwrap();
    assert_eq!((report.sessions.len(), report.waiting, report.dead_letters), (2, 0, 51));
    assert!(report.warnings.iter().any(|own| own.contains("weaker guards")));
}

#[tokio::test]
async fn an_earlier_copy_of_the_file_is_refused_and_its_repair_names_the_guards() {
    let History { before_last, killed, .. } = history().await;
    let folder = Files { mark: killed.mark, ..before_last }.in_folder();
    assert!(refusal(folder.path()).contains("gone back from commit 7 to commit 6"));
    let report = care::repair(folder.path(), ANY).unwrap();
    assert!(
        report.warnings.iter().any(|own| own.contains("weaker guards") && own.ends_with("a, b"))
    );
    assert_eq!(report.waiting, 0);
}

#[tokio::test]
async fn an_emptied_or_missing_file_is_no_new_hub_until_it_is_repaired() {
    let stopped = history().await.stopped;
    let emptied = Files { store: Vec::new(), mark: Vec::new() }.in_folder();
    let missing = stopped.in_folder();
    fs::remove_file(missing.path().join(FILE)).unwrap();
    for (folder, words) in [(emptied, "is empty"), (missing, "is missing")] {
        for _ in 0..2 {
            assert!(refusal(folder.path()).contains(words));
        }
        assert!(care::repair(folder.path(), ANY).unwrap().faults[0].contains(words));
        assert_eq!(content_of(folder.path()).await, Content::new());
    }
}

#[tokio::test]
async fn a_session_that_cannot_be_read_is_a_fault_that_a_repair_removes() {
    let (folder, is_session) = (history().await.stopped.in_folder(), |text: &str| text != "other");
    assert_eq!(
        care::check(folder.path(), &is_session).unwrap().faults,
        ["the session \"b\" cannot be read"]
    );
    assert_eq!(care::repair(folder.path(), &is_session).unwrap().sessions, ["a"]);
}

#[tokio::test]
async fn damage_beneath_a_running_hub_closes_the_store() {
    type Harm = fn(&Path);
    let harms: [Harm; 3] = [
        |file| fs::remove_file(file).unwrap(),
        |file| fs::File::options().write(true).open(file).unwrap().set_len(8192).unwrap(),
        |file| {
            // A leaf with fewer entries is still a good leaf to redb.
            let bytes = fs::read(file).unwrap();
            let file = fs::File::options().write(true).open(file).unwrap();
            for start in (4096..bytes.len()).step_by(4096).filter(|start| bytes[*start] == 1) {
                file.write_all_at(&[bytes[start + 2].saturating_sub(1)], start as u64 + 2).unwrap();
            }
        },
    ];
    for harm in harms {
        let folder = tempfile::tempdir().unwrap();
        let store = Embedded::open(folder.path()).unwrap();
        // It is more than the cache holds.
        let entry = Edit::Push(QUEUE.into(), vec![7; 60_000].into());
        store.clone().commit(vec![entry; 50]).await.unwrap();
        harm(&folder.path().join(FILE));
        let mut after = 0;
        while let Ok(entries) = store.read(QUEUE, after, 1).await
            && let [(number, entry)] = &entries[..]
        {
            assert!(*number == after + 1 && *entry == vec![7; 60_000]);
            after += 1;
        }
        assert!(store.clone().commit(vec![push("late")]).await.is_err());
        store.tend();
        assert!(store.trouble().unwrap().contains("check-store --repair"));
        assert!(store.load(SESSIONS).unwrap_err().detail.contains("the store is damaged"));
    }
}
