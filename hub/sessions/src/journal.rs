//! The owner's note of which sessions have changed, from which other hubs catch up.

use std::collections::{BTreeSet, VecDeque};

/// A hub that is further behind gets the whole list.
const MAX_ENTRIES: usize = 4096;

/// The random number of one owner's list of sessions, and how often that list has changed.
pub type Version = (u64, u64);

#[derive(Default)]
pub struct Journal {
    pub version: Version,
    /// The newest is first.
    changed: VecDeque<String>,
}

impl Journal {
    pub fn new(list: u64) -> Self {
        Self { version: (list, 0), changed: VecDeque::new() }
    }

    pub fn note(&mut self, id: &str) {
        self.version.1 += 1;
        self.changed.push_front(id.to_owned());
        self.changed.truncate(MAX_ENTRIES);
    }

    /// Returns `None` if the journal cannot tell, so that the whole list must be sent.
    pub fn changed_since(&self, since: Option<Version>) -> Option<BTreeSet<String>> {
        let (_, count) = since.filter(|(list, _)| *list == self.version.0)?;
        let behind = usize::try_from(self.version.1.checked_sub(count)?).ok()?;
        (behind <= self.changed.len()).then(|| self.changed.iter().take(behind).cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn journal(ids: &[&str]) -> Journal {
        let mut journal = Journal::new(7);
        ids.iter().for_each(|id| journal.note(id));
        journal
    }

    #[test]
    fn a_follower_gets_each_session_that_changed_after_its_version_once() {
        let journal = journal(&["a", "b", "c", "b"]);
        assert_eq!(journal.changed_since(Some((7, 1))), Some(["b", "c"].map(String::from).into()));
        assert_eq!(journal.changed_since(Some((7, 4))), Some(BTreeSet::new()));
    }

    #[test]
    fn a_new_follower_or_one_of_another_owner_gets_the_whole_list() {
        let journal = journal(&["a"]);
        for since in [None, Some((8, 1)), Some((7, 2))] {
            assert_eq!(journal.changed_since(since), None, "{since:?}");
        }
    }

    #[test]
    fn a_follower_that_is_too_far_behind_gets_the_whole_list() {
        let journal = journal(&["a"; MAX_ENTRIES + 1]);
        assert!(journal.changed_since(Some((7, 0))).is_none());
        assert!(journal.changed_since(Some((7, 1))).is_some());
    }
}
