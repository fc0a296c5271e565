//! What hubs send to each other. Hubs of different releases run side by side, so the encoded form
//! of these types must not change.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use spokewise_core::{Error, ErrorKind, Request, Result};
use spokewise_store::codec;

/// A request is refused if the lease was renewed more often than this since its sender last saw it.
const MAX_RENEWALS_BEHIND: u64 = 8;
const MAX_ANSWER_BYTES: usize = 256 << 20;

#[derive(Serialize, Deserialize)]
pub enum OwnerRequest<Command = ()> {
    /// Asks for the sessions that have changed since this term and version, or else for all.
    Sync(Option<(u64, u64)>),
    Manage {
        command: Box<Command>,
        actor: String,
    },
    /// Calls the provider of this session.
    Provider(String, Box<RemoteCall>),
    /// Asks for the texts in the scope of a session that runs on every hub.
    Load(String),
    /// Changes the texts in such a scope.
    Keep(String, Vec<(String, Option<String>)>),
}

/// The methods of a provider that can be called from another hub.
#[derive(Serialize, Deserialize)]
pub enum RemoteCall {
    Call(Request),
    Observe(Request),
    Browse(Request),
    Subtypes(u32),
}

impl<Command> OwnerRequest<Command> {
    /// `renewals` is the count in the last claim that the sender saw.
    pub(crate) fn encode(&self, renewals: u64) -> Vec<u8>
    where
        Command: Serialize,
    {
        codec::encode(&(renewals, self))
    }

    /// Refuses a request that comes late. `renewals` is the owner's count, or `None` once its term
    /// has ended. It is asked for last, because decoding takes time.
    pub(crate) fn decode(mut bytes: &[u8], renewals: impl FnOnce() -> Option<u64>) -> Result<Self>
    where
        Command: DeserializeOwned,
    {
        let (seen, request) = codec::decode::<(u64, Self)>(&mut bytes)?;
        let is_current =
            renewals().is_some_and(|now| now <= seen.saturating_add(MAX_RENEWALS_BEHIND));
        is_current.then_some(request).ok_or_else(no_owner)
    }
}

/// The request was not carried out.
pub fn no_owner() -> Error {
    ErrorKind::Unavailable
        .because("no hub owns the sessions at present: NATS is away, or the lease is moving")
}

/// The request may have been carried out.
pub fn no_answer() -> Error {
    ErrorKind::Unconfirmed.because(
        "the hub that owns the session did not answer; a change may or may not have happened",
    )
}

/// Numbers the parts of the answers to one request, at either end. NATS limits a message's size,
/// and may drop a message. A part starts with its number and a byte that says whether more follow.
#[derive(Default)]
pub struct PartCounter(u32);

impl PartCounter {
    pub fn split(&mut self, answer: &[u8], limit: usize) -> impl Iterator<Item = Vec<u8>> {
        let mut chunks = answer.chunks(limit).peekable();
        std::iter::from_fn(move || {
            let chunk = chunks.next()?;
            let part =
                [&self.0.to_be_bytes()[..], &[chunks.peek().is_some().into()], chunk].concat();
            self.0 = self.0.wrapping_add(1);
            Some(part)
        })
    }

    /// Adds a part to `answer`, and returns whether that is now complete.
    pub fn join(&mut self, answer: &mut Vec<u8>, part: &[u8]) -> Result<bool> {
        let (&[number @ .., more], chunk) = part.split_first_chunk::<5>().ok_or_else(no_answer)?;
        if u32::from_be_bytes(number) != self.0 || answer.len() > MAX_ANSWER_BYTES {
            return Err(no_answer());
        }
        self.0 = self.0.wrapping_add(1);
        answer.extend(chunk);
        Ok(more == 0)
    }
}

#[cfg(test)]
mod tests {
    use spokewise_core::Operation;

    use super::*;

    fn refusal(seen: u64, renewals: Option<u64>) -> Option<Error> {
        <OwnerRequest>::decode(&<OwnerRequest>::Sync(None).encode(seen), || renewals).err()
    }

    #[test]
    fn a_request_more_than_eight_renewals_late_is_refused() {
        assert_eq!(refusal(100, Some(108)), None);
        assert_eq!(refusal(100, Some(109)), Some(no_owner()));
        assert_eq!(refusal(u64::MAX, Some(109)), None);
    }

    #[test]
    fn a_request_is_refused_once_the_term_has_ended() {
        assert_eq!(refusal(100, None), Some(no_owner()));
    }

    #[test]
    fn requests_are_sent_as_every_release_sends_them() {
        let edits = vec![("k".into(), Some("v".into())), ("x".into(), None)];
        let cases: [(OwnerRequest<u8>, &[u8]); 6] = [
            (OwnerRequest::Sync(None), b"\x64Sync\xf6"),
            (OwnerRequest::Sync(Some((1, 2))), b"\x64Sync\x82\x01\x02"),
            (
                OwnerRequest::Manage { command: 7.into(), actor: "me".into() },
                b"\x66Manage\xa2\x67command\x07\x65actor\x62me",
            ),
            (
                OwnerRequest::Provider("s".into(), RemoteCall::Subtypes(22).into()),
                b"\x68Provider\x82\x61s\xa1\x68Subtypes\x16",
            ),
            (OwnerRequest::Load("s".into()), b"\x64Load\x61s"),
            (
                OwnerRequest::Keep("s".into(), edits),
                b"\x64Keep\x82\x61s\x82\x82\x61k\x61v\x82\x61x\xf6",
            ),
        ];
        for (request, variant) in cases {
            let sent = [b"\x82\x03\xa1", variant].concat();
            assert_eq!(request.encode(3), sent);
            assert_eq!(OwnerRequest::<u8>::decode(&sent, || Some(3)).unwrap().encode(3), sent);
        }
    }

    #[test]
    fn a_remote_call_is_sent_as_its_name_and_the_request() {
        let request = || Request::new(Operation::Read, "/a".parse().unwrap());
        let cases: [(_, &[u8]); 3] = [
            (RemoteCall::Call(request()), b"\xa1\x64Call"),
            (RemoteCall::Observe(request()), b"\xa1\x67Observe"),
            (RemoteCall::Browse(request()), b"\xa1\x66Browse"),
        ];
        for (call, name) in cases {
            assert_eq!(codec::encode(&call), [name, &codec::encode(&request())].concat());
        }
    }

    #[test]
    fn parts_are_numbered_across_answers_and_say_whether_more_follow() {
        let mut sender = PartCounter::default();
        let first: Vec<_> = sender.split(b"wxyz", 2).collect();
        assert_eq!(first, [b"\0\0\0\0\x01wx", b"\0\0\0\x01\0yz"]);
        assert_eq!(sender.split(b"q", 2).collect::<Vec<_>>(), [b"\0\0\0\x02\0q"]);
    }

    #[test]
    fn an_answer_is_complete_with_its_last_part_even_where_the_numbers_wrap() {
        let (mut sender, mut receiver) = (PartCounter(u32::MAX), PartCounter(u32::MAX));
        let mut answer = Vec::new();
        let joined =
            sender.split(b"vwxyz", 2).map(|part| receiver.join(&mut answer, &part).unwrap());
        assert_eq!(joined.collect::<Vec<_>>(), [false, false, true]);
        assert_eq!(answer, b"vwxyz");
    }

    #[test]
    fn a_missing_repeated_or_short_part_leaves_the_request_unconfirmed() {
        for second in [&b"\0\0\0\x02\0z"[..], b"\0\0\0\0\x01x", b"\0\0\0\x01"] {
            let (mut receiver, mut answer) = (PartCounter::default(), Vec::new());
            assert_eq!(receiver.join(&mut answer, b"\0\0\0\0\x01x"), Ok(false));
            assert_eq!(
                receiver.join(&mut answer, second).unwrap_err().kind,
                ErrorKind::Unconfirmed
            );
        }
    }
}
