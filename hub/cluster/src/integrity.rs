//! Finds damage in the store's stream. NATS has checksums of its own, but it leaves out a message
//! that fails one without a word, and a session would then come back as it was before.
//!
//! So each message about the sessions, and each claim, names the last such message before it. Any
//! other loss shows only in that fewer messages arrive than NATS counts.

use std::collections::BTreeSet;

use async_nats::HeaderMap;
use spokewise_store::{SESSIONS, checksum};

use crate::index::scope_subject;

pub const CHECKSUM: &str = "Spokewise-Checksum";
/// The sequence number of the last message about the sessions, or 0 if none is needed.
pub const SESSIONS_AT: &str = "Spokewise-Sessions-At";

pub fn checksum_of(subject: &str, payload: &[u8]) -> String {
    format!("{:016x}", checksum(subject.as_bytes(), payload))
}

/// The first release wrote no checksums.
pub fn is_whole(subject: &str, payload: &[u8], headers: Option<&HeaderMap>) -> bool {
    let stated = headers.and_then(|headers| headers.get(CHECKSUM));
    stated.is_none_or(|stated| stated.as_str() == checksum_of(subject, payload))
}

pub fn sessions_at(headers: Option<&HeaderMap>) -> u64 {
    headers.and_then(|headers| headers.get(SESSIONS_AT)?.as_str().parse().ok()).unwrap_or(0)
}

/// What one reading of the stream has met.
#[derive(Default)]
pub struct Replay {
    pub count: u64,
    pub sessions_at: u64,
    /// The highest that a claim has named. After damage, NATS may keep an old claim for ever.
    pub claimed_sessions_at: u64,
    /// The scopes with a message that is damaged or missing.
    pub damaged: BTreeSet<String>,
}

impl Replay {
    pub fn note(&mut self, subject: &str, sequence: u64, headers: Option<&HeaderMap>) {
        self.count += 1;
        if subject != scope_subject(SESSIONS) {
            self.claimed_sessions_at = self.claimed_sessions_at.max(sessions_at(headers));
            return;
        }
        if std::mem::replace(&mut self.sessions_at, sequence) < sessions_at(headers) {
            self.damaged.insert(SESSIONS.to_owned());
        }
    }

    /// The scopes that have lost a change, once all is read.
    pub fn losses(&self) -> BTreeSet<String> {
        let last = (self.sessions_at < self.claimed_sessions_at).then(|| SESSIONS.to_owned());
        self.damaged.iter().cloned().chain(last).collect()
    }

    /// No other loss is worth stopping every hub for.
    pub fn may_have_weaker_guards(&self) -> bool {
        self.losses().contains(SESSIONS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(name: &'static str, value: impl ToString) -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers.insert(name, value.to_string());
        headers
    }

    #[test]
    fn the_checksum_covers_the_subject_and_the_payload() {
        let headers = header(CHECKSUM, checksum_of("a", b"100"));
        assert!(is_whole("a", b"100", Some(&headers)) && is_whole("a", b"900", None));
        assert!(!is_whole("a", b"900", Some(&headers)) && !is_whole("b", b"100", Some(&headers)));
    }

    #[test]
    fn a_missing_change_of_the_sessions_shows_wherever_it_was() {
        let all = [(3, 0), (5, 3), (9, 5)];
        for lost in [None, Some(3), Some(5), Some(9)] {
            let mut replay = Replay::default();
            for (sequence, before) in all.into_iter().filter(|(own, _)| Some(*own) != lost) {
                replay.note(&scope_subject(SESSIONS), sequence, Some(&header(SESSIONS_AT, before)));
            }
            replay.note("lease", 10, Some(&header(SESSIONS_AT, 9)));
            assert_eq!(replay.losses().len(), usize::from(lost.is_some()), "{lost:?}");
        }
    }

    #[test]
    fn only_a_lost_change_of_the_sessions_stops_the_hubs() {
        let mut replay = Replay::default();
        replay.damaged.insert("session/twins/0".to_owned());
        assert!(!replay.losses().is_empty() && !replay.may_have_weaker_guards());
        replay.damaged.insert(SESSIONS.to_owned());
        assert!(replay.may_have_weaker_guards());
    }

    #[test]
    fn an_old_claim_asks_for_nothing_that_a_compaction_has_replaced() {
        let mut replay = Replay::default();
        replay.note("lease", 6, Some(&header(SESSIONS_AT, 5)));
        replay.note(&scope_subject(SESSIONS), 8, Some(&header(SESSIONS_AT, 0)));
        assert!(replay.losses().is_empty());
    }
}
